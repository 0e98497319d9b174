"""One run on one page."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.axes import Axes

from ensf_lr.plotting import panels, style
from ensf_lr.plotting.excerpt import Excerpt
from ensf_lr.plotting.page import Page
from ensf_lr.plotting.state_maps import draw_layer, read_layers
from ensf_lr.store.results import RESULT, open_result

OVERVIEW = "overview"
_MOST_PARAMETERS, _COLUMNS = 9, 4
_GAP, _RIGHT = 0.75, 0.2  # inches

Panel = Callable[[str, Axes], None]


@style.house_style()
def draw_overview(folder: Path) -> None:
    """Write overview.png beside result.nc."""
    with open_result(folder / RESULT) as stored:
        if not stored.sizes["time"]:
            return
        run, layers = Excerpt(stored), read_layers(stored)
        wide, small = _wide_panels(run, components=1 if layers else 3), _small_panels(run)
    attrs, page = run.attrs, Page(width=11, left=0.8)
    colour = style.filter_colour(attrs["filter"])
    title = (
        f"{style.plain(attrs['experiment'])}, {style.filter_name(attrs['filter'])}, "
        f"{attrs['members']:,} members, seed {attrs['seed']}: {attrs['status']}"
    )
    page.heading(title, page.width / 2, ha="center", size="large")
    for layer in layers:
        draw_layer(page, layer)
    _draw_wide(page, wide, colour)
    width = page.panel_width(_COLUMNS, _GAP, _RIGHT)
    for first in range(0, len(small), _COLUMNS):
        some = small[first : first + _COLUMNS]
        row = page.row(len(some), width, 1.55, gap=_GAP, above=0.3, below=0.5)
        for panel, axes in zip(some, row, strict=True):
            panel(colour, axes)
    style.save(page.finish(), folder / OVERVIEW)


def _draw_wide(page: Page, wide: list[Panel], colour: str) -> None:
    width, previous = page.panel_width(1, 0, _RIGHT), None
    for panel in wide:
        last = panel is wide[-1]
        (axes,) = page.row(1, width, 1.1, above=0.25, below=0.5 if last else 0)
        if previous is not None:
            axes.sharex(previous)
        panel(colour, previous := axes)
        axes.tick_params(labelbottom=last)
    axes.set_xlabel("model time")


def _wide_panels(run: Excerpt, components: int) -> list[Panel]:
    observed = run.best_observed()
    wide: list[Panel] = [] if observed is None else [partial(panels.observation, observed)]
    for number in range(min(components, run.dim)):
        wide.append(partial(panels.component, run.component(number), number, run.smoothed))
    return wide


def _small_panels(run: Excerpt) -> list[Panel]:
    records = run.records()
    small: list[Panel] = [
        partial(panels.errors, run.scores, records, run.smoothed),
        partial(panels.innovations, records),
    ]
    if "record" in run.stored.sizes:
        small.append(partial(panels.against_forecast, records))
    # The scored cycles, unless the truth is known only before them.
    for since in (run.attrs.get("scored_from"), None) if run.has("truth") else ():
        if ((ranks := run.sample("truth_rank", since)[1]) >= 0).any():
            names = "analysis_spread", "analysis_mean", "truth"
            spread, mean, truth = (run.sample(name, since)[1] for name in names)
            small.append(partial(panels.ranks, ranks, int(run.attrs["members"])))
            small.append(partial(panels.calibration, spread, mean - truth))
            break
    if run.has("inflation_factor"):
        small.append(partial(panels.inflation, *run.sample("inflation_factor")))
    for k in range(min(_MOST_PARAMETERS, run.scores.sizes.get("parameter", 0))):
        small.append(partial(panels.parameter, run.scores.isel(parameter=k)))
    return small
