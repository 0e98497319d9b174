"""observations.csv and obs_seq.final: what became of each located observation."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.formats import report_names, safe_cell, write_report
from ensf_lr.placement import Placement
from ensf_lr.placement.feedback import MOMENTS, Feedback
from ensf_lr.placement.status import labels
from ensf_lr.runtime.atomic import replacing
from ensf_lr.store.results import open_result

OBSERVATIONS = "observations.csv"
OUTPUTS = OBSERVATIONS, *report_names()


def write_feedback(folder: Path, feedback: Feedback) -> None:
    """Write observations.csv, and any report in the table's own format, such as obs_seq.final."""
    write_report(folder, feedback.rows, labels(feedback.status), feedback.moments)
    _write_table(folder / OBSERVATIONS, feedback.table())


def _write_table(path: Path, table: pd.DataFrame) -> None:
    table = table.rename(columns=safe_cell)
    for name in table.columns:
        if table[name].dtype.kind in "OmM":  # Few of these cells differ, and each is slow.
            codes, distinct = pd.factorize(table[name])
            cells = distinct.map(safe_cell) if distinct.dtype.kind == "O" else distinct.astype(str)
            table[name] = np.array([*cells, ""], dtype=object)[codes]
    with replacing(path) as draft:
        table.to_csv(draft, index=False, lineterminator="\n")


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
            feedback = dataclasses.replace(feedback, rows=table, values=values, truth=truth)
    write_feedback(folder, feedback)
    return {"observations": feedback.counts(), **feedback.scores(scored)}
