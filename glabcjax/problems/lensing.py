"""The paper's binary microlensing event."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import ExpTransform

from glabcjax.basics import checks
from glabcjax.model.model import Model
from glabcjax.model.space import Position
from glabcjax.problems.binary_lens import magnification
from glabcjax.simulators.host import host_simulator

DAYS = 144.0
CLOSEST_DAY = 60.0
DEGREES = 110.0
TRUTH = {"s": 10**-0.2, "q": 10**-2.5, "u0": 0.2, "tE": 10**1.6, "fs": 0.2}
NUM_NODES = 432  # one every eight hours
ROUGH = 2e-4  # a sixth difference, relative; interpolation errs by about 1/200 of it
GAPS_AT_ONCE = 6


def light_curve(params: Mapping[str, Any], num_points: int) -> Array:
    """Magnifications at evenly spaced times. It works in float64, whatever JAX's setting.

    The lens is solved at nodes, and at every point between nodes where the curve is rough.
    Elsewhere a quintic through the six nearest nodes gives the same to about 1e-6.
    """
    values = [jnp.asarray(params[name], float) for name in ("s", "q", "u0", "tE")]
    with jax.enable_x64():
        return _curve(num_points)(*values)


@functools.cache
def _curve(num_points: int) -> Any:
    stride = max(1, (num_points - 1) // NUM_NODES)
    step = DAYS / (num_points - 1)
    gaps = -(-num_points // stride)
    knots = np.arange(-2, 4)
    # Lagrange weights of the six knots, for each point of a gap.
    weights = (np.arange(stride)[:, None] / stride) ** np.arange(6) @ np.linalg.inv(
        np.vander(knots, increasing=True)
    )
    sine = np.sin(np.radians(DEGREES))
    cosine = np.cos(np.radians(DEGREES))

    @jax.custom_batching.sequential_vmap  # so that each curve's loops stop when it is done
    @jax.jit
    def curve(*values: Array) -> Array:
        s, q, u0, crossing = (value.astype(jnp.float64) for value in values)

        def solve(index: Array) -> Array:
            tau = (index.astype(jnp.float64) * step - CLOSEST_DAY) / crossing
            found = magnification(u0 * sine - tau * cosine, -u0 * cosine - tau * sine, s, q)
            return found.astype(values[0].dtype)

        if stride == 1:
            return solve(jnp.arange(num_points))
        nodes = solve(stride * jnp.arange(-3, gaps + 4))
        smooth = sum(
            nodes[k + 1 : k + 1 + gaps, None] * weights[:, k].astype(nodes.dtype) for k in range(6)
        )
        sixth = abs(jnp.diff(nodes, 6)) / nodes[3:-3]
        rough = jnp.maximum(sixth[1:], sixth[:-1]) > ROUGH
        ranks = jnp.cumsum(rough, dtype=jnp.int32)

        def mend(batch: Array, filled: Array) -> Array:
            wanted = jnp.minimum(batch * GAPS_AT_ONCE + 1 + jnp.arange(GAPS_AT_ONCE), ranks[-1])
            rows = jnp.sum(ranks < wanted[:, None], axis=1, dtype=jnp.int32)
            exact = solve((stride * rows[:, None] + jnp.arange(stride)).ravel())
            return filled.at[rows].set(exact.reshape(GAPS_AT_ONCE, stride))

        batches = -(-ranks[-1] // GAPS_AT_ONCE)
        return jax.lax.fori_loop(jnp.int32(0), batches, mend, smooth).ravel()[:num_points]

    return curve


def mulens_curve(params: Any, num_points: int) -> np.ndarray:
    """The same from MulensModel."""
    try:
        import MulensModel
    except ImportError as error:
        raise ImportError("This needs MulensModel: install glabcjax[microlensing].") from error
    names = {"s": "s", "q": "q", "u_0": "u0", "t_E": "tE"}
    values = {theirs: float(params[ours]) for theirs, ours in names.items()}
    event = MulensModel.Model({"t_0": CLOSEST_DAY, "alpha": DEGREES, **values})
    return event.get_magnification(np.linspace(0, DAYS, num_points))


@dataclasses.dataclass(frozen=True)
class Flux:
    """Equal settings make equal methods, so that models share their compiled code."""

    num_points: int
    noise: float

    def in_jax(self, key: Array, params: Position) -> Array:
        flux = 1 + params["fs"] * (light_curve(params, self.num_points) - 1)
        return flux + self.noise * jax.random.normal(key, flux.shape) if self.noise else flux

    def on_host(self, rng: np.random.Generator, params: Any) -> np.ndarray:
        flux = 1 + params["fs"] * (mulens_curve(params, self.num_points) - 1)
        return rng.normal(flux, self.noise)


_flux = functools.cache(Flux)


def microlensing(
    epsilon: float | None = 0.003,
    *,
    num_points: int = 13_825,
    noise: float = 0.0,
    simulator: str = "jax",
    executor: Any = None,
) -> Model:
    """A light curve of 144 days, compared by mean absolute difference.

    The parameters are the masses' separation `s` and ratio `q`, the impact parameter `u0`, the
    crossing time `tE` and the source's share `fs` of the flux. The data are made at `TRUTH`.

    Args:
        noise: the standard deviation of Gaussian noise on the flux.
        simulator: "jax", or "mulensmodel", which needs the `microlensing` extra.
        executor: as for `host_simulator`, with "mulensmodel".
    """
    flux = _flux(
        checks.whole("num_points", num_points, 2), checks.within("noise", noise, 0, np.inf)
    )
    days = dist.TruncatedNormal(1.15 * np.log(10), 0.45 * np.log(10), low=0.0, high=np.log(100))
    prior = {
        "s": dist.LogUniform(0.2, 5.0),
        "q": dist.LogUniform(1e-6, 1.0),
        "u0": dist.Uniform(0.0, 2.0),
        "tE": dist.TransformedDistribution(
            days, ExpTransform(constraints.interval(0.0, np.log(100)))
        ),
        "fs": dist.LogUniform(0.1, 1.0),
    }
    clean = np.asarray(1 + TRUTH["fs"] * (light_curve(TRUTH, flux.num_points) - 1))
    observed = np.random.RandomState(0).normal(clean, flux.noise)
    on_host = checks.one_of("simulator", simulator, ["jax", "mulensmodel"]) == "mulensmodel"
    if executor is not None and not on_host:
        raise ValueError("executor is for simulator='mulensmodel'. JAX uses its own devices.")
    fn = host_simulator(flux.on_host, executor=executor) if on_host else flux.in_jax
    return Model(prior, fn, observed, distance="mean_absolute", epsilon=epsilon)
