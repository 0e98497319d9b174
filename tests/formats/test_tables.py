import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ensf_lr.errors import InputError, InputNote
from ensf_lr.formats import read_observations, read_truth

NAN = np.nan
CLEAN = "time,x,y\n0,1.5,-2\n0.5,,1234.25\n2,0.125,3\n"
BODY = CLEAN.partition("\n")[2]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")

AS_SAVED = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Température °C\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\xa0234"),
    "thousands commas": CLEAN.replace("1234.25", '"1,234.25"'),
    "quoted decimal commas": 'time,x,y\n0,"1,5",-2\n"0,5",,"1234,25"\n2,"0,125",3\n',
    "aligned": " time  x     y\n 0     1.5   -2\n 0.5   NA    1234.25\n 2     0.125 3\n",
    "header spelling": " Time (s) , X , Y \n" + BODY,
    "header cell on two lines": 'time,"x\n(m)",y\n' + BODY,
    "title": "Run 5, north; second try\n\n" + CLEAN,
    "padded title": "Run 5,,\n,,\n" + CLEAN,
    "export details": "Date,2024-01-31\nPosition,52.1,13.4\nStation,7\n" + CLEAN,
    "separator hint": "sep=;\n" + SEMICOLONS,
    "comments": '# a "note\n' + CLEAN.replace("\n2,", "\n# 1,2,3\n2,"),
    "units": "time,x,y\ns,m,1/s\n" + BODY,
    "empty rows": CLEAN.replace("\n", "\n\n , ,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the rows": "time,x,y\n" + BODY.replace("\n", ",\n"),
    "row labels": ",time,x,y\n7,0,1.5,-2\n8,0.5,,1234.25\n3,2,0.125,3\n",
    "row labels saved again": "Unnamed: 0,time,x,y\n0,0,1.5,-2\n1,0.5,,1234.25\n2,2,0.125,3\n",
    "reset index": "index,time,x,y\n0,0,1.5,-2\n1,0.5,,1234.25\n2,2,0.125,3\n",
    "numbers as names": "time,0,4\n" + BODY,
    "temperature named T": "t,T,y\n" + BODY,
    "time last": "x,y,time\n1.5,-2,0\n#N/A,1234.25,0.5\n0.125,3,2\n",
    "no header": BODY,
    "no header, title": "Run 5\n" + BODY,
    "unsorted": "time,x,y\n2,0.125,3\n0,1.5,-2\n0.5,NaN,1234.25\n",
    "repeated row": CLEAN + "0,1.5,-2\n",
    "rows that complete each other": CLEAN.replace("0,1.5,-2", "0,1.5,\n0,,-2"),
    "typographic minus": CLEAN.replace("-", "−"),
    "fortran exponent": CLEAN.replace("1.5", "0.15D+01"),
}


@pytest.mark.parametrize("content", AS_SAVED.values(), ids=AS_SAVED)
def test_a_table_as_people_save_it_reads_as_a_clean_one(write, content):
    series = read_observations(write(content))
    assert_array_equal(series.times, [0, 0.5, 2])
    assert_array_equal(series.values, [[1.5, -2], [NAN, 1234.25], [0.125, 3]])
    assert (series.std, series.indices, series.time_origin) == (None, None, None)


