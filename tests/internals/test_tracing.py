"""Nothing traced is stale or secretly random, and other libraries' simulators work."""

import importlib
import random
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from tests.helpers import (
    ENTRY_POINTS,
    NORMAL_PRIOR,
    Compilations,
    add_noise,
    assert_posterior,
    draws_by,
    mixed,
    normal_model,
    normal_posterior,
    run,
)

OFFSET, NUMBER, GENERATOR = np.zeros(1, np.float32), 0.0, np.random.default_rng(0)
MEAN, VARIANCE = normal_posterior()


def shifted(key, params):
    return add_noise(key, params) + OFFSET + NUMBER


def in_numpyro():
    theta = numpyro.sample("theta", dist.Normal(NUMBER, 1.0))
    numpyro.sample("y", dist.Normal(theta + OFFSET, 1.0), obs=np.ones(1))


@pytest.mark.long
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_a_new_model_sees_a_changed_global_and_an_old_one_does_not(name, monkeypatch):
    monkeypatch.setitem(globals(), "OFFSET", np.zeros(1, np.float32))
    old = gl.Model(NORMAL_PRIOR, shifted, [1.0], epsilon=0.5)
    OFFSET[:] = 2
    assert_posterior(name, draws_by(name, old)["theta"], MEAN, VARIANCE**0.5)
    with Compilations() as compilations:
        new = draws_by(name, gl.Model(NORMAL_PRIOR, shifted, [1.0], epsilon=0.5))
    assert_posterior(name, new["theta"], -MEAN, VARIANCE**0.5)
    assert compilations.count == 0


def test_numbers_summaries_distances_and_numpyro_models_are_fresh_too(monkeypatch):
    def distances():
        models = [
            gl.Model(NORMAL_PRIOR, shifted, [1.0]),
            gl.Model(NORMAL_PRIOR, add_noise, 1.0, summary=summary),
            gl.Model(NORMAL_PRIOR, add_noise, 1.0, distance=distance),
            gl.from_numpyro(in_numpyro),
        ]
        return np.array([evaluate(model) for model in models])

    def summary(x):
        return x * (1 + NUMBER)

    def distance(x, y):
        return abs(x - y) + NUMBER

    @jax.jit
    def evaluate(model):
        point = model.evaluate(jax.random.key(0), jnp.zeros(1)).point
        return point.distance + point.log_prior

    before = distances()
    monkeypatch.setitem(globals(), "NUMBER", 3.0)
    assert (abs(distances() - before) > 1e-3).all()


@pytest.mark.parametrize(
    "draw",
    [
        np.random.normal,
        random.random,
        GENERATOR.normal,
        lambda: np.random.default_rng().normal(size=()),
    ],
    ids=["np.random", "random", "a generator", "a new generator"],
)
@pytest.mark.parametrize("where", ["simulator", "summary", "distance"])
def test_randomness_from_outside_jax_is_refused(draw, where):
    parts = {
        "simulator": lambda key, params: params["theta"] + draw(),
        "summary": lambda x: x + draw(),
        "distance": lambda x, y: abs(x - y + draw()),
    }
    with pytest.raises(TypeError, match=f"{where} draws random.*host_simulator"):
        gl.Model(
            **{"prior": NORMAL_PRIOR, "simulator": add_noise, "observed": 1.0, where: parts[where]}
        )


def test_workers_run_reloaded_code_with_present_globals_and_without_jax(tmp_path, monkeypatch):
    def outputs():
        model = gl.Model(NORMAL_PRIOR, gl.host_simulator(module.fn, executor=2), np.zeros(3))
        return model.simulate(0, {"theta": 0.0}).tolist()

    code = "import sys\nSHIFT = 0\ndef fn(rng, p): return [{}, SHIFT, 'jax' in sys.modules]\n"
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "edited.py").write_text(code.format(1))
    module = importlib.reload(importlib.import_module("edited"))
    assert outputs() == [1, 0, 0]
    (tmp_path / "edited.py").write_text(code.format(22))
    importlib.reload(module).SHIFT = 5
    assert outputs() == [22, 5, 0]


