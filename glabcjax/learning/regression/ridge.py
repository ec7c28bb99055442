"""Ridge regressions that choose their own penalties. Inputs and targets must be centred."""

from typing import NamedTuple

import numpy as np

PENALTIES = np.geomspace(1e-7, 1e2, 19)  # a row, for inputs of unit variance
EVIDENCE_STEPS = 6  # of the fixed-point iteration, which settles in about four
MOST_APART = 16  # targets that get penalties of their own, at the cost of the inputs' number cubed
SHARED_PENALTIES = 4  # sets of them, for more targets
MANY_TARGETS = 256  # beyond which their products with the inputs keep the inputs' precision
EXACT_LEVERAGES = 20  # rows a coefficient; with more, every row's leverage is nearly the mean


class Ridge(NamedTuple):
    coefficients: np.ndarray
    held_out: np.ndarray  # each row's prediction by a fit that left it out


def ridge(inputs: np.ndarray, targets: np.ndarray) -> Ridge:
    """One penalty for each target, chosen by generalised cross-validation."""
    count = len(inputs)
    real = inputs.dtype if targets.shape[1] > MANY_TARGETS else float
    wide = inputs.astype(float)
    values, vectors = np.linalg.eigh(wide.T @ wide)
    values = np.maximum(values[-count:], 0)  # fewer rows than inputs leave the others at zero
    vectors = vectors[:, -count:].astype(real)
    is_long = count > EXACT_LEVERAGES * len(values)
    if is_long:
        projected = vectors.T @ (inputs.astype(real, copy=False).T @ targets)
    else:
        rotated = (wide @ vectors).astype(real)
        projected = rotated.T @ targets

    inverse = 1 / (values + count * PENALTIES[:, None])
    total = np.einsum("ij,ij->j", targets, targets, dtype=float)
    explained = (2 * inverse - values * inverse**2).astype(real) @ projected**2
    errors = np.maximum(total - explained, 1e-6 * total)
    spare = np.maximum(count - 1 - 1.2 * inverse @ values, 1e-3)  # 1.2 guards against near-fits
    chosen = (errors / spare[:, None] ** 2).argmin(axis=0)
    projected *= inverse.T.astype(real)[:, chosen]
    coefficients = (vectors @ projected).astype(inputs.dtype, copy=False)
    leverages = (values / count if is_long else rotated**2) @ inverse.T
    return _leave_out(inputs, targets, coefficients, leverages.astype(real)[..., chosen])


def grouped_ridge(inputs: np.ndarray, targets: np.ndarray, groups: np.ndarray) -> Ridge:
    """One penalty for each target and group of inputs, chosen by the evidence (MacKay 1992).

    A group that says nothing about a target is switched off, and costs it no precision.
    """
    from scipy import linalg

    count = len(inputs)
    wide = inputs.astype(float)
    gram = wide.T @ wide
    moments = wide.T @ targets
    totals = np.square(targets, dtype=float).sum(axis=0)
    groups = np.unique(groups, return_inverse=True)[1]
    size = targets.shape[1]
    coefficients = []
    leverages = []
    for own in np.array_split(np.arange(size), size if size <= MOST_APART else SHARED_PENALTIES):
        moment = moments[:, own]
        total = totals[own].sum()
        penalties = np.bincount(groups).astype(float)[groups]
        for step in range(EVIDENCE_STEPS + 1):
            root = linalg.lapack.dtrtri(np.linalg.cholesky(gram + np.diag(penalties)), lower=1)[0]
            fit = root.T @ (root @ moment)
            used = 1 - penalties * (root**2).sum(axis=0)
            if step < EVIDENCE_STEPS:
                error = max(total + np.sum(fit * (gram @ fit - 2 * moment)), 1e-6 * total)
                variance = error / max(count - 1 - used.sum(), 1)
                squares = np.bincount(groups, (fit**2).sum(axis=1))
                ratio = np.bincount(groups, used) / (squares + 1e-30)
                penalties = np.clip(variance * ratio, 1e-5 * count, 1e4 * count)[groups]
        coefficients.append(fit)
        exact = count <= EXACT_LEVERAGES * len(gram)
        mean = np.full(count, used.sum() / count)
        leverage = ((inputs @ root.T.astype(inputs.dtype)) ** 2).sum(1) if exact else mean
        leverages += [leverage] * len(own)
    stacked = np.column_stack(coefficients).astype(inputs.dtype)
    return _leave_out(inputs, targets, stacked, np.column_stack(leverages))


def _leave_out(
    inputs: np.ndarray, targets: np.ndarray, fit: np.ndarray, leverages: np.ndarray
) -> Ridge:
    residuals = targets - inputs @ fit
    residuals /= np.maximum(1 - leverages, 0.05).astype(residuals.dtype)
    return Ridge(fit, (targets - residuals).astype(inputs.dtype, copy=False))
