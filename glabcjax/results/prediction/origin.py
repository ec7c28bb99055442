"""What a posterior saves of its model, so that another can be matched with it or refused."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from glabcjax.model.identity import digest
from glabcjax.model.model import Model
from glabcjax.model.space import Space
from glabcjax.model.trials.plates import SiteFeed
from glabcjax.results.prediction.basis import Basis
from glabcjax.results.prediction.density import vectors_of
from glabcjax.results.prediction.kept_learnt import KeptLearnt
from glabcjax.results.prediction.predictive import Samples, require_same_codes
from glabcjax.simulators import data
from glabcjax.simulators.schema import Schema
from glabcjax.simulators.trials.columns import named
from glabcjax.storage.outline import Record

REBUILD = "Build it from the same table, in the same order."
ADVICE = f"{REBUILD} To simulate other data, pass it to predict."


class Origin(NamedTuple):
    schema: Schema
    position: dict[str, np.ndarray] | None = None  # one draw, if the trials lay in plates
    by_trial: np.ndarray | None = None  # and what each trial was given there

    @classmethod
    def of(cls, model: Model | None, basis: Basis, samples: Samples) -> "Origin":
        kept = basis.likelihood
        if not isinstance(kept, KeptLearnt):
            return cls(Schema(None) if model is None else model.schema)
        if not isinstance(kept.feed, SiteFeed):
            return cls(kept.learnt.schema)
        space = basis.first_space(model)
        position = {site.name: samples[site.name][0, 0] for site in space.sites}
        return cls(kept.learnt.schema, position, _by_trial(kept.feed, space, position))

    @classmethod
    def from_record(cls, record: Record) -> "Origin":
        return cls(Schema.from_record(record["schema"]), record["position"], record["by trial"])

    def to_record(self) -> Record:
        return {
            "schema": self.schema.to_record(),
            "position": self.position,
            "by trial": self.by_trial,
        }

    def require(self, model: Model, basis: Basis, samples: Samples, observed: Any) -> None:
        """`observed` are the posterior's data, or None if they were not its model's own."""
        _require_same_parameters(model, basis, samples)
        require_same_codes(model, self.schema)
        if observed is not None:
            if not _is_same(model.observed, observed):
                raise ValueError(f"model has other data than this posterior's. {ADVICE}")
            if not _has_covariates(model.schema, self.schema):
                raise ValueError(f"model has other covariates than this posterior's. {ADVICE}")
        kept = basis.likelihood
        groups = kept.data.groups if isinstance(kept, KeptLearnt) and kept.needs_model else None
        if groups is not None and not self._has_plates(model, groups):
            raise ValueError(
                f"model gives the trials other parameters than this posterior's did. {ADVICE}"
            )

    def _has_plates(self, model: Model, groups: np.ndarray) -> bool:
        trials = model.trials
        if trials is None or not isinstance(trials.feed, SiteFeed) or trials.count != len(groups):
            return False
        if self.position is not None:
            return _is_same(_by_trial(trials.feed, model.space, self.position), self.by_trial, 1e-4)
        return len(set(zip(groups, trials.groups))) == len(set(groups))  # all that format 5 kept


def require_same_run(model: Model, samples: Samples, observed: Any, target: Any) -> None:
    """For a `Result`, whose `target` describes its model, if it was saved with one."""
    _require_same_parameters(model, Basis(), samples)
    if not _is_same(model.observed, observed):
        raise ValueError(f"model has other data than this result's. {REBUILD}")
    given = None if model.trials is None else digest(model.trials.covariates)
    if given is not None and (target or {}).get("covariates", given) != given:
        raise ValueError(f"model has other covariates than this result's. {REBUILD}")


def _by_trial(feed: SiteFeed, space: Space, position: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.asarray(feed.by_trial(vectors_of(space, position))[0])


def _require_same_parameters(model: Model, basis: Basis, samples: Samples) -> None:
    saved = {name: own.shape[2:] for name, own in samples.items()}
    if any(saved.get(site.name) != site.shape for site in model.space.sites):
        raise ValueError(f"model is {model}, and the saved posterior has the parameters {saved}.")
    names = [site.name for site in model.space.sites]
    order = [name for name in saved if name in names]
    is_by_position = basis.likelihood is not None and not isinstance(basis.likelihood, KeptLearnt)
    is_needed = basis.learnt_under.space is None and basis.new_prior is None
    if is_by_position and is_needed and names != order:
        raise ValueError(f"model's prior has the order {names}, and this posterior's had {order}.")


def _has_covariates(given: Schema, fitted: Schema) -> bool:
    if not fitted.covariates.size:
        return True
    if not given.covariates.size:
        return False
    ours, theirs = (named(own.covariates.decode(own.usual, typed=False)) for own in (given, fitted))
    return _is_same(ours, theirs)


def _is_same(given: Any, saved: Any, rounding: float = 1e-6) -> bool:
    """But for rounding, since the two may be of different precisions."""
    if data.shapes(given) != data.shapes(saved):
        return False
    for first, second in zip(data.parts(given), data.parts(saved)):
        first = np.asarray(first, float)
        size = np.median(abs(first[np.isfinite(first)])) if np.isfinite(first).any() else 0
        if not np.allclose(first, second, rounding, rounding * size, equal_nan=True):
            return False
    return True
