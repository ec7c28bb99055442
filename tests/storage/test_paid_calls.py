"""`infer` keeps each call that it has paid for, however it is stopped."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, assert_learnt, infer, listen
from tests.storage.stopping import CALLS_REPEATED

STALLS_AFTER = 350
PROGRAM = f"""
import signal, sys, time
import glabcjax as gl, numpyro.distributions as dist

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits none
calls = []

def simulator(rng, params):
    calls.append(0)
    time.sleep(0.1 if len(calls) > {STALLS_AFTER} - 5 else 0)
    if len(calls) > {STALLS_AFTER}:
        print("stalled", flush=True)
        time.sleep(600)
    return rng.normal(params["theta"])

model = gl.Model({{"theta": dist.Normal(0.0, 1.0)}}, gl.host_simulator(simulator), 1.0)
gl.infer(0, model, checkpoint=sys.argv[1], progress=False)
"""


def saved_calls(folder):
    return json.loads((folder / "run.json").read_text())["executed"]


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT", "SIGTERM"])
def test_a_signal_during_a_long_call_loses_none_that_ended(name, tmp_path):
    command = [sys.executable, "-c", PROGRAM, tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        try:
            assert child.stdout.readline() == b"stalled\n"
            patience = time.monotonic() + 60
            while name == "SIGKILL" and saved_calls(tmp_path) < STALLS_AFTER:
                assert time.monotonic() < patience
                time.sleep(0.2)
            child.send_signal(getattr(signal, name))
            child.wait(60)
        finally:
            child.kill()
    assert saved_calls(tmp_path) == STALLS_AFTER


@pytest.mark.long
def test_calls_that_ended_out_of_order_are_not_repeated_and_change_no_draw(tmp_path):
    from concurrent.futures import ThreadPoolExecutor

    calls = []

    def fragile(rng, params):
        calls.append(0)
        if len(calls) == 60:
            time.sleep(0.5)  # while later chunks end
            raise OSError("The node went down.")
        return rng.normal(params["theta"])

    with ThreadPoolExecutor(3) as pool:
        model = gl.Model(NORMAL_PRIOR, gl.host_simulator(fragile, executor=pool), 1.0)
        with pytest.raises(OSError, match="node"):
            infer(model, 1000, checkpoint=tmp_path)
        before, kept = len(calls), saved_calls(tmp_path)
        resumed = infer(model, 1000, checkpoint=tmp_path)
        assert kept > 60 and 0 < len(calls) - before - (1000 - kept) <= CALLS_REPEATED
        whole = infer(model, 1000)
    assert np.array_equal(resumed.samples["theta"], whole.samples["theta"])
    assert np.array_equal(resumed.simulations[1], whole.simulations[1])
    assert_learnt(resumed.samples["theta"], 0.5, 0.5**0.5, 1000)


def test_stored_simulations_with_corrected_parameters_are_another_run(tmp_path):
    def stop(rng, params):
        raise KeyboardInterrupt

    rng = np.random.default_rng(0)
    theta = rng.normal(size=20)
    outputs = rng.normal(theta)
    model = gl.Model(NORMAL_PRIOR, gl.host_simulator(stop), 1.0)
    options = {"max_simulations": 500, "checkpoint": tmp_path}
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            listen(gl.infer, 0, model, simulations=({"theta": theta}, outputs), **options)
    with pytest.raises(ValueError, match="simulations' parameters"):
        listen(gl.infer, 0, model, simulations=({"theta": -theta}, outputs), **options)
