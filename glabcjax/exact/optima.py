"""A first proposal from several optimisations: a Laplace approximation at each mode found.

Each is Gauss-Newton in a trust region, with the output's slopes from differences. Parameters that
leave the output as it is are set to their best after each solve, at no cost (Golub and Pereyra
1973). All this only shapes a proposal, so nothing that it assumes can bias an answer.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from glabcjax.exact.outputs import Halves, Quadratic
from glabcjax.exact.weigher import Weigher
from glabcjax.internals.jaxprs import NO_DERIVATIVE
from glabcjax.model.candidates import resample
from glabcjax.model.decoding import describe
from glabcjax.model.space import Space
from glabcjax.proposals import batched
from glabcjax.proposals.families import PRIOR_SHARE_WITH_TAILS, REACH, Defensive
from glabcjax.proposals.gaussians import Gaussians
from glabcjax.proposals.tailed import Tailed

WAVE = 16  # starts that climb together
HOPS = 10  # of those, in later waves, that set out from the modes found
MOST_WAVES = 8
QUIET_WAVES = 2  # that must find nothing new, where a budget allows
DRAWS_A_START = 4
BUDGET_SHARE = 0.3  # past which no wave begins
PROBES = 4  # points that show what the output depends on
ENOUGH_HITS = 3  # starts that must end in each mode that matters
MATTERS = 0.01  # a mode's mass, beside the largest
NEGLIGIBLE = 1e-6
MOST_STEPS = 50
LEAST_GAIN = 0.03  # in log density, that a step must promise
RADII = (1e-6, 0.5, 2.0)  # the least, the first and the most, in the prior's spreads
DAMPINGS = np.r_[0, np.geomspace(1e-2, 1e18, 120)]
DIFFERENCE = 0.1  # of the posterior's spread along one parameter
DIFFERENCES = (1e-5, 3e-3)  # the least and the most, in the prior's spreads
FLATTEST = 0.25  # curvature, in the prior's spreads
WIDENING = 1.5  # of each covariance


class Seed(NamedTuple):
    proposal: Defensive
    modes: np.ndarray
    is_settled: bool  # whether each that matters was found several times, and none of late


class _Modes(NamedTuple):
    vectors: np.ndarray
    covariances: np.ndarray
    masses: np.ndarray  # which sum to 1
    hits: np.ndarray  # the starts that ended in each
    firsts: np.ndarray  # and the number of the first of them


def find_seed(
    weigher: Weigher, rng: np.random.Generator, require_room: Callable[[], None]
) -> Seed | None:
    """None for a model that cannot be optimised so. `require_room` raises to end the search."""
    halves = Halves.of(weigher) if weigher.model.space.continuous.all() else None
    if halves is None:
        return None
    require_room()
    began = weigher.executed
    search = _Search(halves, rng, require_room)
    if not search.probe():
        return None
    modes = None
    ends = []
    for wave in range(MOST_WAVES):
        ends.append(search.climb(search.starts(modes)))
        modes = search.modes(*map(np.concatenate, zip(*ends)))
        if modes is None:
            return None
        matters = modes.masses > MATTERS * modes.masses.max()
        news = modes.firsts[matters].max() // WAVE  # the last wave to find one of those
        is_settled = bool(modes.hits[matters].min() >= ENOUGH_HITS)
        if weigher.executed - began > BUDGET_SHARE * weigher.planned:
            break
        if is_settled and wave >= news + QUIET_WAVES:
            break
    assert modes is not None
    return Seed(_proposal(search.space, modes), modes.vectors[matters], is_settled and wave > news)


def _proposal(space: Space, modes: _Modes) -> Defensive:
    """Small modes get more than their share, since a mass from the curvature is rough."""
    vectors, covariances, masses, *_ = (own[modes.masses > NEGLIGIBLE] for own in modes)
    gaussians = Gaussians.of(masses**0.5, vectors, WIDENING * covariances)
    floor = float(describe(space, vectors).log_prior.min()) - 2 * REACH
    return Defensive(space, Tailed(gaussians, gaussians), PRIOR_SHARE_WITH_TAILS, floor, True)


class _Search:
    is_free: np.ndarray  # which parameters leave the output as it is

    def __init__(
        self, halves: Halves, rng: np.random.Generator, require_room: Callable[[], None]
    ) -> None:
        self.halves = halves
        self.rng = rng
        self.require_room = require_room
        self.space = halves.weigher.model.space
        low, high = np.quantile(self._draw(1000), [0.16, 0.84], axis=0)
        self.scale = (high - low) / 2

    def probe(self) -> bool:
        """Whether the output can be repeated, and the noise's density has derivatives."""
        points, others = np.split(self._draw(2 * PROBES), 2)
        is_free = self.halves.unread(points, others, np.ones(self.space.size, bool))
        if is_free is None:
            return False
        self.is_free = is_free
        try:
            self._about(points[:1], self.halves.outputs(points[:1]))
        except NO_DERIVATIVE:
            return False
        return True

    def starts(self, modes: _Modes | None) -> tuple[np.ndarray, ...]:
        """The best of some draws from the prior, and the best modes with a parameter drawn anew.

        Those free a parameter that has strayed to where it changes nothing.
        """
        paid = np.flatnonzero(~self.is_free)
        hops = np.zeros((0, self.space.size))
        if modes is not None and len(paid) > 1:
            hops = modes.vectors[resample(self.rng, modes.masses**0.5, HOPS)]
            at = np.arange(HOPS), np.resize(self.rng.permutation(paid), HOPS)
            hops[at] = self._draw(HOPS)[at]
        count = WAVE - len(hops)
        solved = self._solve(np.concatenate([self._draw(DRAWS_A_START * count), hops]))
        best = np.argsort(-solved[2][: DRAWS_A_START * count])[:count]
        return tuple(own[np.r_[best, -len(hops) : 0]] for own in solved)

    def climb(self, starts: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each ends, with the height and the curvature there."""
        vectors, outputs, heights = starts
        count, size = vectors.shape
        local = Quadratic(heights, np.zeros((count, size)), np.zeros((count, size, size)))
        radii = np.full(count, RADII[1])
        has_moved = heights > -np.inf
        for _ in range(MOST_STEPS):
            self.require_room()
            if (at := np.flatnonzero(has_moved)).size:
                slopes = self._slopes(vectors[at], outputs[at], local.curvature[at])
                _put(local, at, self.halves.quadratic(vectors[at], outputs[at], slopes))
            at, steps, gains = self._steps(local, radii, np.ones(size, bool))
            if not at.size:
                break
            trial = self._solve(vectors[at] + steps)
            is_better = self._judge(trial[2] - heights[at], gains, radii, at, steps)
            _put((vectors, outputs, heights), at[is_better], [own[is_better] for own in trial])
            has_moved = np.isin(np.arange(count), at[is_better])
        return vectors, heights, local.curvature

    def modes(
        self, vectors: np.ndarray, heights: np.ndarray, curvatures: np.ndarray
    ) -> _Modes | None:
        """An end belongs to a higher one that would often propose it."""
        values, axes = self._axes(curvatures, self.scale)
        values = np.maximum(values, FLATTEST)
        groups: dict[int, list[int]] = {}
        for end in np.argsort(-heights)[: np.isfinite(heights).sum()].tolist():
            gaps = {top: (vectors[end] - vectors[top]) / self.scale @ axes[top] for top in groups}
            near = (top for top, gap in gaps.items() if values[top] @ gap**2 < 2 * len(gap))
            groups.setdefault(next(near, end), []).append(end)
        if not groups:
            return None
        tops = np.array(list(groups))
        factors = self.scale[:, None] * axes[tops] / values[tops, None] ** 0.5
        masses = softmax(heights[tops] - np.log(values[tops]).sum(axis=1) / 2)
        hits, firsts = np.array([(len(group), min(group)) for group in groups.values()]).T
        return _Modes(vectors[tops], factors @ factors.mT, masses, hits, firsts)

    def _draw(self, count: int) -> np.ndarray:
        return batched.draw(self.rng, self.space, None, count)[0].vector.astype(float)

    def _solve(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points with their free parameters at their best, their outputs and their heights."""
        vectors = vectors.astype(self.space.dtype).astype(float)
        outputs = self.halves.outputs(vectors)
        local = self._about(vectors, outputs)
        radii = np.full(len(vectors), RADII[1])
        for _ in range(MOST_STEPS if self.is_free.any() else 0):
            at, steps, gains = self._steps(local, radii, self.is_free)
            if not at.size:
                break
            trial = self._about(vectors[at] + steps, outputs[at])
            is_better = self._judge(trial.height - local.height[at], gains, radii, at, steps)
            vectors[at[is_better]] += steps[is_better]
            _put(local, at[is_better], [own[is_better] for own in trial])
        return vectors, outputs, local.height

    def _about(self, vectors: np.ndarray, outputs: np.ndarray) -> Quadratic:
        """With the outputs held as they are."""
        slopes = np.broadcast_to(0.0, (*vectors.shape, outputs.shape[1]))
        return self.halves.quadratic(vectors, outputs, slopes)

    def _slopes(
        self, vectors: np.ndarray, outputs: np.ndarray, curvatures: np.ndarray
    ) -> np.ndarray:
        """Where a neighbour fails, the slope is taken to be 0."""
        real = self.space.dtype
        vectors = vectors.astype(real)
        spreads = (abs(np.diagonal(curvatures, axis1=1, axis2=2)) + 1e-30) ** -0.5
        lengths = np.clip(DIFFERENCE * spreads, *np.outer(DIFFERENCES, self.scale))
        lengths = np.maximum(lengths, 16 * abs(np.spacing(vectors)))
        lengths = (vectors + lengths).astype(real) - vectors
        paid = ~self.is_free
        moved = vectors[:, None] + lengths[:, None] * np.eye(len(paid))[paid]
        slopes = np.zeros((*vectors.shape, outputs.shape[1]))
        if paid.any():
            near = self.halves.outputs(np.concatenate(moved)).reshape(*moved.shape[:2], -1)
            with np.errstate(invalid="ignore", over="ignore"):
                slopes[:, paid] = (near - outputs[:, None]) / lengths[:, paid, None]
        return np.where(np.isfinite(slopes), slopes, 0)

    def _steps(
        self, local: Quadratic, radii: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points that can still gain, their best steps within reach, and the gains."""
        scale = self.scale[columns]
        values, axes = self._axes(local.curvature[:, columns][:, :, columns], scale)
        pulls = np.einsum("ri,rij->rj", local.gradient[:, columns] * scale, axes)
        options = pulls / (values + DAMPINGS[:, None, None] + 1e-6)
        is_within = np.linalg.norm(options, axis=2) <= radii
        moves = options[is_within.argmax(axis=0), np.arange(len(radii))]
        gains = (moves * (pulls - values * moves / 2)).sum(axis=1)
        steps = np.zeros_like(local.gradient)
        steps[:, columns] = np.einsum("rij,rj->ri", axes, moves) * scale
        is_going = (gains > LEAST_GAIN) & (radii > RADII[0]) & is_within.any(axis=0)
        at = np.flatnonzero(is_going & (local.height > -np.inf))
        return at, steps[at], gains[at]

    def _judge(
        self,
        gained: np.ndarray,
        promised: np.ndarray,
        radii: np.ndarray,
        at: np.ndarray,
        steps: np.ndarray,
    ) -> np.ndarray:
        """Which steps to keep. Each radius follows how well its step was foreseen."""
        lengths = np.linalg.norm(steps / self.scale, axis=1)
        grown = np.clip(2.5 * lengths, radii[at], RADII[2])
        shares = gained / promised
        radii[at] = np.select([shares > 0.6, shares > 0.2], [grown, radii[at]], lengths / 3)
        return gained > 0

    @staticmethod
    def _axes(curvatures: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the prior's spreads. A direction that curves upwards is taken to curve down."""
        values, axes = np.linalg.eigh(curvatures * np.outer(scale, scale))
        return abs(values), axes


def _put(tables: tuple[np.ndarray, ...], at: np.ndarray, rows: Sequence[np.ndarray]) -> None:
    for table, own in zip(tables, rows):
        table[at] = own
