"""Cycles, moves of some parameters, and Gibbs steps."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from tests.helpers import Counted, add_noise, assert_moments, listen, mixed, run

OBSERVED = np.array([2.1, 3.4])


def prior():
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    numpyro.sample("theta", dist.Normal(mu, 1).expand([2]))


def draw_mu(key, position):
    precision = 1 / 25 + len(position["theta"])
    return {"mu": dist.Normal(position["theta"].sum() / precision, precision**-0.5).sample(key)}


def assert_hierarchy(mu, theta, observed, epsilon):
    """Against the closed form, for `mu` and the first group."""
    noise = 1 + epsilon**2
    variance = 1 / (1 / 25 + len(observed) / (1 + noise))
    mean = variance * observed.sum() / (1 + noise)
    assert_moments(np.asarray(mu), mean, variance**0.5)
    pull = noise / (1 + noise)
    sd = (pull + pull**2 * variance) ** 0.5
    assert_moments(np.asarray(theta)[..., 0], observed[0] + pull * (mean - observed[0]), sd)


MODEL = gl.Model(prior, add_noise, OBSERVED, epsilon=0.7)


def test_a_sweep_counts_keeps_its_budget_and_resumes(tmp_path):
    simulator = Counted(add_noise)  # it counts each of the two groups
    model = gl.Model(prior, simulator, OBSERVED, epsilon=0.7)
    walk = gl.random_walk(model, 1.0, only="theta")
    move = gl.global_local(gl.isir(model, batch_size=6), walk, 0.1)
    options = {"kernel": gl.cycle(move, gl.gibbs(model, draw_mu)), "num_warmup": 200}
    whole = run(model, max_simulations=40_000, **options)
    assert 39_500 < simulator.count / 2 == whole.num_simulations <= 40_000
    assert_hierarchy(whole.samples["mu"], whole.samples["theta"], OBSERVED, 0.7)

    run(model, max_simulations=40_000, num_draws=500, checkpoint=tmp_path, **options)
    resumed = run(model, max_simulations=40_000, checkpoint=tmp_path, **options)
    assert np.array_equal(resumed.samples["mu"], whole.samples["mu"])


def test_a_cycle_of_mixtures_is_a_mixture_of_cycles_up_to_a_limit():
    branches = gl.cycle(*[mixed(MODEL, gamma=0.25)] * 2).components()
    assert [(16 * share, part.cost) for share, part in branches] == [(1, 8), (3, 5), (3, 5), (9, 2)]
    with pytest.raises(ValueError, match="Mix cycles"):
        run(MODEL, kernel=gl.cycle(*[mixed(MODEL)] * 30))


def test_one_step_for_each_of_twenty_groups():
    observed = 3 + 2**0.5 * np.random.default_rng(0).normal(size=20)

    def group(mu, y):
        return gl.independent(gl.Model({"theta": dist.Normal(mu, 1)}, add_noise, y, epsilon=1 / 3))

    def sweep(carry, key):
        mu, states = carry
        keys = jax.random.split(key, 21)
        states, _ = jax.vmap(lambda k, s, y: group(mu, y).step(k, s))(keys[1:], states, observed)
        mu = draw_mu(keys[0], states.position)["mu"]
        return (mu, states), (mu, states.position["theta"])

    keys = jax.random.split(jax.random.key(0), 40_020)
    states = jax.vmap(lambda key, y: group(0.0, y).init({"theta": y}, key))(keys[:20], observed)
    mu, theta = jax.lax.scan(sweep, (0.0, states), keys[20:])[1]
    assert_hierarchy(mu[None, 1000:], theta[None, 1000:], observed, 1 / 3)


def test_a_parameter_that_no_kernel_moves_is_warned_of():
    options = {"init": {"mu": 3.0, "theta": OBSERVED}, "max_simulations": 2000}
    result, messages = listen(gl.sample, 0, MODEL, kernel=gl.gibbs(MODEL, draw_mu), **options)
    assert any("stuck" in message for message in messages)
    assert (result.samples["theta"] == OBSERVED.astype(np.float32)).all()
    assert not result.stats["num_simulations"].any()


def test_only_takes_scales_in_its_own_order_and_differences_along_nothing_else():
    model = gl.Model(
        dict.fromkeys("abc", dist.Normal()), lambda key, p: p["a"] + p["b"], 0.0, epsilon=1.0
    )
    assert gl.random_walk(model, [3.0, 1.0], only=["c", "a"]).scale.tolist() == [1, 0, 3]
    factor = gl.random_walk(model, [[4.0, 1.0], [1.0, 2.0]], only=["c", "a"]).scale
    assert factor @ factor.T == pytest.approx(np.array([[2, 0, 1], [0, 0, 0], [1, 0, 4]]))
    kernel = gl.mala(model, 0.01, num_simulations=3, only="b")
    state, info = kernel.step(0, kernel.init(dict.fromkeys("abc", 0.1), 0))
    assert info.num_simulations == kernel.cost == 13
    assert [state.position[name] == np.float32(0.1) for name in "abc"] == [True, False, True]


def test_gibbs_sees_through_deterministic_sites():
    def hierarchy(is_centred):
        mu = numpyro.sample("mu", dist.Normal(0, 5))
        if is_centred:
            theta = numpyro.sample("theta", dist.Normal(mu, 1))
        else:
            theta = numpyro.deterministic("theta", mu + numpyro.sample("z", dist.Normal()))
        numpyro.deterministic("excess", theta - mu)
        numpyro.sample("y", dist.Normal(theta, 1), obs=2.0)

    def new_mu(key, position):
        return {"mu": jax.random.normal(key)}

    assert gl.gibbs(gl.from_numpyro(hierarchy, args=(True,), epsilon=1.0), new_mu).cost == 0
    with pytest.raises(ValueError, match=r"reads \['mu'\]"):
        gl.gibbs(gl.from_numpyro(hierarchy, args=(False,), epsilon=1.0), new_mu)


def test_a_draw_outside_the_support_is_a_failure():
    kernel = gl.gibbs(MODEL, lambda key, position: {"mu": jnp.nan})
    state, info = kernel.step(0, kernel.init({"mu": 1.0, "theta": OBSERVED}, 0))
    assert (state.position["mu"], info.moved, info.num_failed) == (1, False, 1)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gl.gibbs(MODEL, lambda key, p: {"theta": p["theta"]}), r"reads \['theta'\]"),
        (lambda: gl.gibbs(MODEL, lambda key, p: {"mus": 0.0}), "Did you mean 'mu'"),
        (lambda: gl.gibbs(MODEL, lambda key, p: {"mu": p["theta"]}), r"shape \(2,\)"),
        (lambda: gl.gibbs(MODEL, lambda key, p: p["mu"]), "must return a dict"),
        (lambda: gl.gibbs(MODEL, lambda key, p: {"mu": np.random.rand()}), "outside JAX"),
        (lambda: gl.random_walk(MODEL, 1.0, only="thetas"), "Did you mean 'theta'"),
        (lambda: gl.random_walk(MODEL, 1.0, only=[]), "only must name"),
        (lambda: gl.mala(MODEL, [1.0] * 3, only="theta"), "2 numbers"),
        (lambda: gl.cycle(), "at least one"),
        (lambda: gl.cycle(mixed(MODEL), mixed(MODEL.with_epsilon(2))), "one model"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
