"""The reader on its own, against many forms of output."""

import itertools
import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from glabcjax.simulators import data, labels
from glabcjax.simulators.programs import stdout

NAN = np.nan
TABLE = [[1.5, 2], [3.5, 4], [5.5, 6]]
COLUMNS = {"a": [1.5, 3.5, 5.5], "b": [2, 4, 6]}
MOMENTS = {"mean": 10, "sd": 1}
DAYS = pd.date_range("2020", periods=2)
VISITS = pd.DataFrame({"site": list("uuv"), "day": [1, 2, 1], "n": [1, 2, 3]})
VISITS = VISITS.set_index(["site", "day"])


def read(printed, observed, is_checked=True):
    text = stdout.decode(printed) if isinstance(printed, bytes) else printed
    names = labels.labels_of(observed)
    shapes = data.shapes(labels.align("observed", observed, names))
    shapes = tuple(shapes.items()) if isinstance(shapes, dict) else shapes
    output = stdout.read(text)
    output.require_data(names)
    return output.as_data(names, shapes, is_checked)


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
    ("3,2;4,5", [3.2, 4.5]),
    ("1.234,5;-2,5e3;7", [1234.5, -2500, 7]),
    ("1,5\t2,25\n", [1.5, 2.25]),
    ('"1,234.5","2,000"', [1234.5, 2000]),
    ("1\N{NO-BREAK SPACE}234 5", [1234, 5]),
    ("\N{MINUS SIGN}1 +2 .5 5.", [-1, 2, 0.5, 5]),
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
    ("# run 12\nt,x1,x2\n1,,3\n", [1, NAN, 3]),
    ("Report 2024,,\n,,\nt,b,a\n1,2,1.5\n2,4,3.5\n3,6,5.5\n,,\n", COLUMNS),
    ("sep=;\nGroup;\nb;a\n2;1,5\n4;3,5\n6;5,5\nSource: survey;\n", COLUMNS),
    ("Day 1,Day 2\n1,2", [1, 2]),
    ("Day 1\tDay 2\n1\t2", [1, 2]),
    ("Results\nNA 1.5\n2 3", [[NAN, 1.5], [2, 3]]),
    ("Report 2024\t\nb\ta\n2\t1.5\n4\t3.5\n6\t5.5\n", COLUMNS),
    ("5%,95%\n1,2", [1, 2]),
    ("id,2021,2020\nu,2,1\nv,4,3", pd.DataFrame({2020: [1, 3], 2021: [2, 4]})),
    ("b\ta\n2\t\t1.5\n4\t\t3.5\n6\t\t5.5\n", COLUMNS),
    ("b a\n2 1,5\n4 3,5\n6 5,5\n", COLUMNS),
    ("b,a\nkg,m\n2,1.5\n4,3.5\n6,5.5\n", COLUMNS),
    ("a,b\n1,2\n,\n3,4", [[1, 2], [NAN, NAN], [3, 4]]),
    ("true,error\n1,2\n3,4", {"error": [2, 4], "true": [1, 3]}),
    ("site,n\nu,\nv,NA\nw,3", [NAN, NAN, 3]),
    ("x,won\n0.5,T\n0.7,F", [[0.5, 1], [0.7, 0]]),
    ("0 1.5\n1 2.5\n2 3.5", [1.5, 2.5, 3.5]),
    ("t,x\n1,1.5\n2,2.5\n3,3.5", [1.5, 2.5, 3.5]),
    ("day,n\n2,20\n1,10\n", pd.Series([10, 20], index=[1, 2])),
    ("day,n\n02/01/2020,20\n01/01/2020,10", pd.DataFrame({"n": [10, 20]}, index=DAYS)),
    ("day,n\n1/2/2020,20\n1/1/2020,10", pd.DataFrame({"n": [10, 20]}, index=DAYS)),
    ("n,day,site\n3,1,v\n2,2,u\n1,1,u", VISITS),
    ("sus inf rec\n10 25 100\n", [10, 25, 100]),
    ("rec inf sus\n100 25 10\n", {"sus": 10, "inf": 25, "rec": 100}),
    ("Na,K\n1,2\n3,4\n", {"K": [2, 4], "Na": [1, 3]}),
    ("day,n\n2,20\n1,10\n", pd.DataFrame({"n": [10, 20]}, index=[1, 2])),
    ("site n\nv 2\nu 1\n", pd.DataFrame({"site": ["u", "v"], "n": [1, 2]})),
    (",y,x\nv,4,3\nu,2,1", xr.DataArray([[1, 2], [3, 4]], {"r": ["u", "v"], "c": ["x", "y"]})),
    ("v u\nx 3 1\ny 4 2", xr.DataArray([[1, 2], [3, 4]], {"r": ["u", "v"], "c": ["x", "y"]})),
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
    ("error: 3\nmean: 10", {"mean": 10, "error": 3}),
    ("mean = 10\nerror = 3", [10, 3]),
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
    ('Results:\n```json\n{"sd": 1, "mean": 10, "error": null}\n```', MOMENTS),
    ("[1, null, true, NaN]", [1, NAN, 1, NAN]),
    ("{'sd': np.float64(1.0), 'mean': 10}", MOMENTS),
    ("[1.5, nan, -inf]", [1.5, NAN, -np.inf]),
    ("(1.5, 2)", [1.5, 2]),
    ("[(1.5, 2), (3.5, 4), (5.5, 6)]", TABLE),
    # R
    ('"a" "b"\n"1" 1.5 2\n"2" 3.5 4\n"3" 5.5 6\n', TABLE),
    ('"","a","b"\n"1",1.5,2\n"2",3.5,4\n"3",5.5,6\n', TABLE),
    ('"";"a";"b"\n"1";1,5;2\n"2";3,5;4\n"3";5,5;6\n', TABLE),
    # pandas
    (pd.DataFrame(COLUMNS).to_string(index=False), COLUMNS),
    (pd.DataFrame(COLUMNS).to_csv(), TABLE),
    (pd.DataFrame(TABLE).to_csv(), TABLE),
    (pd.DataFrame(COLUMNS).to_json(), TABLE),
    (pd.DataFrame(COLUMNS).to_json(orient="split"), COLUMNS),
    (pd.DataFrame(COLUMNS).to_json(orient="index"), COLUMNS),
    # Fortran
    ("0.1000-100 -0.25+101 1.5D+02 2d0", [1e-101, -0.25e101, 150, 2]),
]


