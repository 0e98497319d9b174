"""The serial EnSF-LR with the exact score.

scalars.py updates each observation's scalar, and steps.py carries that to the rest of the state, in
the order of order.py.
"""

from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ensf_lr.errors import InputError
from ensf_lr.filters.base import Filter, Problem, Tile, Update, in_copies
from ensf_lr.filters.localization.localization import Localization, checked_localization
from ensf_lr.filters.serial import native, steps
from ensf_lr.filters.serial.order import Order
from ensf_lr.filters.serial.plan import Plan
from ensf_lr.filters.serial.scalars import ScalarUpdate
from ensf_lr.filters.serial.steps import Records, WorkingState
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks, memory
from ensf_lr.runtime.boundary import all_packaged
from ensf_lr.runtime.isolation import isolated
from ensf_lr.runtime.shard import Shard

# A GPU takes about as long to launch a pass as the host's kernels take to compute one: in step 1 of
# this many observations, and in step 2 on this many values. Smaller work goes to the host.
_GPU_PASS, _GPU_ELEMENTS = 128, 2**18
_IN_CACHE = 2**24  # bytes
_GROUP = 4  # The size at which a reflection gives every member of a group the same weight.


class SerialEnSFLR(Filter):
    """EnSF-LR one observation at a time, where the posterior score is known exactly.

    For a scalar, diffusing by the prior's probability-flow ODE and returning by the posterior's
    is the quantile map x ← F_post⁻¹(F_prior(x)), as in Anderson's quantile-conserving filters
    (2022). A regression then carries the increments to the other components.

    Args:
        prior: "gaussian", or "kernel" for a kernel mixture with the same mean and variance.
        transport: "ode" keeps each member's quantile; "sde" draws new, stratified ones.
        bandwidth: The kernels' width over the ensemble's, up to 1. Default: Silverman's rule.
        guard: Widen the ensemble where an observation contradicts it.
        guard_penalty: Widening by λ must raise the evidence by λ to this power.
        widen: What the guard widens: "all" that the observation reaches, or "correlated" for each
            component in proportion to its correlation with the observed one. That is gentler where
            one observation reaches hundreds of components.
        shrinkage: How much to distrust weak correlations while a component's spread is near its
            climatological one. About 8 helps a small ensemble to find the truth; 0 is off.
        climatological_std: The spread beyond which the guard does not widen, a scalar or
            `(state,)`. Default: the one that the run learns. A lone call has no
            run, so there the guard acts only if this is given, and `shrinkage` needs it.
        rotate: End with a random rotation that keeps mean and covariance. It dissolves the stray
            members that a large ensemble gathers, but also blurs a posterior with several modes.
        localization: Tapers the regression, and lets distant observations share a pass.
    """

    tileable = True
    shardable = True
    smoothable = True
    independent_only = True
    climatological_std: Tensor | None

    def __init__(
        self,
        *,
        prior: str = "gaussian",
        transport: str = "ode",
        bandwidth: float | None = None,
        guard: bool = True,
        guard_penalty: float = 4.0,
        widen: str = "all",
        shrinkage: float = 0.0,
        climatological_std: Any = None,
        rotate: bool = False,
        localization: Localization | None = None,
    ) -> None:
        super().__init__()
        self.prior = checks.choice("prior", prior, ("gaussian", "kernel"))
        self.transport = checks.choice("transport", transport, ("ode", "sde"))
        if bandwidth is not None:
            bandwidth = checks.number("bandwidth", bandwidth, above=0, at_most=1)
            if prior != "kernel":
                raise InputError(
                    "bandwidth applies to the kernel prior only, but prior is gaussian"
                )
        self.bandwidth = bandwidth
        self.guard = checks.flag("guard", guard)
        self.guard_penalty = checks.number("guard_penalty", guard_penalty, at_least=0)
        self.widen = checks.choice("widen", widen, ("all", "correlated"))
        self.shrinkage = checks.number("shrinkage", shrinkage, at_least=0)
        if climatological_std is not None:
            climatological_std = checks.scale("climatological_std", climatological_std)
        self.register_buffer("climatological_std", climatological_std)
        self.rotate = checks.flag("rotate", rotate)
        self.localization = checked_localization(localization)
        self._plan_without_reach: Plan | None = None

    def check(self, ensemble: Tensor, observe: ObservationModel, shard: Shard) -> None:
        super().check(ensemble, observe, shard)
        if self.climatological_std is not None:
            dim = ensemble.shape[1]
            checks.fits("climatological_std", self.climatological_std, dim, "state components")

    def prepare(self, problem: Problem) -> Update:
        plan, device = self._plan(problem), problem.ensemble.device
        recorded, analysed = self._step_1(problem, plan)
        records = cache(partial(recorded.to, device))  # Step 1 may have run on the host.
        rotation, columns, copies = None, problem.columns, problem.copies
        if self.rotate and problem.round == problem.rounds - 1:
            members = len(problem.ensemble)
            rotation = torch.randperm(members, generator=problem.generator, device=device)

        def update(tile: Tile) -> Tensor:
            if analysed is not None and tile.columns is columns and tile.copies == copies:
                analysis = analysed.T.to(device, copy=True, memory_format=torch.contiguous_format)
            else:
                analysis = self._step_2(records(), plan, tile)
            if plan.reach is not None and len(unplaced := plan.reach.within(tile.columns).unplaced):
                own = _indices_in(tile, unplaced)
                analysis[:, own] = self._step_2_unplaced(records(), plan, tile, own)
            return analysis if rotation is None else _rotated(analysis, rotation)

        return update

    @isolated
    @torch.no_grad()
    def innovations(self, problem: Problem, order: Any) -> tuple[Tensor, Tensor]:
        """Return how well each observation is predicted from the ones before it. Only step 1 runs.

        Args:
            problem: The forecast and the observations.
            order: The indices in y of the observations to use, in the order in which to use them.

        Returns:
            For each entry of `order`, the innovation and its expected variance: that of H among the
            members plus that of the noise. They are NaN where the observation is missing.
        """
        listed = checks.indices("order", order).cpu().numpy()
        if listed.max() >= len(problem.y):
            raise InputError(
                f"order has {listed.max()}, but there are {len(problem.y)} observations"
            )
        records, _ = self._step_1(problem, self._plan(problem), listed)
        assert records.innovations is not None
        found = records.innovations.cpu()[listed]
        found[~problem.present[listed]] = torch.nan
        return found[:, 0], found[:, 1]

    def _step_1(
        self, problem: Problem, plan: Plan, given: np.ndarray | None = None
    ) -> tuple[Records, Tensor | None]:
        """Return the records, and the `(columns, members)` analysis if step 1 has made it too.

        Args:
            given: An order in which to take some observations, and record their innovations.
        """
        problem = problem._replace(climate_std=self._climate(problem.tile))
        update, ensemble = self._scalar_update(problem, plan), problem.ensemble
        on_gpu, small = not ensemble.is_cpu, ensemble.numel() <= _GPU_ELEMENTS
        order = plan.order_for(problem.wanted) if given is None else Order.one_by_one(given)
        fills_gpu = on_gpu and not small and len(order.passes) >= _GPU_PASS * len(order.starts)
        kernel = None if fills_gpu or plan.reads_unplaced else native.step_1_kernel(update)

        # Columns that are not read may as well come along, unless they are many.
        read = None
        many = ensemble.nbytes > _IN_CACHE and 2 * len(plan.read) <= ensemble.shape[1]
        if kernel is not None and (not small if on_gpu else many):
            problem, read = plan.read_part(problem), plan.read
        if on_gpu and (kernel is not None or (small and _runs_anywhere(update))):
            problem = _on_host(problem)
            update = update if kernel is not None else self._scalar_update(problem, plan)

        state = self._working_state(problem.ensemble, problem.climate_std)
        by_correlation = update.cap is not None and self.widen == "correlated"
        records = Records.empty(len(problem.y), state.values, by_correlation)
        if given is not None:
            order = plan.order_as_given(given) if kernel is None else order
            records.innovations = state.values.new_zeros(len(problem.y), 2, dtype=torch.float64)
        blocks = plan.step_1(order, plan.held(read), problem.copies, problem.ensemble)
        if kernel is None:
            steps.step_1(update, plan, blocks, state, records)
        else:
            corners = plan.sources.parts[0].corners if read is None else plan.corners_among_read
            native.step_1(kernel, update, problem.likelihood, corners, blocks, state, records)
        as_step_2 = read is None and problem.wanted is None and plan.feedback is plan.reach
        return records, state.values if as_step_2 else None

    def _scalar_update(self, problem: Problem, plan: Plan) -> ScalarUpdate:
        return ScalarUpdate(
            problem,
            plan.sources,
            plan.footprint,
            prior=self.prior,
            bandwidth=self.bandwidth,
            transport=self.transport,
            cap=problem.climate_std if self.guard and problem.round == 0 else None,
            penalty=self.guard_penalty,
        )

    def _step_2(self, records: Records, plan: Plan, tile: Tile) -> Tensor:
        """Return the analysis of the columns that have a position. The others are left unset."""
        forecast, climate = tile.ensemble.contiguous(), self._climate(tile)
        kernel, analysis = native.step_2_kernel(forecast), memory.empty_like(forecast)
        for block in plan.step_2(tile, in_torch=kernel is None):
            if kernel is not None:
                native.step_2(kernel, records, block, forecast, analysis, climate, self.shrinkage)
                continue
            own: Any = slice(None)
            if block.columns is not None:
                own = block.keep("columns", partial(_indices_in, tile, block.columns))
            state = self._working_state(forecast[:, own], None if climate is None else climate[own])
            steps.step_2(records, block, state)
            analysis[:, own] = state.values.T
        return analysis

    def _step_2_unplaced(self, records: Records, plan: Plan, tile: Tile, own: Tensor) -> Tensor:
        """Return the analysis of the columns `own`, which have no position."""
        forecast, climate = tile.ensemble[:, own], self._climate(tile)
        state = self._working_state(forecast, None if climate is None else climate[own])
        if (kernel := native.step_2_kernel(forecast)) is None:
            steps.step_2_unplaced(records, plan, state)
        else:
            native.step_2_unplaced(kernel, records, plan, state)
        return state.values.T

    def _working_state(self, ensemble: Tensor, climate: Tensor | None) -> WorkingState:
        values = ensemble.T.clone(memory_format=torch.contiguous_format)
        return WorkingState(values, climate, self.shrinkage)

    def _climate(self, tile: Tile) -> Tensor | None:
        """Return the climatological spread of each of the tile's columns, if it is known."""
        if self.climatological_std is not None:
            std = tile.take(self.climatological_std).to(tile.ensemble)
            return std.repeat(tile.ensemble.shape[1] // std.numel())
        if tile.climate_std is None and self.shrinkage:
            raise InputError("shrinkage needs climatological_std when the filter is called alone")
        return None if tile.climate_std is None else tile.climate_std.to(tile.ensemble).contiguous()

    def _plan(self, problem: Problem) -> Plan:
        forecast = problem.forecast
        if (reach := self.reach(problem)) is not None:

            def build() -> Plan:
                return Plan(problem, problem.observe.footprint(forecast), reach)

            return reach.keep(Plan, build, version=forecast.device)
        plan, footprint = self._plan_without_reach, problem.observe.footprint(forecast)
        layout = forecast.shape[1], forecast.device
        if plan is None or plan.footprint is not footprint or plan.layout != layout:
            plan = self._plan_without_reach = Plan(problem, footprint, None)
        return plan


def _runs_anywhere(update: ScalarUpdate) -> bool:
    """Return whether the update needs no tensor or generator of its own device."""
    modules = [operator.module for operator in update.operators]
    plain = all(all_packaged(module) and not module.state_dict() for module in modules)
    return plain and update.sources.pointwise and update.transport == "ode"


def _on_host(problem: Problem) -> Problem:
    """Return the problem with the tensors that step 1 reads on the CPU."""
    old, bounds = problem.likelihood, problem.bounds or ()
    rows = problem.ensemble.T  # A GPU transposes faster than the host.
    given = rows, problem.climate_std, old.values, old.present, old.whitener, old.period
    rows, climate, y, present, whitener, period, *ends = steps.moved([*given, *bounds], "cpu")
    likelihood = old._replace(values=y, present=present, whitener=whitener, period=period)
    problem = problem._replace(ensemble=rows.T, climate_std=climate, likelihood=likelihood)
    return problem._replace(bounds=(ends[0], ends[1]) if ends else None)


def _indices_in(tile: Tile, columns: np.ndarray) -> Tensor:
    """Return the indices of some columns in every copy of a tile."""
    flat = in_copies(columns, tile.forecast.shape[1], tile.copies)
    return torch.from_numpy(flat).to(tile.ensemble.device)


def _rotated(analysis: Tensor, order: Tensor) -> Tensor:
    """Reflect groups of members, taken in `order`, through their own means. It works in place.

    Mean and covariance stay as they are, while an outlier is shared among its group.
    """
    grouped = order[: len(order) - len(order) % _GROUP]
    for part in memory.pieces(analysis.shape[1], len(order), analysis.device):
        columns = analysis[:, part]
        groups = columns[grouped].view(_GROUP, len(grouped) // _GROUP, columns.shape[1])
        columns[grouped] = (2 * groups.mean(0) - groups).flatten(0, 1)
    return analysis
