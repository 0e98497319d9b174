"""Figures (c) to (f): the members of seed 0, recorded at every filtering step."""

from collections.abc import Iterator

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import ensf_lr as da
from ensf_lr.plotting import style
from ensf_lr.runtime.devices import resolve_device
from experiments.configs import setup_of
from experiments.paper.protocol import EXPERIMENTS, FILTERING_STEP, STEPS_PER_ANALYSIS

_PATHS_SHOWN, _POINTS_SHOWN = 30, 1000
_INTERVALS = {
    (0, 50): "#88CCEE",
    (50, 150): "#332288",
    (150, 250): "#DDCC77",
    (250, 300): "#AA4499",
}
_FORECAST_COLOUR = "#BBBBBB"


def figures(quick: bool) -> Iterator[tuple[str, Figure]]:
    forms = Figure(figsize=(12, 5))
    for name, column in zip(EXPERIMENTS, forms.subplots(2, 4, sharex="col").T, strict=True):
        runs = _runs(name, quick)
        yield f"c_members_{name}", _trajectories(name, runs)
        if name.endswith("63"):
            yield f"d_truth_{name}", _attractor(name, runs["enkf"])
        yield f"e_clouds_{name}", _clouds(name, runs)
        _two_forms(*column, name, runs)
    yield "f_enkf_forms", forms


def _runs(name: str, quick: bool) -> dict[str, da.Result]:
    config, setup = setup_of(f"experiment={name}", "dtype=float64", *["ensemble.size=500"] * quick)
    twin = da.TwinExperiment(
        setup.model,
        setup.observe,
        members=len(setup.ensemble),
        substeps=STEPS_PER_ANALYSIS,
        dtype=torch.float64,
        device=resolve_device("auto"),
        **{key: config["twin"][key] for key in ("cycles", "interval", "observe_at_start")},
    )
    runs = {}
    for option, method, dtype in [
        ("enkf", da.EnKF(), torch.float64),
        ("enkf_two_step", da.EnKF(two_step=True), torch.float64),
        ("ensf_lr", da.EnSFLR(), torch.float32),
    ]:
        blocks: list[dict[str, torch.Tensor]] = []

        def thinned(block: dict[str, torch.Tensor], blocks: list = blocks) -> None:
            members = {k: v[:, :_POINTS_SHOWN, :3].clone() for k, v in block.items() if v.ndim == 3}
            blocks.append(block | members)

        parts = setup.model, setup.observe, method, twin.ensemble.to(dtype)
        run = da.Assimilation(*parts, keep_members=True, sink=thinned)
        run.run(twin)
        run.flush()
        series = {key: torch.cat([block[key] for block in blocks]) for key in blocks[0]}
        runs[option] = da.Result(series, run.ensemble, "diverged" if run.failure else "ok")
    return runs


def _components(name: str) -> list[str]:
    return ["$x$", "$y$", "$z$"] if name.endswith("63") else ["$x_0$", "$x_1$"]


def _trajectories(name: str, runs: dict[str, da.Result]) -> Figure:
    labels = _components(name)
    figure = Figure(figsize=(11, 1.8 * len(labels) + 1))
    grid = figure.subplots(len(labels), 2, sharex=True, sharey="row")
    for column, option in zip(grid.T, ("enkf", "ensf_lr"), strict=True):
        run, colour = runs[option], style.filter_colour(option)
        for k, axes in enumerate(column):
            paths = axes.plot(
                run.analysis_members[:, :_PATHS_SHOWN, k], c=colour, lw=0.4, alpha=0.2
            )
            (mean,) = axes.plot(run.analysis_mean[:, k], c=colour)
            (truth,) = axes.plot(run.truth[:, k], c=style.TRUTH, lw=0.9, ls="--")
            analyses = range(0, len(run.truth), STEPS_PER_ANALYSIS)
            (dots,) = axes.plot(analyses, run.truth[analyses, k], ".", c=style.TRUTH, ms=4)
            axes.set_ylabel(labels[k])
            style.keep_in_view(axes, max((r.truth[:, k] for r in runs.values()), key=len))
        ending = "" if run.status == "ok" else f", which diverges at step {len(run.truth)}"
        column[0].set_title(style.filter_name(option) + ending, pad=18)
        names = f"{_PATHS_SHOWN} members", "mean", "truth", "analysis times"
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 0.97), "ncols": 4}
        column[0].legend([paths[0], mean, truth, dots], names, **place)
        column[-1].set_xlabel("filtering step")
    figure.suptitle(EXPERIMENTS[name])
    return figure


