"""Choosing a half-width from the observations alone.

The serial filter predicts each observation from the earlier ones before it uses it. With d the
error of that prediction and v its variance, Σ d²/v + log v is −2 log likelihood, and so scores a
half-width with no truth and nothing withheld.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ensf_lr.errors import option
from ensf_lr.filters.base import Problem
from ensf_lr.filters.localization.localization import Localization
from ensf_lr.filters.serial.serial_ensf_lr import SerialEnSFLR
from ensf_lr.geometry.coordinates import HORIZONTAL, Coordinates

AUTO = "auto"
_FEWEST_SITES = 10
# A large table is judged by a few regions at their full density, each with this many sites.
_REGIONS, _SITES, _ROWS = 4, 500, 1500
_FAR_WORSE = 30.0  # A score this far above the best ends the ladder on that side.
_LARGEST_SURPRISE = 25.0  # One gross error counts no more than five standard deviations.


def is_asked(half_width: Any) -> bool:
    own = half_width.get(HORIZONTAL) if isinstance(half_width, Mapping) else half_width
    return isinstance(own, str) and own == AUTO


def with_width(half_width: Any, width: float | None) -> Any:
    """Return the argument `half_width` with `width` in place of "auto"."""
    if not is_asked(half_width):
        return half_width
    if not isinstance(half_width, Mapping):
        return width
    widths = {**half_width, HORIZONTAL: width}
    return widths if any(widths.values()) else None


def estimate(
    half_width: Any,
    localization: Localization,
    problem: Problem,
    positions: np.ndarray,
    nearest: np.ndarray,
) -> float | None:
    """Return the width to put in place of "auto", or None if the observations are too few.

    Args:
        positions: `(p, axes)`: where the observations lie.
        nearest: The component that each reads with the most weight, or −1.
    """
    coordinates, rng = localization.coordinates, np.random.default_rng(0)
    rows = np.flatnonzero(problem.present)
    regions, spacing, extent = _regions(coordinates, positions, rows, rng)
    if not regions:
        warnings.warn(
            f"{len(rows)} observations are too few to choose {option('localization.half_width')} "
            f"from, which needs {_FEWEST_SITES} places, so there is none; give a distance",
            stacklevel=1,
        )
        return None

    def score(width: float) -> float:
        trial = Localization(coordinates, with_width(half_width, width), localization.taper)
        method, total = SerialEnSFLR(localization=trial), 0.0
        # The first of an order have little to go by. In its reverse they come last.
        for way in (1, -1):
            order = np.concatenate([region[::way] for region in regions])
            is_late = np.concatenate([np.arange(len(r)) >= len(r) / 2 for r in regions])
            d, v = (part.cpu().numpy()[is_late] for part in method.innovations(problem, order))
            total += np.sum(np.minimum(d**2 / v, _LARGEST_SURPRISE) + np.log(v))
        return total

    # A width far below the grid's spacing would reach no cell.
    gaps = coordinates.distance(positions[nearest >= 0], coordinates.at(nearest[nearest >= 0]))
    least = max(spacing / 2, 2 * float(np.quantile(gaps, 0.9)) if len(gaps) else 0)
    widths, scores = _ladder(score, least, max(extent, 2 * least))
    return float(f"{_likeliest(widths, scores):.2g}")


def _regions(
    coordinates: Coordinates, positions: np.ndarray, rows: np.ndarray, rng: np.random.Generator
) -> tuple[list[np.ndarray], float, float]:
    """Return each region's rows in a random order, the sites' spacing, and a region's extent.

    The rows of one site, such as a profile, stay together, or they would only predict each other.
    """
    metric = coordinates.metric(coordinates.half_widths(1.0))
    points = metric.embed(positions[rows])
    is_placed = np.isfinite(points).all(1)
    sites, site_of = np.unique(points[is_placed].astype("f4"), axis=0, return_inverse=True)
    if len(sites) < _FEWEST_SITES:
        return [], 0, 0
    rows, site_of, left = rows[is_placed], site_of.ravel(), np.arange(len(sites))
    regions, spacings, extent = list[np.ndarray](), [], 0.0
    while len(left) >= _FEWEST_SITES and len(regions) < _REGIONS:
        near = left[metric.distance(sites[rng.choice(left)], sites[left]).argsort()[:_SITES]]
        left = np.setdiff1d(left, near)
        apart = metric.distance(sites[near, None], sites[near])
        spacings.append(np.partition(apart, 1)[:, 1])
        extent = max(extent, float(apart.max()))
        own = rng.permutation(np.flatnonzero(np.isin(site_of, near)))[:_ROWS]
        regions.append(rows[own[rng.permutation(len(sites))[site_of[own]].argsort(kind="stable")]])
    return regions, float(np.median(np.concatenate(spacings))), extent


def _ladder(score: Callable[[float], float], least: float, most: float) -> tuple[Any, Any]:
    """Score widths a factor of 2 apart, upwards from `least`, until they have become far worse."""
    widths = least * 2.0 ** np.arange(math.ceil(math.log2(most / least)) + 1)
    scores: list[float] = []
    for width in widths:
        scores.append(score(float(width)))
        if scores[-1] > min(scores) + _FAR_WORSE and len(scores) > 2:
            break
    return widths[: len(scores)], np.array(scores)


def _likeliest(widths: np.ndarray, scores: np.ndarray) -> float:
    """Return the mean log width, weighted by likelihood: with few rows the best is mere chance."""
    from scipy.interpolate import CubicSpline

    logs = np.linspace(np.log(widths[0]), np.log(widths[-1]), 200)
    smooth = CubicSpline(np.log(widths), scores, bc_type="natural")(logs)
    # Halved, since the two orders are far from independent.
    return float(np.exp(np.average(logs, weights=np.exp((smooth.min() - smooth) / 4))))
