"""A fit to whole data sets from all of a prior, as a function of the parameters' own values.

The learner works on a stand-in prior whose vectors are those values or their logarithms. So the
fit needs nothing of the real prior afterwards, and serves under any other.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from glabcjax.basics.arrays import Either, Numbers, namespace
from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations
from glabcjax.learning.estimators import ESTIMATORS
from glabcjax.learning.estimators.adjusted_sample import AdjustedSample
from glabcjax.learning.fit import Conditioned, Fit
from glabcjax.learning.learner import FitResult, learn
from glabcjax.learning.measurement import MeasurementError
from glabcjax.learning.regression.standardise import fit_standardiser, some_rows
from glabcjax.learning.training_set import FitConfig, Observation
from glabcjax.learning.trials.features import Range
from glabcjax.learning.truncation import Truncation
from glabcjax.model.decoding import Parameters
from glabcjax.model.priors.sites import from_distributions
from glabcjax.model.space import Space
from glabcjax.pytrees import pytree

DEPENDENT = 1e-4  # of its spread: what the others leave of a parameter that they determine


@pytree
class Amortised:
    fit: Fit
    range: Range
    kept: Numbers  # the parameters that the fit reads
    is_logged: Numbers  # of those

    def parameters(self, params: Either) -> Parameters:
        return _as_parameters(self.range.inside(params)[:, self.kept], self.is_logged)

    @jax.jit
    def log_likelihood(self, params: Array, outputs: Array) -> Array:
        """Of one flat data set at one row of parameters."""
        inside = self.fit.given(outputs)(self.parameters(params[None]))[0]
        return inside + self.range.log_penalty(params)

    def at(self, outputs: Either) -> "DataSetLikelihood":
        given = self.fit.given(outputs)
        return DataSetLikelihood(dataclasses.replace(self, fit=given.fit), given.values)

    def at_each(self, outputs: np.ndarray) -> list["DataSetLikelihood"]:
        bare = self.at(outputs[0]).amortised
        values = {name: own.read(outputs) for name, own in self.fit.estimators.items()}
        return [
            DataSetLikelihood(bare, {name: own[[row]] for name, own in values.items()})
            for row in range(len(outputs))
        ]


@pytree
class DataSetLikelihood:
    amortised: Amortised
    data: dict[str, Numbers]  # what each estimator reads

    def at(self, data: dict[str, Numbers]) -> Self:
        return dataclasses.replace(self, data=data)

    def __call__(self, params: Array) -> Array:
        """At parameters shaped (set, 1, number): the ensemble's, and then two members'."""
        params = params[:, 0]
        fit = self.amortised.fit
        parameters = self.amortised.parameters(params)
        idle = dataclasses.replace(fit, exponents={})
        total = Conditioned(idle, {}, 1.0)(parameters) + self.amortised.range.log_penalty(params)
        for name, exponent in fit.exponents.items():
            members = fit.estimators[name].log_prob(parameters, jnp.asarray(self.data[name]))
            total += exponent * jnp.stack([members.mean(axis=0), members[0], members[-1]])
        return total.T


def learn_amortised(
    stream: Stream,
    params: np.ndarray,
    categories: np.ndarray,
    simulations: Simulations,
    observation: Observation,
    config: FitConfig,
    error: MeasurementError | None,
) -> tuple[Amortised, FitResult] | None:
    """`params` has a row for each simulation. Of the `observation`, only the layout is used."""
    if not simulations.succeeded.any():
        return None
    known = Range.of(params)
    kept = _independent(params)
    own = params[:, kept]
    is_whole = np.all(own == np.round(own), axis=0)
    is_logged = (own.min(axis=0) > 0) & ~is_whole
    priors = map(_stand_in, own.T, is_whole, is_logged, categories[kept])
    space = Space.of(
        from_distributions("prior", {f"{at:03}": one for at, one in enumerate(priors)})
    )
    vector, log_prior, natural = _as_parameters(own, is_logged)
    learned = learn(
        stream,
        space,
        simulations._replace(vector=vector, log_prior=log_prior, natural=natural),
        observation._replace(values=_typical(simulations.outputs[simulations.succeeded])),
        Truncation.proposed(stream.generator(), space.size, None),
        [kind for kind in ESTIMATORS if kind is not AdjustedSample],  # which is of one data set
        {},
        config._replace(tilts=False, is_focused=False),
        error,
    )
    if learned is None:
        return None
    exponents = {name: power for name, power in learned.fit.exponents.items() if power}
    estimators = {name: learned.fit.estimators[name] for name in exponents}
    fit = dataclasses.replace(learned.fit, estimators=estimators, exponents=exponents)
    return Amortised(fit, known, kept, is_logged), learned


def _as_parameters(values: Either, is_logged: Numbers) -> Parameters:
    xp = namespace(values)
    vector = xp.where(is_logged, xp.log(xp.where(is_logged, values, 1)), values)
    return Parameters(vector, xp.zeros_like(vector[:, 0]), values)  # type: ignore[arg-type]


def _independent(params: np.ndarray) -> np.ndarray:
    """Without constants, and those that earlier ones determine, as on a simplex."""
    sample = some_rows(params).astype(float)
    sample = (sample - sample.mean(axis=0)) / np.where(
        np.ptp(sample, axis=0) > 0, sample.std(axis=0), np.inf
    )
    kept: list[int] = []
    for index, column in enumerate(sample.T):
        left = column - sample[:, kept] @ np.linalg.lstsq(sample[:, kept], column)[0]
        if left.std() > DEPENDENT:
            kept.append(index)
    return np.array(kept)


def _stand_in(values: np.ndarray, is_whole: bool, is_logged: bool, count: int) -> dist.Distribution:
    """Only its support and its kind matter."""
    if count:
        return dist.Categorical(np.full(count, 1 / count))
    if is_whole:
        return dist.DiscreteUniform(int(values.min()), int(values.max()))
    if is_logged:
        return dist.LogNormal(np.log(values).mean(), np.log(values).std())
    return dist.Normal(np.median(values), values.std())


def _typical(outputs: np.ndarray) -> np.ndarray:
    sample = some_rows(outputs, 500)
    return sample[np.sum(fit_standardiser(sample)(sample) ** 2, axis=1).argmin()].astype(float)
