import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from tests.helpers import (
    NORMAL_PRIOR,
    Compilations,
    Counted,
    add_noise,
    assert_moments,
    mixed,
    normal_model,
    normal_posterior,
    run,
)

MODEL = normal_model()
KERNEL = mixed(MODEL)


@pytest.mark.parametrize("chains", [4, 100])
def test_every_simulation_is_counted_and_few_go_unused(chains):
    simulator = Counted(add_noise)
    model = gl.Model(NORMAL_PRIOR, simulator, 1.0, epsilon=0.5)
    kernel = mixed(model, gamma=4 / 69, batch_size=70)
    result = run(model, kernel=kernel, num_chains=chains, num_draws=20_000 // chains, num_warmup=0)
    assert simulator.count == result.num_simulations
    assert result.stats["num_simulations"].sum() >= 0.95 * result.num_simulations


@pytest.mark.long
def test_mala_counts_its_gradients():
    simulator = Counted(add_noise)
    model = gl.Model(NORMAL_PRIOR, simulator, 1.0, epsilon=0.5)
    result = run(model, kernel=gl.mala(model, 0.5, num_simulations=5), num_draws=20, num_warmup=3)
    assert simulator.count == result.num_simulations
    assert (result.stats["num_simulations"] == 21).all()


def test_the_bar_and_the_kind_of_key_change_nothing(capsys):
    plain = run(MODEL, 3, kernel=KERNEL).samples["theta"]
    assert capsys.readouterr().err == ""
    for key in (jax.random.key(3), jax.random.PRNGKey(3)):
        shown = run(MODEL, key, kernel=KERNEL, progress=True).samples["theta"]
        assert np.array_equal(plain, shown)
        assert capsys.readouterr().err.count("\n") == 1
    assert not np.array_equal(plain, run(MODEL, 4, kernel=KERNEL).samples["theta"])


def test_thinning_keeps_every_nth_draw_and_all_the_cost():
    full = run(MODEL, kernel=KERNEL, num_draws=1001)
    thinned = run(MODEL, kernel=KERNEL, num_draws=143, thin=7)
    assert np.array_equal(thinned.samples["theta"], full.samples["theta"][:, 6::7])
    assert thinned.stats["num_simulations"].sum() == full.stats["num_simulations"].sum()
    theta = full.samples["theta"]
    assert np.array_equal(full.stats["moved"][:, 1:], theta[:, 1:] != theta[:, :-1])


def test_one_chain_and_one_draw():
    result = run(MODEL, kernel=KERNEL, num_chains=1, num_draws=1)
    assert {array.shape for array in (result.samples | result.stats).values()} == {(1, 1)}


def test_init_is_where_chains_start():
    still, init = gl.random_walk(MODEL, 1e-6), {"theta": np.arange(8.0) / 4}
    result = run(MODEL, kernel=still, init=init, num_warmup=0, num_draws=2)
    np.testing.assert_allclose(result.samples["theta"][:, 0], init["theta"], atol=1e-4)


def test_a_run_is_sized_to_its_budget():
    assert 47_000 < run(MODEL, kernel=KERNEL, max_simulations=50_000).num_simulations <= 50_000
    with pytest.warns(gl.SamplingWarning, match="allows only"):
        result = gl.sample(0, MODEL, kernel=KERNEL, num_draws=10**5, max_simulations=50_000)
    assert result.num_simulations <= 50_000
    with pytest.raises(ValueError, match="max_simulations"):
        run(MODEL, kernel=KERNEL, max_simulations=5)


@pytest.mark.long
def test_new_data_keys_and_tuning_compile_nothing():
    run(MODEL, kernel=KERNEL)
    with Compilations() as compilations:
        for index in range(20):
            model = normal_model(index / 10, 0.4 + index / 100)
            run(model, index, kernel=mixed(model, 0.4 + index / 200, 4 + index % 2, 0.5))
    assert compilations.count == 0


@pytest.mark.long
def test_float64():
    with jax.enable_x64():
        model = normal_model()
        theta = run(model, kernel=mixed(model), num_draws=4000).samples["theta"]
    assert theta.dtype == np.float64 and (theta != theta.astype(np.float32)).any()
    mean, variance = normal_posterior()
    assert_moments(theta, mean, variance**0.5)


def test_too_many_draws_is_a_quick_error():
    with pytest.raises(MemoryError, match="thin"):
        gl.sample(0, MODEL, kernel=KERNEL, num_chains=10_000, num_draws=10**9)


@pytest.mark.long
def test_large_outputs_are_simulated_a_batch_at_a_time():
    simulator = Counted(lambda key, params: params["theta"] + jnp.zeros(100_000))
    model = gl.Model(NORMAL_PRIOR, simulator, np.zeros(100_000), distance="rms", epsilon=1.0)
    result = run(model, kernel=mixed(model), num_chains=1000, num_draws=4, num_warmup=0)
    assert not result.stats["is_global"].all()
    assert max(map(len, simulator.seen)) <= model.simulation_batch <= 64


@pytest.mark.long
def test_importing_changes_no_setting_and_leaves_arviz_out():
    program = (
        "import sys, jax, numpyro; before = dict(jax.config.values); from glabcjax import *; "
        "assert all(jax.config.values[name] == value for name, value in before.items()); "
        "assert not {'arviz', 'matplotlib'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_a_proposal_that_misses_the_posterior_is_reported():
    kernel = gl.independent(MODEL, {"theta": dist.Uniform(0, 5)})
    with pytest.warns(gl.SamplingWarning) as caught:
        gl.sample(0, MODEL, kernel=kernel, progress=False)
    assert any("no density" in str(warning.message) for warning in caught)


@pytest.mark.long
def test_a_kernel_of_your_own_runs_and_cannot_pass_the_cap_unnoticed():
    class Twice:
        def step(self, key, state):
            keys = jax.random.split(key)
            middle, first = KERNEL.step(keys[0], state)
            state, info = KERNEL.step(keys[1], middle)
            return state, info._replace(
                num_simulations=first.num_simulations + info.num_simulations
            )

    kernel, (mean, variance) = Twice(), normal_posterior()
    assert_moments(run(MODEL, kernel=kernel).samples["theta"], mean, variance**0.5)
    with pytest.raises(ValueError, match="`cost`"):
        run(MODEL, kernel=kernel, max_simulations=20_000)
