import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from ensf_lr.errors import InputError
from ensf_lr.formats import read_located

BODY = "2024-01-13,40.5,-88.25,1.5,0.5\n2024-01-14,-3,170,,\n"
CLEAN = "time,lat,lon,value,std\n" + BODY

AS_SAVED = {
    "clean": CLEAN,
    "other names": "Date,Latitude (°N),LNG,Observed,Uncertainty\n" + BODY,
    "named after the variable": "date,lat_deg,long,SST [K],sst_error\n" + BODY,
    "variance": "time,lat,lon,obs,error variance\n" + BODY.replace(",0.5", ",0.25"),
    "spreadsheet": ("Survey;;\n\n" + CLEAN.replace(",", ";").replace(".", ",")).encode("utf-16"),
    "units": CLEAN.replace("std\n", "std\nUTC,deg,deg,K,K\n"),
    "hemispheres": CLEAN.replace("40.5,-88.25", "40.5°N,88.25 W").replace("-3,170", "3S,170°"),
    "compact dates": "date,lat,lon,value,std\n" + BODY.replace("-01-", "01"),
    "split dates": "year,month,day,lat,lon,value,std\n" + BODY.replace("-01-", ",1,"),
    "row labels": ",time,lat,lon,value,std\n0," + BODY.replace("\n2", "\n1,2"),
}


@pytest.mark.parametrize("content", AS_SAVED.values(), ids=AS_SAVED)
def test_a_table_as_people_save_it_reads_as_a_clean_one(write, content):
    table = read_located(write(content))
    assert list(table) == ["time", "variable", "value", "std", "lat", "lon"]
    assert table.time.tolist() == list(pd.to_datetime(["2024-01-13", "2024-01-14"]))
    expected = [[1.5, 0.5, 40.5, -88.25], [np.nan, np.nan, -3, 170]]
    assert_array_equal(table[["value", "std", "lat", "lon"]], expected)


def test_other_columns_stay_as_they_are(write):
    table = read_located(
        write(
            "name,country,code,station,lat,lon,depth,T,use\n"
            '"Walvis Bay, pier",NA,007,170010006,-22.9,14.5,2.5,17.5,yes\n'
            "=1+1,ZA,012,170190004,-33.9,18.4,10,15.25,FALSE\n"
        )
    )
    assert table.drop(columns="std").to_dict("list") == {
        "variable": ["T", "T"],
        "value": [17.5, 15.25],
        "lat": [-22.9, -33.9],
        "lon": [14.5, 18.4],
        "use": [True, False],
        "name": ["Walvis Bay, pier", "=1+1"],
        "country": ["NA", "ZA"],
        "code": ["007", "012"],
        "station": [170010006, 170190004],
        "depth": [2.5, 10],
    }


def test_several_variables_give_a_row_each(write):
    path = write("site,X,u,v,v_std,std\nA,0.5,1.5,2.5,0.2,0.1\nB,1.5,3.5,4.5,0.4,0.3\n")
    table = read_located(path, axes=["x"])
    assert table.variable.tolist() == ["u", "v", "u", "v"]
    assert_array_equal(
        table[["value", "std", "x"]].T,
        [[1.5, 2.5, 3.5, 4.5], [0.1, 0.2, 0.3, 0.4], [0.5, 0.5, 1.5, 1.5]],
    )
    table = read_located(path, variable=["V", "w"])
    assert (table.variable.tolist(), table.u.tolist()) == (["V", "V"], [1.5, 3.5])


def test_a_column_may_name_the_variable_and_times_may_be_numbers(write):
    table = read_located(write("t,x,Variable,reading\n0.5,3,u,1\n0.25,4,v,2\n"))
    assert (table.time.tolist(), table.variable.tolist()) == ([0.5, 0.25], ["u", "v"])
    assert table.value.tolist() == [1, 2]


def test_degrees_west_are_turned_east(write):
    assert read_located(write("lat,lon (°W),value\n40,88,1\n")).lon.tolist() == [-88]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("40,7,1.5\n", "needs a header"),
        ("lat,lon,station\n40,7,12\n", "line 1: no column of values"),
        ("lat,lon,value\n40,7,1\n170,40,1\n", "line 3: lat must be within"),
        ("lat,lon,sst\n40,7,1.5\n41,7,warm\n", "line 3: 'warm' in column 'sst'"),
        ("lat,lon,value\n40,7,inf\n", "line 2: a value must be finite"),
        ("lat,lon,value,std\n40,7,1,0\n", "line 2: std must be positive"),
        ("lat,lon,value,sigma,error\n40,7,1,1,2\n", "line 1: 'sigma', 'error' could each be 'std'"),
        ("lat,lon,value,use\n40,7,1,maybe\n", "line 2: 'use' must be true or false"),
        ("time,lat,lon,value\n0,40,7,1\n,40,7,1\n", "line 3: the time is missing"),
        ("date,lat,lon,value\n45300,40,7,1\n", "line 2: 45300 looks like a spreadsheet's day"),
        ("lat,lon (W),value\n40,-7,1\n", "line 1: .* counts to the south or west"),
    ],
)
def test_a_wrong_table_is_refused_with_line_and_cause(write, content, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read_located(write(content))


def test_netcdf_stations_give_a_row_for_each_time_and_place(tmp_path):
    xr.Dataset(
        {"sst": (("time", "station"), [[1.0, 2.0], [3.0, np.nan]])},
        {
            "time": pd.to_datetime(["2024-01-13", "2024-01-14"]),
            "north": ("station", [40.0, 41.0], {"units": "degrees_north"}),
            "longitude": ("station", [7.0, 8.0]),
            "name": ("station", ["a", "b"]),
        },
    ).to_netcdf(tmp_path / "stations.nc")
    table = read_located(tmp_path / "stations.nc")
    assert_array_equal(
        table[["value", "lat", "lon"]].T, [[1, 2, 3, np.nan], [40, 41] * 2, [7, 8] * 2]
    )
    assert (table.time.dt.day.tolist(), table.name.tolist()) == ([13, 13, 14, 14], list("abab"))
    assert set(table.variable) == {"sst"}
