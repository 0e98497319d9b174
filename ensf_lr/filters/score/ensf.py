"""The Ensemble Score Filter."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ensf_lr.filters.base import Filter, Problem
from ensf_lr.filters.localization.localization import Localization
from ensf_lr.filters.localization.reach import Reach, ReachCache
from ensf_lr.filters.score.inputs import Inputs, OfSampled, distinct_inputs
from ensf_lr.filters.score.reverse_sde import ReverseSDE
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.runtime import checks

# The SDE starts at 0, which leaves a bias of up to 0.8% of the forecast's mean. Beyond this
# threshold, the bias exceeds the sampler's own noise.
_FAR_FROM_ZERO = 30.0
_LOOK_EVERY = 16  # Looking for that bias makes a GPU wait, so there it is done this seldom.


class EnSF(Filter):
    """The Ensemble Score Filter, which samples the observed components by a reverse-time SDE.

    Each member starts from noise z at pseudo-time τ = 1, and steps to τ = 0:

        s_p = −(z − α x) / β²                       the prior's score, about its own forecast x
        s_l = clip((1 − τ) ∇ log p(y | z))          the likelihood's score, from autograd
        z ← z − Δ (f z − g² (s_p + s_l)) + √Δ g ξ   with f = α′/α and g² = (β²)′ − 2 f β²

    The other components stay as they are. The filter is due to Bao, Zhang and Zhang (2024),
    https://arxiv.org/abs/2309.00983, and is set up as by Xiong et al. (2026).

    Args:
        steps: The number of pseudo-time steps.
        eps_alpha: α at τ = 1, in α(τ) = 1 − (1 − ε_α) τ.
        eps_beta: β² at τ = 0, in β²(τ) = ε_β + (1 − ε_β) τ.
        score_clip: The bound on each entry of the damped likelihood score.
        increments: "gaussian", or "binary" for ±1 increments in all but the last steps. These have
            the same weak order, and only they run compiled.
        center: Diffuse about the forecast's mean. The published method diffuses about 0, which
            biases the analysis of a component that lies far from there.
    """

    shardable = True
    differentiable = True

    def __init__(
        self,
        *,
        steps: int = 500,
        eps_alpha: float = 0.5,
        eps_beta: float = 0.025,
        score_clip: float = 1000.0,
        increments: str = "binary",
        center: bool = False,
    ) -> None:
        super().__init__()
        self.sde = ReverseSDE(steps, eps_alpha, eps_beta, score_clip, increments)
        self.center = checks.flag("center", center)
        self._reaches = ReachCache(stated=False)
        self._no_neighbours: Localization | None = None
        self._cached_inputs: tuple[Any, Inputs] | None = None
        self._warned, self._analyses = False, 0

    def reach(self, problem: Problem) -> Reach | None:
        """Return a reach in which an observation acts only on the components that it reads."""
        dim = problem.forecast.shape[1]
        if self._no_neighbours is None or len(self._no_neighbours.coordinates) != dim:
            self._no_neighbours = Localization(Coordinates(range(dim)), 0.5, "boxcar")
        return self._reaches.get(self._no_neighbours, problem.observe, problem.forecast)

    def analyse(self, problem: Problem) -> Tensor:
        ensemble, likelihood, shard = problem.ensemble, problem.likelihood, problem.shard
        inputs = self._inputs(problem)
        complete = self._second_step(problem, inputs)
        prior = ensemble if problem.observe.indices is None else ensemble[:, inputs.sampled]
        centre = shard.mean(prior) if self.center else None
        if centre is not None:
            prior = prior - centre
        elif not self._warned:
            self._warn_of_bias(prior, inputs)
        if centre is not None or inputs.expand is not None:
            operator = OfSampled(likelihood.operator, centre, inputs.expand)
            likelihood = likelihood._replace(operator=operator)
        updated = self.sde(prior, likelihood, problem.generator, shard)
        updated = updated if centre is None else updated + centre
        return complete(updated if inputs.read is None else updated[:, inputs.read])

    def _inputs(self, problem: Problem) -> Inputs:
        ensemble, footprint = problem.ensemble, problem.observe.footprint(problem.ensemble)
        marks = problem.present if footprint.pointwise else footprint.reads.T @ problem.present
        if problem.shard.ranks > 1 and not footprint.pointwise:
            # Each rank has probed with its own members.
            own = torch.from_numpy(marks).to(ensemble.device, torch.uint8)
            marks = problem.shard.max(own).bool().cpu().numpy()
        key = footprint, marks.tobytes(), ensemble.device
        if self._cached_inputs is None or self._cached_inputs[0] != key:
            with torch.inference_mode(False):
                self._cached_inputs = (
                    key,
                    distinct_inputs(problem.observe.components(ensemble), marks),
                )
        return self._cached_inputs[1]

    def _warn_of_bias(self, prior: Tensor, inputs: Inputs) -> None:
        self._analyses += 1
        if not prior.is_cpu and self._analyses % _LOOK_EVERY != 1:
            return
        read = slice(None) if inputs.read is None else inputs.read
        mean = prior.detach().mean(0)[read]
        if not (far := mean.abs() > _FAR_FROM_ZERO).any():
            return
        # An ensemble that is blowing up is far from 0 too, but centring would not help it.
        far &= mean.abs() > 2 * prior.detach().std(0)[read]
        if far.any():
            k, self._warned = int((mean.abs() * far).argmax()), True
            warnings.warn(
                f"{type(self).__name__} assumes a state near 0, but component "
                f"{int(inputs.observed[k])} is near {float(mean[k]):.4g}, so its analysis is "
                "biased; center=True (filter.center=true) removes the bias",
                stacklevel=2,
            )

    def _second_step(self, problem: Problem, inputs: Inputs) -> Callable[[Tensor], Tensor]:
        """Return the map from the analysis of the observed components to that of the state.

        It is made before the SDE runs, so that ranks can exchange moments meanwhile.
        """
        observed = inputs.observed
        if problem.observe.indices is None and len(observed) == problem.ensemble.shape[1]:
            return lambda updated: updated
        return lambda updated: problem.ensemble.index_copy(1, observed, updated)
