"""What a posterior keeps of a likelihood of named parameters: by trial, or learnt once for all."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from glabcjax.basics.blocks import map_blocks
from glabcjax.learning.sampling.potential import Potential, fed_to
from glabcjax.learning.trials.packets import TrialData
from glabcjax.model.model import Model
from glabcjax.model.space import Space
from glabcjax.model.trials.plates import SiteFeed, grouped_as
from glabcjax.model.trials.trials import Feed, NamedFeed
from glabcjax.results.diagnostics import by_trial
from glabcjax.results.likelihood.learnt import LearnedLikelihood, fixed_of
from glabcjax.results.likelihood.of_data_sets import OfDataSets
from glabcjax.results.likelihood.of_trials import OfTrials
from glabcjax.results.prediction.axes import OBSERVED_NAME
from glabcjax.results.prediction.kept import LogLikelihood
from glabcjax.storage.outline import Record

AT_ONCE = 2**16  # trials of one call
CANDIDATES = 64  # for the gaps of a trial that has other values
CHANCE = 4  # standard errors, by which two counts of gaps may differ


class KeptLearnt(NamedTuple):
    learnt: LearnedLikelihood[Any]
    data: Any
    feed: Feed | None  # None once loaded
    needs_model: bool  # for its plates
    site: str | None = None  # that holds the trials, in a NumPyro model

    @classmethod
    def of(
        cls, learnt: LearnedLikelihood[Any], data: Any, feed: Feed, site: str | None = None
    ) -> "KeptLearnt":
        return cls(learnt, data, feed, not isinstance(feed, NamedFeed), site)

    @classmethod
    def from_record(cls, record: Record) -> "KeptLearnt":
        if record["learnt"]["of"] == "trials":
            learnt = OfTrials.from_record(record["learnt"])
            return cls(
                learnt, TrialData(*record["data"]), None, record["needs model"], record["site"]
            )
        return cls(OfDataSets.from_record(record["learnt"]), record["data"], None, False)

    def to_record(self) -> Record:
        data = tuple(self.data) if isinstance(self.data, TrialData) else self.data
        return {
            "of": "named parameters",
            "learnt": self.learnt.to_record(),
            "data": data,
            "needs model": self.needs_model,
            "site": self.site,
        }

    def function(self, space: Space, model: Model | None) -> LogLikelihood:
        return Potential(self._feed(space, model), self.learnt.at([self.data])[0])

    def share_beyond(self, space: Space, model: Model | None, vectors: np.ndarray) -> float:
        params = fed_to(self._feed(space, model), vectors)
        return by_trial.is_covered(self.learnt.range, params, self.learnt.params.labels("")).figure

    def pointwise(
        self, space: Space, model: Model | None, vectors: np.ndarray
    ) -> dict[str, np.ndarray] | None:
        """One for each trial."""
        if not isinstance(self.learnt, OfTrials):
            return None
        rows, covariates, groups, _ = self.data
        count = max(AT_ONCE // len(rows), 1)
        params = fed_to(self._feed(space, model), vectors)
        given = np.tile(covariates, (count, 1)), np.tile(rows, (count, 1))
        density = self.learnt.density

        def of_block(params: Any) -> np.ndarray:
            by_row = params[:, groups].reshape(count * len(rows), -1)
            return np.reshape(density.log_prob(by_row, *given), (count, len(rows)))

        table = map_blocks(of_block, params, size=count)
        fields = self.learnt.layout.outputs.fields
        name = fields[0].name if len(fields) == 1 else None
        return {
            self.site or name or OBSERVED_NAME: np.where(np.isnan(rows).all(axis=1), np.nan, table)
        }

    def places(self, indices: Any) -> np.ndarray:
        """Data that hold their own flat positions, as trials."""
        assert isinstance(self.learnt, OfTrials)
        own = indices if self.site is None else indices[self.site]
        rows = self.learnt.layout.outputs.encode("observed", own)
        return rows.reshape(len(self.data.rows), -1).astype(int)

    def fill_gaps(
        self, rng: np.random.Generator, space: Space, model: Model | None, vectors: np.ndarray
    ) -> np.ndarray:
        """The trials, shaped (vector, trial, column). The density's own draws are resampled."""
        assert isinstance(self.learnt, OfTrials)
        density = self.learnt.density
        rows, covariates, groups, _ = self.data
        feed = self._feed(space, model)
        is_outcome = self._simulators_gaps(rng, fed_to(feed, vectors[:1])[0])
        gapped = np.flatnonzero(np.isnan(rows).any(axis=1) & ~is_outcome)
        if not len(gapped):
            raise ValueError(
                "The data's gaps are those that the simulator makes, so they hide no value. To "
                "impute one, have the simulator return it as a column of its own."
            )
        is_partial = not np.isnan(rows[gapped]).all()
        trials = np.tile(gapped, CANDIDATES if is_partial else 1)
        is_gap = np.isnan(rows[trials])
        filled = np.tile(rows, (len(vectors), 1, 1))
        if isinstance(feed, SiteFeed):  # in its groups, a masked trial has another's parameters
            feed = dataclasses.replace(feed, first=gapped)
            groups = np.searchsorted(gapped, np.arange(len(rows)))
        for own, params in zip(filled, fed_to(feed, vectors)):
            given = params[groups[trials]], covariates[trials]
            drawn = np.asarray(density.sample(jax.random.key(rng.integers(2**31)), *given), float)
            merged = np.where(is_gap, drawn, rows[trials])
            logs = rng.gumbel(size=len(trials))
            if is_partial:
                logs += density.log_prob(*given, merged)
                logs -= density.log_prob(*given, np.where(is_gap, drawn, np.nan), np.array(True))
            chosen = np.argmax(np.reshape(logs, (-1, len(gapped))), axis=0)
            own[gapped] = merged[chosen * len(gapped) + np.arange(len(gapped))]
        return filled

    def _simulators_gaps(self, rng: np.random.Generator, params: np.ndarray) -> np.ndarray:
        """The trials whose gaps are outcomes. None is, if they far outnumber the simulator's."""
        assert isinstance(self.learnt, OfTrials)
        density = self.learnt.density
        rows, covariates, groups, withheld = self.data
        is_outcome = np.asarray(density.gaps_are_outcomes(rows, withheld))
        if not is_outcome.any():
            return is_outcome
        drawn = density.sample(jax.random.key(rng.integers(2**31)), params[groups], covariates)
        made = density.gaps_are_outcomes(np.asarray(drawn), withheld).sum()
        return is_outcome & (is_outcome.sum() <= made + CHANCE * np.sqrt(2 * made + 1))

    def _feed(self, space: Space, model: Model | None) -> Feed:
        if self.feed is not None:
            return self.feed
        if not self.needs_model:
            return NamedFeed(space, fixed_of(self.learnt), self.learnt.params)
        if model is None or model.trials is None:
            raise ValueError("This posterior's plates were code. Call load(folder, model=model).")
        return grouped_as(model.trials, self.data.groups)
