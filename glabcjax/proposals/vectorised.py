"""The default proposal in NumPy, which compiles nothing. It serves short runs and the host's work.

Candidates lie along the last axis, in the working precision, and only the components that have
weight are visited. Each candidate is a function of its own few random words, so it does not depend
on how a stream is cut into blocks.
"""

import math
from collections.abc import Callable

import jax
import numpy as np

from glabcjax.proposals.tailed import NEGLIGIBLE, TAIL_SHARE, Tailed, log_peaks, tailed_log_density

ELEMENTS = 2**16  # of the whitened gaps held at once, which then stay in the cache
FEWEST_COLUMNS = 256  # at once, however many components and dimensions there are
WORD = 2.0**-32
SMALLEST_SUM = 1e-18  # of scaled densities, below which a point takes the slower, safe formula


class VectorisedMixture:
    """A `Tailed`, with `prior_share` of its draws left for the prior to fill."""

    def __init__(
        self, mixture: Tailed, prior_share: float = 0.0, tail_share: float = TAIL_SHARE
    ) -> None:
        """Another `tail_share` changes only the draws."""
        mixture = jax.device_get(mixture)
        core = mixture.core
        used = np.flatnonzero(core.log_heights > -np.inf)
        self.centre = np.asarray(core.centre)
        self.size = len(self.centre)
        self.prior_share = prior_share

        # A word falls in the prior's place, then in a Gaussian's, then in a tail's.
        light = np.diff(core.cumulative.astype(float), prepend=0)[used]
        heavy = np.diff(mixture.tails.cumulative.astype(float), prepend=0)[used]
        shares = np.r_[(1 - tail_share) * light, tail_share * heavy]
        starts = prior_share + (1 - prior_share) * (np.cumsum(shares) - shares) / shares.sum()
        self.edges = np.minimum(starts / WORD, 2**32 - 1).astype(np.uint32)[:, None]
        components = np.r_[used[0], used, used]
        self.means = np.asarray(core.means[components].T).copy()
        self.factors = np.asarray(core.factors[components].T).copy()

        # One product with (gap, 1) whitens a point for every component.
        whitening = np.concatenate([core.inverses, -core.whitened_means[..., None]], axis=2)[used]
        self.whitening = (0.5**0.5 * whitening).swapaxes(0, 1).reshape(-1, self.size + 1)
        self.core_heights = np.asarray(core.log_heights[used, None], float)
        self.tail_heights = np.asarray(mixture.tails.log_heights[used, None], float)
        peaks = np.concatenate(log_peaks(self.core_heights, self.tail_heights, self.size))[:, 0]
        self.top = float(peaks.max())
        self.scaled_peaks = np.exp(peaks - self.top).astype(self.centre.dtype)

    def draw(self, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point as a column for each row of words, and those left for the prior to fill."""
        words = words.T.copy()
        places = (words[0] >= self.edges).view(np.uint8).sum(axis=0, dtype=np.uint8)
        uniforms = (words[2:].astype(self.centre.dtype) + 0.5) * WORD
        radii = np.sqrt(-2 * np.log(uniforms[::2]))
        angles = 2 * math.pi * uniforms[1::2]
        heavy = np.flatnonzero(places > len(self.edges) // 2)
        radii[:, heavy] /= np.sqrt(-np.log((words[1].take(heavy) + 0.5) * WORD))
        white = np.concatenate([radii * np.cos(angles), radii * np.sin(angles)])  # Box-Muller

        index = places.astype(np.intp)
        points = np.zeros((self.size, len(index)), self.centre.dtype)
        for column, factors in enumerate(self.factors):
            points[column:] += factors[column:].take(index, axis=1, mode="clip") * white[column]
        points += self.means.take(index, axis=1, mode="clip")  # last, so that it rounds once
        return points, np.flatnonzero(places == 0)

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        """Of the fitted part, at columns."""
        gaps = self._gaps(points)
        with np.errstate(all="ignore"):
            sums = self._in_pieces(self._scaled_density, gaps)
            logs = np.log(sums) + self.top
            far = np.flatnonzero(sums < SMALLEST_SUM)
            if len(far):
                logs[far] = self._in_pieces(self._far_log_density, gaps[:, far])
        return logs

    def log_nearest(self, points: np.ndarray) -> np.ndarray:
        """The largest log density of any one weighted Gaussian, at columns."""

        def nearest(gaps: np.ndarray) -> np.ndarray:
            return (self.core_heights - self._halves(gaps.astype(float))).max(axis=0)

        return self._in_pieces(nearest, self._gaps(points))

    def log_ratio(self, log_prob: np.ndarray, log_prior: np.ndarray, floor: float) -> np.ndarray:
        """log prior - log proposal, from the fitted part's density."""
        share = self.prior_share
        with np.errstate(invalid="ignore", divide="ignore"):
            odds = log_prob - log_prior + float(np.log((1 - share) / share))
        odds[~(log_prior >= floor) | np.isnan(odds)] = -np.inf
        lesser = np.exp(np.maximum(-abs(odds), NEGLIGIBLE))  # `logaddexp` is far slower
        ratios = -math.log(share) - np.maximum(odds, 0) - np.log(1 + lesser)
        ratios[~(log_prior > -np.inf)] = -np.inf
        return ratios

    def _gaps(self, points: np.ndarray) -> np.ndarray:
        """From the centre, above a row of ones. Wider points are narrowed after subtracting."""
        gaps = np.ones((self.size + 1, points.shape[1]), self.centre.dtype)
        np.subtract(points, self.centre[:, None], out=gaps[:-1])
        return gaps

    def _in_pieces(self, fn: Callable[[np.ndarray], np.ndarray], gaps: np.ndarray) -> np.ndarray:
        step = max(ELEMENTS // len(self.whitening), FEWEST_COLUMNS)
        starts = range(0, max(gaps.shape[1], 1), step)
        return np.concatenate([fn(gaps[:, start : start + step]) for start in starts])

    def _halves(self, gaps: np.ndarray) -> np.ndarray:
        """Half the squared distances, shaped (component, point)."""
        white = self.whitening @ gaps
        squares = np.square(white, out=white).reshape(self.size, len(self.core_heights), -1)
        halves = squares[0]
        for square in squares[1:]:
            halves += square
        return halves

    def _scaled_density(self, gaps: np.ndarray) -> np.ndarray:
        """The density over that of the highest peak, worked out in place."""
        halves = self._halves(gaps)
        terms = np.empty((2, *halves.shape), halves.dtype)
        light, heavy = terms
        np.minimum(halves, -NEGLIGIBLE, out=light)
        np.negative(light, out=light)
        np.exp(light, out=light)
        halves += 1
        base = np.divide(1, halves, out=halves)
        np.multiply(base, np.sqrt(base) if self.size % 2 else base, out=heavy)
        for _ in range((self.size - 1) // 2):
            heavy *= base
        return self.scaled_peaks @ terms.reshape(len(self.scaled_peaks), -1)

    def _far_log_density(self, gaps: np.ndarray) -> np.ndarray:
        halves = self._halves(gaps.astype(float))
        heights = self.core_heights, self.tail_heights
        return np.asarray(tailed_log_density(*heights, halves.__getitem__, self.size))


def count_words(size: int) -> int:
    """Of 32 bits, for each candidate: its place, its stretch, and pairs for normal draws."""
    return 2 + size + size % 2
