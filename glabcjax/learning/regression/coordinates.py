"""The parameters as regressions and networks see them."""

from typing import NamedTuple

import numpy as np

from glabcjax.basics.arrays import Numbers, matmul, namespace
from glabcjax.learning.regression.standardise import fit_standardiser, some_rows, whitening
from glabcjax.learning.regression.trend import Trend
from glabcjax.model.decoding import Parameters
from glabcjax.storage.frozen.scaling import Standardiser, tame

MOST_OUTPUTS = 64  # that vote on each coordinate
QUIETEST = 0.01  # of an output's mean squared residual: keeps the logarithm of a small one in check


class Coordinates(NamedTuple):
    """Each parameter on its own scale or the unconstrained one, whitened."""

    natural: Numbers  # which take their own scale
    standard: Standardiser
    mean: Numbers
    whiten: Numbers

    @classmethod
    def of(cls, parameters: Parameters, outputs: np.ndarray) -> "Coordinates":
        natural = _choose_scales(parameters, outputs)
        values = np.where(natural, parameters.natural, parameters.vector)
        standard = fit_standardiser(values)
        values = standard(values)
        mean = values.mean(axis=0)
        return cls(natural, standard, mean, whitening(values - mean, 1e-3))

    def __call__(self, parameters: Parameters) -> np.ndarray:
        xp = namespace(parameters.vector)
        values = self.standard(xp.where(self.natural, parameters.natural, parameters.vector))
        return tame(matmul(values - self.mean, self.whiten))


def _choose_scales(parameters: Parameters, outputs: np.ndarray) -> np.ndarray:
    """Choose, one parameter at a time, the scale on which the outputs are more linear.

    The logarithm of their noise votes too. Without it, a parameter that only sets the noise
    would get its scale by chance.
    """
    outputs = some_rows(outputs)[:, :: -(-outputs.shape[1] // MOST_OUTPUTS)]
    vectors = some_rows(parameters.vector)
    naturals = some_rows(parameters.natural)
    free = fit_standardiser(vectors)(vectors).astype(float)
    own = fit_standardiser(naturals)(naturals).astype(float)
    squares = Trend.fit(free, outputs)[1] ** 2
    noise = np.log(squares + QUIETEST * squares.mean(axis=0) + 1e-30)
    outputs = np.hstack([outputs, noise])
    outputs = outputs - outputs.mean(axis=0)

    def misfit(natural: np.ndarray) -> float:
        inputs = np.where(natural, own, free)
        inputs = inputs - inputs.mean(axis=0)
        fit = np.linalg.lstsq(inputs.T @ inputs, inputs.T @ outputs)[0]
        return float(np.log(((outputs - inputs @ fit) ** 2).mean(axis=0) + 1e-9).sum())

    natural = np.all(naturals == np.round(vectors), axis=0)  # an integer has no cell to the data
    for column in np.flatnonzero(~natural & (abs(free - own).max(axis=0) > 1e-3)):
        other = natural | (np.arange(len(natural)) == column)
        if misfit(other) < misfit(natural):
            natural = other
    return natural
