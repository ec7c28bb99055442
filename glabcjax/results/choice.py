"""What `choose_model` returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from glabcjax.results.trust.checks import Check, table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Choice:
    """How probable several models are, given one data set.

    Attributes:
        probabilities: a pandas Series, by the models' names.
        confusion: a DataFrame. Each row is a model, and holds the shares of its held-out
            simulations from the prior that each model would be chosen for, at even odds.
        num_simulations: of all models together.
        warnings: the text of each `SamplingWarning` about the run.
    """

    probabilities: Any
    confusion: Any
    num_simulations: int
    _tests: Sequence[Check]
    warnings: tuple[str, ...]

    @property
    def checks(self) -> Any:
        """A pandas table of what was tested."""
        return table(self._tests)

    def __repr__(self) -> str:
        chances = ", ".join(f"{name}: {chance:.3f}" for name, chance in self.probabilities.items())
        notes = (f"\nWarning: {text}" for text in self.warnings)
        return f"Choice({chances}; {self.num_simulations:,} simulations){''.join(notes)}"
