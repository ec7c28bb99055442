"""What a program prints, from `program_simulator` to the data."""

import sys

import numpy as np
import pytest

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, listen

MOMENTS = {"mean": 10.0, "sd": 1.0}
TABLE = [[1.5, 2], [3.5, 4]]


def printing(text):
    return gl.program_simulator(["printf", "%s", text])


def simulate(simulator, observed, **options):
    return gl.Model(NORMAL_PRIOR, simulator, observed, **options).simulate(0, {"theta": 0.25})


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("sd = 1\nmean = 10\n", MOMENTS),
        ('{"sd": 1, "mean": 10}', MOMENTS),
        ("B,A\n2,1\n4,3\n", {"a": [1, 3], "b": [2, 4]}),
        ("b,a\n2,1\n4,3\n", {"a": [1, 3], "b": [2, 4]}),
        ("S:10 I:25 R:100", [10, 25, 100]),
        ("sus inf rec\n10 25 100", [10, 25, 100]),
        ("Na,K\n1.5,2\n3.5,4", TABLE),
        ("\x1b[01;31m\x1b[K1.5\x1b[m\x1b[K 2", [1.5, 2]),
        ("0.1000-100 1", [0, 1]),
        ("3,2;4,5", [3.2, 4.5]),
        ('{"a":15}', {"a": 15}),
        ("TRUE 0.5 FALSE 0.7", [1, 0.5, 0, 0.7]),
        ("# Simulating 20 draws on 8 threads\n1.5 2", [1.5, 2]),
    ],
)
def test_output_is_read_as_its_format(printed, expected):
    found = simulate(printing(printed), expected)
    if isinstance(expected, dict):
        assert {name: part.tolist() for name, part in found.items()} == expected
    else:
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-100)


def test_an_empty_last_cell_is_a_gap():
    observed = [[1.5, 2], [3.5, np.nan]]
    found = simulate(printing("a,b\n1.5,2\n3.5,\n"), observed, missing="ignore")
    np.testing.assert_array_equal(found, observed)


def summarised(printed, observed):
    """What a summary is given in a run."""
    seen = []

    def summary(numbers):
        seen.append(np.asarray(numbers))
        return float(np.mean(seen[-1]))

    model = gl.Model(NORMAL_PRIOR, printing(printed), observed, summary=summary, epsilon=1.0)
    listen(gl.sample, 0, model, max_simulations=300)
    return seen[-1]


@pytest.mark.parametrize(
    ("printed", "observed"),
    [
        ("1,234", [0.0]),
        ("3,25\n4,5", [0.0, 0.0]),
        ("(0.5) 1", [0.0, 0.0]),
        ("1.5 ********", [0.0, 0.0]),
        (str(np.arange(2000)), np.zeros(2000)),
        ("1 2\n3 4\n5 6", np.zeros((2, 3))),
    ],
    ids=lambda value: str(value)[:12],
)
@pytest.mark.parametrize("has_summary", [False, True])
def test_what_is_ambiguous_is_an_error_that_quotes_the_line(printed, observed, has_summary):
    with pytest.raises(ValueError, match="parse=") as raised:
        if has_summary:
            summarised(printed, observed)
        else:
            simulate(printing(printed), observed)
    assert printed.split()[-1 if "*" in printed else 0] in str(raised.value)


@pytest.mark.parametrize(
    ("printed", "observed", "said"),
    [
        ("Error 137: solver diverged", 0.0, "'Error 137: solver diverged'"),
        ("Error 137", 0.0, "'Error 137'"),
        ("1.5\nWARNING: step 4096 did not converge\n2.5", np.zeros(3), "'WARNING: step 4096 did"),
        ("   1.0e+03 *\n\n    1.2346    0.0000\n", np.zeros(2), "MATLAB.*fprintf"),
        (
            "# A tibble: 1 × 2\n      a     b\n  <dbl> <dbl>\n1 1235.  0.03",
            np.zeros(2),
            "write.csv",
        ),
        ("mu = 10\nsigma = 1", MOMENTS, "'mu', 'sigma'.*'mean', 'sd'.*Give both the same names"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_messages_displays_and_other_names_are_errors(printed, observed, said):
    with pytest.raises(ValueError, match=said):
        simulate(printing(printed), observed)


@pytest.mark.long
def test_ten_megabytes_are_read_with_no_python_call_for_each_line(tmp_path):
    values = np.random.default_rng(0).normal(size=500_000)
    (tmp_path / "out").write_text("\n".join(map(repr, values.tolist())))
    simulator = gl.program_simulator(["cat", tmp_path / "out"])
    calls = 0

    def count(frame, event, argument):
        nonlocal calls
        calls += 1
        if calls > 50_000:
            sys.setprofile(None)

    sys.setprofile(count)
    try:
        found = simulator(np.random.default_rng(0), {})
    finally:
        sys.setprofile(None)
    assert calls <= 50_000
    np.testing.assert_array_equal(found, values)


def test_a_function_may_call_a_program_and_change_its_numbers():
    program = printing("a = 1\nb = 2\nc = 3\nd = 4")

    def doubled(rng, params):
        numbers = program(rng, params)
        numbers *= 2
        return numbers

    def shortened(rng, params):
        return program(rng, params)[:2]

    assert simulate(gl.host_simulator(doubled), TABLE).tolist() == [[2, 4], [6, 8]]
    assert simulate(gl.host_simulator(shortened), [0, 0]).tolist() == [1, 2]


@pytest.mark.parametrize("printed", ["1.5 ******", "1.5\nError: 137", "x: 1.5\nError: 137"])
def test_unreadable_output_is_a_failed_simulation_if_errors_are_rejected(printed):
    simulator = gl.program_simulator(["printf", printed], on_error="reject")
    assert np.isnan(simulate(simulator, [0.0, 0.0])).all()
