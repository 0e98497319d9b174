import gzip
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ensf_lr.errors import InputError, InputNote
from ensf_lr.formats import read_located, read_observations
from ensf_lr.formats.dart import reader
from ensf_lr.formats.dart.writer import write_obs_seq

# The list runs 2, 3, 1. Record 2 has lines of its own, and record 3 is direct and has no value.
TYPES = """\
 obs_sequence
obs_type_definitions
   2
   4 GPSRO_REFRACTIVITY
  68 ACARS_TEMPERATURE
"""
BODY = """\
  num_copies:   2  num_qc:   1
  num_obs:   3  max_num_obs:   9
truth
NCEP BUFR observation
NCEP QC index
  first:   2  last:   1
 OBS   1
  2.3000000000000000E+002
  230.16000000000000
  1.0000000000000000
  3  -1  -1
obdef
loc3d
  4.712388980384690  -0.5235987755982988  23950.00000000000  2
kind
  68
 3600  153005
  2.2500000000000000
 OBS   2
  1.5000000000000000
  1.2500000000000000
  4.0000000000000000
  -1  3  7
obdef
loc3d
  0.000000000000000  1.570796326794897  5000.000000000000  3
kind
  4
gpsroref       1
  6345638.0  5000.0  GPSEXC
 0  153005
  0.30000000000000000
 OBS   3
 -888888.00000000000
 -888888.00000000000
  0.0000000000000000
  2  1  -1
obdef
loc3d
  3.141592653589793  0.000000000000000  -888888.0000000000  -2
kind
  -12
 60  153005
  4.0000000000000000
"""
SEQUENCE = TYPES + BODY

AS_WRITTEN = {
    "plain": SEQUENCE,
    "older keyword": SEQUENCE.replace("obs_type", "obs_kind"),
    "D exponents": SEQUENCE.replace("E+002", "D+02"),
    "exponent without a letter": SEQUENCE.replace("E+002", "+002"),
    "commas and repeats": SEQUENCE.replace("3  -1  -1", "3, 2*-1"),
    "a broken line of coordinates": SEQUENCE.replace("0  2\nkind", "0\n  2\nkind"),
    "windows": SEQUENCE.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": SEQUENCE.encode("utf-16"),
    "gzip": gzip.compress(SEQUENCE.encode()),
    "a stale link back": SEQUENCE.replace("2  1  -1", "1  1  -1"),
    "blank lines": SEQUENCE.replace("\n", "\n\n"),
    "no last line end": SEQUENCE.rstrip(),
}


@pytest.mark.parametrize("content", AS_WRITTEN.values(), ids=AS_WRITTEN)
def test_the_records_come_in_the_order_of_the_list(write, content):
    table = read_located(write(content))
    assert table.time.dt.strftime("%F %R").tolist() == [
        f"2019-12-01 {clock}" for clock in ("00:00", "00:01", "01:00")
    ]
    assert table.variable.tolist() == ["GPSRO_REFRACTIVITY", "IDENTITY", "ACARS_TEMPERATURE"]
    assert table["index"].tolist() == [pd.NA, 11, pd.NA]
    assert_array_equal(table.value, [1.25, np.nan, 230.16])
    assert_array_equal(table.truth, [1.5, np.nan, 230])
    assert_array_equal(table["NCEP QC index"], [4, 0, 1])
    assert_allclose(table["std"], [0.3**0.5, 2, 1.5])
    assert_allclose(table[["lat", "lon"]], [[90, 0], [0, 180], [-30, 270]])
    assert_array_equal(table[["vertical", "vertical_kind"]], [[5000, 3], [np.nan, -2], [23950, 2]])


def test_blocks_may_end_anywhere(write, monkeypatch):
    whole = read_located(write(SEQUENCE))
    for size in range(200, 420, 20):
        monkeypatch.setattr(reader, "_BLOCK_CHARACTERS", size)
        pd.testing.assert_frame_equal(read_located(write(SEQUENCE)), whole)


