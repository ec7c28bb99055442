"""What `learn_likelihood` returns."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from glabcjax.basics.arrays import is_traced
from glabcjax.basics.checks import warn
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import Stream
from glabcjax.kernels.parts.surrogate import Examples
from glabcjax.model.identity import describe_target, differences
from glabcjax.model.model import Model, as_prior
from glabcjax.model.space import Space
from glabcjax.model.trials.plates import named_leaves
from glabcjax.model.trials.trials import Feed, NamedFeed
from glabcjax.results.diagnostics.by_trial import why_held_back
from glabcjax.results.diagnostics.checks import Check, table
from glabcjax.results.likelihood import rounding, stored_prior, surrogates
from glabcjax.results.likelihood.answers import Answers
from glabcjax.results.likelihood.learnt import LearnedLikelihood, fixed_of
from glabcjax.results.likelihood.of_data_sets import OfDataSets
from glabcjax.results.likelihood.of_trials import OfTrials
from glabcjax.results.likelihood.surrogates import AtVector
from glabcjax.results.posterior import Posterior
from glabcjax.results.prediction.axes import axes_of
from glabcjax.results.provenance import Provenance
from glabcjax.runtime.code_memory import make_room_to_compile
from glabcjax.simulators.data import size
from glabcjax.simulators.labels import Labels, is_frame
from glabcjax.simulators.trials.columns import Table, named
from glabcjax.storage import saved
from glabcjax.storage.codec import decode, encode
from glabcjax.storage.outline import Record

MOST_NAMED = 8  # data sets, in one warning


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """A likelihood learnt over a whole prior. Nothing that it does runs the simulator.

    Attributes:
        num_simulations: whole data sets that were simulated; stored ones are not counted.
        warnings: the text of each `SamplingWarning` about the learning.
        provenance: the versions, the key and the date of the call that made it.
    """

    _learnt: LearnedLikelihood[Any]
    num_simulations: int
    _tests: Sequence[Check]
    warnings: tuple[str, ...]
    provenance: Provenance
    _model: Model | None = None
    _stored_prior: Record | None = None  # of one that was loaded
    _target: Record | None = None  # of one that was loaded, if its summary keeps the data's size

    @property
    def checks(self) -> Any:
        """A pandas table of what was tested on held-out simulations."""
        return table(self._tests)

    def __call__(self, params: Any, covariates: Table = None) -> Distribution:
        """The NumPyro distribution of one trial, or else of one data set.

        The arrays in `params` and `covariates` broadcast. Beyond the parameters that were
        simulated, `log_prob` falls steeply.
        """
        rounding.require_precision(self._learnt)
        given = params if isinstance(params, Mapping) else {}
        fixed = self._fixed
        given = fixed | named_leaves(params) | dict(given)
        for name, value in fixed.items():
            if is_traced(given[name]) or not np.allclose(given[name], value, rtol=1e-5, atol=0):
                raise ValueError(
                    f"{name} was fixed at {value} when the likelihood was learnt, so it cannot "
                    "vary. Leave it out, or learn again with a prior on it."
                )
        rows, index = self._learnt.params.read("params", given, broadcasts=True)
        return self._learnt.distribution(rows, index, covariates)

    @lenient()
    def infer(
        self, key: Any, observed: Table, *, covariates: Table = None, prior: Any = None
    ) -> Posterior:
        """The checked posterior of one data set.

        Args:
            observed: data like the model's. Those of a `per_trial` model may have any length.
            covariates: a row for each trial; by default those columns of `observed`, or of its
                index. The model's serve only data that bring nothing but their outputs.
            prior: as for `Model`, within what was learnt; by default the model's.
        """
        data, names = self._learnt.read(observed, covariates, self._reader(prior))
        posterior = self._answers(key, prior).one(data, self._learnt.at([data])[0])
        rounding.require_resolved(self._learnt, posterior.samples)
        if reason := why_held_back(posterior.tests):
            raise ValueError(reason)
        for message in posterior.warnings:
            warn(message)
        return _labelled(posterior, names)

    @lenient()
    def infer_many(
        self, key: Any, datasets: Iterable[Table], *, covariates: Table = None, prior: Any = None
    ) -> list[Posterior]:
        """A checked posterior for each data set, of 2,048 draws, sampled in batches.

        A data set that cannot be used gets NaN draws and a failed check. One warning names all
        those that have warnings of their own.

        Args:
            datasets: a list of data sets, a pandas `groupby`, or arrays with one along their first
                axis. The posteriors come in that order.
            covariates: one table for all of them, or a list with one for each.
        """
        datasets = _as_list(datasets)
        given = {}
        names = {}
        errors = {}
        for number, pair in enumerate(zip(datasets, self._for_each(covariates, len(datasets)))):
            try:
                given[number], names[number] = self._learnt.read(*pair, self._reader(prior))
            except (TypeError, ValueError) as error:
                errors[number] = error
        if errors and not given:
            raise errors[0]
        answers = self._answers(key, prior)
        found = {at: _labelled(own, names[at]) for at, own in answers.each(given).items()}
        for posterior in found.values():
            rounding.require_resolved(self._learnt, posterior.samples)
        found |= {number: answers.unread(str(error)) for number, error in errors.items()}
        for number, posterior in found.items():
            if reason := why_held_back(posterior.tests):
                found[number] = answers.unread(reason)
        posteriors = [found[number] for number in range(len(datasets))]
        _warn_of_each(posteriors)
        return posteriors

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write it to a folder, for `load`. A prior that is a dict of distributions goes too."""
        saved.save(self.to_record(), folder)

    def to_record(self) -> Record:
        """The keys here are the stored format."""
        prior = self._stored_prior
        target = self._target
        if self._model is not None:
            with lenient():
                prior = stored_prior.to_record(self._model.space)
                target = describe_target(self._model) if _hides_summary(self._model) else None
        return {
            "learnt": self._learnt.to_record(),
            "num_simulations": self.num_simulations,
            "checks": encode(list(self._tests)),
            "warnings": self.warnings,
            "provenance": self.provenance,
            "prior": prior,
            "target": target,
        }

    @classmethod
    def from_record(cls, record: Record) -> "Likelihood":
        kind = OfTrials if record["learnt"]["of"] == "trials" else OfDataSets
        tests = [decode(Check, test) for test in record["checks"]]
        learnt = kind.from_record(record["learnt"])
        return cls(
            learnt,
            record["num_simulations"],
            tests,
            record["warnings"],
            record["provenance"],
            _stored_prior=record["prior"],
            _target=record["target"],
        )

    def __repr__(self) -> str:
        of = "one trial" if isinstance(self._learnt, OfTrials) else "one data set"
        names = ", ".join(self._learnt.params.names)
        return f"Likelihood(of {of}, given {names}; {self.num_simulations:,} simulations)"

    @property
    def _fixed(self) -> dict[str, np.ndarray]:
        return fixed_of(self._learnt)

    def _for_model(self, model: Model) -> tuple[AtVector, Examples]:
        """As a surrogate for a kernel on `model`."""
        rounding.require_precision(self._learnt)
        if isinstance(self._learnt, OfTrials):
            return surrogates.of_trials(self._learnt, model)
        assert isinstance(self._learnt, OfDataSets)
        is_raw = None if self._model is None else self._model.comparison.summary is None
        return surrogates.of_data_sets(self._learnt, self._fixed, model, is_raw)

    def _with_model(self, model: Model) -> "Likelihood":
        if self._target is None:
            raise TypeError("This Likelihood needs no model. Load it without model=.")
        if changed := differences(self._target, describe_target(model), {"summary": (1e-3, 1e-4)}):
            raise ValueError(
                f"model differs from the one that was learnt in: {', '.join(changed)}."
            )
        return dataclasses.replace(self, _model=model)

    def _reader(self, prior: Any) -> Model | None:
        """Another prior has none of the model's plates."""
        if self._model is None and self._target is not None:
            raise ValueError(
                "This likelihood was learnt under a summary that keeps the data's size, so raw and "
                "summarised data cannot be told apart. Call load(folder, model=model), and pass "
                "the raw data."
            )
        return None if prior is not None and isinstance(self._learnt, OfTrials) else self._model

    def _answers(self, key: Any, prior: Any) -> Answers[Any]:
        rounding.require_precision(self._learnt)
        make_room_to_compile()
        space = self._space(prior)
        feed: Feed
        if prior is None and self._model is not None and self._model.is_learnt_by_trial:
            assert self._model.trials is not None
            feed = self._model.trials.feed
        else:
            feed = NamedFeed(space, self._fixed, self._learnt.params)
            _require_one_set(feed, space)
        return Answers(Stream.from_key(key), self._learnt, space, feed, self._tests)

    def _space(self, prior: Any) -> Space:
        if prior is not None:
            return Space.of(as_prior(prior))
        if self._model is not None:
            return self._model.space
        if self._stored_prior is None:
            raise ValueError(
                "The model's prior was code, so it was not saved with this likelihood. Pass "
                f"prior=, for {self._learnt.params.names}."
            )
        return stored_prior.from_record(self._stored_prior)

    def _for_each(self, covariates: Table, count: int) -> list[Table]:
        if not isinstance(self._learnt, OfTrials) or covariates is None:
            return [covariates] * count
        columns = self._learnt.layout.covariates
        covariates = _as_list(covariates) if _is_grouped(covariates) else covariates
        if isinstance(covariates, list | tuple) and covariates and columns.size:
            try:
                is_listed = columns.read("covariates", covariates[0])[0].ndim > 1
            except (TypeError, ValueError):
                is_listed = None not in named(covariates[0])
        else:
            is_listed = columns.read("covariates", covariates)[0].ndim > 2
        tables = _as_list(covariates) if is_listed else [covariates] * count
        if len(tables) != count:
            raise ValueError(f"covariates has {len(tables)} tables, for {count} data sets.")
        return tables


