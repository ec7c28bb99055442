"""Runs that are cut again and again, by the clock or by SIGTERM, end with the right posterior."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import glabcjax as gl
from tests.helpers import (
    ENTRY_POINTS,
    NORMAL_PRIOR,
    assert_posterior,
    listen,
    normal_model,
    normal_posterior,
)
from tests.storage.stopping import CALLS_REPEATED

OPTIONS = {
    "sample": {"max_simulations": 8000},
    "smc": {"max_simulations": 30_000, "num_particles": 1000},
    "infer": {"max_simulations": 3000},
}


def assert_right(name, result, epsilon):
    mean, variance = normal_posterior(epsilon=epsilon)
    assert getattr(result, "epsilon", epsilon) == epsilon
    assert_posterior(name, result.samples["theta"], mean, variance**0.5)


@pytest.mark.long
@pytest.mark.parametrize(("name", "seconds"), [("sample", 2500), ("smc", 6000), ("infer", 700)])
def test_max_seconds_on_a_clock_that_each_simulation_moves_by_a_second(
    name, seconds, tmp_path, monkeypatch
):
    calls = []
    monkeypatch.setattr(time, "monotonic", lambda real=time.monotonic: real() / 1000 + len(calls))
    monkeypatch.setattr("glabcjax.checkpoints.population.SAVE_SECONDS", 500)  # or writing is all
    simulator = gl.host_simulator(
        lambda rng, params: calls.append(0) or rng.normal(params["theta"])
    )
    model, cuts = gl.Model(NORMAL_PRIOR, simulator, 1.0, epsilon=0.05 if name == "smc" else 0.5), 0
    options = OPTIONS[name] | {"max_seconds": seconds, "checkpoint": tmp_path}
    options["max_simulations"] *= 2 if name == "smc" else 1
    while True:
        began = len(calls)
        result, messages = listen(getattr(gl, name), 0, model, **options)
        assert len(calls) - began < 1.1 * seconds
        assert result.num_simulations == len(calls) - 3 * cuts  # which each resume repeats
        assert np.isfinite(result.samples["theta"]).all() and result.samples["theta"].size
        if not any("max_seconds" in text for text in messages):
            break
        cuts += 1
        assert cuts < 12 and len(calls) - began > 0.6 * seconds
    assert cuts >= 3
    assert_right(name, result, model.epsilon)
    assert np.array_equal(
        listen(lambda progress: gl.load(tmp_path))[0].samples["theta"], result.samples["theta"]
    )


@pytest.mark.long
def test_a_time_limit_alone_sets_the_length_and_a_hopeless_one_is_an_error():
    result = listen(gl.sample, 0, normal_model(), max_seconds=6)[0]
    assert result.samples["theta"].size >= 8 and not any(
        "max_seconds" in text for text in result.warnings
    )
    slow = gl.Model(NORMAL_PRIOR, gl.host_simulator(lambda rng, p: time.sleep(0.05) or 0.0), 1.0)
    with pytest.raises(ValueError, match="max_seconds=1 allows about"):
        gl.sample(0, slow, max_seconds=1, progress=False)


TERMINATED = """
import json, os, signal, sys, time, numpyro.distributions as dist, glabcjax as gl
name, options, countdown = sys.argv[1], json.loads(sys.argv[2]), int(sys.argv[3])

def simulator(rng, params):
    global countdown
    countdown -= 1
    time.sleep(0.0005)  # or the batch in hand, which is sized by the clock, could finish the run
    if not countdown:
        os.kill(os.getpid(), signal.SIGTERM)
    return rng.normal(params["theta"])

model = gl.Model({"theta": dist.Normal()}, gl.host_simulator(simulator), 1.0, epsilon=0.1)
getattr(gl, name)(0, model, progress=False, **options)
"""


@pytest.mark.long
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_sigterm_saves_before_the_process_ends(name, tmp_path):
    options, saved = OPTIONS[name] | {"checkpoint": str(tmp_path)}, [0]
    options["max_simulations"] *= 1 if name == "infer" else 2
    count = {"sample": 3000, "smc": 1500, "infer": 600}[name]
    for _ in range(3):
        command = [sys.executable, "-c", TERMINATED, name, json.dumps(options), str(count)]
        done = subprocess.run(
            command, env=os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}, timeout=300
        )
        saved.append(json.loads((tmp_path / "run.json").read_text())["executed"])
        repeated = CALLS_REPEATED if saved[-2] else 0  # by a resume, which are not counted
        assert done.returncode == -signal.SIGTERM and saved[-1] >= saved[-2] + count - repeated
    simulator = gl.host_simulator(lambda rng, params: rng.normal(params["theta"]))
    result = listen(
        getattr(gl, name), 0, gl.Model(NORMAL_PRIOR, simulator, 1.0, epsilon=0.1), **options
    )[0]
    assert_right(name, result, 0.1)


def test_a_finished_smc_is_returned_after_three_calls_at_most(tmp_path):
    calls, options = [], OPTIONS["smc"] | {"checkpoint": tmp_path}
    simulator = gl.host_simulator(
        lambda rng, p: calls.append(0) or rng.normal(p["theta"]), batched=True
    )
    model = gl.Model(NORMAL_PRIOR, simulator, 1.0, epsilon=0.5, scale="auto")
    first, count = listen(gl.smc, 0, model, **options)[0], len(calls)
    again = listen(gl.smc, 0, model, **options)[0]
    assert count < len(calls) <= count + 3 and again.model.scale == first.model.scale
    assert np.array_equal(again.samples["theta"], first.samples["theta"])
