"""Two models share a compiled program only if their simulators compute the same."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint

import glabcjax as gl
from glabcjax.internals.description import Description

PRIOR = {"slope": dist.Normal(0, 5)}
X = np.linspace(0.5, 1, 6, dtype=np.float32)


def in_jit(x):
    return jax.jit(lambda slope: slope * x)


def in_nested_jit(x):
    return jax.jit(lambda slope: jax.jit(lambda: jnp.asarray(x) + 0)() * slope)


def in_scan(x):
    inner = in_jit(x)
    return lambda slope: jax.lax.scan(lambda _, s: (inner(s), None), 0 * x, slope[None])[0]


def in_odeint(x):
    return lambda slope: odeint(lambda y, t: slope * x, jnp.zeros(6), jnp.array([0.0, 1.0]))[1]


def in_diffrax(x):
    import diffrax

    def solve(slope):
        term = diffrax.ODETerm(lambda t, y, _: slope * x)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, jnp.zeros(6)).ys[0]

    return solve


def in_callback(x):
    product = functools.partial(np.multiply, x)
    like = jax.ShapeDtypeStruct((6,), np.float32)
    return lambda slope: jax.pure_callback(product, like, slope, vmap_method="sequential")


def in_batching_rule(x):
    plain = jax.custom_batching.custom_vmap(lambda slope: jnp.full(6, slope))
    plain.def_vmap(lambda size, batched, slopes: (slopes[:, None] * x, True))
    return plain


def in_derivative(x):
    plain = jax.custom_jvp(lambda slope: jnp.full(6, slope))
    plain.defjvp(lambda slope, change: (plain(*slope), change[0] * x))
    return plain


def model_of(mean):
    return gl.Model(PRIOR, lambda key, params: mean(params["slope"]), np.ones(6))


@jax.jit
def outputs(model):
    return jax.vmap(lambda slope: model.simulate(0, {"slope": slope}))(jnp.array([2.0]))[0]


@pytest.mark.parametrize(
    "hidden", [in_jit, in_nested_jit, in_scan, in_odeint, in_diffrax, in_callback, in_batching_rule]
)
def test_a_second_model_runs_its_own_covariates(hidden):
    for x in (X, 3 * X):
        np.testing.assert_allclose(outputs(model_of(hidden(x))), 2 * x, rtol=1e-4)


def test_a_second_model_has_its_own_derivative():
    @jax.jit
    def gradient(model):
        return jax.jacfwd(lambda slope: model.simulate(0, {"slope": slope}))(2.0)

    for x in (X, 3 * X):
        np.testing.assert_allclose(gradient(model_of(in_derivative(x))), x)


def test_ordinary_simulators_built_twice_share_their_program():
    def build():
        def simulate(key, params):
            rate = jax.nn.softplus(jnp.sort(params["slope"] * X) @ jnp.eye(6))
            counts = jax.random.poisson(key, rate) + dist.Gamma(2.0, 1.0).sample(key)
            return jax.lax.scan(lambda total, x: (total + x, total), 0.0, counts)[1][::-1]

        return jax.tree.structure(gl.Model(PRIOR, simulate, np.ones(6)))

    assert build() == build()


def test_an_unknown_part_is_never_taken_for_another_that_prints_alike():
    class Part:
        def __repr__(self):
            return "Part()"

    part = Part()
    assert Description([part]) == Description([part]) != Description([Part()])
