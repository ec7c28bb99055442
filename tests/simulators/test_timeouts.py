"""Stalled calls, and what is left behind."""

import os
import re
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import glabcjax as gl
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
