"""A likelihood with many narrow modes, as that of a period: how it shows, and how to climb it."""

import dataclasses

import numpy as np
from scipy.special import softmax

from glabcjax.exact.tempering import Tempering
from glabcjax.exact.weigher import Weigher
from glabcjax.model.candidates import Candidates
from glabcjax.proposals.families import Defensive
from glabcjax.proposals.gaussians import Gaussians
from glabcjax.proposals.tailed import Tailed

STEP = 0.03  # of the way between two typical points
MOST_BEND = 0.2  # of the tempered log weight over such a step; a normal's is 0.002 a parameter
OVER_NOISE = 10.0  # which has a heavy tail where a filter may lose its track
CLIMBERS = 16
TRIES = 16  # of each, along one axis
SWEEPS = 4  # over all the axes
DECADES = 4.0  # by which a mode may be narrower than the starts are spread
SHAPING_ROUNDS = 5
EDGE = 2.0  # of a mode, in log density below its top


def is_rough(weigher: Weigher, points: np.ndarray, power: float) -> bool:
    """Whether the log weight bends sharply within short steps, by more than its noise.

    `points` are some dozens of draws from the posterior at this `power`.
    """
    centres, first, second = np.split(points, 3)
    steps = STEP * (first - second)
    offsets = [-1, 0, 1, 0, 0] if weigher.weight.is_random else [-1, 0, 1]
    probes = np.concatenate([centres + offset * steps for offset in offsets])
    rows = weigher.weigh(probes.astype(weigher.model.space.dtype))
    logs = rows.distance.reshape(len(offsets), -1)
    logs = logs[:, np.isfinite(logs).all(axis=0)].astype(float)
    if logs.shape[1] < len(centres) / 2:
        return False
    bend = _usual_bend(logs[:3])
    noise = _usual_bend(logs[[3, 1, 4]]) if weigher.weight.is_random else 0.0
    return power * bend > MOST_BEND and bend > OVER_NOISE * noise


def at_peaks(search: Tempering) -> Defensive | None:
    """A proposal for the modes that the highest of a search's candidates lie on."""
    assert search.proposal is not None
    stream = search.stream.child("peaks")
    tops = _climb(search.weigher, stream.generator(), search.pool.rows)
    peaks = Tempering(search.weigher, stream, search.size)
    peaks.proposal = dataclasses.replace(search.proposal, fitted=tops)
    peaks.power = 1.0
    for _ in range(SHAPING_ROUNDS):
        peaks.rise()
    return peaks.proposal


def _climb(weigher: Weigher, rng: np.random.Generator, starts: Candidates) -> Tailed:
    """A Gaussian at the top of the mode that each start lies on, by moves along single axes.

    It only shapes a proposal, so nothing that it assumes can bias an answer.
    """
    heights = starts.heights
    best = np.argsort(-heights)[:CLIMBERS]
    points = starts.vector[best].astype(float)
    heights = heights[best]
    spreads = starts.vector.std(axis=0, dtype=float)
    count, size = points.shape
    widths = np.tile(spreads * 10**-DECADES, (count, 1))
    for axis in np.tile(np.arange(size), SWEEPS):
        lengths = spreads[axis] * 10 ** -rng.uniform(0, DECADES, (count, TRIES))
        tried = points[:, None].repeat(TRIES, axis=1)
        tried[..., axis] += lengths * np.resize([1, -1], TRIES)
        rows = weigher.weigh(tried.reshape(-1, size).astype(weigher.model.space.dtype))
        gains = rows.heights.reshape(count, TRIES) - heights[:, None]
        widths[:, axis] = np.where(gains > -EDGE, lengths, lengths.min()).max(axis=1)
        is_higher = gains.max(axis=1) > 0
        points[is_higher] = tried[is_higher, gains.argmax(axis=1)[is_higher]]
        heights += np.maximum(gains.max(axis=1), 0)
    shares = softmax(heights + np.log(widths).sum(axis=1)) + 1 / count
    gaussians = Gaussians.of(shares, points, widths[:, None] ** 2 * np.eye(size))
    return Tailed(gaussians, gaussians)


def cost_of_climb(size: int) -> int:
    return SWEEPS * size * CLIMBERS * TRIES


def _usual_bend(triples: np.ndarray) -> float:
    return float(np.quantile(abs(np.diff(triples, 2, axis=0)), 0.75))
