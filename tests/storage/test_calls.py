"""No host call that has ended is paid for twice, but for the few that a resume repeats."""

import shutil
import time

import numpy as np
import pytest

import glabcjax as gl
from glabcjax.runtime.ledger import Calls, Ledger
from glabcjax.simulators.worker import Chunk
from tests.helpers import NORMAL_PRIOR, listen, mixed
from tests.storage.stopping import CALLS_REPEATED, manifest


class Simulator:
    def __init__(self):
        self.calls = 0
        self.ended = 0  # simulations, but for those of calls made before
        self.repeated = 0  # calls
        self.seen = set()
        self.at_call = {}

    def __call__(self, rng, params):
        self.calls += 1
        self.at_call.get(self.calls, lambda: None)()
        outputs = rng.normal(params["theta"])
        if np.asarray(outputs).tobytes() in self.seen:
            self.repeated += 1
        else:
            self.ended += params["theta"].size
        self.seen.add(np.asarray(outputs).tobytes())
        return outputs


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("name", "options", "batched"),
    [
        ("sample", {"max_simulations": 4000}, False),
        ("smc", {"max_simulations": 4000, "num_particles": 300}, False),
        pytest.param("sample", {"max_simulations": 4000}, True, marks=pytest.mark.long),
    ],
)
def test_ctrl_c_loses_no_call_and_changes_no_draw(name, options, batched, tmp_path):
    simulator = Simulator()
    host = gl.host_simulator(simulator, batched=batched, batch_size=7)
    model = gl.Model(NORMAL_PRIOR, host, 1.0, epsilon=0.2, scale="auto")
    whole = listen(getattr(gl, name), 0, model, **options)[0]
    stops = [int(share * simulator.calls) for share in (0.005, 0.1, 0.6, 0.63, 0.9)]
    simulator.__init__()
    simulator.at_call = dict.fromkeys(stops, interrupt)
    for _ in stops:
        with pytest.raises(KeyboardInterrupt):
            listen(getattr(gl, name), 0, model, checkpoint=tmp_path, **options)
        assert manifest(tmp_path)["executed"] == simulator.ended
    resumed = listen(getattr(gl, name), 0, model, checkpoint=tmp_path, **options)[0]
    assert simulator.ended == resumed.num_simulations == whole.num_simulations
    assert simulator.repeated <= len(stops) * CALLS_REPEATED
    np.testing.assert_equal(resumed.samples, whole.samples)
    assert "calls" not in manifest(tmp_path)["files"]


def test_a_kill_during_a_long_call_loses_none_before_it(tmp_path):
    """The folder is copied as a kill would leave it, while nothing runs but the simulator."""

    def stall():
        give_up = time.monotonic() + 60
        while manifest(tmp_path / "run")["executed"] < 4 and time.monotonic() < give_up:
            time.sleep(0.05)
        time.sleep(0.05)
        shutil.copytree(tmp_path / "run", tmp_path / "killed")
        raise KeyboardInterrupt

    simulator = Simulator()
    simulator.at_call = dict.fromkeys(range(5), lambda: time.sleep(0.11)) | {5: stall}
    model = gl.Model(NORMAL_PRIOR, gl.host_simulator(simulator), 1.0, epsilon=0.5)
    options = {"kernel": mixed(model), "num_warmup": 0, "num_draws": 10, "checkpoint_interval": 1}
    with pytest.raises(KeyboardInterrupt):
        listen(gl.sample, 0, model, checkpoint=tmp_path / "run", **options)
    result = listen(gl.sample, 0, model, checkpoint=tmp_path / "killed", **options)[0]
    assert simulator.ended == result.num_simulations and simulator.repeated <= 4


def test_a_stored_call_serves_only_its_own_parameters_but_for_rounding():
    def simulate(seeds, params, on_done):
        chunk = Chunk(np.full(len(seeds), -1.0), np.zeros((len(seeds), 0)), None, None, 0, None)
        return lambda: on_done(np.arange(len(seeds)), chunk)

    seeds = np.arange(6, dtype=np.uint32).reshape(3, 2)
    theta = np.ones(3, np.float32)
    ledger = Ledger([Calls(seeds, np.ones((3, 1)), np.arange(3.0), np.zeros((3, 0)))], id)
    asked = theta + np.array([2e-7, 1e-3, 0], np.float32)
    assert ledger.begin(simulate, seeds, {"theta": asked})()[0].tolist() == [0, -1, 2]
    assert ledger.unclaimed() == []
