"""What a `Likelihood` holds: one of a trial, or one of a whole data set."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

import numpy as np
from numpyro.distributions import Distribution

from glabcjax.basics.arrays import Numbers
from glabcjax.learning.sampling.potential import AtData
from glabcjax.learning.trials.features import Range
from glabcjax.model.model import Model
from glabcjax.results.diagnostics.checks import Check
from glabcjax.simulators.labels import Labels
from glabcjax.simulators.schema import Schema
from glabcjax.simulators.trials.columns import Columns, Table
from glabcjax.storage.outline import Record

Data = TypeVar("Data")


class LearnedLikelihood(Protocol[Data]):
    @property
    def params(self) -> Columns: ...

    @property
    def schema(self) -> Schema: ...

    @property
    def range(self) -> Range:
        """Of the parameters that were simulated."""

    def read(self, observed: Table, covariates: Table, model: Model | None) -> tuple[Data, Labels]:
        """One data set and its labels, or an error that says what is wrong with it."""

    def as_observed(self, data: Data) -> Table: ...

    def size(self, data: Data) -> int:
        """Data sets of about one size are sampled together."""

    def at(self, datasets: Sequence[Data]) -> Sequence[AtData]:
        """The likelihood of each, all of one shape."""

    def num_draws(self, likelihood: AtData) -> int: ...

    def judge(
        self, rng: np.random.Generator, data: Data, params: np.ndarray, best: int
    ) -> list[Check]:
        """The data against a posterior's `params`, shaped (draw, group, number)."""

    def p_values(self, data: Data, params: np.ndarray) -> Table:
        """Of each value, shaped as the data, at one set of `params`. None if it cannot tell."""

    def distribution(self, params: Numbers, index: Labels, covariates: Table) -> Distribution:
        """`index` is that of the `params`, if they were pandas columns."""

    def to_record(self) -> Record: ...


def fixed_of(learnt: LearnedLikelihood[Data]) -> dict[str, np.ndarray]:
    """The parameters that had one value in every simulation."""
    known = learnt.range
    low, high = (learnt.params.decode(np.asarray(end)) for end in (known.low, known.high))
    return {name: low[name] for name in low if np.array_equal(low[name], high[name])}
