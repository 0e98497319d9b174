"""What all filters share: the inputs of an analysis, and its two steps.

Step 1, `Filter.prepare`, needs only the columns that the observations read. It returns step 2, a
function that analyses any `Tile` of columns, whatever the other tiles are. So a state can be
streamed from disk, or shared among ranks.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.errors import DivergenceError, InputError
from ensf_lr.filters.localization.localization import Localization
from ensf_lr.filters.localization.reach import Reach, ReachCache
from ensf_lr.geometry.neighbours import distinct
from ensf_lr.observations.footprint import FootprintCache
from ensf_lr.observations.likelihood import Likelihood
from ensf_lr.observations.model import ObservationModel
from ensf_lr.observations.noise import Gaussian
from ensf_lr.runtime import checks
from ensf_lr.runtime.isolation import isolated
from ensf_lr.runtime.rank_errors import on_all_ranks
from ensf_lr.runtime.shard import WHOLE, Shard


class Tile(NamedTuple):
    """Some columns of the forecast.

    Attributes:
        ensemble: `(members, copies × columns)`.
        columns: Which components of the state these are, ascending. None for all of them.
        climate_std, copies, shard: As in `Problem`.
    """

    ensemble: Tensor
    columns: np.ndarray | None = None
    climate_std: Tensor | None = None
    copies: int = 1
    shard: Shard = WHOLE

    @property
    def forecast(self) -> Tensor:
        """The first copy."""
        ensemble = self.ensemble
        return ensemble if self.copies == 1 else ensemble[:, : ensemble.shape[1] // self.copies]

    def take(self, values: Tensor) -> Tensor:
        """Return this tile's part of `(..., state)` values. One value for all stays as it is."""
        if self.columns is None or values.shape[-1:] in ((), (1,)):
            return values
        return values.index_select(-1, torch.from_numpy(self.columns).to(values.device))


Update = Callable[[Tile], Tensor]


class Problem(NamedTuple):
    """The checked inputs of one analysis, with at least one observation present.

    Attributes:
        ensemble: The `(members, state)` forecast.
        predicted: H of each member, `(members, p)`.
        y: The `(p,)` observations, NaN where missing.
        climate_std: Each column's climatological spread, if the filter is part of a run.
        copies: Under a smoother, the number of states that lie side by side in `ensemble`. The
            first is the forecast, and only it is observed. The others are from earlier times.
        round, rounds: Under a smoother, the observations are used `rounds` times, and `likelihood`
            is raised to the power 1 / `rounds`. `round` counts from 0.
        complete: Whether no observation is missing. If known, it saves waiting for a GPU.
        bounds: The lower and the upper bound of each column of `forecast`, infinite where it has
            none. They are for the prior of an observed scalar; `Bounded` enforces them.
        columns, dim: Set if `ensemble` holds only the components `columns`, ascending, of a state
            of `dim`. They include all that are read, and `observe` counts among them.
        wanted: The only components that step 2 will be asked for, if known. Step 1 may then skip
            the observations that cannot affect them.
        anomaly_scales: Under `Hybrid`, the `(members, 1)` factors on each member's anomaly, which
            perturbed observations must share.
    """

    ensemble: Tensor
    predicted: Tensor
    y: Tensor
    observe: ObservationModel
    likelihood: Likelihood
    generator: torch.Generator | None
    shard: Shard = WHOLE
    climate_std: Tensor | None = None
    copies: int = 1
    round: int = 0
    rounds: int = 1
    complete: bool = False
    bounds: tuple[Tensor, Tensor] | None = None
    columns: np.ndarray | None = None
    dim: int | None = None
    wanted: np.ndarray | None = None
    anomaly_scales: Tensor | None = None

    @classmethod
    def of_columns(
        cls,
        ensemble: Tensor,
        columns: np.ndarray,
        dim: int,
        y: Any,
        observe: ObservationModel,
        generator: torch.Generator | None = None,
    ) -> "Problem":
        """Return the problem of step 1, given only the `read_columns` of the forecast."""
        observe = _on_columns(observe, columns)
        predicted = observe.predict(ensemble, y)
        y = observe.checked_values(y, predicted)
        likelihood = observe.likelihood(y)
        return cls(ensemble, predicted, y, observe, likelihood, generator, columns=columns, dim=dim)

    def read_part(self) -> "Problem":
        """Return this problem with only the columns that are read."""
        if self.columns is not None:
            return self
        dim = self.state_size
        columns = read_columns(self.observe, dim)
        take = Tile(self.ensemble, columns).take
        return self._replace(
            ensemble=take(self.forecast),
            observe=_on_columns(self.observe, columns),
            climate_std=None if self.climate_std is None else take(self.climate_std[:dim]),
            bounds=None if self.bounds is None else (take(self.bounds[0]), take(self.bounds[1])),
            copies=1,
            columns=columns,
            dim=dim,
        )

    @property
    def state_size(self) -> int:
        """The number of components in one copy of the whole state."""
        return self.dim or self.ensemble.shape[1] // self.copies

    @property
    def tile(self) -> Tile:
        """The columns that this problem holds."""
        return Tile(self.ensemble, self.columns, self.climate_std, self.copies, self.shard)

    @property
    def present(self) -> np.ndarray:
        """Which observations are not missing, on the host."""
        if self.complete:
            return np.ones(len(self.y), dtype=bool)
        return self.likelihood.present.cpu().numpy()

    @property
    def forecast(self) -> Tensor:
        """The first copy."""
        return self.tile.forecast


