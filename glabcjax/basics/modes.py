"""JAX's strict modes, set aside while the package's own code runs.

NaN marks a failed simulation or an unknown weight here, and NumPyro relies on broadcasting. A
user's function is traced when its model is built, under the user's own settings.
"""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """A context, or a decorator."""
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
