"""The scalar of an observation that reads several inputs, found from the Jacobian of h.

Let A be the anomalies of the inputs (inputs × members), and J the members' gradients of h.

1. The scalar u is the leading left singular vector of AᵀJ, scaled to variance 1: the combination
   of the inputs on which h depends most. With v = A u / uᵀu, member i is r_i + v u_i.
2. Let μ(s) and τ²(s) be the mean and variance over members of h(r_i + v s). The likelihood of
   u = s is N(y; μ(s), σ² + τ²(s)).
3. Let e_i = h(x_i) − μ(u_i) be the rest, once u is updated. Where the surfaces of equal h are
   curved, the observation widens or narrows the ensemble along them: `Profile.stretch`.
4. The rest gets a Kalman update, with the gain K_i = τ²/(τ² + σ²) at u_i: `update_of_rest`.

For h(w·x), τ is 0, steps 3 and 4 do nothing, and the update is exact.
"""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from ensf_lr.runtime import memory

_POWER_ITERATIONS = 3
# μ and τ are smooth, so they are measured with some of the members at a few values of u.
_KNOTS = -40.0, -10.0, -4.0, -2.0, -0.9, 0.0, 0.9, 2.0, 4.0, 10.0, 40.0
_FEWEST_MEMBERS, _MOST_MEMBERS = 12, 128
_LARGEST_STRETCH, _NEGLIGIBLE_STRETCH = 2.0, 0.03
_FEWEST_TO_STRETCH = 8  # members; a parabola through fewer says little

Regression = tuple[Tensor, Tensor]  # a standardised scalar and its increments, `(batch, members)`


def leading_scalar(anomalies: Tensor, jacobian: Tensor) -> Tensor:
    """Return u, `(batch, members)`, up to a factor, from `(batch, m, members)` A and J."""
    # AᵀJ has no units. This scaling leaves it as it is, and keeps its powers in range.
    spread = anomalies.abs().amax(2, keepdim=True)
    anomalies, jacobian = (anomalies / spread).nan_to_num_(0.0), jacobian * spread
    jacobian = (jacobian / jacobian.abs().amax((1, 2), keepdim=True)).nan_to_num_(0.0)
    steepest = jacobian.square().sum(1, keepdim=True).argmax(2, keepdim=True)
    u = anomalies.mT @ jacobian.take_along_dim(steepest, 2)
    for _ in range(_POWER_ITERATIONS):  # From right to left, so that no product is N × N.
        u = anomalies.mT @ (jacobian @ (jacobian.mT @ (anomalies @ u)))
    return u[..., 0]


