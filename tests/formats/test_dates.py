import pytest
from numpy.testing import assert_array_equal

from ensf_lr.errors import InputError, InputNote
from ensf_lr.formats import read_observations, read_truth


def dated(*dates):
    return "time;x\n" + "".join(f"{date};{row}\n" for row, date in enumerate(dates))


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-01-31 18:00", "2024-02-01"),
        ("2024-01-31T18:00:00.000Z", "2024-02-01T02:00:00+02:00"),
        ("2024/1/31 18:00", "2024/2/1 0:00"),
        ("31/01/2024 18:00", "01/02/2024 00:00"),
        ("1/31/2024 6:00 PM", "2/1/2024 12:00 AM"),
        ("31.01.2024 18:00", "01.02.2024"),
        ("31 Jan 2024 18:00", "February 1, 2024"),
        ("2024013118", "2024020100"),
    ],
)
def test_spellings_of_dates_agree(write, dates):
    series = read_observations(write(dated(*dates)), time_unit="12h")
    assert_array_equal(series.times, [0, 0.5])
    assert series.time_origin == "2024-01-31T18:00:00"


@pytest.mark.parametrize(
    "content",
    [
        "Date,Time,x\n2024-01-31,18:00,1\n2024-02-01,00:00,2\n",
        ",x\n2024-01-31 18:00,1\n2024-02-01 00:00,2\n",
        ",0\n2024-01-31 18:00,1\n2024-02-01 00:00,2\n",
        "2024-02-01 00:00,2\n2024-01-31 18:00,1\n",
    ],
)
def test_layouts_of_dates_agree(write, content):
    series = read_observations(write(content), time_unit="6h")
    assert_array_equal(series.times, [0, 1])
    assert_array_equal(series.values, [[1], [2]])


@pytest.mark.parametrize("year", ["2024", "24"])
@pytest.mark.parametrize(("dayfirst", "days"), [(True, 31), (False, 1)])
def test_dayfirst_settles_the_order(write, year, dayfirst, days):
    path = write(dated(f"01/01/{year}", f"01/02/{year}"))
    series = read_observations(path, time_unit="1 day", dayfirst=dayfirst)
    assert_array_equal(series.times, [0, days])
    assert series.time_origin == "2024-01-01T00:00:00"


def test_dayfirst_leaves_iso_dates_alone(write):
    path = write(dated("2024-01-01", "2024/01/02"))
    assert_array_equal(read_observations(path, time_unit="1d", dayfirst=True).times, [0, 1])


def test_time_origin_puts_a_truth_on_the_axis_of_the_observations(write):
    origin = read_observations(write(dated("2024-01-11")), time_unit="5 days").time_origin
    truth = read_truth(
        write(dated("2024-01-01", "2024-01-16")), time_unit="5 days", time_origin=origin
    )
    assert_array_equal(truth.times, [-2, 1])


def test_a_truth_in_model_time_can_go_with_dated_observations(write):
    truth = read_truth(write(dated(0, 0.5)), time_unit="6h", time_origin="2024-01-01")
    assert_array_equal(truth.times, [0, 0.5])
    assert truth.time_origin is None


def test_centuries_and_nanoseconds_are_kept(write):
    path = write(dated("1700-01-01", "2100-01-01"))
    assert read_observations(path, time_unit="1 day").times[1] == 146097
    path = write(dated("2024-01-01 00:00:00", "2024-01-01 00:00:00.000000003"))
    assert read_observations(path, time_unit="1ns").times[1] == 3


