"""Finding a prior's parameters, in a dict of distributions or in a NumPyro program."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import CategoricalLogits, CategoricalProbs, Distribution, constraints

from glabcjax.basics.arrays import Numbers, is_traced
from glabcjax.internals.jaxprs import which_are_random
from glabcjax.model.priors.catalogue import MASKED, holds, parts, unknown_part
from glabcjax.model.priors.from_scipy import from_scipy, is_scipy
from glabcjax.model.priors.program import Prior, Site, free_shape_of, run
from glabcjax.model.priors.supports import (
    improper,
    is_number,
    is_point_mass,
    require_density,
    unwrapped,
)
from glabcjax.pytrees import Closure


def from_distributions(argument: str, distributions: Mapping[str, Any]) -> Prior:
    """Independent distributions. A number is a fixed parameter."""
    pairs = []
    for name, value in distributions.items():
        if is_scipy(value):
            value = from_scipy(f"{argument}[{name!r}]", value)
        if not isinstance(name, str) or not (isinstance(value, Distribution) or is_number(value)):
            kind = f"{type(value).__module__}.{type(value).__name__}"
            raise TypeError(
                f"{argument}[{name!r}] must be a NumPyro distribution, a SciPy one or a "
                "number, under a string name, such as numpyro.distributions.Normal(0, 1); got "
                f"{kind}."
            )
        if not isinstance(value, Distribution):
            value = _fixed(f"{argument}[{name!r}]", value)
        pairs.append((name, value))
    return from_program(_independent, pairs)


def _fixed(name: str, value: Any) -> Numbers:
    if is_traced(value):
        return jnp.asarray(value)
    if not np.isfinite(value).all():
        raise ValueError(f"{name} is fixed at {value}, which is not finite.")
    return np.asarray(value)


def _independent(pairs: list[tuple[str, Any]]) -> None:
    for name, value in pairs:
        (numpyro.sample if isinstance(value, Distribution) else numpyro.deterministic)(name, value)


def independent_pairs(prior: Prior) -> list[tuple[str, Any]] | None:
    """The names and distributions of a prior that came from a dict."""
    bound: Any = prior.program.function()
    fn = getattr(bound, "func", None)
    return bound.args[0] if fn is _independent else None


def from_program(fn: Callable[..., Any], *args: Any, observes: bool = False) -> Prior:
    """A NumPyro program's latent sites. Nothing is run, only traced."""
    try:
        return _inspect(Closure.of(fn, *args), observes)
    except Exception:  # arguments may be needed as concrete values; a real fault recurs below
        pass
    return _inspect(Closure.opaque(fn, *args), observes)


def _inspect(program: Closure, observes: bool) -> Prior:
    found: list[_Found] = []
    dims = []

    def look(key: Array, program: Closure) -> list[_Sources]:
        trace = _draw(program, key)
        sources = []
        for name, message in trace.items():
            _require_generative(message, observes)
            if message["type"] not in ("sample", "deterministic") or is_imputed(name, trace):
                continue
            dims.append((name, _plate_names(message, jnp.ndim(message["value"]))))
            if message["type"] == "deterministic" or not message["is_observed"]:
                found.append(_describe(name, message))
                sources.append(_sources(message))
        return sources

    randomness = which_are_random(look, program)
    sites: list[Site] = []
    derived = []
    unknown = []
    for each, is_random in zip(found, randomness):
        if is_random.weight:
            raise _factor(each.name, "Delta whose log_density varies")
        if each.free_shape is not None and is_random.value:
            start = sites[-1].columns.stop if sites else 0
            kind = each.discrete, each.categories, each.circular
            sites.append(Site(each.name, each.shape, each.free_shape, start, *kind))
            if each.unknown:
                unknown.append((sites[-1], each.unknown))
        elif each.free_shape is not None and is_random.key is False:
            raise fixed_key(each.name)
        else:  # a handler such as `substitute` may have fixed it
            derived.append(each.name)
    if not sites:
        raise ValueError("prior has no parameters; give it at least one distribution.")
    real = jnp.result_type(float)
    return Prior(program, tuple(sites), tuple(derived), tuple(dims), real, tuple(unknown))


