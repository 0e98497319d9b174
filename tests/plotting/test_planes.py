import numpy as np
import xarray as xr

from ensf_lr import Grid
from ensf_lr.plotting.planes import plane_of


def plane(field, observed=()):
    return plane_of(Grid(field.rename("t"), member_dim=False), "t", np.array(observed))


def test_a_map_is_whole_across_the_date_line_and_at_the_observed_level():
    axes = {"depth": [5, 50], "lat": [10, 0], "lon": [-180, -170, 170]}
    field = xr.DataArray(np.ones((2, 2, 3)), axes)
    found = plane(field, [0, 6, 7])
    assert found.title == "t, depth 50" and found.is_mesh
    assert (found.x % 360).tolist() == [[170, 180, 190]] * 2 and (np.diff(found.x) > 0).all()
    assert found.components.tolist() == [[11, 9, 10], [8, 6, 7]]
    assert found.place(np.array([[0, -175.0, 5]]))[0] == found.x[0, 1] + 5
    section = plane(field.isel(lon=0, drop=True))
    assert section.labels == ("latitude (°N)", "depth") and section.downward


def test_a_polar_cap_is_seen_from_above():
    y, x = np.mgrid[-4.5:5, -4.5:5]
    places = {"lat": 90 - np.hypot(x, y), "lon": np.degrees(np.arctan2(x, -y))}
    found = plane(xr.DataArray(x, {k: (("j", "i"), v) for k, v in places.items()}, ("j", "i")))
    np.testing.assert_allclose([found.x, found.y], [x, y], atol=1e-12)
