"""Global moves alone: a tempered search from the prior, and then rounds until the draws are enough.

On the way it follows the noise of the weights, and looks for modes that it would else miss.
"""

import functools
import math

import numpy as np

from glabcjax.adaptation.multiple_importance import MultipleImportanceSample
from glabcjax.basics.streams import Stream
from glabcjax.exact import basins, particles, roughness
from glabcjax.exact.answer import FEWEST_DRAWS, WANTED_DRAWS, Answer, Diagnostic
from glabcjax.exact.noise_moves import spare_noise_moves
from glabcjax.exact.optima import find_seed
from glabcjax.exact.tempering import DRAWS_A_POINT, Tempering
from glabcjax.exact.weigher import TOO_FEW, OutOfTime, Stalled, Unaffordable, Weigher
from glabcjax.model.candidates import effective_size, normalise
from glabcjax.proposals.pareto import HIGHEST_PARETO_K, ParetoTail

ROUND_NANOSECONDS = 1e8  # a round of a cheap model grows to this, so that it sees narrow modes
LARGEST_ROUND = 2**14
MOST_RECOVERY = 16  # rounds, in search of modes that were lost
ROUGH_DRAWS = 2**15  # that look for modes as soon as a likelihood is seen to be rough
ROUGH_ROUNDS = 8  # between which it looks at the clock
ROUGH_SHARE = 0.25  # of a budget, at most
ROUGH_PARTICLES = 16  # the fewest, with which they do
PROBING_RISE = 3.0  # of the power, between two looks at its roughness
ROUNDS_A_BUDGET = 24
MOST_VARIANCE = 2.0  # of the tempered log weight, past which the particles grow
GOOD_VARIANCE = 1.2  # of the log weight itself, which more particles aim at
GROWTH = (4, 8)  # of the particles at once, short of that aim: each number is compiled anew
LEAST_VARIANCE = 0.7  # past which they grow if the run is slow
LOW_POWER = 0.25  # under which a rise is the cheaper cure for noise: poor points have most of it
SEARCH_SHARE = 0.6  # of a budget, at most, to reach the posterior
FEWEST_SHARE = 0.8  # of a time limit, to have the fewest draws that make an answer
SLOW_RISE = 1.3  # of the power in a round, under which the noise may be the cause
PATIENCE = 8  # rounds in which the power must double, or the effective size grow by half
LEAST_EFFICIENCY = 0.01  # effective draws for each candidate