def test_only_arrays_that_grow_with_the_batch_shrink_it():
    matrix, covariance = np.ones((1000, 1000), np.float32), np.eye(300)

    def product(key, params):
        return (jnp.exp(matrix) @ jax.random.normal(key, (1000,)))[0] + params["theta"]

    def correlated(key, params):
        return dist.MultivariateNormal(jnp.full(300, params["theta"]), covariance).sample(key)[0]

    assert all(
        gl.Model(NORMAL_PRIOR, fn, 0.0).simulation_batch > 500 for fn in (product, correlated)
    )


def test_an_equinox_module_with_float_fields():
    import equinox

    class Simulator(equinox.Module):
        sd: float
        layer: equinox.nn.MLP

        def __call__(self, key, params):
            idle = 0 * self.layer(params["theta"][None])[0]
            return params["theta"] + idle + (self.sd * jax.random.normal(key) if self.sd > 0 else 0)

    simulator = Simulator(1.0, equinox.nn.MLP(1, 1, 4, 1, key=jax.random.key(0)))
    theta = draws_by("sample", gl.Model(NORMAL_PRIOR, simulator, 1.0, epsilon=0.5))["theta"]
    assert_posterior("sample", theta, MEAN, VARIANCE**0.5)


@pytest.mark.long
def test_a_diffrax_solve_fails_alone_and_can_be_differentiated():
    import diffrax

    from glabcjax.kernels.gradients import estimate_gradient

    def decay(key, params):
        term, control = (
            diffrax.ODETerm(lambda t, y, rate: -rate * y),
            diffrax.PIDController(1e-5, 1e-7),
        )
        options = {"args": params["theta"], "stepsize_controller": control, "max_steps": 40}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, **options).ys[0]

    model = gl.Model(NORMAL_PRIOR, decay, 0.5, epsilon=0.1)
    runs = jax.jit(jax.vmap(model.evaluate, (None, 0)))(
        jax.random.key(0), jnp.array([[1.0], [1e4]])
    )
    assert runs.failed.tolist() == [False, True] and runs.summary[0] == pytest.approx(
        np.exp(-1), 1e-3
    )
    gl.mala(model, 0.1, gradient="autodiff", num_simulations=2)
    gradient = estimate_gradient(model, jax.random.key(0), jnp.ones(1), "autodiff", 2, 0.05)[0]
    assert gradient[0] == pytest.approx((np.exp(-1) - 0.5) * np.exp(-1) / 0.01, rel=1e-2)
    with pytest.raises(Exception, match="maximum number of solver steps"):
        decay(None, {"theta": jnp.array(1e4)})  # outside a model it raises as it always did


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_jaxs_strict_modes(name):
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        model = normal_model()
        assert_posterior(name, draws_by(name, model)["theta"], MEAN, VARIANCE**0.5)
        kernel = mixed(model)
        assert np.isfinite(kernel.step(0, kernel.init({"theta": 0.0}, 0))[0].distance)
        assert run(normal_model(epsilon=None, scale="auto"), max_simulations=2000).epsilon > 0


def test_matrix_products_ask_for_full_precision():
    prior = {"theta": dist.MultivariateNormal(np.zeros(10), np.eye(10))}
    model = gl.Model(
        prior,
        lambda k, p: add_noise(k, p).reshape(5, 2),
        np.zeros((5, 2)),
        distance="wasserstein",
        epsilon=1.0,
    )
    kernel = gl.adaptive_isir(model, batch_size=2, interval=2)
    state = jax.eval_shape(kernel.init, {"theta": np.zeros(10)}, jax.random.key(0))
    lines = jax.jit(kernel.step).lower(jax.random.key(0), state).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
