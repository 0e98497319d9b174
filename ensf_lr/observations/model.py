"""The observation model y = H(x[indices]) + noise."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.errors import InputError
from ensf_lr.observations.angles import checked_period, on_one_branch
from ensf_lr.observations.footprint import Footprint, FootprintCache
from ensf_lr.observations.likelihood import Likelihood, check_finite
from ensf_lr.observations.noise import Gaussian, named_noise
from ensf_lr.observations.operators import Identity
from ensf_lr.runtime import checks
from ensf_lr.runtime.boundary import call_operator, check_afresh
from ensf_lr.runtime.buffers import register
from ensf_lr.runtime.isolation import isolated
from ensf_lr.runtime.rank_errors import on_all_ranks
from ensf_lr.runtime.shard import WHOLE, Shard


class ObservationModel(nn.Module):
    """y = H(x[indices]) + noise. Calling it returns H(x[indices]) for `(..., state)` states.

    Args:
        operator: H, any module from `(..., len(indices))` to `(..., p)`. Default: the identity.
        indices: The state components given to H, which may repeat. Default: all.
        std: The noise's standard deviation, a scalar or `(p,)`. Give this or `covariance`.
        covariance: R: a scalar or `(p,)` of variances, or a `(p, p)` matrix.
        distribution: "gaussian", or "student_t" or "laplace" scaled to the same `std`.
        df: The degrees of freedom of Student-t noise, above 2. Default: 4.
        reads: For each observation, the state components that it depends on. Default: found by
            probing the operator.
        positions: Where each observation lies, for localization. Default: at each component
            that it reads.
        period: Of observations that are angles: a scalar, or `(p,)` with NaN for the others.

    >>> ObservationModel(indices=[0, 2], std=0.1)(torch.tensor([1.0, 2.0, 3.0]))
    tensor([1., 3.])
    """

    indices: Tensor | None
    std: Tensor | None
    covariance: Tensor | None
    period: Tensor | None
    types: Any = None  # How each type of observation is localized, if placement has said.

    @isolated
    def __init__(
        self,
        operator: nn.Module | None = None,
        indices: Any = None,
        std: Any = None,
        *,
        covariance: Any = None,
        distribution: str = "gaussian",
        df: float | None = None,
        reads: Sequence[Sequence[int]] | None = None,
        positions: Any = None,
        period: Any = None,
    ) -> None:
        super().__init__()
        self.operator = checked_operator(operator)
        check_afresh(self.operator)
        self.noise = named_noise(distribution, df)
        self.reads = reads
        self.positions = None if positions is None else checks.tensor("positions", positions)
        if indices is not None:
            indices = checks.indices("indices", indices, may_repeat=True)
        self.register_buffer("indices", indices)
        self.register_buffer("period", checked_period(period))
        std, covariance = _noise_level(std, covariance)
        if covariance is not None and not isinstance(self.noise, Gaussian):
            raise InputError(f"a correlated covariance needs gaussian noise, not {distribution}")
        register(self, "std", std)
        register(self, "covariance", covariance)
        self._footprints = FootprintCache()
        self._in_range: tuple[Tensor, int, int] | None = None

    @isolated
    def forward(self, state: Tensor) -> Tensor:
        return call_operator(self.operator, self.select(state))

    def select(self, state: Tensor) -> Tensor:
        """Return a copy of the components that the operator is given."""
        if self.indices is None:
            return state.clone()
        return state.index_select(-1, self.components(state))

    def components(self, state: Tensor) -> Tensor:
        """Return `indices` for this size of state, on its device."""
        indices = self.indices
        if indices is None:
            return torch.arange(state.shape[-1], device=state.device)
        self._check_range(indices, state.shape[-1])
        return indices.to(state.device)

    @isolated
    def predict(
        self, ensemble: Tensor, y: Any = None, first_member: int = 0, *, shard: Shard = WHOLE
    ) -> Tensor:
        """Return H of every member, checked to be finite.

        Args:
            y: The observations. Where one is missing, H may be undefined, and its column is then
                zero. Angles are moved by whole turns to lie together near `y`.
            first_member: The number by which a message calls the first row.
            shard: Set when `ensemble` holds only this rank's members. All ranks must then call
                this, and an error on one is raised on each.
        """
        first_member += shard.take(shard.count(ensemble)).start
        with on_all_ranks(shard, ensemble.device):
            predicted = self.forward(ensemble)
            if not checks.all_finite(predicted):
                if y is not None:
                    missing = self.checked_values(y, predicted).isnan()
                    predicted = predicted.masked_fill(missing & ~predicted.isfinite().all(0), 0.0)
                check_finite(self.operator, ensemble, predicted, first_member)
        if y is None or self.period is None:
            return predicted
        return on_one_branch(predicted, self.checked_values(y, predicted), self.period, shard)

    @isolated
    def sample(self, state: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw noisy observations of `(..., state)` states."""
        exact = self.predict(state)
        self._check_size(exact.shape[-1])
        # A CPU generator gives the same noise on every device.
        on_cpu = generator is not None and generator.device.type == "cpu"
        like = torch.empty(exact.shape, dtype=exact.dtype) if on_cpu else exact
        error = self.noise.sample(like, generator).to(exact.device)
        if self.covariance is not None:
            return exact + error @ torch.linalg.cholesky(self.covariance.double()).to(exact).T
        return exact + error * self.noise_std().to(exact)

    def noise_std(self) -> Tensor:
        """Return the standard deviation of each observation's noise, or one for all."""
        if self.covariance is not None:
            return self.covariance.diagonal().sqrt()
        assert self.std is not None
        return self.std

    @isolated
    def with_std(self, std: Any) -> "ObservationModel":
        """Return this model with other noise levels. A NaN keeps that observation's own."""
        if self.covariance is not None:
            raise InputError(
                "a std per observation cannot be combined with a correlated covariance"
            )
        given = checks.tensor("std", std).double()
        own = self.noise_std().to(given)
        if own.ndim:
            checks.fits("std", given, len(own), "observations")
        return self._with_buffer("std", checks.scale("std", torch.where(given.isnan(), own, given)))

    def for_state(self, dim: int) -> "ObservationModel":
        """Return this model of `dim` components in a form that ignores any further columns."""
        if self.indices is not None:
            return self
        return self._with_buffer("indices", torch.arange(dim, device=self.noise_std().device))

    def _with_buffer(self, name: str, value: Tensor) -> "ObservationModel":
        changed = copy.copy(self)
        changed._parameters = {k: v for k, v in self._parameters.items() if k != name}
        changed._buffers = {**self._buffers, name: value}
        return changed

    def with_inputs(
        self, operator: nn.Module, indices: Any, reads: Sequence[Sequence[int]] | None
    ) -> "ObservationModel":
        """Return a model with this one's noise, positions and period."""
        changed = ObservationModel(
            operator,
            indices,
            self.std,
            covariance=self.covariance,
            reads=reads,
            positions=self.positions,
            period=self.period,
        )
        changed.noise, changed.types = self.noise, self.types
        return changed

    def checked_values(self, y: Any, predicted: Tensor) -> Tensor:
        """Return `y` as a vector that matches `(members, p)` predictions."""
        y = checks.tensor("y", y).to(predicted)
        size = predicted.shape[-1]
        if y.shape != (size,):
            raise InputError(
                f"y must have shape ({size},), one value per output of the operator, "
                f"got {tuple(y.shape)}"
            )
        self._check_size(size)
        if not checks.all_finite(y) and y.isinf().any():
            raise InputError("y is infinite; mark a missing observation with NaN")
        return y

    @isolated
    def likelihood(self, y: Tensor) -> Likelihood:
        """Return the likelihood of a `(p,)` vector in which NaN means missing."""
        present = y == y
        if self.covariance is None:
            whitener = present / self.noise_std().to(y.device, torch.float64)
        else:
            # Missing observations become independent ones, which leaves the others' marginal.
            identity = torch.eye(len(y), dtype=torch.float64, device=y.device)
            marginal = torch.where(
                present[:, None] & present, self.covariance.to(identity), identity
            )
            factor = torch.linalg.cholesky(marginal)
            whitener = torch.linalg.solve_triangular(factor, identity * present, upper=False)
        period = None if self.period is None else self.period.to(y.device)
        return Likelihood(self.operator, self.noise, y.nan_to_num(0.0), present, whitener, period)

    @isolated
    def footprint(self, ensemble: Tensor) -> Footprint:
        """Return which components each observation reads: one object, until the network changes."""
        positions = None if self.positions is None else checks.tensor("positions", self.positions)
        network = self.operator, self.components(ensemble), self.reads, positions
        return self._footprints.get(*network, ensemble, partial(call_operator, self.operator))

    def _check_range(self, indices: Tensor, dim: int) -> None:
        # Reading a GPU's tensor makes it wait, so there an untouched one is checked once.
        version = 0 if indices.is_inference() else indices._version
        last = self._in_range
        if not indices.is_cpu and last and last[0] is indices and last[1:] == (version, dim):
            return
        if (largest := int(indices.max())) >= dim:
            raise InputError(
                f"indices is out of range: it has {largest}, but the state has {dim} components"
            )
        if not indices.is_cpu:
            self._in_range = indices, version, dim

    def _check_size(self, size: int) -> None:
        for name in ("std", "covariance", "period"):
            if (value := getattr(self, name)) is not None:
                checks.fits(name, value, size, "observations")


