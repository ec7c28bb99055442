"""A learned likelihood of one trial, and its NumPyro distribution."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints

from glabcjax.basics.arrays import Numbers, is_traced, namespace
from glabcjax.learning.criticism.tails import p_values_of, tails_of
from glabcjax.learning.sampling.potential import AtData
from glabcjax.learning.trials.coverage import Coverage
from glabcjax.learning.trials.density import TrialDensity
from glabcjax.learning.trials.features import Range
from glabcjax.learning.trials.packets import TrialData, TrialLikelihood, likelihoods
from glabcjax.model.model import Model
from glabcjax.model.trials.simulated import OverReals
from glabcjax.model.trials.trials import Trials
from glabcjax.pytrees import Constant
from glabcjax.results.diagnostics import by_trial
from glabcjax.results.diagnostics.checks import Check
from glabcjax.results.draws import NUM_CHAINS, NUM_DRAWS
from glabcjax.results.likelihood import parts
from glabcjax.simulators import labels
from glabcjax.simulators.categories import require_values
from glabcjax.simulators.labels import NONE, Labels
from glabcjax.simulators.schema import Schema
from glabcjax.simulators.trials.columns import Columns, Layout, Table, named
from glabcjax.storage.outline import Record

COSTLY = 4000  # values in one evaluation, from which there are a quarter of the draws


class OfTrials(NamedTuple):
    layout: Layout
    density: TrialDensity
    covariates: np.ndarray  # the model's, which serve when no others are given
    allows_gaps: bool
    row_labels: Labels = NONE  # of the model's trials
    learnt_at: np.ndarray | None = None  # covariates, if stored trials brought their own

    @property
    def schema(self) -> Schema:
        return Schema(self.row_labels, self.layout.outputs, self.layout.covariates, self.covariates)

    @property
    def coverage(self) -> Coverage:
        rows = self.covariates if self.learnt_at is None else self.learnt_at
        return Coverage(self.layout.covariates, rows)

    @property
    def params(self) -> Columns:
        return self.layout.params

    @property
    def range(self) -> Range:
        return self.density.of_params.range

    def read(
        self, observed: Table, covariates: Table, model: Model | None
    ) -> tuple[TrialData, Labels]:
        """With the `model`, they are data for its plates, if it has any."""
        trials = None if model is None else model.trials
        if trials is None or trials.site is None:
            rows, given, index = self.schema.align(observed, covariates)
            data = TrialData(rows, given, np.zeros(len(rows), int))
        else:
            rows, index = self._in_plates(observed, trials)
            data = TrialData(rows, trials.covariates, trials.groups, trials.masked)
        self._require_usable(rows)
        self.require_categories(rows)
        if data.covariates.size:
            self.coverage.require(data.covariates)
        return data, self.layout.outputs.labelled(index)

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
        return [by_trial.reproduces_trials(tails, self.layout)]

    def p_values(self, data: TrialData, params: np.ndarray) -> Table:
        rows = p_values_of(self.density, params[data.groups], data.covariates, data.rows)
        return self.layout.outputs.decode(rows, typed=False)

    def distribution(self, params: Numbers, index: Labels, covariates: Table) -> "LearnedTrial":
        if covariates is None and self.covariates.size:
            if index.axes:
                raise ValueError(
                    "params have an index, by which to match them with the trials. Pass the "
                    "covariates too."
                )
            given = self._learnt_only(self.covariates)
            return LearnedTrial(self, params, given, self.row_labels, True)
        given, own = self.read_covariates(covariates)
        if own.axes and index.axes and params.shape[-2] == given.shape[0]:
            order = labels.paired("params", index, "covariates", own, len(given))
            params = params[..., np.array(order), :]
        rows = own if own.axes else index
        return LearnedTrial(self, params, given, rows, False)

    def require_categories(self, rows: np.ndarray) -> None:
        """Of each column in which the simulator gave only a few values."""
        outputs = self.layout.outputs
        for column, place in zip(self.density.columns, self.density.order):
            if not column.coding.has_others:
                what = outputs.labels("observed")[place]
                levels = outputs.each[place].levels
                require_values(what, rows[..., place], column.coding.atoms, levels)

    def read_covariates(self, table: Table) -> tuple[Numbers, Labels]:
        given, index = self.layout.covariates.read("covariates", table, broadcasts=True)
        return self._learnt_only(given), index

    @classmethod
    def from_record(cls, record: Record) -> "OfTrials":
        names = "params", "covariates", "outputs"
        layout = Layout(*(Columns.from_record(record[name]) for name in names))
        density = parts.from_record(record["density"])
        rows = Labels.from_record(record["row labels"]) if record["row labels"] else NONE
        usual = record["usual covariates"]
        return cls(layout, density, usual, record["allows gaps"], rows, record["learnt at"])

    def to_record(self) -> Record:
        return {
            "of": "trials",
            "params": self.layout.params.to_record(),
            "covariates": self.layout.covariates.to_record(),
            "outputs": self.layout.outputs.to_record(),
            "density": parts.to_record(self.density),
            "usual covariates": self.covariates,
            "allows gaps": self.allows_gaps,
            "row labels": self.row_labels.to_record(),
            "learnt at": self.learnt_at,
        }

    def _learnt_only(self, covariates: Numbers) -> Numbers:
        """Traced values cannot raise, so any that were not learnt give a density of NaN."""
        if not covariates.size:
            return covariates
        if is_traced(covariates):
            return jnp.where(self.coverage.is_new(covariates)[..., None], np.nan, covariates)
        self.coverage.require(np.asarray(covariates))
        return covariates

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

    def _in_plates(self, observed: Table, trials: Trials) -> tuple[np.ndarray, Labels]:
        if isinstance(observed, Mapping) and list(observed) == [trials.site]:
            observed = observed[trials.site]
        rows, index = self.schema.read(observed)
        if index.axes:
            rows = rows[self.schema.order(index, len(rows))]
        rows = rows.reshape(-1, rows.shape[-1])
        if len(rows) != trials.count:
            raise ValueError(
                f"observed has {len(rows):,} trials, and the model's plates have {trials.count:,}. "
                "For other plates, call the likelihood inside a NumPyro model."
            )
        trials.require_mask(rows)
        return rows, index


class LearnedTrial(OverReals):
    """A row of several columns is a vector, in the order of the model's data."""

    # NumPyro's `scan` stacks a distribution's arrays, so those of the fit must not be among them.
    arg_constraints = dict.fromkeys(("params", "covariates"), constraints.real_vector)
    pytree_data_fields = ("params", "covariates")
    pytree_aux_fields = ("learnt", "row_labels", "has_usual_covariates")

    def __init__(
        self,
        learnt: OfTrials,
        params: Numbers,
        covariates: Numbers,
        row_labels: Labels,
        has_usual_covariates: bool,
    ) -> None:
        outputs = learnt.layout.outputs
        self.learnt = Constant(learnt)
        self.row_labels = row_labels
        self.has_usual_covariates = has_usual_covariates
        try:
            batch_shape = np.broadcast_shapes(params.shape[:-1], covariates.shape[:-1])
        except ValueError:
            raise ValueError(
                f"params are for {params.shape[:-1]} trials, and the covariates for "
                f"{covariates.shape[:-1]}, which do not broadcast."
            ) from None
        self.params = _spread(params, batch_shape)
        self.covariates = _spread(covariates, batch_shape)
        event_shape = outputs.fields[0].shape if len(outputs.fields) == 1 else (outputs.size,)
        super().__init__(batch_shape, event_shape, validate_args=False)

    @property
    def density(self) -> TrialDensity:
        return self.learnt.value.density

    @property
    def layout(self) -> Layout:
        return self.learnt.value.layout

    def log_prob(self, value: Table) -> Array:
        rows, covariates = self._aligned(value)
        shape = np.broadcast_shapes(rows.shape[:-1], self.params.shape[:-1], covariates.shape[:-1])
        params = jnp.asarray(_flat(self.params, shape))
        logs = self.density.log_prob(params, _flat(covariates, shape), _flat(rows, shape))
        return logs.reshape(shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        params = jnp.asarray(_flat(self.params, shape))
        rows = self.density.sample(key, params, _flat(self.covariates, shape))
        return self.layout.outputs.as_given(rows).reshape(shape + self.event_shape)

    def _aligned(self, value: Table) -> tuple[Numbers, Numbers]:
        """The data as rows, and their covariates. A table's rows follow those of the batch."""
        outputs = self.layout.outputs
        if len(outputs.fields) > 1 and None in named(value):
            value = value if is_traced(value) else np.asarray(value)
            if value.shape[-1:] != self.event_shape:
                raise ValueError(
                    f"The data have shape {value.shape}, and a trial {self.event_shape}."
                )
            value = outputs.decode(value, typed=False)
        schema = Schema(self.row_labels, outputs, self.layout.covariates)
        rows, index = schema.read(value)
        if not is_traced(rows):
            self.learnt.value.require_categories(rows)
        if self.has_usual_covariates and schema.is_brought(value, index):
            return rows, self.learnt.value.read_covariates(value)[0]
        if not index.axes or rows.shape[:-1] != self.batch_shape[-1:]:
            return rows, self.covariates
        if self.has_usual_covariates:
            return rows[schema.order(index, len(rows))], self.covariates
        order = labels.paired("The data", index, "the likelihood", self.row_labels, len(rows))
        if not is_traced(self.covariates):
            schema.require_own(value, order, self.covariates)
        return rows[order], self.covariates


def _spread(rows: Numbers, shape: tuple[int, ...]) -> Numbers:
    return namespace(rows).broadcast_to(rows, (*shape, rows.shape[-1]))


def _flat(rows: Numbers, shape: tuple[int, ...]) -> Numbers:
    return _spread(rows, shape).reshape(math.prod(shape), rows.shape[-1])
