"""Chains that need no gradient, led to the posterior as a tempered population.

A chain's target is prior × w^power, over the parameters and the weight w that they were given. So
the weight may be as noisy as a filter's (Andrieu and Roberts 2009).
"""

import math

import numpy as np

from glabcjax.exact import particles
from glabcjax.exact.chains import SHORTEST_RUN, CheckedChains, States
from glabcjax.exact.importance import MOST_VARIANCE
from glabcjax.exact.mixture import MixtureGuide
from glabcjax.exact.noise_moves import spare_noise_moves
from glabcjax.exact.weigher import Stalled, Unaffordable, Weigher
from glabcjax.learning.sampling.tempering import longest_step
from glabcjax.model.candidates import Candidates, normalise, resample
from glabcjax.proposals import batched

NUM_CHAINS = 32  # that go on from the population, and whose moves are one block
POPULATION = (256, 1024)  # the least and the most
MEMBERS_A_PARAMETER = 12
FIRST_DRAWS = 8  # from the prior, for each member
NUDGES = 2  # Crank-Nicolson steps, after each global move
SWEEP = NUDGES + 2  # evaluations, with that and one step of a random walk
MOST_WALKS = 9  # steps of a sweep, which triple while chains mix slowly
DECADES = 0.5  # by which their size varies either way
MOVES_A_STAGE = 1.0  # independent ones, that each member's moves must be worth
SWEEPS_A_STAGE = (2, 24)
NOISE_MATTERS = 0.03  # the power from which the noise is measured
MOST_STAGES = 400
HOPELESS = 1e20  # below the best log weight: no power that is tried tells it from zero


