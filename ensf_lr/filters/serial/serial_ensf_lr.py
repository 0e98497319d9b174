"""The serial EnSF-LR with the exact score."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ensf_lr.errors import InputError
from ensf_lr.filters.base import Filter, Problem
from ensf_lr.filters.localization.localization import Localization, checked_localization
from ensf_lr.filters.serial.mixing import mix_in_place
from ensf_lr.filters.serial.native import native_stage
from ensf_lr.filters.serial.passes import Pass, passes_of
from ensf_lr.filters.serial.plan import Plan
from ensf_lr.filters.serial.scalars import ScalarUpdate
from ensf_lr.filters.serial.shrinkage import Shrinkage
from ensf_lr.filters.serial.working_state import WorkingState
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks
from ensf_lr.runtime.shard import WHOLE, Shard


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
        self._global_plan: Plan | None = None

    def check(self, ensemble: Tensor, observe: ObservationModel, shard: Shard) -> None:
        super().check(ensemble, observe, shard)
        if self.climatological_std is not None:
            dim = ensemble.shape[1]
            checks.fits("climatological_std", self.climatological_std, dim, "state components")

    def analyse(self, problem: Problem) -> Tensor:
        if (shard := problem.shard).ranks > 1:
            whole = shard.all_members(problem.ensemble), shard.all_members(problem.predicted)
            common: Any = {"shard": WHOLE, "generator": shard.common(problem.generator)}
            analysis = self.analyse(
                problem._replace(ensemble=whole[0], predicted=whole[1], **common)
            )
            return analysis[shard.take(len(analysis))]
        ensemble, plan, climate = problem.ensemble, self._plan(problem), self._climate(problem)
        unplaced = None
        if plan.reach is not None and len(plan.reach.unplaced):
            unplaced = torch.from_numpy(plan.reach.unplaced).to(ensemble.device)
        state = WorkingState(ensemble, problem.shard, unplaced)
        update = ScalarUpdate(
            problem,
            plan.sources,
            plan.footprint,
            prior=self.prior,
            bandwidth=self.bandwidth,
            transport=self.transport,
            cap=climate if self.guard and problem.round == 0 else None,
            penalty=self.guard_penalty,
        )
        settings = self.widen == "correlated", self._shrinkage(climate, state.members)
        if (run_stage := native_stage(update, state, *settings)) is None:
            _run_in_torch(update, plan, state, *settings)
        else:
            for stage in plan.stages(ensemble):
                run_stage(stage)
        if self.rotate and problem.round == problem.rounds - 1:
            mix_in_place(state.values, problem.generator)
        return state.values.T.contiguous()

    def _climate(self, problem: Problem) -> Tensor | None:
        std, size = self.climatological_std, problem.ensemble.shape[1]
        if std is None:
            std = problem.climate_std
            return None if std is None else std.to(problem.ensemble).contiguous()
        return std.to(problem.ensemble).repeat(size // std.numel())

    def _shrinkage(self, climate: Tensor | None, members: int) -> Shrinkage | None:
        if not self.shrinkage:
            return None
        if climate is None:
            raise InputError("shrinkage needs climatological_std when the filter is called alone")
        return Shrinkage(self.shrinkage / members, climate)

    def _plan(self, problem: Problem) -> Plan:
        ensemble, observe = problem.ensemble, problem.observe
        if (reach := self.reach(problem)) is not None:
            wide = reach.repeated(problem.copies)
            return wide.keep(
                Plan, lambda: Plan(observe, observe.footprint(ensemble), ensemble, wide)
            )
        plan, footprint = self._global_plan, observe.footprint(ensemble)
        if plan is None or plan.footprint is not footprint:
            plan = self._global_plan = Plan(observe, footprint, ensemble, None)
        return plan


class _PassState(NamedTuple):
    """The working state, as one pass sees it."""

    state: WorkingState
    current: Pass
    cap: Any
    by_correlation: bool
    shrinkage: Shrinkage | None

    def read(self, reads: Tensor) -> Tensor:
        return self.state.read(reads)

    def widen(self, factors: Tensor, standardised: Tensor) -> None:
        along = standardised if self.by_correlation else None
        self.state.widen(self.current, factors, self.cap, along)

    def regress(self, standardised: Tensor, increments: Tensor) -> None:
        self.state.regress(self.current, standardised, increments, self.shrinkage)


def _run_in_torch(
    update: ScalarUpdate,
    plan: Plan,
    state: WorkingState,
    by_correlation: bool,
    shrinkage: Shrinkage | None,
) -> None:
    present, settings = update.problem.present, (plan.sources, state.members, state.values)
    with torch.inference_mode():  # Less overhead; only the state outlives it.
        for stage in plan.stages(update.problem.ensemble):
            for each in stage.keep("passes", partial(passes_of, stage, *settings)):
                if present[each.batch.listed].any():
                    view = _PassState(state, each, update.cap, by_correlation, shrinkage)
                    update.run(each.batch, view)
