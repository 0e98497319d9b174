"""observations.csv and obs_seq.final: what became of each located observation."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.formats.dart.writer import write_obs_seq
from ensf_lr.formats.text.spreadsheet import safe_cell
from ensf_lr.placement import Placement
from ensf_lr.placement.feedback import MOMENTS, Feedback
from ensf_lr.placement.status import Status
from ensf_lr.runtime.atomic import replacing
from ensf_lr.store.results import open_result

OBSERVATIONS, OBS_SEQ_FINAL = "observations.csv", "obs_seq.final"
OUTPUTS = OBSERVATIONS, OBS_SEQ_FINAL
DART_QUALITY = "DART quality control"
_EARLIER_RUN = re.compile(r"(prior|posterior) ensemble ", re.IGNORECASE)
# DART's quality control for each status. The others have 4: no forward operator was computed.
_DART_CODES = {
    Status.USED: 0,
    Status.WITHHELD: 1,
    Status.TYPE_NOT_USED: 5,
    Status.MISSING: 6,
    Status.ZERO_STD: 6,
    Status.BAD_QUALITY: 6,
    Status.REJECTED: 7,
}


def write_feedback(folder: Path, feedback: Feedback) -> None:
    """Write observations.csv and, for a table that was read from an obs_seq, obs_seq.final."""
    rows = feedback.rows
    if facts := rows.attrs.get("obs_seq"):
        # What an earlier filter left in the sequence would be taken for this one's.
        stale = [name for name in rows if _EARLIER_RUN.match(str(name)) or name == DART_QUALITY]
        rows = rows.drop(columns=stale)
        rows.attrs["obs_seq"] = {
            key: [name for name in fact if name not in stale] if isinstance(fact, list) else fact
            for key, fact in facts.items()
        }
        _write_final(folder / OBS_SEQ_FINAL, rows, feedback)
        rows = rows.drop(columns=["group", "type_lines"], errors="ignore")
    _write_table(folder / OBSERVATIONS, dataclasses.replace(feedback, rows=rows).table())


def _write_table(path: Path, table: pd.DataFrame) -> None:
    table = table.rename(columns=safe_cell)
    for name in table.columns:
        if table[name].dtype.kind in "OmM":  # Few of these cells differ, and each is slow.
            codes, distinct = pd.factorize(table[name])
            cells = distinct.map(safe_cell) if distinct.dtype.kind == "O" else distinct.astype(str)
            table[name] = np.array([*cells, ""], dtype=object)[codes]
    with replacing(path) as draft:
        table.to_csv(draft, index=False, lineterminator="\n")


def _write_final(path: Path, rows: pd.DataFrame, feedback: Feedback) -> None:
    codes = np.array([_DART_CODES.get(status, 4) for status in Status], float)[feedback.status]
    codes[(codes <= 1) & np.isnan(feedback.moments[2])] += 2
    codes[(codes <= 3) & np.isnan(feedback.moments[0])] = 4
    # DART's diagnostics expect both means before both spreads.
    copies = {MOMENTS[k].replace("_", " ensemble "): feedback.moments[k] for k in (0, 2, 1, 3)}
    write_obs_seq(path, rows.assign(**copies, **{DART_QUALITY: codes}))


def report_run(placed: Placement, folder: Path, first_scored: int) -> dict[str, Any]:
    """Write a cycled run's feedback from result.nc, which outlasts a resumption, and score them."""
    with open_result(folder) as result:
        stored = {
            str(name).removeprefix("record_"): variable.to_numpy()
            for name, variable in result.variables.items()
            if variable.dims == ("record",)
        }
    feedback, scored = placed.feedback(), np.zeros(len(placed.rows), dtype=bool)
    if "row" in stored:
        rows = stored["row"].astype(np.int64)
        moments = [stored[name] for name in MOMENTS]
        feedback = placed.feedback(rows, moments, stored.get("rejected"), stored["cycle"])
        scored[rows] = stored["cycle"] >= first_scored
        if placed.is_network:
            values, truth = np.full((2, len(scored)), np.nan)
            values[rows], truth[rows] = stored["value"], stored["truth"]
            table = feedback.rows.assign(value=values, truth=truth)
            if not table.attrs["obs_seq"]["qualities"]:
                table["Quality Control"] = 0.0
            feedback = dataclasses.replace(feedback, rows=table, values=values, truth=truth)
    write_feedback(folder, feedback)
    return {"observations": feedback.counts(), **feedback.scores(scored)}
