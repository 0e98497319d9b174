"""The reverse-time SDE: the first step of EnSF and EnSF-LR."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.errors import OperatorError
from ensf_lr.filters.score.increments import BLOCK, Block, blocks
from ensf_lr.filters.score.native_sde import native_steps
from ensf_lr.observations.likelihood import Likelihood
from ensf_lr.runtime import checks, memory
from ensf_lr.runtime.boundary import name_of
from ensf_lr.runtime.compiler import Kernel, needs_graph
from ensf_lr.runtime.randomness import normal_like
from ensf_lr.runtime.rank_errors import on_all_ranks
from ensf_lr.runtime.shard import WHOLE, Shard

# The last increments shape the analysis most, and ±1 would leave it lumpy.
_GAUSSIAN_TAIL = 4
_OPERATIONS_PER_STEP = 40


def step_coefficients(steps: int, eps_alpha: float, eps_beta: float) -> np.ndarray:
    """Tabulate the Euler–Maruyama steps from pseudo-time τ = 1 down to 0.

    With α = 1 − (1 − ε_α) τ, β² = ε_β + (1 − ε_β) τ, f = α'/α and g² = (β²)' − 2 f β², the step

        z ← z − Δ (f z − g² (s_p + s_l)) + √Δ g ξ,    s_p = −(z − α x) / β²

    is z ← a z + b x + c s_l + d ξ, where s_l is the clipped product of w = 1 − τ and the score.

    Returns:
        One row (a, b, c, d, w) per step.
    """
    delta = 1 / steps
    tau = 1 - delta * np.arange(steps)
    alpha = 1 - (1 - eps_alpha) * tau
    beta2 = eps_beta + (1 - eps_beta) * tau
    drift = -(1 - eps_alpha) / alpha
    variance = delta * ((1 - eps_beta) - 2 * drift * beta2)
    keep = 1 - delta * drift - variance / beta2
    return np.stack([keep, variance * alpha / beta2, variance, np.sqrt(variance), 1 - tau], axis=1)


def _step(
    z: Tensor, prior: Tensor, score: Tensor, noise: Tensor, row: Tensor, clip: Tensor
) -> Tensor:
    """z ← z − Δ (f z − g² (s_p + s_l)) + √Δ g ξ, in the form of `step_coefficients`."""
    keep, pull, push, spread, damping = row.unbind()
    return keep * z + pull * prior + push * (damping * score).clamp(-clip, clip) + spread * noise


def _fused_block(
    z: Tensor, prior: Tensor, likelihood: Likelihood, block: Block, clip: Tensor
) -> Tensor:
    for k in range(BLOCK):
        z = _step(z, prior, likelihood.traced_score(z), block.noise(k), block.rows[k], clip)
    return z


# One loop per step: in a loop over all steps, each instruction waits for the one before.
_compiled_block = Kernel(_fused_block, compile_seconds=15.0, cpu_options={"max_fusion_size": 1})


class ReverseSDE(nn.Module):
    """Samples the analysis of the observed components. `EnSF` documents the arguments."""

    def __init__(
        self, steps: int, eps_alpha: float, eps_beta: float, score_clip: float, increments: str
    ) -> None:
        super().__init__()
        self.steps = checks.integer("steps", steps)
        self.eps_alpha = checks.number("eps_alpha", eps_alpha, above=0, at_most=1)
        self.eps_beta = checks.number("eps_beta", eps_beta, above=0, at_most=1)
        unclipped = score_clip == torch.inf
        self.score_clip = (
            score_clip if unclipped else checks.number("score_clip", score_clip, above=0)
        )
        self.increments = checks.choice("increments", increments, ("binary", "gaussian"))

    def forward(
        self,
        prior: Tensor,
        likelihood: Likelihood,
        generator: torch.Generator | None = None,
        shard: Shard = WHOLE,
    ) -> Tensor:
        """Return the analysis of the `(members, len(indices))` forecast `prior`."""
        likelihood = likelihood._replace(whitener=likelihood.whitener.to(prior.dtype))
        with on_all_ranks(shard, prior.device):
            likelihood.check_gradient(prior)
            analysis = self._sample(prior, likelihood, generator, shard, shield=False)
            if not checks.all_finite(analysis):
                # The operator may be undefined at a missing observation.
                if not likelihood.present.all():
                    analysis = self._sample(prior, likelihood, generator, shard, shield=True)
                self._blame_operator(analysis, prior, likelihood)
        return analysis

    def _sample(
        self,
        prior: Tensor,
        likelihood: Likelihood,
        generator: torch.Generator | None,
        shard: Shard,
        shield: bool,
    ) -> Tensor:
        z = _standardised_draws(prior, generator, shard.count(prior))
        compiled = _compiled_block.pays(self.steps * _OPERATIONS_PER_STEP, prior)
        analysis = torch.empty_like(z) if torch.is_grad_enabled() else z
        for part in memory.pieces(len(prior), prior.shape[1], prior.device):
            arguments = z[part], prior[part], likelihood, generator
            analysis[part] = self.integrate(*arguments, compiled and not shield, shield)
        return analysis

    def integrate(
        self,
        z: Tensor,
        prior: Tensor,
        likelihood: Likelihood,
        generator: torch.Generator | None,
        compiled: bool,
        shield: bool = False,
    ) -> Tensor:
        """Carry `z` from τ = 1 to 0, perhaps in place. Nothing here waits for the device."""
        table = _table(self.steps, self.eps_alpha, self.eps_beta, z.dtype, z.device)
        clip = z.new_full((), self.score_clip)
        z, prior = memory.long_axis_last(z), memory.long_axis_last(prior)
        graph = needs_graph(prior, likelihood.operator, likelihood.values, likelihood.whitener)
        native = None if graph else native_steps(prior, likelihood, self.score_clip)
        binary = max(0, self.steps - _GAUSSIAN_TAIL) if self.increments == "binary" else 0
        for block in blocks(table, binary, z, generator):
            if native is not None:
                native(z, block)
                continue
            fusable = compiled and not graph and block.bits is not None
            if fusable and (fused := _fused(z, prior, likelihood, block, clip)) is not None:
                z = fused
                continue
            for k in range(block.idle, len(block.rows)):
                score = likelihood.score(z, shield=shield)
                z = _step(z, prior, score, block.noise(k), block.rows[k], clip)
        return z

    def _blame_operator(self, analysis: Tensor, prior: Tensor, likelihood: Likelihood) -> None:
        # A clipped step is bounded, so only a NaN score can spoil a forecast of moderate size.
        members = (~analysis.isfinite()).any(1).nonzero()[:, 0].tolist()
        moderate = prior.abs().max() < torch.finfo(prior.dtype).max ** 0.25
        if members and moderate and self.score_clip < torch.inf:
            raise OperatorError(
                f"operator {name_of(likelihood.operator)} or its gradient returned NaN in "
                f"the reverse SDE, for {checks.listed('member', members)}. That starts from "
                "N(0, 1) and so visits either sign; define the operator for every real input, or "
                "use SerialEnSFLR"
            )


@lru_cache(maxsize=8)
def _table(
    steps: int, eps_alpha: float, eps_beta: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    with torch.inference_mode(False):  # A later analysis may need gradients.
        return torch.from_numpy(step_coefficients(steps, eps_alpha, eps_beta)).to(device, dtype)


def _fused(
    z: Tensor, prior: Tensor, likelihood: Likelihood, block: Block, clip: Tensor
) -> Tensor | None:
    operator, shapes = likelihood.operator, (likelihood.whitener.shape, z.shape)
    variant = type(operator), likelihood.noise, shapes, z.dtype, z.device
    arguments = z, prior, likelihood, block._replace(idle=0), clip
    return _compiled_block(variant, f"operator {name_of(operator)}", *arguments)


def _standardised_draws(like: Tensor, generator: torch.Generator | None, members: int) -> Tensor:
    """Draw this rank's part of `members` values with sample mean 0 and variance 1.

    Every part has mean 0 and the same mean square, so the ranks exchange nothing.
    """
    z = normal_like(like, generator)
    for part in memory.pieces(z.shape[1], len(z), z.device):
        # In float64 the order of a sum, which depends on the thread count, leaves no trace.
        draws = WHOLE.anomalies(z[:, part].double())
        z[:, part] = draws * (draws.square().mean(0) * (members / (members - 1))).rsqrt()
    return z