class TemperedPopulation(CheckedChains):
    most_steps = 2**15
    guide: MixtureGuide

    def __init__(
        self,
        weigher: Weigher,
        rng: np.random.Generator,
        pool: Candidates | None = None,
        power: float = 0.0,
    ) -> None:
        """It goes on from a `pool` of importance samples, if that has reached some `power`."""
        super().__init__(weigher, rng)
        self.pool = pool
        self.power = power
        self.size = 0.5  # of a Crank-Nicolson step
        self.walks = 1
        wanted = MEMBERS_A_PARAMETER * self.space.size
        self.members = particles.rounded(np.clip(wanted, *POPULATION))
        self._use(weigher.num_particles or weigher.first_particles)

    def warm_up(self) -> None:
        final = NUM_CHAINS * SHORTEST_RUN * SWEEP
        self.require_room(final + self.members * FIRST_DRAWS * SWEEP)
        spare_noise_moves(self.weigher, self.rng)
        visited, log_weights = self._first()
        for _ in range(MOST_STAGES):
            before = self.power
            visited, log_weights = self._temper(visited, log_weights)
            self.weigher.announce(self.power)
            weights = normalise(log_weights)
            self._fit(visited.position, weights, rough=self.power < 1)
            self.states = visited.rows(resample(self.rng, weights, self.members))
            self._follow_noise()
            visited, cost = self._mix()
            log_weights = np.zeros(len(visited.position))
            if before == 1:
                self._fit(visited.position, np.ones(len(log_weights)))
                self.states = self.states.rows(slice(NUM_CHAINS))
                return
            has_risen = 0 < before < self.power
            stages = math.log(self.power) / math.log(before / self.power) if has_risen else 0
            self.require_room(final + cost * min(stages, 4 * self.space.size**0.5))
        raise Stalled("its chains did not reach the posterior")

    def evaluate(self, positions: np.ndarray) -> States:
        return self._states(self.weigher.weigh(positions.astype(self.space.dtype)))

    def move_locally(self) -> None:
        for _ in range(NUDGES):
            self._nudge()
        for _ in range(self.walks):
            self._walk()

    def retune(self, path: States) -> None:
        self.walks = min(3 * self.walks, MOST_WALKS)
        points = np.concatenate([self.seen, path.position.reshape(-1, self.space.size)])
        self._fit(points, np.ones(len(points)))
        for _ in range(SHORTEST_RUN // 4):
            self._adapt(*self._nudge(), rate=0.2)

    def _use(self, num_particles: int) -> None:
        self.weigher.use(num_particles, 4 * NUM_CHAINS)

    def _states(self, rows: Candidates) -> States:
        log_weight = -rows.distance.astype(float)
        log_density = rows.log_prior + np.where(
            log_weight > -np.inf, self.power * log_weight, -np.inf
        )
        return States(rows.vector, rows.vector, log_density, log_weight, rows.vector[:, :0])

    def _first(self) -> tuple[States, np.ndarray]:
        """Points, and their log weights at the present power."""
        if self.pool is not None:
            states = self._states(self.pool)
            return states, states.log_density - self.pool.log_prior + self.pool.log_ratio
        drawn = batched.draw_allowed(self.rng, self.space, None, FIRST_DRAWS * self.members)
        states = self.evaluate(drawn.vector)
        is_alive = states.log_weight > states.log_weight.max() - HOPELESS
        if is_alive.sum() < 2 * (self.space.size + 2):
            raise Unaffordable("almost no parameter set gave the data any weight")
        return states.rows(is_alive), np.zeros(is_alive.sum())

    def _temper(self, visited: States, log_weights: np.ndarray) -> tuple[States, np.ndarray]:
        """Raise the power as far as leaves half of the points effective."""
        if self.power == 1 or log_weights.any():
            return visited, log_weights
        left = 1 - self.power
        step = longest_step(visited.log_weight, left, len(log_weights))
        self.power = 1.0 if step == left else self.power + step
        gains = step * visited.log_weight
        return visited._replace(log_density=visited.log_density + gains), gains

    def _fit(self, points: np.ndarray, weights: np.ndarray, rough: bool = False) -> None:
        self.seen = points
        self.guide = MixtureGuide(self.rng, points[weights > 0], weights[weights > 0], rough)

    def _mix(self) -> tuple[States, int]:
        """Move until the members have left their copies. The later states, and the evaluations."""
        path: list[States] = []
        made = 0.0
        while len(path) < SWEEPS_A_STAGE[0] or (
            made < MOVES_A_STAGE and len(path) < SWEEPS_A_STAGE[1]
        ):
            made += self.jump()[1].mean()
            for _ in range(NUDGES):
                made += self._adapt(*self._nudge(), rate=0.5)
            self._walk()
            path.append(self.states)
        later = path[len(path) // 3 :][::-1][:: max(len(path) // 8, 1)]
        visited = States(*map(np.concatenate, zip(*later)))
        visited = visited.rows(visited.log_density > -np.inf)
        if len(visited.position) < self.members / 2:
            raise Stalled("almost no parameter set gave the data any weight")
        return visited, len(path) * self.members * SWEEP

    def _walk(self) -> None:
        new = self.evaluate(self.states.position + self.guide.steps(self.rng, self.count))
        self.accept(new, new.log_density - self.states.log_density)

    def _nudge(self) -> tuple[np.ndarray, np.ndarray]:
        """The size of each chain's step, and the share of a new draw that it was worth."""
        sizes = self.size * 10 ** self.rng.uniform(-DECADES, DECADES, self.count)
        taken = np.minimum(sizes, 1)
        _, chances = self.try_out(self.guide.nudge(self.rng, self.states.position, taken))
        return sizes, chances * (1 - np.sqrt(1 - taken**2))

    def _adapt(self, sizes: np.ndarray, worths: np.ndarray, rate: float) -> float:
        """Towards the sizes that moved furthest. Noise leaves no acceptance rate to aim at."""
        best = np.exp(np.average(np.log(sizes), weights=worths)) if worths.any() else sizes.min()
        self.size = min(self.size * (best / self.size) ** rate, 1.0)
        return float(worths.mean())

    def _follow_noise(self) -> None:
        """Weights of different noise are not compared, so with more particles all are new."""
        weigher = self.weigher
        while weigher.weight.is_random and self.power > NOISE_MATTERS:
            variance = particles.variance_at(weigher, self.states.vector)
            tempered = self.power**2 * variance
            if tempered <= MOST_VARIANCE:
                return
            wanted = particles.rounded(weigher.num_particles * np.clip(tempered, 2, 8))
            particles.require_within_reach(weigher, wanted, variance)
            self._use(wanted)
            self.states = self.evaluate(self.states.position)
