"""Runs and results in format 5. The stored folders must never be remade."""

import functools
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import glabcjax as gl
from glabcjax.learning.networks import mixture_density
from tests.helpers import assert_learnt, assert_moments, listen, normal_posterior
from tests.storage import stored_likelihoods
from tests.storage.released_runs import (
    CALLS,
    Simulator,
    mixed_outputs,
    normal_mean,
    probe_distances,
)
from tests.storage.stopping import CALLS_REPEATED, manifest

STORED = Path(__file__).with_name("format-5")
pytestmark = pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")


def resume(entry_point, name, tmp_path, epsilon=0.5, **options):
    """The stored run continued: it pays for no simulation that it had, and is right."""
    folder = shutil.copytree(STORED / name, tmp_path / name)
    paid = manifest(folder)["executed"]
    simulator = Simulator()
    model = normal_mean(simulator).with_epsilon(epsilon)
    result = listen(entry_point, 0, model, checkpoint=folder, **options)[0]
    assert 0 < simulator.calls - (result.num_simulations - paid) <= CALLS_REPEATED and paid > 0
    mean, variance = normal_posterior(epsilon=epsilon)
    assert_moments(result.samples["theta"], mean, variance**0.5)
    return result


@pytest.mark.parametrize(
    ("name", "adaptation"),
    [("sample-warm-up", None), ("sample", None), ("sample-gaussian", gl.Adaptation("gaussian"))],
)
def test_sample_continues(name, adaptation, tmp_path):
    before = gl.load(STORED / name).samples["theta"]
    result = resume(gl.sample, name, tmp_path, max_simulations=8000, adaptation=adaptation)
    assert (before.size == 0) == (name == "sample-warm-up")
    assert np.array_equal(result.samples["theta"][:, : before.shape[1]], before)


def test_smc_continues(tmp_path):
    assert len(resume(gl.smc, "smc", tmp_path, 0.1, num_particles=400).tuning.proposals) > 1


def test_a_saved_result_opens_whole():
    result = gl.load(STORED / "result")
    mean, variance = normal_posterior()
    assert_moments(result.samples["theta"], mean, variance**0.5)
    assert result.epsilon == 0.5 and result.recycled.ess > 500 and result.tuning.trials


def test_a_saved_posterior_opens_whole():
    posterior = gl.load(STORED / "posterior")
    mean, variance = normal_posterior()
    assert_learnt(posterior.samples["theta"], mean, variance**0.5, 1000)
    assert len(posterior.checks) == 8 and len(posterior.simulations[1]) == 1000
    assert posterior.abc.epsilon == 0.5


@pytest.mark.long
def test_infer_continues_even_if_its_networks_no_longer_fit(tmp_path, monkeypatch):
    narrow = functools.partial(mixture_density.new_networks, width=24)
    monkeypatch.setattr(mixture_density, "new_networks", narrow)
    folder = shutil.copytree(STORED / "infer", tmp_path / "infer")
    paid = manifest(folder)["executed"]
    simulator = Simulator()
    posterior = listen(gl.infer, 0, normal_mean(simulator), checkpoint=folder, **CALLS["infer"])[0]
    assert paid == 699 and 301 < simulator.calls <= 301 + CALLS_REPEATED
    assert len(posterior.simulations[1]) == 1000
    mean, variance = normal_posterior()
    assert_learnt(posterior.samples["theta"], mean, variance**0.5, 1000)


@pytest.mark.long
def test_a_learned_distance_is_the_same_target_without_the_learner(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "glabcjax.learning.rounds.fitter.learn", lambda *_: pytest.fail("It learnt.")
    )
    folder = shutil.copytree(STORED / "learned-distance", tmp_path / "run")
    options = CALLS["learned-distance"]
    result = listen(gl.sample, 0, mixed_outputs(Simulator()), checkpoint=folder, **options)[0]
    stored = json.loads((STORED / "learned-distances.json").read_text())
    assert result.epsilon == stored["epsilon"]
    np.testing.assert_allclose(probe_distances(result.model), stored["distances"], atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("name", stored_likelihoods.MODELS)
def test_a_saved_likelihood_gives_the_densities_that_it_gave(name):
    likelihood = gl.load(STORED / name)
    found = jax.jit(lambda: stored_likelihoods.probe(likelihood, name))()
    stored = json.loads((STORED / "likelihoods.json").read_text())
    np.testing.assert_allclose(found, stored[name], atol=2e-3)
    assert likelihood.num_simulations == 600 and len(likelihood.checks)
    assert len(likelihood._space(None).sites) == 2


@pytest.mark.long
def test_infer_by_trial_continues(tmp_path):
    folder = shutil.copytree(STORED / "infer-by-trial", tmp_path / "run")
    simulator = stored_likelihoods.Counted()
    model = stored_likelihoods.by_trial(simulator)
    posterior = gl.infer(0, model, checkpoint=folder, **stored_likelihoods.BY_TRIAL)
    assert 0 < simulator.calls - (8000 - 2499) <= 3 * 20  # three data sets' worth are repeated
    assert_learnt(posterior.samples["theta"], 10 / 21, 21**-0.5, 400)