@pytest.mark.parametrize(("printed", "expected"), FORMATS)
@pytest.mark.parametrize("is_checked", [True, False])
def test_a_format_is_read(printed, expected, is_checked):
    assert_same(read(printed, expected, is_checked), expected)


@pytest.mark.parametrize(
    ("printed", "observed", "expected"),
    [
        ("1 2 3\n4 5", [0, 0], [1, 2, 3, 4, 5]),
        ("4 2 3\n4 5 6", [0] * 4, [4, 2, 3, 4, 5, 6]),
        ("1,2\n3,4\n5,6", [[0, 0]], [[1, 2], [3, 4], [5, 6]]),
        ("1 2", [[0, 0], [0, 0]], [[1, 2]]),
        ("b,a\n1,2\n3,4", {"a": [0], "b": [0]}, {"a": [2, 4], "b": [1, 3]}),
        ("x = 1 2 3", [0, 0], [1, 2, 3]),
        ("t,x\n1,5\n2,6\n3,7", [0] * 4, [5, 6, 7]),
        ("day,n\n1,5\n2,6\n3,7", pd.DataFrame({"n": [0, 0]}, index=[1, 2]), {"n": [5, 6, 7]}),
    ],
)
def test_a_summary_takes_any_length(printed, observed, expected):
    assert_same(read(printed, observed, is_checked=False), expected)
    with pytest.raises(ValueError, match="shape"):
        read(printed, observed)


