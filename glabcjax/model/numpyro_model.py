"""Ordinary NumPyro models as ABC models. An observed site's `log_prob` is never called."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr
from numpyro import handlers
from numpyro.distributions import Distribution, constraints

from glabcjax.model.model import Model
from glabcjax.model.space import Position, Space, from_program, run
from glabcjax.pytrees import Closure
from glabcjax.simulators.traced import UNTRACEABLE


class Simulated(Distribution):
    """Puts any simulator at an observed site of a NumPyro model.

    `numpyro.sample("y", Simulated(simulator, params), obs=y)` draws `simulator(key, params)`,
    which must return one array.
    """

    support = constraints.real
    pytree_data_fields = ("params", "simulator")

    def __init__(self, simulator: Callable[[Array, Any], Array], params: Any) -> None:
        self.simulator, self.params = Closure.of(simulator), params
        shape = jax.eval_shape(lambda key: jnp.asarray(simulator(key, params)), jax.random.key(0))
        super().__init__(event_shape=shape.shape, validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def one(key: Array) -> Array:
            return jnp.asarray(self.simulator(key, self.params))

        if not sample_shape:
            return one(key)
        draws = jax.vmap(one)(jax.random.split(key, math.prod(sample_shape)))
        return draws.reshape(sample_shape + self.event_shape)


def from_numpyro(
    model_fn: Callable[..., Any],
    *,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    **options: Any,
) -> Model:
    """Make a `Model` whose prior is the latent sites and whose data are the `obs=` sites.

    The data are a dict keyed by site name; that is what `summary` and `distance` receive.
    `options` are `Model`'s keywords.

    >>> import numpyro.distributions as dist
    >>> def coin(flips):
    ...     p = numpyro.sample("p", dist.Beta(1, 1))
    ...     numpyro.sample("heads", dist.Binomial(10, p), obs=flips)
    >>> from_numpyro(coin, args=(7,), weighting="uniform", epsilon=0)
    Model(parameters={'p': ()}, observed={'heads': ()}, weighting='uniform', epsilon=0.0)
    """
    inputs = jax.tree.map(_plain, (tuple(args), dict(kwargs or {})))
    try:
        space = from_program(_call, model_fn, *inputs, observes=True)
    except UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace model_fn. Write it with jax.numpy, or move NumPy code into "
            "glabcjax.host_simulator."
        ) from error
    observed = _observed(space.program)
    if not observed:
        raise ValueError(
            "model_fn has no observed site. Pass the data through args= or kwargs= so that a "
            "numpyro.sample call gets obs=."
        )
    space = _without_noisy_sites(space)
    latent = tuple(site.name for site in space.sites)
    return Model(space, Closure.of(_simulate, space.program, latent), observed, **options)


def _plain(value: Any) -> Any:
    return value.to_numpy() if hasattr(value, "to_numpy") and np.ndim(value) == 1 else value


def _call(model_fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    model_fn(*args, **kwargs)


def _observations(trace: Mapping[str, Any]) -> dict[str, Array]:
    return {n: jnp.asarray(m["value"]) for n, m in trace.items() if m.get("is_observed")}


@jax.jit
def _observed(program: Closure) -> dict[str, Array]:
    return _observations(run(program, jax.random.key(0)))


def _simulate(program: Closure, latent: tuple[str, ...], key: Array, params: Position) -> Any:
    # `substitute` is among the few handlers that NumPyro carries into `scan` and `cond`.
    forward = handlers.substitute(program, substitute_fn=_draw_observation)
    return _observations(run(handlers.substitute(forward, {n: params[n] for n in latent}), key))


def _draw_observation(message: dict[str, Any]) -> Array | None:
    if message["type"] != "sample" or not message["is_observed"]:
        return None
    fn, shape = message["fn"], jnp.shape(jnp.asarray(message["value"]))
    sample_shape = message["kwargs"]["sample_shape"]
    if sample_shape + fn.shape() != shape:
        try:  # data without a plate are independent draws
            fn = message["fn"] = fn.expand(shape[len(sample_shape) : len(shape) - fn.event_dim])
            fits = sample_shape + fn.shape() == shape
        except ValueError:
            fits = False
        if not fits:
            raise ValueError(
                f"site {message['name']!r} simulates shape {fn.shape()} but observes shape {shape}"
            )
    draw = jnp.asarray(fn(rng_key=numpyro.prng_key(), sample_shape=sample_shape))
    if "_scan_current_index" in message["infer"]:  # it may feed a carry of the data's type
        held = jnp.result_type(message["value"])
        return draw.astype(held if jnp.issubdtype(held, jnp.floating) else draw.dtype)
    return draw


def _without_noisy_sites(space: Space) -> Space:
    """Noise from `prng_key()` belongs to one simulation and is not part of a chain's state."""
    position = jax.eval_shape(lambda: space.decode(jnp.zeros(space.size, space.dtype)).position)

    def values(key: Array, position: Position) -> list[Array]:
        trace = run(handlers.substitute(space.program, position), key)
        priors = [trace[s.name]["fn"].log_prob(trace[s.name]["value"]) for s in space.sites]
        return priors + [jnp.asarray(trace[name]["value"]) for name in space.derived]

    names = [site.name for site in space.sites] + list(space.derived)
    jaxpr = jax.make_jaxpr(values)(jax.random.key(0), position).jaxpr
    noisy = [n for n in names if dce_jaxpr(jaxpr, [other == n for other in names])[1][0]]
    for name in noisy:
        if name in position:
            raise ValueError(
                f"The prior of site {name!r} depends on numpyro.prng_key(), so it has no "
                "density. Draw that noise with numpyro.sample."
            )
    if noisy:
        warnings.warn(
            f"Deterministic sites {noisy} depend on numpyro.prng_key() and are not recorded.",
            stacklevel=3,
        )
    return dataclasses.replace(space, derived=tuple(n for n in space.derived if n not in noisy))