def checked_operator(operator: Any) -> nn.Module:
    if operator is not None and not isinstance(operator, nn.Module):
        raise InputError(f"operator must be an nn.Module instance, got {operator!r:.80}")
    return Identity() if operator is None else operator


def _noise_level(std: Any, covariance: Any) -> tuple[Tensor | None, Tensor | None]:
    """Return (std, None) for independent noise and (None, R) for correlated noise."""
    if (std is None) == (covariance is None):
        raise InputError("give the noise level as exactly one of std and covariance")
    if std is not None:
        return checks.scale("std", std), None
    matrix = checks.constant("covariance", covariance)
    if matrix.ndim >= 2:
        if matrix.ndim > 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"covariance must be a square matrix, got shape {tuple(matrix.shape)}")
        scales = matrix.diagonal().abs().sqrt()
        if ((matrix - matrix.T).abs() > 1e-6 * scales[:, None] * scales).any():
            raise InputError("covariance must be symmetric")
        if torch.linalg.cholesky_ex(matrix.detach().double()).info:
            raise InputError("covariance is not positive definite")
        if matrix.requires_grad or matrix.count_nonzero() > len(matrix):
            return None, matrix
        matrix = matrix.diagonal()
    if isinstance(matrix, nn.Parameter):
        raise InputError("to learn independent noise levels, pass the nn.Parameter as std")
    return checks.scale("covariance", matrix).sqrt(), None
