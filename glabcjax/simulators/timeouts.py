"""Calls that run in processes of their own, so that they can be ended."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

import numpy as np

from glabcjax.simulators import executors
from glabcjax.simulators.worker import SimulationTimeout

START_SECONDS = 300  # for a worker to import the simulator, which its time limit does not cover

_installed: list[Callable[..., Any]] = []  # in a worker: the simulator


class Cancelled(BaseException):
    """Ends a chunk whose run has stopped. Being no `Exception`, it is not taken for a failure."""


class Supervised:
    """A simulator whose work is done by other processes, so that threads can run it in parallel."""

    def __init__(self) -> None:
        self.running: set[int] = set()
        self.cancelled = threading.Event()

    @contextlib.contextmanager
    def watching(self, pid: int) -> Iterator[None]:
        self.running.add(pid)
        try:
            if self.cancelled.is_set():
                raise Cancelled
            yield
        finally:
            self.running.discard(pid)

    def cancel(self) -> None:
        self.cancelled.set()
        for pid in list(self.running):
            kill_tree(pid)

    def release(self) -> None:
        """End the processes that wait between calls."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("running", "cancelled", "idle")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, running=set(), cancelled=threading.Event(), idle=[])


class TimedFunction(Supervised):
    """Each call has a worker to itself, which is killed if it stalls."""

    def __init__(self, fn: Callable[..., Any], seconds: float, sharers: int) -> None:
        super().__init__()
        self.__wrapped__, self.seconds, self.sharers = fn, seconds, sharers
        self.idle: list[tuple[Any, int]] = []

    def __call__(self, rng: np.random.Generator, params: Any) -> Any:
        pool, pid = self._take_worker()
        future = None
        try:
            with self.watching(pid):
                future = pool.submit(_call, rng, params)
                if not futures.wait([future], self.seconds).done:
                    raise SimulationTimeout(
                        f"The simulator took more than timeout={self.seconds:g} seconds, and was "
                        "ended."
                    )
                return future.result()
        except futures.BrokenExecutor as error:
            future = None
            raise RuntimeError(
                "The simulator's process died: it crashed, or was killed."
            ) from error
        finally:
            if future is not None and future.done():
                self.idle.append((pool, pid))
            else:
                kill_tree(pid)
                pool.shutdown(kill_workers=True)

    def release(self) -> None:
        while self.idle:
            self.idle.pop()[0].shutdown(kill_workers=True)

    def _take_worker(self) -> tuple[Any, int]:
        with contextlib.suppress(IndexError):
            return self.idle.pop()
        if self.cancelled.is_set():
            raise Cancelled
        pool = executors.new_pool(1, self.sharers, idle_seconds=None)
        shipped = executors.ByValue(executors.with_globals(self.__wrapped__))
        try:
            return pool, pool.submit(_install, shipped).result(START_SECONDS)
        except BaseException as error:
            pool.shutdown(kill_workers=True)
            error.add_note(
                "With timeout=, the simulator is sent to a worker process, which failed."
            )
            raise


def kill_tree(pid: int) -> None:
    """A process and all that it started."""
    import psutil

    with contextlib.suppress(psutil.Error):
        root = psutil.Process(pid)
        for process in [*root.children(recursive=True), root]:
            with contextlib.suppress(psutil.Error):
                process.kill()


def _install(fn: Any) -> int:
    _installed[:] = [fn.unpack()]
    return os.getpid()


def _call(rng: np.random.Generator, params: Any) -> Any:
    return _installed[0](rng, params)
