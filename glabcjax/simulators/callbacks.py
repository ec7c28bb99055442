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

from glabcjax.basics.modes import lenient


class CallbackRelay:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.requests: queue.SimpleQueue[Any] | None = None
        self.failed = False

    def serve(self, fn: Callable[..., Any], *args: Any) -> Any:
        """`fn(*args)`, doing the work that it asks for and raising whatever that raises."""
        x64 = jax.numpy.result_type(float) == "float64"

        def compute() -> Any:
            with jax.enable_x64(x64), lenient():
                return jax.block_until_ready(fn(*args))

        with self.lock, futures.ThreadPoolExecutor(1) as helper:
            requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
            self.requests, self.failed = requests, False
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
