import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan

import glabcjax as gl
from tests.helpers import add_noise, assert_moments, mixed, normal_posterior, run


def simulate_many(model, params):
    keys = jax.random.split(jax.random.key(0), 4000)
    return jax.vmap(model.simulate, (0, None))(keys, params)


class NoDensity(dist.Distribution):
    support = dist.constraints.real
    pytree_data_fields = ("loc",)

    def __init__(self, loc):
        self.loc = loc
        super().__init__()

    def sample(self, key, sample_shape=()):
        return self.loc + jax.random.normal(key, sample_shape)

    def log_prob(self, value):
        raise AssertionError("log_prob was called")


@pytest.mark.parametrize("site", [NoDensity, lambda x: gl.Simulated(add_noise, {"theta": x})])
def test_a_site_without_a_density_and_a_deterministic_one(site):
    def program(y):
        theta = numpyro.sample("theta", dist.Normal(0, 1))
        numpyro.deterministic("twice", 2 * theta)
        numpyro.sample("y", site(theta), obs=y)

    model = gl.from_numpyro(program, kwargs={"y": 1.0}, epsilon=0.5)
    samples = run(model, kernel=mixed(model), num_chains=64, num_draws=300).samples
    mean, variance = normal_posterior()
    assert_moments(samples["theta"], mean, variance**0.5)
    np.testing.assert_allclose(samples["twice"], 2 * samples["theta"])


def test_a_vector_without_a_plate_is_independent_values():
    def program(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("theta", dist.Normal()), 1), obs=y)

    y = simulate_many(gl.from_numpyro(program, args=(np.zeros(3),)), {"theta": 0.0})["y"]
    np.testing.assert_allclose(np.cov(y.T), np.eye(3), atol=4.5 * (2 / 4000) ** 0.5)


def test_scan_is_simulated_forward_and_not_from_the_data():
    def program(ys):
        theta = numpyro.sample("theta", dist.Normal())

        def step(last, y):
            new = numpyro.sample("y", dist.Normal(last + theta, 1), obs=y)
            return new, None

        scan(step, 0.0, ys)

    model = gl.from_numpyro(program, args=(jnp.full(4, 100.0),))
    y = simulate_many(model, {"theta": 1.0})["y"]
    np.testing.assert_allclose(y.mean(axis=0), [1, 2, 3, 4], atol=4.5 * 2 / 4000**0.5)
    np.testing.assert_allclose(y.var(axis=0), [1, 2, 3, 4], rtol=4.5 * (2 / 4000) ** 0.5)


def test_prng_key_is_fresh_in_each_simulation():
    def program():
        theta = numpyro.sample("theta", dist.Normal())
        numpyro.sample("y", dist.Delta(theta + jax.random.normal(numpyro.prng_key())), obs=0.0)

    y = simulate_many(gl.from_numpyro(program), {"theta": 0.0})["y"]
    assert y.var() == pytest.approx(1, abs=4.5 * (2 / 4000) ** 0.5)


def test_plates_become_dims():
    def program(y):
        with numpyro.plate("school", 3):
            numpyro.sample("y", dist.Normal(numpyro.sample("effect", dist.Normal())), obs=y)

    model = gl.from_numpyro(program, args=(np.ones(3),), epsilon=1.0)
    result = run(model, kernel=gl.independent(model), num_draws=5)
    idata = result.to_arviz(posterior_predictive=True, coords={"school": list("abc")})
    assert idata.posterior["effect"].dims == ("chain", "draw", "school")
    assert idata.posterior_predictive["y"].dims == ("chain", "draw", "school")
    assert list(idata.observed_data["y"].school) == list("abc")


def test_what_cannot_be_simulated_is_refused():
    def program(y=None, tilt=False):
        theta = numpyro.sample("theta", dist.Normal())
        if tilt:
            numpyro.factor("tilt", theta)
        numpyro.sample("y", dist.Normal(theta), obs=y)

    with pytest.raises(ValueError, match="'tilt' is a numpyro.factor"):
        gl.from_numpyro(program, args=(1.0, True))
    with pytest.raises(ValueError, match="no observed site"):
        gl.from_numpyro(program)
