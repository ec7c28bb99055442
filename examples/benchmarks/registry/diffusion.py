"""The drift-diffusion model: its exact density, and a simulator that inverts it.

A particle starts at w a, drifts at rate v with unit diffusion, and stops at 0 or a. The series are
those of Navarro and Fuss (2009).

The folder holds <number>/trials.csv and reference.csv.bz2, from the task of Boelts, Lueckmann, Gao
and Macke (2022). Data sets 201 to 203 have 100 trials, and 301 to 303 have 1,000.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import glabcjax as gl
from registry.references import from_table

SMALL = np.arange(-2, 3)
LARGE = np.arange(1, 6)
SWITCH = 0.3  # of the time over a², under which the first series converges faster
GRID = np.geomspace(2e-3, 4, 160)  # of the same
PRIOR = {
    "v": dist.Uniform(-2, 2),
    "a": dist.Uniform(0.5, 2),
    "w": dist.Uniform(0.3, 0.7),
    "ndt": dist.Uniform(0.2, 1.8),
}


def _log_unit_density(time, w):
    """Of stopping at 0, without drift and with a = 1."""
    early = jnp.minimum(time, SWITCH)[..., None]
    late = jnp.maximum(time, SWITCH)[..., None]
    w = jnp.asarray(w)[..., None]
    images = (w + 2 * SMALL) * jnp.exp((w**2 - (w + 2 * SMALL) ** 2) / (2 * early))
    small = jnp.log(images.sum(-1, keepdims=True)) - w**2 / (2 * early)
    small -= 0.5 * jnp.log(2 * np.pi * early**3)
    waves = LARGE * jnp.exp((1 - LARGE**2) * np.pi**2 * late / 2) * jnp.sin(LARGE * np.pi * w)
    large = jnp.log(np.pi * waves.sum(-1, keepdims=True)) - np.pi**2 * late / 2
    return jnp.where(time < SWITCH, small[..., 0], large[..., 0])


def _log_stopping(time, is_upper, v, a, w):
    v = jnp.where(is_upper, -v, v)
    w = jnp.where(is_upper, 1 - w, w)
    return _log_unit_density(time / a**2, w) - 2 * jnp.log(a) - v * a * w - v**2 * time / 2


def log_density(signed_time, params):
    time = jnp.maximum(abs(signed_time) - params["ndt"], 1e-5)
    return _log_stopping(time, signed_time > 0, params["v"], params["a"], params["w"])


def signed_time(key, params):
    """One response time, negative for the lower bound."""
    v, a, w = (params[name] for name in "vaw")
    times = a**2 * np.sqrt(GRID[1:] * GRID[:-1])
    logs = _log_stopping(times, np.array([[False], [True]]), v, a, w) + jnp.log(times)
    cumulative = jnp.cumsum(jnp.exp(logs - logs.max()).ravel())
    level, share = jax.random.uniform(key, (2,))
    is_upper, cell = jnp.divmod(jnp.sum(cumulative < level * cumulative[-1]), len(times))
    time = a**2 * GRID[0] * (GRID[1] / GRID[0]) ** (cell + share)
    return (2 * is_upper - 1) * (time + params["ndt"])


def case(name, key, folder):
    observed = pd.read_csv(folder / name / "trials.csv").signed_time.to_numpy()
    model = gl.Model(PRIOR, gl.per_trial(signed_time), observed)
    return from_table(model, pd.read_csv(folder / name / "reference.csv.bz2"))


NAMES = "201", "202", "203", "301", "302", "303"
MODELS = {name: functools.partial(case, name) for name in NAMES}
