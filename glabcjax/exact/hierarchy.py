"""Coordinates in which a hierarchy has no funnel (Kleppe 2019).

A normal parameter whose scale depends on others is measured from its conditional mean, in units of
its conditional spread. Those come from its prior, and from a normal stand-in for all that the data
say of it. So it is non-centred where they say little, and centred where they say much. Any stand-in
gives the same posterior, since the map's Jacobian is counted.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers

from glabcjax.basics.arrays import Numbers
from glabcjax.basics.modes import lenient
from glabcjax.internals.tracing import Traced
from glabcjax.model.priors.program import Prior, constrain, run
from glabcjax.model.priors.supports import unwrapped
from glabcjax.model.space import Space
from glabcjax.pytrees import Closure

RESOLVED = 16  # steps between floats, that a spread must span


class Centring(NamedTuple):
    """For each coordinate. The stand-in's log density is slope × x - precision × x² / 2."""

    is_child: Numbers
    precision: Numbers
    slope: Numbers

    @classmethod
    def none(cls, space: Space) -> "Centring":
        zeros = np.zeros(space.size, space.dtype)
        return cls(zeros > 0, zeros, zeros)

    @classmethod
    def fit(cls, vector: np.ndarray, gradient: np.ndarray, loc: Any, scale: Any) -> "Centring":
        """From draws shaped (draw, chain, number), with the log posterior's gradient at them."""
        is_child = np.ptp(scale, axis=(0, 1)) > 0
        pull = gradient + (vector - loc) / scale.astype(float) ** 2  # all but its own prior's
        gaps = vector - vector.mean(axis=0, dtype=float)
        secants = -(gaps * pull).sum(axis=0) / (gaps**2).sum(axis=0)
        precision = np.maximum(np.ma.median(np.ma.masked_invalid(secants), axis=0).filled(0), 0)
        slope = np.median(pull + precision * vector, axis=(0, 1))
        is_told = is_child & (precision > 0) & np.isfinite(slope)
        tables = (np.where(is_told, table, 0).astype(vector.dtype) for table in (precision, slope))
        return cls(is_child, *tables)

    def frame(self, loc: Any, scale: Any) -> tuple[Any, Any]:
        """The origin and the unit of each coordinate, given its prior's location and scale."""
        where = np.where if isinstance(scale, np.ndarray) else jnp.where
        loc = where(self.is_child, loc, 0)
        scale = where(self.is_child, scale, 1)
        share = 1 / (1 + scale**2 * self.precision)
        return share * (loc + scale**2 * self.slope), scale * share**0.5


class Placed(NamedTuple):
    vector: Array
    log_jacobian: Array
    loc: Array  # of each coordinate's prior, if that is normal
    scale: Array


@lenient()
def placing(space: Space) -> Traced:
    """The function from a position and a `Centring` to its `Placed`."""
    centring = Centring.none(space)
    return Traced.of(Closure.of(_place, space.prior), centring.slope, centring)


def _place(prior: Prior, position: Array, centring: Centring) -> Placed:
    sites = {site.name: site for site in prior.sites}
    free = {name: position[site.columns].reshape(site.free_shape) for name, site in sites.items()}
    frames = {name: (jnp.zeros(own.size), *jnp.ones((2, own.size))) for name, own in free.items()}

    def value_of(message: Mapping[str, Any]) -> Array | None:
        name = message["name"]
        is_whole = name in sites and "_scan_current_index" not in message["infer"]
        fn: Any = unwrapped(message["fn"]) if is_whole else None
        if type(fn) in (dist.Normal, dist.LogNormal):
            site = sites[name]
            loc, scale = (jnp.broadcast_to(own, site.shape).ravel() for own in (fn.loc, fn.scale))
            origin, unit = Centring(*(own[site.columns] for own in centring)).frame(loc, scale)
            free[name] = (origin + unit * position[site.columns]).reshape(site.free_shape)
            frames[name] = loc, scale, unit
        return constrain(message, free)

    run(handlers.substitute(prior.program, substitute_fn=value_of), jax.random.key(0))
    loc, scale, unit = (jnp.concatenate(own).astype(prior.dtype) for own in zip(*frames.values()))
    vector = jnp.concatenate([own.ravel() for own in free.values()]).astype(prior.dtype)
    # Rounded onto their prior's mean, they would have a false peak that draws chains in.
    is_rounded = centring.is_child & (unit < RESOLVED * jnp.finfo(prior.dtype).eps * abs(vector))
    return Placed(vector, jnp.where(is_rounded.any(), -jnp.inf, jnp.log(unit).sum()), loc, scale)
