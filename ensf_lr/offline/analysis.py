"""`analyse`: correct a gridded ensemble with located observations, once."""

import inspect
import os
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import nn
from tqdm import tqdm

from ensf_lr import formats
from ensf_lr.errors import InputError, option
from ensf_lr.filters.base import Problem, check_filter, has_two_steps
from ensf_lr.filters.compose import NO_INFLATION, compose
from ensf_lr.filters.limits import limits_of
from ensf_lr.filters.localization.localization import Localization
from ensf_lr.formats.ensembles.analyses import Analyses
from ensf_lr.formats.ensembles.members import Members, find_parts
from ensf_lr.offline import half_width as automatic
from ensf_lr.offline.folder import MAPS, AnalysisFolder, digests_of, plain, record_of
from ensf_lr.offline.methods import localized, warn_of_chance_correlations
from ensf_lr.offline.prior import ADDITIVE, FORECAST, STATIC, Prior
from ensf_lr.offline.ranks import Ranks
from ensf_lr.offline.update import TiledUpdate
from ensf_lr.offline.workspace import Plan, parse_size, plan_within
from ensf_lr.placement import place
from ensf_lr.placement.feedback import Feedback
from ensf_lr.placement.status import Status
from ensf_lr.plotting.planes import Plane, planes_of
from ensf_lr.runtime import checks, memory, progress
from ensf_lr.runtime.compiler import Mode, compilation, current_mode
from ensf_lr.runtime.devices import SMALL_ENSEMBLE, resolve_device
from ensf_lr.runtime.isolation import isolated
from ensf_lr.runtime.randomness import global_stream, stream
from ensf_lr.runtime.shard import WHOLE
from ensf_lr.store.observations import OBSERVATIONS, write_feedback

_DTYPES = {"auto": None, "float32": torch.float32, "float64": torch.float64}


class Analysis:
    """What `analyse` returns.

    Attributes:
        metrics: What metrics.json holds: the count of each status, and the errors before and after.
    """

    def __init__(
        self, fields: Callable[[], xr.Dataset], feedback: Feedback, metrics: dict[str, Any]
    ) -> None:
        self._fields, self._feedback, self.metrics = fields, feedback, metrics

    @cached_property
    def fields(self) -> xr.Dataset:
        """The prior with its values analysed. The files of members are joined along `member`.

        After an analysis with `output`, the files are read into memory when this is first used.
        """
        return self._fields()

    @cached_property
    def observations(self) -> pd.DataFrame:
        """The table, with each row's `status`, and its mean and spread before and after."""
        return self._feedback.table()

    def __repr__(self) -> str:
        names, used = ", ".join(self.metrics["variables"]), self.metrics["observations"]["used"]
        return f"Analysis({self.metrics['members']} members of {names}; {used} observations used)"


