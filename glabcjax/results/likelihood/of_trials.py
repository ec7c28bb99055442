"""A learned likelihood of one trial, and its NumPyro distribution."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from glabcjax.basics import checks
from glabcjax.basics.arrays import Numbers, is_traced, namespace
from glabcjax.learning.criticism.tails import p_values_of, tails_of
from glabcjax.learning.sampling.fed import AtData
from glabcjax.learning.trials.density import TrialDensity
from glabcjax.learning.trials.features import Range
from glabcjax.learning.trials.packets import TrialData, TrialLikelihood, likelihoods
from glabcjax.model.model import Model
from glabcjax.model.trials.per_trial import read_covariates
from glabcjax.results.draws import NUM_CHAINS, NUM_DRAWS
from glabcjax.results.likelihood import parts
from glabcjax.results.trust import by_trial
from glabcjax.results.trust.checks import Check
from glabcjax.simulators.trials.columns import Columns, Layout, Table, named
from glabcjax.storage.outline import Record

COSTLY = 4000  # values in one evaluation, from which there are a quarter of the draws


class OfTrials(NamedTuple):
    layout: Layout
    density: TrialDensity
    covariates: np.ndarray  # the model's, which serve when no others are given
    allows_gaps: bool

    @property
    def params(self) -> Columns:
        return self.layout.params

    @property
    def range(self) -> Range:
        return self.density.of_params.range

    def read(self, observed: Table, covariates: Table, model: Model | None) -> TrialData:
        """With the `model`, they are data for its plates, if it has any."""
        trials = None if model is None else model.trials
        site = None if trials is None else trials.site
        if site is not None and isinstance(observed, Mapping) and list(observed) == [site]:
            observed = observed[site]
        self.layout.outputs.require_plain_codes("observed", observed)
        rows = self.layout.outputs.encode("observed", observed)
        if covariates is None and set(self.layout.covariates.names) & set(named(observed)) - {None}:
            covariates = observed
        if site is not None:
            rows = rows.reshape(-1, rows.shape[-1])
        if rows.ndim != 2:
            shapes = {field.name: field.shape for field in self.layout.outputs.fields}
            raise ValueError(
                f"observed needs one trial a row, each of shape {shapes.get(None, shapes)}. It "
                f"holds {rows.shape[:-1]} of them."
            )
        self._require_usable(rows)
        groups = np.zeros(len(rows), int) if trials is None or site is None else trials.groups
        if len(groups) != len(rows):
            raise ValueError(
                f"observed has {len(rows):,} trials, and the model's plates have {len(groups):,}. "
                "For other plates, call the likelihood inside a NumPyro model."
            )
        return TrialData(rows, self._covariates_of(covariates, len(rows)), groups)

    def as_observed(self, data: TrialData) -> Table:
        return self.layout.outputs.decode(data.rows, typed=False)

    def size(self, data: TrialData) -> int:
        return len(data.rows)

    def at(self, datasets: Sequence[TrialData]) -> list[TrialLikelihood]:
        return likelihoods(self.density, datasets)

    @staticmethod
    def num_draws(likelihood: AtData) -> int:
        assert isinstance(likelihood, TrialLikelihood)
        return NUM_CHAINS * NUM_DRAWS // (4 if likelihood.cost > COSTLY else 1)

    def judge(
        self, rng: np.random.Generator, data: TrialData, params: np.ndarray, best: int
    ) -> list[Check]:
        own = params[best, data.groups]
        tails = tails_of(rng, self.density, own, data.covariates, data.rows)
        return [
            by_trial.reproduces_trials(tails, self.layout),
            by_trial.covariates_are_covered(self.density, data.covariates, self.layout),
        ]

    def p_values(self, data: TrialData, params: np.ndarray) -> Table:
        rows = p_values_of(self.density, params[data.groups], data.covariates, data.rows)
        return self.layout.outputs.decode(rows, typed=False)

    def distribution(self, params: Numbers, covariates: Table) -> "LearnedTrial":
        given = self.covariates
        if covariates is not None or not given.size:
            self.layout.covariates.require_plain_codes("covariates", covariates)
            given = self.layout.covariates.encode("covariates", covariates, broadcasts=True)
        if given.size and not is_traced(given):
            flat = given.reshape(-1, given.shape[-1])
            covered = by_trial.covariates_are_covered(self.density, flat, self.layout)
            if not covered.passed:
                checks.warn(covered.message)
        return LearnedTrial(self.density, params, given, self.layout.outputs)

    @classmethod
    def from_record(cls, record: Record) -> "OfTrials":
        names = "params", "covariates", "outputs"
        layout = Layout(*(Columns.from_record(record[name]) for name in names))
        density = parts.from_record(record["density"])
        return cls(layout, density, record["usual covariates"], record["allows gaps"])

    def to_record(self) -> Record:
        return {
            "of": "trials",
            "params": self.layout.params.to_record(),
            "covariates": self.layout.covariates.to_record(),
            "outputs": self.layout.outputs.to_record(),
            "density": parts.to_record(self.density),
            "usual covariates": self.covariates,
            "allows gaps": self.allows_gaps,
        }

    def _require_usable(self, rows: np.ndarray) -> None:
        if np.isnan(rows).all():
            raise ValueError("observed has no trial with a value.")
        for trial, column in np.argwhere(
            np.isinf(rows) | (np.isnan(rows) & (not self.allows_gaps))
        ):
            raise ValueError(
                f"{self.layout.outputs.labels('observed')[column]} of trial {trial} is "
                f"{rows[trial, column]}. If NaN marks a gap, learn the likelihood from a model "
                "with missing='ignore'."
            )

    def _covariates_of(self, covariates: Table, count: int) -> np.ndarray:
        if not self.layout.covariates.size:
            return np.zeros((count, 0))
        if covariates is not None:
            rows = read_covariates(self.layout.covariates, covariates)
        else:
            rows = self.covariates
        if len(rows) != count:
            whose = "the model's covariates have" if covariates is None else "covariates has"
            raise ValueError(
                f"observed has {count:,} trials, and {whose} {len(rows):,}. Pass covariates= with "
                "a row for each trial."
            )
        return rows


class LearnedTrial(Distribution):
    """A row of several columns is a vector, in the order of the model's data."""

    support = constraints.real
    pytree_data_fields = ("density", "params", "covariates")
    pytree_aux_fields = ("outputs",)

    def __init__(
        self,
        density: TrialDensity,
        params: Numbers,
        covariates: Numbers,
        outputs: Columns,
    ) -> None:
        self.outputs = outputs
        self.density = density
        self.params = params
        self.covariates = covariates
        try:
            batch_shape = np.broadcast_shapes(params.shape[:-1], covariates.shape[:-1])
        except ValueError:
            raise ValueError(
                f"params are for {params.shape[:-1]} trials, and the covariates for "
                f"{covariates.shape[:-1]}, which do not broadcast."
            ) from None
        event_shape = outputs.fields[0].shape if len(outputs.fields) == 1 else (outputs.size,)
        super().__init__(batch_shape, event_shape, validate_args=False)

    def log_prob(self, value: Table) -> Array:
        if None not in named(value):
            rows = self.outputs.encode("The data", value)
            value = rows.reshape(rows.shape[:-1] + self.event_shape)
        value = value if is_traced(value) else np.asarray(value, float)
        lead = value.shape[: max(value.ndim - self.event_dim, 0)]
        if lead + self.event_shape != value.shape:
            raise ValueError(f"The data have shape {value.shape}, and a trial {self.event_shape}.")
        shape = np.broadcast_shapes(lead, self.batch_shape)
        rows = _flat(value.reshape(*lead, math.prod(self.event_shape)), shape)
        params = jnp.asarray(_flat(self.params, shape))
        return self.density.log_prob(params, _flat(self.covariates, shape), rows).reshape(shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        params = jnp.asarray(_flat(self.params, shape))
        rows = self.density.sample(key, params, _flat(self.covariates, shape))
        return rows.reshape(shape + self.event_shape)


def _flat(rows: Numbers, shape: tuple[int, ...]) -> Numbers:
    spread = namespace(rows).broadcast_to(rows, (*shape, rows.shape[-1]))
    return spread.reshape(math.prod(shape), rows.shape[-1])
