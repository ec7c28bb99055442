"""A `Likelihood` at a model's data, as a function of that model's vectors, for its kernels."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers, is_traced
from glabcjax.internals.tracing import Traced
from glabcjax.kernels.parts.surrogate import Examples
from glabcjax.learning.amortised import Amortised
from glabcjax.learning.sampling.potential import AtData, Potential
from glabcjax.learning.trials.density import TrialDensity
from glabcjax.learning.trials.packets import TrialData
from glabcjax.model.model import Model
from glabcjax.model.trials.trials import Feed, NamedFeed
from glabcjax.pytrees import pytree
from glabcjax.results.likelihood.of_data_sets import OfDataSets
from glabcjax.results.likelihood.of_trials import OfTrials
from glabcjax.simulators import data
from glabcjax.simulators.trials.columns import Columns

MOST_EXAMPLES = 4096
MOST_TRIALS = 2**18  # in all the examples


@pytree
class AtVector:
    potential: Potential

    def __call__(self, vector: Array) -> Array:
        return self.potential.by_member(vector[None])[0, 0]


@pytree
class TrialByTrial:
    """Slower than packets, which traced data cannot be sorted into."""

    density: TrialDensity
    data: TrialData

    def at(self, data: TrialData) -> Self:
        return type(self)(self.density, data)

    def __call__(self, params: Array) -> Array:
        rows, covariates, groups, withheld = self.data

        def total(own: Array) -> Array:
            return self.density.log_prob(own[groups], covariates, rows, withheld).sum(keepdims=True)

        return jax.vmap(total)(params)


def of_data_sets(
    learnt: OfDataSets, fixed: dict[str, np.ndarray], model: Model, is_raw: bool | None
) -> tuple[AtVector, Examples]:
    """`is_raw` says whether it was learnt without a summary, if that is known."""
    target = model.comparison.target
    if is_raw is None:
        is_raw = data.size(target) != learnt.outputs.size
    observed = model.observed if is_raw else target
    if data.size(observed) != learnt.outputs.size:
        raise ValueError(
            f"The likelihood is of {learnt.outputs.size:,} outputs, and the kernel's model has "
            f"{data.size(observed):,}. Learn it from that model."
        )
    flat = jnp.nan_to_num(data.flatten(observed).astype(model.space.dtype))
    likelihood = _at(learnt.amortised, jnp.where(learnt.present, flat, 0))
    params, outputs = (own.astype(model.space.dtype) for own in learnt.reference)
    summaries = _summaries(model, outputs) if is_raw else jnp.asarray(outputs)
    examples = Examples(_levels(likelihood, params[:, None]), summaries, learnt.epsilon)
    return AtVector(Potential(_named_feed(model, fixed, learnt.params), likelihood)), examples


def of_trials(learnt: OfTrials, model: Model) -> tuple[AtVector, Examples]:
    """Its examples are its own draws, since it keeps no whole data set."""
    trials = model.trials
    layout = learnt.layout
    if trials is None or any(
        own.names != wanted.names or own.size != wanted.size
        for own, wanted in zip(trials.layout, layout)
    ):
        raise ValueError(
            f"The likelihood is of one trial, given {layout.inputs.names}, and the kernel's model "
            "has no such trials. Learn it from that model."
        )
    given = TrialData(trials.rows(model.observed), trials.covariates, trials.groups, trials.masked)
    likelihood: AtData
    likelihood = TrialByTrial(learnt.density, given) if is_traced(given) else learnt.at([given])[0]
    potential = Potential(trials.feed, likelihood)

    count = int(np.clip(MOST_TRIALS // trials.count, 64, MOST_EXAMPLES))
    prior_key, trial_key = jax.random.split(jax.random.key(0))
    params, others = _from_prior(model, trials.feed, jax.random.split(prior_key, count))
    each = params[:, trials.groups].reshape(count * trials.count, -1)
    rows = learnt.density.sample(trial_key, each, np.tile(trials.covariates, (count, 1)))

    def as_data(own: Array) -> Array:
        table = trials.layout.outputs.decode(own, typed=False)
        return data.flatten(table if trials.site is None else model.observed | {trials.site: table})

    outputs = jax.vmap(as_data)(rows.reshape(count, trials.count, -1))
    return AtVector(potential), Examples(
        _levels(likelihood, params) + others, _summaries(model, outputs)
    )


def _named_feed(model: Model, fixed: dict[str, np.ndarray], params: Columns) -> NamedFeed:
    shapes = {name: np.shape(own) for name, own in (fixed | model.space.example).items()}
    wanted = {field.name: field.shape for field in params.fields}
    if any(shapes.get(str(name)) != shape for name, shape in wanted.items()):
        raise ValueError(f"The likelihood is given {wanted}, and the kernel's model has {shapes}.")
    return NamedFeed(model.space, fixed, params)


def _summaries(model: Model, outputs: Numbers) -> Array:
    """Of flat raw data sets."""
    summary = model.comparison.summary
    if summary is None or isinstance(summary, Traced):
        return _summarize(model, outputs)
    rows = [data.unflatten(row, model.observed) for row in np.asarray(outputs, float)]
    absent = model.comparison.absent
    return jnp.asarray([data.flatten(model.engine.summarize(row, absent)) for row in rows])


@jax.jit
def _summarize(model: Model, outputs: Array) -> Array:
    return jax.vmap(model.summarize)(data.unflatten(outputs, model.observed))


@jax.jit
def _at(amortised: Amortised, outputs: Array) -> AtData:
    return amortised.at(outputs)


@jax.jit
def _from_prior(model: Model, feed: Feed, keys: Array) -> tuple[Array, Array]:
    return jax.vmap(feed)(jax.vmap(model.space.sample)(keys))


@jax.jit
def _levels(likelihood: AtData, params: Array) -> Array:
    return jax.lax.map(lambda own: likelihood(own[None])[0, 0], params, batch_size=64)
