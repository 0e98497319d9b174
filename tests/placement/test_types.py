"""Types of observation: their operators, errors and reach, predicted values, and averaging."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

import ensf_lr as da
from tests.placement.support import OFFSETS, Speed, layered, predicted, rows, surface, winds

pytestmark = pytest.mark.filterwarnings("ignore::ensf_lr.errors.InputNote")
LOCAL = da.SerialEnSFLR, da.LETKF


class Shear(torch.nn.Module):
    def forward(self, x):
        return x[..., 0, 0] - x[..., 1, -1]


def test_each_type_reads_with_its_own_operator():
    radiance = torch.nn.Sequential(torch.nn.Linear(3, 1), torch.nn.Flatten(-2))
    types = {
        "SPEED": {"reads": ["u", "v"], "operator": Speed()},
        "RADIANCE": {"reads": "temp", "column": True, "operator": radiance},
        "SHEAR": {"reads": ["u", "v"], "column": True, "operator": Shear()},
        "ANGLE": {"reads": "sst", "operator": da.Arctan()},
    }
    names = ["SPEED", "sst", "RADIANCE", "SHEAR", "ANGLE", "SPEED", "OTHER"]
    table = rows(variable=names, lat=1.5, depth=[5, *[np.nan] * 4, 20, 0])
    found, placed = predicted(prior := winds(), table, types=types)
    at = prior.interp(lat=1.5, lon=12)
    weights, bias = (x.detach().numpy() for x in radiance.parameters())
    right = [
        np.hypot(at.u.interp(depth=5), at.v.interp(depth=5)),
        at.sst,
        at.temp.values @ weights[0] + bias,
        at.u[:, 0] - at.v[:, -1],
        np.arctan(at.sst),
        np.hypot(at.u[:, 2], at.v[:, 2]),
    ]
    assert_allclose(found[:, :6].T, right, atol=1e-6)
    assert placed.table.status[6] == "type not used"


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (
            {"reads": ["u", "v"], "operator": da.Arctan()},
            r"\(..., points, variables\).*\(..., 1, 2\)",
        ),
        ({"reads": "u", "column": True, "operator": da.Arctan()}, r"points, levels\).*1, 3\)"),
        ({"reads": "u", "operator": Speed()}, r"LATE must map \(..., points\) to"),
        ({"reads": ["u", "v"]}, "types.LATE reads several values.*operator"),
        ({"reads": "w"}, "types.LATE.reads is the unknown variable 'w'"),
        ({"reads": "u", "updates": ["w"]}, "types.LATE.updates is the unknown variable"),
        ({"reads": "u", "halfwidth": 5}, "unknown key types.LATE.halfwidth"),
        ({"reads": "u", "half_width": {"up": 5}}, "types.LATE.half_width"),
        ({"reads": "u", "std": 0}, "types.LATE.std"),
        ({"reads": "sst", "column": True, "operator": Speed()}, "a column needs levels"),
        ({"std": 1}, "types.LATE needs reads"),
    ],
)
def test_a_wrong_type_is_refused_before_the_first_step(settings, said):
    table = rows(time=[0, 1], variable=["sst", "LATE"], depth=5)
    with pytest.raises(da.InputError, match=said):
        next(iter(da.Grid(winds()).place(table, std=1, types={"LATE": settings})))


def test_an_error_is_the_rows_then_the_types_then_the_general_one():
    table = rows(variable=["A", "A", "B", "sst"], std=[0.1, *[np.nan] * 3])
    types = {"A": {"reads": "sst", "std": 0.2}, "B": {"reads": "sst"}}
    ((*_, observe),) = da.Grid(surface()).place(table, std={"sst": 0.4, "B": 0.3}, types=types)
    assert observe.noise_std().tolist() == [0.1, 0.2, 0.3, 0.4]


def test_a_plain_mapping_lists_all_that_is_used():
    placed = da.Grid(surface()).place(rows(variable=["A", "sst"]), std=1, types={"A": "sst"})
    assert placed.table.status.tolist() == ["used", "type not used"]


@pytest.mark.parametrize("general", [None, 5000])
@pytest.mark.parametrize("method", LOCAL)
def test_each_type_has_its_own_reach(method, general):
    prior = surface().assign(salt=lambda d: d.sst + 15)
    types = {
        "BUOY": {"reads": "sst", "half_width": 50, "updates": "sst"},
        "GLIDER": {"reads": "salt", "half_width": 50},
    }
    table = rows(variable=["BUOY", "GLIDER"], lon=[10, 14], value=[21, 37])
    done = da.analyse(prior, table, std=1, types=types, half_width=general, filter=method)
    mean = done.fields.mean("member").sel(lat=2, lon=[10, 12, 14])
    assert_allclose([mean.sst, mean.salt], [[20.5, 20, 21], [35, 35, 36]], atol=1e-3)


def with_hofx(table, values):
    return table.assign(**{f"hofx_{k + 1}": value for k, value in enumerate(values)})


@pytest.mark.parametrize("method", [*LOCAL, da.EnKF])
def test_predicted_values_give_the_analysis_of_their_operator(method):
    prior, table = winds(), rows(variable="temp", lat=[1, 2, 3], depth=[0, 10, 20], value=4)
    values = predicted(prior, table)[0]
    values[:, 1] = np.nan  # This row is interpolated as usual.
    given = with_hofx(table.assign(variable=["RADIANCE", "temp", "RADIANCE"]), values)
    options = {"std": 1, "half_width": {"horizontal": 200, "depth": 15}, "filter": method}
    own, outside = (da.analyse(prior, each, **options) for each in (table, given))
    xr.testing.assert_allclose(own.fields, outside.fields, atol=1e-6)
    assert_allclose(*(done.observations.posterior_mean for done in (own, outside)), atol=1e-6)


def test_predicted_values_must_be_whole_and_of_every_member():
    table = with_hofx(rows(variable="RADIANCE", value=252, lat=[2, 2, np.nan]), 250 + OFFSETS)
    table.loc[1, "hofx_3"] = np.nan
    done = da.analyse(surface(), table, std=1)
    assert done.observations.status.tolist() == ["used", "missing", "no position"]
    assert_allclose(done.fields.sst.mean("member"), 21, atol=1e-3)
    assert da.analyse(surface(), table, std=1, members=4).observations.prior_mean[
        0
    ] == pytest.approx(250 + OFFSETS[:4].mean())
    with pytest.raises(da.InputError, match="7 members.*the ensemble has 8"):
        da.analyse(surface(), table.drop(columns="hofx_8"), std=1)


def test_a_box_is_one_observation_with_the_mean_error():
    random, prior = np.random.default_rng(0), winds()
    table = rows(variable="sst", lat=random.uniform(2, 2.4, 50), lon=random.uniform(12, 12.4, 50))
    table = table.assign(value=random.normal(size=50), std=random.uniform(1, 2, 50))
    found, placed = predicted(prior, table, average=1000)
    assert placed.table.status.tolist() == ["used", *["averaged"] * 49]
    first = placed.table.iloc[0]
    assert_allclose([first.value, first["std"]], table[["value", "std"]].mean())
    assert (first.input_value, first.rows_averaged) == (table.value[0], 50)
    assert_allclose(found[:, 0], predicted(prior, table)[0].mean(1))
    assert_allclose(placed.positions[0, :2], table[["lat", "lon"]].mean())


def test_only_rows_of_one_type_time_level_and_use_are_averaged():
    same = {"variable": "A", "time": 0, "depth": 5, "use": True, "lat": 2.0}
    changes = (
        {},
        {"depth": 9},
        {"variable": "B"},
        {"time": 1},
        {"depth": 50},
        {"use": False},
        {"lat": 4},
    )
    table = pd.DataFrame([same | change for change in changes]).assign(lon=12, value=1.0)
    types = {name: {"reads": "temp", "average": 100} for name in "AB"}
    placed = da.Grid(layered([9, 7], [5, 50])).place(table, std=1, types=types)
    assert (placed.table.status == "averaged").tolist() == [False, True, *[False] * 5]


def test_rows_that_read_several_variables_are_averaged_by_level():
    types = {"SPEED": {"reads": ["u", "v"], "operator": Speed(), "average": 100}}
    _, placed = predicted(winds(), rows(variable="SPEED", depth=[1, 3, 9]), types=types)
    assert placed.table.status.tolist() == ["used", "averaged", "used"]


@pytest.mark.parametrize("lat", [0, 60])
def test_boxes_have_their_size_in_km_at_any_latitude(lat):
    prior = surface().assign_coords(lat=lat + np.arange(5.0), lon=np.linspace(0, 40, 5))
    east = np.linspace(0, 1000, 400) / (111.2 * np.cos(np.radians(lat + 0.5)))
    placed = da.Grid(prior).place(rows(lat=lat + 0.5, lon=east), std=1, average=100)
    assert (placed.table.status == "used").sum() in (10, 11)


def test_angles_are_averaged_around_their_circle():
    ((_, y, _),) = da.Grid(surface()).place(rows(value=[350, 20]), std=1, period=360, average=50)
    assert y.item() % 360 == pytest.approx(5)