MESSAGES = [
    "Error 137: solver diverged",
    "WARNING: step 4096 did not converge",
    "Error 137",
    "Error: 137",
    "exit code: 137",
    '{"error": "diverged", "step": 4096}',
    "ERROR: out of memory",
    "The solver diverged",
    "Simulating 20 draws on 8 threads",
    "Elapsed 3.2",
    "[12:30:01] INFO 50% done",
    "mean = 3.5 kg",
]
AROUND = [
    ["1.5", "2.5"],
    ["1.5 2", "2.5 3"],
    ["a,b\n1.5,2", "2.5,3"],
    ["site n\nu 2", "v 3"],
    ["x = 1.5", "x = 2.5"],
    ['{"x": 1.5}', '{"x": 2.5}'],
]


@pytest.mark.parametrize("message", MESSAGES)
def test_a_message_is_never_data_wherever_it_stands(message):
    for observed in (0, [0], [0, 0]):
        with pytest.raises(ValueError, match="parse=") as raised:
            read(message, observed, is_checked=False)
        assert message in str(raised.value)
    for lines, place in itertools.product(AROUND, range(3)):
        if (message, lines[-1]) == ("Elapsed 3.2", "v 3") and place:  # which is a row like the rest
            continue
        printed = "\n".join([*lines[:place], message, *lines[place:]])
        for observed in ([0, 0], [0, 0, 0], np.zeros((2, 2)), np.zeros((3, 2)), {"x": [0, 0]}):
            with pytest.raises(ValueError, match="parse="):
                pytest.fail(f"{printed!r} gave {read(printed, observed, is_checked=False)}")


