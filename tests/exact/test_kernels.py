"""Every sampler on an exact model, with so few particles that a fault in their handling shows."""

import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import glabcjax as gl
from tests.exact import begun_in_0_1
from tests.exact.models import (
    drifting_model,
    drifting_posterior,
)
from tests.helpers import SIGMAS, Counted, add_noise, assert_moments, listen, run
from tests.model.test_observed_sites import mostly_long
from tests.storage.stopping import past

MEAN, SD, LOG_EVIDENCE = drifting_posterior()
MODEL = drifting_model()
FEW = MODEL.weighed_by(8)
WIDE = {"mean": dist.Normal(0.5, 1.0)}


class Walk(gl.Kernel):
    def __init__(self, model):
        self.model = model

    def step(self, key, state):
        keys = jax.random.split(key, 3)
        position = {"mean": state.position["mean"] + jax.random.normal(keys[0])}
        new, info = self.simulate(keys[1], position)
        moved = jnp.log(jax.random.uniform(keys[2])) < self.log_weight(new) - self.log_weight(state)
        kept = jax.tree.map(lambda a, b: jnp.where(moved, a, b), new, state)
        return kept, info._replace(moved=moved)


def askew(position):
    return -((position["mean"] - 0.5) ** 2) / 2


def shrinking(key, position):
    old = position["mean"]
    new = 0.5 * old + jax.random.normal(key)
    return {"mean": new}, ((new - 0.5 * old) ** 2 - (old - 0.5 * new) ** 2) / 2


KERNELS = {
    "isir": lambda m: gl.isir(m, WIDE, batch_size=3),
    "multiple_try": lambda m: gl.multiple_try(m, batch_size=3),
    "independent": lambda m: gl.independent(m, WIDE),
    "random_walk": lambda m: gl.random_walk(m, 1.0),
    "metropolis": lambda m: gl.metropolis(m, shrinking),
    "mala": lambda m: gl.mala(m, 0.7, num_simulations=8, delta=0.5),
    "autodiff": lambda m: gl.mala(m, 0.7, gradient="autodiff", num_simulations=8),
    "global_local": lambda m: gl.global_local(gl.isir(m, batch_size=3), gl.random_walk(m, 1), 0.5),
    "cycle": lambda m: gl.cycle(gl.independent(m), Walk(m)),
    "early_rejection": lambda m: gl.early_rejection(gl.random_walk(m, 1.0), askew, num_proposals=2),
    "adaptive_isir": lambda m: gl.adaptive_isir(m, batch_size=4, interval=10),
}


@pytest.mark.parametrize("name", mostly_long(KERNELS, "global_local"))
def test_each_kernel_keeps_the_posterior_with_eight_particles(name):
    result = run(FEW, kernel=KERNELS[name](FEW), num_chains=64, num_draws=400, num_warmup=200)
    assert_moments(result.samples["mean"], MEAN, SD)
    stayed = np.diff(result.samples["mean"]) == 0
    assert stayed.any() and not np.diff(result.stats["distance"])[stayed].any()


@pytest.mark.long
def test_gibbs_keeps_the_weight_and_is_refused_for_what_the_noise_reads():
    def prior():
        numpyro.sample("theta", dist.Normal(numpyro.sample("mu", dist.Normal())))

    def new_mu(key, position):
        return {"mu": position["theta"] / 2 + 0.5**0.5 * jax.random.normal(key)}

    model = gl.Model(prior, add_noise, 2.0, noise=lambda x, _: dist.Normal(x))
    kernel = gl.cycle(gl.gibbs(model, new_mu), gl.random_walk(model, 1.5, only="theta"))
    result = run(model, kernel=kernel, num_particles=1, num_chains=64, num_draws=300)
    assert_moments(result.samples["mu"], 0.5, 0.75**0.5)
    reading = gl.Model(prior, add_noise, 2.0, noise=lambda x, p: dist.Normal(x + p["mu"]))
    with pytest.raises(ValueError, match="reads"):
        gl.gibbs(reading, new_mu)


@pytest.mark.long
def test_a_kernel_by_hand_takes_the_usual_particles_and_counts_them():
    kernel = gl.isir(MODEL, batch_size=3)
    state = kernel.init({"mean": 1.0}, 0)
    _, info = jax.jit(lambda own: own.step(jax.random.key(1), state))(kernel)
    assert info.num_simulations == 3 * 512 and np.isfinite(info.distance)


@pytest.mark.long
def test_numpyros_driver():
    kernel = gl.NumPyroKernel(KERNELS["global_local"](FEW), num_start_simulations=16)
    options = {"num_chains": 64, "chain_method": "vectorized", "progress_bar": False}
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=300, **options)
    mcmc.run(jax.random.key(0))
    assert_moments(mcmc.get_samples(group_by_chain=True)["mean"], MEAN, SD)


@pytest.mark.long
def test_tune():
    sizes = {"num_rounds": 1, "num_trials": 3, "num_chains": 8, "num_steps": 40}
    search = gl.tune(0, MODEL, batch_size=(1, 4), **sizes)
    result = run(MODEL, kernel=search.kernel, num_chains=64, num_draws=200, num_warmup=100)
    assert result.num_particles == search.kernel.model.num_particles
    assert_moments(result.samples["mean"], MEAN, SD)


