"""The jumps of kernels that were never run, worked out from warm-up's simulations.

The chains' states are draws from the stages. A local pilot and one stage of global candidates then
give the expected squared jump at any gamma, batch size and step size, so that the search costs no
further simulations and its trials differ by no sampling noise.
"""

import numpy as np

from glabcjax.adaptation.search import (
    Settings,
    Trial,
    best,
    between,
    esjd,
    lattice,
    sequential_search,
)
from glabcjax.model.candidates import Candidates
from glabcjax.model.decoding import describe
from glabcjax.model.model import Model
from glabcjax.proposals.families import REACH
from glabcjax.simulators.cost import CANDIDATE_COST, simulation_cost

STEP_SIZES = (0.05, 4.0)  # in units of a mode's spread, over the root of the dimension
BATCH_SIZES = (1, 256)  # larger batches save no more overhead
# The local moves' share of the simulations. They free a chain from a tail that the proposal covers
# badly, which is too rare to show in a mean jump.
LOCAL_SHARES = (0.01, 0.9)
STEP_OVERHEAD = 0.1  # in simulations
CHEAP_OVERHEAD = 0.4  # more, if they cost nothing
COMPILED_OVERHEAD = 1.2  # the same, beside the cheaper candidates of a long run
NEGLIGIBLE = 1e-4  # a candidate this much lighter than its state is never accepted
STANDARD_ERRORS = 2.5
STEP_BANDWIDTH = 0.35  # of the smoothing over log step sizes


class JumpEstimator:
    def __init__(self, model: Model, covariance: np.ndarray) -> None:
        self.model = model
        self.factor = np.linalg.cholesky(covariance / len(covariance))

    def propose_locally(self, rng: np.random.Generator, states: Candidates) -> np.ndarray:
        """A pilot move from each state, at a step size of its own; NaN if the prior bars it."""
        self.log_steps = np.log(
            STEP_SIZES[0] * (STEP_SIZES[1] / STEP_SIZES[0]) ** rng.random(states.size)
        )
        white = np.exp(self.log_steps)[:, None] * rng.normal(size=states.vector.shape)
        self.lengths = (white**2).mean(axis=1)
        proposed = (states.vector + white @ self.factor.T).astype(self.model.space.dtype)
        log_prior = describe(self.model.space, proposed).log_prior
        proposed[log_prior < self._log_target(states) - REACH] = np.nan
        return proposed

    def learn_local(self, states: Candidates, proposed: Candidates) -> None:
        self.accepted = np.exp(np.minimum(self._log_target(proposed) - self._log_target(states), 0))
        self.walks: dict[float, tuple[float, float]] = {}

    def _log_target(self, rows: Candidates) -> np.ndarray:
        return rows.log_prior + self.model.log_kernel(rows.distance)

    def learn_global(self, states: Candidates, candidates: Candidates) -> None:
        """Pair each candidate with a state. Both are weighted under the candidates' proposal."""
        new, old = (rows.log_weights(self.model).astype(float) for rows in (candidates, states))
        top = max(new.max(), old.max())
        weights = np.exp(new - top)
        current = np.exp(old - top)
        self.running = np.cumsum(np.resize(weights, len(weights) + BATCH_SIZES[1]))
        self.rows = np.flatnonzero(weights > NEGLIGIBLE * current)
        self.weights = weights[self.rows]
        self.count = len(weights)
        self.larger = np.maximum(self.weights, current[self.rows])
        self.jumps = (candidates.vector[self.rows] - states.vector[self.rows]).astype(float)

    def step(self, gamma: float, batch_size: int, step_size: float) -> tuple[float, np.ndarray]:
        """The chance that multiple-try with a random walk moves, and its jump's second moment."""
        # A candidate wins and is accepted with chance w / (others + max(w, current)).
        others = self.running[self.rows + batch_size - 1] - self.running[self.rows]
        flows = gamma * batch_size / self.count * self.weights / (others + self.larger)
        rate, length = self._walk(step_size)
        moment = (flows * self.jumps.T) @ self.jumps
        moment += (1 - gamma) * length * self.factor @ self.factor.T
        return float(flows.sum() + (1 - gamma) * rate), moment

    def _walk(self, step_size: float) -> tuple[float, float]:
        """The chance that the random walk moves, and its mean squared jump.

        That is discounted by its uncertainty, or a small pilot's luck would favour local moves.
        """
        if step_size not in self.walks:
            near = np.exp(-0.5 * ((self.log_steps - np.log(step_size)) / STEP_BANDWIDTH) ** 2)
            moves = self.accepted * near / near.sum()
            jumps = moves * self.lengths
            doubt = STANDARD_ERRORS**2 * (jumps**2).sum() / (jumps.sum() ** 2 + 1e-300)
            self.walks[step_size] = moves.sum(), jumps.sum() / (1 + doubt)
        return self.walks[step_size]

    def search(self, rng: np.random.Generator, hurries: bool) -> tuple[Trial, list[Trial]]:
        """The best trial, and all of them. The step size acts alone, so it is settled first.

        A run that `hurries` has its candidates compiled, which makes its steps dearer beside them.
        """
        cost = simulation_cost(self.model.engine)
        most = COMPILED_OVERHEAD if hurries else CHEAP_OVERHEAD
        overhead = STEP_OVERHEAD + most * CANDIDATE_COST / (CANDIDATE_COST + cost)

        def measure(gamma: float, batch_size: int, step_size: float) -> tuple[float, float]:
            moment = self.step(gamma, batch_size, step_size)[1]
            return esjd(moment), gamma * batch_size + 1 - gamma + overhead

        def walk(unit: np.ndarray) -> Settings:
            return 0.0, 1, between(*STEP_SIZES, unit[0])

        def mixed(unit: np.ndarray) -> Settings:
            batch_size = round(between(*BATCH_SIZES, unit[0]))
            share = between(*LOCAL_SHARES, unit[1])
            return (1 - share) / (1 - share + share * batch_size), batch_size, step_size

        walks = sequential_search(walk, measure, 1, 2, 8, rng, lattice)
        step_size = best(walks).step_size
        mixes = sequential_search(mixed, measure, 2, 4, 12, rng, lattice)
        return best(mixes), walks + mixes
