"""The filters side by side: maps of the first seed's top level, errors over time, and spectra."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
import yaml
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from ensf_lr import SQG, ObservationModel, open_result
from ensf_lr.dynamics.sqg.equation import LENGTH
from ensf_lr.plotting import style
from ensf_lr.store.runs import Variant
from ensf_lr.twin.network import RandomNetwork

_TEMPERATURE: Any = {"cmap": "RdBu_r", "vmin": -22, "vmax": 22, "origin": "lower"}
_ERROR: Any = {"cmap": "RdBu_r", "vmin": -10, "vmax": 10, "origin": "lower"}
_CYCLES_A_FRAME, _FRAME_MILLISECONDS = 2, 150


def variance_spectrum(fields: np.ndarray) -> np.ndarray:
    """Return the mean square of `(…, n, n)` fields that lies at 1, 2, …, n/2 waves a side."""
    size = fields.shape[-1]
    power = np.abs(np.fft.fft2(fields, norm="forward")).reshape(-1, size**2) ** 2
    waves = np.fft.fftfreq(size, 1 / size)
    ring = np.hypot(waves, waves[:, None]).round().astype(int)
    return np.bincount(ring.ravel(), power.mean(0))[1 : size // 2 + 1]


class Comparison:
    """The runs of several filters on one preset."""

    def __init__(self, variants: list[Variant]) -> None:
        self.runs = {s.labels["filter"]: [_load(run) for run in s.runs] for s in variants}
        # The truth is the same in all, but a run that diverged holds less of it.
        self.first = max((runs[0] for runs in self.runs.values()), key=lambda run: len(run.time))

    def save_picture(self, path: Path) -> None:
        figure = Figure(figsize=(10, 7.3))
        maps, curves = figure.subfigures(2, height_ratios=(2, 1))
        last_of_all = min(len(runs[0].time) for runs in self.runs.values()) - 1
        _show(self._lay_out_maps(maps), last_of_all)
        over_time, by_scale = curves.subplots(1, 2)
        self._draw_errors(over_time)
        self._draw_spectra(by_scale)
        figure.savefig(path, dpi=100)

    def save_animation(self, path: Path) -> None:
        figure = Figure(figsize=(10, 4.9), dpi=64)
        moving, canvas = self._lay_out_maps(figure), FigureCanvasAgg(figure)
        _show(moving, 0)
        canvas.draw()
        for artist, _ in moving:
            artist.set_visible(False)
        figure.set_layout_engine("none")
        canvas.draw()
        background, frames = canvas.copy_from_bbox(figure.bbox), []
        for cycle in range(0, len(self.first.time), _CYCLES_A_FRAME):
            canvas.restore_region(background)
            _show(moving, cycle)
            for artist, _ in moving:
                figure.draw_artist(artist)
            frame = Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")
            frames.append(frame.quantize(method=Image.Quantize.FASTOCTREE))
        options = {"duration": _FRAME_MILLISECONDS, "loop": 0}
        frames[0].save(path, save_all=True, append_images=frames[1:], **options)

    def _lay_out_maps(self, figure: Any) -> list[tuple[Any, Any]]:
        """Return each artist that changes with time, with its content at every cycle."""
        grid = figure.subplots(2, 1 + len(self.runs), subplot_kw={"xticks": [], "yticks": []})
        truth, moving = self.first.truth[:, -1], []

        def add(axes: Axes, fields: Any, colours: Any, titles: list[str]) -> Any:
            image = axes.imshow(fields[0], **colours)
            moving.extend([(image, np.asarray(fields)), (axes.set_title(titles[0]), titles)])
            axes.spines[:].set_visible(False)
            return image

        add(grid[0, 0], truth, _TEMPERATURE, [f"truth, {t:g} h" for t in truth.time.to_numpy()])
        seen = self._observed_fields()
        low, high = np.nanpercentile(seen, [1, 99])
        scale = {"cmap": "RdBu_r", "vmin": low, "vmax": high, "origin": "lower"}
        add(grid[1, 0], seen, scale, ["observations"] * len(truth))
        grid[1, 0].set_facecolor("#d9d9d9")
        for (above, below), (option, runs) in zip(grid.T[1:], self.runs.items(), strict=True):
            run = runs[0].reindex(time=truth.time)
            analysis = run.analysis_mean[:, -1]
            field = add(above, analysis, _TEMPERATURE, [style.filter_name(option)] * len(truth))
            titles = [f"error, RMS {e:.2f} K" if e > 0 else "diverged" for e in run.rmse.to_numpy()]
            error = add(below, analysis - truth, _ERROR, titles)
        figure.colorbar(field, ax=grid[0], label="temperature (K)", pad=0.01)
        figure.colorbar(error, ax=grid[1], label="error (K)", pad=0.01, extend="both")
        return moving

    def _observed_fields(self) -> np.ndarray:
        config = yaml.safe_load(self.first.attrs["config"])
        model, everywhere = SQG(config["dynamics"]["size"]), ObservationModel(std=1.0)
        options = {"share": config["twin"]["share"], "redraw": False, "seed": config["seed"]}
        network = RandomNetwork(model, everywhere, torch.ones(2, model.dim), **options)
        fields = np.full((len(self.first.time), model.dim), np.nan)
        fields[:, network.at(0)[0].numpy()] = self.first.observations
        return fields.reshape(self.first.truth.shape)[:, -1]

    def _draw_errors(self, axes: Axes) -> None:
        for option, runs in self.runs.items():
            colour = style.filter_colour(option)
            lines = [axes.plot(run.time, run.rmse, color=colour, lw=0.9)[0] for run in runs]
            lines[0].set_label(style.filter_name(option))
        style.log_scale(axes)
        axes.set(xlabel="hours", ylabel="RMSE of each seed (K)")
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)

    def _draw_spectra(self, axes: Axes) -> None:
        def draw(fields: list[xr.DataArray], **line: Any) -> None:
            scored = [f.sel(time=slice(self.first.attrs["scored_from"], None)) for f in fields]
            if len(pooled := np.concatenate(scored)):
                spectrum = variance_spectrum(pooled)
                axes.plot(LENGTH / np.arange(1, len(spectrum) + 1), spectrum, **line)

        draw([self.first.truth], color=style.TRUTH, label="the truth itself")
        for option, runs in self.runs.items():
            draw([run.analysis_mean - run.truth for run in runs], color=style.filter_colour(option))
        style.log_scale(axes)
        style.log_scale(axes, "x")
        axes.invert_xaxis()
        axes.set(xlabel="wavelength (km)", ylabel="error variance (K²)")
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1))


def _load(run: dict[str, Any]) -> xr.Dataset:
    with open_result(run["folder"]) as stored:
        return stored[["truth", "analysis_mean", "rmse", "observations"]].load()


def _show(moving: list[tuple[Any, Any]], cycle: int) -> None:
    for artist, contents in moving:
        (artist.set_text if isinstance(artist, Text) else artist.set_data)(contents[cycle])
        artist.set_visible(True)