def _draw(program: Closure, key: Array) -> dict[str, Any]:
    """Trace the program, and name a site that cannot be drawn."""
    met = []

    def meet(message: Mapping[str, Any]) -> None:
        if message["type"] == "sample" and not message["is_observed"]:
            met.append((message["name"], message["fn"]))

    try:
        return run(handlers.substitute(program, substitute_fn=meet), key)
    except NotImplementedError as error:
        if met and not _can_be_drawn(met[-1][1]):
            raise improper(*met[-1]) from error
        raise


class _Found(NamedTuple):
    name: str
    shape: tuple[int, ...]
    free_shape: tuple[int, ...] | None = None  # None for a deterministic site
    discrete: bool = False
    unknown: str | None = None
    categories: int = 0
    circular: bool = False


class _Sources(NamedTuple):
    """The parts of a site that may or may not be random."""

    value: Array
    key: Array | None = None  # if it was drawn
    weight: Array | None = None  # of a point mass


def _describe(name: str, message: Mapping[str, Any]) -> _Found:
    shape = jnp.shape(message["value"])
    if message["type"] == "deterministic" or is_point_mass(message["fn"]):
        return _Found(name, shape)
    fn = message["fn"]
    require_density(name, fn)
    try:
        free_shape = free_shape_of(fn.support, shape)
    except NotImplementedError as error:
        raise improper(name, fn) from error
    return _Found(
        name,
        shape,
        free_shape,
        fn.support.is_discrete,
        unknown_part(fn),
        _categories(fn),
        _is_circular(fn),
    )


def _is_circular(fn: Any) -> bool:
    kind = type(constraints.circular)
    return kind is not constraints.interval and isinstance(unwrapped(fn).support, kind)


def _categories(fn: Any) -> int:
    fn = unwrapped(fn)
    return jnp.shape(fn.probs)[-1] if isinstance(fn, CategoricalProbs | CategoricalLogits) else 0


def _sources(message: Mapping[str, Any]) -> _Sources:
    value = jnp.asarray(message["value"])
    if message["type"] == "deterministic":
        return _Sources(value)
    if is_point_mass(message["fn"]):
        return _Sources(value, weight=jnp.asarray(unwrapped(message["fn"]).log_density))
    return _Sources(value, key=message["kwargs"]["rng_key"])


def _can_be_drawn(fn: Any) -> bool:
    return all(type(part).sample is not Distribution.sample for part in parts(fn))


def is_imputed(name: str, trace: Mapping[str, Any]) -> bool:
    """Whether `obs_mask` made this site: its draws for the gaps, or those merged with the data.

    They are the simulator's noise, and not parameters.
    """
    stem = name.removesuffix("_unobserved")
    made = [trace.get(stem + suffix, {}) for suffix in ("", "_observed", "_unobserved")]
    return [message.get("type") for message in made] == ["deterministic", "sample", "sample"] and (
        made[1]["is_observed"] and holds(made[2]["fn"], MASKED)
    )


def fixed_key(name: str) -> ValueError:
    return ValueError(
        f"Site {name!r} draws from a key that handlers.seed or rng_key= has fixed, so every "
        "simulation would get the same value. Remove that; handlers.substitute fixes a site."
    )


def scaled(name: str) -> ValueError:
    return ValueError(
        f"Site {name!r} is scaled by handlers.scale, which changes its density but not its draws. "
        "Only an exact answer can take that, and only of data. Remove the handler. To drop "
        "observations, use handlers.mask."
    )


def _factor(name: str, kind: str) -> ValueError:
    return ValueError(
        f"Site {name!r} is a {kind}, which cannot be simulated. "
        "Express it as a prior distribution, or have the simulator return NaN where it is 0."
    )


def _require_generative(message: Mapping[str, Any], observes: bool) -> None:
    name = message["name"]
    if message["type"] == "plate" and message["args"][1] not in (None, message["args"][0]):
        raise ValueError(f"Plate {name!r} subsamples. ABC needs all the data: drop subsample_size.")
    if message["type"] != "sample":
        return
    if message["is_observed"] and message["infer"].get("is_auxiliary"):
        raise _factor(name, "numpyro.factor")
    if message["scale"] is not None and not message["is_observed"]:
        raise scaled(name)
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
