"""Adaptive importance sampling, at a power of the likelihood that rises to 1.

Each round draws candidates from a mixture that was fitted to all those before, and every candidate
is weighed as a draw from all the proposals together. The power rises as fast as leaves enough
effective points to fit on.
"""

import numpy as np
from scipy.special import logsumexp

from glabcjax.adaptation.multiple_importance import MultipleImportanceSample
from glabcjax.basics.streams import Stream
from glabcjax.exact.weigher import Stalled, Weigher
from glabcjax.model.candidates import Candidates, effective_size, normalise, resample
from glabcjax.proposals import batched
from glabcjax.proposals.families import PRIOR_SHARE_WITH_TAILS, REACH, Defensive, log_ratios
from glabcjax.proposals.mixture import fit_tailed

DRAWS_A_POINT = 6  # candidates in a round, for each effective point that a fit needs
HEADROOM = 2.0  # the pool stays whole down to this fraction of the power
TYPICAL = 48  # draws that each fit keeps, for probes


class Tempering:
    typical: np.ndarray

    def __init__(self, weigher: Weigher, stream: Stream, size: int) -> None:
        self.weigher = weigher
        self.stream = stream
        self.size = size  # of a round
        self.space = weigher.model.space
        self.pool = MultipleImportanceSample(weigher.model)
        self.proposal: Defensive | None = None
        self.power = 0.0
        self.round = 0

    @property
    def needed(self) -> float:
        return self.size / DRAWS_A_POINT

    @property
    def best(self) -> float:
        """The highest log weight in the pool."""
        return -float(self.pool.rows.distance.min(initial=np.inf)) if self.pool.sources else -np.inf

    @property
    def log_evidence(self) -> float:
        """At the present power."""
        return float(logsumexp(self.log_weights(self.power)) - np.log(self.pool.total))

    def allowed(self, vectors: np.ndarray) -> np.ndarray:
        """Those of some candidates that are worth weighing."""
        return vectors

    def rise(self) -> Candidates:
        """One round, and its candidates."""
        rows = self.draw(self.proposal, self.size)
        self.power = self.next_power()
        self.refit()
        return rows

    def draw(self, proposal: Defensive | None, count: int) -> Candidates:
        rng = self.stream.child(self.round).generator()
        drawn = batched.draw_allowed(rng, self.space, proposal, count)
        vectors = self.allowed(drawn.vector)
        self.round += 1
        if not len(vectors):
            raise Stalled
        rows = self.weigher.weigh(vectors)
        rows = rows._replace(log_ratio=log_ratios(proposal, rows))
        tolerance = HEADROOM / self.power if self.power else np.inf
        self.pool.add(rows, proposal, tolerance, count)
        self.weigher.announce(self.power)
        return rows

    def log_weights(self, power: float) -> np.ndarray:
        rows = self.pool.rows
        return rows.log_ratio.astype(float) - power * rows.distance.astype(float)

    def refit(self) -> None:
        """To the pool at its power. The largest weights are cut, if they leave too few points."""
        rows = self.pool.rows
        if rows.size < self.space.size + 2:
            return
        logs = self.log_weights(self.power)
        ceiling = np.sort(logs)[-min(int(self.needed / 2), rows.size)]
        is_uneven = effective_size(normalise(logs)) < self.needed
        weights = normalise(np.minimum(logs, ceiling) if is_uneven else logs)
        kept = weights > 0
        log_prior = rows.log_prior[kept].astype(float)
        log_target = log_prior - self.power * rows.distance[kept].astype(float)
        rng = self.stream.child(self.round).child("fit").generator()
        points = rows.vector[kept].astype(float)
        mixture = fit_tailed(rng, points, weights[kept], log_target, np.inf, self.power < 1)
        lowest = np.quantile(log_prior, 1e-3, method="inverted_cdf", weights=weights[kept])
        floor = float(lowest) - REACH
        self.proposal = Defensive(self.space, mixture, PRIOR_SHARE_WITH_TAILS, floor, on_host=True)
        self.typical = points[resample(rng, weights[kept], TYPICAL)]

    def next_power(self) -> float:
        """The highest that leaves enough points. The effective size is not monotone in it."""
        distances = self.pool.rows.distance.astype(float)
        if len(distances) < 2:
            return self.power
        lowest = max(self.power, min(0.01 / (np.ptp(distances) + 1e-300), 1))
        needed = min(self.needed, len(distances) / 2)

        def passes(power: float) -> bool:
            return effective_size(normalise(self.log_weights(power))) >= needed

        low = self.power
        grid = np.geomspace(1, lowest, 24)
        for _ in range(2):
            place = next((at for at, power in enumerate(grid) if passes(power)), None)
            if place is None:
                break
            low = float(grid[place])
            grid = np.geomspace(grid[max(place - 1, 0)], low, 12)
        return low
