"""Global-Local chains that move as one block, and run until their draws can be trusted."""

import abc
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from glabcjax.exact.answer import FEWEST_DRAWS, WANTED_DRAWS, Answer, Diagnostic
from glabcjax.exact.bridge import Evidence, bridge
from glabcjax.exact.importance import SEARCH_SHARE
from glabcjax.exact.weigher import TOO_FEW, OutOfTime, Stalled, Unaffordable, Weigher

HIGHEST_R_HAT = 1.05
SHORTEST_RUN = 64  # sweeps, of a global move and some local ones
BURN_IN = 0.15  # the share of a run that is left out
MOST_RETUNINGS = 4
WORTH_RETUNING = 5  # times the run so far, that would still be needed
MOST_KEPT = 512  # draws of a chain, beyond which they are thinned
COLUMNS_AT_ONCE = 256


class States(NamedTuple):
    """A row for each chain. A state keeps the weight that it was given."""

    position: np.ndarray  # in the coordinates that the chains move in
    vector: np.ndarray
    log_density: np.ndarray  # of the position
    log_weight: np.ndarray
    slopes: np.ndarray  # what gradient chains also know

    @classmethod
    def stack(cls, path: Sequence["States"]) -> "States":
        return cls(*map(np.stack, zip(*path)))

    def rows(self, index: np.ndarray | slice) -> "States":
        return States(*(column[index] for column in self))

    def moved_to(self, new: "States", accepted: np.ndarray) -> "States":
        return States(*(np.where(accepted, own.T, old.T).T for own, old in zip(new, self)))


class Guide(Protocol):
    """A density of positions, from which global moves come."""

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray: ...

    def log_prob(self, points: np.ndarray) -> np.ndarray: ...


class Mixing(NamedTuple):
    """The worst over all parameters and the log density, in their ranks and in their spreads."""

    ess: float
    r_hat: float

    @classmethod
    def of(cls, path: States) -> "Mixing":
        values = np.dstack([path.log_density.astype(path.vector.dtype), path.vector])
        sizes = []
        r_hats = []
        for start in range(0, values.shape[2], COLUMNS_AT_ONCE):
            ranks = _centred_ranks(values[..., start : start + COLUMNS_AT_ONCE]).swapaxes(0, 1)
            scores = np.dstack([ranks, abs(ranks)])
            sizes.append(abs(effective_sample_size(scores)).min())
            r_hats.append(split_gelman_rubin(scores).max())
        ess = np.nan_to_num(np.min(sizes), nan=1.0)
        return cls(float(ess), float(np.nan_to_num(np.max(r_hats), nan=np.inf)))

    def shortfall(self, wanted: float) -> float:
        """How many times as long the run must be. It has passed at 1."""
        return max(wanted / self.ess, min((self.r_hat - 1) / (HIGHEST_R_HAT - 1), 1e3))


class ChainRun:
    """What chains did under one tuning."""

    def __init__(self) -> None:
        self.kept: list[States] = []
        self.candidates: list[np.ndarray] = []  # log(target / guide) at the guide's draws
        self.ratios: list[np.ndarray] = []  # and at the chains'
        self.stride = 1

    @property
    def length(self) -> int:
        return len(self.ratios)

    @property
    def path(self) -> States:
        return States.stack(self.kept[int(BURN_IN * len(self.kept)) :])

    def add(self, states: States, candidates: np.ndarray, ratios: np.ndarray) -> None:
        if self.length % self.stride == 0:
            self.kept.append(states._replace(slopes=states.slopes[:, :0].copy()))
        self.candidates.append(candidates)
        self.ratios.append(ratios)
        if len(self.kept) > MOST_KEPT:
            self.kept = self.kept[::2]
            self.stride *= 2

    def evidence(self) -> Evidence:
        settled = self.ratios[int(BURN_IN * self.length) :]
        return bridge(np.array(self.candidates), np.array(settled))


