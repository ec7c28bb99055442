"""Handing chunks of simulations to a `concurrent.futures.Executor`, and never hanging on it."""

import atexit
import concurrent.futures as futures
import pickle
import time
from collections.abc import Callable, Sequence
from typing import Any

POLL_SECONDS = 0.2  # between looks at whether a cluster still has workers
UNKNOWN_WORKERS = 16  # assumed of an executor that does not say
IDLE_SECONDS = 600  # our own workers outlast the pause between two calls

_pools: dict[int, Any] = {}  # our own, by size
atexit.register(_pools.clear)


def as_executor(executor: Any) -> Any:
    if isinstance(executor, int):
        import loky

        if executor not in _pools:
            _pools[executor] = loky.ProcessPoolExecutor(executor, timeout=IDLE_SECONDS)
        return _pools[executor]
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


def count_workers(executor: Any) -> int:
    client = getattr(executor, "_client", None)  # Dask
    if hasattr(client, "nthreads"):
        return sum(client.nthreads().values())  # type: ignore[union-attr]
    return getattr(executor, "_max_workers", UNKNOWN_WORKERS)


class ByValue:
    """Sends a function with cloudpickle, so that one from a notebook reaches any kind of pool."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn = fn
        self.packed: bytes | None = None

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        self.packed = self.packed or cloudpickle.dumps(self.fn)
        return pickle.loads, (self.packed,)


def run_chunks(
    executor: Any, fn: Callable[..., Any], chunks: Sequence[Any], worker_timeout: float
) -> list[Any]:
    """`fn(*chunk)` for each chunk, in order. The first exception cancels the rest."""
    shipped, pending = ByValue(fn), []
    try:
        for chunk in chunks:
            pending.append(executor.submit(shipped, *chunk))
        last_seen = time.monotonic()
        while True:
            done, waiting = futures.wait(pending, POLL_SECONDS, futures.FIRST_EXCEPTION)
            for future in done:
                future.result()
            if not waiting:
                return [future.result() for future in pending]
            if count_workers(executor):
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > worker_timeout:
                raise RuntimeError(
                    f"The cluster has had no worker for {worker_timeout:g} seconds. Start some, "
                    "or raise host_simulator's worker_timeout."
                )
    except futures.BrokenExecutor as error:
        for size in [size for size, pool in _pools.items() if pool is executor]:
            del _pools[size]
        raise RuntimeError(
            "A worker process died: the simulator crashed, ran out of memory or was killed. "
            "Call again, with a new executor if you made this one; a checkpoint will resume."
        ) from error
    finally:
        for future in pending:
            future.cancel()
