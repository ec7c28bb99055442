"""The density of what a regression leaves, from each row's miss when it was left out.

It is a Student distribution. For very few outputs it is mixed with a kernel about each miss, which
follows noise of any shape.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from glabcjax.basics.arrays import Either, Numbers, matmul, namespace
from glabcjax.proposals.em import log_sum

FREEDOMS = (2.0, 4.0, 8.0, 20.0, 60.0)
SHRINKAGES = (1.0, 0.8, 0.5, 0.25, 0.1, 0.03, 0.003)  # of the correlations
MOST_FOR_KERNELS = 3  # outputs
NEIGHBOURS = (6, 12, 24)  # that shape a kernel
KERNEL_SHARES = (0.5, 0.9)
CLEAR_GAIN = 3.0  # in log likelihood, for which the kernels are used
EMPTY = -1e4  # the log height of a slot with no kernel


class ResidualDensity(NamedTuple):
    whiten: Numbers
    freedom: Numbers | float
    log_height: Numbers | float  # of the Student part, with its share
    centres: Numbers  # of the kernels, among whitened residuals
    whitens: Numbers
    log_heights: Numbers

    def log_density(self, residuals: Either, omitted: np.ndarray | float = 0.0) -> Either:
        """Of rows, up to a constant. `omitted` is added to the log of each kernel at each row."""
        xp = namespace(residuals)
        white = matmul(residuals, self.whiten)
        student = self.log_height + _student((white**2).sum(axis=1), self.freedom, white.shape[1])
        if not len(self.centres):
            return student
        gaps = matmul(white - self.centres[:, None], self.whitens)
        kernels = self.log_heights[:, None] - (gaps**2).sum(axis=2) / 2 + omitted
        return xp.asarray(log_sum(xp.concatenate([student[None], kernels])))

    def without_own(self, residuals: np.ndarray) -> np.ndarray:
        """At the last rows' residuals, shaped (row, negative, output), each without its kernel."""
        count, negatives, size = residuals.shape
        is_own = np.eye(len(self.centres), count, count - len(self.centres))
        omitted = np.repeat(EMPTY * is_own, negatives, axis=1)
        return self.log_density(residuals.reshape(-1, size), omitted).reshape(count, negatives)

    def in_slots(self, slots: int) -> "ResidualDensity":
        spare = slots - len(self.centres) if len(self.centres) else 0
        fitted = self._replace(
            centres=np.pad(self.centres, ((0, spare), (0, 0))),
            whitens=np.pad(self.whitens, ((0, spare), (0, 0), (0, 0))),
            log_heights=np.pad(self.log_heights, (0, spare), constant_values=EMPTY),
        )
        return ResidualDensity(*(np.asarray(part, np.float32) for part in fitted))


def fit_residuals(misses: np.ndarray) -> tuple[ResidualDensity, np.ndarray]:
    """The density, and how much noisier than usual each row seems to be."""
    count, size = misses.shape
    options = [_fit_student(misses, *own) for own in itertools.product(FREEDOMS, SHRINKAGES)]
    _, freedom, covariance = max(options, key=lambda option: option[0])
    whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
    white = misses @ whiten
    roughness = (freedom + (white**2).sum(axis=1)) / (freedom + size)
    height = _log_height(freedom, size)
    plain = ResidualDensity(
        whiten, freedom, height, white[:0], np.zeros((0, size, size)), white[:0, 0]
    )
    if size > MOST_FOR_KERNELS:
        return plain, roughness

    gaps = white - white[:, None]
    nearest_first = (gaps**2).sum(axis=2).argsort(axis=1)
    whitens = np.broadcast_to(np.eye(size), (count, size, size))
    best = plain._replace(centres=white, whitens=whitens, log_heights=np.full(count, EMPTY))
    top = best.without_own(misses[:, None]).sum() + CLEAR_GAIN
    for neighbours, share in itertools.product(NEIGHBOURS, KERNEL_SHARES):
        near = np.take_along_axis(gaps, nearest_first[:, 1 : neighbours + 1, None], axis=1)
        covariances = near.mT @ near / near.shape[1] / 2
        spreads = np.trace(covariances, axis1=1, axis2=2)[:, None, None]
        covariances += (spreads / neighbours**1.5 + 1e-3) * np.eye(size)
        whitens = np.linalg.inv(np.linalg.cholesky(covariances)).mT
        heights = np.linalg.slogdet(whitens)[1] - size / 2 * math.log(2 * math.pi)
        heights += math.log(share / count)
        mixed = ResidualDensity(
            whiten, freedom, height + math.log1p(-share), white, whitens, heights
        )
        # A miss also shaped its neighbours' kernels, which flatters them by about this much.
        score = mixed.without_own(misses[:, None]).sum() - count * size / (2 * neighbours)
        if score > top:
            best = mixed
            top = score
    return best, roughness


def _fit_student(
    misses: np.ndarray, freedom: float, shrinkage: float
) -> tuple[float, float, np.ndarray]:
    """The log likelihood with each row left out in turn, the freedom, and the scale matrix."""
    count, size = misses.shape
    weights = np.ones(count)
    for _ in range(5):
        scatter = misses.T * weights @ misses / count
        covariance = (1 - shrinkage) * scatter + np.diag(shrinkage * np.diag(scatter) + 1e-4)
        squares = (misses * np.linalg.solve(covariance, misses.T).T).sum(axis=1)
        kept = np.maximum(1 - (1 - shrinkage) * weights * squares / count, 1e-3)
        weights = (freedom + size) / (freedom + squares / kept)
    squares /= kept
    logs = _student(squares, freedom, size) - np.log(kept) / 2
    score = logs.mean() + _log_height(freedom, size) - np.linalg.slogdet(covariance)[1] / 2
    return float(score), freedom, covariance


def _student(squares: Either, freedom: Numbers | float, size: int) -> Either:
    return -(freedom + size) / 2 * namespace(squares).log1p(squares / freedom)


def _log_height(freedom: float, size: int) -> float:
    gammas = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2)
    return gammas - size / 2 * math.log(freedom * math.pi)
