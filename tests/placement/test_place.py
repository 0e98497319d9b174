"""`grid.place`: statuses, times, vertical positions and units."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose

import ensf_lr as da
from ensf_lr.errors import InputNote
from tests.placement.support import layered, predicted, rows, surface

pytestmark = pytest.mark.filterwarnings("ignore::ensf_lr.errors.InputNote")


def test_each_row_has_its_status_and_the_table_is_left_alone():
    prior = surface()
    prior.sst[:, 3:, 3:] = np.nan
    table = rows(
        lat=[2, 2, 2, 40, 3.5, np.nan, 2],
        lon=[12, 11, 12, 12, 13.5, 12, 12],
        value=[21, 22, np.nan, 21, 21, 21, 21],
        use=[True, False, *[True] * 5],
        qc=[0, 0, 0, 0, 0, 0, 9],
    )
    before = table.copy()
    placed = da.Grid(prior).place(table, std=0.5, max_quality=3)
    statuses = "used", "withheld", "missing", "off grid", "masked", "no position", "bad quality"
    assert tuple(placed.table.status) == statuses
    ((time, y, observe),) = placed
    assert time == 0 and observe.noise_std().tolist() == [0.5, 0.5]
    assert_allclose(y, [21, np.nan])
    pd.testing.assert_frame_equal(table, before)
    assert not table.attrs


def test_stepping_through_a_table_is_the_kalman_filter():
    """A day whose only row is off the grid is a forecast."""
    grid = da.Grid(prior := surface())
    days = pd.to_datetime(["2024-01-03", "2024-01-01", "2024-01-02", "2024-01-03"])
    table = rows(time=days, lat=[1, 2.5, 50, 3], value=[22, 21, 99, 23], std=[2, np.nan, 1, 0.5])
    still = da.from_torch(step=lambda x: x, dt=1.0)
    run = da.Assimilation(still, None, da.ETKF(), grid.pack(prior))
    steps = grid.place(table, std=1, time_unit="12h")
    means = [run.step(time, y, observe=observe).mean().item() for time, y, observe in steps]
    assert steps.times == [0, 2, 4] and steps.time_origin.startswith("2024-01-01")
    assert_allclose(means, [20.5, 20.5, np.average([20, 21, 22, 23], weights=[1, 1, 0.25, 4])])


def test_a_network_that_stays_is_the_same_object():
    table = rows(time=[0, 1, 2], value=[20, 21, 22], lat=[1.5, 1.5, 2])
    first, second, third = (observe for *_, observe in da.Grid(surface()).place(table, std=1))
    assert first is second and second is not third


@pytest.mark.parametrize("seed", range(3))
def test_rows_in_any_order_are_interpolated_as_xarray_does(seed):
    random, prior = np.random.default_rng(seed), layered([9, 7, 2], [5, 50, 200])
    prior["temp"] = prior.temp + random.normal(size=prior.temp.shape)
    prior["salt"] = 2 * prior.temp
    where = {"lat": (0, 4), "lon": (10, 14), "depth": (5, 200)}
    where = {name: random.uniform(*span, 30) for name, span in where.items()}
    names = random.choice(["temp", "salt"], 30)
    right = prior.temp.interp({name: ("row", x) for name, x in where.items()})
    assert_allclose(
        predicted(prior, rows(variable=names, **where))[0], right * (1 + (names == "salt"))
    )


HOURS = pd.date_range("2024-01-01", periods=9, freq="6h")


@pytest.mark.parametrize(
    ("times", "window", "kept"),
    [
        (range(9), [2, 4], [2, 3, 4]),
        (range(9), {"first": 2, "before": 4}, [2, 3]),
        (range(9), {"after": 2, "last": 4}, [3, 4]),
        (range(9), {"after": 6, "last": None}, [7, 8]),
        (HOURS, "2024-01-02", [4, 5, 6, 7]),
        (HOURS, {"first": "2024-01-01", "before": "2024-01-02"}, [0, 1, 2, 3]),
        (HOURS, {"after": "2024-01-01T06:00", "last": "2024-01-01T18:00"}, [2, 3]),
        (HOURS, {"after": "2024-01-01", "last": "2024-01-02"}, [4, 5, 6, 7]),
        (HOURS, "2024-01-01T08:00+02:00", [1]),
        (HOURS, HOURS[4], [4]),
        (HOURS - HOURS[0], {"first": "6h", "before": "18h"}, [1, 2]),
    ],
)
def test_a_window_keeps_its_rows(times, window, kept):
    placed = da.Grid(surface()).place(rows(time=times, value=range(9)), std=1, time=window)
    assert placed.table.value.tolist() == kept


@pytest.mark.parametrize("window", [{"from": 1}, [1, 2, 3], "monday", [3, 1]])
def test_a_window_that_is_none_is_refused(window):
    with pytest.raises(da.InputError, match="^time must be.*half-open"):
        da.Grid(surface()).place(rows(time=[1, 2]), std=1, time=window)


@pytest.mark.parametrize(("time", "said"), [(2, "no row at 2"), (3, "no point is on the grid")])
def test_a_window_with_nothing_to_use_is_only_warned_of(time, said):
    with pytest.warns(UserWarning, match=said):
        placed = da.Grid(surface()).place(rows(time=[1, 3], lat=[2, 50]), std=1, time=time)
    assert all(observe is None and not len(y) for _, y, observe in placed)


NO_RECORDS = """ obs_sequence
obs_type_definitions
0
num_copies: 1 num_qc: 0
num_obs: 0 max_num_obs: 0
observation
first: -1 last: -1
"""


@pytest.mark.parametrize("text", [NO_RECORDS, "time,lat,lon,variable,value\n"], ids=["dart", "csv"])
def test_a_file_without_rows_suits_the_options_of_any_other_day(tmp_path, text):
    (tmp_path / "today").write_text(text)
    options = {"time": "2024-01-01", "max_quality": 2, "units": {"SST": "K"}, "average": 50}
    assert not list(da.Grid(surface()).place(tmp_path / "today", **options))


@pytest.mark.parametrize(
    ("calendar", "day", "kept"), [("noleap", "2000-03-01", 59), ("360_day", "2000-02-30", 59)]
)
def test_a_window_is_in_the_files_calendar(tmp_path, calendar, day, kept):
    time = "n", [58.0, 59, 60], {"units": "days since 2000-01-01", "calendar": calendar}
    columns = {"sst": [58.0, 59, 60], "lat": [2.0] * 3, "lon": [12.0] * 3}
    xr.Dataset({k: ("n", x) for k, x in columns.items()}, {"time": time}).to_netcdf(
        tmp_path / "o.nc"
    )
    grid = da.Grid(surface())
    assert grid.place(tmp_path / "o.nc", std=1, time=day).table.value.tolist() == [kept]
    assert grid.place(tmp_path / "o.nc", std=1, time_unit="1d").times == [0, 1, 2]


PRESSURES = [288, 280, 252], [1e5, 85000, 50000]


@pytest.mark.parametrize(
    ("prior", "column", "given", "right"),
    [
        (layered(*PRESSURES, "plev", units="Pa"), "plev", 67500, 266),
        (layered(*PRESSURES, "plev", units="Pa"), "plev (hPa)", 675, 266),
        (layered(*PRESSURES, "lev", units="Pa"), "Pressure [mb]", (850 * 500) ** 0.5, 266),
        (layered([9, 5], [500, 4500], "z_t", units="cm", positive="down"), "depth", 25, 7),
        (layered([9, 5], [500, 4500], "z_t", units="cm", positive="down"), "z_t", 2500, 7),
        (layered([9, 5], [0, 2000]), "depth (km)", 0.5, 8),
        (layered([9, 5], [0, 2], "z", units="km", positive="up"), "altitude (ft)", 1640.42, 8),
    ],
)
def test_a_vertical_column_is_read_in_its_unit(prior, column, given, right):
    assert predicted(prior, rows(**{column: given}))[0].mean() == pytest.approx(right, abs=1e-4)


def test_a_pressure_needs_its_unit_unless_it_is_a_variable():
    prior = layered(*PRESSURES, "lev", units="Pa")
    with pytest.raises(da.InputError, match="pressure needs its unit"):
        predicted(prior, rows(pressure=850))
    found, _ = predicted(prior, rows(pressure=850), units={"pressure": "hPa"})
    assert found.mean() == pytest.approx(280)
    table = rows(lev=85000, pressure=3).drop(columns="value")
    assert predicted(prior.rename(temp="pressure"), table)[1].table.value.tolist() == [3]


def hybrid():
    """Sigma levels over a plateau in the east, where the ground is at 600 hPa."""
    attrs = {"standard_name": "atmosphere_sigma_coordinate", "positive": "down"}
    prior = layered(
        [280, 260, 220], [0.99, 0.7, 0.3], "lev", formula_terms="sigma: lev ps: ps", **attrs
    )
    ground = np.where(prior.lon > 12, 6e4, 1e5) + np.zeros((5, 1))
    return prior.assign(ps=(("lat", "lon"), ground, {"units": "Pa"}))


def test_a_row_under_the_ground_is_skipped_and_counted():
    table = rows(lon=[11, 14, 14], **{"pressure (hPa)": [700, 700, 420]})
    found, placed = predicted(hybrid(), table)
    assert_allclose(found.mean(0), [260, np.nan, 260], atol=1e-3)
    assert placed.table.status.tolist() == ["used", "masked", "used"]
    assert placed.feedback().counts()["masked"] == 1


def test_darts_kinds_of_vertical_are_placed_on_levels_that_follow_the_terrain(tmp_path):
    table = rows(variable="temp", lon=14, std=1, vertical=[42000, 2.5], vertical_kind=[2, 1])
    da.write_obs_seq(tmp_path / "obs_seq.out", table)
    grid = da.Grid(prior := hybrid())
    ((*_, observe),) = grid.place(tmp_path / "obs_seq.out")
    assert_allclose(observe(grid.pack(prior)).mean(0), [260, 240], atol=1e-3)


@pytest.mark.parametrize(
    ("model", "column", "units", "value", "std"),
    [
        ("degC", "sst (K)", None, 294.15, 0.5),
        ("degC", "sst (°F)", None, 69.8, 0.9),
        ("degC", "sst", "degF", 69.8, 0.9),
        ("degC", "value", {"sst": "kelvin"}, 294.15, 0.5),
        ("degC", "sst (K)", "degF", 294.15, 0.5),
        ("m s-1", "sst [cm/s]", None, 2100, 50),
        (None, "sst (K)", None, 21, 0.5),
    ],
)
def test_values_and_errors_are_brought_to_the_models_unit(model, column, units, value, std):
    prior = surface(**{"units": model} if model else {})
    table = rows(std=std).drop(columns="value").assign(**{column: value})
    ((_, y, observe),) = placed = da.Grid(prior).place(table, units=units)
    assert_allclose([y.item(), observe.noise_std().item()], [21, 0.5])
    assert placed.table.get("input_value", placed.table.value)[0] == value


@pytest.mark.parametrize("column", ["sst (K)", "value (K)"])
def test_a_placed_table_has_one_unit_and_can_be_placed_again(column):
    grid = da.Grid(surface(units="degC"))
    table = rows(lat=[2, 50]).drop(columns="value").assign(**{column: 294.15})
    once = grid.place(table, std=1).table
    assert_allclose([once.value, grid.place(once, std=1).table.value], 21)


def test_a_unit_of_another_quantity_is_refused_and_a_remark_is_not():
    grid, table = da.Grid(surface(units="K")), rows().drop(columns="value")
    with pytest.raises(da.InputError, match="sst is in m, which cannot be converted.* K"):
        grid.place(table.assign(**{"sst (m)": 21}), std=1)
    assert grid.place(table.assign(**{"sst (m)": 21}), std=1, units="K").table.value[0] == 21
    with pytest.warns(UserWarning, match="taken as it stands"):
        assert grid.place(table.assign(**{"sst (buoy)": 21}), std=1).table.value[0] == 21
    with pytest.raises(da.InputError, match="units names 'ssh'"):
        grid.place(rows(), std=1, units={"ssh": "m"})


@pytest.mark.parametrize(
    ("mean", "values", "said"),
    [
        (293, [20.1, 19.5, 21], "in °C, and the model in K"),
        (20, [293.5], "in K, and the model in °C"),
        (20, [68, 69, 67], "in °F, and the model in °C"),
        (101000, [1010, 1010.01], "100 times too large"),
        (20, [21, 19, 500], None),
        (20, [26], None),
    ],
)
def test_a_misfit_that_looks_like_a_unit_is_named(mean, values, said):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        da.analyse(surface(mean), rows(value=values), std=0.3, filter=da.ETKF())
    found = [str(each.message) for each in caught if "wrong unit" in str(each.message)]
    assert [said in message for message in found] == ([True] if said else [])


@pytest.mark.parametrize(("unit", "is_named"), [("m s-1", True), ("degree_C", False)])
def test_only_a_mistake_that_suits_the_models_unit_is_named(unit, is_named):
    with pytest.warns(UserWarning, match="wrong unit") as caught:
        da.analyse(surface(50, units=unit), rows(value=97), std=0.3, filter=da.ETKF())
    assert any("in knots" in str(each.message) for each in caught) == is_named


def test_rows_that_reach_no_cell_are_warned_of():
    grid = da.Grid(surface())
    placed = grid.place(rows(lat=[2, 2.5, 2.1], lon=[12, 12.5, 12]), std=1)
    with pytest.warns(
        UserWarning, match="1 of the 3 observations of sst reach no cell.*half_width"
    ):
        placed.check_reach(da.Localization(grid.coordinates, 10))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        placed.check_reach(da.Localization(grid.coordinates, 45))


def test_a_run_forecasts_its_own_predicted_values():
    grid = da.Grid(prior := surface())
    with pytest.warns(InputNote, match="hofx_1 to hofx_2 are not used"):
        ((*_, observe),) = grid.place(rows(hofx_1=0.0, hofx_2=1.0), std=1)
    torch.testing.assert_close(observe(grid.pack(prior)), grid.pack(prior)[:, :1])