def test_the_oldest_files_number_their_types(write):
    assert read_located(write(BODY)).variable.tolist() == ["4", "IDENTITY", "68"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2  1  -1", "2  2  -1", "line 42: the list is circular"),
        ("2  1  -1", "2  8  -1", "line 42: the list is broken: there is no record 8"),
        ("2  1  -1", "2  -1  -1", "line 42: the list is broken.*never reaches record 1"),
        ("first:   2", "first:   5", "line 11: the list is broken"),
        ("last:   1", "last:   3", "line 11: the list is broken"),
        ("OBS   3", "OBS   2", "line 42: the list is broken: two records"),
        ("loc3d", "loc2d", "line 18: unknown kind of location 'loc2d'"),
        ("loc3d\n  0.0", "loc1d\n  0.0", "line 30: a loc1d location among loc3d"),
        ("4.712388980384690", "270.0", "line 19: expected a longitude and a latitude in radians"),
        ("230.16", "23o.16", "line 14: expected one number"),
        ("  230.16000000000000\n", "", "line 12: this record is truncated"),
        ("kind\n  68", "kind\n  69", "line 21: expected the number of a type"),
        ("  2.25", " -2.25", "line 23: expected an error variance that is not negative"),
        ("num_obs:   3", "num_obs:   4", "line 49: the file is truncated"),
        ("num_obs:   3", "num_obs:   2", "line 49: the file holds 3 records"),
        ("num_obs:   3", "num_obs:   99999999", "line 7: .* over the limit"),
        ("truth\n", "", "line 10: the header announces 2 copies"),
    ],
)
def test_a_damaged_file_is_refused_with_the_line(write, old, new, message):
    with pytest.raises(InputError, match=message):
        read_located(write(SEQUENCE.replace(old, new)))


def test_a_file_cut_anywhere_is_refused_with_a_line(write):
    for end in range(15, len(SEQUENCE) - 5, 5):
        with pytest.raises(InputError, match=r"line \d+"):
            read_located(write(SEQUENCE[:end]))


@pytest.mark.parametrize("length", [b"\x0c\0\0\0", b"\0\0\0\x0c", b"\x0c" + bytes(7)])
def test_a_binary_file_is_named(write, length):
    with pytest.raises(InputError, match="binary DART obs_seq.*obs_sequence_tool"):
        read_located(write(length + b"obs_sequence" + length))


def test_a_sequence_is_not_a_wide_table(write):
    with pytest.raises(InputError, match="read_located"):
        read_observations(write(SEQUENCE))


def assert_round_trip(table, path):
    write_obs_seq(path, table)
    again = read_located(path)
    pd.testing.assert_frame_equal(again, table, check_exact=True)
    assert again.attrs == table.attrs


def test_a_mutated_file_is_refused_by_name_or_survives_a_round_trip(write, tmp_path):
    random = np.random.default_rng(0)
    words = [
        "",
        "\n",
        "-1",
        "0",
        "2",
        "1e999",
        "NaN",
        "1e30",
        "OBS 2",
        "kind",
        "obdef",
        "é",
        "\0",
        ",",
    ]
    outcomes = set()
    for _ in range(300):
        parts = re.split(r"(\s+)" if random.random() < 0.7 else r"(\n)", SEQUENCE)
        for at in random.integers(len(parts), size=random.integers(1, 3)):
            pool = words if random.random() < 0.6 else parts
            parts[at] = pool[random.integers(len(pool))]
        path = write("".join(parts))
        try:
            table = read_located(path)
        except InputError as error:
            assert str(error).startswith(str(path))
            outcomes.add("refused")
        else:
            assert len(table) == 3 and not np.isinf(table.select_dtypes(float)).any(axis=None)
            table = table.sort_values("time", kind="stable", ignore_index=True)
            assert_round_trip(table, tmp_path / "again")
            outcomes.add("read")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("content", [SEQUENCE, BODY, SEQUENCE.replace("truth", "value")])
def test_reading_and_writing_loses_nothing(write, tmp_path, content):
    assert_round_trip(read_located(write(content)), tmp_path / "again")
    text = (tmp_path / "again").read_text()
    assert "\ngpsroref       1\n6345638.0  5000.0  GPSEXC\n" in text
    assert "  0.3\n" in text and " 4.71238898038469 " in text


def test_a_users_table_is_written_in_darts_units(tmp_path):
    table = pd.DataFrame(
        {
            "time": pd.to_datetime(["1970-01-02 01:00+01:00", "1970-01-01 01:01+01:00"]),
            "Latitude": [30, -45],
            "lon": [-90, 10],
            "depth": [5, 10],
            "value": [1.5, np.nan],
            "std": [0.5, 3],
            "truth": [1, 2],
            "station": ["a", "b"],
        }
    )
    write_obs_seq(tmp_path / "out", table)
    head, *records = (part.split() for part in (tmp_path / "out").read_text().split("OBS"))
    assert " ".join(head) == (
        "obs_sequence obs_type_definitions 1 1 RAW_STATE_VARIABLE num_copies: 2 num_qc: 1 "
        "num_obs: 2 max_num_obs: 2 observation truth Quality Control first: 1 last: 2"
    )
    numbers = [
        [float(word) for word in record if word[-1].isdigit() or word == "-1"] for record in records
    ]
    pi = np.pi
    assert_allclose(
        numbers[0], [1, -888888, 2, 0, -1, 2, -1, pi / 18, -pi / 4, 10, 3, 1, 60, 134774, 9]
    )
    assert_allclose(
        numbers[1], [2, 1.5, 1, 0, 1, -1, -1, 1.5 * pi, pi / 6, 5, 3, 1, 0, 134775, 0.25]
    )