@isolated
def analyse(
    prior: Any,
    observations: pd.DataFrame | str | os.PathLike[str],
    *,
    output: str | os.PathLike[str] | None = None,
    member_dim: str | None = None,
    variables: Sequence[str] | None = None,
    members: int | None = None,
    grid: Any = None,
    mask: Any = None,
    vertical: Any = None,
    axis_period: Mapping[str, float] | None = None,
    filter: str | nn.Module | Callable[..., nn.Module] = "serial_ensf_lr",
    half_width: float | str | Mapping[str, Any] | None = None,
    taper: str = "gaspari_cohn",
    static: Any = None,
    weight: float | None = None,
    factor: float | None = None,
    relaxation: float | None = None,
    adaptive: bool | None = None,
    perturbations: float | None = None,
    additive: Any = None,
    observation_error: float | None = None,
    bounds: Mapping[str, Any] | None = None,
    reject_beyond: float | None = None,
    max_memory: str | int | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = "auto",
    compile: Mode | None = None,
    figure: bool = True,
    overwrite: bool = False,
    tag: str | None = None,
    verbose: bool = False,
    distributed: bool = False,
    record: Mapping[str, Any] | None = None,
    **placement: Any,
) -> Analysis:
    """Correct a gridded ensemble with a table of located observations, as `ensf-lr analyse` does.

    Args:
        prior: A Dataset; a NetCDF file, Zarr store or GRIB file with a member dimension; or a
            pattern, folder or list with one of those for each member. It is never changed.
        observations: A located table, or the path of one.
        output: The folder to write to. Default: nothing is written, and all stays in memory.
        member_dim: The dimension that counts the members. Default: `member` or the like.
        variables: What to analyse. Default: each variable of real numbers that has members.
        members: Use only this many, the first.
        grid: A Dataset or files with coordinates, masks, bathymetry or a mesh that the prior lacks.
        mask: Which cells are open, as for `Grid`.
        vertical: What gives each cell's depth, height or pressure, as for `Grid`.
        axis_period: The lengths of periodic axes, as in `{"x": 600}`.
        filter: A name of the command's, a module, or a class that takes `localization`.
        half_width: As for `Localization`: km on the sphere, or a mapping by direction. "auto", in
            place of the number or of the horizontal one, chooses it from the observations.
        taper: As for `Localization`.
        static: Past states on the same grid, given like `prior`, whose covariance is mixed in. With
            them the prior may be a single state.
        weight: The static members' share of the covariance. It is 1 for a single state.
        factor: Multiplies the analysis anomalies, as for `Inflated`.
        relaxation: Relaxation to prior spread.
        adaptive: Adaptive inflation, which starts afresh at every call.
        perturbations: Relaxation to prior perturbations.
        additive: Samples of the model's error to add to the prior, given like `static`.
        observation_error: A factor on the std that the filter is told.
        bounds: Maps variables to `(lower, upper)`, with None for none.
        reject_beyond: Skip an observation this many standard deviations from its prior.
        max_memory: What the analysis may hold, as in "2GiB". Default: most of what is free.
        seed: Seeds a filter that draws random numbers.
        device: "auto", "cpu", "cuda" or "cuda:k".
        dtype: "float32" or "float64". Default: float32, unless the prior is stored in more.
        compile: True, False or "auto". Default: that of an enclosing `compilation` block.
        figure: Draw maps.png in `output`.
        overwrite: Replace another analysis in `output`.
        tag: A label to keep in the metrics.
        verbose: Print what was understood of the prior, and each stage as it begins.
        distributed: Share the work among the ranks of `torch.distributed`, which must all call
            this alike and all reach `output`.
        record: The `config` and `digests` to keep in the metrics, in place of these arguments.
        placement: How the table is read and placed, as for `Grid.place`: `std`, `types`, `units`,
            `time`, `variable`, `max_quality`, `average`, `operator` and the others.

    Returns:
        The `fields`, the `observations` and the `metrics`.

    Raises:
        InputError: An argument or a file is wrong, or `max_memory` is too small.
        DivergenceError: The analysis is not finite. Nothing is written.
    """
    given = SimpleNamespace(**locals())
    with ExitStack() as held:
        held.enter_context(compilation(current_mode() if compile is None else compile))
        held.enter_context(torch.no_grad())
        held.enter_context(global_stream(stream(seed, "model", torch.device("cpu")), 0))
        return _Stages(given, held).run()


