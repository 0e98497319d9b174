"""Maps of one analysis: prior, analysis, increment and spread, with the observations on top."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ensf_lr.placement.status import Status
from ensf_lr.plotting import style
from ensf_lr.plotting.planes import Plane

_MOST_OUTLINED = 1500  # With more observations, outlines would hide the field.
_MARKERS = {Status.USED: "o", Status.WITHHELD: "^", Status.REJECTED: "X"}
_WIDTH, _ABOVE, _BETWEEN, _BELOW = 4.3, 0.55, 0.4, 0.6  # inches: of a panel, and around the rows
_MASKED, _LINE = "#d9d9d9", "#0072B2"


class Observed(NamedTuple):
    """The observations that were compared with the ensemble.

    Attributes:
        component: The state component that has the most weight in each.
        value: NaN if an operator makes it another quantity than the field.
    """

    component: np.ndarray
    positions: np.ndarray
    value: np.ndarray
    prior_mean: np.ndarray
    status: np.ndarray

    def among(self, components: np.ndarray) -> "Observed":
        rows = np.isin(self.component, components)
        return Observed(*(part[rows] for part in self))


def draw_maps(path: Path, planes: list[Plane], moments: np.ndarray, observed: Observed) -> None:
    """Draw four panels for each plane.

    Args:
        moments: `(4, cells)`: the mean and spread of the prior, and then of the analysis, in the
            cells of one plane after the other.
    """
    parted = np.split(
        moments, np.cumsum([plane.components.size for plane in planes[:-1]], dtype=int), 1
    )
    heights = [2 * _WIDTH * plane.shape + _ABOVE + _BETWEEN + _BELOW for plane in planes]
    with style.house_style():
        # A layout engine would take longer than a small analysis.
        figure = Figure(figsize=(2 * _WIDTH + 2.4, sum(heights)))
        figure.set_layout_engine("none")
        parts = figure.subfigures(len(planes), squeeze=False, height_ratios=heights)[:, 0]
        for part, plane, own, height in zip(parts, planes, parted, heights, strict=True):
            part.suptitle(style.plain(plane.title), y=1 - 0.1 / height, fontweight="bold")
            margins = {"left": 0.07, "right": 0.92, "wspace": 0.2, "top": 1 - _ABOVE / height}
            margins |= {"bottom": _BELOW / height, "hspace": _BETWEEN / (_WIDTH * plane.shape)}
            is_map = plane.y is not None
            panels = part.subplots(2, 2, sharex=True, sharey=is_map, gridspec_kw=margins).ravel()
            _draw_variable(panels, plane, own, observed.among(plane.components))
        marks = [
            Line2D([], [], ls="", marker=marker, mfc="w", mec="k", label=status.label)
            for status, marker in _MARKERS.items()
            if status in observed.status
        ]
        if marks:
            figure.legend(handles=marks, loc="lower center", ncols=len(marks), borderaxespad=0)
        style.save(figure, path.with_suffix(""))


def _draw_variable(panels: Any, plane: Plane, moments: np.ndarray, seen: Observed) -> None:
    prior, _, analysis, spread = np.where(
        plane.components >= 0, moments.reshape(4, *plane.components.shape), np.nan
    )
    shared = style.colour_scale(np.stack([prior, analysis]))
    contents = (
        ("prior mean", prior, seen.value, shared),
        ("analysis mean", analysis, seen.value, shared),
        (
            "increment",
            analysis - prior,
            seen.value - seen.prior_mean,
            style.colour_scale(analysis - prior, True),
        ),
        (
            "analysis spread",
            spread,
            np.nan * seen.value,
            style.colour_scale(spread, False, "magma_r"),
        ),
    )
    for axes, (title, values, marks, scale) in zip(panels, contents, strict=True):
        axes.set_title(style.plain(f"{title} ({plane.units})" if plane.units else title), y=1)
        if plane.y is None:
            _draw_line(axes, plane, values, seen, marks)
        else:
            _draw_map(axes, plane, values, seen, marks, scale)
    for axes in panels[2:]:
        axes.set_xlabel(style.plain(plane.labels[0]))
    for axes in panels[::2]:
        axes.set_ylabel(style.plain(plane.labels[1]))


def _draw_map(
    axes: Axes, plane: Plane, values: np.ndarray, seen: Observed, marks: np.ndarray, scale: Any
) -> None:
    assert plane.y is not None
    shown: Any
    if plane.is_mesh:
        axes.set_facecolor(_MASKED)
        shown = axes.pcolormesh(_corners(plane.x), _corners(plane.y), values, **scale)
    else:
        size = np.clip(4e4 / values.size, 1, 150)
        shown = axes.scatter(plane.x, plane.y, size, values, marker="s", linewidths=0, **scale)
    x, y = plane.place(seen.positions)
    size, outline = np.clip(2e3 / max(len(x), 1), 0.2, 24), 0.5 * (len(x) <= _MOST_OUTLINED)
    for status, marker in _MARKERS.items():
        rows = seen.status == status
        fill: Any = (
            {"c": marks[rows], **scale}
            if np.isfinite(marks).any()
            else {"c": "w" if outline else "k"}
        )
        if rows.any():
            axes.scatter(x[rows], y[rows], size, marker=marker, edgecolors="k", lw=outline, **fill)
    axes.yaxis.set_inverted(plane.downward)
    style.colour_bar(axes, shown, 0.025, values, marks)


def _corners(centres: np.ndarray) -> np.ndarray:
    wider = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (wider[:-1, :-1] + wider[1:, :-1] + wider[:-1, 1:] + wider[1:, 1:]) / 4


def _draw_line(
    axes: Axes, plane: Plane, values: np.ndarray, seen: Observed, marks: np.ndarray
) -> None:
    axes.plot(plane.x, values, color=_LINE, marker="." if len(values) < 20 else None)
    x, _ = plane.place(seen.positions)
    # Where an observation has no value in the field's units, it stands at the foot of the panel.
    foot: Any = {} if np.isfinite(marks).any() else {"transform": axes.get_xaxis_transform()}
    for status, marker in _MARKERS.items():
        rows = seen.status == status
        y = np.full(rows.sum(), 0.03) if foot else marks[rows]
        axes.plot(x[rows], y, marker, ms=4, mfc="w", mec="k", mew=0.6, **foot)
