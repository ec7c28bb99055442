"""Ordinary NumPyro models as simulators, and where their sites have densities as likelihoods."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from glabcjax.basics.modes import lenient
from glabcjax.internals.jaxprs import dependencies, which_are_random
from glabcjax.internals.tracing import UNTRACEABLE
from glabcjax.model.model import Model
from glabcjax.model.observations.simulator import Simulator
from glabcjax.model.observations.survey import ObservedSite, survey
from glabcjax.model.observations.unknown import require_faithful_site
from glabcjax.model.priors.program import Position, Prior, run
from glabcjax.model.priors.sites import from_program
from glabcjax.model.trials import plates
from glabcjax.model.weights.rows import index_of
from glabcjax.model.weights.series import bind_series
from glabcjax.model.weights.sites import SiteWeight
from glabcjax.simulators import labels
from glabcjax.simulators.data import require_finite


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
    `options` are `Model`'s keywords. If they state nothing to compare, and every observed site
    has a density or is a `state_space`, the target is the exact posterior.

    >>> import numpyro, numpyro.distributions as dist
    >>> def coin(flips):
    ...     p = numpyro.sample("p", dist.Beta(1, 1))
    ...     numpyro.sample("heads", dist.Binomial(10, p), obs=flips)
    >>> from_numpyro(coin, args=(7,), weighting="uniform", epsilon=0)
    Model(parameters={'p': ()}, observed={'heads': ()}, weighting='uniform', epsilon=0.0)
    """
    given = tuple(args), dict(kwargs or {})
    _require_one_order(jax.tree.leaves(given))
    inputs = jax.tree.map(_plain, given)
    indexes = [len(own) for own in _labelled(jax.tree.leaves(given)) if index_of(own)]
    try:
        prior = from_program(functools.partial(_call, indexes), model_fn, *inputs, observes=True)
    except UNTRACEABLE as error:
        raise TypeError(
            "JAX cannot trace model_fn. Write it with jax.numpy, or move NumPy code into "
            "glabcjax.host_simulator."
        ) from error
    by_trial = plates.require_plates(prior.program)
    sites = survey(prior.program)
    if not sites:
        raise ValueError(
            "model_fn has no observed site. Pass the data through args= or kwargs= so that a "
            "numpyro.sample call gets obs=."
        )
    prior = _without_noisy_sites(prior)
    fixed = _fixed_sites(prior, {name: site.value for name, site in sites.items()})
    for name, site in sites.items():
        if site.unknown and name not in fixed:
            require_faithful_site(prior, name, site)

    constants = _conditioned(model_fn).intersection(fixed)
    names = {name: site.label for name, site in sites.items() if name not in constants}
    observed = {label: sites[name].data for name, label in names.items()}
    has_gaps = not all(sites[name].present.all() for name in names)
    if has_gaps and options.get("missing", "raise") == "raise":  # only a mask makes a gap
        for name, label in names.items():
            require_finite("observed", {label: np.where(sites[name].present, observed[label], 0)})
        options["missing"] = "ignore"
    dims = tuple((names.get(name, name), axes[: _rank(sites, name)]) for name, axes in prior.dims)
    simulator = Simulator(
        prior.program,
        {name: site.record for name, site in sites.items() if site.record is not None},
        {name: site.rows for name, site in sites.items() if site.record is not None},
        tuple(site.name for site in prior.sites),
        fixed,
        tuple(names.items()),
    )
    model = Model(dataclasses.replace(prior, dims=dims), simulator, observed, **options)
    if len(by_trial) == 1 and by_trial[0] in observed:
        model.trials = plates.of_site(model.space, by_trial[0], sites[by_trial[0]].present)
    elif not model.states_comparison and model.epsilon is None:
        example = model.space.example
        model.weight = SiteWeight.of(simulator, sites, example, model.observed, model.ignores_gaps)
        model.is_exact = model.weight is not None
    model.scaled_site = next((name for name in names if sites[name].is_scaled), None)
    if model.weight is None:
        model.require_unscaled()
    return model


def _rank(sites: Mapping[str, ObservedSite], name: str) -> int | None:
    """How many axes an observed site has as data, where an interval is one number."""
    return sites[name].data.ndim if name in sites else None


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

    parents = {
        name: {other for other, is_used in zip(values, inputs) if is_used} - {name}
        for name, inputs in zip(values, dependencies(arguments, values))
    }
    informative = set(position)
    for _ in values:
        informative |= {name for name in observed if parents[name] & informative}
    used = set().union(*parents.values()) if informative & set(observed) else set()
    return tuple(name for name in observed if name not in informative and name in used)


def _labelled(arguments: list[Any]) -> list[Any]:
    return [own for own in arguments if labels.is_series(own) or labels.is_frame(own)]


def _require_one_order(arguments: list[Any]) -> None:
    """The function pairs its arguments by position, and only it knows which belong together."""
    indexes = [own.index for own in _labelled(arguments)]
    for first, second in itertools.combinations(indexes, 2):
        if len(first) == len(second) and not first.equals(second) and set(first) == set(second):
            raise ValueError(
                "Two of model_fn's arguments have the same index in different orders: "
                f"{labels.some(tuple(first))} and {labels.some(tuple(second))}. Call .sort_index() "
                "on both, or .to_numpy() to match them by position."
            )


def _plain(value: Any) -> Any:
    if np.ma.is_masked(value):
        return value.astype(float).filled(np.nan)
    return value.to_numpy() if hasattr(value, "to_numpy") and np.ndim(value) == 1 else value


def _call(
    indexes: list[int], model_fn: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> None:
    with handlers.substitute(substitute_fn=functools.partial(bind_series, indexes)):
        model_fn(*args, **kwargs)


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
    randomness = which_are_random(values, position)
    noisy = [name for name, is_random in zip(names, randomness) if is_random]
    for name in noisy:
        if name in position:
            raise ValueError(
                f"The prior of site {name!r} depends on numpyro.prng_key() or on a value that "
                "obs_mask imputes, so it has no density. Draw that with numpyro.sample."
            )
    if noisy:
        warnings.warn(
            f"Deterministic sites {noisy} depend on numpyro.prng_key() and are not recorded.",
            stacklevel=4,
        )
    return dataclasses.replace(prior, derived=tuple(n for n in prior.derived if n not in noisy))
