"""Stalled calls, external programs, and what is left behind."""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import numpyro.distributions as dist
import psutil
import pytest

import glabcjax as gl
from glabcjax.simulators.programs import stdout
from tests.helpers import NORMAL_PRIOR, assert_moments, listen, normal_posterior, run

SOURCE = r"""
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
int main(int argc, char **argv) {
    unsigned long long z = strtoull(argv[2], 0, 10);
    for (int i = 0; i < 3; i++) z = (z ^ z >> 31) * 0x9E3779B97F4A7C15ull;
    srand48(z >> 32);
    if (drand48() < 0.002) {
        fork();
        FILE *log = fopen(argv[3], "a");
        fprintf(log, "%d\n", getpid());
        fclose(log);
        for (;;) pause();
    }
    printf("x = %.9f\n", atof(argv[1]) + sqrt(-2 * log(1 - drand48())) * cos(6.2831853 *
    drand48()));
}
"""


def is_running(pid):
    return psutil.pid_exists(pid) and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE


def simulate(simulator, observed=0.0, prior=NORMAL_PRIOR, params=None):
    return gl.Model(prior, simulator, observed).simulate(0, params or {"theta": 0.25})


@pytest.mark.long
@pytest.mark.parametrize("kind", ["function", "program"])
def test_one_call_in_500_hangs(kind, tmp_path, monkeypatch):
    log, scratch = tmp_path / "hung", tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))

    def stalling(rng, params):
        if rng.random() < 0.002:
            with log.open("a") as file:
                print(os.getpid(), file=file)
            re.match("(a+)+b", "a" * 99)  # stuck in C code, which holds the interpreter
        return rng.normal(params["theta"])

    options = {"timeout": 1, "executor": 2, "on_error": "reject"}
    simulator = gl.host_simulator(stalling, **options)
    if kind == "program":
        subprocess.run(
            ["cc", "-xc", "-", "-o", tmp_path / "stalling", "-lm"],
            input=SOURCE.encode(),
            check=True,
        )
        simulator = gl.program_simulator(
            [tmp_path / "stalling", "{theta}", "{seed}", log], **options
        )
    model = gl.Model(NORMAL_PRIOR, simulator, 1.0, epsilon=0.5)
    result, messages = listen(gl.sample, 0, model, max_simulations=3000)
    mean, variance = normal_posterior()
    assert_moments(result.samples["theta"], mean, variance**0.5)
    hung = list(map(int, log.read_text().split()))
    assert len(hung) == result.num_failed * (1 + (kind == "program")) > 0
    assert "conditions the posterior on speed" in messages[0]
    assert not any(map(is_running, hung)) and not list(scratch.glob("glabcjax*"))


def test_a_timeout_raises_unless_it_is_rejected():
    with pytest.raises(TimeoutError, match="timeout=0.2"):
        simulate(gl.host_simulator(lambda rng, p: __import__("time").sleep(60), timeout=0.2))
    with pytest.raises(TimeoutError, match="sleep 60"):
        simulate(gl.program_simulator(["sleep", "60"], timeout=0.2))


def test_an_executor_that_cannot_end_a_call_is_refused_at_once():
    with ThreadPoolExecutor(1) as threads, pytest.raises(ValueError, match="no way to end"):
        gl.host_simulator(lambda rng, p: 0, timeout=1, executor=threads)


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


def test_none_is_a_failure_and_the_first_traceback_is_shown():
    def model(fn):
        return gl.Model(NORMAL_PRIOR, gl.host_simulator(fn, on_error="reject"), 1.0, epsilon=0.5)

    result = run(
        model(lambda rng, p: None if p["theta"] < 0 else rng.normal(p["theta"])),
        max_simulations=1000,
    )
    assert result.num_failed > 0 and result.samples["theta"].min() >= 0
    for fn in (gl.sample, gl.infer):
        with pytest.raises(
            ValueError, match=r"(?s)Traceback.*ZeroDivisionError.*parameters.*theta"
        ):
            fn(0, model(lambda rng, p: 1 / 0), max_simulations=300, progress=False)