class CheckedChains(abc.ABC):
    """Nothing adapts within a run. One that mixes slowly is dropped, and tunes the next."""

    states: States
    guide: Guide
    most_steps: int  # evaluations by each chain, that one run may take

    def __init__(self, weigher: Weigher, rng: np.random.Generator) -> None:
        self.weigher = weigher
        self.rng = rng
        self.space = weigher.model.space

    @abc.abstractmethod
    def warm_up(self) -> None:
        """Bring the states to the posterior, and fit the guide."""

    @abc.abstractmethod
    def evaluate(self, positions: np.ndarray) -> States: ...

    @abc.abstractmethod
    def move_locally(self) -> None: ...

    @abc.abstractmethod
    def retune(self, path: States) -> None: ...

    def own_tests(self) -> list[Diagnostic]:
        """Of the local moves since the last tuning. Each figure must stay under its limit."""
        return []

    def evidence(self, run: ChainRun) -> Evidence:
        return run.evidence()

    @property
    def count(self) -> int:
        return len(self.states.position)

    @np.errstate(all="ignore")
    def run(self) -> Answer:
        self.warm_up()
        length = SHORTEST_RUN * max(32 // self.count, 1)
        for retunings in range(MOST_RETUNINGS + 1):
            run = ChainRun()
            if mixing := self._sample(run, length, may_retune=retunings < MOST_RETUNINGS):
                return self._answer(run, mixing)
            self.retune(run.path)
            length = math.ceil(1.5 * length)
        raise Stalled("its trajectories diverged, however short their steps")

    def jump(self) -> tuple[np.ndarray, np.ndarray]:
        """A global move: log(target / guide) at each candidate, and the chance that it had."""
        return self.try_out(self.guide.draw(self.rng, self.count))

    def try_out(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for any proposal that is reversible under the guide."""
        new = self.evaluate(positions)
        ratios = self.log_ratios(new)
        return ratios, self.accept(new, ratios - self.log_ratios(self.states))

    def log_ratios(self, states: States) -> np.ndarray:
        return states.log_density - self.guide.log_prob(states.position)

    def accept(self, new: States, log_ratios: np.ndarray) -> np.ndarray:
        chances = np.nan_to_num(np.exp(np.minimum(log_ratios, 0)))
        self.states = self.states.moved_to(new, self.rng.random(self.count) < chances)
        return chances

    def require_room(self, evaluations: float) -> None:
        """In warm-up: give up as soon as the rest is out of reach, and leave the learner more."""
        weigher = self.weigher
        if evaluations > weigher.affordable or weigher.executed > SEARCH_SHARE * weigher.limit:
            raise Unaffordable(TOO_FEW)
        deadline = weigher.deadline
        if deadline.is_set and deadline.left < (1 - SEARCH_SHARE) * deadline.seconds:
            raise OutOfTime

    def _sample(self, run: ChainRun, length: int, may_retune: bool) -> Mixing | None:
        """Lengthen the run until it passes. None if a new tuning would do better."""
        weigher = self.weigher
        executed, affordable, seconds = weigher.executed, weigher.affordable, weigher.deadline.left
        while True:
            try:
                while run.length < length:
                    candidates, _ = self.jump()
                    self.move_locally()
                    run.add(self.states, candidates, self.log_ratios(self.states))
            except Unaffordable:
                if run.length >= SHORTEST_RUN / 2 and self._passes(mixing := Mixing.of(run.path)):
                    return mixing
                raise
            if any(test.figure > test.limit for test in self.own_tests()):
                return None
            mixing = Mixing.of(run.path)
            shortfall = mixing.shortfall(WANTED_DRAWS)
            if shortfall <= 1:
                return mixing
            spent = (weigher.executed - executed) / weigher.num_particles
            most = self.most_steps * self.count
            if may_retune and shortfall > WORTH_RETUNING and 4 * spent < min(most, affordable):
                return None
            if spent > most and self._passes(mixing):
                return mixing
            least = mixing.shortfall(FEWEST_DRAWS) / 2  # hoping that this run was unlucky
            if spent * least > affordable:
                raise Unaffordable(TOO_FEW)
            if weigher.deadline.is_set and (seconds - weigher.deadline.left) * least > seconds:
                raise OutOfTime
            if spent * max(least, 1) > most:
                raise Stalled(
                    f"its chains did not mix (R-hat {mixing.r_hat:.2f}, and {mixing.ess:.0f} "
                    "effective draws), as when modes lie far apart or a funnel is narrow"
                )
            length = math.ceil(length * np.clip(1.1 * shortfall, 1.25, 3))

    def _passes(self, mixing: Mixing) -> bool:
        is_sound = all(test.figure <= test.limit for test in self.own_tests())
        return is_sound and mixing.shortfall(FEWEST_DRAWS) <= 1

    def _answer(self, run: ChainRun, mixing: Mixing) -> Answer:
        vectors = run.path.vector.reshape(-1, self.space.size)
        tests = [
            Diagnostic("the effective draws are enough", mixing.ess, FEWEST_DRAWS),
            Diagnostic("the chains agree", mixing.r_hat, HIGHEST_R_HAT),
            *self.own_tests(),
        ]
        weights = np.full(len(vectors), 1 / len(vectors))
        return Answer(vectors, weights, *self.evidence(run), tests)


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    """Of values shaped (draw, chain, column), within each column. Ties share a rank."""
    from scipy.stats import rankdata  # slow to import

    columns = values.reshape(-1, values.shape[2]).T
    ranks = rankdata(np.ascontiguousarray(columns), axis=1) / columns.shape[1]
    return ranks.T.reshape(values.shape) - 0.5