class Profile:
    """μ and τ: what h does along the direction of a standardised scalar u.

    Args:
        h: From `(batch, m, rows)` inputs to `(batch, rows)` values.
        inputs, jacobian: `(batch, m, members)`.
    """

    def __init__(
        self, h: Callable[[Tensor], Tensor], inputs: Tensor, jacobian: Tensor, u: Tensor
    ) -> None:
        self._h, self._jacobian, members = h, jacobian, u.shape[1]
        self._centre = inputs.mean(2, keepdim=True)
        anomalies = inputs - self._centre
        self._v = anomalies @ u[..., None] / (members - 1)
        few = min(members, max(_FEWEST_MEMBERS, min(members // 4, _MOST_MEMBERS)))
        self._r = anomalies - self._v * u[:, None]
        rest = self._r[..., :few]
        # The line through the centre comes first. Only the others' distance from it is
        # interpolated, so a kink or a sharp likelihood along u loses nothing.
        offsets = torch.cat([torch.zeros_like(self._v), rest - rest.mean(2, keepdim=True)], 2)
        self._knots = _knots(u.device)
        origins, values = (self._centre + offsets)[:, :, None], []
        for part in memory.pieces(len(_KNOTS), offsets.numel(), u.device):
            points = origins + (self._v * self._knots[part])[..., None]
            values.append(h(points.flatten(2)).unflatten(1, points.shape[2:]))
        lines = torch.cat(values, 1)
        # Outside the domain of h a member does not count.
        gaps = (lines[..., 1:] - lines[..., :1]).nan_to_num_(torch.nan, torch.nan, torch.nan)
        shift = gaps.nanmean(2, keepdim=True)
        variance = (gaps - shift).square().nanmean(2) * (few / (few - 1))
        at_knots = torch.stack([shift[..., 0], variance.sqrt()]).nan_to_num_(0.0)
        self._slopes = at_knots.diff() / self._knots.diff()
        self._intercepts = at_knots[..., :-1] - self._slopes * self._knots[:-1]

    def __call__(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """Return μ and τ at `(batch, nodes)` values of u."""
        pieces = memory.pieces(s.shape[1], self._v.numel(), s.device)
        central = [self._h(self._centre.addcmul(self._v, s[:, None, part])) for part in pieces]
        shift, tau = self.interpolated(s)
        return (central[0] if len(central) == 1 else torch.cat(central, 1)) + shift, tau

    def interpolated(self, s: Tensor) -> tuple[Tensor, ...]:
        """Return μ less h on the line through the centre, and τ, without a call of h."""
        s = s.clamp(_KNOTS[0], _KNOTS[-1]).contiguous()
        cells = torch.bucketize(s, self._knots[1:-1]).expand(2, -1, -1)
        return self._intercepts.gather(2, cells).addcmul_(self._slopes.gather(2, cells), s).unbind()

    def stretch(
        self, u: Tensor, mu: Tensor, tau: Tensor
    ) -> tuple[Regression | None, Tensor | float]:
        """Step 3, given each member's updated u, and μ and τ there.

        A larger e does what a step of e / μ′ in u would, and the log prior of u has the slope −ū.
        So the observation weights the rest by exp(κ e), with κ = ū / μ′. Let z be the standardised
        combination of the r_i along which the gradient changes most. If e holds a term b z², the
        weights make the variance of z 1 / (1 − 2 κ b).

        Returns:
            z and its increments, or None if those are negligible; and the shift of u that undoes
            what a widening adds to the mean of h.
        """
        slope, tau = _slope(mu, _centred(u)), tau.mean(1, keepdim=True)
        inverse = slope / (slope.square() + tau.square())  # 1 / μ′, damped where μ′ is small
        kappa = u.mean(1, keepdim=True) * inverse
        curved = kappa.abs() * tau > _NEGLIGIBLE_STRETCH
        if u.shape[1] < _FEWEST_TO_STRETCH or not curved.any():
            return None, 0.0
        rest = self._h(self._centre + self._r + self._v * u[:, None]) - mu
        z = leading_scalar(self._r, _centred(self._jacobian))
        z = (z / z.std(1, keepdim=True)).nan_to_num_(0.0)
        square = _centred(z.square())
        b = _slope(rest, square - _slope(square, z) * z)
        variance = 1 / (1 - 2 * kappa * b).clamp(_LARGEST_STRETCH**-2, _LARGEST_STRETCH**2)
        found = z, (variance.sqrt() - 1) * z, (1 - variance).clamp(max=0) * b * inverse
        z, increments, shift = (each.where(curved, 0.0) for each in found)
        return (z, increments), shift


def update_of_rest(u: Tensor, rest: Tensor, misfit: Tensor, gain: Tensor) -> Regression:
    """Return step 4 as a standardised scalar and its increments.

    The scalar is the part of e that is uncorrelated with u, so regressing on it leaves u alone.

    Args:
        u, rest, misfit, gain: Each member's u, e, y − μ(u) and K, all `(batch, members)`.
    """
    increments = gain * misfit + ((1 - gain).sqrt() - 1) * rest
    u, rest = _centred(u), _centred(rest)
    apart = rest - _slope(rest, u) * u
    std = apart.std(1, keepdim=True)
    # With two members nothing but rounding is left.
    usable = (std > 1e-6 * rest.std(1, keepdim=True)) & increments.sum(1, keepdim=True).isfinite()
    usable &= (gain > 0).any(1, keepdim=True)
    return torch.where(usable, apart / std, 0.0), torch.where(usable, increments / std, 0.0)


def _centred(values: Tensor) -> Tensor:
    return values - values.mean(-1, keepdim=True)


def _slope(values: Tensor, anomalies: Tensor) -> Tensor:
    """Regress on centred `anomalies`, over the members. The slope is 0 where there is none."""
    covariance = (values * anomalies).sum(-1, keepdim=True)
    return (covariance / anomalies.square().sum(-1, keepdim=True)).nan_to_num_(0.0, 0.0, 0.0)


@cache
def _knots(device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(_KNOTS, dtype=torch.float64).to(device)
