"""Chains that start from exact draws of (theta, x) must move, and their distribution must not."""

import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import glabcjax as gl
from glabcjax.basics.streams import Stream
from glabcjax.chains.chains import Chains
from glabcjax.chains.runner import SimulationRunner
from glabcjax.kernels.base import to_state
from glabcjax.kernels.multiple_try import PersistentMultipleTry
from glabcjax.model.model import Point
from tests.helpers import add_noise

CHAINS, STEPS, EPSILON, NOISE = 20_000, 30, 0.15, 0.2
OBSERVED = np.array([0.1, 1.0])
PROPOSAL = {"p": dist.Kumaraswamy(1.0, 1.5), "rate": dist.LogNormal(0.3, 0.8)}


def simulator(key, params):
    centre = jnp.stack([params["p"], params["p"] + jnp.sqrt(params["rate"])])
    return centre + NOISE * jax.random.normal(key, (2,))


# Bounded and skewed: much of p's mass lies against 0.
PRIOR = {"p": dist.Kumaraswamy(1.2, 3.0), "rate": dist.Weibull(1.5, 1.4)}
MODEL = gl.Model(PRIOR, simulator, OBSERVED, epsilon=EPSILON)


@functools.cache
def exact(seed):
    """Rejection sampling in NumPy: p, rate and the distance."""
    rng, size = np.random.default_rng(seed), 600_000
    p, rate = rng.beta(1, 3, size) ** (1 / 1.2), 1.5 * rng.weibull(1.4, size)
    x = np.column_stack([p, p + np.sqrt(rate)]) + NOISE * rng.normal(size=(size, 2))
    distance = np.linalg.norm(x - OBSERVED, axis=1)
    kept = rng.random(size) < np.exp(-0.5 * (distance / EPSILON) ** 2)
    assert kept.sum() >= CHAINS
    return np.column_stack([p, rate, distance])[kept]


@functools.cache
def starts():
    p, rate, distance = exact(0)[:CHAINS].T.astype(np.float32)
    vector = np.column_stack([np.log(p / (1 - p)), np.log(rate)])
    return Point(vector, np.asarray(jax.vmap(MODEL.space.decode)(vector).log_prior), distance)


def assert_unchanged(vector, distance):
    vector = np.asarray(vector)
    assert np.mean((vector != starts().unconstrained).any(axis=1)) > 0.5
    ours = np.column_stack([1 / (1 + np.exp(-vector[:, 0])), np.exp(vector[:, 1]), distance])
    for found, wanted in zip(ours.T, exact(1).T):
        assert stats.ks_2samp(found, wanted).pvalue > 1e-4


def lopsided(key, position):
    """Drifts upwards, and may leave p's support."""
    noise = jax.random.normal(key, (2,))
    step = dist.Normal(0.05, 0.15)
    new = {"p": position["p"] + 0.05 + 0.15 * noise[0]}
    new["rate"] = position["rate"] * jnp.exp(0.5 * noise[1])
    ratio = step.log_prob(position["p"] - new["p"]) - step.log_prob(new["p"] - position["p"])
    return new, ratio + jnp.log(new["rate"] / position["rate"])


def langevin(gradient):
    return gl.mala(MODEL, 0.6, gradient=gradient, num_simulations=4)


def wrong_likelihood(position):
    """Too narrow, in the wrong place, and undefined over a part of the posterior."""
    log_likelihood = -(((position["p"] - 0.4) / 0.3) ** 2) - (position["rate"] - 0.3) ** 2
    return jnp.where(position["p"] < 0.05, jnp.nan, log_likelihood)


def from_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "kernels.md").read_text(encoding="utf-8")
    names = {"gl": gl, "jax": jax, "jnp": jnp}
    exec(re.search(r"class Leap.*?\n\n\n", page, re.DOTALL)[0], names)
    return names["Leap"](MODEL, 0.2)


