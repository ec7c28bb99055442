"""The parameters as one unconstrained real vector.

A bounded site goes through NumPyro's bijection for its support, rebuilt at every evaluation
because a support may depend on other sites. An integer k is any real within 1/2 of k, with the
prior's mass spread evenly over that cell. Kernels and proposals therefore see a plain density.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution, MaskedDistribution, biject_to

from glabcjax.pytrees import Closure, pytree, static
from glabcjax.simulators.batching import add_up

Position = dict[str, Array]


class Site(NamedTuple):
    name: str
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    start: int
    discrete: bool

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + math.prod(self.free_shape))


class Decoded(NamedTuple):
    position: Position
    derived: Position
    log_prior: Array  # of the unconstrained vector: includes log_jacobian
    log_jacobian: Array


@pytree
class Space:
    """A prior, given as a NumPyro program, and the layout of its unconstrained vector."""

    program: Closure
    sites: tuple[Site, ...] = static()
    derived: tuple[str, ...] = static()
    dims: tuple[tuple[str, tuple[str | None, ...]], ...] = static()
    dtype: Any = static()

    @property
    def size(self) -> int:
        return self.sites[-1].columns.stop

    @property
    def continuous(self) -> np.ndarray:
        """Which coordinates are not integers."""
        return np.concatenate([[not s.discrete] * math.prod(s.free_shape) for s in self.sites])

    @property
    def labels(self) -> list[str]:
        """A name such as "theta[0]" for each coordinate."""
        return [
            f"{site.name}{list(index) if index else ''}"
            for site in self.sites
            for index in np.ndindex(site.free_shape)
        ]

    def sample(self, key: Array) -> Array:
        """Draw an unconstrained vector from the prior."""
        only = self.sites[0] if len(self.sites) == 1 else None

        def unsplit(message: Mapping[str, Any]) -> Array | None:
            # Splitting a key costs as much as a draw, and a lone site needs no split.
            if only is None or only.discrete or message["name"] != only.name:
                return None
            if "_scan_current_index" in message["infer"]:
                return None
            return message["fn"].sample(key, message["kwargs"]["sample_shape"])

        return self._pack(run(handlers.substitute(self.program, substitute_fn=unsplit), key), key)

    def encode(self, position: Mapping[str, Any], key: Array) -> Array:
        """The vector for named parameters, NaN outside the support. `key` places integers."""
        values = {site.name: jnp.asarray(position[site.name]) for site in self.sites}
        values |= {s.name: values[s.name].astype(self.dtype) for s in self.sites if not s.discrete}
        trace = run(handlers.substitute(self.program, values), key)
        inside = [jnp.all(trace[name]["fn"].support(value)) for name, value in values.items()]
        return jnp.where(jnp.all(jnp.array(inside)), self._pack(trace, key), jnp.nan)

    def decode(self, vector: Array) -> Decoded:
        """Named parameters and density. Outside the support: -inf, and harmless stand-ins."""
        valid = jnp.all(jnp.isfinite(vector))
        vector = jnp.where(valid, vector, 0)
        free = {site.name: vector[site.columns].reshape(site.free_shape) for site in self.sites}
        chosen = handlers.substitute(self.program, substitute_fn=lambda m: _constrain(m, free))
        trace = run(chosen, jax.random.key(0))
        log_density = log_jacobian = jnp.zeros((), self.dtype)
        for site in self.sites:
            fn, value = trace[site.name]["fn"], trace[site.name]["value"]
            log_density += add_up(fn.log_prob(value))
            if site.discrete:
                valid &= jnp.all(value == jnp.round(free[site.name]))
            else:
                bijection = biject_to(fn.support)
                log_jacobian += add_up(bijection.log_abs_det_jacobian(free[site.name], value))
        total = (log_density + log_jacobian).astype(self.dtype)
        return Decoded(
            {site.name: trace[site.name]["value"].reshape(site.shape) for site in self.sites},
            {name: jnp.asarray(trace[name]["value"]) for name in self.derived},
            jnp.where(valid & jnp.isfinite(total), total, -jnp.inf),
            log_jacobian.astype(self.dtype),
        )

    def example(self) -> Position:
        """Some parameters inside the support, as a simulator gets them."""
        decoded = self.decode(jnp.zeros(self.size, self.dtype))
        return decoded.position | decoded.derived

    def check_position(self, name: str, position: Any, batch: tuple[int, ...] = ()) -> None:
        wanted = {site.name: batch + site.shape for site in self.sites}
        found = position
        if isinstance(position, Mapping):
            found = {k: np.shape(v) for k, v in position.items() if k not in self.derived}
        if not isinstance(found, dict) or found != wanted:
            raise ValueError(f"{name} must be a dict with shapes {wanted}, got {found}.")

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
    with handlers.block():
        return handlers.trace(handlers.seed(program, key)).get_trace()


def _constrain(message: Mapping[str, Any], free: Mapping[str, Array]) -> Array | None:
    if message["type"] != "sample" or message["name"] not in free:
        return None
    value, support = free[message["name"]], message["fn"].support
    step = message["infer"].get("_scan_current_index")
    if step is not None:
        shape = message["kwargs"]["sample_shape"] + message["fn"].shape()
        value = value[step].reshape(_free_shape(support, shape))
    if not support.is_discrete:
        return biject_to(support)(value)
    value = jnp.round(value).astype(int)
    return jnp.where(jnp.all(support(value)), value, support.feasible_like(value)).astype(int)


def _free_shape(support: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape if support.is_discrete else tuple(biject_to(support).inverse_shape(shape))


def _independent(pairs: list[tuple[str, Distribution]]) -> None:
    for name, distribution in pairs:
        numpyro.sample(name, distribution)


def from_distributions(argument: str, distributions: Mapping[str, Any]) -> Space:
    """The space of independent NumPyro distributions."""
    for name, value in distributions.items():
        if not isinstance(name, str) or not isinstance(value, Distribution):
            kind = f"{type(value).__module__}.{type(value).__name__}"
            raise TypeError(
                f"{argument}[{name!r}] must be a NumPyro distribution under a string name, such "
                f"as numpyro.distributions.Normal(0, 1); got {kind}."
            )
    return from_program(_independent, list(distributions.items()))


def from_program(fn: Callable[..., Any], *args: Any, observes: bool = False) -> Space:
    """The space of a NumPyro program's latent sites. Nothing is run, only traced."""
    try:
        return _inspect(Closure.of(fn, *args), observes)
    except Exception:  # arguments may be needed as concrete values; a real fault recurs below
        pass
    return _inspect(Closure.opaque(fn, *args), observes)


