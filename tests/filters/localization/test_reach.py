"""Distances and tapers against all pairs, written with other formulas than the package's."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ensf_lr as da
from ensf_lr.filters.localization.reach import ReachCache
from ensf_lr.filters.localization.tapers import gaspari_cohn
from tests.support import ring


def reach_of(localization, observe):
    return ReachCache().get(localization, observe, torch.randn(3, len(localization.coordinates)))


def dense(reach):
    rows = reach.rows(np.arange(reach.shape[0]))
    assert rows.indices.dtype == np.int32
    assert all((np.diff(row) > 0).all() for row in np.split(rows.indices, rows.indptr[1:-1]))
    assert (rows.data > 0).all()
    weights = rows.toarray()
    assert not weights[:, reach.unplaced].any()
    weights[:, reach.unplaced] = 1
    return weights


def sums(groups, dim, **options):
    matrix = torch.zeros(len(groups), dim)
    for row, group in enumerate(groups):
        matrix[row, list(group)] = 1
    reads = [list(group) for group in groups]
    return da.ObservationModel(da.Linear(matrix), range(dim), std=1.0, reads=reads, **options)


def haversine(start, end):
    (lat, lon), (other_lat, other_lon) = np.radians(start).T[:, :, None], np.radians(end).T
    half = np.sin((lat - other_lat) / 2) ** 2
    half = half + np.cos(lat) * np.cos(other_lat) * np.sin((lon - other_lon) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(half))


@given(
    st.lists(st.sampled_from([None, 5.0]), min_size=1, max_size=4),
    st.sampled_from([0.0, 0.2]),
    st.sampled_from([0.4, 0.9, 7.0]),
    st.integers(0, 1000),
)
def test_the_taper_in_a_box_is_that_of_the_nearest_component_read(period, lacking, width, seed):
    random = np.random.default_rng(seed)
    points = random.uniform(-6, 6, (40, len(period)))
    points[random.random(points.shape) < lacking] = np.nan
    widths = width * random.uniform(1, 2, len(period))
    coordinates = da.Coordinates(points, period)
    localization = da.Localization(coordinates, dict(zip(coordinates.axes, widths, strict=True)))
    gaps = np.abs(points[:, None] - points)
    gaps = np.where([p is not None for p in period], np.minimum(gaps % 5, -gaps % 5), gaps)
    pairs = gaspari_cohn(np.sqrt(np.nansum((gaps / widths) ** 2, axis=-1)))
    groups = [random.choice(40, count, replace=False) for count in (1, 3, 1, 2, 9)]
    placed = [group[coordinates.placed[group]] for group in groups]
    expected = np.array([pairs[g].max(0) if len(g) else np.ones(40) for g in placed])
    reach = reach_of(localization, sums(groups, 40))
    np.testing.assert_allclose(dense(reach), expected, atol=1e-12)
    assert (reach.reached(np.array([0, 3])) == expected[[0, 3]].any(0)).all()
    columns = np.sort(random.choice(40, 9, replace=False))
    part = reach.within(columns)
    np.testing.assert_allclose(dense(part), expected[:, columns], atol=1e-12)
    placed = np.delete(columns, part.unplaced)
    assert set(np.flatnonzero(expected[:, placed].any(1))) <= set(part.nearby())


@pytest.mark.parametrize("depth", [None, 40.0])
@pytest.mark.parametrize("width", [900.0, 15_000.0])
def test_the_taper_on_the_sphere_crosses_the_date_line_and_the_poles(width, depth):
    points = np.random.default_rng(0).uniform([-90, 0, 0], [90, 360, 200], (900, 3))
    points[::7, 2] = np.nan
    sites = np.array([[0, 179.9, 10], [5, -180, 150], [90, 0, 50], [-88, 700, np.nan]])
    coordinates = da.Coordinates(points, axes=("lat", "lon", "depth"), sphere=True)
    half_width = {"horizontal": width, "depth": depth} if depth else width
    observe = sums([(0, 1)] * 4, 900, positions=sites)
    across = haversine(sites[:, :2], points[:, :2])
    down = np.nan_to_num(sites[:, 2:] - points[:, 2]) / (depth or np.inf)
    weights = dense(reach_of(da.Localization(coordinates, half_width), observe))
    np.testing.assert_allclose(weights, gaspari_cohn(np.hypot(across / width, down)), atol=1e-9)
    np.testing.assert_allclose(coordinates.distance(sites[:, None], points), across)


@pytest.mark.parametrize("dimensions", [1, 2])
def test_wide_observations_among_narrow_ones(dimensions):
    cells = np.arange(3000)
    points = np.stack([cells, 0 * cells], axis=1)[:, :dimensions]
    groups = [[5], range(100, 1500), [7, 2000], cells]
    localization = da.Localization(da.Coordinates(points, 3000), 20)
    for row, group in zip(dense(reach_of(localization, sums(groups, 3000))), groups, strict=True):
        gaps = np.abs(cells - np.array(group)[:, None])
        np.testing.assert_allclose(row, gaspari_cohn(np.minimum(gaps, 3000 - gaps).min(0) / 20))


def test_an_observation_of_one_component_reaches_it_in_full_from_a_stated_position():
    observe = da.ObservationModel(indices=[0, 5], std=1.0, positions=[9.0, np.nan])
    weights = dense(reach_of(ring(20, 1, "boxcar"), observe))
    assert np.flatnonzero(weights[0]).tolist() == [0, 8, 9, 10]
    assert weights[1].all()


@pytest.mark.parametrize(
    "change",
    [
        lambda local: local.half_width.update(x=3),
        lambda local: setattr(local, "taper", "boxcar"),
        lambda local: local.coordinates.positions.fill(0),
        lambda local: local.coordinates.period.__setitem__(0, None),
        lambda local: setattr(local, "coordinates", da.Coordinates(range(0, 40, 2))),
    ],
)
def test_a_reach_lasts_exactly_until_its_localization_changes(change):
    localization = da.Localization(da.Coordinates(range(20), 20), {"x": 2})
    arguments = localization, da.ObservationModel(indices=[0], std=1.0), torch.randn(3, 20)
    cache = ReachCache()
    before = cache.get(*arguments)
    assert cache.get(*arguments) is before
    change(localization)
    fresh = da.Localization(localization.coordinates, localization.half_width, localization.taper)
    after = dense(cache.get(*arguments))
    assert (after == dense(reach_of(fresh, arguments[1]))).all()
    assert (after != dense(before)).any()


@pytest.mark.parametrize(
    ("half_width", "message"),
    [
        ({"depth": 5}, "must be one of horizontal, x, y"),
        ({"horizontal": 5, "y": 2}, "twice along y"),
        ({"x": None}, "needs a number"),
        ({"x": -1}, "half_width.x must be positive"),
    ],
)
def test_a_bad_half_width_is_named(half_width, message):
    with pytest.raises(da.InputError, match=message):
        da.Localization(da.Coordinates([[0, 0], [1, 1]]), half_width)


def test_longitude_in_the_place_of_latitude_is_refused():
    with pytest.raises(da.InputError, match="latitude 200"):
        da.Coordinates([[200, 10]], sphere=True)