KERNELS = {
    "walk": lambda: gl.random_walk(MODEL, {"p": 1.0, "rate": 0.5}),
    "walk with covariance": lambda: gl.random_walk(MODEL, [[1.0, -0.3], [-0.3, 0.4]]),
    "metropolis": lambda: gl.metropolis(MODEL, lopsided),
    **{
        gradient: functools.partial(langevin, gradient)
        for gradient in ("random", "crn_max", "crn_mean", "gaussian", "gaussian_crn", "autodiff")
    },
    "independent": lambda: gl.independent(MODEL),
    "isir": lambda: gl.isir(MODEL, PROPOSAL, batch_size=4),
    "multiple try": lambda: gl.multiple_try(MODEL, PROPOSAL, batch_size=4),
    "persistent": lambda: gl.global_local(
        PersistentMultipleTry(MODEL, KERNELS["isir"]().proposal, 4), KERNELS["walk"](), 0.8
    ),
    "isir with mala": lambda: gl.global_local(KERNELS["isir"](), langevin("gaussian_crn"), 0.5),
    "nested": lambda: gl.global_local(
        gl.global_local(KERNELS["multiple try"](), KERNELS["independent"](), 0.5),
        KERNELS["walk"](),
        0.7,
    ),
    "from the manual": from_the_manual,
    "one at a time": lambda: gl.cycle(
        gl.global_local(KERNELS["isir"](), gl.random_walk(MODEL, [[1.0]], only="rate"), 0.3),
        gl.mala(MODEL, 0.8, num_simulations=2, only=["p"]),
        from_the_manual(),
    ),
    "wrong gradient": lambda: gl.mala(MODEL, 0.6, gradient=wrong_likelihood),
    "screened once": lambda: gl.early_rejection(
        KERNELS["walk"](), wrong_likelihood, num_proposals=1
    ),
    "screened mixture": lambda: gl.early_rejection(
        gl.global_local(KERNELS["isir"](), KERNELS["wrong gradient"](), 0.5),
        wrong_likelihood,
        num_proposals=8,
    ),
}


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.long
def test_step_under_vmap_and_scan(name):
    kernel = KERNELS[name]()

    def chain(key, point):
        state, keys = to_state(MODEL, point, kernel.initial_memory()), jax.random.split(key, STEPS)
        return jax.lax.scan(lambda state, key: kernel.step(key, state), state, keys)[0]

    final = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), CHAINS), starts())
    assert_unchanged(final.unconstrained, final.distance)


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["isir", "multiple try", "persistent", "isir with mala", "nested", "one at a time"]
)
def test_the_many_chain_path(name):
    chains = Chains(SimulationRunner(MODEL, 1e6), KERNELS[name](), starts(), Stream.from_key(0))
    for _ in range(STEPS):
        last = chains.advance(1)
    assert_unchanged(last.vector[0], last.distance[0])


def test_a_gibbs_step_on_a_bound_of_another_parameter():
    def prior():
        top = numpyro.sample("top", dist.Pareto(1.0, 3.0))
        numpyro.sample("theta", dist.Uniform(0, top))

    def draw_top(key, position):
        return {"top": dist.Pareto(jnp.maximum(position["theta"], 1), 4.0).sample(key)}

    model = gl.Model(prior, add_noise, 2.0, epsilon=1.0)
    kernel = gl.cycle(gl.gibbs(model, draw_top), gl.random_walk(model, 1.5, only="theta"))

    rng = np.random.default_rng(0)
    top = 1 + rng.pareto(3, 100_000)
    theta = top * rng.random(len(top))
    distance = abs(theta + rng.normal(size=len(top)) - 2)
    draws = np.column_stack([top, theta, distance])[
        rng.random(len(top)) < np.exp(-(distance**2) / 2)
    ]
    start, wanted = draws[:CHAINS].astype(np.float32), draws[CHAINS:]

    def chain(key, row):
        state = kernel.init({"top": 1.5, "theta": 0.5}, key)
        state = state._replace(position={"top": row[0], "theta": row[1]}, distance=row[2])
        step = lambda state, key: kernel.step(key, state)  # noqa: E731
        state = jax.lax.scan(step, state, jax.random.split(key, STEPS))[0]
        return jnp.stack([state.position["top"], state.position["theta"], state.distance])

    final = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), CHAINS), start))
    assert (final != start).mean() > 0.9
    for found, exact_draws in zip(final.T, wanted.T):
        assert stats.ks_2samp(found, exact_draws).pvalue > 1e-4


def decide(log_current, log_winner, log_total, kept):
    kernel = PersistentMultipleTry(MODEL, None, 1)
    return kernel.decide(log_current, log_winner, log_total, 0.5, kept)


@pytest.mark.parametrize("weights", [(1, 1), (1, 4), (30, 7)])
def test_a_persistent_uniform_moves_as_metropolis_does_and_permutes_its_places(weights):
    # Two states, each with a place for every unit of its weight, and each the other's only try.
    state = np.repeat([0, 1], weights)
    places = np.concatenate([(np.arange(weight) + 0.5) / weight for weight in weights])
    current, other = np.log(weights)[state], np.log(weights)[1 - state]
    moved, after = map(np.asarray, decide(current, other, other, places))
    assert [moved[state == index].sum() for index in (0, 1)] == [min(weights)] * 2
    assert np.sort((state ^ moved) + after) == pytest.approx(state + places, abs=1e-5)


def test_a_persistent_uniform_waits_out_an_empty_batch_and_leaves_a_failed_state():
    never = -jnp.inf
    assert decide(0.0, never, never, 0.25) == (False, 0.25)
    assert decide(never, never, never, 0.0) == (False, 0.0)
    assert decide(never, -80.0, -80.0, 0.99)[0]
