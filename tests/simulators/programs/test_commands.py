"""How a program is called."""

import sys
import warnings

import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR


def simulate(simulator, observed=0.0, prior=NORMAL_PRIOR, params=None):
    return gl.Model(prior, simulator, observed).simulate(0, params or {"theta": 0.25})


@pytest.mark.long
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


def arguments_of(templates, params):
    """What the program is given, and the warnings."""
    seen = []

    def parse(text, folder):
        seen.extend(text.splitlines())
        return 0.0

    prior = {name: dist.Normal().expand(np.shape(value)) for name, value in params.items()}
    simulator = gl.program_simulator(["printf", "%s\\n", *templates], parse=parse)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert simulate(simulator, prior=prior, params=params) == 0
    return seen, [str(w.message) for w in caught if w.category is gl.SamplingWarning]


@pytest.mark.parametrize(
    ("template", "params", "argument"),
    [
        ("{rate:.3f}", {"rate": 0.25}, "0.250"),
        ("{v:.1e} {n:03d}", {"v": [1.0, 20.0], "n": 7.0}, "1.0e+00,2.0e+01 007"),
        ("{v[-1]}", {"v": [0.5, 1.5]}, "1.5"),
        ("{m[1][0]} {m[0, -1]:.2f} {m[:,0]}", {"m": [[1.0, 2.0], [3.0, 4.0]]}, "3.0 2.00 1.0,3.0"),
        ("{beta[0]} {beta[1]:g}", {"beta[0]": 0.5, "beta[1]": 2.0}, "0.5 2"),
    ],
)
def test_a_placeholder_that_is_plain_is_filled(template, params, argument):
    assert arguments_of([template], params) == ([argument], [])


@pytest.mark.parametrize("written", ["rtae", "Rate", "rates", " rate ", "rtae:.3f", "rate!r"])
def test_a_misspelt_placeholder_earns_a_warning(written):
    seen, (message,) = arguments_of([f"{{{written}}}"], {"rate": 0.25})
    assert seen == [f"{{{written}}}"] and "Did you mean {rate}?" in message


def test_a_misspelling_is_named_when_the_program_fails_on_it():
    with pytest.raises(RuntimeError) as raised:
        simulate(gl.program_simulator(["printf", "%f", "{thtea}"]))
    assert "Did you mean {theta}?" in "".join(raised.value.__notes__)


def test_a_script_keeps_its_own_braces():
    script = "BEGIN {print x} {n++} ${HOME} {'rate': r} {rate:r} {rate:5} {rtae} x={{rate}} {1,2}"
    seen, messages = arguments_of([script], {"rate": 0.25, "unused": 1.0})
    assert seen == [script.replace("{{rate}}", "{0.25}")] and messages == []


def test_a_placeholder_that_cannot_be_filled_is_named():
    with pytest.raises(IndexError, match=r"\{v\[2\]\}.*shape \(2,\)"):
        arguments_of(["{v[2]}"], {"v": [0.5, 1.5]})
    with pytest.raises(ValueError, match=r"\{n:d\}.*\{n:\.0f\}"):
        arguments_of(["{n:d}"], {"n": 0.5})


ARGPARSE = """
import argparse
parser = argparse.ArgumentParser()
parser.add_argument("--m")
print(parser.parse_args().m.replace(",", " "))
"""


@pytest.mark.parametrize("value", [-3e-05, -2e17, 1e-30])
def test_argparse_takes_any_number(value):
    simulator = gl.program_simulator([sys.executable, "-c", ARGPARSE, "--m", "{theta}"])
    assert simulate(simulator, params={"theta": value}) == np.float32(value)


def test_the_advice_for_an_array_that_looks_like_an_option_works():
    def call(*arguments):
        simulator = gl.program_simulator([sys.executable, "-c", ARGPARSE, *arguments])
        prior = {"m": dist.Normal().expand([2])}
        return simulate(simulator, [0.0, 0.0], prior, {"m": [-1.5, 2.0]})

    with pytest.raises(RuntimeError, match=r"--m=\{m\}"):
        call("--m", "{m}")
    assert call("--m={m}").tolist() == [-1.5, 2]


@pytest.mark.parametrize("stream", ["output", "error"])
def test_a_program_that_prints_on_and_on_is_ended_at_the_limit(stream, tmp_path):
    finished = tmp_path / "finished"
    script = (
        "import sys, time\n"
        "for _ in range(15):\n"
        f"    sys.{'stdout' if stream == 'output' else 'stderr'}.write('#' * 10**7)\n"
        "time.sleep(5)\n"
        f"open({str(finished)!r}, 'w')"
    )
    simulator = gl.program_simulator([sys.executable, "-c", script], parse=lambda *_: 0.0)
    with pytest.raises(RuntimeError, match=f"limit of 100 MB on standard {stream}"):
        simulate(simulator)
    assert not finished.exists()
