"""How a program is called."""

import sys

import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from glabcjax.simulators.programs import stdout
from tests.helpers import NORMAL_PRIOR


def simulate(simulator, observed=0.0, prior=NORMAL_PRIOR, params=None):
    return gl.Model(prior, simulator, observed).simulate(0, params or {"theta": 0.25})


def test_arguments_arrive_whole_and_no_shell_sees_them(tmp_path, monkeypatch):
    seen = []

    def parse(text, folder):
        seen.extend([text.splitlines(), folder])
        return float((folder / "out").read_text())

    monkeypatch.chdir(tmp_path)
    (tmp_path / "echo.py").write_text(
        "import sys; print(*sys.argv[1:], sep='\\n'); open('out', 'w').write('7')"
    )
    command = [
        sys.executable,
        "echo.py",
        "{v}",
        "-k={v[1]} {k}",
        "{fixed}",
        "{other} {} $(ls); *",
        "{seed}",
    ]
    prior = {"v": dist.Normal().expand([2]), "k": dist.Poisson(3.0), "fixed": 0.1234567890123}
    simulator = gl.program_simulator(command, parse=parse)
    assert simulate(simulator, prior=prior, params={"v": [0.5, 1 / 3], "k": 4}) == 7
    third, ((*lines, seed), folder) = repr(float(np.float32(1 / 3))), seen
    assert lines == [f"0.5,{third}", f"-k={third} 4", "0.1234567890123", "{other} {} $(ls); *"]
    assert 0 < int(seed) < 2**31 and not folder.exists()


def test_a_failing_program_shows_its_command_and_standard_error():
    command = [sys.executable, "-c", "import sys; sys.exit('no convergence')", "{theta}"]
    with pytest.raises(RuntimeError, match=r"(?s)status 1.*0\.25.*no convergence"):
        simulate(gl.program_simulator(command))
    with pytest.raises(TypeError, match="list of arguments"):
        gl.program_simulator("echo 1")
    with pytest.raises(FileNotFoundError, match="not found"):
        gl.program_simulator(["./no-such-program"])


def test_printed_numbers_take_the_observed_shape():
    simulator = gl.program_simulator(["printf", "b,a\\n1,2\\n3,{theta}\\n"])
    assert simulate(simulator, np.zeros(4)).tolist() == [1, 2, 3, 0.25]
    assert simulate(simulator, {"b": [0, 0], "a": [0, 0]})["a"].tolist() == [2, 0.25]
    assert simulate(simulator, {"a": [0, 0], "b": [0, 0]})["a"].tolist() == [2, 0.25]


@pytest.mark.parametrize(
    ("printed", "numbers"),
    [
        (b"\xef\xbb\xbf1.5\r\n-2e3\r\n", [1.5, -2000]),
        ("1.5 2\n".encode("utf-16"), [1.5, 2]),
        (b"[1] 0.5 NA\n[3] 7\n", [0.5, np.nan, 7]),
        (b"# run 12\nt,x1\n1,,3\n", [1, np.nan, 3]),
        (b'{"mean": 1.0D+02, "n": [3, 4]}', [100, 3, 4]),
    ],
)
def test_numbers_as_programs_print_them(printed, numbers):
    np.testing.assert_array_equal(stdout.read_numbers(stdout.decode(printed)), numbers)


@pytest.mark.parametrize("printed", ["1,5 2,5", "1,5;2,5", "2020-01-01 3", "12%", "done"])
def test_output_that_could_be_misread_is_refused(printed):
    with pytest.raises(ValueError, match="parse=|no number"):
        stdout.read_numbers(printed)
