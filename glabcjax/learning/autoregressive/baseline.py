"""Each output's own mean and scale as smooth functions of the parameters, by least squares.

    value = level + noise × (loadings · factors(θ) + exp(log_scale(θ)) × residual)

The network then only has to learn the residuals' density, which all outputs share.
"""

from typing import NamedTuple

import numpy as np

from glabcjax.basics.arrays import Either, Numbers, matmul
from glabcjax.learning.autoregressive.pooling import denoised, noise_edge, pooled
from glabcjax.learning.autoregressive.scale import LogScale
from glabcjax.learning.regression.directions import strong_directions
from glabcjax.learning.regression.terms import hub_partners, terms_of
from glabcjax.storage.frozen.summaries import row_blocks

SPARE_FACTORS = 6  # beyond one a parameter, for curvature
SIDE_FACTORS = 2  # of the scale, and as many of the point masses
LEAST_NOISE = 1e-3  # of an output's whole spread


class Baseline(NamedTuple):
    level: Numbers
    noise: Numbers
    loadings: Numbers  # shaped (factor, place), each of unit mean square or zero
    coefficients: Numbers  # from terms to each factor
    intercepts: Numbers
    log_scale: LogScale

    def __call__(self, inputs: Either) -> tuple[Either, Either]:
        """The factors and the log scale, for rows of inputs."""
        terms = terms_of(inputs)
        return matmul(terms, self.coefficients) + self.intercepts, self.log_scale(terms)


class Fitted(NamedTuple):
    baseline: Baseline
    side_loadings: np.ndarray  # how the scale and the point masses vary, shaped (factor, place)


def fit_baseline(
    inputs: np.ndarray,
    values: np.ndarray,
    is_free: np.ndarray,
    columns: np.ndarray,
    known: np.ndarray,
    spread: np.ndarray,
) -> Fitted:
    """`values` count only where `is_free`. Each place's unit is its `spread`.

    The rows of `known` are likely patterns of the means.
    """
    size = inputs.shape[1]
    terms = terms_of(inputs).astype(float)
    weights = np.ones(len(terms))
    noise = np.ones(values.shape[1], np.float32)
    for _ in range(3):
        design = _Design(terms, weights)
        level, projections = design.project(values)
        residuals = (values - level - design.basis @ projections / design.root) * is_free
        variances = ((residuals / noise) ** 2).sum(axis=1) / np.maximum(is_free.sum(axis=1), 1)
        log_scale = LogScale.fit(terms, variances)
        log_scale = log_scale.shifted(-log_scale(terms).mean())  # the noise holds the unit
        weights = log_scale.weights(terms, variances / np.exp(np.log(variances + 1e-12).mean()))
        noise = place_noise(residuals, is_free, weights, columns, spread)

    design = _Design(terms, weights)
    level, projections = design.project(values / noise)
    indicators = columns == np.unique(columns)[:, None]
    patterns = _orthonormal(np.vstack([indicators, indicators / noise, known / noise]))
    lines = _denoised_about(projections[:size], patterns)
    gains = _gains(lines, projections[size:])
    means = np.vstack([lines, gains + _denoised_about(projections[size:] - gains, patterns)])
    strength = weights.sum() ** 0.5
    level = _denoised_about(strength * level[None], patterns)[0] / strength
    loadings = _leading(means, size + SPARE_FACTORS)
    coefficients = design.unmix @ (means @ loadings.T / loadings.shape[1])

    parts = level * noise, noise, loadings, coefficients, -design.centre @ coefficients
    level, noise, loadings, coefficients, intercepts = (part.astype(np.float32) for part in parts)
    baseline = Baseline(level, noise, loadings, coefficients, intercepts, log_scale)
    sizes = abs(residuals / noise) * design.root
    even = _Design(terms, np.ones(len(terms)))
    sides = [_side_loadings(even, table.astype(np.float32)) for table in (sizes, ~is_free)]
    return Fitted(baseline, np.vstack(sides))


