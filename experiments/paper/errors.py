"""Figures (a) and (b): errors over time, across seeds."""

from collections.abc import Iterator, Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensf_lr.plotting.sweep import BANDS, draw_curves
from ensf_lr.store.runs import Variant
from experiments.paper.protocol import EXPERIMENTS, FILTERING_STEP, FILTERS

Variants = Mapping[tuple[str, str], Variant]


def figures(variants: Variants) -> Iterator[tuple[str, Figure]]:
    figure = Figure(figsize=(9, 6.4))
    for axes, name in zip(figure.subplots(2, 2).flat, EXPERIMENTS, strict=True):
        _panel(axes, variants, name, FILTERS, "rmse", "analysis RMSE")
    yield "a_rmse", figure

    figure = Figure(figsize=(9, 11.5))
    for row, name in zip(figure.subplots(4, 2), EXPERIMENTS, strict=True):
        for axes, part in zip(row, ("observed", "unobserved"), strict=True):
            _panel(axes, variants, name, FILTERS, f"rmse_{part}", f"RMSE, {part} components")
    yield "b_observed_unobserved", figure

    figure = Figure(figsize=(9, 3.6))
    for axes, name in zip(figure.subplots(1, 2), ("nl63", "nl96"), strict=True):
        _panel(axes, variants, name, (*FILTERS, "serial_ensf_lr"), "rmse", "analysis RMSE")
    yield "rmse_with_serial", figure


def _panel(
    axes: Axes, variants: Variants, name: str, filters: Sequence[str], score: str, label: str
) -> None:
    draw_curves(axes, [variants[name, option] for option in filters], score, FILTERING_STEP[name])
    axes.figure.supxlabel(BANDS, size="small")
    axes.set(xlabel="filtering step", ylabel=label)
    axes.set_title(EXPERIMENTS[name], pad=32)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 0.98), ncols=2, handlelength=1.5)
