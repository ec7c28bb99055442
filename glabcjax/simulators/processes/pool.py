"""Worker processes that each take one call at a time, so that any call can be ended alone.

loky starts them, which needs no `if __name__ == "__main__"` in the user's script. Its executor is
not used: that cannot end one call, and drops every worker's results when one of them dies.
"""

import contextlib
import faulthandler
import functools
import math
import multiprocessing.connection
import multiprocessing.util
import os
import pickle
import signal
import sys
import time
from collections.abc import Iterator
from typing import Any

import cloudpickle

from glabcjax.simulators.processes import guardian
from glabcjax.simulators.processes.raised import Raised
from glabcjax.simulators.processes.shipping import ByValue

POLL_SECONDS = 0.2  # between looks at whether a worker lives
IDLE_SECONDS = 600  # a worker outlasts the pause between two runs, and then ends
LEAKED_BYTES = 2**30  # gained since its first call, at which a worker is replaced
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
# JAX would claim most of a GPU in each worker that touches one array. A simulator that wants the
# GPU sets `jax_platforms` itself, and then takes only the memory that it uses.
OFF_THE_ACCELERATOR = {"JAX_PLATFORMS": "cpu", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


class Cancelled(BaseException):
    """Ends a chunk whose run has stopped. Being no `Exception`, it is not taken for a failure."""


class WorkerDied(RuntimeError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "A worker process died: the simulator crashed, ran out of memory or was killed. "
            "Call again, with a new executor if you made this one; a checkpoint will resume."
        )


class Overdue(Exception):
    """A worker did not answer in the time allowed."""


def thread_limits(sharers: int) -> dict[str, str]:
    """Settings that share out the cores among so many processes' threads, unless the user has."""
    threads = str(max(1, _count_cores() // sharers))
    return {name: threads for name in THREAD_VARIABLES if name not in os.environ}


@functools.cache
def _count_cores() -> int:
    import loky

    return int(loky.cpu_count())


class Worker:
    def __init__(self, sharers: int) -> None:
        import loky.backend

        env = thread_limits(sharers) | OFF_THE_ACCELERATOR
        context = loky.backend.get_context("loky")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end,), env=env)
        guardian.start()
        self.process.start()
        far_end.close()
        self.pid: int = self.process.pid
        guardian.guard(self.pid)
        self.token: str | None = None  # of the function that it holds
        self.is_reusable = True
        self.last_used = time.monotonic()
        # Also when this object is dropped, and at exit, before multiprocessing waits for it.
        self.dismiss = multiprocessing.util.Finalize(self, _dismiss, (self.pipe,), exitpriority=10)

    @property
    def is_ready(self) -> bool:
        is_fresh = time.monotonic() - self.last_used < 0.9 * IDLE_SECONDS
        return self.is_reusable and is_fresh and self.process.is_alive()

    def install(self, fn: ByValue, seconds: float = math.inf) -> None:
        if self.token != fn.token:
            self.token = None
            self._ask(("install", fn.pack()), seconds)
            self.token = fn.token

    def call(self, *args: Any, seconds: float = math.inf) -> Any:
        """What the installed function returns or raises."""
        return self._ask(("call", args), seconds)

    def kill(self) -> None:
        if self.process.is_alive():
            guardian.kill_tree(self.pid)
        self.process.join()
        self.dismiss()
        guardian.forget(self.pid)

    def _ask(self, request: tuple[str, Any], seconds: float) -> Any:
        message = cloudpickle.dumps(request)
        end = time.monotonic() + seconds
        self.is_reusable = False
        try:
            self.pipe.send_bytes(message)
            while not self.pipe.poll(max(0, min(POLL_SECONDS, end - time.monotonic()))):
                # Its own children may hold the pipe open after it has died.
                if not self.process.is_alive() and not self.pipe.poll():
                    raise WorkerDied
                if time.monotonic() >= end:
                    raise Overdue
            reply = self.pipe.recv_bytes()
        except (EOFError, ConnectionError):
            raise WorkerDied from None
        outcome, self.is_reusable = pickle.loads(reply)
        self.last_used = time.monotonic()
        if isinstance(outcome, Raised):
            raise outcome.error
        return outcome


class Pool:
    """Workers that wait between calls, for as long as they would run what this process would."""

    def __init__(self, sharers: int) -> None:
        self.sharers = sharers
        self.idle: list[Worker] = []
        self.surroundings: tuple[Any, ...] = ()
        self.modules: dict[str, Any] = {}

    @contextlib.contextmanager
    def borrow(self) -> Iterator[Worker]:
        worker = self._take()
        try:
            yield worker
        finally:
            if worker.is_reusable:
                self.idle.append(worker)
            else:
                worker.kill()

    def refresh(self) -> None:
        """Let the workers go if the environment, the folder or a module has changed."""
        surroundings = os.getcwd(), list(sys.path), dict(os.environ)
        modules = {
            name: getattr(module, "__dict__", {}).get("__spec__")
            for name, module in list(sys.modules.items())
        }
        is_reloaded = any(modules.get(name, old) is not old for name, old in self.modules.items())
        if is_reloaded or surroundings != self.surroundings:
            while self.idle:
                self.idle.pop().dismiss()
        self.surroundings = surroundings
        self.modules |= modules

    def kill(self) -> None:
        while self.idle:
            self.idle.pop().kill()

    def _take(self) -> Worker:
        while True:
            try:
                worker = self.idle.pop()
            except IndexError:
                return Worker(self.sharers)
            if worker.is_ready:
                return worker
            worker.kill()


def _dismiss(pipe: multiprocessing.connection.Connection) -> None:
    with contextlib.suppress(OSError):
        pipe.send_bytes(b"")
    pipe.close()


class _Signals:
    """In a worker: SIGINT or SIGTERM cuts a call short, so that its finished rows come back."""

    def __init__(self) -> None:
        self.is_calling = False
        self.has_cut = False
        signal.signal(signal.SIGINT, self._handle)
        signal.signal(signal.SIGTERM, self._handle)
        if hasattr(os, "register_at_fork"):  # a simulator's own pool ends its forks with SIGTERM
            os.register_at_fork(after_in_child=self._restore)

    def _restore(self) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def _handle(self, number: int, _: object) -> None:
        if self.has_cut:
            return
        if self.is_calling:
            self.has_cut = True
            raise Cancelled
        if number == signal.SIGTERM:
            self.has_cut = True  # a reply may be on its way; `_serve` ends after it


class _Memory:
    """In a worker: what its first call loads is no leak."""

    def __init__(self) -> None:
        import psutil

        self.process = psutil.Process()
        self.most: int | None = None
        self.next_look = -math.inf

    def has_leaked(self) -> bool:
        if time.monotonic() < self.next_look:
            return False
        self.next_look = time.monotonic() + POLL_SECONDS
        used: int = self.process.memory_info().rss
        if self.most is None:
            self.most = used + max(used, LEAKED_BYTES)
        return used > self.most


def _serve(pipe: multiprocessing.connection.Connection) -> None:
    """A worker's life: answer each request with its outcome, and whether it can take another."""
    with contextlib.suppress(Exception):  # there may be no standard error
        faulthandler.enable()
    signals = _Signals()
    memory = _Memory()
    fn: Any = None
    with contextlib.suppress(EOFError, ConnectionError, Cancelled):
        while message := _next_message(pipe, signals):
            kind, content = pickle.loads(message)
            outcome = None
            try:
                signals.is_calling = True
                if kind == "install":
                    fn = pickle.loads(content)
                else:
                    outcome = fn(*content)
            except BaseException as error:
                outcome = Raised(error)
            signals.is_calling = False
            has_leaked = kind == "call" and memory.has_leaked()
            for stream in (sys.stdout, sys.stderr):  # it may be killed before it next could
                with contextlib.suppress(Exception):
                    stream.flush()
            pipe.send_bytes(_reply(outcome, not (signals.has_cut or has_leaked)))
    if signals.has_cut:
        guardian.kill_tree(os.getpid())  # with whatever the simulator had started


def _next_message(pipe: multiprocessing.connection.Connection, signals: _Signals) -> bytes:
    """Empty if the worker is to end."""
    end = time.monotonic() + IDLE_SECONDS
    while not signals.has_cut and time.monotonic() < end:
        if pipe.poll(POLL_SECONDS):
            return pipe.recv_bytes()
    return b""


def _reply(outcome: Any, is_reusable: bool) -> bytes:
    try:
        return cloudpickle.dumps((outcome, is_reusable))
    except Exception as error:
        error.add_note("The simulator's output could not be sent back from its worker process.")
        return cloudpickle.dumps((Raised(error), is_reusable))
