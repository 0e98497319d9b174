"""Shapes of observation noise, each with mean 0 and variance 1."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ensf_lr.errors import InputError
from ensf_lr.runtime import checks
from ensf_lr.runtime.randomness import normal_like


@dataclass(frozen=True)
class Gaussian:
    def log_density(self, error: Tensor) -> Tensor:
        """Return the log density, shifted to be zero at its peak."""
        return -0.5 * error.square()

    def sample(self, template: Tensor, generator: torch.Generator | None) -> Tensor:
        return normal_like(template, generator)


@dataclass(frozen=True)
class Laplace:
    def log_density(self, error: Tensor) -> Tensor:
        return -math.sqrt(2) * error.abs()

    def sample(self, template: Tensor, generator: torch.Generator | None) -> Tensor:
        pair = template.new_empty((2, *template.shape)).exponential_(generator=generator)
        return (pair[0] - pair[1]) / math.sqrt(2)


@dataclass(frozen=True)
class StudentT:
    df: float
    power: float = 1.0  # of the density; the other laws are tempered by a change of scale

    def log_density(self, error: Tensor) -> Tensor:
        return -0.5 * self.power * (self.df + 1) * torch.log1p(error.square() / (self.df - 2))

    def sample(self, template: Tensor, generator: torch.Generator | None) -> Tensor:
        # Bailey's polar method (1994), because torch's own sampler takes no generator.
        energy = template.new_empty(template.shape).exponential_(generator=generator)
        angle = template.new_empty(template.shape).uniform_(0, 2 * math.pi, generator=generator)
        return ((self.df - 2) * torch.expm1(2 * energy / self.df)).sqrt() * angle.cos()


Noise = Gaussian | Laplace | StudentT


def named_noise(distribution: str, df: float | None) -> Noise:
    checks.choice("distribution", distribution, ("gaussian", "laplace", "student_t"))
    if distribution == "student_t":
        return StudentT(checks.number("df", 4.0 if df is None else df, above=2))
    if df is not None:
        raise InputError(f"df applies to student_t noise only, but distribution is {distribution}")
    return Gaussian() if distribution == "gaussian" else Laplace()
