"""Flat maps of the sphere, in which cells and triangles have straight edges."""

import numpy as np


def embedded(points: np.ndarray, sphere: bool) -> np.ndarray:
    """Return `(…, 2)` points in a space where straight distance orders their neighbours."""
    if not sphere:
        return points
    lat, lon = np.radians(points[..., 0]), np.radians(points[..., 1])
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def from_embedded(points: np.ndarray, sphere: bool) -> np.ndarray:
    """Undo `embedded`, also for a mean of points, which lies inside the sphere."""
    if not sphere:
        return points
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], axis=-1))


def half_turn(degrees: np.ndarray) -> np.ndarray:
    """Fold angles into [−180, 180)."""
    return (degrees + 180) % 360 - 180


def widest_gap(lon: np.ndarray) -> tuple[float, float]:
    """Return the width of the widest arc without any of these longitudes, and its middle."""
    ordered = np.unique(lon % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    return float(gaps.max()), float(ordered[gaps.argmax()] + gaps.max() / 2)


def polar(points: np.ndarray, pole: int) -> np.ndarray:
    """Map `(·, 2)` latitudes and longitudes about the north (1) or south (−1) pole."""
    radius, lon = 90 - pole * points[:, 0], np.radians(points[:, 1])
    return np.stack([radius * np.cos(lon), radius * np.sin(lon)], axis=1)


def around(centres: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Map `(p, …, 2)` points about their `(p, 2)` centres, so that great circles are straight.

    The far half of the sphere becomes NaN.
    """
    centres = centres.reshape(len(centres), *[1] * (points.ndim - 2), 2)
    lat, turn = np.radians(points[..., 0]), np.radians(points[..., 1] - centres[..., 1])
    sin, cos = np.sin(np.radians(centres[..., 0])), np.cos(np.radians(centres[..., 0]))
    up = sin * np.sin(lat) + cos * np.cos(lat) * np.cos(turn)
    north = cos * np.sin(lat) - sin * np.cos(lat) * np.cos(turn)
    east = np.cos(lat) * np.sin(turn)
    return np.stack([north, east], axis=-1) / np.where(up > 0, up, np.nan)[..., None]
