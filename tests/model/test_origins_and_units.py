"""Shifting or scaling the parameters or the data moves the posterior accordingly, or raises."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from tests.helpers import (
    ENTRY_POINTS,
    assert_learnt,
    assert_posterior,
    draws_by,
    infer,
    normal_posterior,
)

MEAN, VARIANCE = normal_posterior()
# Powers of ten: of a unit, and of an origin in that unit.
HELD = {False: (30, 4), True: (120, 12)}
BEYOND = {False: (70, 9), True: (320, 18)}


def moved_model(on_host, origins, units):
    """The usual normal model, in which θ and then the output have these origins and units."""
    origins, units = np.array(origins), np.array(units)
    prior = {"theta": dist.Normal(origins[0], units[0])}

    def output(theta, noise):
        return origins[1] + units[1] * ((theta - origins[0]) / units[0] + noise)

    def in_jax(key, params):
        shift, scale = jax.numpy.asarray(origins), jax.numpy.asarray(units)
        return shift[1] + scale[1] * (
            (params["theta"] - shift[0]) / scale[0] + jax.random.normal(key)
        )

    on_the_host = gl.host_simulator(
        lambda rng, p: output(p["theta"], rng.normal(size=len(p["theta"]))), batched=True
    )
    simulator = on_the_host if on_host else in_jax
    return gl.Model(prior, simulator, origins[1] + units[1], epsilon=0.5 * units[1])


def draw_moves(seed, reach):
    rng = np.random.default_rng(seed)
    with np.errstate(over="ignore"):
        units = 10.0 ** rng.uniform(-reach[0], reach[0], 2)
        return units * rng.choice([-1, 1], 2) * 10.0 ** rng.uniform(0, reach[1], 2), units


def assert_moves(name, on_host, origins, units):
    theta = draws_by(name, moved_model(on_host, origins, units))["theta"].astype(float)
    assert_posterior(name, (theta - origins[0]) / units[0], MEAN, VARIANCE**0.5)


@pytest.mark.long
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_whatever_the_precision_holds_is_right(name, x64):
    with jax.enable_x64(x64):
        for seed in range(3):
            assert_moves(name, seed == 2, *draw_moves(seed, HELD[x64]))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_anything_else_is_right_or_refused(name, x64):
    with jax.enable_x64(x64):
        for seed in range(4):
            origins, units = draw_moves(seed, HELD[x64])
            far = draw_moves(seed, BEYOND[x64])
            origins[seed % 2], units[seed % 2] = far[0][seed % 2], far[1][seed % 2]
            try:
                assert_moves(name, False, origins, units)
            except ValueError as error:
                assert "float" in str(error), error


@pytest.mark.long
def test_a_julian_date_in_double_precision():
    def readings(key, params):
        return params["t"] + 0.01 * jax.random.normal(key, (5,))

    with jax.enable_x64():
        observed = 2_460_000.3 + np.array([-0.01, 0.01, 0.0, 0.005, -0.005])
        posterior = infer(gl.Model({"t": dist.Normal(2_460_000.0, 1.0)}, readings, observed))
    assert_learnt(posterior.samples["t"], 2_460_000.3, 0.01 / 5**0.5)


def test_a_bounded_parameter_that_32_bits_cannot_resolve_is_refused_until_they_are_64():
    def build():
        prior = {"t": dist.Uniform(1.7e9, 1.7e9 + 300)}
        return gl.Model(prior, lambda key, p: p["t"] - 1.7e9 + jax.random.normal(key), 20.0)

    with pytest.raises(ValueError, match="jax_enable_x64"):
        build()
    with jax.enable_x64():
        assert abs(build().simulate(0, {"t": 1.7e9 + 20}) - 20) < 5


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_a_host_simulators_units_beyond_32_bits_are_refused(unit):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        moved_model(True, [0.0, 0.0], [1.0, unit])


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_outputs_that_underflow_beside_a_zero_are_refused(name):
    simulator = gl.host_simulator(lambda rng, p: 1e-60 * rng.normal(p["theta"]), batched=True)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        draws_by(name, gl.Model({"theta": dist.Normal()}, simulator, 0.0))