@pytest.mark.parametrize(
    ("printed", "advice"),
    [
        ("[1] 0.5 NA\n[3] 7\n", "write.csv"),
        ("$sd\n[1] 1\n\n$mean\n[1] 10\n", "write.csv"),
        ("     [,1] [,2]\n[1,]  1.5    2\n[2,]  3.5    4\n", "write.csv"),
        ("  b   a\n1 2 1.5\n2 4 3.5\n", "write.csv"),
        ("     a b\n1: 1.5 2\n2: 3.5 4\n", "write.csv"),
        ("# A tibble: 1 × 2\n      a     b\n  <dbl> <dbl>\n1 1235.  0.03", "write.csv"),
        ("   1.0e+03 *\n\n    1.2346    0.0000\n", "fprintf"),
        ("x =\n\n    1.5000    0.2500\n", "fprintf"),
        ("ans = 1.2346", "fprintf"),
        (" Columns 1 through 2:\n 1 2\n Column 3:\n 3\n", "fprintf"),
        ("2-element Vector{Float64}:\n 1.5\n 2.0", "writedlm"),
        ("2×2 Matrix{Float64}:\n 1.5  2\n 3.5  4", "writedlm"),
        ("[1.5 2; 3.5 4]", "writedlm"),
        (str(np.array([1.5, 2])), "tolist"),
        (str(np.array([[1.5], [2]])), "tolist"),
        (str(np.zeros((500, 3))), "tolist"),
        (f"x = {np.array([np.nan, 2])}", "tolist"),
        (str({"a": np.array([1.5, 2])}), "tolist"),
        ("tensor([1.5000, 2.0000])", "tolist"),
        (str(pd.DataFrame(COLUMNS)), "to_csv"),
        (str(pd.DataFrame(TABLE)), "to_csv"),
        (str(pd.DataFrame(COLUMNS).rename_axis("day")), "to_csv"),
        (str(pd.DataFrame({"a": range(99)})), "to_csv"),
        (str(pd.Series(MOMENTS)), "to_csv"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_display_is_refused_with_the_way_to_print_data(printed, advice):
    with pytest.raises(ValueError, match=f"a display by .*{advice}"):
        stdout.read(printed)


@pytest.mark.parametrize(
    ("printed", "observed", "cause"),
    [
        ("1 2\n3 4\n5 6", np.zeros((2, 3)), r"shape \(3, 2\)"),
        ("[[1, 2], [3, 4], [5, 6]]", np.zeros((2, 3)), r"shape \(3, 2\)"),
        ("1 2 3\n4 5 6", pd.DataFrame(COLUMNS), r"shape \(2, 3\)"),
        (json.dumps(COLUMNS), TABLE, r"shape \(2, 3\)"),
        ('{"x": [[1, 2], [3, 4], [5, 6]]}', {"x": np.zeros((2, 3))}, r"shape \(3, 2\)"),
        ("0.1 5\n0.2 6\n0.3 7", [0, 0, 0], r"shape \(3, 2\)"),
        ("mu = 10\nsigma = 1", MOMENTS, "same names"),
        ("mu,sigma\n10,1", pd.Series(MOMENTS), "same names"),
        ("mu 10\nsigma 1", pd.Series(MOMENTS), "same names"),
        ("name,value\nmu,10\nsigma,1", MOMENTS, "same names"),
        ("mean=10 s=1", MOMENTS, "same names"),
        ("status = 3", {"mean": 0}, "same names"),
        ("Columns are sd and mean\n1 10", MOMENTS, "same names"),
        ("a,c\n1,2\n3,4", {"a": [0], "b": [0], "d": [0]}, "same names"),
        ("site,n\nu,1\nw,2", pd.DataFrame({"site": ["u", "v"], "n": [1, 2]}), "same names"),
        ("site,n\nu,1\nv,2\nTotal,3", [0, 0], "total"),
        ("seed = 42\n1 2 3", [0, 0, 0], "no name"),
        ('{"seed": 42, "x": [1, 2, 3]}', [0, 0, 0], "seed"),
        ("a,a,b\n1,2,3", {"a": 0, "b": 0}, "two columns"),
        ('{"a": 1, "a": 2}', 0, "two values"),
        ("1,234", 0, "thousands"),
        ("3,25\n4,5", [0, 0, 0], "decimal"),
        ("1,25\n2,5", [0, 0], "decimal"),
        ("x\n3,25\n4,5", [0, 0], "decimal"),
        ("mean = 3,25", {"mean": 0}, "decimal"),
        ("1,234,567.5", 0, "thousands"),
        ('"1,234","2,345"', [0, 0], "thousands"),
        ("a,b\n1,2\n3,oops\n5,6", np.zeros((3, 2)), "'oops' is not a number"),
        ("site,n\nu,1\nv,oops", [0, 0], "'oops' is not a number"),
        ("a,b\n1,12%\n3,14%", {"a": [0, 0], "b": [0, 0]}, "'12%' in place of a number"),
        ("a,b\n1,2\n3\n5,6", np.zeros((3, 2)), "no row"),
        ("a,b\n1,2\n(0.5),1", np.zeros((2, 2)), "not a number"),
        ("1.5\n2.5\n********", [0, 0, 0], "did not fit"),
        ('{"x": [1, 2,', [0, 0], "cut short"),
        ("done", 0, "no number"),
        ("", 0, "no number"),
    ],
    ids=lambda value: repr(value)[:30],
)
@pytest.mark.parametrize("is_checked", [True, False])
def test_what_could_be_misread_is_refused(printed, observed, cause, is_checked):
    with pytest.raises(ValueError, match=f"(?s){cause}.*parse="):
        read(printed, observed, is_checked)


@pytest.mark.parametrize(
    "cell", ["1'234", "(0.5)", "***", "1.5-2.5", "3*1.5", "1_0", "12%", "1+2j"]
)
@pytest.mark.parametrize("layout", ["{}", "1 {}", "{}\n1", "1\n{}", "1,{}\n2,{}", "x = {}\ny = 2"])
def test_what_is_nearly_a_number_is_refused(cell, layout):
    with pytest.raises(ValueError, match=re.escape(cell)):
        stdout.read(layout.format(cell, cell))


def test_a_long_table_is_read_whole_past_rows_that_need_care():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 2)), columns=["a", "b"])
    frame.iloc[[0, 700, 2999], 1] = NAN
    sites = ["York, UK" if row % 911 == 5 else f"s{row}" for row in frame.index]
    text = frame.assign(site=sites).to_csv(index=False)
    expected = frame[["b", "a"]]
    assert_same(read(text, expected), expected)


def test_the_reader_imports_neither_jax_nor_pandas():
    check = "import sys, glabcjax.simulators.programs.program\n"
    check += "assert not {'jax', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
