import bz2
import contextvars
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from ensf_lr.errors import InputError
from ensf_lr.formats import read_ensemble, read_located, read_observations, source
from ensf_lr.formats.registry import Format
from ensf_lr.formats.table import Table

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
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "a model's names": "time,XLAT,XLONG,value,std\n" + BODY,
    "counted days": "date (days since 1899-12-30),lat,lon,value,std\n"
    + BODY.replace("2024-01-13", "45304").replace("2024-01-14", "45305"),
    "commented": "% made by a buoy\n% columns: time, lat, lon, value, std\n" + BODY,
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
        ("lat,lon,value,hofx_0,hofx_1\n4,7,1,1,2\n", "line 1: .* numbered hofx_1 to hofx_2"),
        ("lat,lon,u,v,hofx_1\n4,7,1.5,2.5,2\n", "line 1: hofx_1 could predict any of 'u', 'v'"),
        ("lat,lon,value,hofx_1\n4,7,1,high\n", "line 2: 'high' in column 'hofx_1'"),
        ("lat,lon,value (K),std (%)\n4,7,1,2\n", "line 1: .* is relative"),
        ("lat,lon,value,unit\n4,7,1,K\n4,7,1,m\n", "line 3: cannot convert"),
        ("lat,lon,T (K),T (degC)\n4,7,1.5,2.5\n", "line 1: several columns are named 'T'"),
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


@pytest.mark.parametrize("mark", ["\t", ",", ";"])
def test_names_may_hold_spaces(write, mark):
    rows = ["station,time,lat,lon,value", "Buoy 0,2014-08-23 03:00,20.4,-23.1,297.9"]
    table = read_located(write("\n".join(rows).replace(",", mark)))
    assert (table.station[0], table.time[0].hour, table.value[0]) == ("Buoy 0", 3, 297.9)


def test_a_name_that_starts_like_a_comment_is_data(write):
    table = read_located(write("! a survey\nsite,lat,lon,value\n!Nami,-26.6,15.2,1.5\n"))
    assert table.site.tolist() == ["!Nami"]


def test_a_commented_header_may_begin_with_text(write):
    table = read_located(write("# station lat lon value\nHilo 19.7 -155.1 25.3\n"))
    assert (table.station[0], table.lon[0], table.value[0]) == ("Hilo", -155.1, 25.3)


def test_a_bulletin_has_its_names_and_units_in_comments(write):
    bulletin = """\
#STN    LAT     LON  YYYY MM DD hh mm WSPD  WTMP
#text   deg     deg   yr mo day hr mn  m/s  degC
41001  34.5  -72.25  2024 08 23 03 50   MM  27.5
ABCD1  20.0  -23.00  2024 09 01 14 00  8.2    MM
"""
    table = read_located(write(bulletin), variable="WTMP")
    assert table.time.tolist() == list(pd.to_datetime(["2024-08-23 03:50", "2024-09-01 14:00"]))
    assert_array_equal(table[["value", "WSPD"]], [[27.5, np.nan], [np.nan, 8.2]])
    assert table.attrs["units"]["WTMP"] == "degC"


def test_stated_units_are_reported_and_made_alike(write):
    path = write("lat (rad),lon,Depth（km）,sst (K),sst_error (mK)\n0.5,7,1,290,200\n")
    table = read_located(path, axes=["depth"])
    assert table.attrs["units"] == {"depth": "km", "sst": "K"}
    assert_allclose(table[["lat", "depth", "std"]], [[90 / np.pi, 1, 0.2]])
    rows = "x,variable,value,std,unit\n0,T,10,1,degC\n0,u,3,1,m/s\n0,T,68,1.8,degF\n"
    table = read_located(write(rows))
    assert table.attrs["units"] == {"T": "degC", "u": "m/s"}
    assert_allclose(table[["value", "std"]].T, [[10, 3, 20], [1, 1, 1]])


