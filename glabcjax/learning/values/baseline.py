"""Each output's own mean and scale as smooth functions of the parameters, by least squares.

    value = level + noise × (loadings · factors(θ) + exp(log_scale(θ)) × residual)

The network then only has to learn the residuals' density, which all outputs share.
"""

from typing import NamedTuple

import numpy as np

from glabcjax.basics.arrays import Either, Numbers, matmul, namespace
from glabcjax.learning.regression.ridge import ridge
from glabcjax.learning.values.pooling import denoised, pooled
from glabcjax.storage.frozen.scaling import quadratic

MOST_INTERACTING = 12  # parameters whose products are terms; beyond that, only their squares
SPARE_FACTORS = 6  # beyond one a parameter, for curvature
SIDE_FACTORS = 2  # of the scale, and as many of the point masses
LEAST_NOISE = 1e-3  # of an output's whole spread
OUTLIER = 3.0  # a row's variance over the expected, beyond which it counts for less


class Baseline(NamedTuple):
    level: Numbers
    noise: Numbers
    loadings: Numbers  # shaped (factor, place), each of unit mean square or zero
    coefficients: Numbers  # from terms to each factor, and then to the log scale
    intercepts: Numbers
    scale_range: Numbers  # of the log scale, within which it was seen

    def __call__(self, inputs: Either) -> tuple[Either, Either]:
        """The factors and the log scale, for rows of inputs."""
        both = matmul(terms_of(inputs), self.coefficients) + self.intercepts
        return both[:, :-1], namespace(inputs).clip(both[:, -1], *self.scale_range)


def terms_of(inputs: Either) -> Either:
    if inputs.shape[1] <= MOST_INTERACTING:
        return quadratic(inputs)
    return namespace(inputs).concatenate([inputs, inputs**2], axis=1)


class Fitted(NamedTuple):
    baseline: Baseline
    side_loadings: np.ndarray  # how the scale and the point masses vary, shaped (factor, place)


def fit_baseline(
    inputs: np.ndarray,
    values: np.ndarray,
    is_free: np.ndarray,
    columns: np.ndarray,
    known: np.ndarray,
) -> Fitted:
    """`values` count only where `is_free`. The rows of `known` are likely patterns of the means."""
    size = inputs.shape[1]
    terms = terms_of(inputs).astype(float)
    weights = np.ones(len(terms))
    noise = np.ones(values.shape[1], np.float32)
    for _ in range(3):
        design = _Design(terms, weights)
        level, projections = design.project(values)
        residuals = (values - level - design.basis @ projections / design.root) * is_free
        variances = ((residuals / noise) ** 2).sum(axis=1) / np.maximum(is_free.sum(axis=1), 1)
        logs = np.log(variances + 1e-4 * np.median(variances) + 1e-12)
        slopes = ridge(terms - terms.mean(axis=0), (logs - logs.mean())[:, None]).coefficients[:, 0]
        expected = np.clip(
            (terms - terms.mean(axis=0)) @ slopes, *np.quantile(logs - logs.mean(), [0, 1])
        )
        weights = np.exp(-np.maximum(expected, logs - logs.mean() - np.log(OUTLIER)))
        noise = place_noise(residuals, is_free, weights, columns)

    design = _Design(terms, weights)
    level, projections = design.project(values / noise)
    indicators = columns == np.unique(columns)[:, None]
    patterns = _orthonormal(np.vstack([indicators, indicators / noise, known / noise]))
    means = np.vstack([_denoised_about(part, patterns) for part in np.split(projections, [size])])
    strength = weights.sum() ** 0.5
    level = _denoised_about(strength * level[None], patterns)[0] / strength
    loadings = _leading(means, size + SPARE_FACTORS)
    coefficients = design.unmix @ (means @ loadings.T / loadings.shape[1])

    baseline = Baseline(
        level=level * noise,
        noise=noise,
        loadings=loadings,
        coefficients=np.column_stack([coefficients, slopes / 2]),
        intercepts=-np.append(design.centre @ coefficients, terms.mean(axis=0) @ slopes / 2),
        scale_range=np.array([expected.min() / 2 - 1, expected.max() / 2 + 1]),
    )
    sizes = abs(residuals / noise) * design.root
    even = _Design(terms, np.ones(len(terms)))
    sides = [_side_loadings(even, table.astype(np.float32)) for table in (sizes, ~is_free)]
    return Fitted(Baseline(*(np.asarray(part, np.float32) for part in baseline)), np.vstack(sides))


