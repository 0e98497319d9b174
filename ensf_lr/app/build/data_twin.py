"""A twin experiment on the network of an obs_seq.in."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import nn

from ensf_lr.app.build.data_located import LocatedSeries
from ensf_lr.app.build.data_options import changed, note
from ensf_lr.app.folder.stored_truth import StoredTwin
from ensf_lr.app.job import Job
from ensf_lr.cycle.measurements import Measurement
from ensf_lr.dynamics.base import Dynamics
from ensf_lr.errors import InputError
from ensf_lr.formats.source import Source
from ensf_lr.formats.times import Clock
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks
from ensf_lr.runtime.randomness import stream
from ensf_lr.twin.experiment import TwinExperiment

_HOUR = 3600
_READ_HERE = ("start_time", "time_unit", "time_origin", "variable", "types", "max_quality")


class LocatedTwin(StoredTwin):
    """Observes a twin's truth, which is stored as any other, at the places of a series."""

    def __init__(self, twin: TwinExperiment, series: LocatedSeries) -> None:
        super().__init__(twin)
        self.series = series
        # All at once and on the CPU: the same after a resumption, and on every rank.
        std = torch.from_numpy(series.network.std)
        generator = stream(twin.seed, "observations", std.device)
        self._errors = series.first_model.noise.sample(std, generator) * std

    def starting_at(self, cycle: int) -> Iterator[Measurement]:
        for number, simulated in enumerate(super().starting_at(cycle), cycle):
            found, truth = self.series.measurement(number), simulated.truth
            if found.observe is not None and truth is not None:
                # A user's operator has the ensemble's dtype.
                exact = found.observe.predict(truth.to(self.twin.ensemble.dtype)[None])[0]
                exact = exact.detach().cpu().double()
                found = found._replace(y=exact + self._errors[found.row], true_y=exact)
            yield found._replace(truth=truth)


def twin_on_network(
    job: Job,
    model: nn.Module,
    series: LocatedSeries,
    make_twin: Callable[[Job, ObservationModel], TwinExperiment],
) -> LocatedTwin:
    """Run the truth from time 0 through the times of the series."""
    data, keys = job.config["data"], job.config["twin"]
    name = data["observations"]
    if data["truth"] is not None or data["start_time"] not in (None, 0):
        raise InputError(
            f"{name} has no values, so the truth is simulated from time 0; drop data.truth and "
            "data.start_time"
        )
    if keys["share"] is not None and "twin.share" in job.overridden:
        raise InputError(f"twin.share does not apply: {name} is the network")
    if keys["cycles"] is not None:
        cycles = checks.integer("twin.cycles", keys["cycles"])
        if len(series.times) == 1:
            interval = checks.number("twin.interval", keys["interval"], above=0)
            first = 0 if keys["observe_at_start"] else 1
            unit = _HOUR / interval  # Without a time unit, obs_seq.final has a cycle an hour.
            if data["time_unit"] is not None:
                clock = Clock(data["time_unit"], None, may_be_unused=True)
                unit = clock.unit_nanoseconds(Source(job.path(name))) / 1e9
            series.repeat(((first + np.arange(cycles)) * interval).tolist(), unit)
        elif "twin.cycles" in job.overridden:
            if cycles > len(series.times):
                raise InputError(
                    f"twin.cycles is {cycles}, but {name} has {len(series.times)} times"
                )
            del series.times[cycles:]
    if series.times[0] < 0:
        raise InputError(f"{name} starts before data.time_origin, where the truth does")
    if isinstance(model, Dynamics):
        model.check_times([0.0, *series.times])
    note(f"{name} has no values, so they are simulated at {len(series.times):,} times")
    plain = changed(job, "data", **dict.fromkeys(_READ_HERE))
    plain = changed(plain, "twin", cycles=len(series.times), share=None, redraw=None)
    if (step := getattr(model, "dt", None)) is not None:
        plain = changed(plain, "twin", interval=float(step))
    # Only the twin's truth is used, at the file's times in place of even ones.
    twin = make_twin(plain, ObservationModel(indices=[0], std=1.0))
    twin.times = series.times
    return LocatedTwin(twin, series)
