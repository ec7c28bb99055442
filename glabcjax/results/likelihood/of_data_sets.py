"""A learned likelihood of a whole data set, and its NumPyro distribution."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from glabcjax.basics.arrays import Numbers
from glabcjax.learning.regression.standardise import whitening
from glabcjax.learning.reusable.amortised import Amortised, DataSetLikelihood
from glabcjax.learning.sampling.fed import AtData
from glabcjax.learning.trials.features import Range
from glabcjax.model.model import Model
from glabcjax.results.afterwards.axes import OBSERVED_NAME
from glabcjax.results.draws import NUM_CHAINS, NUM_DRAWS
from glabcjax.results.likelihood import parts
from glabcjax.results.trust import checks
from glabcjax.results.trust.checks import Check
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

    @property
    def range(self) -> Range:
        return self.amortised.range

    def read(self, observed: Table, covariates: Table, model: Model | None) -> np.ndarray:
        _require_no_covariates(covariates)
        if model is not None:
            comparison = model.with_observed(observed).comparison
            flat = np.where(comparison.present, comparison.origin, np.nan)
        else:
            flat = self.outputs.encode("observed", observed)
        if flat.ndim > 1:
            raise ValueError(f"observed holds {flat.shape[:-1]} data sets. Use infer_many.")
        for place in np.flatnonzero(self.present & ~np.isfinite(flat)):
            raise ValueError(
                f"{self.outputs.labels('observed')[place]} is {flat[place]}. This likelihood takes "
                "gaps only where the model's own data had them."
            )
        return np.where(self.present, flat, 0)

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

    def distribution(self, params: Numbers, covariates: Table) -> "LearnedDataSet":
        _require_no_covariates(covariates)
        fields = self.outputs.fields
        event_shape = fields[0].shape if len(fields) == 1 else (self.outputs.size,)
        return LearnedDataSet(self.amortised, self.present, params, event_shape)

    @classmethod
    def from_record(cls, record: Record) -> "OfDataSets":
        amortised = Amortised(
            parts.from_record(record["fit"]),
            parts.from_record(record["range"]),
            record["kept"],
            record["is logged"],
        )
        params, outputs = (Columns.from_record(record[name]) for name in ("params", "outputs"))
        epsilon = record.get("epsilon", 0.0)
        return cls(params, outputs, record["present"], amortised, record["reference"], epsilon)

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
        }


def _require_no_covariates(covariates: Table) -> None:
    if covariates is not None:
        raise ValueError("Only a likelihood of a per_trial model takes covariates.")


class LearnedDataSet(Distribution):
    """A log factor. Data of several arrays are one vector, in the order of the arrays' names."""

    support = constraints.real
    pytree_data_fields = ("amortised", "present", "params")

    def __init__(
        self, amortised: Amortised, present: Numbers, params: Numbers, event_shape: tuple[int, ...]
    ) -> None:
        self.amortised = amortised
        self.present = present
        self.params = params
        super().__init__(params.shape[:-1], event_shape, validate_args=False)

    def log_prob(self, value: Numbers) -> Array:
        value = jnp.asarray(value, float)
        lead = value.shape[: max(value.ndim - self.event_dim, 0)]
        if lead + self.event_shape != value.shape:
            raise ValueError(f"The data have shape {value.shape}, and need {self.event_shape}.")
        shape = np.broadcast_shapes(lead, self.batch_shape)
        flat = jnp.where(self.present, value.reshape(*lead, math.prod(self.event_shape)), 0)
        outputs, params = (
            jnp.broadcast_to(own, (*shape, own.shape[-1])).reshape(math.prod(shape), -1)
            for own in (flat, self.params)
        )
        return jax.vmap(self.amortised.log_likelihood)(params, outputs).reshape(shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        raise NotImplementedError(
            "This Likelihood is a log factor of whole data sets, and no normalised density. It "
            "cannot sample, so it serves neither Predictive nor az.loo. One that is learnt from a "
            "per_trial model does."
        )
