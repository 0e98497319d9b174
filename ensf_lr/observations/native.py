"""A likelihood in C++, for the native kernels of the filters."""

from ensf_lr.observations.likelihood import Likelihood
from ensf_lr.observations.noise import Gaussian, Laplace, Noise, StudentT
from ensf_lr.runtime.native.expression import Expression

# The log density of a whitened error e, and minus its derivative.
_LAWS = {
    Gaussian: ("T(-0.5) * e * e", "e"),
    Laplace: ("T(-1.4142135623730951) * fabs(e)", "T(1.4142135623730951) * (T(e > 0) - T(e < 0))"),
    StudentT: (
        "T(-0.5) * power * (df + 1) * log1p(e * e / (df - 2))",
        "power * (df + 1) * e / (df - 2 + e * e)",
    ),
}
_TEMPLATE = """
constexpr bool PERIODIC = {periodic};
template <class T> INLINE T noise_log_density(T e, T df, T power) {{ return {0}; }}
template <class T> INLINE T noise_score(T e, T df, T power) {{ return {1}; }}
template <class T> INLINE T wrapped(T difference, T period) {{
    return period == period ? difference - rint(difference / period) * period : difference;
}}
"""


def likelihood_code(operator: Expression, likelihood: Likelihood) -> str:
    periodic = str(likelihood.period is not None).lower()
    return operator.code + _TEMPLATE.format(*_LAWS[type(likelihood.noise)], periodic=periodic)


def noise_constants(noise: Noise) -> tuple[float, float]:
    """Return the `df` and `power` that the code takes."""
    return (noise.df, noise.power) if isinstance(noise, StudentT) else (0.0, 1.0)
