"""The parameters as regressions see them, and a quadratic trend of the outputs on them."""

from typing import NamedTuple

import numpy as np

from glabcjax.learning.ridge import ridge
from glabcjax.learning.standardise import fit_standardiser, some_rows, whitening
from glabcjax.model.decoding import Parameters
from glabcjax.storage.frozen.scaling import Standardiser, quadratic, tame

MOST_OUTPUTS = 64  # that vote on each coordinate
QUIETEST = 0.01  # of an output's mean squared residual: keeps the logarithm of a small one in check


class Coordinates(NamedTuple):
    """Each parameter on its own scale or the unconstrained one, whitened."""

    natural: np.ndarray  # which take their own scale
    standard: Standardiser
    mean: np.ndarray
    whiten: np.ndarray

    @classmethod
    def of(cls, parameters: Parameters, outputs: np.ndarray) -> "Coordinates":
        """Choose, one parameter at a time, the scale on which the outputs are more linear.

        The logarithm of their noise votes too. Without it, a parameter that only sets the noise
        would get its scale by chance.
        """
        outputs = some_rows(outputs)[:, :: -(-outputs.shape[1] // MOST_OUTPUTS)]
        both = [some_rows(part) for part in (parameters.vector, parameters.natural)]
        free, own = (fit_standardiser(part)(part).astype(float) for part in both)
        squares = Trend.fit(free, outputs)[1] ** 2
        noise = np.log(squares + QUIETEST * squares.mean(axis=0) + 1e-30)
        outputs = np.hstack([outputs, noise])
        outputs = outputs - outputs.mean(axis=0)

        def misfit(natural: np.ndarray) -> float:
            inputs = np.where(natural, own, free)
            inputs = inputs - inputs.mean(axis=0)
            fit = np.linalg.lstsq(inputs.T @ inputs, inputs.T @ outputs)[0]
            return float(np.log(((outputs - inputs @ fit) ** 2).mean(axis=0) + 1e-9).sum())

        natural = np.all(both[1] == np.round(both[1]), axis=0)  # an integer has no cell to the data
        for column in np.flatnonzero(~natural & (abs(free - own).max(axis=0) > 1e-3)):
            other = natural | (np.arange(len(natural)) == column)
            natural = other if misfit(other) < misfit(natural) else natural
        values = np.where(natural, parameters.natural, parameters.vector)
        standard = fit_standardiser(values)
        values = standard(values)
        mean = values.mean(axis=0)
        return cls(natural, standard, mean, whitening(values - mean, 1e-3))

    def __call__(self, parameters: Parameters) -> np.ndarray:
        values = self.standard(np.where(self.natural, parameters.natural, parameters.vector))
        return tame((values - self.mean) @ self.whiten).astype(np.float32)


class Trend(NamedTuple):
    """A quadratic in whitened parameters. Its second-order part is shrunk on its own."""

    intercept: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def fit(cls, inputs: np.ndarray, outputs: np.ndarray) -> tuple["Trend", np.ndarray]:
        """The trend, and each row's residual from a fit that left it out."""
        size, terms, level = inputs.shape[1], quadratic(inputs), outputs.mean(axis=0)
        centre = terms.mean(axis=0)
        lines, curves = np.split(terms - centre, [size], axis=1)
        shared = np.linalg.lstsq(lines.T @ lines, lines.T @ curves)[0]
        first = ridge(lines, outputs - level)
        rest = outputs - level - lines @ first.coefficients
        second = ridge(curves - lines @ shared, rest)
        linear = first.coefficients - shared @ second.coefficients
        coefficients = np.concatenate([linear, second.coefficients])
        inflation = 1 / (1 - min(size / len(inputs), 0.5))
        return cls(level - centre @ coefficients, coefficients), inflation * (
            rest - second.held_out
        )

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return self.intercept + quadratic(inputs) @ self.coefficients


def dependent_outputs(vectors: np.ndarray, gaps: np.ndarray, level: float) -> np.ndarray:
    """Which outputs have a location or spread that moves with the parameters, by rank tests."""
    from scipy.special import chdtrc
    from scipy.stats import rankdata

    inputs, outputs = (rankdata(v, axis=0) / (len(v) + 1) - 0.5 for v in (vectors, gaps))
    terms = (
        quadratic(inputs)
        if len(inputs) > 10 * inputs.shape[1] ** 2
        else np.hstack([inputs, inputs**2])
    )
    basis, p_values = np.linalg.qr(terms - terms.mean(axis=0))[0], []
    for values in (outputs, outputs**2):
        values = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-12)
        scores = (basis.T @ values) ** 2
        for count in (inputs.shape[1], len(scores)):
            p_values.append(chdtrc(count, scores[:count].sum(axis=0)))
    return np.min(p_values, axis=0) < level / len(p_values) / gaps.shape[1]
