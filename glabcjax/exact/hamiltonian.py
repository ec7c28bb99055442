"""Chains whose local moves follow the gradient (Neal 2011), for any number of parameters.

They climb from scattered starts with no tempering. Global moves then give the modes that they found
their weights. All take their leapfrog steps together, so one call serves a step of every chain.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from glabcjax.exact.answer import Diagnostic
from glabcjax.exact.bridge import Evidence, bridge
from glabcjax.exact.chains import SHORTEST_RUN, ChainRun, CheckedChains, States
from glabcjax.exact.hierarchy import Centring
from glabcjax.exact.metric import Metric
from glabcjax.exact.modes import Modes, labels_of_chains
from glabcjax.exact.slopes import FORCE, GRADIENT, LOC, SCALE, NoGradient, Slopes
from glabcjax.exact.weigher import Stalled, Unaffordable, Weigher
from glabcjax.model.decoding import draw_prior

CHAINS = (8, 32)  # the fewest and the most; more of them find more modes
BUDGET_A_CHAIN = 5000
BLOCK_NANOSECONDS = 4e6  # of the weights of all chains, past which there are fewer
TRIES = 8  # points, of which a chain starts from the best

WINDOW = 8  # trajectories between two tunings
MOST_WINDOWS = 80  # of the climb
SETTLING_WINDOWS = (2, 3)  # after it: that change the coordinates, and that show the guide draws
QUORUM = 3  # hops that must find nothing higher, unless as many chains reached a mode alone
MOST_HOPS = 10
FRESH_SHARE = 0.3  # of the coordinates, in a hop
CURVATURES = 4  # Hessians of one whitening
PROBE = 0.3  # in leapfrog steps, over which a difference of gradients is taken

ACCEPTANCE = 0.8
MOST_LEAPS = (48, 512)  # of a trajectory: in the climb, and after it
STEP_DECADES = 0.3  # by which a step may be shorter than one that was tuned
DIVERGENT = 1000.0  # error in the energy
MOST_DIVERGENT = 0.002  # of the trajectories with shorter steps than usual

EVIDENCE_ERROR = 0.1  # past which it is annealed for
ANNEALING_STEPS = 16  # at first


class Trajectories(NamedTuple):
    chances: np.ndarray
    has_diverged: np.ndarray
    has_failed: np.ndarray  # at a point where the simulator did, and not by diverging
    has_turned: np.ndarray  # back towards its start: shaped (step, chain)


class GradientChains(CheckedChains):
    most_steps = 2**16
    guide: Modes
    metric: Metric
    sizes: np.ndarray  # of each chain's leapfrog step
    seen: np.ndarray  # positions from before any global move, which remember every mode

    def __init__(
        self, weigher: Weigher, rng: np.random.Generator, points: np.ndarray | None = None
    ) -> None:
        """They start from the prior, or from `points` that importance sampling has reached."""
        super().__init__(weigher, rng)
        self.points = points
        in_time = max(BLOCK_NANOSECONDS / (weigher.weight.nanoseconds() + 1), CHAINS[1] / 2)
        count = np.clip(min(weigher.planned / BUDGET_A_CHAIN, in_time), *CHAINS)
        self.block = 2 ** int(math.log2(count))
        weigher.use(1, self.block)
        self.require_room(4 * CHAINS[1] * SHORTEST_RUN)
        self.slopes = Slopes(weigher, self.block)
        self.leaps = 4.0  # after which most trajectories turn
        self.tried = self.diverged = 0

    def warm_up(self) -> None:
        self._start()
        is_lost = self._climb()
        if is_lost.mean() > 0.5:
            is_lost = self._hop(is_lost)
        self._replace(is_lost)
        for _ in range(SETTLING_WINDOWS[0]):
            self._reshape(self._window(), np.arange(self.count))
        path = self._settle()
        self.seen = path.reshape(-1, self.space.size)
        labels = np.tile(labels_of_chains(self.metric, path), len(path))
        self.guide = Modes(self.metric, self.seen, labels)

    def evaluate(self, positions: np.ndarray) -> States:
        return self.slopes(positions)

    def move_locally(self) -> None:
        sizes = self._any_sizes()
        made = self._leap(sizes, self._any_steps())
        is_short = sizes <= np.median(sizes)
        self.tried += is_short.sum()
        self.diverged += made.has_diverged[is_short].sum()
        self.weigher.failed_trajectories += int(made.has_failed.sum())

    def retune(self, path: States) -> None:
        if self.diverged > MOST_DIVERGENT * self.tried:
            self.sizes /= 2
            self.leaps = min(2 * self.leaps, MOST_LEAPS[1])
        else:
            self._settle()
        self.tried = self.diverged = 0
        points = np.concatenate([self.seen, path.position.reshape(-1, self.space.size)])
        self.guide = Modes(self.metric, points, self.guide.labels(points))

    def own_tests(self) -> list[Diagnostic]:
        share = float(self.diverged / max(self.tried, 1))
        return [Diagnostic("few trajectories diverge", share, MOST_DIVERGENT)]

    def evidence(self, run: ChainRun) -> Evidence:
        """Where the guide is far from the posterior, by annealing from the metric's Gaussian."""
        best = run.evidence()
        centre = run.path.position.mean(axis=(0, 1), dtype=float)
        self.metric = Metric(self.metric.factor, centre)
        draws = self.states
        steps = ANNEALING_STEPS
        try:
            while best.error > EVIDENCE_ERROR and steps <= run.length:
                powers = np.sin(np.linspace(0, np.pi / 2, steps + 2)) ** 2
                down = self._anneal(draws, powers[::-1])
                up = self._anneal(self.evaluate(self.metric.draw(self.rng, self.count)), powers)
                best = min(best, bridge(up[None], -down[None]), key=lambda own: own.error)
                steps *= 3
        except Unaffordable:
            pass  # the draws are paid for, and the error says how rough their evidence is
        return best

    def _start(self) -> None:
        """Half start near the prior's centre or the origin, since a vague prior is no guide."""
        shape = TRIES, self.block, self.space.size
        if self.points is None:
            points = draw_prior(self.space, self.rng, TRIES * self.block).reshape(shape)
        else:
            points = self.rng.choice(self.points, shape[:2])
        low, centre, high = np.quantile(np.nan_to_num(points), [0.16, 0.5, 0.84], axis=(0, 1))
        if self.points is None:
            shares = np.geomspace(0.02, 0.5, TRIES)[:, None, None]
            points[:, ::2] = centre + shares * (points[:, ::2] - centre)
            points[::2, ::4] = self.rng.uniform(-2, 2, points[::2, ::4].shape)
        tried = self.evaluate(points.reshape(-1, shape[2]))
        best = tried.log_density.reshape(shape[:2]).argmax(axis=0) * self.block
        best += np.arange(self.block)
        alive = np.flatnonzero(tried.log_density > -np.inf)
        if not len(alive):
            raise Unaffordable("almost no parameter set gave the data any weight")
        if not tried.slopes[alive, FORCE].any(axis=0).all():
            raise NoGradient
        others = self.rng.choice(alive, self.block)
        self.states = tried.rows(np.where(np.isin(best, alive), best, others))
        self.metric = Metric(np.where(high > low, (high - low) / 2, 1).astype(self.space.dtype))
        self.sizes = 0.5 / np.sqrt(1 + self._steepness())

    def _climb(self) -> np.ndarray:
        """Until the best chains are level and the others have had their chance. Which are lost."""
        noise = 1 + self.space.size**0.5
        heights = np.full(self.count, -np.inf)
        last_rise = 0
        for window in range(MOST_WINDOWS):
            self.require_room(3 * CHAINS[1] * SHORTEST_RUN)
            path = self._window(is_climbing=True)
            gains = path.log_density.mean(axis=0) - heights
            is_lost = self._lost(path, 6 + 4 * noise)
            if np.median(gains[~is_lost]) > noise:
                last_rise = window
            is_followed = (gains[is_lost] > noise).any()
            if window >= (2 * last_rise if is_followed else last_rise) + 2:
                return is_lost
            self._reshape(path, np.flatnonzero(~is_lost))
            heights = path.log_density.mean(axis=0) - path.log_density[-1] + self.states.log_density
        raise Stalled("its chains were still climbing at the end of their warm-up")

    def _hop(self, is_lost: np.ndarray) -> np.ndarray:
        """Where most chains were caught in poor modes, the best one found may be poor too.

        So the lost climb again, from the others' points with a few coordinates drawn afresh, until
        that finds nothing higher.
        """
        patience = 1 if (~is_lost).sum() >= QUORUM else QUORUM
        for _ in range(MOST_HOPS):
            self._replace(is_lost)
            fresh = draw_prior(self.space, self.rng, self.count)
            is_fresh = is_lost[:, None] & (self.rng.random(fresh.shape) < FRESH_SHARE)
            is_fresh &= ~self.slopes.centring.is_child
            hopped = self.evaluate(np.where(is_fresh, fresh, self.states.position))
            self.states = self.states.moved_to(hopped, hopped.log_density > -np.inf)
            found = ~is_lost
            is_lost = self._climb()
            patience = QUORUM if is_lost[found].all() else patience - 1
            if not patience:
                return is_lost
        raise Stalled("its chains went on finding better modes")

    def _replace(self, is_lost: np.ndarray) -> None:
        others = self.rng.choice(np.flatnonzero(~is_lost), self.count)
        index = np.where(is_lost, others, np.arange(self.count))
        self.states = self.states.rows(index)
        self.sizes = self.sizes[index]

    def _lost(self, path: States, margin: float) -> np.ndarray:
        """Far below the best chain, and not in a mode that is so much the wider."""
        heights = path.log_density.mean(axis=0)
        squares = np.square(self.metric.pull(path.slopes[:, :, FORCE]), dtype=float)
        masses = heights - self.space.size / 2 * np.log(squares.mean(axis=(0, 2)))
        best = heights.argmax()
        is_wide = (masses > masses[best] - margin) & (masses < np.inf)  # or it has no gradient
        return ~((heights > heights[best] - margin) | is_wide)

    def _settle(self) -> np.ndarray:
        """Tune in these coordinates, and give the positions that were visited."""
        visited = []
        for _ in range(SETTLING_WINDOWS[1]):
            path = self._window()
            self._rescale(path, np.arange(self.count))
            visited.append(path.position)
        return np.concatenate([*visited, self._window().position])

    def _window(self, is_climbing: bool = False) -> States:
        """Each chain tunes its own step, and all of them the length of a trajectory."""
        path = []
        for _ in range(WINDOW):
            steps = self._any_steps()
            made = self._leap(self.sizes, steps, is_climbing=is_climbing)
            self.sizes *= np.exp((2 if is_climbing else 0.5) * (made.chances - ACCEPTANCE))
            is_over = made.has_turned.mean(axis=1) >= 0.5
            if is_over.any():
                self.leaps = (self.leaps * (is_over.argmax() + 1)) ** 0.5
            elif steps > 0.6 * self.leaps:
                self.leaps = min(1.5 * self.leaps, MOST_LEAPS[not is_climbing])
            path.append(self.states)
        return States.stack(path)

    def _reshape(self, path: States, chains: np.ndarray) -> None:
        """New coordinates and a new metric, from what these chains have seen."""
        self._rescale(path, chains)
        paces = self.sizes * self._steepness()
        slopes = path.slopes[:, chains]
        seen = (slopes[:, :, row] for row in (GRADIENT, LOC, SCALE))
        centring = Centring.fit(path.vector[:, chains], *seen)
        if centring.is_child.any():
            self._recentre(centring, chains)
            self._keep(paces)
        if self.metric.is_dense:
            chosen = self.rng.permutation(chains)[:CURVATURES]
            curvatures = [self._curvature(chain) for chain in chosen]
            self.metric = self.metric.whitened(curvatures, np.median(self.sizes[chains]))
            self._keep(paces)

    def _rescale(self, path: States, chains: np.ndarray) -> None:
        paces = self.sizes * self._steepness()
        forces = path.slopes[:, chains, FORCE]
        step = np.median(self.sizes[chains])
        self.metric = self.metric.rescaled(path.position[:, chains], forces, step)
        self._keep(paces)

    def _recentre(self, centring: Centring, chains: np.ndarray) -> None:
        states = self.states
        prior = states.slopes[:, LOC].astype(float), states.slopes[:, SCALE].astype(float)
        origins, units = centring.frame(*prior)
        before = self.slopes.centring
        self.slopes.centring = centring
        placed = self.evaluate((states.vector - origins) / units)
        is_kept = placed.log_density > -np.inf  # rounding may lose one that is far out
        chains = chains[is_kept[chains]]
        if not len(chains):
            self.slopes.centring = before
            return
        self.states = placed.rows(np.where(is_kept, np.arange(self.count), chains[0]))
        changes = before.frame(*prior)[1] / units
        self.metric = self.metric.in_units(np.median(changes[chains], axis=0))

    def _curvature(self, chain: int) -> np.ndarray:
        """The Hessian by the white coordinates, from differences of gradients."""
        probe = PROBE * self.sizes[chain]
        offsets = probe * self.metric.factor.T
        probed = self.evaluate(self.states.position[chain] + np.concatenate([offsets, -offsets]))
        ahead, behind = np.split(probed.slopes[:, FORCE], 2)
        table = np.nan_to_num(self.metric.pull(behind - ahead)).astype(float) / (2 * probe)
        return (table + table.T) / 2

    def _steepness(self) -> np.ndarray:
        forces = self.metric.pull(self.states.slopes[:, FORCE].astype(float))
        return np.linalg.norm(forces, axis=1)

    def _keep(self, paces: np.ndarray) -> None:
        """Under a new metric, steps over which the density changes as much as it did."""
        sizes = paces / self._steepness()
        self.sizes = np.where(np.isfinite(np.log(sizes)), sizes, self.sizes)

    def _any_steps(self) -> int:
        return math.ceil(self.leaps * (1 - self.rng.random()))

    def _any_sizes(self) -> np.ndarray:
        """Any chain's, since a global move may have taken this one to another's mode."""
        shares = 10 ** -self.rng.uniform(0, STEP_DECADES, self.count)
        return shares * self.rng.permutation(self.sizes)

    def _anneal(self, states: States, powers: np.ndarray) -> np.ndarray:
        """Each chain's log importance weight, along Gaussian^(1 - power) × target^power."""
        self.states = states
        total = np.zeros(self.count)
        for power, following in itertools.pairwise(powers):
            if power != powers[0]:
                self._leap(self._any_sizes(), self._any_steps(), power)
            ratios = self.states.log_density - self.metric.log_prob(self.states.position)
            total += (following - power) * ratios
        return total

    def _leap(
        self, sizes: np.ndarray, steps: int, power: float = 1.0, is_climbing: bool = False
    ) -> Trajectories:
        """In the climb, a great rise is taken whatever its error."""
        metric = self.metric
        start = self.states
        origin = metric.whiten(start.position) if power < 1 else 0.0

        def felt(states: States, moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            force = metric.pull(states.slopes[:, FORCE])
            if power == 1:
                return states.log_density, force
            white = origin + moved
            height = power * states.log_density - (1 - power) * _half_squares(white)
            return height, power * force - (1 - power) * white

        halves = sizes[:, None] / 2
        momentum = self.rng.normal(size=start.position.shape)
        moved = np.zeros_like(momentum)
        first, force = felt(start, moved)
        kinetic = _half_squares(momentum)
        is_over, has_diverged, has_failed, has_turned = np.zeros((4, self.count), bool)
        turns = []
        for _ in range(steps):
            momentum += halves * force
            moved += 2 * halves * momentum
            moved[is_over] = 0  # rather than simulate at absurd values
            end = self.evaluate(start.position + metric.stretch(moved))
            height, force = felt(end, moved)
            momentum += halves * force
            log_ratios = height - first + kinetic - _half_squares(momentum)
            if is_climbing:
                log_ratios = np.fmax(log_ratios, height - first - 10 - self.space.size)
            has_failed |= ~is_over & np.isnan(end.log_weight)
            has_diverged |= ~is_over & (height > -np.inf) & (log_ratios < -DIVERGENT)
            is_over |= ~(log_ratios > -DIVERGENT)
            has_turned = has_turned | is_over | (np.vecdot(moved, momentum) < 0)
            turns.append(has_turned)
            if is_over.all():
                break
        chances = self.accept(end, np.where(is_over, -np.inf, log_ratios))
        return Trajectories(chances, has_diverged, has_failed, np.array(turns))


def _half_squares(rows: np.ndarray) -> np.ndarray:
    return np.vecdot(rows, rows) / 2
