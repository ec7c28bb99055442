"""States, and kernels that users write."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import glabcjax as gl
from tests.helpers import add_noise, assert_moments, mixed, normal_model, normal_posterior, run

MODEL = normal_model()


def path(kernel, state, count):
    def step(state, key):
        state, _ = kernel.step(key, state)
        return state, state.position["theta"]

    return jax.lax.scan(step, state, jax.random.split(jax.random.key(0), count))[1]


@dataclasses.dataclass
class Guided(gl.Kernel):
    """Gustafson's guided walk, which keeps its direction until it is turned down."""

    model: gl.Model
    scale: float

    def initial_memory(self):
        return 1.0

    def step(self, key, state):
        keys = jax.random.split(key, 3)
        jump = state.memory * self.scale * abs(jax.random.normal(keys[0]))
        proposed, info = self.simulate(keys[1], {"theta": state.position["theta"] + jump})
        gain = self.log_weight(proposed) - self.log_weight(state)
        moved = jnp.log(jax.random.uniform(keys[2])) < gain
        both = proposed._replace(memory=state.memory), state._replace(memory=-state.memory)
        state = jax.tree.map(lambda new, old: jnp.where(moved, new, old), *both)
        return state, info._replace(moved=moved)


def test_a_subclass_with_a_memory_runs_under_sample_and_is_not_stale_once_changed():
    kernel = Guided(MODEL, 1.0)
    mean, variance = normal_posterior()
    result = run(MODEL, kernel=kernel, max_simulations=30_000)
    assert_moments(result.samples["theta"], mean, variance**0.5)
    assert 29_000 < result.num_simulations <= 30_000
    kernel.scale = 1e-4
    creeping = run(MODEL, kernel=kernel, max_simulations=30_000)
    assert abs(np.diff(creeping.samples["theta"])).max() < 1e-3


class OwnState(NamedTuple):
    position: dict


class KeepsItsOwnState:
    model = MODEL

    def init(self, position, key):
        return OwnState(position)

    def step(self, key, state):
        return OwnState(state.position), None


@pytest.mark.parametrize("kernel", [KeepsItsOwnState(), gl.Kernel(), 0.3])
def test_what_breaks_the_contract_is_told_it(kernel):
    with pytest.raises(TypeError, match="Subclass glabcjax.Kernel"):
        gl.sample(0, MODEL, kernel=kernel)
    with pytest.raises(TypeError, match="Subclass glabcjax.Kernel"):
        gl.global_local(mixed(MODEL), kernel, 0.5)


def test_a_position_is_replaced_with_its_distance_or_not_at_all():
    kernel = gl.random_walk(MODEL, 1e-3)
    state = kernel.init({"theta": 0.0}, 0)
    with pytest.raises(ValueError, match="both or neither"):
        state._replace(position={"theta": 3.0})
    with pytest.raises(ValueError, match="follows from"):
        state._replace(unconstrained=jnp.ones(1))
    moved, _ = kernel.step(1, state._replace(position={"theta": 3.0}, distance=0.0))
    assert moved.position["theta"] == pytest.approx(3, abs=0.01)
    assert moved.log_prior == pytest.approx(stats.norm.logpdf(moved.position["theta"]))


@pytest.mark.parametrize("prior", [dist.Normal(3, 0.3), dist.TruncatedNormal(3, 0.3, low=-1)])
def test_a_state_is_weighed_under_the_prior_of_the_kernel_that_steps_it(prior):
    old = gl.Model({"theta": dist.Normal(0, 0.3)}, add_noise, 0.0, epsilon=1000)
    new = gl.Model({"theta": prior}, add_noise, 0.0, epsilon=1000)
    state = gl.random_walk(old, 0.3).init({"theta": 0.0}, 0)
    assert_moments(np.asarray(path(gl.random_walk(new, 0.2), state, 20_000))[None, 500:], 3, 0.3)


def test_a_weight_is_on_the_own_scale_and_under_the_own_epsilon():
    model = gl.Model({"theta": dist.Gamma(3, 2)}, add_noise, 1.0, epsilon=0.5)
    state, info = gl.independent(model).simulate(0, {"theta": 0.7})
    assert (info.num_simulations, info.distance, info.is_global) == (1, state.distance, True)
    for epsilon in (0.5, 2.0):
        found = gl.independent(model.with_epsilon(epsilon)).log_weight(state)
        exact = stats.gamma.logpdf(0.7, 3, scale=0.5) - (state.distance / epsilon) ** 2 / 2
        assert found == pytest.approx(float(exact), rel=1e-5)
    walk = gl.random_walk(model, 0.1)
    outside, _ = walk.simulate(0, {"theta": -1.0})
    assert walk.log_weight(outside) == -np.inf
    assert walk.step(0, outside)[0].position["theta"] == -1


def test_the_memory_of_another_kernel_passes_through():
    kernel = gl.cycle(gl.random_walk(MODEL, 1.0), gl.random_walk(MODEL, 0.1))
    assert kernel.step(0, Guided(MODEL, 1.0).init({"theta": 0.0}, 0))[0].memory == 1


def test_every_number_can_be_traced():
    def simulator(key, params):
        return params["theta"] + params["noise"] * jax.random.normal(key)

    def draws(observed, epsilon, gamma, scale, centre, noise):
        prior = {"theta": dist.Normal(centre, 1), "noise": noise}
        model = gl.Model(prior, simulator, observed, epsilon=epsilon)
        local = gl.early_rejection(
            gl.random_walk(model, scale), lambda p: -((p["theta"] - observed) ** 2) / 4
        )
        kernel = gl.cycle(
            gl.global_local(gl.independent(model), local, gamma), Guided(model, scale)
        )
        return path(kernel, kernel.init({"theta": 0.0}, 0), 10_000)

    settings = np.array([[1, 0.5, 0.2, 1, 0, 1], [-1, 0.3, 0.8, 0.5, -2, 0.4]])
    for found, (observed, epsilon, _, _, centre, noise) in zip(
        jax.vmap(draws)(*settings.T), settings
    ):
        variance = 1 / (1 + 1 / (noise**2 + epsilon**2))
        mean = observed + variance * (centre - observed)
        assert_moments(np.asarray(found)[None, 100:], mean, variance**0.5)


@pytest.mark.parametrize("name", ["sample", "smc", "infer", "learn_likelihood"])
def test_a_traced_run_is_pointed_to_the_kernels(name):
    call = getattr(gl, name)
    with pytest.raises(TypeError, match="vmap a kernel"):
        jax.vmap(lambda key: call(key, MODEL))(jax.random.split(jax.random.key(0)))
    with pytest.raises(TypeError, match="vmap a kernel"):
        jax.vmap(lambda observed: call(0, MODEL.with_observed(observed)))(jnp.zeros(2))
