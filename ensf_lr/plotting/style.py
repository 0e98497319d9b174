"""The look that all figures share."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ensf_lr.runtime.atomic import replacing

# The colour-blind safe palette of Okabe and Ito, with a wine from Paul Tol's in place of yellow.
_FILTERS = {
    "ensf": ("EnSF", "#E69F00"),
    "ensf_lr": ("EnSF-LR", "#D55E00"),
    "enkf": ("EnKF", "#0072B2"),
    "enkf_two_step": ("two-step EnKF", "#56B4E9"),
    "serial_ensf_lr": ("serial EnSF-LR", "#009E73"),
    "etkf": ("ETKF", "#CC79A7"),
    "letkf": ("LETKF", "#882255"),
    "particle": ("particle filter", "#777777"),
}
_OTHER_COLOUR = "#332288"
TRUTH, SECOND = "#000000", "#7B3FE4"
LINE_STYLES = ("-", "--", ":", "-.")

_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # Finding it would take longer than drawing the axes.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.3,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,
}


def house_style() -> Any:
    """Return a context, also usable as a decorator, in which to draw and save."""
    return matplotlib.rc_context(_SETTINGS)


def filter_name(option: Any) -> str:
    return _FILTERS[option][0] if option in _FILTERS else plain(option)


def filter_colour(option: Any) -> str:
    return _FILTERS[option][1] if option in _FILTERS else _OTHER_COLOUR


def plain(text: Any) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def log_scale(axes: Axes, axis: str = "y") -> None:
    """Make an axis logarithmic, with plain numbers at its ticks. Call it after drawing."""
    axes.set(**{f"{axis}scale": "log"})
    ticks = axes.yaxis if axis == "y" else axes.xaxis
    low, high = ticks.get_view_interval()
    subs = (1,) if high > 300 * low else (1, 2, 5) if high > 5 * low else (1, 1.5, 2, 3, 5, 7)
    ticks.set_major_locator(LogLocator(subs=subs))
    ticks.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ticks.set_minor_formatter(NullFormatter())


def save(figure: Figure, stem: Path, formats: Iterable[str] = ("png",)) -> None:
    for suffix in formats:
        with replacing(stem.with_name(f"{stem.name}.{suffix}")) as draft:
            figure.savefig(draft, format=suffix)
