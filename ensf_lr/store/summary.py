"""The table of a sweep, for a file and for a terminal."""

import csv
import io
import math
from pathlib import Path
from typing import Any

from ensf_lr.diagnostics.series import SCORES
from ensf_lr.runtime.atomic import write_text
from ensf_lr.store.runs import LOST, Variant
from ensf_lr.store.spreadsheet import safe_cell

_COUNTS = {"finished": "ok", "lost": LOST, "diverged": "diverged", "failed": "failed"}
_STATUS_TEXT = {
    LOST: "lost the truth (included in the mean)",
    "diverged": "diverged (left out of the mean)",
    "failed": "failed (left out of the mean)",
}


def write_summary(path: Path, variants: list[Variant]) -> None:
    rows = [_row(variant) for variant in variants]
    text = io.StringIO()
    csv.writer(text).writerows(
        [map(safe_cell, rows[0]), *(map(safe_cell, row.values()) for row in rows)],
    )
    write_text(path, text.getvalue())


def main_score(variants: list[Variant]) -> str:
    """Return the score to show: the RMSE, or without a truth the forecast's."""
    has_truth = any(variant.interval("rmse") for variant in variants)
    has_forecast = any(variant.interval("forecast_rmse") for variant in variants)
    return "forecast_rmse" if has_forecast and not has_truth else "rmse"


def summary_table(variants: list[Variant]) -> str:
    score = main_score(variants)
    others = [name for name in SCORES if name != score and name in _objectives(variants)]
    others = list(dict.fromkeys([*others, "spread"]))
    rows = [[*variants[0].labels, score, "median", "95% interval", *others, *_COUNTS]]
    for variant in variants:
        mean, low, high = variant.interval(score) or (math.nan,) * 3
        means = [_number((variant.interval(name) or (None,))[0]) for name in others]
        labels = map(label_text, variant.labels.values())
        interval = "-" if math.isnan(low) else f"[{low:.4g}, {high:.4g}]"
        counts = [str(len(variant.with_status(status))) for status in _COUNTS.values()]
        centres = _number(mean), _number(variant.median(score))
        rows.append([*labels, *centres, interval, *means, *counts])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    for variant in variants:
        name = " ".join(label_text(label) for label in variant.labels.values() if label is not None)
        lines += [
            f"{name}: seed{'s' * (' ' in seeds)} {seeds.replace(' ', ', ')} {note}"
            for status, note in _STATUS_TEXT.items()
            if (seeds := variant.seeds(status))
        ]
    return "\n".join(lines)


def label_text(value: Any) -> str:
    """Show the value of a swept key, without the many digits that a random search draws."""
    if isinstance(value, float):
        value = float(f"{value:.6g}")
    return "-" if value is None else str(value)


def _objectives(variants: list[Variant]) -> list[Any]:
    asked = [run["config"].get("objective") for variant in variants for run in variant.runs]
    return [name for each in asked for name in (each if isinstance(each, list) else [each])]


def _number(value: float | None) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.4g}"


def _row(variant: Variant) -> dict[str, Any]:
    row = dict(variant.labels)
    for name, status in _COUNTS.items():
        row[name] = len(variant.with_status(status))
    for score in SCORES:
        mean, low, high = variant.interval(score) or (math.nan,) * 3
        found = {"mean": mean, "median": variant.median(score), "ci_low": low, "ci_high": high}
        for suffix, value in found.items():
            row[f"{score}_{suffix}"] = None if value is None or math.isnan(value) else float(value)
    return row | {f"{status}_seeds": variant.seeds(status) for status in _STATUS_TEXT}
