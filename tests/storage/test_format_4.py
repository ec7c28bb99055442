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
from tests.storage.stopping import CALLS_REPEATED, manifest, stopped_once_saved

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


@pytest.mark.parametrize("name", ["sample-warm-up", "sample-warmed-up"])
def test_a_run_with_no_draws_pays_for_none_of_its_warm_up_again(name, tmp_path):
    result = resume(gl.sample, normal_mean, name, tmp_path, max_simulations=8000)
    assert manifest(tmp_path / name)["forfeited"] == 0 and result.num_simulations <= 8000
    assert result.kernel.global_kernel.proposal is not None
    assert_posterior("sample", result.samples["theta"], MEAN, VARIANCE**0.5)


@pytest.mark.long
@pytest.mark.parametrize("name", ["sample-warm-up", "sample-warmed-up"])
def test_under_another_warm_up_its_simulations_still_count(name, tmp_path, monkeypatch):
    monkeypatch.setattr("glabcjax.proposals.mixture.MARGIN", 9)
    result = resume(gl.sample, normal_mean, name, tmp_path, max_simulations=8000)
    assert manifest(tmp_path / name)["forfeited"] > 0 and result.num_simulations <= 8000
    assert_posterior("sample", result.samples["theta"], MEAN, VARIANCE**0.5)


@pytest.mark.long
def test_a_learned_distance_stays_the_same_target(tmp_path):
    before = gl.load(STORED / "learned-distance").samples["theta"]
    folder = shutil.copytree(STORED / "learned-distance", tmp_path / "run")
    options = CALLS["learned-distance"] | {"checkpoint": folder}
    paid = manifest(folder)["executed"]
    simulator = Simulator()
    model = mixed_outputs(simulator)
    with stopped_once_saved(lambda saved: saved["format"] > 4):  # so that both formats are read
        listen(gl.sample, 0, model, **options)
    result = listen(gl.sample, 0, model, **options)[0]
    assert 0 <= simulator.calls - (result.num_simulations - paid) <= CALLS_REPEATED
    released = json.loads((STORED / "learned-distances.json").read_text())
    assert before.size and np.array_equal(result.samples["theta"][:, : before.shape[1]], before)
    assert result.epsilon == released["epsilon"]
    np.testing.assert_allclose(probe_distances(result.model), released["distances"], atol=1e-3)


@pytest.mark.long
def test_a_run_stopped_while_learning_its_distance_continues(tmp_path):
    options = CALLS["learned-distance"]
    result = resume(gl.sample, mixed_outputs, "learning-distance", tmp_path, **options)
    assert result.samples["theta"].size and result.num_simulations <= options["max_simulations"]
