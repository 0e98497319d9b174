"""Tapers, as functions of distance over half-width. Each is 1 at 0 and vanishes beyond 2."""

from collections.abc import Callable

import numpy as np

Taper = Callable[[np.ndarray], np.ndarray]


def gaspari_cohn(r: np.ndarray) -> np.ndarray:
    """The fifth-order piecewise rational function of Gaspari and Cohn (1999)."""
    inner = 1 + r * r * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = np.clip(r, 1, 2)
    # In factored form the outer branch is exactly zero at 2 and never negative.
    outer = np.square(np.square(2 - far)) * ((far + 2) / 12 - 1 / 24 / far)
    return np.where(r < 1, inner, outer)


def gaussian(r: np.ndarray) -> np.ndarray:
    """A Gaussian with the curvature of Gaspari–Cohn at zero, cut off at 2."""
    return np.where(r < 2, np.exp(-5 / 3 * r**2), 0.0)


def wendland(r: np.ndarray) -> np.ndarray:
    """Wendland's C² function, positive definite in up to three dimensions."""
    return np.clip(1 - r / 2, 0, None) ** 4 * (1 + 2 * r)


def triangular(r: np.ndarray) -> np.ndarray:
    return np.clip(1 - r / 2, 0, None)


def boxcar(r: np.ndarray) -> np.ndarray:
    """1 up to the half-width and 0 beyond."""
    return (r <= 1).astype(float)


TAPERS: dict[str, Taper] = {
    taper.__name__: taper for taper in (gaspari_cohn, gaussian, wendland, triangular, boxcar)
}
