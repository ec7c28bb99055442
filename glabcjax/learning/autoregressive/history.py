"""What came before each value, as a fixed basis from which a network takes what it needs.

Lags and moving averages of geometrically spaced lengths span any linear memory, short or long.
Averages of squares do the same for a scale that wanders.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import Numbers
from glabcjax.learning.autoregressive.arrangement import NUM_LAGS

MEAN_LENGTHS = (2, 4, 8, 16, 32, 64, 512)
SCALE_LENGTHS = (1.5, 3, 6, 12, 32)
NUM_LINEAR = NUM_LAGS + len(MEAN_LENGTHS)  # these come first
NUM_FEATURES = NUM_LINEAR + 2 * len(SCALE_LENGTHS) + 1

LEAST_SCORE = 5.0  # standard errors, at which a correlation is taken to be there
LEAST_CORRELATION = 0.1  # over the root of the length; a weaker one does not move a posterior


def own_lag(stride: int) -> int:
    """Which of the lags is the value before in the same column."""
    return min(stride, NUM_LAGS) - 1


def history(values: Array, lags: Numbers, stride: int) -> Array:
    """Of one sequence, shaped (feature, place)."""
    lagged = jnp.where(lags >= 0, values[lags], 0).T
    steps = values - lagged[own_lag(stride)]
    signals = [values] * len(MEAN_LENGTHS)
    signals += [values**2] * len(SCALE_LENGTHS) + [steps**2] * len(SCALE_LENGTHS)
    lengths = np.array(MEAN_LENGTHS + 2 * SCALE_LENGTHS, np.float32)[:, None]

    def advance(averages: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        count, signal = row
        return averages + (signal - averages) / jnp.minimum(lengths, count), averages

    rows = jnp.stack(signals).reshape(len(lengths), -1, stride).swapaxes(0, 1)
    counts = jnp.arange(1, len(rows) + 1, dtype=values.dtype)
    averages = jax.lax.scan(advance, jnp.zeros_like(rows[0]), (counts, rows))[1]
    means, squares = jnp.split(
        averages.swapaxes(0, 1).reshape(len(lengths), -1), [len(MEAN_LENGTHS)]
    )
    is_first = jnp.arange(len(values)) < stride
    log_scales = jnp.where(is_first, 0, jnp.log(squares + 1e-3))
    newness = 1 / jnp.repeat(counts, stride)
    return jnp.concatenate([lagged, means, log_scales, newness[None]])


def has_memory(residuals: np.ndarray, lags: np.ndarray) -> bool:
    """Whether values, or their sizes, go with earlier ones, in some data sets or on average."""
    count, size = residuals.shape
    for signal in (residuals, abs(residuals)):
        signal = signal - signal.mean(axis=1, keepdims=True)
        signal = signal / (signal.std(axis=1, keepdims=True) + 1e-12)
        lagged = [np.where(earlier >= 0, signal[:, earlier], 0) for earlier in lags.T]
        for earlier in (*lagged[:4], np.sum(lagged, axis=0) / NUM_LAGS**0.5):
            # Among values in any order, a product's mean is -1 / size.
            scores = (signal * earlier).sum(axis=1) / size**0.5
            scores += size**-0.5 * (1 if any(earlier is own for own in lagged) else NUM_LAGS**0.5)
            least = max(LEAST_SCORE / count**0.5, LEAST_CORRELATION)
            if abs(scores.mean()) > least or scores.var() > 1 + 2 * least:
                return True
    return False
