"""One analysis within a memory limit: step 1 on the observed columns, step 2 tile by tile."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from operator import iadd
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.cycle import screening
from ensf_lr.diagnostics.moments import mean_and_spread
from ensf_lr.errors import DivergenceError, InputError, OperatorError, option
from ensf_lr.filters.base import (
    Filter,
    Problem,
    Tile,
    Wrapper,
    has_two_steps,
    prepare_filter,
    read_columns,
    run_filter,
)
from ensf_lr.filters.kalman.letkf import LETKF
from ensf_lr.geometry.stack import index_among
from ensf_lr.observations.model import ObservationModel
from ensf_lr.offline.prior import FORECAST, STATIC, Prior
from ensf_lr.offline.ranks import Ranks
from ensf_lr.offline.workspace import Needs, Plan, Workspace, tiles_of
from ensf_lr.placement import Placement
from ensf_lr.placement.feedback import Feedback
from ensf_lr.runtime import checks, memory, progress
from ensf_lr.runtime.randomness import stream
from ensf_lr.runtime.shard import WHOLE, Shard

_LIBRARIES, _TILE_COPIES = 2**25, 4


class HeldColumns:
    """A `(samples, state)` array for a wrapper, of which only the columns at hand are in memory."""

    def __init__(self, count: int, dim: int) -> None:
        self.shape = count, dim

    def hold(self, columns: np.ndarray, values: Tensor) -> None:
        self._columns, self._values = columns, values

    def __getitem__(self, key: Any) -> Tensor:
        wanted = key[-1]
        if isinstance(wanted, slice) or len(wanted) == len(self._columns):
            return self._values
        return self._values[:, torch.from_numpy(self._columns.searchsorted(wanted))]


class TiledUpdate:
    """The prior and its observations on their way through a filter.

    The members' predicted values from the table, if it has any, are further columns of the state.

    Attributes:
        weight: The static members' share of the covariance.
        dim: The number of columns, those included.
        read: The columns that the observations read.
        samples: What the wrappers take in place of the static members and the additive errors.
        spaces: The workspace of each of the prior's sets. The forecast's ends with the analysis,
            and with NaN where that is the same.
        shown: The columns that a figure will show, if the caller sets them.
        moments: In those, the mean and spread of the prior and then of the analysis.
        release: Gives freed memory back to the system, if the limit calls for that.
    """

    def __init__(
        self, prior: Prior, placed: Placement, weight: Any, like: Tensor, ranks: Ranks
    ) -> None:
        self.prior, self.placed, self.like, self.ranks = prior, placed, like, ranks
        self.grid, self.members = prior.grid, prior.sets[FORECAST].count
        self.measurement, self.weight = placed.measurement(), weight
        if STATIC in prior.sets and weight is None:
            self.weight = 1.0 if self.members == 1 else 0.5
        if self.members == 1 and self.weight != 1:
            raise InputError(f"{option('hybrid.weight')} must be 1, since the prior is one state")
        self.dtype = like.new_empty(0, device="cpu").numpy().dtype
        self.hofx = np.asarray(placed.hofx, self.dtype).reshape(self.members, placed.hofx.shape[1])
        if self.hofx.size and STATIC in prior.sets:
            raise InputError(f"the members of {option(STATIC)} have no hofx columns in the table")
        self.dim = self.grid.size + self.hofx.shape[1]
        observe = self.measurement.observe
        self.read = np.zeros(0, int) if observe is None else read_columns(observe, self.dim)
        self.samples = {
            k: HeldColumns(s.count, self.dim) for k, s in prior.sets.items() if k != FORECAST
        }
        self.spaces: dict[str, Workspace] = {}
        self.shown = np.zeros(0, int)

    @property
    def ensemble_bytes(self) -> int:
        """The size of the workspaces."""
        return sum(s.count for s in self.prior.sets.values()) * self.dim * self.dtype.itemsize

    def needs(self, method: nn.Module, keeps_result: bool) -> Needs:
        """Estimate the host's memory, and raise if the device's is too small.

        The coefficients are bytes or copies, measured by `experiments.benchmarks.analyse`.
        """
        size, cells, item = self.grid.size, self.prior.cells, self.dtype.itemsize
        column, rows = self.ensemble_bytes / self.dim, len(self.placed.rows)
        read, shown = column * len(self.read), len(self.shown)
        always = _LIBRARIES + self.prior.nbytes + 1000 * rows + read + 80 * shown
        always += sum(buffer.nbytes for buffer in method.buffers())
        always += self.members * cells * 8 * keeps_result
        records = _LIBRARIES + 12 * size + 2 * read + (1500 + 3 * column) * rows
        records += _LIBRARIES * any(isinstance(part, LETKF) for part in method.modules())
        copies = _TILE_COPIES + 2 * sum(isinstance(part, Wrapper) for part in method.modules())
        on_device = copies * column * (len(self.read) + min(size, 2**18))
        stage = records + read
        if not has_two_steps(method):
            peak = getattr(method, "peak_ensembles", Filter.peak_ensembles)
            on_device = peak * self.ensemble_bytes / self.ranks.size
            stage += on_device if self.like.is_cpu else 3 * on_device / peak
        if not self.like.is_cpu:
            remedy = "use more ranks, fewer members, or a filter that works by tiles"
            memory.require(on_device, self.like.device, "the analysis", remedy)
        stage = max(stage, 4 * _LIBRARIES + 300 * shown if shown else 0)
        largest = max(math.prod(field.shape) for field in self.grid.fields.values())
        member = 2 * item * size + (3 * item + 12) * largest
        return Needs(always, stage, member, records, copies * column + 100, self.ensemble_bytes)

    def load(self, plan: Plan, scratch: Path | None) -> None:
        """Read this rank's members into the workspaces, and keep the columns that are read."""
        self.tiles, self._scratch = tiles_of(self.grid, plan.tiles), scratch
        self.release = memory.release if plan.is_tight else lambda: None
        in_state, own = self.read[self.read < self.grid.size], {}
        beyond = self.read[len(in_state) :] - self.grid.size
        self.release()
        with self.ranks.together() as every:
            for key, source in self.prior.sets.items():
                space = self.spaces[key] = self._workspace(key, source.count)
                share = self.ranks.share(source.count)
                own[key] = np.empty((share.stop - share.start, len(self.read)), self.dtype)
                own[key][:, len(in_state) :] = self._beyond(key)[share, beyond]
                for rows, block in self.prior.blocks(key, share, plan.at_once, self.dtype):
                    space.put_members(rows, block)
                    first = rows.start - share.start
                    own[key][first : first + len(block), : len(in_state)] = block.take(in_state, 1)
            every.append((own, self.prior.gaps, self.prior.least))
        for _, gaps, least in every:
            self.prior.learn(gaps, least)
        self._seen = {key: np.vstack([part[key] for part, _, _ in every]) for key in own}

    def problem(self, seed: int, reject_beyond: float | None) -> Problem | None:
        """Compare the prior with the observations. Return step 1's problem, if any is left."""
        found, self._rejected, self._problem = self.measurement, None, None
        if found.observe is None:
            return None
        assert found.withheld is not None
        values = self._hold(self.read, self._seen.__getitem__)
        y, generator = (
            found.y.masked_fill(found.withheld, torch.nan),
            stream(seed, "filter", values.device),
        )
        try:
            problem = Problem.of_columns(values, self.read, self.dim, y, found.observe, generator)
        except InputError as error:
            raise OperatorError(f"{error} (counting the rows not skipped)") from error
        self._problem, self._before = problem, self._predicted(problem, values)
        if STATIC in self.samples:  # The spread that the filter goes by.
            self._before[1] = self._predicted(problem, self._with_static(values))[1]
        if np.nanmax(self._before[1], initial=0) == 0:
            warnings.warn("the members agree at every observation, so none can act", stacklevel=1)
        if reject_beyond is not None:
            expected = np.hypot(self._before[1], found.observe.noise_std().cpu().numpy())
            self._rejected = np.abs(y.numpy() - self._before[0]) > reject_beyond * expected
            y = y.masked_fill(torch.from_numpy(self._rejected), torch.nan)
            usable = y.to(problem.y)
            problem = problem._replace(y=usable, likelihood=problem.observe.likelihood(usable))
        return None if y.isnan().all() else problem._replace(complete=not y.isnan().any())

    def with_static(self, problem: Problem) -> Problem:
        """Return step 1's problem with members whose covariance is the hybrid one."""
        if STATIC not in self.samples:
            return problem
        members = self._with_static(problem.ensemble)
        return problem._replace(
            ensemble=members, predicted=problem.observe.predict(members, problem.y)
        )

    def _with_static(self, forecast: Tensor) -> Tensor:
        sets = [(1 - self.weight, forecast), (self.weight, self.samples[STATIC][..., :])]
        total = sum(len(part) for share, part in sets if share)
        scaled = [
            (part - part.mean(0)) * math.sqrt(share * (total - 1) / (len(part) - 1))
            for share, part in sets
            if share
        ]
        return torch.cat(scaled) + forecast.mean(0)

    def by_tiles(self, method: nn.Module, problem: Problem | None) -> Feedback:
        """Do step 1 of a filter that has two, and then step 2 on each of this rank's tiles."""

        def analyses() -> Callable[[int, Tensor], Tensor]:
            if problem is None:
                return lambda _, values: values
            wanted = None
            if self.ranks.size > 1:
                own = [self._columns(number) for number in self._own_tiles()]
                wanted = np.sort(np.concatenate([np.zeros(0, int), *own]), kind="stable")
            update = prepare_filter(method, problem._replace(wanted=wanted))
            return lambda number, values: update(Tile(values, self._columns(number)))

        return self._apply(analyses)

    def as_a_whole(self, method: nn.Module, problem: Problem, shard: Shard, seed: int) -> Feedback:
        """Run any other filter, on this rank's members."""
        own, size = self.ranks.share(self.members), self.grid.size

        def members(key: str) -> np.ndarray:
            rows = own if key == FORECAST else slice(0, self.spaces[key].count)
            values = self.spaces[key].members(rows)
            return np.hstack([values, self._beyond(key)[rows]]) if self.hofx.size else values

        whole = problem._replace(
            ensemble=self._hold(np.arange(self.dim), members),
            predicted=problem.predicted[own],
            observe=cast(ObservationModel, self.measurement.observe),
            generator=stream(seed, "filter", self.like.device, shard.rank),
            shard=shard,
            columns=None,
            dim=None,
        )
        analysis = run_filter(method, whole).cpu().numpy()
        del whole
        with self.ranks.together() as beyond:
            space = self._workspace("analysis", self.members)
            space.put_members(own, analysis[:, :size])
            beyond.append(analysis[:, size:].copy())
        del analysis

        def tile(number: int, _: Tensor) -> Tensor:
            is_state = number < len(self.tiles)
            return torch.from_numpy(space.tile(number) if is_state else np.vstack(beyond))

        return self._apply(lambda: tile)

    def _apply(self, prepare: Callable[[], Callable[[int, Tensor], Tensor]]) -> Feedback:
        """Replace this rank's tiles by their analyses. Return what became of each observation.

        Args:
            prepare: Returns the function from a tile's number and values to its analysis.
        """
        self.release()
        seen_after = np.zeros((self.members, len(self.read)), self.dtype)
        moments = np.zeros((4, len(self.shown)), self.dtype)
        negative = Counter({name: 0 for name, least in self.prior.least.items() if least >= 0})
        with self.ranks.together() as every, _each_warning_once():
            analyse = prepare()
            for number in progress.counted(self._own_tiles()):
                self.release()
                columns = self._columns(number)
                before = self._hold(columns, partial(self._tile, number=number))
                if not checks.all_finite(after := analyse(number, before)):
                    raise DivergenceError("the analysis is not finite, so nothing was written")
                old, new = before.cpu().numpy(), after.cpu().numpy()
                at, is_here = index_among(columns, self.read)
                seen_after[:, is_here] = new.take(at[is_here], 1)
                at, is_here = index_among(columns, self.shown)
                if is_here.any():
                    both = (torch.from_numpy(x.take(at[is_here], 1)) for x in (old, new))
                    moments[:, is_here] = np.vstack([*map(_moments, both)])
                for name in negative:
                    own = self.grid.columns(name)
                    part = slice(*columns.searchsorted([own.start, own.stop]))
                    negative[name] += int(np.count_nonzero(new[:, part] < 0))
                if number < len(self.tiles):
                    # What has not changed is not stored again, and so is not rounded.
                    np.putmask(new, new == old, np.nan)
                    self.spaces[FORECAST].put_tile(number, new)
                del before, after, old, new  # The next tile needs the room.
            every.append((seen_after, moments, negative))
        del analyse
        self.release()
        seen_after, self.moments, negative = (
            reduce(iadd, each) for each in zip(*every, strict=True)
        )
        _warn_of_negatives(+negative)
        if self._problem is None:
            return self.placed.feedback()
        posterior = self._predicted(
            self._problem, torch.from_numpy(seen_after).to(self.like.device)
        )
        found = np.vstack([self._before, posterior])
        return self.placed.feedback(self.measurement.row, found, self._rejected)

    def _predicted(self, problem: Problem, values: Tensor) -> np.ndarray:
        """Return the mean and spread of H, and NaN where it is undefined."""
        y = self.measurement.y.to(values)
        return _moments(screening.posterior(problem.observe, values, y, WHOLE).double())

    def _hold(self, columns: np.ndarray, values: Callable[[str], np.ndarray]) -> Tensor:
        """Hand the wrappers these columns of their samples, and return those of the forecast."""
        for key, samples in self.samples.items():
            samples.hold(columns, torch.from_numpy(values(key)).to(self.like.device))
        return torch.from_numpy(values(FORECAST)).to(self.like.device)

    def _own_tiles(self) -> range:
        """The table's predicted values are one more tile, which the last rank takes."""
        own = self.ranks.share(len(self.tiles))
        is_last = self.ranks.rank == self.ranks.size - 1
        return range(own.start, own.stop + (is_last and self.dim > self.grid.size))

    def _columns(self, number: int) -> np.ndarray:
        is_state = number < len(self.tiles)
        return self.tiles[number].columns() if is_state else np.arange(self.grid.size, self.dim)

    def _tile(self, key: str, number: int) -> np.ndarray:
        return self.spaces[key].tile(number) if number < len(self.tiles) else self._beyond(key)

    def _beyond(self, key: str) -> np.ndarray:
        """Return a set's columns after the state. Samples add nothing to the predicted values."""
        shape = self.prior.sets[key].count, self.hofx.shape[1]
        return self.hofx if key == FORECAST else np.zeros(shape, self.dtype)

    def _workspace(self, name: str, rows: int) -> Workspace:
        return Workspace(
            rows, self.tiles, self.dtype, self._scratch and self._scratch / name, self.ranks
        )


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """A filter would give its warning for every tile, each time with other numbers."""
    with warnings.catch_warnings(record=True) as given:
        yield
    for warning in {re.sub(r"[-\d.e+]+", "", str(w.message)): w for w in given[::-1]}.values():
        warnings.warn(warning.message, stacklevel=1)


def _moments(members: Tensor) -> np.ndarray:
    """Return the mean and the spread of each column. One state has no spread."""
    if len(members) == 1:
        return torch.cat([members, 0 * members]).cpu().numpy()
    return torch.cat(mean_and_spread(members[:, None], WHOLE)).cpu().numpy()


def _warn_of_negatives(found: Counter[str]) -> None:
    if found:
        listed = ", ".join(f"{name} ({count:,})" for name, count in found.items())
        warnings.warn(
            f"the analysis has negative values where no member of the prior had any: {listed}; set "
            f"bounds, as in bounds.{next(iter(found))}=[0,null], or leave such variables out of "
            f"{option('data.variables')}",
            stacklevel=1,
        )
