"""Modes that a tempered search saw from afar, and lost as its power rose.

A candidate that is higher than all its neighbours may lie in another basin. If there is a valley
between it and the mode that was found, its side of the valley gets a search of its own.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from glabcjax.exact.tempering import Tempering
from glabcjax.exact.weigher import Stalled, Weigher
from glabcjax.model.candidates import Candidates, effective_size
from glabcjax.proposals.families import Defensive

MOST_SEEN = 512  # candidates of a round that are remembered
LEADERS = 16  # that are tried for a valley
ALONG = np.array([0, 0, 0, 0.15, 0.3, 0.5])  # from a leader to the mode; the repeats show the noise
DEPTH = 2.0  # of a valley, in log density, beyond three times the range of that noise
MOST_SEARCHES = 3
MOST_ROUNDS = 12
NEGLIGIBLE = 0.002  # of the posterior


class Sighting(NamedTuple):
    """Candidates of one round, with the search as it was after that round."""

    rows: Candidates
    power: float
    proposal: Defensive | None


class _Side(Tempering):
    """A search of the points that are nearer to a leader than to any of some others."""

    centres: np.ndarray
    scale: np.ndarray

    def allowed(self, vectors: np.ndarray) -> np.ndarray:
        gaps = np.linalg.norm((vectors[:, None] - self.centres) / self.scale, axis=2)
        return vectors[gaps.argmin(axis=1) == 0]


def other_modes(
    main: Tempering, seen: Sequence[Sighting], has_room: Callable[[], bool]
) -> Iterator[Defensive]:
    """A proposal for each that may matter."""
    weigher = main.weigher
    if main.best == -np.inf:
        return
    rows = Candidates.join([own.rows for own in seen])
    rounds = np.repeat(np.arange(len(seen)), [own.rows.size for own in seen])
    scale = np.subtract(*np.quantile(seen[0].rows.vector, [0.75, 0.25], axis=0)) + 1e-30
    tops = main.pool.rows.vector[[main.pool.rows.distance.argmin()]]
    leaders = _leaders(rows.vector / scale, rows.heights)
    for search in range(MOST_SEARCHES):
        if not len(leaders) or not has_room():
            return
        nearest = np.linalg.norm((rows.vector[leaders, None] - tops) / scale, axis=2).argmin(axis=1)
        leaders = leaders[_are_cut_off(weigher, rows.vector[leaders], tops[nearest])]
        if not len(leaders):
            return
        leader, leaders = leaders[0], leaders[1:]
        side = _Side(weigher, main.stream.child("side").child(search), main.size)
        side.centres = np.vstack([rows.vector[leader], tops])
        side.scale = scale
        _, side.power, side.proposal = seen[max(rounds[leader] - 1, 0)]
        if _may_matter(side, main.log_evidence, has_room):
            assert side.proposal is not None
            yield side.proposal
        if side.best > -np.inf:
            tops = np.vstack([tops, side.pool.rows.vector[side.pool.rows.distance.argmin()]])


def _leaders(points: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Those furthest from any higher point, beside their neighbours' distance. Highest first."""
    from scipy.spatial import KDTree  # slow to import

    count = min(2 * points.shape[1] + 6, len(points))
    gaps, neighbours = KDTree(points).query(points, [*range(1, count + 1)], eps=1)
    is_leader = (heights >= heights[neighbours].max(axis=1)) & (heights > -np.inf)
    leaders = np.flatnonzero(is_leader & (heights < heights.max()))
    apart = [
        np.linalg.norm(points[heights > heights[at]] - points[at], axis=1).min() for at in leaders
    ]
    leaders = leaders[np.argsort(gaps[leaders, -1] / np.maximum(apart, 1e-30))[:LEADERS]]
    return leaders[np.argsort(-heights[leaders])]


def _are_cut_off(weigher: Weigher, leaders: np.ndarray, tops: np.ndarray) -> np.ndarray:
    probes = leaders + ALONG[:, None, None] * (tops - leaders)
    rows = weigher.weigh(np.concatenate(probes).astype(weigher.model.space.dtype))
    own, between = np.split(rows.heights.reshape(len(ALONG), -1), [np.sum(ALONG == 0)])
    with np.errstate(invalid="ignore"):
        return between.min(axis=0) < own.min(axis=0) - 3 * np.ptp(own, axis=0) - DEPTH


def _may_matter(side: Tempering, log_evidence: float, has_room: Callable[[], bool]) -> bool:
    """Search until the top, or until the evidence that is left to gain there is too little."""
    for _ in range(MOST_ROUNDS):
        try:
            side.rise()
        except Stalled:
            return False
        if side.power and effective_size(side.pool.weights(1 / side.power)) >= side.needed / 2:
            top = side.best + side.space.size / (2 * side.power)  # the usual draw's gap
            if side.log_evidence + (1 - side.power) * top < log_evidence + math.log(NEGLIGIBLE):
                return False
        if side.power == 1 or not has_room():
            break
    return side.proposal is not None
