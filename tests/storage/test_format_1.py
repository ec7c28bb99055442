"""Checkpoints of format 1. The stored folders stand for what users have on disk: never remake them.

`warm-up` and `sampling` are one default call, stopped by its simulator at two points.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, assert_moments, mixed, normal_model, normal_posterior, run

STORED = Path(__file__).with_name("format-1")
pytestmark = pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")


class Simulator:
    calls = 0

    def __call__(self, rng, params):
        self.calls += 1
        return rng.normal(params["theta"])


def copy_of(name, tmp_path):
    return Path(shutil.copytree(STORED / name, tmp_path / name))


@pytest.mark.parametrize("name", ["warm-up", "sampling"])
def test_a_stopped_run_opens_whole_and_continues(name, tmp_path):
    before = gl.load(STORED / name)
    stored = [np.load(path) for path in sorted((STORED / name).glob("draws-*"))]
    draws = sum(len(arrays["posterior/samples/theta"]) for arrays in stored)
    assert before.samples["theta"].shape == (8, draws) and (draws > 0) == (name == "sampling")
    assert (
        before.num_simulations == json.loads((STORED / name / "run.json").read_text())["executed"]
    )

    simulator, folder = Simulator(), copy_of(name, tmp_path)
    model = gl.Model(NORMAL_PRIOR, gl.host_simulator(simulator), 1.0, scale="auto")
    result = run(model, max_simulations=12_000, checkpoint=folder)
    assert simulator.calls == result.num_simulations - before.num_simulations > 0
    assert np.array_equal(result.samples["theta"][:, :draws], before.samples["theta"])
    mean, variance = normal_posterior(epsilon=result.epsilon * float(result.model.scale))
    assert_moments(result.samples["theta"], mean, variance**0.5)
    assert np.array_equal(gl.load(folder).samples["theta"], result.samples["theta"])


def test_a_finished_run_opens_simulates_nothing_and_extends(tmp_path, monkeypatch):
    result, folder = gl.load(STORED / "finished"), copy_of("finished", tmp_path)
    theta = np.load(max(folder.glob("draws-*")))["posterior/samples/theta"].T
    assert theta.shape == (2, 20) and np.array_equal(result.samples["theta"], theta)
    assert (result.epsilon, result.thin, result.observed) == (0.5, 3, 1.0)
    assert result.warmup_stats["moved"].shape == (2, 10) and result.recycled.ess > 100

    model = normal_model()
    options = {"kernel": mixed(model), "num_warmup": 10, "thin": 3, "save_warmup": True}
    with monkeypatch.context() as patch:
        patch.setattr(type(model.engine), "call", lambda *_: pytest.fail("It simulated."))
        again = run(model, checkpoint=folder, num_chains=2, num_draws=20, **options)
    assert np.array_equal(again.samples["theta"], theta) and again.num_simulations == 642
    longer = run(model, checkpoint=folder, num_chains=2, num_draws=30, **options).samples["theta"]
    assert longer.shape == (2, 30) and np.array_equal(longer[:, :20], theta)