def _inspect(program: Closure, observes: bool) -> Space:
    sites: list[Site] = []
    derived: list[str] = []
    dims = []

    def look(program: Closure, key: Array) -> None:
        for name, message in run(program, key).items():
            _require_generative(message, observes)
            if message["type"] not in ("sample", "deterministic"):
                continue
            shape = jnp.shape(message["value"])
            dims.append((name, _plate_names(message, len(shape))))
            if message["type"] == "deterministic":
                derived.append(name)
            elif not message["is_observed"]:
                support, start = message["fn"].support, sites[-1].columns.stop if sites else 0
                free_shape = _free_shape(support, shape)
                sites.append(Site(name, shape, free_shape, start, support.is_discrete))

    try:
        jax.eval_shape(look, program, jax.random.key(0))
        if not sites:
            raise ValueError("prior has no parameters; give it at least one distribution.")
        space = Space(program, tuple(sites), tuple(derived), tuple(dims), jnp.result_type(float))
        jax.eval_shape(lambda s, key: s.decode(s.sample(key)), space, jax.random.key(0))
    except NotImplementedError as error:
        raise TypeError(
            "Every prior must be proper, with `sample`, `log_prob` and a support that NumPyro "
            f"can transform. One after the sites {[site.name for site in sites]} is not."
        ) from error
    return space


def _require_generative(message: Mapping[str, Any], observes: bool) -> None:
    name = message["name"]
    if message["type"] == "plate" and message["args"][1] not in (None, message["args"][0]):
        raise ValueError(f"Plate {name!r} subsamples. ABC needs all the data: drop subsample_size.")
    if message["type"] != "sample":
        return
    if message["is_observed"] and message["infer"].get("is_auxiliary"):
        raise ValueError(
            f"Site {name!r} is a numpyro.factor, which cannot be simulated. "
            "Express it as a prior distribution, or have the simulator return NaN where it is 0."
        )
    if message["scale"] is not None or isinstance(message["fn"], MaskedDistribution):
        raise ValueError(
            f"Site {name!r} is scaled or masked, which changes its density but not its draws. "
            "Remove the handler, and drop unwanted observations with `summary=`."
        )
    if message["is_observed"] and not observes:
        raise ValueError(f"prior observes site {name!r}. Use from_numpyro for a model with obs=.")


def _plate_names(message: Mapping[str, Any], ndim: int) -> tuple[str | None, ...]:
    names: list[str | None] = [None] * ndim
    if message["type"] == "sample":
        for frame in message["cond_indep_stack"]:
            axis = ndim + frame.dim - message["fn"].event_dim
            if axis >= 0:
                names[axis] = frame.name
    return tuple(names)
