"""Handing chunks of simulations to a `concurrent.futures.Executor`, and never hanging on it."""

import atexit
import concurrent.futures as futures
import contextlib
import importlib
import io
import os
import pickle
import queue
import sys
import threading
import time
import types
import uuid
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

POLL_SECONDS = 0.2  # between looks at whether a cluster still has workers
DRAIN_SECONDS = 1.5  # that a stopped run waits for the chunks in hand
UNKNOWN_WORKERS = 16  # assumed of an executor that does not say
LARGEST_GLOBAL = 2**20  # bytes of an array that is sent with every chunk
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
IDLE_SECONDS = 600  # our own workers outlast the pause between two calls

_pools: dict[int, Any] = {}  # our own, by size
_modules: dict[str, Any] = {}
_received = threading.local()  # in a worker: the last function that was sent
atexit.register(_pools.clear)


def as_executor(executor: Any) -> Any:
    if isinstance(executor, int):
        if is_stale(_modules):  # our workers hold the code that they first imported
            while _pools:
                _pools.popitem()[1].shutdown(wait=False)
        if executor not in _pools:
            _pools[executor] = new_pool(executor, executor)
        return _pools[executor]
    return executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor


def new_pool(size: int, sharers: int, idle_seconds: float | None = IDLE_SECONDS) -> Any:
    """Processes that share out the cores among their threads, unless the user has."""
    import loky

    threads = str(max(1, loky.cpu_count() // sharers))
    env = {name: threads for name in THREAD_VARIABLES if name not in os.environ}
    return loky.ProcessPoolExecutor(size, timeout=idle_seconds, env=env)


def kill_pools() -> None:
    while _pools:
        _pools.popitem()[1].shutdown(kill_workers=True)


def is_stale(seen: dict[str, Any]) -> bool:
    """Whether a module has been reloaded, or the import path changed, since the last look."""
    place = os.getcwd(), *sys.path
    moved, seen[""] = seen.get("", place) != place, place
    specs = {
        name: getattr(module, "__dict__", {}).get("__spec__")
        for name, module in list(sys.modules.items())
    }
    stale = any(specs.get(name, spec) is not spec for name, spec in seen.items())
    seen.update(specs)
    return stale or moved


class WithGlobals:
    """A function sent by name, with the present values of the plain globals that it reads."""

    def __init__(self, fn: Any, values: dict[str, Any]) -> None:
        self.fn, self.values = fn, values

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        return _set_globals, (self.fn, self.values)


def with_globals(fn: Any) -> Any:
    if not isinstance(fn, types.FunctionType):
        return fn
    known = fn.__globals__
    values = {name: known[name] for name in fn.__code__.co_names if _is_plain(known.get(name))}
    return WithGlobals(fn, values)


def _is_plain(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.nbytes <= LARGEST_GLOBAL and value.dtype != object
    return isinstance(value, int | float | str | np.number)


def _set_globals(fn: Any, values: dict[str, Any]) -> Any:
    fn.__globals__.update(values)
    return fn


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
        self.token = uuid.uuid4().hex

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.packed is None:
            _Pickler(file := io.BytesIO()).dump(self.fn)
            self.packed = file.getvalue()
        return _Packed, (self.token, self.packed)


class _Packed:
    """A worker unpacks a function once, so that what it has loaded serves the next chunk too."""

    def __init__(self, token: str, packed: bytes) -> None:
        self.token = token
        self.packed = packed

    def unpack(self) -> Callable[..., Any]:
        if getattr(_received, "token", None) != self.token:
            _received.fn = pickle.loads(self.packed)
            _received.token = self.token
        return _received.fn

    def __call__(self, *args: Any) -> Any:
        return self.unpack()(*args)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # cloudpickle refuses a package that gives its module a class of its own, as msprime does.
        if isinstance(value, types.ModuleType) and type(value) is not types.ModuleType:
            return importlib.import_module, (value.__name__,)
        return super().reducer_override(value)


class Dispatch:
    """Chunks of rows on an executor, taken back in the order in which they end."""

    def __init__(self, executor: Any, fn: Callable[..., Any], worker_timeout: float) -> None:
        self.executor = executor
        self.fn = ByValue(fn)
        self.worker_timeout = worker_timeout
        self.pending: dict[futures.Future[Any], np.ndarray] = {}
        self.ended: queue.SimpleQueue[futures.Future[Any]] = queue.SimpleQueue()

    def submit(self, rows: np.ndarray, *args: Any) -> None:
        with self._noting_death():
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
        with self._noting_death():
            result = future.result()
        return self.pending.pop(future), result

    def stop(self, interrupt: Callable[[], None]) -> list[tuple[np.ndarray, Any]]:
        """Start nothing more, and give the results of the chunks that end soon."""
        running = [future for future in self.pending if not future.cancel()]
        interrupt()
        done = futures.wait(running, DRAIN_SECONDS).done
        return [(self.pending[f], f.result()) for f in done if f.exception() is None]

    @contextlib.contextmanager
    def _noting_death(self) -> Any:
        try:
            yield
        except futures.BrokenExecutor as error:
            for size in [size for size, pool in _pools.items() if pool is self.executor]:
                del _pools[size]
            raise RuntimeError(
                "A worker process died: the simulator crashed, ran out of memory or was killed. "
                "Call again, with a new executor if you made this one; a checkpoint will resume."
            ) from error
