"""NumPyro's `CircularReparam`, set aside while a program is traced.

It swaps an angle's distribution for an improper site and a factor, from which nothing can be
drawn. Only the reparameteriser itself sees that distribution, so no handler can undo its work.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from numpyro.infer.reparam import CircularReparam

_lock = threading.RLock()


@contextlib.contextmanager
def plain_angles() -> Iterator[None]:
    """On this thread, an angle stays the site that it was written as."""
    thread = threading.get_ident()
    with _lock:
        original = CircularReparam.__call__

        def leave(self: Any, name: str, fn: Any, obs: Any) -> Any:
            return (fn, obs) if threading.get_ident() == thread else original(self, name, fn, obs)

        CircularReparam.__call__ = leave
        try:
            yield
        finally:
            CircularReparam.__call__ = original
