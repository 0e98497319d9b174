"""The figures of a sweep: errors over time, and against each swept number."""

import math
import re
import textwrap
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensf_lr.diagnostics.seeds import mean_and_interval
from ensf_lr.errors import InputError
from ensf_lr.plotting import style
from ensf_lr.store.results import read_score
from ensf_lr.store.runs import LOST, NAMES, Variant
from ensf_lr.store.summary import label_text, main_score

BANDS = "Lines: the mean over the seeds. Bands: its 95% interval, cut to the range of the seeds."
_MOST_POINTS, _MOST_CURVES = 2000, 16
_LABEL_WIDTH = 60  # characters, which leaves room for the score
_MARKERS = "osD^v"
_AXIS_LABELS = {"rmse": "analysis RMSE", "forecast_rmse": "forecast RMSE"}


@style.house_style()
def draw_sweep(folder: Path, variants: list[Variant]) -> None:
    score = main_score(variants)
    scored = [variant for variant in variants if variant.interval(score)]
    if not scored:
        return
    figure, panels = _panels(scored)
    for axes, group in panels:
        draw_curves(axes, group, score)
        axes.set(xlabel="model time", ylabel=_AXIS_LABELS[score])
        _legend_below(axes)
    if any(len(variant.with_status("ok")) > 1 for variant in scored):
        figure.supxlabel(BANDS, size="small")
    style.save(figure, folder / f"{score}_curves")
    for key in scored[0].labels:
        numbered = [variant for variant in scored if type(variant.labels[key]) in (int, float)]
        if len({variant.labels[key] for variant in numbered}) > 1:
            figure, panels = _panels(numbered)
            for axes, group in panels:
                _against(axes, group, score, key)
            style.save(figure, folder / re.sub(r"[^\w.]", "_", f"{score}_vs_{key}"))


def draw_curves(axes: Axes, variants: list[Variant], score: str, time_step: float = 1.0) -> None:
    """Draw each variant's mean over seeds with the band of `BANDS`, and its score in the label."""
    if len(variants) > _MOST_CURVES:
        axes.set_title(f"{axes.get_title()}: the best {_MOST_CURVES} of {len(variants)} variants")
        variants = sorted(variants, key=lambda s: s.interval(score) or (math.inf,))[:_MOST_CURVES]
    drawn: Counter[Any] = Counter()
    for variant in variants:
        interval, (times, curves) = variant.interval(score), _curves(variant, score)
        if interval is None or not curves:
            continue
        option = variant.labels["filter"]
        mean, low, high = mean_and_interval(curves)
        # With few seeds the interval goes below 0, and would fill a logarithmic axis.
        low, high = np.maximum(low, np.min(curves, 0)), np.minimum(high, np.max(curves, 0))
        known = np.isfinite(mean)
        steps, colour = times[known] / time_step, style.filter_colour(option)
        label = f"{_label(variant.labels)}: {interval[0]:.3g}{_troubles([variant])}"
        line = style.LINE_STYLES[drawn[option] % len(style.LINE_STYLES)]
        axes.plot(steps, mean[known], color=colour, ls=line, label=label)
        axes.fill_between(steps, low[known], high[known], color=colour, alpha=0.2, lw=0)
        drawn[option] += 1
    if drawn and axes.dataLim.ymax > 0:
        style.log_scale(axes)


def _curves(variant: Variant, score: str) -> tuple[np.ndarray, list[np.ndarray]]:
    times, curves = np.empty(0), []
    for run in variant.with_status("ok"):
        try:
            times, series = read_score(run["folder"], score)
            stride = math.ceil(len(times) / _MOST_POINTS)
            times = times[::stride]
            curves.append(series[::stride])
        except InputError as error:
            warnings.warn(f"{error}; its curve is left out", stacklevel=2)
    return times, curves


def _against(axes: Axes, variants: list[Variant], score: str, key: str) -> None:
    lines = defaultdict(list)
    for variant in variants:
        lines[tuple((k, v) for k, v in variant.labels.items() if k != key)].append(variant)
    drawn: Counter[Any] = Counter()
    for others, line in lines.items():
        option = dict(others)["filter"]
        mean, low, high = np.array([variant.interval(score) for variant in line]).T
        axes.errorbar(
            [variant.labels[key] for variant in line],
            mean,
            [mean - low, high - mean],
            color=style.filter_colour(option),
            ls=style.LINE_STYLES[drawn[option] % len(style.LINE_STYLES)],
            marker=_MARKERS[drawn[option] % len(_MARKERS)],
            ms=4,
            capsize=2,
            label=_label(dict(others)) + _troubles(line),
        )
        drawn[option] += 1
    values = [variant.labels[key] for variant in variants]
    if 0 < 4 * min(values) <= max(values):
        style.log_scale(axes, "x")
    axes.set_ylim(bottom=0)
    axes.set(xlabel=style.plain(key), ylabel=f"{_AXIS_LABELS[score]}, with 95% interval")
    _legend_below(axes)


def _panels(variants: list[Variant]) -> tuple[Figure, list[tuple[Axes, list[Variant]]]]:
    """Return a figure with one panel for each experiment."""
    groups = defaultdict(list)
    for variant in variants:
        groups[variant.labels["experiment"]].append(variant)
    columns = min(3, len(groups))
    rows = math.ceil(len(groups) / columns)
    lines = max(_label(variant.labels).count("\n") + 1 for variant in variants)
    legend_rows = lines * min(_MOST_CURVES, max(map(len, groups.values())))
    figure = Figure(figsize=(5.5 * columns, (3.6 + 0.17 * legend_rows) * rows))
    return figure, [
        (figure.add_subplot(rows, columns, place, title=style.plain(name)), group)
        for place, (name, group) in enumerate(groups.items(), 1)
    ]


def _legend_below(axes: Axes) -> None:
    if handles := axes.get_legend_handles_labels()[0][:_MOST_CURVES]:
        axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(0, -0.16), handlelength=3)


def _label(labels: dict[str, Any]) -> str:
    swept = [
        f"{k}={label_text(v)}"[:50] for k, v in labels.items() if k not in NAMES and v is not None
    ]
    text = ", ".join([style.filter_name(labels["filter"]), *map(style.plain, swept)])
    return textwrap.fill(text, _LABEL_WIDTH, break_long_words=False)


def _troubles(variants: list[Variant]) -> str:
    counts = [
        f"{count} {status}"
        for status in (LOST, "diverged", "failed")
        if (count := sum(len(variant.with_status(status)) for variant in variants))
    ]
    return f" ({', '.join(counts)})" if counts else ""
