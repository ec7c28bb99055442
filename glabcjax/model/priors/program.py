"""A NumPyro program's latent sites as one unconstrained real vector.

A bounded site goes through NumPyro's bijection for its support, rebuilt at every evaluation
because a support may depend on other sites. An integer k is any real within 1/2 of k, with the
prior's mass spread evenly over that cell. Kernels and proposals therefore see a plain density.
"""

import math
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to

from glabcjax.basics.arrays import add_up
from glabcjax.internals.reparams import plain_angles
from glabcjax.model.priors.catalogue import mended
from glabcjax.model.priors.supports import is_inside, is_narrower, log_density, stand_in
from glabcjax.pytrees import Closure, pytree, static

Position = dict[str, Array]

# NumPyro has one stack of handlers for all threads, so two traces at once would mix their sites.
_handlers_in_use = threading.RLock()


class Site(NamedTuple):
    name: str
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    start: int
    discrete: bool
    categories: int = 0  # of an integer whose values have no order
    circular: bool = False

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + math.prod(self.free_shape))


class Decoded(NamedTuple):
    position: Position
    derived: Position
    log_prior: Array  # of the unconstrained vector: includes log_jacobian
    log_jacobian: Array


@pytree
class Prior:
    """A program and its layout, before it is frozen into a `Space`."""

    program: Closure
    sites: tuple[Site, ...] = static()
    derived: tuple[str, ...] = static()  # deterministic sites and fixed parameters
    dims: tuple[tuple[str, tuple[str | None, ...]], ...] = static()
    dtype: Any = static()
    unknown: tuple[tuple[Site, str], ...] = static(default=())  # with the class that is not known

    def sample(self, key: Array) -> Array:
        """Draw an unconstrained vector from the prior."""
        only = self.sites[0] if len(self.sites) == 1 else None

        def draw(message: dict[str, Any]) -> Array | None:
            if message["type"] == "sample":
                message["fn"] = mended(message["fn"])
            # Splitting a key costs as much as a draw, and a lone site needs no split.
            if only is None or only.discrete or message["name"] != only.name:
                return None
            if "_scan_current_index" in message["infer"]:
                return None
            return message["fn"].sample(key, message["kwargs"]["sample_shape"])

        return self._pack(run(handlers.substitute(self.program, substitute_fn=draw), key), key)

    def encode(self, position: Mapping[str, Any], key: Array) -> Array:
        """The vector for named parameters, NaN outside the support. `key` places integers."""
        values = {site.name: jnp.asarray(position[site.name]) for site in self.sites}
        values |= {s.name: values[s.name].astype(self.dtype) for s in self.sites if not s.discrete}
        trace = run(handlers.substitute(self.program, values), key)
        inside = [is_inside(trace[name]["fn"], value) for name, value in values.items()]
        return jnp.where(jnp.all(jnp.array(inside)), self._pack(trace, key), jnp.nan)

    def decode(self, vector: Array) -> Decoded:
        """Named parameters and density. Outside the support: -inf, and harmless stand-ins."""
        valid = jnp.all(jnp.isfinite(vector))
        vector = jnp.where(valid, vector, 0)
        free = {site.name: vector[site.columns].reshape(site.free_shape) for site in self.sites}
        chosen = handlers.substitute(self.program, substitute_fn=lambda m: constrain(m, free))
        trace = run(chosen, jax.random.key(0))
        log_prior = log_jacobian = jnp.zeros((), self.dtype)
        for site in self.sites:
            fn = trace[site.name]["fn"]
            value = trace[site.name]["value"]
            log_prior += add_up(log_density(fn, value))
            if site.discrete:
                valid &= jnp.all(value == jnp.round(free[site.name]))
            elif is_narrower(fn):
                valid &= is_inside(fn, biject_to(fn.support)(free[site.name]))
            if not site.discrete:
                bijection = biject_to(fn.support)
                log_jacobian += add_up(bijection.log_abs_det_jacobian(free[site.name], value))
        total = (log_prior + log_jacobian).astype(self.dtype)
        return Decoded(
            {site.name: trace[site.name]["value"].reshape(site.shape) for site in self.sites},
            {name: jnp.asarray(trace[name]["value"]) for name in self.derived},
            jnp.where(valid & jnp.isfinite(total), total, -jnp.inf),
            log_jacobian.astype(self.dtype),
        )

    def _pack(self, trace: Mapping[str, Any], key: Array) -> Array:
        pieces = []
        for site in self.sites:
            value = jnp.asarray(trace[site.name]["value"], self.dtype)
            if site.discrete:
                cell_key = jax.random.fold_in(key, 2 + site.start)
                spread = value + jax.random.uniform(cell_key, value.shape, self.dtype, -0.5, 0.5)
                value = jnp.where(jnp.round(spread) == value, spread, value)
            else:
                value = biject_to(trace[site.name]["fn"].support).inv(value)
            pieces.append(value.reshape(-1))
        return jnp.concatenate(pieces).astype(self.dtype)


def run(program: Callable[[], Any], key: Array) -> dict[str, Any]:
    """Trace a NumPyro program, hidden from any handlers that the caller has open."""
    with _handlers_in_use, handlers.block(), plain_angles():
        return handlers.trace(handlers.seed(program, key)).get_trace()


def constrain(message: Mapping[str, Any], free: Mapping[str, Array]) -> Array | None:
    if message["type"] != "sample" or message["name"] not in free:
        return None
    value = free[message["name"]]
    support = message["fn"].support
    step = message["infer"].get("_scan_current_index")
    if step is not None:
        shape = message["kwargs"]["sample_shape"] + message["fn"].shape()
        value = value[step].reshape(free_shape_of(support, shape))
    if not support.is_discrete:
        value = biject_to(support)(value)
        fn = message["fn"]
        return jnp.where(is_inside(fn, value), value, stand_in(fn)) if is_narrower(fn) else value
    value = jnp.round(value).astype(int)
    return jnp.where(jnp.all(support(value)), value, support.feasible_like(value)).astype(int)


def free_shape_of(support: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape if support.is_discrete else tuple(biject_to(support).inverse_shape(shape))