def _attractor(name: str, run: da.Result) -> Figure:
    figure = Figure(figsize=(5.5, 5))
    axes = figure.add_subplot(projection="3d", xlabel="$x$", ylabel="$y$", zlabel="$z$")
    for (first, last), colour in _INTERVALS.items():
        axes.plot(*run.truth[first : last + 1].T, color=colour, label=f"steps {first}–{last}")
    axes.set_box_aspect(None, zoom=0.88)
    axes.set_title(f"The Lorenz-63 truth of {name}, filtering step {FILTERING_STEP[name]}")
    figure.legend(loc="outside lower center", ncols=4, handlelength=1.2)
    return figure


def _clouds(name: str, runs: dict[str, da.Result]) -> Figure:
    steps = (70, 170, 270) if name.endswith("63") else range(100, 501, 100)
    figure = Figure(figsize=(2.5 * len(steps) + 1.5, 5.2))
    grid = figure.subplots(2, len(steps), sharex="col", sharey="col")
    for row, option in zip(grid, ("enkf", "ensf_lr"), strict=True):
        run, dots = runs[option], {"s": 3, "lw": 0, "alpha": 0.6, "rasterized": True}
        for axes, step in zip(row, steps, strict=True):
            if step >= len(run.truth):
                axes.set_title(f"diverged before step {step}")
                axes.set_axis_off()
                continue
            forecast, analysis = run.forecast_members[step].T, run.analysis_members[step].T
            axes.scatter(*forecast[:2], color=_FORECAST_COLOUR, label="forecast", **dots)
            axes.scatter(*analysis[:2], color=style.filter_colour(option), label="analysis", **dots)
            axes.plot(*run.truth[step, :2], "*", color=style.TRUTH, ms=8, label="truth")
            axes.set_title(f"{style.filter_name(option)}, step {step}")
            axes.set(xlabel=_components(name)[0], ylabel=_components(name)[1])
            for k, axis in enumerate("xy"):
                style.keep_in_view(axes, run.truth[:, k], axis)
        entries = row[0].get_legend_handles_labels()
        legend = row[-1].legend(*entries, loc="center left", bbox_to_anchor=(1, 0.5))
        for handle in legend.legend_handles[:2]:
            handle.set_sizes([25])
    figure.suptitle(EXPERIMENTS[name])
    return figure


def _two_forms(top: Axes, bottom: Axes, name: str, runs: dict[str, da.Result]) -> None:
    steps = range(0, len(runs["enkf"].truth), STEPS_PER_ANALYSIS)
    for option, line in (("enkf", "-"), ("enkf_two_step", "o")):
        colour, label = style.filter_colour(option), style.filter_name(option)
        top.plot(steps, runs[option].rmse[steps], line, c=colour, ms=3, label=label)
    style.log_scale(top)
    top.set_title(EXPERIMENTS[name].replace(", ", ",\n"), size="small")
    top.set_ylabel("analysis RMSE")
    gap = (runs["enkf"].analysis_mean - runs["enkf_two_step"].analysis_mean).abs().amax(1)
    bottom.semilogy(steps, gap[steps], ".", c=style.TRUTH, ms=4)
    bottom.set(xlabel="filtering step", ylabel="largest difference\nof the means", ylim=(1e-16, 1))
    if name == "l63":
        top.legend()
