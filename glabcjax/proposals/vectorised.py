"""The default proposal's inner loops, laid out for a CPU's vector instructions.

Candidates lie along the last axis, in the working precision, and only the components that have
weight are visited. Each candidate is a function of its own few random words, so it does not depend
on how a stream is cut into blocks. `batched` has the same density in 64 bits and log space.
"""

import math

import numpy as np

from glabcjax.proposals.mixture import TAIL_SHARE, Tailed, tailed_log_density

ELEMENTS = 2**16  # of the whitened gaps held at once, which then stay in the cache
WORD = 2.0**-32
LARGEST_HALF = 60  # beyond this a Gaussian is lost beside its own tail, and exp would be slow
SMALLEST_SUM = 1e-18  # of scaled densities, below which a row is worked out again in log space


class VectorisedMixture:
    def __init__(self, mixture: Tailed, prior_share: float) -> None:
        core, tails = mixture.core, mixture.tails
        used, real = np.asarray(core.log_heights) > -np.inf, core.centre.dtype
        self.size, self.centre, self.prior_share = len(core.centre), core.centre, float(prior_share)
        light, heavy = (np.diff(part.cumulative.astype(float), prepend=0) for part in (core, tails))
        shares = np.r_[(1 - TAIL_SHARE) * light[used], TAIL_SHARE * heavy[used]]
        edges = prior_share + (1 - prior_share) * (np.cumsum(shares) - shares) / shares.sum()
        self.edges = np.minimum(edges / WORD, 2**32 - 1).astype(np.uint32)[:, None]
        # A word falls in the prior's place, then in a Gaussian's, then in a tail's.
        places = np.flatnonzero(used)[np.r_[0, : used.sum(), : used.sum()]]
        self.means, self.factors = core.means[places].T.copy(), core.factors[places].T.copy()
        whitening = np.concatenate([core.inverses, -core.whitened_means[..., None]], axis=2)[used]
        self.whitening = (0.5**0.5 * whitening).swapaxes(0, 1).reshape(-1, self.size + 1)
        self.heights = [part.log_heights[used, None].astype(float) for part in (core, tails)]
        logs = np.r_[
            self.heights[0] + math.log(1 - TAIL_SHARE),
            self.heights[1] + math.log(TAIL_SHARE) + math.lgamma(1 + self.size / 2),
        ]
        self.top, self.scaled = float(logs.max()), np.exp(logs - logs.max())[:, 0].astype(real)

    @property
    def num_words(self) -> int:
        """Of 32 bits, for each candidate: its place, its stretch, and pairs for normal draws."""
        return 2 + self.size + self.size % 2

    def draw(self, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points as columns, and the candidates that are left for the prior to fill."""
        words, real = words.T.copy(), self.centre.dtype
        places = (words[0] >= self.edges).view(np.uint8).sum(axis=0, dtype=np.uint8)
        uniforms = (words[2:].astype(real) + 0.5) * WORD
        radii, angles = np.sqrt(-2 * np.log(uniforms[::2])), 2 * math.pi * uniforms[1::2]
        heavy = np.flatnonzero(places > len(self.edges) // 2)
        radii[:, heavy] /= np.sqrt(-np.log((words[1].take(heavy) + 0.5) * WORD))
        white = np.concatenate([radii * np.cos(angles), radii * np.sin(angles)])  # Box-Muller
        index = places.astype(np.intp)
        points = self.means.take(index, axis=1, mode="clip")
        for column, factors in enumerate(self.factors):
            points[column:] += factors[column:].take(index, axis=1, mode="clip") * white[column]
        return points, np.flatnonzero(places == 0)

    def log_prob(self, points: np.ndarray) -> np.ndarray:
        """Of the fitted part, at columns."""
        step = max(ELEMENTS // len(self.whitening), 256)
        gaps = np.ones((self.size + 1, points.shape[1]), self.centre.dtype)
        np.subtract(points, self.centre[:, None], out=gaps[:-1])
        with np.errstate(all="ignore"):
            starts = range(0, points.shape[1], step)
            sums = np.concatenate([self._sum(gaps[:, at : at + step]) for at in starts])
            logs, far = np.log(sums) + self.top, np.flatnonzero(sums < SMALLEST_SUM)
            if len(far):
                halves = self._halves(gaps[:, far].astype(float))
                logs[far] = tailed_log_density(self.heights[0], self.heights[1], halves, self.size)
        return logs

    def log_ratio(self, log_prob: np.ndarray, log_prior: np.ndarray, floor: float) -> np.ndarray:
        """log prior - log proposal, from the fitted part's density."""
        share = self.prior_share
        with np.errstate(invalid="ignore"):
            odds = log_prob - log_prior + math.log((1 - share) / share)
        odds[~(log_prior >= floor) | np.isnan(odds)] = -np.inf
        lesser = np.exp(-np.minimum(abs(odds), LARGEST_HALF))
        ratios = -math.log(share) - np.maximum(odds, 0) - np.log(1 + lesser)
        ratios[~(log_prior > -np.inf)] = -np.inf
        return ratios

    def _halves(self, gaps: np.ndarray) -> np.ndarray:
        white = self.whitening @ gaps
        halves, *others = np.square(white, out=white).reshape(self.size, -1, gaps.shape[1])
        for other in others:
            halves += other
        return halves

    def _sum(self, gaps: np.ndarray) -> np.ndarray:
        halves = self._halves(gaps)
        terms = np.empty((2, *halves.shape), halves.dtype)
        np.exp(np.negative(np.minimum(halves, LARGEST_HALF, out=terms[0]), out=terms[0]), terms[0])
        base = np.divide(1, np.add(halves, 1, out=halves), out=halves)
        np.multiply(base, np.sqrt(base) if self.size % 2 else base, out=terms[1])
        for _ in range(self.size // 2 - 1 + self.size % 2):
            terms[1] *= base
        return self.scaled @ terms.reshape(len(self.scaled), -1)
