import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from ensf_lr.errors import InputError
from ensf_lr.formats import read_ensemble, read_observations

quick = settings(derandomize=True, max_examples=60, deadline=None, database=None)
finite = st.floats(allow_nan=False, allow_infinity=False)
shapes = array_shapes(min_dims=2, max_dims=2, max_side=4)
dialects = st.sampled_from([(",", "."), ("\t", "."), (";", ","), (" ", "."), ("|", ".")])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "data.csv"


@quick
@given(
    values=arrays(float, shapes, elements=finite | st.just(np.nan)),
    dialect=dialects,
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    index=st.booleans(),
    data=st.data(),
)
def test_a_wide_table_round_trips_exactly(path, values, dialect, encoding, index, data):
    times = data.draw(arrays(float, len(values), elements=finite, unique=True))
    frame = pd.DataFrame(values)
    frame.insert(0, "time", times)
    sep, decimal = dialect
    frame.to_csv(
        path, sep=sep, decimal=decimal, encoding=encoding, index=index and sep != " ", na_rep="NA"
    )
    series = read_observations(path)
    assert_array_equal(series.times, np.sort(times))
    assert_array_equal(series.values, values[np.argsort(times)])


@quick
@given(st.dictionaries(st.tuples(st.integers(-3, 3), st.integers(0, 5)), finite, min_size=1))
def test_a_long_table_puts_each_value_in_its_place(path, cells):
    rows = [f"{time},{index},{value!r}\n" for (time, index), value in cells.items()]
    path.write_text("time,index,value\n" + "".join(rows))
    series = read_observations(path)
    rows, columns = np.nonzero(~np.isnan(series.values))
    keys = zip(series.times[rows], series.indices[columns], strict=True)
    assert dict(zip(keys, series.values[rows, columns], strict=True)) == cells


@quick
@given(arrays(float, shapes, elements=finite), st.booleans(), st.booleans())
def test_an_ensemble_round_trips_exactly(path, members, header, index):
    pd.DataFrame(members).to_csv(path, header=header, index=index and header)
    assert_array_equal(read_ensemble(path), members)


@quick
@given(
    st.lists(st.integers(0, 10**7), min_size=1, max_size=5, unique=True),
    st.sampled_from(["%Y-%m-%dT%H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M"]),
)
def test_dates_give_the_elapsed_time(path, minutes, spelling):
    dates = pd.Timestamp("2001-02-03") + pd.to_timedelta(minutes, unit="min")
    path.write_text("time,x\n" + "".join(f"{date},1\n" for date in dates.strftime(spelling)))
    series = read_observations(
        path, time_unit="1h", time_origin="2001-02-03", dayfirst=spelling.startswith("%d")
    )
    assert_array_equal(series.times, np.sort(minutes) / 60)


PIECES = ["time", "index", "value", "std", "x", "0", "1", "2.5", "2024-01-13", "NA", "-", "é"]


@pytest.mark.filterwarnings("ignore::ensf_lr.errors.InputNote")
@settings(quick, max_examples=300)
@given(st.lists(st.sampled_from([*PIECES, *',,,;\t\n\n\n "#']), max_size=25).map("".join))
def test_any_text_is_read_soundly_or_refused_by_name(path, text):
    path.write_text(text, encoding="utf-8")
    try:
        series = read_observations(path)
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert (np.diff(series.times) > 0).all()
        assert len(series.values) == len(series.times)
        assert not np.isinf(series.values).any()
