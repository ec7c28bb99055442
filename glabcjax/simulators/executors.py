"""Handing chunks of simulations to a `concurrent.futures.Executor`, and never hanging on it."""

import contextlib
import os
import queue
import signal
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

import numpy as np

from glabcjax.simulators.processes.guardian import kill_tree
from glabcjax.simulators.processes.pool import Cancelled, Pool, WorkerDied
from glabcjax.simulators.processes.shipping import ByValue

POLL_SECONDS = 0.2  # between looks at whether a cluster still has workers
DRAIN_SECONDS = 1.5  # that a stopped run waits for the chunks in hand
UNKNOWN_WORKERS = 16  # assumed of an executor that does not say

_pools: dict[int, Pool] = {}  # kept between runs, by size


class LocalProcesses(futures.ThreadPoolExecutor):
    """Each thread passes its calls to a worker process."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.pool = _pools.setdefault(size, Pool(size))
        self.pool.refresh()
        self.busy: set[int] = set()
        self.is_stopped = False

    def submit(self, fn: Any, /, *args: Any) -> futures.Future[Any]:  # type: ignore[override]
        fn.pack()  # here, so that a function that cannot be sent starts no worker
        return super().submit(self._call, fn, *args)

    def interrupt(self) -> None:
        """Have the running chunks come back at once, with the rows that they have finished."""
        self.is_stopped = True
        for pid in list(self.busy):
            with contextlib.suppress(OSError):
                os.kill(pid, signal.SIGTERM)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        self.is_stopped = True
        for pid in list(self.busy):
            kill_tree(pid)
        super().shutdown(wait, cancel_futures=cancel_futures)

    def _call(self, fn: ByValue, *args: Any) -> Any:
        if self.is_stopped:
            raise Cancelled
        with self.pool.borrow() as worker:
            self.busy.add(worker.pid)
            try:
                if self.is_stopped:
                    raise Cancelled
                worker.install(fn)
                return worker.call(*args)
            finally:
                self.busy.discard(worker.pid)
                if self.is_stopped:
                    worker.is_reusable = False  # a signal may be on its way to it


def as_executor(executor: Any) -> Any:
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


def kill_pools() -> None:
    while _pools:
        _pools.popitem()[1].kill()


def count_workers(executor: Any) -> int:
    client = getattr(executor, "_client", None)  # Dask
    if hasattr(client, "nthreads"):
        return sum(client.nthreads().values())  # type: ignore[union-attr]
    return getattr(executor, "_max_workers", UNKNOWN_WORKERS)


class Dispatch:
    """Chunks of rows on an executor, taken back in the order in which they end."""

    def __init__(self, executor: Any, fn: Callable[..., Any], worker_timeout: float) -> None:
        self.executor = executor
        self.fn = ByValue(fn)
        self.worker_timeout = worker_timeout
        self.pending: dict[futures.Future[Any], np.ndarray] = {}
        self.ended: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()

    def submit(self, rows: np.ndarray, *args: Any) -> None:
        with _noting_death():
            future = self.executor.submit(self.fn, *args)
        self.pending[future] = rows
        future.add_done_callback(self.ended.put)

    def take(self) -> tuple[np.ndarray, Any]:
        """The rows and the result of the next chunk to end."""
        last_seen = time.monotonic()
        while True:
            try:
                future = self.ended.get(timeout=POLL_SECONDS)
                break
            except queue.Empty:
                pass
            if count_workers(self.executor):
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > self.worker_timeout:
                raise RuntimeError(
                    f"The cluster has had no worker for {self.worker_timeout:g} seconds. Start "
                    "some, or raise host_simulator's worker_timeout."
                )
        with _noting_death():
            result = future.result()
        return self.pending.pop(future), result

    def stop(self, interrupt: Callable[[], None]) -> list[tuple[np.ndarray, Any]]:
        """Start nothing more, and give the results of the chunks that end soon."""
        running = [future for future in self.pending if not future.cancel()]
        interrupt()
        done = futures.wait(running, DRAIN_SECONDS).done
        return [(self.pending[f], f.result()) for f in done if f.exception() is None]


@contextlib.contextmanager
def _noting_death() -> Iterator[None]:
    try:
        yield
    except (futures.BrokenExecutor, Cancelled) as error:
        raise WorkerDied from error
