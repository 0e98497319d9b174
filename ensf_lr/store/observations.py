"""observations.csv and obs_seq.final: what became of each located observation."""

import dataclasses
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.formats import report_names, write_report
from ensf_lr.placement import Placement
from ensf_lr.placement.feedback import MOMENTS, Feedback
from ensf_lr.placement.status import labels
from ensf_lr.runtime.atomic import replacing
from ensf_lr.store.results import open_result
from ensf_lr.store.spreadsheet import safe_cell

OBSERVATIONS = "observations.csv"
OUTPUTS = OBSERVATIONS, *report_names()
_ROWS_AT_ONCE = 2**13


def write_feedback(folder: Path, feedback: Feedback) -> None:
    """Write observations.csv, and any report in the table's own format, such as obs_seq.final."""
    write_report(folder, feedback.rows, labels(feedback.status), feedback.moments)
    _write_table(folder / OBSERVATIONS, feedback.table())


def _write_table(path: Path, table: pd.DataFrame) -> None:
    """Write what `to_csv` would, in half its time, and with no text that reads as a formula."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(_quoted, table.columns)) + "\n")
        # Dates all at once, since pandas leaves out the time of day if none of them has one.
        dates = {name: _cells(x) for name, x in table.items() if x.dtype.kind in "mM"}
        for start in range(0, len(table), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            part = table.iloc[rows].items()
            columns = (dates[name][rows] if name in dates else _cells(x) for name, x in part)
            file.writelines(",".join(cells) + "\n" for cells in zip(*columns, strict=True))


def _cells(column: pd.Series) -> list[str]:
    codes, distinct = pd.factorize(column)  # Many cells are alike, and each is slow to spell.
    cells: Iterable[str]
    if distinct.dtype == np.float64:
        cells = map(repr, distinct.tolist())
    elif distinct.dtype == np.float32:
        cells = distinct.to_numpy().astype(str).tolist()
    else:
        cells = map(_quoted, distinct) if distinct.dtype.kind == "O" else distinct.astype(str)
    return np.array([*cells, ""], dtype=object)[codes].tolist()


def _quoted(cell: Any) -> str:
    text = str(safe_cell(cell))
    return '"' + text.replace('"', '""') + '"' if re.search('[,"\r\n]', text) else text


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