REFUSED = [
    ("time,x\n0,1\n\n# note\n1,high\n", "line 5: 'high' in column 'x' is not a number"),
    ("time,x\nabout 0,1\n1,2\n", "line 2: 'about 0' in column 'time'"),
    ("about 0,1\n1,2\n", "line 1: 'about 0'"),
    ("time,x\n0,1\nTotal,1\n", "line 3: 'Total'"),
    ("time,x\n0,1_000\n", "line 2: '1_000'"),
    ("time,x\n0,10²\n", "line 2: '10²'"),
    ("x,time\n1,0\n#DIV/0!,1\n", "line 3: '#DIV/0!'"),
    ("time,x\n0,1\n1,inf\n", "line 3: a value must be finite"),
    ("time,x\n0,1\n,2\n", "line 3: the time is missing"),
    ("time,x\n0,1\ninf,2\n", "line 3: the time is infinite"),
    ("time,x,y\n0,1,2\n1,2\n", "line 3: wrong column count.*has 2.*line 1 has 3"),
    ("time,x,y\n0,1\n1,2,3\n", "line 2: wrong column count"),
    ("time,x\n0,1,5\n1,2,5\n", "line 2: wrong column count"),
    ('time,x\n0,"1\n1,2\n', "line 2: a quote is opened"),
    ("time,x\n0,1\n1,2\n0,3\n", "line 4: conflicting duplicate of line 2.*1.0 there and 3.0"),
    ("time;x\n0;1,5\n1;2.5\n", "line 3: '2.5'.*decimal mark"),
    ("time;x\n0;1,5\n1;2.500\n", "line 3: '2.500'.*data.decimal"),
    ("time;x\n0;987\n1;1.234\n", "line 3: '1.234'.*data.decimal"),
    ("time\tx\n0\t1,234\n", "line 2: '1,234'.*data.decimal"),
    ("x,y\n0,1\n", "line 1: no time column"),
    (",x\n0,1\n", "line 1: no time column"),
    ("time,date,x\n0,1,2\n", "line 1: several time columns"),
    ("time,,y\n0,1,2\n", "line 1: column 2 holds data but has no name"),
    ("time,x,y,std\n0,1,2,3\n", "line 1: 'std' could belong"),
    ("time,index,obs\n0,4,1\n", "line 1: a long table needs a 'value'"),
    ("time,index,value,sigma\n0,4,1,2\n", "line 1: the numbers in column 'sigma'"),
    ("time,index,value,value\n0,4,1,2\n", "line 1: the column 'value' appears 2"),
    ("time,index,value\n0,1.5,1\n", "line 2: the index is 1.5"),
    ("time,index,value\n0,-1,1\n", "line 2: the index is -1"),
    ("time,index,value\n0,,1\n", "line 2: the index is missing"),
    ("time,index,value,std\n0,0,1,0\n", "line 2: std must be positive"),
    ("time,x,y\n0,1,1.2 m\n", "line 2: '1.2 m'"),
    ("time,lat,lon,value\n0,50,7,1\n", "located measurements.*read_located"),
    ("Date,Latitude,Longitude,sst\n2024-01-01,50,7,1\n", "located measurements"),
    ("time,x,value\n0,0.5,1\n", "located measurements"),
    ("time,station,value\n0,north,1\n1,south,2\n", "located measurements"),
    (b"GRIB\0\0\0\2\0\0", "GRIB"),
    (b"HTXA50 EGRR\r\r\nGRIB\0\1\x5c\1", "GRIB"),
    ("time\n0\n1\n", "line 2: has one column"),
    ("time,x\n", "line 1: holds no rows"),
    ("\n\n", "holds no rows"),
    ("", "is empty"),
    ("time,x\n0,1\n\0\0", "line 3: holds a NUL"),
    (CLEAN.encode("utf-16")[:-1], "line 4: is not valid utf-16"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED)
def test_a_wrong_table_is_refused_with_file_line_and_cause(write, content, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read_observations(write(content))


@pytest.mark.parametrize("read", [read_observations, read_truth])
@pytest.mark.parametrize("header", ["time,index,value,std", "# time,index,value,std"])
def test_a_long_table_has_one_column_per_index(write, read, header):
    series = read(write(f"{header}\n1,8,3.5,0.2\n0,8,1.5,\n0,2,2.5,0.1\n1,2,NA,0\n"))
    assert_array_equal(series.times, [0, 1])
    assert_array_equal(series.indices, [2, 8])
    assert series.indices.dtype == np.int64
    assert_array_equal(series.values, [[2.5, 1.5], [NAN, 3.5]])
    assert_array_equal(series.std, [[0.1, NAN], [NAN, 0.2]])
    assert series.names is None


def test_a_long_table_may_have_notes_and_any_column_order(write):
    series = read_observations(write('Note,VALUE,Index,Time\n"calm, dry",1.5,4,0\n,2.5,4,1\n'))
    assert_array_equal(series.values, [[1.5], [2.5]])
    assert_array_equal(series.indices, [4])


def test_a_single_value_column_takes_std_as_its_error(write):
    series = read_observations(write("time,height,std\n0,1.5,0.1\n"))
    assert series.names == ("height",)
    assert_array_equal(series.std, [[0.1]])


@pytest.mark.parametrize(("decimal", "expected"), [(".", 1.234), (",", 1234)])
def test_decimal_settles_an_ambiguous_number(write, decimal, expected):
    assert read_observations(write("time;x\n0;1.234\n"), decimal=decimal).values == expected


def test_semicolons_imply_that_a_comma_is_decimal(write):
    assert read_observations(write("time;x\n0;1,234\n")).values == 1.234


def test_encoding_gives_the_labels_of_another_code_page(write):
    path = write("time,давление\n0,1\n".encode("cp1251"))
    assert read_observations(path, encoding="cp1251").names == ("давление",)


@pytest.mark.parametrize(
    "options", [{"decimal": ";"}, {"encoding": "nonsense"}, {"dayfirst": "no"}, {"variable": "x"}]
)
def test_a_wrong_option_is_named(write, options):
    with pytest.raises(InputError, match=f"data.{next(iter(options))}"):
        read_observations(write(CLEAN), **options)


def test_each_row_of_one_time_and_index_is_an_observation(write):
    path = write("time,index,value,std\n0,1,5,1\n0,3,7,\n0,1,4,2\n1,1,NA,\n1,1,6,3\n")
    series = read_observations(path)
    assert_array_equal(series.indices, [1, 1, 3])
    assert_array_equal(series.values, [[5, 4, 7], [6, NAN, NAN]])
    assert_array_equal(series.std, [[1, 2, NAN], [3, NAN, NAN]])
    with pytest.raises(InputError, match="line 4: conflicting duplicate of line 2"):
        read_truth(path)
    with pytest.warns(InputNote, match="line 3 repeats an earlier row"):
        series = read_observations(write("time,index,value\n0,1,5\n0,1,5\n0,1,4\n0,1,5\n"))
    assert_array_equal(series.values, [[5, 4]])


@pytest.mark.parametrize(
    "content",
    [
        "time,x,sky,z\n0,1,windy,2\n1,3,,4\n",
        "site,time,x,z\nnorth,0,1,2\nnorth,1,3,4\n",
        "time,x,z,Remarks\n0,1,2,\n1,3,4,\n",
        "time,x,z,note\n0,1,2,12\n1,3,4,2nd try\n",
    ],
)
def test_a_column_of_text_is_passed_over_with_a_note(write, content):
    with pytest.warns(InputNote, match="passed over the text in column"):
        series = read_observations(write(content))
    assert series.names == ("x", "z")
    assert_array_equal(series.values, [[1, 2], [3, 4]])


def test_a_track_is_a_series_of_positions(write):
    assert read_observations(write("time,lat,lon\n0,50,7\n")).names == ("lat", "lon")