def read_columns(observe: ObservationModel, dim: int) -> np.ndarray:
    """Return the components, of a state of `dim`, that the operator is given. They ascend."""
    return distinct(observe.components(torch.empty(()).expand(dim)).numpy())


def in_copies(columns: np.ndarray, size: int, copies: int) -> np.ndarray:
    """Return some of `size` columns in each of `copies` that lie side by side."""
    return (columns + size * np.arange(copies)[:, None]).ravel()


# A network's footprint is costly to find, so its renumbered forms share a cache of their own.
_renumbered: WeakKeyDictionary[FootprintCache, FootprintCache] = WeakKeyDictionary()


def _on_columns(observe: ObservationModel, columns: np.ndarray) -> ObservationModel:
    """Return the model of the same observations for a state that has only `columns`."""
    if observe.indices is None:
        return observe
    changed = copy.copy(observe)
    indices = torch.from_numpy(columns).to(observe.indices.device)
    changed._buffers = {**observe._buffers, "indices": torch.searchsorted(indices, observe.indices)}
    changed._footprints = _renumbered.setdefault(observe._footprints, FootprintCache())
    if observe.reads is not None:
        changed.reads = [columns.searchsorted(read).tolist() for read in observe.reads]
    return changed


class Filter(nn.Module):
    """A map from a forecast ensemble to an analysis ensemble.

    A subclass defines `analyse`, or else `prepare`.

    Attributes:
        tileable: Whether `prepare` needs only the columns that are read, and its result takes any
            tile. Such a filter always sees all members, also on several ranks.
        peak_ensembles: About how many ensembles' worth of memory a cycle needs at its peak.
        shardable: Whether every statistic across members goes through `Problem.shard`.
        differentiable: Whether gradients of the analysis are right.
        gaussian_only: Whether the filter assumes Gaussian observation noise.
        independent_only: Whether it needs a diagonal R.
        smoothable: Whether it honours `Problem.copies`, and takes the noise from
            `Problem.likelihood` alone.
    """

    tileable = False
    peak_ensembles = 10
    shardable = False
    differentiable = False
    gaussian_only = False
    independent_only = False
    smoothable = False

    def __init__(self) -> None:
        super().__init__()
        self._reaches = ReachCache()

    @isolated
    def forward(
        self,
        ensemble: Tensor,
        y: Any,
        observe: ObservationModel,
        generator: torch.Generator | None = None,
        *,
        shard: Shard = WHOLE,
    ) -> Tensor:
        """Return the analysis of a `(members, state)` ensemble given `(p,)` observations `y`."""
        checks.ensemble(ensemble)
        if not isinstance(observe, ObservationModel):
            raise InputError(f"observe must be an ObservationModel, got {type(observe).__name__}")
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.differentiable):
            predicted = observe.predict(ensemble, y, shard=shard)
            y = observe.checked_values(y, predicted)
            self.check(ensemble, observe, shard)
            self.check_members(ensemble)
            if (missing := int(y.isnan().sum())) == len(y):
                return ensemble.clone()
            likelihood = observe.likelihood(y)
            given = ensemble, predicted, y, observe, likelihood, generator, shard
            analysis = self.analyse(Problem(*given, complete=not missing))
        if shard.any(not checks.all_finite(analysis)):
            raise DivergenceError(f"the analysis of {type(self).__name__} is not finite")
        return analysis

    def analyse(self, problem: Problem) -> Tensor:
        """Return the analysis ensemble, leaving the inputs as they are."""
        if problem.shard.ranks > 1 and self.tileable:
            return _across_ranks(self, problem)
        return self.prepare(problem)(problem.tile)

    def prepare(self, problem: Problem) -> Update:
        """Do step 1, with every random draw, and return step 2.

        Step 2 maps a tile of the forecast, read columns included, to its analysis. It leaves the
        tile as it is. If `problem` holds the whole state, the only tile is `problem.tile`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define analyse(problem)")

    def learnt(self) -> list[Tensor]:
        """Return the `(state,)` tensors that step 2 updates in place, each tile its own part."""
        return []

    def reach(self, problem: Problem) -> Reach | None:
        """Return how far each observation acts in one copy of the state, or None for everywhere."""
        if (localization := _localization(self)) is None:
            return None
        held = problem.forecast, problem.columns, problem.dim
        return self._reaches.get(localization, problem.observe, *held)

    def reset(self) -> None:
        """Forget what earlier analyses have taught this filter. A new run calls it."""

    def check_members(self, ensemble: Tensor) -> None:
        """Raise if the members given in a lone call have values that this filter cannot take."""

    def check(self, ensemble: Tensor, observe: ObservationModel, shard: Shard) -> None:
        """Raise if this filter cannot work with these members, observations and ranks."""
        name = type(self).__name__
        if shard.ranks > 1 and not (self.shardable or self.tileable):
            raise cannot_shard(self)
        if self.gaussian_only and not isinstance(observe.noise, Gaussian):
            raise InputError(
                f"{name} needs distribution gaussian, not {type(observe.noise).__name__}; "
                "EnSF, EnSFLR, SerialEnSFLR and ParticleFilter take any"
            )
        if observe.types is not None and not (self._reaches.stated and _localization(self)):
            raise InputError(
                f"{name} would ignore the half_width and updates of each type of observation; use "
                "SerialEnSFLR, LETKF or EnKF, with localization=Localization.by_type(coordinates)"
            )
        if self.independent_only and observe.covariance is not None:
            raise InputError(
                f"{name} needs independent observation errors, but covariance is correlated; "
                "use EnSFLR, EnKF or ETKF, or whiten the observations in the operator"
            )


def _localization(method: Filter) -> Localization | None:
    localization = getattr(method, "localization", None)
    return localization if isinstance(localization, Localization) else None


class Wrapper(Filter):
    """A filter that works through another, and can do what that one can.

    Its `prepare` calls `prepare_filter(self.filter, problem)`, and works column by column.
    """

    def __init__(self, filter: nn.Module) -> None:
        super().__init__()
        if not isinstance(filter, nn.Module):
            raise InputError(f"filter must be an nn.Module instance, got {filter!r:.80}")
        self.filter = filter
        self.differentiable = getattr(filter, "differentiable", True)
        self.smoothable = getattr(filter, "smoothable", False)
        self.tileable = has_two_steps(filter) and type(self).prepare is not Filter.prepare
        self.peak_ensembles = getattr(filter, "peak_ensembles", Filter.peak_ensembles)

    def learnt(self) -> list[Tensor]:
        return self.filter.learnt() if isinstance(self.filter, Filter) else []

    def reach(self, problem: Problem) -> Reach | None:
        return self.filter.reach(problem) if isinstance(self.filter, Filter) else None

    def check_members(self, ensemble: Tensor) -> None:
        if isinstance(self.filter, Filter):
            self.filter.check_members(ensemble)

    def check(self, ensemble: Tensor, observe: ObservationModel, shard: Shard) -> None:
        check_filter(self.filter, ensemble, observe, shard)


def cannot_shard(method: nn.Module) -> InputError:
    return InputError(
        f"filter {type(method).__name__} cannot shard its members; run it in one process, "
        "or use EnSF, EnSFLR, EnKF, ETKF, LETKF or SerialEnSFLR"
    )


def check_filter(
    method: nn.Module, ensemble: Tensor, observe: ObservationModel, shard: Shard
) -> None:
    """`Filter.check` for any module that is called like a filter."""
    if isinstance(method, Filter):
        method.check(ensemble, observe, shard)
    elif shard.ranks > 1:
        raise cannot_shard(method)


def run_filter(method: nn.Module, problem: Problem) -> Tensor:
    """`Filter.analyse` for any module that is called like a filter."""
    ensemble = problem.ensemble
    if isinstance(method, Filter) and type(method).forward is Filter.forward:
        analysis = method.analyse(problem)
    else:
        sharding = {"shard": problem.shard} if problem.shard.ranks > 1 else {}
        arguments = ensemble.clone(), problem.y, problem.observe
        analysis = method(*arguments, generator=problem.generator, **sharding)
    if not isinstance(analysis, Tensor) or analysis.shape != ensemble.shape:
        got = tuple(analysis.shape) if isinstance(analysis, Tensor) else type(analysis).__name__
        raise InputError(
            f"filter {type(method).__name__} must return a tensor of the ensemble's shape "
            f"{tuple(ensemble.shape)}, got {got}"
        )
    return analysis if analysis.dtype == ensemble.dtype else analysis.to(ensemble.dtype)


def has_two_steps(method: nn.Module) -> bool:
    """Return whether a module that is called like a filter can analyse a state tile by tile."""
    return isinstance(method, Filter) and method.tileable and _is_prepared(method)


def prepare_filter(method: nn.Module, problem: Problem) -> Update:
    """`Filter.prepare` for any module that is called like a filter."""
    transposed = problem.shard.ranks > 1 and has_two_steps(method)
    if isinstance(method, Filter) and _is_prepared(method) and not transposed:
        return method.prepare(problem)
    return lambda tile: run_filter(method, problem)


def _is_prepared(method: Filter) -> bool:
    """Whether no subclass has put its own analysis in place of the two steps."""
    return type(method).forward is Filter.forward and type(method).analyse is Filter.analyse


def _across_ranks(method: Filter, problem: Problem) -> Tensor:
    """Analyse members that are spread over ranks: each rank takes all members of one region."""
    shard, dim, copies = problem.shard, problem.state_size, problem.copies
    read, device = problem.read_part(), problem.ensemble.device
    both = shard.all_members(torch.cat([read.ensemble, read.predicted], 1))
    ensemble, predicted = both.split([read.ensemble.shape[1], len(problem.y)], 1)
    generator = shard.common(problem.generator)
    read = read._replace(ensemble=ensemble, predicted=predicted, generator=generator, shard=WHOLE)
    reach = method.reach(read)

    def share_out() -> tuple[np.ndarray, list[Tensor]]:
        runs = np.array_split(np.arange(dim), shard.ranks)
        regions = runs if reach is None else reach.regions(shard.ranks)
        parts = [torch.from_numpy(in_copies(part, dim, copies)).to(device) for part in regions]
        return regions[shard.rank], parts

    version = shard.rank, shard.ranks, copies, device
    own, parts = share_out() if reach is None else reach.keep("regions", share_out, version)
    climate = None if problem.climate_std is None else problem.climate_std[parts[shard.rank]]
    analysis = shard.to_regions(problem.ensemble, parts)
    with on_all_ranks(shard, device):
        update = method.prepare(read._replace(wanted=own))
        if len(own):
            analysis = update(Tile(analysis, own, climate, copies))
    for values in method.learnt():
        owned = parts[shard.rank][: len(own)]
        values.copy_(shard.sum(torch.zeros_like(values).index_copy_(0, owned, values[owned])))
    return shard.to_members(analysis, parts)
