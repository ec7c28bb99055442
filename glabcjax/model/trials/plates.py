"""The trials of a NumPyro model: one `Simulated(per_trial=True)` site, inside plates."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from glabcjax.basics.blocks import padded_blocks
from glabcjax.internals.jaxprs import PyTree
from glabcjax.internals.tracing import Traced, fingerprint, trace_function
from glabcjax.model.decoding import draw_prior
from glabcjax.model.precision import rounded_covariate
from glabcjax.model.priors.catalogue import MASKED, has_density, parts
from glabcjax.model.priors.program import run
from glabcjax.model.priors.supports import WRAPPERS
from glabcjax.model.space import Space
from glabcjax.model.trials.simulated import Simulated
from glabcjax.model.trials.trials import TracedTrial, Trials
from glabcjax.pytrees import Closure, pytree
from glabcjax.simulators.trials.columns import Columns, Field, Layout

PROBES = 8, 256  # draws of the prior that put trials in groups, and that test the groups
PLAIN_WRAPPERS = (*WRAPPERS, *MASKED)  # which leave a trial's density as it is

Message = Mapping[str, Any]


@pytree
class SiteFeed:
    by_trial: Traced
    first: np.ndarray  # one trial of each group
    sources: np.ndarray  # each trial itself, or for a masked one, another that stands in

    def __call__(self, vector: Array) -> tuple[Array, Array]:
        params, log_density = self.by_trial(vector)
        return params[self.first], log_density


def named_leaves(params: PyTree) -> dict[str, Any]:
    """A dict's entries keep their names, a tuple's are numbered, and a lone array is "params"."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="/") or "params": leaf
        for path, leaf in jax.tree.leaves_with_path(params)
    }


def require_plates(program: Closure) -> list[str]:
    """The names of the `per_trial` sites, each of which must lie in a plate."""
    names = []

    def look(key: Array) -> None:
        for name, message in run(program, key).items():
            if _per_trial(message) is None or "_control_flow_done" in message:
                continue
            if not message["cond_indep_stack"]:
                raise ValueError(
                    f"Site {name!r} is Simulated with per_trial=True, and lies in no plate. Put it "
                    "inside numpyro.plate('trials', len(data))."
                )
            if message["is_observed"]:
                _require_plate_shape(message)
                names.append(name)

    jax.eval_shape(look, jax.random.key(0))
    return names


def of_site(space: Space, name: str, present: np.ndarray) -> Trials | None:
    """None if whole data sets must be learnt from. `present` is the site's mask."""
    program = space.prior.program
    first, second = (run(program, jax.random.key(seed)) for seed in range(2))
    others = [own for own in first if first[own].get("is_observed") and own != name]
    wrappers = [part for part in parts(first[name]["fn"]) if not isinstance(part, Simulated)]
    is_plain = all(type(part) in PLAIN_WRAPPERS for part in wrappers)
    if not is_plain or not all(_has_a_density(first[own]) for own in others):
        return None
    simulator = _simulator(first[name])
    if _digest(simulator) != _digest(_simulator(second[name])):
        raise ValueError(
            f"The simulator at site {name!r} reads a parameter from outside. With per_trial, pass "
            "it everything that varies through params."
        )
    site = _per_trial(first[name])
    assert site is not None
    params = Columns.like(
        {label: leaf.ravel()[0] for label, leaf in named_leaves(site.params).items()}
    )
    layout = Layout(params, Columns(), Columns((Field(None, site.event_shape),)))

    vectors = draw_prior(space, np.random.default_rng(0), PROBES[1])
    mask = np.broadcast_to(present, jnp.shape(first[name]["value"]))
    is_kept = np.asarray(mask.reshape(-1, layout.outputs.size).any(axis=1))
    sources = np.where(
        is_kept, np.arange(len(is_kept)), np.resize(np.flatnonzero(is_kept), len(is_kept))
    )
    at_vector = functools.partial(_at_vector, space, name, others, params)
    feed = SiteFeed(Traced.of(Closure.of(at_vector), vectors[0]), sources, sources)
    probes = np.asarray(_of_every_trial(feed.by_trial, vectors[: PROBES[0]]))
    for trial, column in np.argwhere(np.isnan(probes).all(axis=0))[:1]:
        raise ValueError(
            f"At site {name!r}, {params.names[column]} is NaN for trial {trial}. Even a masked "
            "trial needs finite covariates, so pad them with zeros."
        )
    largest = abs(probes[:, is_kept]).max(axis=(0, 1))
    for field, size in zip(params.each, largest):
        if field.kind == "i" and np.spacing(size) > 1:  # integers travel as floats
            raise rounded_covariate(str(field.name), float(size), probes.dtype)
    _, firsts, groups = np.unique(
        np.hstack(list(probes))[sources], axis=0, return_index=True, return_inverse=True
    )
    grouped = dataclasses.replace(feed, first=sources[firsts])
    trials = Trials(
        layout=layout,
        simulator=TracedTrial(simulator),
        feed=grouped,
        groups=groups.ravel(),
        covariates=np.zeros((len(groups), 0)),
        site=name,
        reads_other_data=bool(others),
        masked=~is_kept,
    )
    return regrouped(trials, vectors)


