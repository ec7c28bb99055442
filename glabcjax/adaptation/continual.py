"""The paper's continual refitting, on the pooled candidates of all chains."""

from typing import Any

import jax
import numpy as np

from glabcjax.adaptation.settings import Adaptation, Tuning
from glabcjax.adaptation.tolerance import count_alive
from glabcjax.model.candidates import Candidates
from glabcjax.model.model import Model
from glabcjax.proposals.base import Proposal
from glabcjax.proposals.families import as_family, refit


class ContinualAdaptation:
    """Collects candidates, and refits whenever it has `size` of them."""

    def __init__(self, model: Model, adaptation: Adaptation, size: int, key: Any) -> None:
        self.model, self.adaptation, self.size, self.key = model, adaptation, size, key
        self.tuning = Tuning()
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
        rows, self.collected = Candidates.join(self.collected), []
        final, path = self.adaptation.final_tolerance, self.tuning.tolerances
        tolerance = count_alive(
            rows.distance,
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

    def recall(self, tolerances: list[float], simulations: list[int]) -> None:
        """Take on the refits that a resumed run had made."""
        self.tuning.tolerances.extend(tolerances)
        self.tuning.simulations.extend(simulations)

    def state(self) -> tuple[Candidates | None, Candidates | None]:
        return Candidates.join(self.collected) if self.collected else None, self.trained_on

    def restore(self, collected: Candidates | None, trained_on: Candidates | None) -> Any:
        """Take back what `state` gave, and return the proposal that was then in use."""
        self.collected, self.trained_on = [] if collected is None else [collected], trained_on
        path = self.tuning.tolerances
        return trained_on and self.fit(trained_on, path[-1], len(path) - 1)

    def fit(self, rows: Candidates, tolerance: float, number: int) -> Proposal | None:
        key = jax.random.fold_in(self.key, number)
        return refit(
            as_family(self.adaptation.family), key, self.model, rows, tolerance, basic=True
        )