class ImportanceRounds(Tempering):
    def __init__(self, weigher: Weigher, stream: Stream) -> None:
        super().__init__(weigher, stream, 0)
        self.seen: list[basins.Sighting] = []
        self.variance = 0.0  # of log w, when last measured
        self.measured_at = 0.0  # the power
        self.last_count = 0
        self.is_rough = False
        self.probed_at = 0.0  # the power
        self._use(weigher.first_particles)

    def run(self) -> Answer:
        """Optima spare a host its search, unless there are too many, and may rescue another's."""
        rng = self.stream.child("optima").generator()
        optimise = functools.partial(find_seed, self.weigher, rng, self._require_room)
        on_host = self.weigher.model.engine.skips
        seed = None
        if on_host:
            self._require_room()
            spare_noise_moves(self.weigher, rng)
            self.advance()
            seed = None if self.is_rough else optimise()
        try:
            if seed is None or not seed.is_settled:
                self.search()
        except Stalled:
            seed = None if on_host else optimise()
            if seed is None or not seed.is_settled:
                raise
        if seed is not None:
            self.proposal, self.typical, self.power = seed.proposal, seed.modes, 1.0
        else:
            self._recover_modes()
        return self.finish()

    def search(self) -> None:
        """Up to a proposal for the posterior itself."""
        progress: list[float] = []
        climbed = 0.0
        while self.power < 1:
            best = self.best
            before = self.power
            self.advance()
            if not self.weigher.weight.is_random and best > -np.inf:
                climbed += before * max(self.best - best, 0)
            # Where the noise's size is unknown, the power waits while the likelihood climbs.
            progress.append(math.log2(self.power or 1e-300) + climbed)
            is_stuck = len(progress) > PATIENCE and progress[-1] < progress[-PATIENCE - 1] + 1
            if is_stuck and self.power < 1:
                raise Stalled

    def advance(self) -> None:
        """One round of the search."""
        self._require_room()
        before = self.power
        rows = self.rise().rows(slice(basins.MOST_SEEN))
        rows = rows._replace(summary=rows.summary[:, :0].copy())
        self.seen.append(basins.Sighting(rows, self.power, self.proposal))
        if self.round >= PATIENCE and self.pool.rows.size < self.space.size + 2:
            raise Unaffordable("almost no parameter set gave the data any weight")
        if not self.is_rough and self.proposal and self.power > PROBING_RISE * self.probed_at:
            self._follow_roughness()
        is_new = len(self.pool.sources) == 1  # and so too small to let the power rise
        self._follow_noise(is_slow=self.power < min(SLOW_RISE * before, 0.5) and not is_new)

    def finish(self) -> Answer:
        sizes = [0.0]
        while True:
            count = self._next_count(sizes)
            if not count:
                return self._cut_short(Unaffordable(TOO_FEW))
            try:
                if sizes[-1] < FEWEST_DRAWS and not self._has_time(FEWEST_SHARE):
                    raise OutOfTime
                self.draw(self.proposal, count)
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

    def _recover_modes(self) -> None:
        weigher = self.weigher
        spare = min(weigher.affordable / 3, MOST_RECOVERY * self.size) - self.size
        end = weigher.executed + spare * weigher.num_particles

        def has_room() -> bool:
            return weigher.executed < end and self._has_time(SEARCH_SHARE)

        if not has_room():
            return
        if not self.pool.sources:  # the particles have just grown
            self.draw(self.proposal, self.size)
        for proposal in basins.other_modes(self, self.seen, has_room):
            self.draw(proposal, self.size)
            self.refit()

    def _follow_roughness(self) -> None:
        """Narrow modes are found by many candidates, and not by many particles."""
        weigher = self.weigher
        self.probed_at = self.power
        self.is_rough = roughness.is_rough(weigher, self.typical, self.power)
        if not self.is_rough:
            return
        count = weigher.num_particles
        if count > ROUGH_PARTICLES:
            variance = particles.variance_at(weigher, self.typical)
            wanted = particles.rounded(count * variance / GOOD_VARIANCE)
            count = int(np.clip(wanted, ROUGH_PARTICLES, count))
        if count < weigher.num_particles:
            self._use(count)
        share = ROUGH_SHARE * weigher.planned / count
        if roughness.cost_of_climb(self.space.size) > share:
            raise Unaffordable(TOO_FEW)
        for _ in range(ROUGH_ROUNDS):
            self.draw(self.proposal, int(min(ROUGH_DRAWS, share) / ROUGH_ROUNDS))
            self._require_room()
        self.draw(roughness.at_peaks(self), 2 * self.size)
        self.power = self.next_power()
        self.refit()

    def _use(self, num_particles: int) -> None:
        """Weights of different noise are not pooled."""
        weigher = self.weigher
        size = self.space.size
        least = DRAWS_A_POINT * (40 + 4 * size + size**2 / 2)
        cheap = ROUND_NANOSECONDS / (num_particles * weigher.weight.nanoseconds())
        share = weigher.planned / num_particles / ROUNDS_A_BUDGET
        self.size = particles.rounded(max(least, min(cheap, share, LARGEST_ROUND)))
        weigher.use(num_particles, self.size)
        self.pool = MultipleImportanceSample(weigher.model)

    def _follow_noise(self, is_slow: bool = False) -> bool:
        """Take more particles if the noise now holds the run back, and say whether it did."""
        weigher = self.weigher
        count = weigher.num_particles
        if not weigher.weight.is_random or self.proposal is None:
            return False
        if self.power < LOW_POWER and not is_slow:
            return False
        has_moved = self.power >= min(2 * self.measured_at, 1) and self.measured_at < 1
        if has_moved or is_slow or self.power**2 * self.variance > MOST_VARIANCE:
            self.variance = particles.variance_at(weigher, self.typical)
            self.measured_at = self.power
        tempered = self.power**2 * self.variance
        if tempered <= (LEAST_VARIANCE if is_slow else MOST_VARIANCE):
            return False
        step = np.clip(tempered / MOST_VARIANCE, *GROWTH)
        growth = min(step, max(self.variance / GOOD_VARIANCE, 2))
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
        if not self._has_time(SEARCH_SHARE):
            raise OutOfTime

    def _has_time(self, share: float) -> bool:
        deadline = self.weigher.deadline
        return not deadline.is_set or deadline.left >= (1 - share) * deadline.seconds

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
        weights = normalise(self.log_weights(1.0))
        size = effective_size(weights)
        total = self.pool.total
        return Answer(
            self.pool.rows.vector,
            weights,
            self.log_evidence,
            max(1 / size - 1 / total, 0) ** 0.5,
            [
                Diagnostic("the effective draws are enough", size, FEWEST_DRAWS),
                Diagnostic("the weights have a light tail", _tail_shape(weights), HIGHEST_PARETO_K),
            ],
        )


def _tail_shape(weights: np.ndarray) -> float:
    return ParetoTail.of(weights[weights > 0]).k