def _hides_summary(model: Model) -> bool:
    comparison = model.comparison
    return comparison.summary is not None and size(comparison.target) == size(model.observed)


def _as_list(tables: Iterable[Table]) -> list[Table]:
    if hasattr(type(tables), "columns"):
        raise TypeError(
            "datasets must be a list of data sets, and is one table. Split it, as with "
            "table.groupby('subject')."
        )
    if _is_grouped(tables):
        return list(tables.values()) if isinstance(tables, Mapping) else [own for _, own in tables]
    if isinstance(tables, Mapping):
        return [dict(zip(tables, own)) for own in zip(*tables.values(), strict=True)]
    is_plain = hasattr(tables, "shape") and not hasattr(tables, "dims")
    return list(np.asarray(tables) if is_plain else tables)


def _is_grouped(tables: Any) -> bool:
    """Whether it is a `groupby`, or a dict of whole tables."""
    if isinstance(tables, Mapping):
        return bool(tables) and all(map(is_frame, tables.values()))
    return hasattr(type(tables), "groups")


def _labelled(posterior: Posterior, names: Labels) -> Posterior:
    axes = axes_of(names, posterior.observed)
    criticism = posterior._criticism and posterior._criticism._replace(axes=axes)
    return dataclasses.replace(posterior, _axes=axes, _criticism=criticism)


def _require_one_set(feed: NamedFeed, space: Space) -> None:
    shapes = {name: np.shape(own) for name, own in (feed.fixed | space.example).items()}
    wanted = {field.name: field.shape for field in feed.params.fields}
    if any(shapes.get(str(name)) != shape for name, shape in wanted.items()):
        raise ValueError(
            f"prior must give the parameters {wanted}, and gives {shapes}. For a hierarchy, call "
            "the likelihood inside a NumPyro model."
        )


def _warn_of_each(posteriors: list[Posterior]) -> None:
    numbers = [number for number, posterior in enumerate(posteriors) if posterior.warnings]
    if numbers:
        named = ", ".join(map(str, numbers[:MOST_NAMED])) + ", ..." * (len(numbers) > MOST_NAMED)
        warn(
            f"{len(numbers):,} of {len(posteriors):,} data sets have warnings ({named}): see each "
            f"one's `warnings`. For data set {numbers[0]}: {posteriors[numbers[0]].warnings[0]}"
        )
