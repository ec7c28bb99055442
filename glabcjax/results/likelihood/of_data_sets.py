"""A learned likelihood of a whole data set, and its NumPyro distribution."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from glabcjax.basics.arrays import Numbers
from glabcjax.learning.amortised import Amortised, DataSetLikelihood
from glabcjax.learning.regression.standardise import whitening
from glabcjax.learning.sampling.potential import AtData
from glabcjax.learning.trials.features import Range
from glabcjax.model.model import Model
from glabcjax.model.trials.simulated import OverReals
from glabcjax.pytrees import Constant
from glabcjax.results.diagnostics import checks
from glabcjax.results.diagnostics.checks import Check
from glabcjax.results.draws import NUM_CHAINS, NUM_DRAWS
from glabcjax.results.likelihood import parts
from glabcjax.results.prediction.axes import OBSERVED_NAME
from glabcjax.simulators import data, labels
from glabcjax.simulators.categories import require_simulated_values
from glabcjax.simulators.labels import NONE, Labels
from glabcjax.simulators.schema import Schema
from glabcjax.simulators.trials.columns import Columns, Table
from glabcjax.storage.outline import Record

NEAREST = 256  # simulations that a data set is held against


class OfDataSets(NamedTuple):
    params: Columns
    outputs: Columns  # after any summary
    present: np.ndarray  # false where the model's data have a gap
    amortised: Amortised
    reference: tuple[np.ndarray, np.ndarray]  # the parameters and outputs of some simulations
    epsilon: float  # the model's, or 0
    schema: Schema  # of the outputs

    @property
    def range(self) -> Range:
        return self.amortised.range

    def read(
        self, observed: Table, covariates: Table, model: Model | None
    ) -> tuple[np.ndarray, Labels]:
        _require_no_covariates(covariates)
        if model is not None:
            comparison = model.with_observed(observed).comparison
            flat = np.where(comparison.present, comparison.origin, np.nan)
        else:
            flat = np.asarray(_flat(self.schema, self.outputs, observed))
        for place in np.flatnonzero(self.present & ~np.isfinite(flat)):
            raise ValueError(
                f"{self.outputs.labels('observed')[place]} is {flat[place]}. This likelihood takes "
                "gaps only where the model's own data had them."
            )
        require_simulated_values(self.as_observed(flat), self.reference[1])
        return np.where(self.present, flat, 0), self.schema.names

    def as_observed(self, data: np.ndarray) -> Table:
        return self.outputs.decode(np.where(self.present, data, np.nan), typed=False)

    def size(self, data: np.ndarray) -> int:
        return len(data)

    def at(self, datasets: Sequence[np.ndarray]) -> list[DataSetLikelihood]:
        return self.amortised.at_each(np.array(datasets))

    def num_draws(self, likelihood: AtData) -> int:
        return NUM_CHAINS * NUM_DRAWS

    def judge(
        self, rng: np.random.Generator, data: np.ndarray, params: np.ndarray, best: int
    ) -> list[Check]:
        simulated, outputs = self.reference
        draws = params[:, 0].astype(float)
        centre = draws.mean(axis=0)
        unit = self.range.spread
        white = (simulated - centre) / unit @ whitening((draws - centre) / unit, 1e-3)
        nearest = np.argsort(np.sum(white**2, axis=1))[:NEAREST]
        labels = self.outputs.labels(OBSERVED_NAME)
        return [checks.reproduces_data(outputs[nearest] - data, labels)]

    def p_values(self, data: np.ndarray, params: np.ndarray) -> None:
        return None

    def distribution(self, params: Numbers, index: Labels, covariates: Table) -> "LearnedDataSet":
        _require_no_covariates(covariates)
        return LearnedDataSet(self, params)

    @classmethod
    def from_record(cls, record: Record) -> "OfDataSets":
        amortised = Amortised(
            parts.from_record(record["fit"]),
            parts.from_record(record["range"]),
            record["kept"],
            record["is logged"],
        )
        params, outputs = (Columns.from_record(record[name]) for name in ("params", "outputs"))
        epsilon = record["epsilon"]
        schema = Schema.from_record(record["schema"])
        return cls(
            params, outputs, record["present"], amortised, record["reference"], epsilon, schema
        )

    def to_record(self) -> Record:
        return {
            "of": "data sets",
            "params": self.params.to_record(),
            "outputs": self.outputs.to_record(),
            "present": self.present,
            "fit": parts.to_record(self.amortised.fit),
            "range": parts.to_record(self.range),
            "kept": self.amortised.kept,
            "is logged": self.amortised.is_logged,
            "reference": self.reference,
            "epsilon": self.epsilon,
            "schema": self.schema.to_record(),
        }


def _require_no_covariates(covariates: Table) -> None:
    if covariates is not None:
        raise ValueError("Only a likelihood of a per_trial model takes covariates.")


def _flat(schema: Schema, outputs: Columns, observed: Table) -> Numbers:
    """One data set."""
    like = outputs.decode(np.zeros(outputs.size), typed=False)
    arranged = schema.arrange(observed, like)
    if data.size(arranged) != outputs.size:
        raise ValueError(
            f"observed has shape {data.shapes(arranged)}, and one data set has "
            f"{data.shapes(like)}. For several, use infer_many, or give log_prob a plain array."
        )
    return outputs.encode("observed", arranged).reshape(-1)


class LearnedDataSet(OverReals):
    """A log factor. Data of several arrays are one vector, in the order of the arrays' names."""

    # NumPyro's `scan` stacks a distribution's arrays, so those of the fit must not be among them.
    arg_constraints = {"params": constraints.real_vector}  # noqa: RUF012
    pytree_data_fields = ("params",)
    pytree_aux_fields = ("learnt",)

    def __init__(self, learnt: OfDataSets, params: Numbers) -> None:
        self.learnt = Constant(learnt)
        self.params = params
        outputs = learnt.outputs
        event_shape = outputs.fields[0].shape if len(outputs.fields) == 1 else (outputs.size,)
        super().__init__(params.shape[:-1], event_shape, validate_args=False)

    def log_prob(self, value: Table) -> Array:
        learnt: OfDataSets = self.learnt.value
        if labels.labels_of(value) != NONE:
            value = _flat(learnt.schema, learnt.outputs, value).reshape(self.event_shape)
        value = jnp.asarray(value, float)
        lead = value.shape[: max(value.ndim - self.event_dim, 0)]
        if lead + self.event_shape != value.shape:
            raise ValueError(f"The data have shape {value.shape}, and need {self.event_shape}.")
        shape = np.broadcast_shapes(lead, self.params.shape[:-1])
        flat = jnp.where(learnt.present, value.reshape(*lead, math.prod(self.event_shape)), 0)
        outputs, params = (
            jnp.broadcast_to(own, (*shape, own.shape[-1])).reshape(math.prod(shape), -1)
            for own in (flat, self.params)
        )
        return jax.vmap(learnt.amortised.log_likelihood)(params, outputs).reshape(shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        raise NotImplementedError(
            "This Likelihood is a log factor of whole data sets, and no normalised density. It "
            "cannot sample, so it serves neither Predictive nor az.loo. One that is learnt from a "
            "per_trial model does."
        )