def regrouped(trials: Trials, vectors: np.ndarray) -> Trials:
    """The same trials, each in a group of its own if these vectors tell any in a group apart.

    Groups come from a few draws of the prior, at which the trials on one side of a threshold agree.
    """
    feed = trials.feed
    if not isinstance(feed, SiteFeed):
        return trials
    for block in padded_blocks(len(vectors), PROBES[0]):
        params = np.asarray(_of_every_trial(feed.by_trial, vectors[block]))
        shared = params[:, feed.first[trials.groups]]
        if not np.allclose(params[:, feed.sources], shared, rtol=1e-5, atol=0, equal_nan=True):
            return ungrouped(trials)
    return trials


def grouped_as(trials: Trials, groups: np.ndarray) -> SiteFeed:
    """The feed of the groups of an earlier fit to these trials."""
    assert isinstance(trials.feed, SiteFeed)
    _, firsts = np.unique(groups, return_index=True)
    return dataclasses.replace(trials.feed, first=trials.feed.sources[firsts])


def ungrouped(trials: Trials) -> Trials:
    assert isinstance(trials.feed, SiteFeed)
    alone = dataclasses.replace(trials.feed, first=trials.feed.sources)
    return dataclasses.replace(trials, feed=alone, groups=np.arange(trials.count))


@jax.jit
def _of_every_trial(by_trial: Traced, vectors: Array) -> Array:
    return jax.vmap(by_trial)(vectors)[0]


def _per_trial(message: Message) -> Simulated | None:
    found = parts(message["fn"]) if message["type"] == "sample" else ()
    return next((part for part in found if isinstance(part, Simulated) and part.per_trial), None)


def _has_a_density(message: Message) -> bool:
    return all(map(has_density, parts(message["fn"]))) and bool(np.isfinite(message["value"]).all())


def _require_plate_shape(message: Message) -> None:
    wanted = message["fn"].shape()
    if jnp.shape(message["value"]) != wanted:
        raise ValueError(
            f"Site {message['name']!r} has data of shape {jnp.shape(message['value'])}, and its "
            f"plates and its simulator make {wanted}."
        )


def _simulator(message: Message) -> Traced:
    site = _per_trial(message)
    assert site is not None
    leaves, structure = jax.tree.flatten(site.params)
    kinds = [leaf.dtype for leaf in leaves]
    one = functools.partial(_one_trial, site.simulator, structure, kinds)
    inputs = jnp.zeros(len(leaves))
    return trace_function("The simulator", one, jax.eval_shape(jax.random.key, 0), inputs)


def _one_trial(
    simulator: Closure,
    structure: jax.tree_util.PyTreeDef,
    kinds: list[np.dtype],
    key: Array,
    inputs: Array,
) -> Array:
    params = jax.tree.unflatten(structure, map(jnp.astype, inputs, kinds))
    return jnp.asarray(simulator(key, params), float).ravel()


def _digest(simulator: Traced) -> tuple[bytes, list[bytes]]:
    return fingerprint(simulator), [np.asarray(array).tobytes() for array in simulator.arrays]


def _at_vector(
    space: Space, name: str, others: list[str], params: Columns, vector: Array
) -> tuple[Array, Array]:
    position = space.decode(vector).position
    trace = run(handlers.substitute(space.prior.program, position), jax.random.key(0))
    site = _per_trial(trace[name])
    assert site is not None
    shape = jnp.shape(trace[name]["value"])
    shape = shape[: len(shape) - site.event_dim]
    by_trial = params.encode("params", named_leaves(site.by_trial(shape)))
    densities = [trace[own]["fn"].log_prob(trace[own]["value"]).sum() for own in others]
    return jnp.asarray(by_trial).reshape(math.prod(shape), -1), sum(densities, jnp.zeros(()))
