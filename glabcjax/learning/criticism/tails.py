"""How far into its learned distribution each value of a trial lies."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.internals.programs import program
from glabcjax.learning.trials.coding import Transformed
from glabcjax.learning.trials.density import TrialDensity
from glabcjax.learning.trials.features import Inputs


def p_values_of(
    density: TrialDensity, params: np.ndarray, covariates: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Twice the lesser tail, each of which includes the value's own chance. NaN at a gap."""
    lower = _tails_at(np.ones(rows.shape), density, params, covariates, rows)[0]
    higher = _tails_at(np.zeros(rows.shape), density, params, covariates, rows)[1]
    return np.minimum(2 * np.minimum(lower, higher), 1)


def tails_of(
    rng: np.random.Generator,
    density: TrialDensity,
    params: np.ndarray,
    covariates: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """The chances of a lower and of a higher value, shaped (side, trial, column). NaN at a gap."""
    return _tails_at(rng.random(rows.shape), density, params, covariates, rows)


def _tails_at(
    shares: np.ndarray,
    density: TrialDensity,
    params: np.ndarray,
    covariates: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """`shares` of each value's own chance count as lower."""
    index = np.resize(np.arange(len(rows)), 2 ** max((len(rows) - 1).bit_length(), 7))
    given = [own[1:3] for own in density.readings(covariates[index], rows[index])]
    shares = shares[index].T.astype(np.float32)
    tails = np.asarray(_tails(density, params[index], given, shares), float)
    return np.where(np.isnan(rows), np.nan, tails[:, : len(rows), np.argsort(density.order)])


@program
def _tails(
    density: TrialDensity, params: Array, given: list[tuple[Inputs, Transformed]], shares: Array
) -> Array:
    inputs = density.inputs(params)
    tails = [
        column.tails(Inputs.join([inputs, context]), reading, own)
        for column, (context, reading), own in zip(density.columns, given, shares)
    ]
    return jnp.stack(tails, axis=-1)
