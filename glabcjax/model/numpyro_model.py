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
from numpyro import handlers
from numpyro.distributions import Distribution, constraints

from glabcjax.basics.modes import lenient
from glabcjax.internals.tracing import UNTRACEABLE, Traced
from glabcjax.model.model import Model
from glabcjax.model.priors.program import Position, Prior, run
from glabcjax.model.priors.sites import depends_on, from_program
from glabcjax.pytrees import Closure, pytree, static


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


@lenient()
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
        prior = from_program(_call, model_fn, *inputs, observes=True)
    except UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace model_fn. Write it with jax.numpy, or move NumPy code into "
            "glabcjax.host_simulator."
        ) from error
    observed = jax.device_get(_evaluate(Traced.of(Closure.of(_observed, prior.program))))
    if not observed:
        raise ValueError(
            "model_fn has no observed site. Pass the data through args= or kwargs= so that a "
            "numpyro.sample call gets obs=."
        )
    prior, latent = _without_noisy_sites(prior), tuple(site.name for site in prior.sites)
    fixed, named = _fixed_sites(prior, observed), _conditioned(model_fn)
    dropped = tuple(name for name in fixed if name in named)
    observed = {name: values for name, values in observed.items() if name not in dropped}
    return Model(prior, _Simulator(prior.program, latent, fixed, dropped), observed, **options)


def _conditioned(model_fn: Any) -> set[str]:
    """The sites named by `handlers.condition` around the function."""
    names: set[str] = set()
    while isinstance(model_fn, handlers.Messenger):
        names |= set(model_fn.data or ()) if isinstance(model_fn, handlers.condition) else set()
        model_fn = model_fn.fn
    return names


def _fixed_sites(prior: Prior, observed: Mapping[str, Any]) -> tuple[str, ...]:
    """Observed sites that others depend on, and that depend on no parameter: known constants."""
    position = jax.eval_shape(
        prior.decode, np.zeros(prior.sites[-1].columns.stop, prior.dtype)
    ).position
    values = dict(sorted({**position, **observed}.items()))

    def arguments(values: Position) -> list[Array]:
        trace = run(handlers.substitute(prior.program, values), jax.random.key(0))
        leaves = [jax.tree.leaves(trace[name]["fn"]) for name in values]
        return [
            sum((jnp.sum(x) for x in own if isinstance(x, jax.Array)), jnp.zeros(()))
            for own in leaves
        ]

    jaxpr = jax.make_jaxpr(arguments)(values).jaxpr
    parents = {
        name: {other for other, used in zip(values, depends_on(jaxpr, index)) if used} - {name}
        for index, name in enumerate(values)
    }
    informative = set(position)
    for _ in values:
        informative |= {name for name in observed if parents[name] & informative}
    used = set().union(*parents.values()) if informative & set(observed) else set()
    return tuple(name for name in observed if name not in informative and name in used)


def _plain(value: Any) -> Any:
    return value.to_numpy() if hasattr(value, "to_numpy") and np.ndim(value) == 1 else value


def _call(model_fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    model_fn(*args, **kwargs)


def _observations(trace: Mapping[str, Any]) -> dict[str, Array]:
    return {n: jnp.asarray(m["value"]) for n, m in trace.items() if m.get("is_observed")}


@jax.jit
def _evaluate(traced: Traced) -> Any:
    return traced()


def _observed(program: Closure) -> dict[str, Array]:
    return _observations(run(program, jax.random.key(0)))


@pytree
class _Simulator:
    program: Closure
    latent: tuple[str, ...] = static()
    fixed: tuple[str, ...] = static()  # observed sites that keep their values
    dropped: tuple[str, ...] = static()  # those of them that are not data either

    def __call__(self, key: Array, params: Position) -> Any:
        def draw(message: dict[str, Any]) -> Array | None:
            return None if message.get("name") in self.fixed else _draw_observation(message)

        # `substitute` is among the few handlers that NumPyro carries into `scan` and `cond`.
        forward = handlers.substitute(self.program, substitute_fn=draw)
        trace = run(handlers.substitute(forward, {name: params[name] for name in self.latent}), key)
        return {
            name: value for name, value in _observations(trace).items() if name not in self.dropped
        }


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


def _without_noisy_sites(prior: Prior) -> Prior:
    """Noise from `prng_key()` belongs to one simulation and is not part of a chain's state."""
    position = jax.eval_shape(
        lambda: prior.decode(jnp.zeros(prior.sites[-1].columns.stop, prior.dtype)).position
    )

    def values(key: Array, position: Position) -> list[Array]:
        trace = run(handlers.substitute(prior.program, position), key)
        priors = [trace[s.name]["fn"].log_prob(trace[s.name]["value"]) for s in prior.sites]
        return priors + [jnp.asarray(trace[name]["value"]) for name in prior.derived]

    names = [site.name for site in prior.sites] + list(prior.derived)
    jaxpr = jax.make_jaxpr(values)(jax.random.key(0), position).jaxpr
    noisy = [name for index, name in enumerate(names) if depends_on(jaxpr, index)[0]]
    for name in noisy:
        if name in position:
            raise ValueError(
                f"The prior of site {name!r} depends on numpyro.prng_key(), so it has no "
                "density. Draw that noise with numpyro.sample."
            )
    if noisy:
        warnings.warn(
            f"Deterministic sites {noisy} depend on numpyro.prng_key() and are not recorded.",
            stacklevel=4,
        )
    return dataclasses.replace(prior, derived=tuple(n for n in prior.derived if n not in noisy))
