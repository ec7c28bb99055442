"""The earlier values that each value goes with, wherever they stand (Vecchia 1988).

Neighbouring districts, pupils of one school and visits close in time are correlated, and the
learner is told none of that. The simulations show it, in the products of their residuals.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers
from glabcjax.learning.regression.standardise import some_rows, whitening
from glabcjax.learning.regression.stepwise import ALL_PAIRS, MOST_LINKS, as_matrix, regress

NUM_RULES = 4
WIDTHS = 8, MOST_LINKS
FARTHEST = 5.0  # standard deviations, to which a residual is cut
LEAST_EXPLAINED = 0.002  # of a value's variance, on average; less does not move a posterior
FAINTEST = 1e-3  # of a mean weight; links that chance made leave less
PAIRED_ROWS = 4000  # whose products with one another show the directions
CLEARLY = 3.0  # standard errors, by which a direction stands out from the strongest of noise


class Links(NamedTuple):
    """Linear predictions of each value. The first rule is the best one over the whole design.

    The others are its slopes along the directions of the parameters that change it most, or zero.
    """

    earlier: Numbers  # places, shaped (link, place)
    weights: Numbers  # shaped (rule, link, place)

    def __call__(self, series: Array) -> Array:
        """Of one series, shaped (rule, place)."""
        return (series[self.earlier] * self.weights).sum(axis=1)

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        """On the host, shaped (rule, row, place)."""
        earlier = np.asarray(self.earlier).T
        rules = [as_matrix(earlier, own.T, len(earlier)) for own in np.asarray(self.weights)]
        return np.array([rows @ rule.T for rule in rules])


class Linked(NamedTuple):
    links: Links
    log_variances: np.ndarray  # of what the first rule leaves, and then its slopes; by place


class Residuals(NamedTuple):
    inputs: np.ndarray
    values: np.ndarray  # shaped (row, place)


def fit_links(training: Residuals, held_out: Residuals, columns: np.ndarray) -> Linked | None:
    """None if the values tell next to nothing of one another."""
    spread = _sizes(training.values)
    values = np.clip(training.values / spread, -FARTHEST, FARTHEST)
    values /= _sizes(values)
    centre = training.inputs.mean(axis=0)
    inputs = training.inputs - centre
    fit = regress(values, values, inputs[:, :0])
    innovations = values - values @ as_matrix(fit.earlier, fit.slopes[0], len(spread)).T
    left = _sizes(innovations)

    directions = _directions(inputs, innovations / left)
    scores = inputs @ directions
    if scores.size:
        fit = regress(values, innovations, scores)
    if fit.explained.mean() < LEAST_EXPLAINED:
        return None

    weights = fit.slopes * spread[:, None] / spread[fit.earlier]
    log_variances = np.vstack(
        [2 * np.log(left), scores.T @ (innovations / left) ** 2 / len(scores)]
    )
    log_variances = np.pad(log_variances, ((0, NUM_RULES - len(weights)), (0, 0)))
    own = Linked(_links(fit.earlier, weights), log_variances)
    shared = Linked(_links(*_by_offset(fit.earlier, weights, columns)), 0 * log_variances)
    rows = np.clip(held_out.values, -FARTHEST * spread, FARTHEST * spread)
    factors = np.column_stack([np.ones(len(rows)), (held_out.inputs - centre) @ directions])

    def loss(linked: Linked) -> float:
        expected = np.einsum("ik,kij->ij", factors, linked.links.of_rows(rows)[: len(weights)])
        return float(np.log(_sizes(rows - expected)).mean())

    return own if loss(own) < loss(shared) - LEAST_EXPLAINED / 2 else shared


def _links(earlier: np.ndarray, weights: np.ndarray) -> Links:
    """From weights shaped (rule, place, link), in shapes that a refit seldom changes."""
    needed = np.flatnonzero(weights.any(axis=(0, 1))).max(initial=0) + 1
    width = min(own for own in WIDTHS if own >= needed)
    weights = np.pad(weights[..., :width].mT, ((0, NUM_RULES - len(weights)), (0, 0), (0, 0)))
    return Links(earlier[:, :width].T.astype(np.int32), weights.astype(np.float32))


def _by_offset(
    earlier: np.ndarray, weights: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean weights for the same steps back. A regular series needs no more."""
    size, most = earlier.shape
    places = np.arange(size)[:, None]
    offsets = np.maximum(places - earlier, 0)
    steps = np.zeros_like(earlier)
    shared = np.zeros_like(weights)
    for column in np.unique(columns[columns >= 0]):
        own = columns == column
        sums = np.array(
            [np.bincount(offsets[own].ravel(), rule[own].ravel(), size) for rule in weights]
        )
        strongest = np.argsort(-(sums**2).sum(axis=0))[:most]
        steps[own] = strongest
        means = sums[:, strongest] / np.maximum((places[own] >= strongest).sum(axis=0), 1)
        shared[:, own] = (means * (abs(means).max(axis=0) > FAINTEST))[:, None]
    return np.maximum(places - steps, 0), shared * (steps <= places)


def _directions(inputs: np.ndarray, innovations: np.ndarray) -> np.ndarray:
    """From centred inputs to white coordinates along which the correlations clearly change.

    With white parameters z, those slopes are E[z e e']. Their inner products need only the inner
    products of rows, and so no matrix with an entry for each pair of places.
    """
    whiten = whitening(inputs, 1e-3)
    few = some_rows(inputs, PAIRED_ROWS) @ whiten
    rows = some_rows(innovations, PAIRED_ROWS)[:, :ALL_PAIRS]
    squares = rows**2
    kernel = (rows @ rows.T) ** 2 - squares @ squares.T
    np.fill_diagonal(kernel, 0)
    strengths, directions = np.linalg.eigh(few.T @ kernel @ few / len(few))
    noise = kernel.std() * (2 * len(strengths) ** 0.5 + 2**0.5 * CLEARLY)
    count = min(np.sum(strengths > noise), NUM_RULES - 1)
    return (whiten @ directions[:, ::-1][:, :count]).astype(np.float32)


def _sizes(table: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", table, table) / len(table)) + np.float32(1e-12)