@pytest.mark.parametrize(
    ("dates", "options", "message"),
    [
        (["2024-01-01"], {"time_unit": None}, "line 2.*pass data.time_unit"),
        (["01/01/2024", "01/02/2024"], {}, "line 3.*data.dayfirst"),
        (["13/01/2024", "01/14/2024"], {}, "line 3.*line 2 disagree"),
        (["13/01/2024"], {"dayfirst": False}, "line 2.*not a valid date"),
        (["13/01/24"], {}, "line 2.*which part is the year"),
        (["2024-01-01", "2024-02-30"], {}, "line 3.*not a valid date"),
        (["2024-01-01", "today"], {}, "line 3.*'today' is not a date"),
        (["2024-01-01", "2025"], {}, "line 3.*'2025' is not a date"),
        (["2024-01-01", ""], {}, "line 3: the time is missing"),
        (["2024-01-01 00:00Z", "2024-01-02 00:00"], {}, "line 3.*time zone"),
        (["06:00"], {}, "line 2.*without a date"),
        (["45304.25"], {}, "line 2.*is a plain number"),
        (["2024-01-01"], {"time_origin": "soon"}, "data.time_origin"),
    ],
)
def test_unclear_dates_are_refused(write, dates, options, message):
    with pytest.raises(InputError, match=message):
        read_observations(write(dated(*dates)), **{"time_unit": "6h", **options})


@pytest.mark.parametrize("unit", ["6", 6, "0h", "-6h", "1,5h", "1M", "P1M", "1 month", "NaT", ""])
def test_a_time_unit_must_be_a_positive_duration(write, unit):
    with pytest.raises(InputError, match="time_unit.*positive duration"):
        read_observations(write(dated("2024-01-01")), time_unit=unit)


@pytest.mark.parametrize(
    ("content", "hours"),
    [
        ("year,month,day,x\n2024,2,28,1\n2024,3,1,2\n", 48),
        ("Day;Month;Year;x\n28;Feb;2024;1\n1;March;2024;2\n", 48),
        ("x,year,month\n1,2024,2\n2,2024,3\n", 29 * 24),
        ("#YY MM DD hh mm x\n#yr mo dy hr mn m\n2024 02 28 00 00 1\n2024 02 29 06 30 2\n", 30.5),
        ("year,month,day,time,x\n2024,2,28,00:00,1\n2024,2,28,07:15,2\n", 7.25),
        ("year,doy,x\n2024,59,1\n2024,61.5,2\n", 60),
        ("date,hour,x\n2024-02-28,1,1\n2024-02-28,24,2\n", 23),
        ("date,year,x\n2024-02-28,1,1\n2024-02-29,2,2\n", 24),
    ],
)
def test_a_date_may_be_split_over_columns(write, content, hours):
    series = read_observations(write(content), time_unit="1h")
    assert series.times.tolist() == [0, hours]
    assert series.values[:, -1].tolist() == [1, 2]
    assert series.time_origin.startswith("2024-02")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2023,2,29,0", "not a valid date"),
        ("24,2,1,0", "needs its century"),
        ("2024,,1,0", "not a month"),
        ("2024,2,1,1200", "hour must be from 0 to 24"),
    ],
)
def test_a_wrong_part_of_a_date_is_refused(write, row, message):
    with pytest.raises(InputError, match=f"line 3: .*{message}"):
        read_observations(write(f"year,month,day,hour,x\n2024,1,1,0,1\n{row},2\n"), time_unit="1h")


@pytest.mark.parametrize("name", ["date", "time"])
@pytest.mark.parametrize("hour", ["", "06", "0630"])
def test_compact_dates_are_never_model_time(write, name, hour):
    path = write(f"{name},x\n20240131{hour},1\n20240201{hour},2\n")
    assert read_observations(path, time_unit="1d").times.tolist() == [0, 1]
    with pytest.raises(InputError, match="time_unit"):
        read_observations(path)


def test_a_spreadsheets_day_numbers_are_not_taken_silently(write):
    with pytest.raises(InputError, match="spreadsheet's day number"):
        read_observations(write("date,x\n45304,1\n45305.5,2\n"))
    with pytest.warns(InputNote, match="spreadsheet's day number"):
        read_observations(write("time,x\n45304,1\n45305.5,2\n"))
    path = write("date (days since 1899-12-30),x\n45304,1\n45305.5,2\n")
    series = read_observations(path, time_unit="12h")
    assert (series.times.tolist(), series.time_origin) == ([0, 3], "2024-01-13T00:00:00")
