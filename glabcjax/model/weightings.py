"""Weightings K(d) with K(0) = 1, in log space, on NumPy or JAX arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from glabcjax.basics.arrays import namespace

# Each takes the array namespace and d / epsilon.
WEIGHTINGS: dict[str, Callable[[Any, Any], Any]] = {
    "gaussian": lambda xp, r: -0.5 * r * r,
    "uniform": lambda xp, r: xp.where(r <= 1, xp.zeros_like(r), -xp.inf),
    "epanechnikov": lambda xp, r: xp.log1p(-xp.minimum(r * r, 1)),
    "laplace": lambda xp, r: -r,
}


def log_kernel(weighting: str, distance: Any, epsilon: Any) -> Any:
    """log K(distance). An infinite distance has zero weight at every epsilon."""
    xp = namespace(distance)
    with np.errstate(all="ignore"):
        if xp is np and 0 < epsilon < np.inf:
            return WEIGHTINGS[weighting](xp, distance / epsilon)
        # Compiled division may round d / d up, which would drop a distance equal to epsilon.
        ratio = xp.where(distance == epsilon, 1, distance / epsilon)
        ratio = xp.where(distance == 0, 0, ratio)
        return xp.where(distance < xp.inf, WEIGHTINGS[weighting](xp, ratio), -xp.inf)
