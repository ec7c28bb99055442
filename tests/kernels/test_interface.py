import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from tests.helpers import assert_moments, mixed, normal_model, normal_posterior

MODEL = normal_model()


def test_blackjax_drives_a_kernel():
    final, (states, infos) = blackjax.util.run_inference_algorithm(
        jax.random.key(0), mixed(MODEL), 20_000, initial_position={"theta": jnp.array(0.0)}
    )
    mean, variance = normal_posterior()
    assert_moments(states.position["theta"][None], mean, variance**0.5)
    assert set(np.unique(infos.num_simulations)) == {1, 4}
    assert np.array_equal(infos.is_global, infos.num_simulations == 4)
    assert final.distance == infos.distance[-1]


def test_a_step_is_pure_and_takes_any_kind_of_key():
    kernel = mixed(MODEL)
    state = kernel.init({"theta": 0.3}, 1)
    steps = [kernel.step(key, state) for key in (5, jax.random.key(5), jax.random.PRNGKey(5))]
    assert len({float(new.distance) for new, _ in steps}) == 1
    assert state.position["theta"] == pytest.approx(0.3)


def test_a_tiny_epsilon_in_float32_still_goes_downhill():
    model = gl.Model({"theta": dist.Normal(0, 1)}, lambda _, p: p["theta"], 1.0, epsilon=1e-3)
    for kernel in (gl.random_walk(model, 0.05), gl.isir(model, batch_size=3)):
        start = kernel.init({"theta": 0.0}, 0)
        keys = jax.random.split(jax.random.key(1), 400)
        _, infos = jax.lax.scan(lambda state, key, k=kernel: k.step(key, state), start, keys)
        assert np.isfinite(infos.distance).all() and infos.distance[-1] < 0.05


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mixed(MODEL, gamma=1.5), r"gamma .*\[0, 1\].*1.5"),
        (lambda: mixed(MODEL, gamma=float("nan")), "gamma"),
        (lambda: gl.isir(MODEL, batch_size=0), "batch_size .*at least 1, got 0"),
        (lambda: gl.random_walk(MODEL, -1.0), "scale must be positive"),
        (lambda: gl.random_walk(MODEL, [1.0, 2.0]), "scale must be one number"),
        (lambda: gl.random_walk(MODEL, [[-1.0]]), "positive definite"),
        (lambda: gl.mala(MODEL, 0.1, gradient="gausian"), "Did you mean 'gaussian'"),
        (lambda: gl.independent(MODEL, {"other": dist.Normal()}), "proposal must cover"),
        (lambda: gl.independent(MODEL, dist.Normal()), "proposal must be None"),
        (lambda: mixed(MODEL).init({"mu": 0.0}, 0), "position must be a dict"),
        (lambda: mixed(MODEL.with_epsilon(None)).init({"theta": 0.0}, 0), "epsilon"),
        (lambda: gl.global_local(mixed(MODEL), mixed(normal_model(2.0)), 0.5), "one model"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
