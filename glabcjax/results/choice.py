"""What `choose_model` returns."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

from glabcjax.results.diagnostics.checks import Check, table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Choice:
    """How probable several models are, given one data set.

    Attributes:
        probabilities: a pandas Series, by the models' names.
        log_evidence: a Series of each model's, if the probabilities are exact; else None.
        num_simulations: of all models together.
        warnings: the text of each `SamplingWarning` about the run.
    """

    probabilities: Any
    _confusion: Any  # the table, or what makes it
    num_simulations: int
    _tests: Sequence[Check]
    warnings: tuple[str, ...]
    log_evidence: Any = None

    @property
    def method(self) -> str:
        """Whether the probabilities are "exact" or "learned"."""
        return "learned" if self.log_evidence is None else "exact"

    @functools.cached_property
    def confusion(self) -> Any:
        """A DataFrame of how often a classifier chooses each model, at even odds.

        Each row is the model that made the data, from its prior. An exact choice needs no
        classifier, so it simulates and learns one when this is first read.
        """
        return self._confusion() if callable(self._confusion) else self._confusion

    @property
    def checks(self) -> Any:
        """A pandas table of what was tested."""
        return table(self._tests)

    def __repr__(self) -> str:
        chances = ", ".join(f"{name}: {chance:.3f}" for name, chance in self.probabilities.items())
        notes = (f"\nWarning: {text}" for text in self.warnings)
        method = "exact; " * (self.method == "exact")
        return f"Choice({chances}; {method}{self.num_simulations:,} simulations){''.join(notes)}"
