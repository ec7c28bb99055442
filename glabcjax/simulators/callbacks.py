"""Running callbacks' work on the thread that made the call.

XLA runs callbacks on threads of its own, where Ctrl-C does not reach and raising is undefined.
So the compiled code runs on a helper thread, and its callbacks hand their work back.
"""

import functools
import queue
import threading
from collections.abc import Callable, Hashable
from concurrent import futures
from typing import Any

import jax
import numpy as np

from glabcjax.basics.arrays import Numbers
from glabcjax.basics.modes import with_these_settings

STEPS = "steps"  # whose relay serves every state_space that is written in NumPy


class CallbackRelay:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.requests: queue.SimpleQueue[Any] | None = None
        self.failed = False

    def serve(self, fn: Callable[..., Any], *args: Any) -> Any:
        """`fn(*args)`, doing the work that it asks for and raising whatever that raises."""
        compute = with_these_settings(lambda: jax.block_until_ready(fn(*args)))
        with self.lock, futures.ThreadPoolExecutor(1) as helper:
            requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
            self.requests = requests
            self.failed = False
            outcome = helper.submit(compute)
            try:
                outcome.add_done_callback(lambda _: requests.put(None))
                for work, reply in iter(requests.get, None):
                    reply.set_result(work())
                return outcome.result()
            finally:
                self.failed = True
                futures.wait([outcome])
                self.requests = None

    def ask(self, work: Callable[[], Any]) -> Any:
        """From a callback: the result of `work`, or None once the call has failed."""
        reply: futures.Future[Any] = futures.Future()
        if self.requests is not None:
            self.requests.put((work, reply))
        while not self.failed:
            if futures.wait([reply], 0.05).done:
                return reply.result()
        return None


@functools.cache
def relay_of(simulator: Hashable) -> CallbackRelay:
    return CallbackRelay()


def batched_callback(fn: Callable[..., Any], outputs: Any, *inputs: Any) -> Any:
    """`jax.pure_callback`, once for a whole batch, with 64-bit numbers kept whole.

    XLA's threads do not see `with jax.enable_x64()` and would narrow them, so they cross as words.
    """
    _require_a_cpu()
    dtypes = jax.tree.map(jax.numpy.result_type, inputs)

    def on_host(*words: Any) -> Any:
        arrays = jax.tree.map(np.asarray, words)
        return jax.tree.map(_to_words, fn(*jax.tree.map(_from_words, arrays, dtypes)))

    words = jax.tree.map(_to_words, jax.tree.map(jax.numpy.asarray, inputs))
    shapes = jax.eval_shape(functools.partial(jax.tree.map, _to_words), outputs)
    results = jax.pure_callback(on_host, shapes, *words, vmap_method="expand_dims")
    return jax.tree.map(lambda own, like: _from_words(own, like.dtype), results, outputs)


def _require_a_cpu() -> None:
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise RuntimeError(
            "A host simulator is called through JAX's CPU backend, which JAX_PLATFORMS leaves out. "
            "Add it after the accelerator, as in JAX_PLATFORMS=cuda,cpu, or unset the variable."
        ) from error


def _to_words(array: Numbers) -> Numbers:
    return array[..., None].view(np.uint32) if array.dtype.itemsize == 8 else array


def _from_words(words: Numbers, dtype: np.dtype) -> Numbers:
    return words.view(dtype)[..., 0] if dtype.itemsize == 8 else words