def wide_patterns(parameters: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The intercepts and slopes of a straight fit to rows from anywhere, shaped (pattern, place).

    Near the posterior a mean moves by a small part of the noise, so its slopes are hard to see.
    Where it is linear, as in a regression, the first rounds have shown them plainly.
    """
    is_usable = (abs(values) < 1e15).all(axis=1) & np.isfinite(parameters).all(axis=1)
    if is_usable.sum() < 4 * parameters.shape[1] + 8:
        return np.zeros((0, values.shape[1]))
    values = values[is_usable].astype(np.float32)
    centred = parameters[is_usable].astype(float) - np.median(parameters[is_usable], axis=0)
    reach = abs(centred).max(axis=0)
    terms = np.column_stack([np.ones(len(centred)), centred / np.where(reach > 0, reach, 1)])
    weights = 1 / (1 + np.mean(values.astype(float) ** 2, axis=1))
    for _ in range(3):
        root = weights[:, None] ** 0.5
        fit = (np.linalg.pinv(root * terms) * root.T).astype(np.float32) @ values
        variances = np.mean((values - terms.astype(np.float32) @ fit) ** 2, axis=1, dtype=float)
        weights = 1 / (variances + 0.01 * np.quantile(variances, 0.05) + 1e-12)
    return fit


class _Design:
    """Centred, weighted terms as an orthonormal basis, whose first columns span the linear ones."""

    def __init__(self, terms: np.ndarray, weights: np.ndarray) -> None:
        self.shares = (weights / weights.sum()).astype(np.float32)
        self.root = (weights[:, None] ** 0.5).astype(np.float32)
        self.centre = self.shares @ terms
        scaled = self.root * (terms - self.centre)
        gram = scaled.T @ scaled
        gram += np.diag(1e-6 * np.diag(gram) + 1e-9 * weights.sum())
        self.unmix = np.linalg.inv(np.linalg.cholesky(gram)).T
        self.basis = (scaled @ self.unmix).astype(np.float32)

    def project(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted mean of each column, and its coordinates in the basis."""
        return self.shares @ values, (self.root * self.basis).T @ values


def place_noise(
    residuals: np.ndarray, is_free: np.ndarray, weights: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The root mean square of each place's weighted residuals, pooled within columns."""
    logs = []
    for half in (slice(0, None, 2), slice(1, None, 2)):
        squares = weights[half].astype(np.float32) @ residuals[half] ** 2
        counts = is_free[half].sum(axis=0)
        usual = squares.sum() / max(counts.sum(), 1)
        is_scarce = counts < 10
        logs.append(
            np.log(np.where(is_scarce, usual, squares / np.maximum(counts, 1)) + LEAST_NOISE**2)
        )
    return np.exp(pooled(logs[0], logs[1], columns) / 2).astype(np.float32)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    _, strengths, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[strengths > 1e-5]


def _denoised_about(matrix: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """What lies along a few patterns is known far better than the rest."""
    along = matrix @ patterns.T
    rest = denoised(matrix - along @ patterns, matrix.shape[1] - len(patterns))
    return denoised(along) @ patterns + rest


def _leading(matrix: np.ndarray, count: int) -> np.ndarray:
    """`count` directions of the rows, each of unit mean square, or zero beyond the rank."""
    _, strengths, directions = np.linalg.svd(matrix, full_matrices=False)
    directions = directions[strengths > 1e-3][:count] * matrix.shape[1] ** 0.5
    return np.pad(directions, ((0, count - len(directions)), (0, 0)))


def _side_loadings(design: _Design, table: np.ndarray) -> np.ndarray:
    """How each place differs from the others in its response to the parameters."""
    table = table - table.mean(axis=0)
    table -= table.mean(axis=1, keepdims=True)
    spread = table.std(axis=0)
    projections = design.project(table / np.maximum(spread, 0.3 * spread.mean() + 1e-12))[1]
    return _leading(denoised(projections), SIDE_FACTORS)
