"""Global moves alone: adaptive importance sampling, tempered from the prior to the posterior.

Each round draws candidates from a mixture that was fitted to all those before, and every candidate
is weighed as a draw from all the proposals together. The likelihood's power rises as fast as
leaves enough effective points to fit on. At a power of 1, rounds go on until there are enough
effective draws.
"""

import functools
import math

import numpy as np
from scipy.special import logsumexp

from glabcjax.adaptation.multiple_importance import MultipleImportanceSample
from glabcjax.basics.streams import Stream
from glabcjax.exact import particles
from glabcjax.exact.answer import FEWEST_DRAWS, WANTED_DRAWS, Answer, Diagnostic
from glabcjax.exact.optima import find_seed
from glabcjax.exact.weigher import TOO_FEW, OutOfTime, Unaffordable, Weigher
from glabcjax.model.candidates import effective_size, normalise, resample
from glabcjax.proposals import batched
from glabcjax.proposals.families import PRIOR_SHARE_WITH_TAILS, REACH, Defensive, log_ratios
from glabcjax.proposals.mixture import fit_tailed
from glabcjax.proposals.pareto import HIGHEST_PARETO_K, ParetoTail

ROUND_NANOSECONDS = 1e8  # a round of a cheap model grows to this, so that it sees narrow modes
LARGEST_ROUND = 2**14
SMALL_ROUND = 2**10  # up to which a search may lose a minor mode
LOOK_BACK = 5  # rounds
ROUNDS_A_BUDGET = 24
DRAWS_A_POINT = 6  # candidates in a round, for each effective point that a fit needs
HEADROOM = 2.0  # the pool stays whole down to this fraction of the power
MOST_VARIANCE = 2.0  # of the tempered log weight, past which the particles grow
GOOD_VARIANCE = 1.2  # of the log weight itself, which more particles aim at
GROWTH = (4, 8)  # of the particles at once, short of that aim: each number is compiled anew
LEAST_VARIANCE = 0.7  # past which they grow if the run is slow
NOISE_MATTERS = 0.03  # the power from which the noise is measured
SEARCH_SHARE = 0.6  # of a budget, at most, to reach the posterior
FEWEST_SHARE = 0.8  # of a time limit, to have the fewest draws that make an answer
SLOW_RISE = 1.3  # of the power in a round, under which the noise may be the cause
PATIENCE = 8  # rounds in which the power must double, or the effective size grow by half
LEAST_EFFICIENCY = 0.01  # effective draws for each candidate


class Stalled(Exception):
    """This sampler will not reach an answer, though another may. Any text says why."""


