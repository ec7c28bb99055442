"""Gaussian-process regression of outputs on standardised parameters.

The covariance is that of a constant, a straight line, a Matérn curve, and noise whose level varies
with the parameters. A few outputs get a kernel each, and many share one. Arrays have the kernels
along their first axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glabcjax.basics.arrays import Either, Numbers, matmul, namespace

MOST_KERNELS = 24
ITERATIONS = 50
LEVEL = 4.0  # the constant's prior variance, for outputs of unit spread
NUGGET = 1e-5  # of the curve's variance, under which 32 bits cannot tell what is left open
NOISE_RANGE = 6.0  # in log variance, either way from that at the centre


class Kernels(NamedTuple):
    slopes: Numbers  # the line's variance along each input
    precisions: Numbers  # the curve's inverse squared length along each
    curve: Numbers  # its variance
    log_noise: Numbers  # coefficients on `_noise_terms`

    @classmethod
    def of(cls, table: np.ndarray, size: int) -> "Kernels":
        slopes, precisions, curve, log_noise = np.split(table, [size, 2 * size, 2 * size + 1], 1)
        return cls(np.exp(slopes), np.exp(precisions), np.exp(curve), log_noise)

    def distances(self, first: Either, second: Numbers) -> Either:
        xp = namespace(first)
        squares = matmul((first[:, None] - second) ** 2, self.precisions.T)
        return xp.sqrt(5 * xp.moveaxis(squares, -1, 0) + 1e-12)

    def between(self, first: Either, second: Numbers) -> Either:
        distances = self.distances(first, second)
        curve = (1 + distances + distances**2 / 3) * namespace(first).exp(-distances)
        line = matmul(first * self.slopes[:, None], second.T)
        return LEVEL + line + self.curve[..., None] * curve

    def variance(self, inputs: Either) -> Either:
        return LEVEL + matmul(self.slopes, inputs.T**2) + self.curve

    def noise(self, inputs: Either) -> Either:
        xp = namespace(inputs)
        change = matmul(self.log_noise[:, 1:], _noise_terms(inputs)[:, 1:].T)
        noise = xp.exp(self.log_noise[:, :1] + xp.clip(change, -NOISE_RANGE, NOISE_RANGE))
        return noise + NUGGET * (1 + self.curve)


class GaussianProcess(NamedTuple):
    """Conditioned on some rows. Any further slots are empty, so that its shapes last."""

    kernels: Kernels
    inputs: Numbers
    whiten: Numbers  # the inverse root of the rows' covariance
    white: Numbers  # their outputs under that, shaped (kernel, row, output)

    @classmethod
    def of(
        cls, kernels: Kernels, inputs: np.ndarray, outputs: np.ndarray, roughness: np.ndarray
    ) -> "GaussianProcess":
        """`roughness` is a factor on each row's noise."""
        covariance = kernels.between(inputs, inputs)
        covariance += (roughness * kernels.noise(inputs))[..., None] * np.eye(len(inputs))
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        return cls(kernels, inputs, whiten, whiten @ _by_kernel(outputs, len(whiten)))

    def __call__(self, inputs: Either) -> tuple[Either, Either]:
        """A new simulation's mean and variance, each shaped (row, output)."""
        projected = self.project(inputs)
        return self._by_output(matmul(projected, self.white), self._variance(inputs, projected))

    def without_own(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At inputs shaped (row, negative, number), with each of the last rows left out."""
        count, negatives, size = inputs.shape
        flat = inputs.reshape(-1, size)
        projected = self.project(flat)
        columns = self.whiten.mT[:, -count:]
        columns = columns / np.linalg.norm(columns, axis=2, keepdims=True)
        by_row = projected.reshape(len(columns), count, negatives, -1)
        shares = (by_row @ columns[..., None]).reshape(len(columns), -1)
        misses = np.repeat(columns @ self.white, negatives, axis=1)
        means = projected @ self.white - shares[..., None] * misses
        means, variances = self._by_output(means, self._variance(flat, projected) + shares**2)
        return means.reshape(count, negatives, -1), variances.reshape(count, negatives, -1)

    def worth(self, candidates: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """By how much a simulation at each candidate would cut the variance at the targets.

        It is a share of that variance, averaged over the targets and kernels (Cohn 1996).
        """
        first = self.project(candidates)
        second = self.project(targets)
        covariances = self.kernels.between(candidates, targets) - first @ second.mT
        shares = covariances**2 / self._variance(targets, second)[:, None]
        return (shares.mean(axis=2) / self._variance(candidates, first)).mean(axis=0)

    def project(self, inputs: Either) -> Either:
        """Rows whose products are the covariance that the simulations explain."""
        return matmul(self.kernels.between(inputs, self.inputs), self.whiten.mT)

    def in_slots(self, slots: int) -> "GaussianProcess":
        spare = slots - len(self.inputs)
        tables = (
            np.pad(self.inputs, ((0, spare), (0, 0))),
            np.pad(self.whiten, ((0, 0), (0, spare), (0, spare))),
            np.pad(self.white, ((0, 0), (0, spare), (0, 0))),
        )
        kernels = Kernels(*(np.asarray(table, np.float32) for table in self.kernels))
        return GaussianProcess(kernels, *(table.astype(np.float32) for table in tables))

    def _variance(self, inputs: Either, projected: Either) -> Either:
        left_open = self.kernels.variance(inputs) - (projected**2).sum(axis=2)
        return namespace(inputs).maximum(left_open, 0) + self.kernels.noise(inputs)

    @staticmethod
    def _by_output(means: Either, variances: Either) -> tuple[Either, Either]:
        xp = namespace(means)
        variances = xp.broadcast_to(variances[..., None], means.shape)
        rows = means.shape[1]
        return means.swapaxes(0, 1).reshape(rows, -1), variances.swapaxes(0, 1).reshape(rows, -1)


def fit_kernels(
    inputs: np.ndarray, outputs: np.ndarray, keep_going: Callable[[], bool] = lambda: True
) -> Kernels:
    """The most probable ones. Each is drawn towards what all outputs have in common."""
    from scipy import optimize

    count, size = inputs.shape
    kernels = outputs.shape[1] if outputs.shape[1] <= MOST_KERNELS else 1
    targets = _by_kernel(outputs, kernels)
    centre, shared, own = _prior(size)
    spreads = np.vstack([shared, np.tile(own, (kernels, 1))])
    squares = ((inputs[:, None] - inputs) ** 2).reshape(-1, size)
    terms = _noise_terms(inputs)

    def unpack(white: np.ndarray) -> Kernels:
        changes = white.reshape(spreads.shape) * spreads
        return Kernels.of(centre + changes[0] + changes[1:], size)

    def cost(white: np.ndarray) -> tuple[float, np.ndarray]:
        fit = unpack(white)
        distances = fit.distances(inputs, inputs)
        decay = fit.curve[..., None] * np.exp(-distances)
        curve = decay * (1 + distances + distances**2 / 3)
        noise = fit.noise(inputs)
        line = inputs * fit.slopes[:, None] @ inputs.T
        inverse, log_determinant = _inverted(LEVEL + line + curve, noise)
        solved = inverse @ targets
        pull = (targets.shape[2] * inverse - solved @ solved.mT) / 2
        steepness = (pull * decay * (1 + distances)).reshape(kernels, -1)
        slopes = np.hstack(
            [
                fit.slopes * (pull @ inputs * inputs).sum(axis=1),
                -5 / 6 * fit.precisions * (steepness @ squares),
                (pull * curve).sum(axis=(1, 2))[:, None],
                np.diagonal(pull, axis1=1, axis2=2) * noise @ terms,
            ]
        )
        slopes = np.vstack([slopes.sum(axis=0), slopes]) * spreads
        total = np.sum(targets * solved) + targets.shape[2] * log_determinant + white @ white
        return total / 2, slopes.ravel() + white

    def stop_if_late(_: np.ndarray) -> None:
        if not keep_going():
            raise StopIteration

    found = optimize.minimize(
        cost,
        np.zeros(spreads.size),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(-4, 4),
        callback=stop_if_late,
        options={"maxiter": ITERATIONS, "ftol": 1e-5},
    )
    return unpack(found.x)


def _prior(size: int) -> np.ndarray:
    """Of the logarithms: the mean, and the spread of the common part and of an output's own."""
    rows = [
        *[(np.log(0.5 / size), 1.0, 2.0)] * size,
        *[(np.log(0.3 / size), 1.0, 1.0)] * size,
        (np.log(0.3), 2.0, 1.0),
        (np.log(0.1), 2.5, 1.5),
        *[(0.0, 0.7 / size**0.5, 0.3 / size**0.5)] * size,
        (0.0, 0.4, 0.15),
    ]
    return np.transpose(rows)


def _inverted(covariances: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, float]:
    """With the noise added: the inverses, and the sum of the log determinants."""
    from scipy.linalg import lapack

    count = covariances.shape[1]
    covariances.reshape(len(noise), -1)[:, :: count + 1] += noise
    roots = np.linalg.cholesky(covariances)
    whitens = np.array([lapack.dtrtri(root, lower=1)[0] for root in roots])
    return whitens.mT @ whitens, 2 * np.log(np.diagonal(roots, axis1=1, axis2=2)).sum()


def _noise_terms(inputs: Either) -> Either:
    """A constant, the inputs, and how far out they lie."""
    xp = namespace(inputs)
    squares = (inputs**2).mean(axis=1, keepdims=True)
    return xp.concatenate([xp.ones_like(squares), inputs, 2 * xp.log1p(squares) - 1], axis=1)


def _by_kernel(outputs: np.ndarray, kernels: int) -> np.ndarray:
    return outputs.reshape(len(outputs), kernels, -1).swapaxes(0, 1)
