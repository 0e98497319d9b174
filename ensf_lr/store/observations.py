"""observations.csv and obs_seq.final: what became of each located observation."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pandas as pd

from ensf_lr.formats.dart.writer import write_obs_seq
from ensf_lr.formats.text.spreadsheet import safe_cell
from ensf_lr.placement.outcomes import MOMENTS, Outcomes
from ensf_lr.placement.status import DART_QUALITY, Status
from ensf_lr.runtime.atomic import replacing

OBSERVATIONS, OBS_SEQ_FINAL = "observations.csv", "obs_seq.final"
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


def write_outcomes(folder: Path, outcomes: Outcomes) -> None:
    """Write observations.csv and, for a table that was read from an obs_seq, obs_seq.final."""
    rows = outcomes.rows
    if facts := rows.attrs.get("obs_seq"):
        # What an earlier filter left in the sequence would be taken for this one's.
        stale = [name for name in rows if _EARLIER_RUN.match(str(name)) or name == DART_QUALITY]
        rows = rows.drop(columns=stale)
        rows.attrs["obs_seq"] = {
            key: [name for name in fact if name not in stale] if isinstance(fact, list) else fact
            for key, fact in facts.items()
        }
        _write_final(folder / OBS_SEQ_FINAL, rows, outcomes)
        rows = rows.drop(columns=["group", "type_lines"], errors="ignore")
    _write_table(folder / OBSERVATIONS, dataclasses.replace(outcomes, rows=rows).table())


def _write_table(path: Path, table: pd.DataFrame) -> None:
    table = table.rename(columns=safe_cell)
    for name in table.columns:
        if table[name].dtype.kind in "OmM":  # Few of these cells differ, and each is slow.
            codes, distinct = pd.factorize(table[name])
            cells = distinct.map(safe_cell) if distinct.dtype.kind == "O" else distinct.astype(str)
            table[name] = np.array([*cells, ""], dtype=object)[codes]
    with replacing(path) as draft:
        table.to_csv(draft, index=False, lineterminator="\n")


def _write_final(path: Path, rows: pd.DataFrame, outcomes: Outcomes) -> None:
    codes = np.array([_DART_CODES.get(status, 4) for status in Status], float)[outcomes.status]
    codes[(codes <= 1) & np.isnan(outcomes.moments[2])] += 2
    codes[(codes <= 3) & np.isnan(outcomes.moments[0])] = 4
    # DART's diagnostics expect both means before both spreads.
    copies = {MOMENTS[k].replace("_", " ensemble "): outcomes.moments[k] for k in (0, 2, 1, 3)}
    write_obs_seq(path, rows.assign(**copies, **{DART_QUALITY: codes}))
