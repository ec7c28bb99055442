"""What commit 81964b0 stored. The folders stand for what users have on disk: never remake them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import glabcjax as gl
from tests.helpers import assert_learnt, assert_posterior, listen, normal_posterior
from tests.storage.released_runs import (
    CALLS,
    Simulator,
    mixed_outputs,
    normal_mean,
    probe_distances,
)

STORED = Path(__file__).with_name("format-4")
MEAN, VARIANCE = normal_posterior()
pytestmark = pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")


def resume(entry_point, model, name, tmp_path, **options):
    """The stored run continued. It must pay for no simulation that it had."""
    folder = shutil.copytree(STORED / name, tmp_path / name)
    paid = json.loads((folder / "run.json").read_text())["executed"]
    simulator = Simulator()
    result = listen(entry_point, 0, model(simulator), checkpoint=folder, **options)[0]
    assert simulator.calls == result.num_simulations - paid and paid > 0
    return result


def test_saved_results_open_whole():
    result = gl.load(STORED / "result")
    assert_posterior("sample", result.samples["theta"], MEAN, VARIANCE**0.5)
    assert result.epsilon == 0.5 and result.recycled.ess > 500 and result.tuning.trials
    for name in ("posterior", "infer-finished"):
        posterior = gl.load(STORED / name)
        assert_learnt(posterior.samples["theta"], MEAN, VARIANCE**0.5, 1000)
        assert len(posterior.checks) == 8 and len(posterior.simulations[1]) == 1000
        assert posterior.abc.epsilon == 0.5 and posterior.weights["summaries"] == 1


@pytest.mark.parametrize("name", ["infer", pytest.param("infer-finished", marks=pytest.mark.long)])
def test_infer_continues(name, tmp_path):
    posterior = resume(gl.infer, normal_mean, name, tmp_path, **CALLS["infer"])
    assert posterior.num_simulations == len(posterior.simulations[1]) == 1000
    assert_learnt(posterior.samples["theta"], MEAN, VARIANCE**0.5, 1000)


def test_smc_continues(tmp_path):
    result = resume(gl.smc, normal_mean, "smc", tmp_path, **CALLS["smc"])
    assert_posterior("smc", result.samples["theta"], MEAN, VARIANCE**0.5)


def test_a_learned_distance_stays_the_same_target(tmp_path):
    before = gl.load(STORED / "learned-distance").samples["theta"]
    name = "learned-distance"
    result = resume(gl.sample, mixed_outputs, name, tmp_path, **CALLS[name])
    released = json.loads((STORED / "learned-distances.json").read_text())
    assert before.size and np.array_equal(result.samples["theta"][:, : before.shape[1]], before)
    assert result.epsilon == released["epsilon"]
    np.testing.assert_allclose(probe_distances(result.model), released["distances"], atol=1e-3)


@pytest.mark.long
def test_a_run_stopped_while_learning_its_distance_continues(tmp_path):
    options = CALLS["learned-distance"]
    result = resume(gl.sample, mixed_outputs, "learning-distance", tmp_path, **options)
    assert result.samples["theta"].size and result.num_simulations <= options["max_simulations"]
