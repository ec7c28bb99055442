"""The tasks of Lueckmann and others, Benchmarking Simulation-Based Inference (2021), in JAX.

The folder holds <task>/<number>/observation.csv and reference_posterior_samples.csv.bz2, from
github.com/sbi-benchmark/sbibm. Keys 0, 1 and 2 take observations 1, 2 and 3.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import glabcjax as gl
from registry.references import Case


def two_moons(key, params):
    (first, second), keys = params["theta"], jax.random.split(key)
    angle = jax.random.uniform(keys[0], minval=-np.pi / 2, maxval=np.pi / 2)
    radius = 0.1 + 0.01 * jax.random.normal(keys[1])
    shift = jnp.array([-abs(first + second), second - first]) / 2**0.5
    return jnp.array([radius * jnp.cos(angle) + 0.25, radius * jnp.sin(angle)]) + shift


def gaussian_mixture(key, params):
    normal = jax.random.normal(key, (3,))
    return params["theta"] + jnp.where(normal[0] > 0, 1.0, 0.1) * normal[1:]


def gaussian_linear(key, params):
    return params["theta"] + 0.1**0.5 * jax.random.normal(key, (10,))


def slcp(key, params):
    theta, normal = params["theta"], jax.random.normal(key, (2, 4))
    first, second = theta[2] ** 4 + 1e-6, theta[3] ** 4 + 1e-6
    shared = jnp.tanh(theta[4]) * theta[2] ** 2 * theta[3] ** 2 / first**0.5
    own = (second - shared**2) ** 0.5
    noise = jnp.column_stack([first**0.5 * normal[0], shared * normal[0] + own * normal[1]])
    return (theta[:2] + noise).ravel()


def distractors():
    state = np.random.RandomState(42)
    centres = np.array([15 * state.normal(size=92) for _ in range(20)], np.float32)
    factors = [
        3 * (np.tril(state.normal(size=(92, 92))) + np.diag(np.exp(state.normal(size=92))))
        for _ in range(20)
    ]
    return centres, np.array(factors, np.float32), state.permutation(100)


CENTRES, FACTORS, ORDER = distractors()


def slcp_distractors(key, params):
    keys = jax.random.split(key, 4)
    which = jax.random.randint(keys[0], (), 0, 20)
    noise = jnp.asarray(FACTORS)[which] @ jax.random.normal(keys[1], (92,))
    noise = jnp.asarray(CENTRES)[which] + noise / (jax.random.exponential(keys[2]) + 1e-9) ** 0.5
    return jnp.concatenate([slcp(keys[3], params), noise])[ORDER]


STIMULUS = np.random.RandomState(42).randn(100)
DESIGN = np.column_stack([np.ones(100), *(np.pad(STIMULUS, (lag, 0))[:100] for lag in range(9))])


def glm_prior():
    difference = np.eye(9) - np.eye(9, k=-1)
    root, precision = difference @ difference + np.diag((np.arange(9) / 9) ** 0.5), np.eye(10) / 2
    precision[1:, 1:] = root.T @ root
    return dist.MultivariateNormal(np.zeros(10), np.linalg.inv(precision))


def bernoulli_glm_raw(key, params):
    return jax.random.bernoulli(key, jax.nn.sigmoid(DESIGN @ params["theta"])).astype(float)


def bernoulli_glm(key, params):
    return bernoulli_glm_raw(key, params) @ DESIGN


def runge_kutta(slope, start, size, steps, every):
    def step(state, _):
        first = size * slope(state)
        second = size * slope(state + first / 2)
        third = size * slope(state + second / 2)
        return state + (first + 2 * second + 2 * third + size * slope(state + third)) / 6, state

    return jax.lax.scan(step, start, length=steps * every + 1)[1][::every]


def sir(key, params):
    beta, gamma = params["theta"]

    def slope(logs):
        return jnp.array([-beta * jnp.exp(logs[1]), beta * jnp.exp(logs[0]) - gamma])

    infected = jnp.exp(runge_kutta(slope, jnp.log(jnp.array([1 - 1e-6, 1e-6])), 0.5, 9, 34)[:, 1])
    return jax.random.binomial(key, 1000, jnp.clip(infected, 0, 1))


def lotka_volterra(key, params):
    alpha, beta, gamma, delta = params["theta"]

    def slope(logs):
        return jnp.array([alpha - beta * jnp.exp(logs[1]), delta * jnp.exp(logs[0]) - gamma])

    logs = runge_kutta(slope, jnp.log(jnp.array([30.0, 1.0])), 0.05, 9, 42).T.ravel()
    return jnp.exp(jnp.clip(logs, np.log(1e-10), np.log(1e4)) + 0.1 * jax.random.normal(key, (20,)))


TASKS = {
    "two_moons": (two_moons, dist.Uniform(-1, 1).expand([2])),
    "gaussian_mixture": (gaussian_mixture, dist.Uniform(-10, 10).expand([2])),
    "gaussian_linear": (gaussian_linear, dist.Normal(0, 0.1**0.5).expand([10])),
    "gaussian_linear_uniform": (gaussian_linear, dist.Uniform(-1, 1).expand([10])),
    "slcp": (slcp, dist.Uniform(-3, 3).expand([5])),
    "slcp_distractors": (slcp_distractors, dist.Uniform(-3, 3).expand([5])),
    "bernoulli_glm": (bernoulli_glm, glm_prior()),
    "bernoulli_glm_raw": (bernoulli_glm_raw, glm_prior()),
    "sir": (sir, dist.LogNormal(np.log([0.4, 0.125]), np.array([0.5, 0.2]))),
    "lotka_volterra": (lotka_volterra, dist.LogNormal(np.array([-0.125, -3, -0.125, -3]), 0.5)),
}
VARIANTS = {"slcp_distractors": "slcp", "bernoulli_glm_raw": "bernoulli_glm"}


def load(folder, task, observation):
    """The model and its reference draws."""
    base, (simulator, prior) = VARIANTS.get(task, task), TASKS[task]
    files = folder / base / str(observation)
    observed, reference = (
        pd.read_csv(files / name).to_numpy(float)
        for name in (
            f"observation{task.removeprefix(base)}.csv",
            "reference_posterior_samples.csv.bz2",
        )
    )
    return gl.Model({"theta": prior}, simulator, observed[0]), reference


def case(task, key, folder):
    model, reference = load(folder, task, 1 + key % 3)
    return Case(model, lambda: reference)


MODELS = {task: functools.partial(case, task) for task in TASKS}