@pytest.mark.parametrize("place", [{"x": [0.25]}, {"x": [5.0], "y": [6.0], "z": [7.0]}])
def test_a_table_without_values_is_a_network(tmp_path, place):
    write_obs_seq(
        tmp_path / "in", pd.DataFrame({"time": pd.to_timedelta(["25h"]), "std": 1, **place})
    )
    table = read_located(tmp_path / "in")
    assert table.attrs["obs_seq"]["copies"] == [] and table.value.isna().all()
    assert table[list(place)].to_dict("list") == place and table.time[0] == pd.Timedelta("25h")
    assert_round_trip(table, tmp_path / "again")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"std": np.nan}, "row 0.*'std' must be given"),
        ({"lat": [91]}, "'lat' must be from -90 to 90"),
        ({"time": 0.5}, "dates or durations"),
        ({"time": pd.Timestamp("2024-01-01 00:00:00.5")}, "whole seconds"),
        ({"variable": "sea ice"}, "no name of a DART type"),
        ({"pressure": 850}, "vertical_kind"),
        ({"value": "high"}, "must hold numbers"),
    ],
)
def test_what_dart_cannot_hold_is_refused_and_the_old_file_stays(write, change, message):
    path = write("old")
    with pytest.raises(InputError, match=message):
        write_obs_seq(path, pd.DataFrame({"lat": [1], "lon": 2, "value": 3, "std": 4} | change))
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("changes", "seconds"),
    [
        ({"first:   2": "first:   3"}, [60, 3600]),
        ({"last:   1": "last:   3", "2  1  -1": "2  -1  -1"}, [0, 60]),
    ],
)
def test_records_that_dart_has_unlinked_are_left_out(write, changes, seconds):
    text = SEQUENCE
    for old, new in changes.items():
        text = text.replace(old, new)
    with pytest.warns(InputNote, match="1 of 3 records"):
        table = read_located(write(text))
    assert (table.time - table.time.dt.normalize()).dt.seconds.tolist() == seconds


def test_a_sequence_may_be_empty(write):
    header = BODY.partition("  first:")[0].replace("num_obs:   3", "num_obs:   0")
    assert read_located(write(TYPES + header + "first: -1 last: -1\n")).empty


@pytest.mark.parametrize(
    ("names", "taken"),
    [
        (["rain probability", "Data QC"], "Data QC"),
        (["DART quality control", "GSI Quality Control", "qc"], "GSI Quality Control"),
        (["QC metadata not initialized", "rain probability"], None),
    ],
)
def test_the_quality_value_is_the_one_that_dart_takes(write, names, taken):
    header = f"num_copies: 0 num_qc: {len(names)}", "num_obs: 1 max_num_obs: 1", *names
    record = "OBS 1", *["0"] * len(names), "-1 -1 -1", "obdef", "loc1d", "0.5", "kind", "-1"
    table = read_located(write("\n".join([*header, "first: 1 last: 1", *record, "0 0", "1.0\n"])))
    assert table.attrs.get("quality") == (taken and {"column": taken, "limit": 3})


def test_external_forward_operators_are_the_members_predictions(write, tmp_path):
    block = "GPSEXC\nexternal_FO       4       1\n  1.5D+00  2*-2.5\n  -888888.0\n"
    table = read_located(write(text := SEQUENCE.replace("GPSEXC\n", block)))
    expected = [[1.5, -2.5, -2.5, np.nan], [np.nan] * 4, [np.nan] * 4]
    assert_array_equal(table.filter(like="hofx_"), expected)
    for written in (table, table.drop(columns="type_lines")):
        write_obs_seq(tmp_path / "again", written)
        assert_array_equal(read_located(tmp_path / "again").filter(like="hofx_"), expected)
    with pytest.raises(InputError, match=r"line 28: external_FO must give one number for each"):
        read_located(write(text.replace("2*-2.5", "-2.5")))
