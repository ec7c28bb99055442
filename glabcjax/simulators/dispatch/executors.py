"""The kinds of `concurrent.futures.Executor`: our own processes, a Dask cluster, or any other."""

import contextlib
import os
import signal
from concurrent import futures
from typing import Any

from glabcjax.simulators.processes.guardian import kill_tree
from glabcjax.simulators.processes.pool import Cancelled, Pool, WorkerDied
from glabcjax.simulators.processes.shipping import ByValue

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


class DaskCalls:
    """Dask's own executor can hang, or raise, if a worker dies while its result is fetched."""

    def __init__(self, executor: Any) -> None:
        self._client = executor._client
        self.options = executor._kwargs | {"pure": False}

    def submit(self, fn: Any, /, *args: Any) -> futures.Future[Any]:
        call = self._client.submit(fn, *args, **self.options)
        outcome: futures.Future[Any] = futures.Future()

        async def fetch() -> None:
            with contextlib.suppress(futures.InvalidStateError):  # it has been cancelled
                try:
                    outcome.set_result(await call)
                except BaseException as error:
                    outcome.set_exception(error)

        def release(_: object) -> None:
            """Which also withdraws a call that has not begun."""
            call.release()

        outcome.add_done_callback(release)
        self._client.loop.add_callback(fetch)
        return outcome


def as_executor(executor: Any) -> Any:
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    return DaskCalls(executor) if is_cluster(executor) else executor


def kill_pools() -> None:
    while _pools:
        _pools.popitem()[1].kill()


def is_cluster(executor: Any) -> bool:
    """Whether it is Dask's, whose workers come and go."""
    return hasattr(getattr(executor, "_client", None), "nthreads")


def count_workers(executor: Any) -> int | None:
    """Those that take calls, if the executor tells."""
    if executor is None:
        return 1
    if is_cluster(executor):
        client = executor._client
        return sum(client.sync(client.scheduler.ncores_running).values())
    return getattr(executor, "_max_workers", None)


def is_calling(executor: Any) -> bool:
    return is_cluster(executor) and bool(executor._client.call_stack())


def is_crash(error: Exception) -> bool:
    """Whether a chunk's worker died, on an executor that outlives that."""
    return isinstance(error, WorkerDied) or type(error).__name__ == "KilledWorker"