class _Stages:
    """One call of `analyse`, with the arguments `given`. Creating it checks all that needs no file.

    Each `ranks.together()` is one exchange between the ranks, and there are no others.
    """

    def __init__(self, given: SimpleNamespace, held: ExitStack) -> None:
        self.given, self.held, self.began = given, held, time.perf_counter()
        known = inspect.signature(place).parameters.keys() - {"table"}
        for name in given.placement.keys() - known:
            raise TypeError(f"analyse() got an unexpected keyword argument {name!r}")
        for name in ("figure", "overwrite", "verbose", "distributed"):
            checks.flag(name, getattr(given, name))
        if given.members is not None:
            least = 2 if given.static is None else 1
            checks.integer(option("ensemble.size"), given.members, at_least=least)
        if given.reject_beyond is not None:
            checks.number("reject_beyond", given.reject_beyond, above=0)
        if given.adaptive:
            key = option("inflation.adaptive")
            warnings.warn(f"{key} starts afresh at every analyse", stacklevel=1)
        dtype = getattr(given.dtype, "__name__", str(given.dtype)).removeprefix("torch.")
        self.dtype = _DTYPES[checks.choice("dtype", dtype, _DTYPES)]
        self.limit, self.ranks = parse_size(given.max_memory), Ranks()
        if given.distributed:
            if given.output is None or not torch.distributed.is_initialized():
                raise InputError("distributed needs output, and an initialised torch.distributed")
            self.ranks = Ranks(resolve_device(given.device))
        self.half_width, self.has_figure = given.half_width, given.figure and bool(given.output)

    def run(self) -> Analysis:
        given, ranks = self.given, self.ranks
        with ranks.together() as shared:
            prior = self.prior = self._open_prior()
            self._say(prior.describe())
            with self._stage("reading the observations"):
                update = self._set_up()
            needs = update.needs(self.method, keeps_result=not given.output)
            output = given.output and Path(given.output).expanduser().absolute()
            shared.append((output, memory.available(torch.device("cpu"))))
        # Ranks may differ in free memory, and in a folder name that contains the time.
        folder = self.folder = AnalysisFolder(shared[0][0]) if output else None
        free = min(free for _, free in shared) / ranks.size
        plan = plan_within(self.limit, free, needs, prior.shape, ranks.size, folder is not None)
        self.analyses = Analyses(prior.sets[FORECAST], folder.stage if folder else None)
        record = self._claim_folder(update, plan)

        with self._stage(f"reading {update.members} members of {prior.grid.size:,} values"):
            scratch = folder.scratch if folder and plan.on_disk else None
            update.load(plan, scratch)
            if prior.mask_gaps():  # The state has fewer cells than the first member showed.
                del update
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # They have all been given.
                    update = self._set_up()
                update.load(plan, scratch)
        with self._stage(f"analysing {self.used:,} observations"):
            feedback = self._analyse(update)
        with self._stage("writing" if folder else "unpacking"):
            clipped = self._write(update, plan, feedback)

        variables = prior.grid.variables
        metrics = {
            "command": "analyse",
            "status": "ok",
            "members": update.members,
            "state_size": prior.grid.size,
            "device": str(update.like.device),
            "half_width": plain(self.half_width),
            "observations": feedback.counts(),
            **feedback.scores(),
            "variables": {n: feedback.scores(update.placed.variables == n) for n in variables},
            "clipped": clipped,
            "seconds": time.perf_counter() - self.began,
            **record,
        }
        if folder is not None:
            with ranks.together() as committed:
                committed += [] if ranks.rank else [folder.commit(metrics, self.outputs)]
            metrics = committed[0]
        fields = partial(self.analyses.dataset, folder.path if folder else None, variables)
        return Analysis(fields, feedback, metrics)

    def _open_prior(self) -> Prior:
        given = self.given
        may_be_one = given.static is not None
        forecast = Members.of_prior(given.prior, given.member_dim, given.members, may_be_one)
        samples = {STATIC: given.static, ADDITIVE: given.additive}
        options = {"period": given.axis_period, "mask": given.mask, "vertical": given.vertical}
        return Prior(forecast, samples, given.variables, given.grid, **options)

    def _set_up(self) -> TiledUpdate:
        """Place the observations, and build the filter, before any long work."""
        given, prior, forecast = self.given, self.prior, self.prior.sets[FORECAST]
        is_small = forecast.count * prior.grid.size <= SMALL_ENSEMBLE and self.ranks.size == 1
        device = resolve_device(given.device, is_small and not given.placement.get("operator"))
        stored = torch.float32 if prior.dtype == np.float32 else torch.float64
        like = torch.empty(0, dtype=self.dtype or stored, device=device)
        options = given.placement | {"members": (forecast.count, forecast.stored), "device": device}
        placed = place(prior.grid, given.observations, **options)
        update = TiledUpdate(prior, placed, given.weight, like, self.ranks)
        if self.has_figure:
            self.planes = planes_of(prior.grid, placed.nearest[placed.compared])
            update.shown = np.concatenate([plane.components for plane in self.planes], axis=None)
        self.method = self._filter(update)
        self.shard = WHOLE if has_two_steps(self.method) else self.ranks.of_members(forecast.count)
        if (observe := update.measurement.observe) is not None:
            sample = like.new_zeros(()).expand(forecast.count, update.dim)
            check_filter(self.method, sample, observe, self.shard)
        self.used = int((placed.status == Status.USED).sum())
        if not self.used:
            warnings.warn("no observation is used, so the analysis is the prior", stacklevel=1)
        samples = sum(source.count for key, source in prior.sets.items() if key != ADDITIVE)
        warn_of_chance_correlations(self.method, samples, self.used)
        return update

    def _filter(self, update: TiledUpdate) -> nn.Module:
        given, grid, placed = self.given, update.grid, update.placed
        width = automatic.with_width(self.half_width, 1.0)  # Any width serves until one is chosen.
        self.localization = None
        if width is not None:
            self.localization = Localization(placed.coordinates, width, given.taper)
        elif placed.has_own_reach:
            self.localization = Localization.by_type(placed.coordinates, given.taper)
        columns = {"state": slice(0, grid.size)} | {n: grid.columns(n) for n in grid.variables}
        bounds = {} if given.bounds is None else given.bounds
        lower, upper = limits_of(bounds, columns, update.dim) or (None, None)
        method = compose(
            localized(given.filter, self.localization, update.like.dtype),
            **{name: getattr(given, name) for name in NO_INFLATION},
            additive=update.samples.get(ADDITIVE),
            static=update.samples.get(STATIC),
            weight=update.weight,
            lower=lower,
            upper=upper,
        )
        return method.to(update.like.device)

    def _claim_folder(self, update: TiledUpdate, plan: Plan) -> dict[str, Any]:
        """Lock the output folder, and check that it may be written. Return the record."""
        given, ranks, folder = self.given, self.ranks, self.folder
        record = dict(given.record or record_of(vars(given)))
        if folder is None:
            return record
        inputs: dict[str, list[Any]] = {k: s.parts[: s.count] for k, s in self.prior.sets.items()}
        table = given.observations
        is_path = isinstance(table, str | os.PathLike)
        inputs["data.observations"] = [Path(table).expanduser() if is_path else table]
        if given.grid is not None:
            inputs["data.grid"] = find_parts(given.grid, "data.grid")
        unknown = {key: parts for key, parts in inputs.items() if key not in record["digests"]}
        record["digests"] = record["digests"] | digests_of(unknown, ranks)
        reports = OBSERVATIONS, formats.report_name(update.placed.rows), self.has_figure and MAPS
        self.outputs = [*self.analyses.outputs, *(Path(name) for name in reports if name)]
        with ranks.together():
            if not ranks.rank:
                every = *inputs.values(), self.prior.sets[FORECAST].parts
                paths = [path for parts in every for path in parts if isinstance(path, Path)]
                folder.protect(paths, self.outputs)
                self.held.enter_context(folder.locked())
                folder.check(self.outputs, record, given.overwrite)
                folder.require_space(self.analyses.size() + plan.on_disk * update.ensemble_bytes)
        return record

    def _analyse(self, update: TiledUpdate) -> Feedback:
        given, problem = self.given, None
        with self.ranks.together() as widths:
            problem = update.problem(given.seed, given.reject_beyond)
            if automatic.is_asked(self.half_width) and not self.ranks.rank:
                widths.append(self._chosen_width(update, problem))
        if widths:
            self.half_width = automatic.with_width(self.half_width, widths[0])
            self.method = self._filter(update)
        update.placed.check_reach(self.localization)
        if problem is None or has_two_steps(self.method):
            return update.by_tiles(self.method, problem)
        return update.as_a_whole(self.method, problem, self.shard, given.seed)

    def _chosen_width(self, update: TiledUpdate, problem: Problem | None) -> float | None:
        if problem is None or self.localization is None:
            return None
        placed, rows = update.placed, np.asarray(update.measurement.row)
        positions, nearest = placed.positions[rows], placed.nearest[rows]
        joint = update.with_static(problem)
        width = automatic.estimate(self.half_width, self.localization, joint, positions, nearest)
        if width is not None:
            key = option("localization.half_width")
            self._say(f"{key}: {width:g}, chosen from the observations")
        return width

    def _write(self, update: TiledUpdate, plan: Plan, feedback: Feedback) -> dict[str, int]:
        """Store the members, the table and the maps. Return how many values were clipped."""
        ranks, folder, own = self.ranks, self.folder, self.ranks.share(update.members)
        if len(self.analyses.outputs) == 1:  # A file takes one writer.
            own = slice(0, update.members * (ranks.rank == 0))
        del self.method, self.localization  # What they have kept of step 1 is large.
        update.release()
        with ranks.together() as clipped:
            values = update.spaces.pop(FORECAST).members
            update.spaces.clear()
            clipped.append(self.analyses.write(update.grid, own, plan.at_once, values))
            del values
            update.release()
            if folder is not None and ranks.rank == ranks.size - 1:
                write_feedback(folder.stage, feedback)
            if folder is not None and self.has_figure and not ranks.rank:
                _draw(folder.stage / MAPS, self.planes, update, feedback)
        total = sum(clipped, Counter[str]())
        for name, count in total.items():
            warnings.warn(
                f"{count} values of {name} were clipped to the range that its packing or "
                f"valid_range allows; set bounds.{name}, or store it as floating point",
                stacklevel=1,
            )
        return dict(total)

    def _say(self, text: str) -> None:
        if self.given.verbose and not self.ranks.rank:
            print(text, flush=True)

    @contextmanager
    def _stage(self, what: str) -> Iterator[None]:
        """Say what is being done, and on a terminal show a bar for its loops."""
        bars = None
        if self.given.verbose and not self.ranks.rank:
            print(f"{what} ...", file=sys.stderr, flush=True)
            bars = partial(tqdm, leave=False, disable=None, delay=0.5, unit="part")
        with progress.shown_by(bars):
            yield


def _draw(path: Path, planes: list[Plane], update: TiledUpdate, feedback: Feedback) -> None:
    from ensf_lr.plotting.maps import Observed, draw_maps  # matplotlib is slow to import.

    placed = update.placed
    values = np.where(placed.is_direct, placed.values, np.nan)
    each = placed.nearest, placed.positions, values, feedback.moments[0], feedback.status
    seen = Observed(*(part[placed.compared] for part in each))
    try:
        draw_maps(path, planes, update.moments, seen)
    except OSError:
        raise
    except Exception as error:  # No figure is worth the analysis that it shows.
        warnings.warn(f"{path.name} could not be drawn: {error!r}", stacklevel=1)
