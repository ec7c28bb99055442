"""The candidates of all warm-up stages as one importance sample."""

import numpy as np

from glabcjax.basics.arrays import stable_order
from glabcjax.model.candidates import Candidates, normalise
from glabcjax.model.model import Model
from glabcjax.proposals.base import Proposal
from glabcjax.proposals.families import log_ratios

# Enough to lower the tolerance on; few enough to reweigh.
FEWEST_ROWS = 256
MOST_ROWS = 2**16
NEGLIGIBLE = 1e-3  # the share of the weight that dropped rows may have


class MultipleImportanceSample:
    """Each row is weighted as a draw from the mixture of all proposals so far.

    A candidate in the tail of its own proposal then gets no outsize weight, and a mode that an
    early stage saw is remembered.
    """

    rows: Candidates
    latest: Candidates  # the same rows, as if the last proposal had drawn them all

    def __init__(self, model: Model) -> None:
        self.model = model
        self.sources: list[tuple[int, Proposal | None]] = []
        self.total = 0

    def add(
        self, batch: Candidates, proposal: Proposal | None, tolerance: float, drawn: int = 0
    ) -> None:
        """Take in a stage, dropping rows that matter at no tolerance below this one.

        More may have been `drawn` than are in the batch, if the rest had no weight.
        """
        drawn = drawn or batch.size
        new = self._near(batch._replace(summary=batch.summary[:, :0]), tolerance)
        earlier = np.full(new.size, -np.inf)
        latest = new.log_ratio
        for count, source in self.sources:
            earlier = np.logaddexp(earlier, np.log(count) - log_ratios(source, new))
        if self.sources:
            old = self._near(self.rows, tolerance)
            earlier = np.concatenate([np.log(self.total) - old.log_ratio, earlier])
            latest = np.concatenate([log_ratios(proposal, old), latest])
            new = Candidates.join([old, new])
        self.sources.append((drawn, proposal))
        self.total += drawn
        pooled = np.log(self.total) - np.logaddexp(earlier, np.log(drawn) - latest)
        self.rows = new._replace(log_ratio=pooled)
        self.latest = new._replace(log_ratio=latest)

    def weights(self, tolerance: float) -> np.ndarray:
        return normalise(self.rows.log_weights(self.model, tolerance))

    def efficiency(self, tolerance: float) -> float:
        """Effective importance samples for each simulation from the last proposal."""
        pooled = self.rows.log_weights(self.model, tolerance)
        if pooled.max(initial=-np.inf) == -np.inf:
            return 0.0
        weights = np.exp(pooled - pooled.max())
        squares = weights**2 @ np.exp(self.latest.log_ratio - self.rows.log_ratio)
        return float(weights.sum() ** 2 / squares / self.total)

    def _near(self, rows: Candidates, tolerance: float) -> Candidates:
        rows = rows.rows((rows.distance < np.inf) & (rows.log_ratio > -np.inf))
        order = stable_order(rows.distance)
        mass = np.cumsum(normalise(rows.log_weights(self.model, tolerance)).take(order))
        count = np.searchsorted(mass, 1 - NEGLIGIBLE) + 1 if mass.any() else 0
        return rows.rows(order[: min(max(count, FEWEST_ROWS), MOST_ROWS)])
