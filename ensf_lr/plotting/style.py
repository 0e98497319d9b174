"""The look that all figures share."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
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
_FLATTENED = 20  # times the range of a reference
LINE_STYLES = ("-", "--", ":", "-.")

_RC_PARAMS: Any = {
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
    return matplotlib.rc_context(_RC_PARAMS)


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


def keep_in_view(axes: Axes, reference: Any, axis: str = "y") -> None:
    """Fit an axis to `reference`, such as the truth, if what has diverged would flatten that.

    Call it after drawing.
    """
    known = _finite(reference)
    low, high = axes.dataLim.intervaly if axis == "y" else axes.dataLim.intervalx
    if known.size and (span := np.ptp(known)) and high - low > _FLATTENED * span:
        axes.set(**{f"{axis}lim": (known.min() - span / 2, known.max() + span / 2)})


def colour_scale(values: Any, centred: bool | None = None, name: str = "viridis") -> dict[str, Any]:
    """Span all but the outliers. By default, centre on zero if the values lie on both sides."""
    known = _finite(values)
    known = known[known != 0] if centred else known  # A localized increment is 0 in most cells.
    low, high = np.percentile(known, [0.5, 99.5]) if len(known) else (0, 0)
    if low == high and len(known):  # Nearly all are the same, as around one observation.
        low, high = known.min(), known.max()
    if centred or (centred is None and min(-low, high) > 0.1 * max(-low, high)):
        reach = max(-low, high) or 1
        return {"norm": Normalize(-reach, reach), "cmap": "RdBu_r"}
    return {"norm": Normalize(low, high if high > low else low + 1), "cmap": name}


def colour_bar(axes: Axes, shown: Any, width: float, *values: Any) -> None:
    """Put a bar beside a map, with an arrow at each end that some of the `values` go beyond."""
    known = np.concatenate([_finite(part) for part in values])
    below, above = (known < shown.norm.vmin).any(), (known > shown.norm.vmax).any()
    extend = "both" if below and above else "min" if below else "max" if above else "neither"
    bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1.02, 0, width, 1)), extend=extend)
    bar.ax.ticklabel_format(scilimits=(-2, 6))  # Long labels would reach the next panel.


def _finite(values: Any) -> np.ndarray:
    values = np.asarray(values)
    return values[np.isfinite(values)]


def save(figure: Figure, stem: Path, formats: Iterable[str] = ("png",)) -> None:
    for suffix in formats:
        with replacing(stem.with_name(f"{stem.name}.{suffix}")) as draft:
            figure.savefig(draft, format=suffix)