def wide_patterns(parameters: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The intercepts and slopes of a straight fit to rows from anywhere, shaped (pattern, place).

    Near the posterior a mean moves by a small part of the noise, so its slopes are hard to see.
    Where it is linear, as in a regression, the first rounds have shown them plainly.
    """
    is_usable = (abs(values) < 1e15).all(axis=1) & np.isfinite(parameters).all(axis=1)
    if is_usable.sum() < 4 * parameters.shape[1] + 8:
        return np.zeros((0, values.shape[1]))
    values = values if is_usable.all() else values[is_usable]
    squares = np.einsum("ij,ij->i", values, values, dtype=float)
    centred = parameters[is_usable].astype(float) - np.median(parameters[is_usable], axis=0)
    reach = abs(centred).max(axis=0)
    terms = np.column_stack([np.ones(len(centred)), centred / np.where(reach > 0, reach, 1)])
    weights = 1 / (1 + squares / values.shape[1])
    for _ in range(3):
        root = weights[:, None] ** 0.5
        fit = (np.linalg.pinv(root * terms) * root.T).astype(np.float32) @ values
        misses = (
            values[at] - terms[at].astype(np.float32) @ fit for at in row_blocks(*values.shape)
        )
        variances = np.concatenate([np.mean(own**2, axis=1, dtype=float) for own in misses])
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
    residuals: np.ndarray,
    is_free: np.ndarray,
    weights: np.ndarray,
    columns: np.ndarray,
    units: np.ndarray,
) -> np.ndarray:
    """The root mean square of each place's weighted residuals, pooled within columns.

    They are pooled in the outputs' own `units`, where equal noise is equal whatever the signal.
    """
    logs = []
    for half in (slice(0, None, 2), slice(1, None, 2)):
        squares = weights[half].astype(np.float32) @ residuals[half] ** 2
        counts = is_free[half].sum(axis=0)
        usual = squares.sum() / max(counts.sum(), 1)
        is_emulated = counts < 10
        logs.append(
            np.log(np.where(is_emulated, usual, squares / np.maximum(counts, 1)) + LEAST_NOISE**2)
        )
    shift = 2 * np.log(units)
    log_variances = pooled(logs[0] + shift, logs[1] + shift, columns) - shift
    return np.exp(log_variances / 2).astype(np.float32)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    return strong_directions(rows, 1e-5)[2]


def _denoised_about(matrix: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """What lies along a few patterns is known far better than the rest."""
    along = matrix @ patterns.T
    rest = denoised(matrix - along @ patterns, matrix.shape[1] - len(patterns))
    return denoised(along) @ patterns + rest


def _gains(lines: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """The part of each hub's product that only scales the other parameter's own effect.

    That takes one number a product, so it shows long before a whole pattern would.
    """
    partners = hub_partners(len(lines))
    effects = lines[partners]
    own = curves[: len(partners)]
    shares = (own * effects).sum(axis=1) / ((effects**2).sum(axis=1) + 1e-12)
    return np.pad(shares[:, None] * effects, ((0, len(curves) - len(partners)), (0, 0)))


def _leading(matrix: np.ndarray, count: int, floor: float = 1e-3) -> np.ndarray:
    """`count` directions of the rows, each of unit mean square, or zero beyond the rank."""
    directions = strong_directions(matrix, floor, count)[2] * matrix.shape[1] ** 0.5
    return np.pad(directions, ((0, count - len(directions)), (0, 0)))


def _side_loadings(design: _Design, table: np.ndarray) -> np.ndarray:
    """How each place differs from the others in its response to the parameters."""
    if not table.any():
        return np.zeros((SIDE_FACTORS, table.shape[1]), table.dtype)
    table = table - table.mean(axis=0)
    table -= table.mean(axis=1, keepdims=True)
    spread = table.std(axis=0)
    projections = design.project(table / np.maximum(spread, 0.3 * spread.mean() + 1e-12))[1]
    return _leading(projections, SIDE_FACTORS, noise_edge(*projections.shape))