class ImportanceRounds:
    def __init__(self, weigher: Weigher, stream: Stream) -> None:
        self.weigher = weigher
        self.stream = stream
        self.space = weigher.model.space
        self.proposal: Defensive | None = None
        self.power = 0.0
        self.round = 0
        self.variance = 0.0  # of log w, when last measured
        self.measured_at = 0.0  # the power
        self.last_count = 0
        self._use(weigher.first_particles)

    def run(self) -> Answer:
        """Optima spare a host its search, and may rescue another's."""
        rng = self.stream.child("optima").generator()
        optimise = functools.partial(find_seed, self.weigher, rng, self._require_room)
        on_host = self.weigher.model.engine.skips
        seed = optimise() if on_host else None
        try:
            if seed is None or not seed.is_settled:
                self.search()
        except Stalled:
            seed = None if on_host else optimise()
            if seed is None or not seed.is_settled:
                raise
        if seed is not None:
            self.proposal, self.typical, self.power = seed.proposal, seed.modes, 1.0
        elif not self.variance and self.size <= SMALL_ROUND:
            self.look_back()
        return self.finish()

    def look_back(self) -> None:
        """Draw again from the last tempered proposals, for a minor mode that small rounds lost."""
        sources = self.pool.sources[-LOOK_BACK - 1 : -1]
        if 3 * 2 * self.size * len(sources) < self.weigher.affordable:
            for _, proposal in sources:
                assert proposal is None or isinstance(proposal, Defensive)
                self.proposal = proposal
                self.draw(2 * self.size)
            self.refit()

    def search(self) -> None:
        """Up to a proposal for the posterior itself."""
        progress: list[float] = []
        climbed = 0.0
        while self.power < 1:
            self._require_room()
            best = self._best()
            self.draw(self.size)
            before = self.power
            if not self.weigher.weight.is_random and best > -np.inf:
                climbed += before * max(self._best() - best, 0)
            self.power = self._next_power()
            self.refit()
            self._follow_noise(is_slow=self.power < min(SLOW_RISE * before, 0.5))
            # Where the noise's size is unknown, the power waits while the likelihood climbs.
            progress.append(math.log2(self.power or 1e-300) + climbed)
            is_stuck = len(progress) > PATIENCE and progress[-1] < progress[-PATIENCE - 1] + 1
            if is_stuck and self.power < 1:
                raise Stalled

    def finish(self) -> Answer:
        sizes = [0.0]
        while True:
            count = self._next_count(sizes)
            if not count:
                return self._cut_short(Unaffordable(TOO_FEW))
            try:
                if sizes[-1] < FEWEST_DRAWS:
                    self._require_time(FEWEST_SHARE)
                self.draw(count)
            except Unaffordable as error:
                return self._cut_short(error)
            weights = self.pool.weights(1.0)
            sizes.append(effective_size(weights))
            if sizes[-1] >= WANTED_DRAWS and _tail_shape(weights) <= HIGHEST_PARETO_K:
                return self._answer()
            self.refit()
            is_slow = len(sizes) > PATIENCE and sizes[-1] < 1.5 * sizes[-PATIENCE - 1]
            is_slow |= self.pool.total > WANTED_DRAWS / LEAST_EFFICIENCY + 20 * self.size
            if self._follow_noise(is_slow):
                sizes = [0.0]
            elif is_slow:
                raise Stalled

    def draw(self, count: int) -> None:
        rng = self.stream.child(self.round).generator()
        drawn = batched.draw_allowed(rng, self.space, self.proposal, count)
        self.round += 1
        if not len(drawn.vector):
            raise Stalled
        rows = self.weigher.weigh(drawn.vector)
        rows = rows._replace(log_ratio=log_ratios(self.proposal, rows))
        tolerance = HEADROOM / self.power if self.power else np.inf
        self.pool.add(rows, self.proposal, tolerance, count)
        self.weigher.bar.set_description(f"power {self.power:.2g}" if self.power < 1 else "exact")

    def log_weights(self, power: float) -> np.ndarray:
        rows = self.pool.rows
        return rows.log_ratio.astype(float) - power * rows.distance.astype(float)

    def refit(self) -> None:
        """To the pool at its power. The largest weights are cut, if they leave too few points."""
        rows = self.pool.rows
        if rows.size < self.space.size + 2:
            if self.round >= PATIENCE:
                raise Unaffordable("almost no parameter set gave the data any weight")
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
        self.typical = points[resample(rng, weights[kept], particles.POINTS)]

    def _best(self) -> float:
        """The highest log weight in the pool."""
        return -float(self.pool.rows.distance.min(initial=np.inf)) if self.pool.sources else -np.inf

    def _use(self, num_particles: int) -> None:
        """Weights of different noise are not pooled."""
        weigher = self.weigher
        size = self.space.size
        least = DRAWS_A_POINT * (40 + 4 * size + size**2 / 2)
        cheap = ROUND_NANOSECONDS / (num_particles * weigher.weight.nanoseconds())
        share = weigher.planned / num_particles / ROUNDS_A_BUDGET
        self.size = particles.rounded(max(least, min(cheap, share, LARGEST_ROUND)))
        self.needed = self.size / DRAWS_A_POINT
        weigher.use(num_particles, self.size)
        self.pool = MultipleImportanceSample(weigher.model)

    def _next_power(self) -> float:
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

    def _follow_noise(self, is_slow: bool = False) -> bool:
        """Take more particles if the noise now holds the run back, and say whether it did."""
        weigher = self.weigher
        count = weigher.num_particles
        if not weigher.weight.is_random or self.proposal is None:
            return False
        has_moved = (
            self.power >= min(max(2 * self.measured_at, NOISE_MATTERS), 1) > self.measured_at
        )
        if has_moved or is_slow or self.power**2 * self.variance > MOST_VARIANCE:
            self.variance = particles.variance_at(weigher, self.typical)
            self.measured_at = self.power
        tempered = self.power**2 * self.variance
        if tempered <= (LEAST_VARIANCE if is_slow else MOST_VARIANCE):
            return False
        growth = min(np.clip(tempered, *GROWTH), max(self.variance / GOOD_VARIANCE, 2))
        wanted = particles.rounded(count * growth)
        particles.require_within_reach(weigher, wanted, self.variance)
        self.variance *= count / wanted
        self.measured_at = min(self.measured_at, self.power / 2)
        self._use(wanted)
        return True

    def _require_room(self) -> None:
        """Give up early enough to leave the learner a good part of a budget."""
        weigher = self.weigher
        rest = self.size * (2 if self.round else 4) + 2 * FEWEST_DRAWS
        if weigher.executed > SEARCH_SHARE * weigher.limit or rest > weigher.affordable:
            raise Unaffordable(TOO_FEW)
        self._require_time(SEARCH_SHARE)

    def _require_time(self, share: float) -> None:
        deadline = self.weigher.deadline
        if deadline.is_set and deadline.left < (1 - share) * deadline.seconds:
            raise OutOfTime

    def _next_count(self, sizes: list[float]) -> int:
        """What should complete the sample, within a few rounds' worth and the budget."""
        block = self.size // 4
        wanted = float(self.size)
        if len(sizes) > 2:
            rate = max(sizes[-1] - sizes[-2], sizes[-1] / len(sizes)) / self.last_count
            wanted = np.clip((WANTED_DRAWS - sizes[-1]) / rate, self.size / 2, self.pool.total / 2)
        blocks = min(math.ceil(wanted / block), self.weigher.affordable / block)
        self.last_count = int(blocks) * block
        return self.last_count

    def _cut_short(self, error: Unaffordable) -> Answer:
        weights = self.pool.weights(1.0) if self.pool.sources else np.zeros(0)
        if effective_size(weights) < FEWEST_DRAWS or _tail_shape(weights) > HIGHEST_PARETO_K:
            raise error
        return self._answer()

    def _answer(self) -> Answer:
        logs = self.log_weights(1.0)
        weights = normalise(logs)
        size = effective_size(weights)
        total = self.pool.total
        return Answer(
            self.pool.rows.vector,
            weights,
            float(logsumexp(logs) - np.log(total)),
            max(1 / size - 1 / total, 0) ** 0.5,
            [
                Diagnostic("the effective draws are enough", size, FEWEST_DRAWS),
                Diagnostic("the weights have a light tail", _tail_shape(weights), HIGHEST_PARETO_K),
            ],
        )


def _tail_shape(weights: np.ndarray) -> float:
    return ParetoTail.of(weights[weights > 0]).k