def test_predictions_are_ordered_by_member_and_are_no_variables(write):
    members = [10, *range(1, 10)]
    header = ",".join(f"HofX_{member:02}" for member in members)
    table = read_located(write(f"lat,lon,tb,{header}\n4,7,0.5,{'.5,'.join(map(str, members))}.5"))
    assert table.variable.tolist() == ["tb"]
    assert table.filter(like="hofx").iloc[0].to_dict() == {f"hofx_{k}": k + 0.5 for k in members}


def test_each_variable_may_have_its_flag(write):
    table = read_located(write("lat,lon,u,u_qc,v,flag_v\n4,7,1.5,1,2.5,4\n"))
    assert (table.variable.tolist(), table.qc.tolist()) == (["u", "v"], [1, 4])
    assert table.attrs["quality"] == {"column": "qc", "limit": None}


def test_a_header_alone_is_a_day_without_observations(write):
    table = read_located(write("time,lat,lon,value,std\n"))
    assert (len(table), list(table)) == (0, ["time", "variable", "value", "std", "lat", "lon"])


def test_a_data_frame_reads_as_its_files_do_and_is_left_alone(write, tmp_path):
    pytest.importorskip("pyarrow")
    dates = pd.date_range("2024-01-13 01:00", periods=2, tz="Europe/Paris", name="time")
    columns = {"Latitude": [40.5, -3], "lon": ["88°W", "170"], "sst (K)": [290.5, None]}
    frame = pd.DataFrame(columns | {"name": ["007", "=1"], "use": [True, False]}, dates)
    before, table = frame.copy(), read_located(frame)
    pd.testing.assert_frame_equal(frame, before)
    assert (table.time[0], table.lon[0]) == (pd.Timestamp("2024-01-13"), -88)
    frame.to_parquet(tmp_path / "table")
    frame.to_parquet(tmp_path / "parts", partition_cols=["Latitude"])
    for same in (table, tmp_path / "table", write(frame.to_csv())):
        again = read_located(same)
        pd.testing.assert_frame_equal(again, table, check_dtype=False)
        assert again.attrs == table.attrs == {"units": {"sst": "K"}}
    assert sorted(read_located(tmp_path / "parts").lat) == [-3, 40.5]


def test_parquet_holds_series_and_ensembles_too(tmp_path):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame({"a": [1.5, 2.5], "b": [3, 4]})
    frame.to_parquet(tmp_path / "members.parquet")
    assert_array_equal(read_ensemble(tmp_path / "members.parquet"), frame)
    frame.assign(date=[20240131, 20240201]).to_parquet(path := tmp_path / "series.parquet")
    series = read_observations(path, time_unit="1d")
    assert (series.times.tolist(), series.names) == ([0, 1], ("a", "b"))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="cannot be read as Parquet"):
        read_observations(path)


def test_a_compressed_dataset_is_unpacked_up_to_a_limit(write, tmp_path, monkeypatch):
    xr.Dataset({"sst": ("n", [1.5]), "lat": 4.0, "lon": 7.0}).to_netcdf(tmp_path / "plain.nc")
    path = write(gzip.compress((tmp_path / "plain.nc").read_bytes()), "data.nc.gz")
    assert read_located(path)[["value", "lat"]].to_numpy().tolist() == [[1.5, 4]]
    monkeypatch.setattr(source, "MAX_UNPACKED_BYTES", 100)
    with pytest.raises(InputError, match="unpack it first"):
        read_located(path)


def test_a_new_format_needs_only_a_class(write):
    class Pairs(Format):
        name, signatures = "pairs", (b"PAIRS!",)

        def table(self, source, options):
            pairs = [word.split("=") for word in source.path.read_text().split()[1:]]
            return Table.of_frame(pd.DataFrame([dict(pairs)]), source)

    path = write("PAIRS! time=3 sst=1.5")
    assert read_located(path).value.tolist() == [1.5]
    assert read_observations(path).times.tolist() == [3]


def test_in_python_a_message_names_the_argument(write):
    path = write("time;x\n0;987\n1;1.234\n")
    with pytest.raises(InputError, match=r"pass decimal$"):
        contextvars.Context().run(read_observations, path)
