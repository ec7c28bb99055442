"""NumPyro's `CircularReparam`, set aside while a program is traced.

It swaps an angle's distribution for an improper site and a factor, from which nothing can be
drawn. Only the reparameteriser itself sees that distribution, so no handler can undo its work. If
it is not the class expected, it is left alone, and its sites are refused as any improper one is.
"""

import contextlib
import inspect
import threading
from collections.abc import Iterator

from jax import Array
from numpyro.distributions import Distribution
from numpyro.infer import reparam

CLASS = "CircularReparam"
PARAMETERS = ["self", "name", "fn", "obs"]


@contextlib.contextmanager
def plain_angles() -> Iterator[None]:
    """On this thread, an angle stays the site that it was written as. Threads must take turns."""
    thread = threading.get_ident()
    circular = getattr(reparam, CLASS, None)
    if circular is None or list(inspect.signature(circular.__call__).parameters) != PARAMETERS:
        yield
        return

    original = circular.__call__

    def leave(
        self: object, name: str, fn: Distribution, obs: Array | None
    ) -> tuple[Distribution, Array | None]:
        if threading.get_ident() == thread:
            return fn, obs
        return original(self, name, fn, obs)

    circular.__call__ = leave
    try:
        yield
    finally:
        circular.__call__ = original
