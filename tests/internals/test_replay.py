"""A simulator that turns on 64 bits for itself keeps them."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from glabcjax.problems import lensing

pytestmark = pytest.mark.filterwarnings("error:Explicitly requested dtype")
FAR = 1e9  # float32 cannot tell FAR + 1 from FAR
VALUES = np.array([0.25, 0.5, 1.5], np.float32)
WRAPPERS = {
    "plain": lambda fn: fn,
    "jit": jax.jit,
    "sequential": jax.custom_batching.sequential_vmap,
    "sequential jit": lambda fn: jax.custom_batching.sequential_vmap(jax.jit(fn)),
}


def there_and_back(wrapper, offset, key, params):
    """`a + offset` twice over, by way of numbers that need 64 bits."""

    def shift(a):
        far = a.astype(jnp.float64) + jnp.asarray(np.full(2, FAR + offset))
        return (jnp.sqrt(far**2) - FAR).astype(jnp.float32)

    a = jax.nn.softplus(jnp.log(jnp.expm1(params["a"])))  # a 32-bit rule beside the 64-bit ones
    with jax.enable_x64():
        return WRAPPERS[wrapper](shift)(a)


def model_of(wrapper, offset=1.0):
    simulator = partial(there_and_back, wrapper, offset)
    return gl.Model({"a": dist.Exponential()}, simulator, np.ones(2), epsilon=1.0)


@jax.jit
def outputs(model, values):
    return jax.vmap(lambda a: model.simulate(jax.random.key(0), {"a": a})[0])(values)


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_batches_and_constants_keep_their_bits(wrapper):
    for offset in (1.0, 2.0):  # the same constant, in 32 bits
        model = model_of(wrapper, offset)
        np.testing.assert_allclose(outputs(model, VALUES), VALUES + offset, rtol=1e-5)
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(outputs(copy, VALUES), VALUES + 2, rtol=1e-5)


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_derivatives_keep_their_bits(wrapper):
    model = model_of(wrapper)

    def slope(a):
        return jax.jvp(lambda a: model.simulate(jax.random.key(0), {"a": a}), (a,), (a / a,))[1]

    np.testing.assert_allclose(jax.jit(jax.vmap(slope))(VALUES), np.ones((3, 2)), rtol=1e-5)


def test_the_lens_model_gives_the_curves_of_the_lens():
    model = gl.problems.microlensing(num_points=200)
    truth = {name: np.float32(value) for name, value in (lensing.TRUTH | {"fs": 1.0}).items()}
    ratios = np.logspace(-6, 0, 20, dtype=np.float32)
    curves = jax.vmap(lambda q: model.simulate(jax.random.key(0), truth | {"q": q}))(ratios)
    exact = [lensing.light_curve(truth | {"q": q}, 200) for q in ratios]
    np.testing.assert_allclose(curves, exact, rtol=1e-6)