def assert_posterior_and_evidence(result, name, mean, sd, log_evidence):
    assert_moments(result.samples[name], mean, sd)
    assert result.recycled.reliable
    assert abs(result.log_evidence - log_evidence) < SIGMAS * result.log_evidence_error < 0.3


SAMPLERS = {"sample": {"num_draws": 300}, "smc": {"num_particles": 1000}}


@pytest.mark.long
@pytest.mark.parametrize("name", SAMPLERS)
def test_the_particles_are_chosen(name):
    result, messages = listen(getattr(gl, name), 0, MODEL, **SAMPLERS[name])
    assert not messages and result.num_particles >= 64
    assert_posterior_and_evidence(result, "mean", MEAN, SD, LOG_EVIDENCE)


@pytest.mark.parametrize("name", mostly_long(SAMPLERS, "sample"))
def test_a_narrow_posterior_whose_log_likelihood_is_far_above_zero(name):
    y = 0.3 + 0.01 * np.sin(np.arange(200.0) ** 2)
    model = gl.Model(
        {"mu": dist.Normal()}, lambda _, p: p["mu"], y, noise=lambda x, _: dist.Normal(x, 0.01)
    )
    result, messages = listen(getattr(gl, name), 0, model, max_simulations=40_000, **SAMPLERS[name])
    variance = 1 / (1 + len(y) / 0.01**2)
    evidence = stats.multivariate_normal(cov=0.01**2 * np.eye(len(y)) + 1).logpdf(y)
    assert not messages and result.num_particles == 1 and len(result.tuning.tolerances) > 2
    assert_posterior_and_evidence(
        result, "mu", variance * y.sum() / 0.01**2, variance**0.5, evidence
    )


def measured(simulator, noise=0.1):
    prior = {"theta": dist.Normal()}
    return gl.Model(prior, simulator, 1.0, noise=lambda x, _: dist.Normal(x, noise))


@pytest.mark.long
@pytest.mark.parametrize("name", SAMPLERS)
def test_each_particle_is_a_simulation(name):
    simulator = Counted(add_noise)
    model = measured(simulator)
    before = simulator.count
    result, _ = listen(getattr(gl, name), 0, model, max_simulations=300_000, **SAMPLERS[name])
    assert result.num_particles > 1
    assert simulator.count - before == result.num_simulations <= 300_000


@pytest.mark.long
def test_weights_that_are_too_noisy_leave_it_to_abc_and_say_so():
    result, messages = listen(gl.sample, 0, measured(add_noise, 1e-6), max_simulations=100_000)
    assert result.num_particles is None and result.num_simulations <= 100_000
    assert "not the exact one" in messages[0]
    assert_moments(result.samples["theta"], 0.5, 0.5**0.5, result.epsilon**2)


@pytest.mark.long
@pytest.mark.parametrize("name", SAMPLERS)
def test_a_stopped_run_resumes(name, tmp_path):
    options = SAMPLERS[name] | ({"checkpoint_interval": 0} if name == "sample" else {})
    sampler = getattr(gl, name)
    whole, _ = listen(sampler, 0, MODEL, **options)
    with past(900):
        listen(sampler, 0, MODEL, checkpoint=tmp_path, **options)
    resumed, _ = listen(sampler, 0, MODEL, checkpoint=tmp_path, **options)
    for result in (resumed, gl.load(tmp_path)):
        np.testing.assert_array_equal(result.samples["mean"], whole.samples["mean"])
        assert result.num_simulations == whole.num_simulations
        assert result.num_particles == whole.num_particles
    with pytest.raises(ValueError, match="differs .*particles"):
        listen(sampler, 0, FEW, checkpoint=tmp_path, **options)


@pytest.mark.long
def test_a_time_limit():
    result = run(FEW, max_seconds=6, num_draws=300)
    assert result.num_particles == 8 and result.samples["mean"].size


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")
@pytest.mark.parametrize("name", begun_in_0_1.CALLS)
def test_a_run_of_the_first_release_keeps_its_method(name, tmp_path):
    shutil.copytree(Path(__file__).with_name("format-5") / name, tmp_path / name)
    first, again = (begun_in_0_1.run(name, tmp_path / name) for _ in range(2))
    assert first.num_particles is again.num_particles is None
    assert first.num_simulations == again.num_simulations
    assert abs(first.samples["a"].mean() - 0.5) < SIGMAS * (0.5 / 100) ** 0.5


@pytest.mark.long
def test_a_host_simulator_without_randomness_takes_one_particle():
    calls = []

    def simulate(rng, params):
        calls.append(params)
        return params["theta"]

    model = measured(gl.host_simulator(simulate), 1.0)
    before = len(calls)
    result, _ = listen(gl.sample, 0, model, max_simulations=4000)
    assert result.num_particles == 1
    assert abs(len(calls) - before - result.num_simulations) <= before
    assert_posterior_and_evidence(result, "theta", 0.5, 0.5**0.5, stats.norm(0, 2**0.5).logpdf(1))


ON_TWO_DEVICES = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
from tests.exact.test_kernels import *
result = run(MODEL, num_chains=5, num_draws=400)
assert_posterior_and_evidence(result, "mean", MEAN, SD, LOG_EVIDENCE)
"""


@pytest.mark.long
def test_two_devices():
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], cwd=root, check=True, timeout=240)
