"""The paper's continual refitting, on the pooled candidates of all chains."""

from typing import NamedTuple

import jax
import numpy as np

from glabcjax.adaptation.settings import Adaptation, Tuning
from glabcjax.adaptation.tolerance import count_alive, from_zero
from glabcjax.model.candidates import Candidates
from glabcjax.model.model import Model
from glabcjax.proposals.base import Proposal
from glabcjax.proposals.families import as_family, refit


class ContinualState(NamedTuple):
    collected: Candidates | None = None  # since the last refit
    trained_on: Candidates | None = None  # by the last refit


class ContinualAdaptation:
    """Collects candidates, and refits whenever it has `size` of them."""

    def __init__(
        self, model: Model, adaptation: Adaptation, size: int, key: jax.Array, tuning: Tuning
    ) -> None:
        self.model = model
        self.adaptation = adaptation
        self.size = size
        self.key = key
        self.tuning = tuning
        self.collected: list[Candidates] = []
        self.trained_on: Candidates | None = None

    @property
    def room(self) -> float:
        """How many more candidates come before the next refit."""
        if len(self.tuning.tolerances) == self.adaptation.max_refits:
            return np.inf
        return self.size - sum(piece.size for piece in self.collected)

    def collect(self, candidates: Candidates) -> None:
        if self.room < np.inf:
            self.collected.append(candidates._replace(summary=candidates.summary[:, :0]))

    def update(self, simulations: int) -> Proposal | None:
        """A new proposal, if one is due and can be fitted."""
        if self.room > 0:
            return None
        rows = Candidates.join(self.collected)
        self.collected = []
        final = self.adaptation.final_tolerance
        path = self.tuning.tolerances
        tolerance = count_alive(
            from_zero(self.model, rows.distance),
            path[-1] if path else np.inf,
            self.adaptation.share_alive,
            self.model.epsilon if final is None else final,
            4 * (self.model.space.size + 1),
        )
        proposal = self.fit(rows, float(tolerance), len(path))
        if proposal is not None:
            self.trained_on = rows
            self.tuning.note(tolerance, simulations, proposal)
        return proposal

    def state(self) -> ContinualState:
        collected = Candidates.join(self.collected) if self.collected else None
        return ContinualState(collected, self.trained_on)

    def restore(self, state: ContinualState) -> Proposal | None:
        """Take back what `state` gave, and fit again the proposal that was then in use, if any."""
        self.collected = [] if state.collected is None else [state.collected]
        self.trained_on = state.trained_on
        if state.trained_on is None:
            return None
        path = self.tuning.tolerances
        return self.fit(state.trained_on, path[-1], len(path) - 1)

    def fit(self, rows: Candidates, tolerance: float, number: int) -> Proposal | None:
        key = jax.random.fold_in(self.key, number)
        family = as_family(self.adaptation.family)
        return refit(family, key, self.model, rows, tolerance)
