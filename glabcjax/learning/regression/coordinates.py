"""The parameters as regressions and networks see them."""

from typing import NamedTuple

import numpy as np

from glabcjax.basics.arrays import Either, Numbers, matmul, namespace
from glabcjax.learning.regression.standardise import fit_standardiser, some_rows, whitening
from glabcjax.learning.regression.terms import hubs_first
from glabcjax.learning.regression.trend import Trend
from glabcjax.model.decoding import Parameters
from glabcjax.model.space import Space
from glabcjax.storage.frozen.scaling import Standardiser, tame

MOST_OUTPUTS = 64  # that vote on each coordinate
QUIETEST = 0.01  # of an output's mean squared residual: keeps the logarithm of a small one in check
MOST_CATEGORIES = 64  # that get an input each; more are taken as numbers
UNLIKE = 0.2  # in spreads, by which a logarithm must differ from both other scales to be offered
TIGHTER = 0.8  # the spread of rows around a circle over that along a line, from which it is offered


class Scales(NamedTuple):
    """How each coordinate is read."""

    natural: Numbers  # which take their own scale
    logged: Numbers  # and which its logarithm
    seam: Numbers  # for one whose two bounds are joined: where the circle is cut instead; or -1

    def __call__(self, parameters: Parameters) -> np.ndarray:
        xp = namespace(parameters.vector)
        values = xp.where(self.natural, parameters.natural, parameters.vector)
        values = xp.where(self.logged, _log(parameters.natural), values)
        around = (share_of(parameters.vector) - self.seam) % 1
        return xp.where(self.seam < 0, values, around)


class Coordinates(NamedTuple):
    """Each parameter on the scale that suits it, or as marks of its categories, whitened."""

    scales: Scales
    source: Numbers  # each input's coordinate
    category: Numbers  # that an input marks; -1 if it is a number
    standard: Standardiser
    mean: Numbers
    whiten: Numbers

    @classmethod
    def of(
        cls, parameters: Parameters, outputs: np.ndarray, space: Space | None = None
    ) -> "Coordinates":
        """`space` tells which parameters are angles or categories."""
        none = np.zeros(parameters.vector.shape[1], int)
        outputs = voters(outputs)
        scales = _choose_scales(parameters, outputs)
        if space is not None:
            around = opposite(share_of(parameters.vector)).astype(scales.seam.dtype)
            scales = scales._replace(seam=np.where(space.circular, around, scales.seam))
        source, category = _spread_out(none if space is None else space.categories)
        values = _marked(scales(parameters), source, category)
        standard = fit_standardiser(values)
        values = standard(values)
        mean = values.mean(axis=0)
        order = hubs_first(values - mean, outputs)
        standard = Standardiser(standard.centre[order], standard.spread[order])
        whiten = whitening((values - mean)[:, order], 1e-3)
        return cls(scales, source[order], category[order], standard, mean[order], whiten)

    def __call__(self, parameters: Parameters) -> np.ndarray:
        values = self.standard(_marked(self.scales(parameters), self.source, self.category))
        return tame(matmul(values - self.mean, self.whiten))


def voters(outputs: np.ndarray) -> np.ndarray:
    """The columns that have a say in the coordinates."""
    return outputs[:, :: -(-outputs.shape[1] // MOST_OUTPUTS)]


def _spread_out(categories: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An input for each number, and for each category but the first."""
    marks = [range(1, count) if 2 < count <= MOST_CATEGORIES else [-1] for count in categories]
    return np.repeat(np.arange(len(marks)), list(map(len, marks))), np.concatenate(marks)


def _marked(values: Either, source: Numbers, category: Numbers) -> Either:
    values = values[:, source]
    return namespace(values).where(category < 0, values, values == category)


def share_of(vectors: Either) -> Either:
    """How far a parameter with two bounds lies from the lower to the upper."""
    return 0.5 + 0.5 * namespace(vectors).tanh(vectors / 2)


def _log(values: Either) -> Either:
    xp = namespace(values)
    tiny = np.finfo(values.dtype).tiny
    is_positive = values > tiny  # at a floor alone, the second derivative would be NaN
    return xp.where(is_positive, xp.log(xp.where(is_positive, values, 1)), np.log(tiny))


def _choose_scales(parameters: Parameters, outputs: np.ndarray) -> Scales:
    """Choose, one parameter at a time, the scale on which the outputs are more linear.

    The logarithm of their noise votes too. Without it, a parameter that only sets the noise
    would get its scale by chance.
    """
    outputs = some_rows(outputs)
    vectors = some_rows(parameters.vector)
    naturals = some_rows(parameters.natural)
    free = _standard(vectors)
    own = _standard(naturals)
    squares = Trend.fit(free, outputs)[1] ** 2
    noise = np.log(squares + QUIETEST * squares.mean(axis=0) + 1e-30)
    outputs = np.hstack([outputs, noise])
    outputs = outputs - outputs.mean(axis=0)

    def misfit(inputs: np.ndarray) -> float:
        inputs = inputs - inputs.mean(axis=0)
        fit = np.linalg.lstsq(inputs.T @ inputs, inputs.T @ outputs)[0]
        return float(np.log(((outputs - inputs @ fit) ** 2).mean(axis=0) + 1e-9).sum())

    is_whole = np.all(naturals == np.round(vectors), axis=0)
    is_bounded = ~is_whole & (abs(free - own).max(axis=0) > 1e-3)
    natural = is_whole.copy()  # an integer has no cell to the data
    inputs = np.where(natural, own, free)

    def improves(column: np.intp, values: np.ndarray) -> bool:
        other = inputs.copy()
        other[:, column] = values[:, column]
        if misfit(other) >= misfit(inputs):
            return False
        inputs[:] = other
        return True

    for column in np.flatnonzero(is_bounded):
        natural[column] = improves(column, own)
    logged = np.zeros_like(natural)
    logs = _standard(_log(naturals))
    is_new = np.minimum(abs(logs - free).max(axis=0), abs(logs - own).max(axis=0)) > UNLIKE
    for column in np.flatnonzero(is_new & is_bounded & (naturals > 0).all(axis=0)):
        logged[column] = improves(column, logs)
    seam = _seams(vectors, naturals)
    around = _standard((share_of(vectors) - seam) % 1)
    for column in np.flatnonzero(seam >= 0):
        if not improves(column, around):
            seam[column] = -1
    return Scales(natural, logged, seam)


def _seams(vectors: np.ndarray, naturals: np.ndarray) -> np.ndarray:
    shares = share_of(vectors.astype(float))
    has_bounds = abs(_standard(shares) - _standard(naturals)).max(axis=0) < 0.01
    return np.where(has_bounds, tighter_seam(shares), -1).astype(vectors.dtype)


def tighter_seam(shares: np.ndarray) -> np.ndarray:
    """For a column in [0, 1] whose rows gather at both ends, the point opposite; or else -1.

    An angle's do when it lies near ±π. Cutting the circle there loses nothing, whether or not the
    column is an angle, since the map is still one to one.
    """
    seam = opposite(shares)
    is_tighter = ((shares - seam) % 1).std(axis=0) < TIGHTER * shares.std(axis=0)
    return np.where(is_tighter, seam, -1)


def opposite(shares: np.ndarray) -> np.ndarray:
    """To each column's mean direction, on a circle of length 1."""
    return (np.angle(np.exp(2j * np.pi * shares).mean(axis=0)) / (2 * np.pi) + 0.5) % 1


def _standard(values: np.ndarray) -> np.ndarray:
    return fit_standardiser(values)(values).astype(float)
