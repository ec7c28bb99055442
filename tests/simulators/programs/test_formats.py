"""The reader on its own, against many forms of output."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from glabcjax.simulators import data, labels
from glabcjax.simulators.programs import dialects, stdout

NAN = np.nan
TABLE = [[1.5, 2], [3.5, 4], [5.5, 6]]
COLUMNS = {"a": [1.5, 3.5, 5.5], "b": [2, 4, 6]}
MOMENTS = {"mean": 10, "sd": 1}


def read(printed, observed, is_checked=True):
    text = dialects.decode(printed) if isinstance(printed, bytes) else printed
    names = labels.labels_of(observed)
    shapes = data.shapes(labels.align("observed", observed, names))
    shapes = tuple(shapes.items()) if isinstance(shapes, dict) else shapes
    return stdout.read(text).as_data(names, shapes, is_checked)


def assert_same(found, expected):
    if isinstance(expected, dict | pd.DataFrame):
        expected = labels.align("expected", expected, labels.labels_of(expected))
        assert found.keys() == expected.keys()
        for name in expected:
            assert_same(found[name], expected[name])
    else:
        assert np.shape(found) == np.shape(expected)
        np.testing.assert_allclose(found, expected, rtol=1e-15)


FORMATS = [
    # plain numbers
    (b"\xef\xbb\xbf1.5\r\n-2e3\r\n", [1.5, -2000]),
    ("1.5 2\n".encode("utf-16"), [1.5, 2]),
    ("1 2 3\n4 5\n", [1, 2, 3, 4, 5]),
    ("1, 2, 3,\n", [1, 2, 3]),
    ("1,2,\n3,4,\n", [[1, 2], [3, 4]]),
    ("1\t2\t\n3\t4\t\n", [[1, 2], [3, 4]]),
    ("\t1\t2\n\t3\t4\n", [[1, 2], [3, 4]]),
    ("1\t\t3\n4\t5\t6", [[1, NAN, 3], [4, 5, 6]]),
    ("1\t\t2\n30000\t4\n", [[1, 2], [30000, 4]]),
    ("1,2,3\n4,5,\n", [[1, 2, 3], [4, 5, NAN]]),
    ("1,234", [1, 234]),
    ("3,25\n4,50\n", [[3, 25], [4, 50]]),
    ("1;2;3", [1, 2, 3]),
    ("1 2; 3 4", [[1, 2], [3, 4]]),
    ("1,2,3;4,5,6", [[1, 2, 3], [4, 5, 6]]),
    ("3,2;4,5", [3.2, 4.5]),
    ("1.234,5;-2,5e3;7", [1234.5, -2500, 7]),
    ("1,5\t2,25\n", [1.5, 2.25]),
    ('"1,234.5","2,000"', [1234.5, 2000]),
    ("1\N{NO-BREAK SPACE}234 5", [1234, 5]),
    ("\N{MINUS SIGN}1 +2 .5 5. 0x1.8p+1", [-1, 2, 0.5, 5, 3]),
    ("nan -inf Inf NA -nan(ind) 1.#INF None", [NAN, -np.inf, np.inf, NAN, NAN, np.inf, NAN]),
    ("TRUE 0.5 FALSE 0.7", [1, 0.5, 0, 0.7]),
    ("\x1b[01;31m\x1b[K1\x1b[m\x1b[K2.5 3", [12.5, 3]),
    ("# run 12\n1 2 # of 3\n", [1, 2]),
    ("Results\n=======\n1 2.5\n2 3.5\nDone.\n", [[1, 2.5], [2, 3.5]]),
    ("**********\n1 2\n**********\n", [1, 2]),
    ("Running ...\n1 2", [1, 2]),
    ("No missing values\n1 2", [1, 2]),
    ("1 2 3 4\n5 6 7 8\n9 10 11 12\n13 14 15 16", np.arange(1, 17).reshape(2, 2, 4)),
    ("1 2\n3 4\n5 6", [1, 2, 3, 4, 5, 6]),
    # tables
    ("b,a\n2,1.5\n4,3.5\n6,5.5\n", COLUMNS),
    ("B,A\n2,1.5\n4,3.5\n6,5.5\n", pd.DataFrame(COLUMNS)),
    ("t b a\n.1 2 1.5\n.2 4 3.5\n.3 6 5.5\n", COLUMNS),
    ("b (kg),a [m]\n2,1.5\n4,3.5\n6,5.5\n", COLUMNS),
    ("b (kg) a (m)\n2 1.5\n4 3.5\n6 5.5\n", COLUMNS),
    ("b;a\n2;1,5\n4;3,5\n6;5,5\n", COLUMNS),
    ("b,a,\n2,1.5,\n4,3.5,\n6,5.5,\n", COLUMNS),
    ("b,a\n2,1.5,\n4,3.5,\n6,5.5,\n", COLUMNS),
    ("b,a\n2,1.5\nb,a\n4,3.5\n6,5.5\n", COLUMNS),
    ("b,a\n2,1.5\n,\n4,3.5\n6,5.5\n", COLUMNS),
    ("# b a\n2 1.5\n4 3.5\n6 5.5\n", COLUMNS),
    ("a 1.5 3.5 5.5\nb 2 4 6\n", COLUMNS),
    ("b,2,4,6\na,1.5,3.5,5.5\n", COLUMNS),
    ("1.5 2\n3.5 4\n5.5 6\n", COLUMNS),
    ("| b | a |\n|--:|--:|\n| 2 | 1.5 |\n| 4 | 3.5 |\n| 6 | 5.5 |\n", COLUMNS),
    ("date,b,a\n2020-01-01,2,1.5\n2020-01-02,4,3.5\n2020-01-03,6,5.5\n", COLUMNS),
    ('site,b,a\n"York, UK",2,1.5\nsite 2,4,3.5\nx,6,5.5\n', COLUMNS),
    ("2020-01-01 3\n2020-01-02 4\n", [3, 4]),
    ("x,note\n1.5,\n2.5,ok", [1.5, 2.5]),
    ('x,note\n1.5,"two\nlines"\n2.5,a;b', [1.5, 2.5]),
    ("b,a\nkg/m,-\n2,1.5\n4,3.5\n6,5.5\n", COLUMNS),
    (" Final values\n 1.5 2.5 3.5", [1.5, 2.5, 3.5]),
    ("a,b\n1,\n2,3\n", [[1, NAN], [2, 3]]),
    ("a,b\n1,\n2,\n", [[1, NAN], [2, NAN]]),
    ("# run 12\nt,x1\n1,,3\n", [1, NAN, 3]),
    ("sus inf rec\n10 25 100\n", [10, 25, 100]),
    ("rec inf sus\n100 25 10\n", {"sus": 10, "inf": 25, "rec": 100}),
    ("Na,K\n1,2\n3,4\n", {"K": [2, 4], "Na": [1, 3]}),
    ("day,n\n2,20\n1,10\n", pd.DataFrame({"n": [10, 20]}, index=[1, 2])),
    ("site n\nv 2\nu 1\n", pd.DataFrame({"site": ["u", "v"], "n": [1, 2]})),
    ("  y x\nv 4 3\nu 2 1", xr.DataArray([[1, 2], [3, 4]], {"r": ["u", "v"], "c": ["x", "y"]})),
    ("  v u\nx 3 1\ny 4 2", xr.DataArray([[1, 2], [3, 4]], {"r": ["u", "v"], "c": ["x", "y"]})),
    # names and values
    ("sd = 1\nmean = 10\n", MOMENTS),
    ("sd = 1\nmean = 10\n", pd.Series(MOMENTS)),
    ("sd = 1\nmean = 10\n", [1, 10]),
    ("SD: 1, Mean: 10", MOMENTS),
    ("sd=1,mean=10", MOMENTS),
    ("sd=1; mean=10;", MOMENTS),
    ("sd 1\nmean 10", MOMENTS),
    ("sd\t1\nmean\t10", MOMENTS),
    ("sd,mean\n1,10", pd.Series(MOMENTS)),
    ("name,value\nsd,1\nmean,10", MOMENTS),
    ("seed = 7\nmodel = SIR\nsd = 1\nmean = 10\n", MOMENTS),
    ("sd NA\nmean 10", {"mean": 10, "sd": NAN}),
    ("10 1", MOMENTS),
    ("Result: sd=1 mean=10", MOMENTS),
    ("Moments(sd=1, mean=10)", MOMENTS),
    ("sd -> 1\nmean -> 10", MOMENTS),
    ("# sd,mean\n# in metres\n1,10", MOMENTS),
    ("S:10 I:25 R:100", [10, 25, 100]),
    ("R:100 S:10 I:25", {"S": 10, "I": 25, "R": 100}),
    ("inf=25 sus=10", {"sus": 10, "inf": 25}),
    ("final size: 3\npeak day: 4", {"peak_day": 4, "final_size": 3}),
    ("b=2 a=1.5\nb=4 a=3.5\nb=6 a=5.5", COLUMNS),
    ("b = 2\na = 1.5\nb = 4\na = 3.5\nb = 6\na = 5.5", COLUMNS),
    ("b = 2 4\n 6\na = 1.5 3.5\n 5.5", COLUMNS),
    ("b = [2, 4,\n 6]\na = [1.5, 3.5, 5.5]", COLUMNS),
    ("b:\n2\n4\n6\na:\n1.5\n3.5\n5.5", COLUMNS),
    ("x[1] = 5\nx[0] = 4\ny = 6", {"x": [4, 5], "y": 6}),
    ("x = 1\nx = 2\nx = 3\nx = 4\nx = 5\nx = 6", np.arange(1, 7)),
    # JSON, and Python's literals
    ('{"a":15}', 15),
    ('{"sd":1,"mean":10}', MOMENTS),
    ('{"note": "run #2, v1", "stats": {"sd": 1, "mean": "10"}}', MOMENTS),
    ('{\n "b": [2, 4, 6],\n "a": [\n1.5,\n3.5,\n5.5\n]\n}', COLUMNS),
    ('{"b":2,"a":1.5}\n{"a":3.5,"b":4}\n{"b":6,"a":5.5}\n', COLUMNS),
    ('[{"a":1.5,"b":2},{"b":4,"a":3.5},{"a":5.5,"b":6}]', TABLE),
    ('{"mean": 1.0D+02, "n": [3, 4]}', [100, 3, 4]),
    ("[1, null, true, NaN]", [1, NAN, 1, NAN]),
    ("{'sd': np.float64(1.0), 'mean': 10}", MOMENTS),
    ("{'b': array([2, 4, 6]), 'a': array([1.5, 3.5, 5.5], dtype=float32)}", COLUMNS),
    ("(1.5, 2)", [1.5, 2]),
    ("[(1.5, 2), (3.5, 4), (5.5, 6)]", TABLE),
    ("[1.5 2; 3.5 4; 5.5 6]", TABLE),
    ("[1.5 2]\n[3.5 4]\n[5.5 6]", TABLE),
    ("[1.0 -- 3.0]", [1, NAN, 3]),
    ("tensor([1.5000, 2.0000], dtype=torch.float64)", [1.5, 2]),
    ("3×2 Matrix{Float64}:\n 1.5  2\n 3.5  4\n 5.5  6", TABLE),
    # R
    ("[1] 0.5 NA\n[3] 7\n", [0.5, NAN, 7]),
    (" [1] 1 2\n [3] 3 4\n [5] 5 6\n", [[1, 2, 3], [4, 5, 6]]),
    ("     [,1] [,2]\n[1,]  1.5    2\n[2,]  3.5    4\n[3,]  5.5    6\n", TABLE),
    ("     [,1]\n[1,] 1.5\n[2,] 3.5\n[3,] 5.5\n     [,2]\n[1,] 2\n[2,] 4\n[3,] 6\n", TABLE),
    ("  b   a\n1 2 1.5\n2 4 3.5\n3 6 5.5\n", COLUMNS),
    ("    a b\n7 1.5 2\n3 3.5 4\n9 5.5 6\n", TABLE),
    ('"a" "b"\n"1" 1.5 2\n"2" 3.5 4\n"3" 5.5 6\n', TABLE),
    ('"","a","b"\n"1",1.5,2\n"2",3.5,4\n"3",5.5,6\n', TABLE),
    ('"";"a";"b"\n"1";1,5;2\n"2";3,5;4\n"3";5,5;6\n', TABLE),
    ("# A tibble: 3 × 2\n      a     b\n  <dbl> <int>\n1   1.5  2\n2   3.5  4\n3   5.5  6", TABLE),
    ("     a b\n1: 1.5 2\n2: 3.5 4\n3: 5.5 6\n", TABLE),
    ("  sd mean \n   1   10 \n", MOMENTS),
    ("  sd \n   1 \nmean \n  10 \n", MOMENTS),
    ("  0%  50% 100% \n   1    2    3 \n", [1, 2, 3]),
    ("   Min. 1st Qu.  Median    Max. \n      1       2       3       4 \n", [1, 2, 3, 4]),
    ("$sd\n[1] 1\n\n$mean\n[1] 10\n", MOMENTS),
    ("[[1]]\n[1] 5\n\n[[2]]\n[1] 6\n", [5, 6]),
    ('[1] "sd = 1"\n[1] "mean = 10"\n', MOMENTS),
    ("Time Series:\nStart = 1 \nEnd = 2 \nFrequency = 1 \n[1] 5 6\n", [5, 6]),
    # pandas
    (str(pd.DataFrame(COLUMNS)), TABLE),
    (str(pd.DataFrame(TABLE)), TABLE),
    (str(pd.DataFrame(COLUMNS).rename_axis("day")), TABLE),
    (str(pd.DataFrame(COLUMNS, index=pd.date_range("2020", periods=3))), TABLE),
    (str(pd.Series([1.5, 2], name="x")), [1.5, 2]),
    (str(pd.Series({"sd": 1, "mean": 10})), MOMENTS),
    (pd.DataFrame(COLUMNS).to_csv(), TABLE),
    (pd.DataFrame(TABLE).to_csv(), TABLE),
    (pd.DataFrame(COLUMNS).to_json(), TABLE),
    (pd.DataFrame(COLUMNS).to_json(orient="split"), COLUMNS),
    (pd.DataFrame(COLUMNS).to_json(orient="index"), COLUMNS),
    # MATLAB and Fortran
    ("x =\n\n   1.0e+03 *\n\n    1.5000    0.2500\n", [1500, 250]),
    ("sd =\n\n     1\n\n\nmean =\n\n    10\n", MOMENTS),
    ("x =\n  Column 1\n 1.5\n 3.5\n 5.5\n  Column 2\n 2\n 4\n 6\n", TABLE),
    (" Columns 1 through 2:\n 1 2\n 4 5\n Column 3:\n 3\n 6\n", [[1, 2, 3], [4, 5, 6]]),
    (" T F T\n", [1, 0, 1]),
    ("0.1000-100 -0.25+101 1.5D+02 2d0", [1e-101, -0.25e101, 150, 2]),
]


@pytest.mark.parametrize(("printed", "expected"), FORMATS)
@pytest.mark.parametrize("is_checked", [True, False])
def test_a_format_is_read_with_no_warning(printed, expected, is_checked):
    found, warning = read(printed, expected, is_checked)
    assert_same(found, expected)
    assert warning is None


@pytest.mark.parametrize(
    ("printed", "expected", "quoted"),
    [
        ("Simulating 20 draws on 8 threads\n1 2 3", [1, 2, 3], "Simulating 20 draws on 8"),
        ("1 2 3\nDone in 3.2 s", [1, 2, 3], "Done in 3.2 s"),
        ("1 2 3\nElapsed 3.2", [1, 2, 3], "Elapsed 3.2"),
        ("Starting simulation\nSeed 42\n1\n2\n3", [1, 2, 3], "Starting"),
        ("The mean is 4.2.", 4.2, "The mean"),
        ("1\t\t3", [1, NAN, 3], "two tabs"),
        ("seed = 42\n1 2 3", [1, 2, 3], "seed = 42"),
        ("seed: 42\nx: 1 2 3", [1, 2, 3], "seed: 42"),
        ("sim v1.2 started 2020-01-01 12:30:01\n1 2 3", [1, 2, 3], "started 2020"),
        ("[12:30:01] INFO 50% done\n1 2 3", [1, 2, 3], "INFO"),
        ("Using 4 threads\na,b\n1.5,2\n3.5,4\n5.5,6", TABLE, "Using 4 threads"),
        ('Using 4 threads\n{"sd": 1,\n"mean": 10}', MOMENTS, "Using 4 threads"),
        ('{"seed": 42, "x": [1, 2, 3]}', [1, 2, 3], "seed"),
        ("The mean is 3.5 after 20 steps", [3.5, 20], "The mean is"),
        ("It took 3 tries\n1 2", [3, 1, 2], "It took 3"),
        ("mean = 3.5 kg", 3.5, "3.5 kg"),
        ("3.5 +/- 0.5", [3.5, 0.5], "+/-"),
        ("Day 1: 5\nDay 2: 7\nDay 3: 9", [5, 7, 9], "Day 1: 5"),
        ("0 1.5\n1 2.5\n2 3.5", [1.5, 2.5, 3.5], "0 1.5"),
        ("t,x\n1,1.5\n2,2.5\n3,3.5", [1.5, 2.5, 3.5], "t,x"),
        (",a\n0,5\n1,6", [[0, 5], [1, 6]], ",a"),
        ("0,1,2\n1.5,2,3\n4,5,6", [[1.5, 2, 3], [4, 5, 6]], "0,1,2"),
        ("3,2;4,5", [[3, 2], [4, 5]], "3,2;4,5"),
        ("a,b\n1,2\n,\n3,4", [[1, 2], [NAN, NAN], [3, 4]], "','"),
        (" T 0.5 F 0.7", [1, 0.5, 0, 0.7], "T 0.5"),
        ("TRUE 0.5 FALSE 0.7", [0.5, 0.7], "TRUE"),
    ],
)
def test_the_observed_shape_settles_a_doubt_and_a_summary_cannot(printed, expected, quoted):
    found, warning = read(printed, expected)
    assert_same(found, expected)
    assert warning is None
    found, warning = read(printed, expected, is_checked=False)
    assert_same(found, expected)
    assert quoted in warning and "parse=" in warning


@pytest.mark.parametrize(
    ("printed", "observed", "expected", "quoted"),
    [
        ("1 2 3\n4 5", [0, 0], [1, 2, 3, 4, 5], None),
        ("1,2\n3,4\n5,6", [[0, 0]], [[1, 2], [3, 4], [5, 6]], None),
        ("1 2", [[0, 0], [0, 0]], [[1, 2]], None),
        ("b,a\n1,2\n3,4", {"a": [0], "b": [0]}, {"a": [2, 4], "b": [1, 3]}, None),
        ("x = 1 2 3", [0, 0], [1, 2, 3], None),
        (str(pd.DataFrame(COLUMNS)), [[0, 0]], TABLE, None),
        (str(pd.Series([5, 6, 7])), [0, 0], [5, 6, 7], None),
        ("Made 3 draws\n1 2 3", [0, 0], [1, 2, 3], "Made 3 draws"),
        ("n = 3\n1 2 3", [0, 0], [3, 1, 2, 3], "n = 3"),
        ("1,234.5\n2,000.5", [0, 0, 0], [[1, 234.5], [2, 0.5]], "1,234.5"),
        ("0 5\n1 6\n2 7", [0] * 4, [[0, 5], [1, 6], [2, 7]], "0 5"),
        ("sd = 1\nmean = 10\nsd = 2", MOMENTS, {"mean": 10, "sd": [1, 2]}, None),
        ("1,2,", [0, 0, 0], [1, 2], "1,2,"),
        ("3,25\n4,5", [0, 0, 0], [[3, 25], [4, 5]], "3,25"),
        ("1.5\n********\n2.5", [0, 0, 0], [1.5, 2.5], "****"),
        ("0.1 5\n0.2 6\n0.3 7", [0, 0, 0], [[0.1, 5], [0.2, 6], [0.3, 7]], "0.1 5"),
    ],
)
def test_a_summary_takes_any_length(printed, observed, expected, quoted):
    found, warning = read(printed, observed, is_checked=False)
    assert_same(found, expected)
    assert warning is None if quoted is None else quoted in warning


@pytest.mark.parametrize("printed", ["mu = 10\nsigma = 1", "mu,sigma\n10,1", "mean=10 s=1"])
def test_other_names_are_matched_by_position_with_a_warning(printed):
    found, warning = read(printed, MOMENTS)
    assert_same(found, MOMENTS)
    assert "by position" in warning


@pytest.mark.parametrize(
    ("printed", "observed", "cause"),
    [
        ("1 2\n3 4\n5 6", np.zeros((2, 3)), r"shape \(3, 2\)"),
        ("[[1, 2], [3, 4], [5, 6]]", np.zeros((2, 3)), r"shape \(3, 2\)"),
        ("1 2 3\n4 5 6", pd.DataFrame(COLUMNS), r"shape \(2, 3\)"),
        (json.dumps(COLUMNS), TABLE, r"shape \(2, 3\)"),
        ('{"x": [[1, 2], [3, 4], [5, 6]]}', {"x": np.zeros((2, 3))}, r"shape \(3, 2\)"),
        ("sd = 1\nmu = 10", MOMENTS, "names"),
        ("The sd is 1 and the mean is 10", MOMENTS, "names"),
        ("1 sd\n10 mean", MOMENTS, "names"),
        ("1'234", 0, "not quite"),
        ("Columns are sd and mean\n1 10", MOMENTS, "names"),
        ("a,a,b\n1,2,3", {"a": 0, "b": 0}, "two columns"),
        ('{"a": 1, "a": 2}', 0, "two values"),
        ("1,234", 0, "thousands"),
        ("3,25\n4,5", [0, 0], "decimal"),
        ("x\n3,25\n4,5", [0, 0], "decimal"),
        ("x = 3,25", 0, "decimal"),
        ("mean = 3,25", {"mean": 0}, "decimal"),
        ("1,234,567.5", 0, "thousands"),
        ("1,5 2,5", [0, 0], "decimal"),
        ('"1,234","2,345"', [0, 0], "thousands"),
        ("(0.5) 1", [0, 0], "negative"),
        ("a,b\n1,2\n(0.5),1", np.zeros((2, 2)), "negative"),
        ("a,b\n1,2\n3,oops\n5,6", np.zeros((3, 2)), "'oops' in the column"),
        ("a,c\n1,2\n3,4", {"a": [0], "b": [0], "d": [0]}, "nothing under"),
        ("1.5 ********", [0, 0], "did not fit"),
        ("x = ******\ny = 2", [0, 0], "did not fit"),
        ("1.5-2.5", [0, 0], "not quite"),
        ("3*1.5", [0, 0, 0], "not quite"),
        ("1_000 2", [0, 0], "not quite"),
        ("12%", 0, "not quite"),
        ("1+2j", 0, "not quite"),
        ("2020-01-01 3", 0, "not quite"),
        (str(np.arange(2000)), np.zeros(6), "left out"),
        (str(np.zeros((500, 3))), np.zeros((6, 3)), "left out"),
        (str(pd.DataFrame({"a": range(99)})), np.zeros(10), "left out"),
        (str(pd.Series(range(99))), np.zeros(10), "left out"),
        (pd.DataFrame(np.eye(9)).to_string(max_cols=4), np.zeros((9, 4)), "left out"),
        ('[1] 1 2\n [ reached getOption("max.print") -- omitted 5 entries ]', [0, 0], "left out"),
        (", , 1\n\n     [,1]\n[1,]    1\n", 0, "slice"),
        ('{"x": [1, 2,', [0, 0], "cut short"),
        ("[" * 5000 + "1" + "]" * 5000, 0, "nested"),
        ("1 2".encode("utf-16-le") * 2, [0, 0], "binary"),
        ("done", 0, "no number"),
    ],
    ids=lambda value: repr(value)[:30],
)
@pytest.mark.parametrize("is_checked", [True, False])
def test_what_could_be_misread_is_refused(printed, observed, cause, is_checked):
    with pytest.raises(ValueError, match=f"(?s){cause}.*parse="):
        read(printed, observed, is_checked)


def test_a_long_table_is_read_whole_past_rows_that_need_care():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 2)), columns=["a", "b"])
    frame.iloc[[0, 700, 2999], 1] = NAN
    sites = ["York, UK" if row % 911 == 5 else f"s{row}" for row in frame.index]
    text = frame.assign(site=sites).to_csv(index=False)
    expected = frame[["b", "a"]]
    assert_same(read(text, expected)[0], expected)


def test_the_reader_imports_no_jax():
    check = "import sys, glabcjax.simulators.programs.program; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True)
