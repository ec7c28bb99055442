"""Calls that run in processes of their own, so that they can be ended."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from glabcjax.simulators.processes import guardian
from glabcjax.simulators.processes.guardian import kill_tree
from glabcjax.simulators.processes.pool import Cancelled, Overdue, Pool
from glabcjax.simulators.processes.shipping import ByValue, with_globals
from glabcjax.simulators.worker import SimulationTimeout

START_SECONDS = 300  # for a worker to import the simulator, which its time limit does not cover


class Supervised:
    """A simulator whose work is done by other processes, so that threads can run it in parallel."""

    def __init__(self) -> None:
        self.running: set[int] = set()
        self.cancelled = threading.Event()

    @contextlib.contextmanager
    def watching(self, pid: int) -> Iterator[None]:
        """While a program does a call's work, it ends with the run and with this process."""
        guardian.guard(pid)
        try:
            with self._cancellable(pid):
                yield
        finally:
            guardian.forget(pid)

    @contextlib.contextmanager
    def _cancellable(self, pid: int) -> Iterator[None]:
        self.running.add(pid)
        try:
            if not self.cancelled.is_set():
                yield
        finally:
            self.running.discard(pid)
            if self.cancelled.is_set():  # a call that was killed for this has not failed
                raise Cancelled

    def cancel(self) -> None:
        self.cancelled.set()
        for pid in list(self.running):
            kill_tree(pid)

    def prepare(self) -> None:
        """Before each lot of calls."""
        self.cancelled.clear()
        guardian.start()

    def release(self) -> None:
        """End the processes that wait between calls."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("running", "cancelled")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, running=set(), cancelled=threading.Event())


class TimedFunction(Supervised):
    """Each call has a worker to itself, which is killed if it stalls."""

    def __init__(self, fn: Callable[..., Any], seconds: float, sharers: int) -> None:
        super().__init__()
        self.__wrapped__ = fn
        self.seconds = seconds
        self.pool = Pool(sharers)
        self.shipped: ByValue | None = None  # for a whole run, so that workers keep what they load

    def __call__(self, rng: np.random.Generator, params: Any) -> Any:
        if self.cancelled.is_set():
            raise Cancelled
        with self.pool.borrow() as worker, self._cancellable(worker.pid):
            try:
                worker.install(self._ship(), START_SECONDS)
            except Exception as error:
                error.add_note(
                    "With timeout=, the simulator is sent to a worker process, which failed."
                )
                raise
            try:
                return worker.call(rng, params, seconds=self.seconds)
            except Overdue:
                raise SimulationTimeout(
                    f"The simulator took more than timeout={self.seconds:g} seconds, and was ended."
                ) from None

    def prepare(self) -> None:
        super().prepare()
        self.pool.refresh()
        if not self.pool.idle:
            self.shipped = None
        self._ship()

    def release(self) -> None:
        self.pool.kill()

    def _ship(self) -> ByValue:
        if self.shipped is None:
            self.shipped = ByValue(with_globals(self.__wrapped__))
        return self.shipped

    def __reduce__(self) -> tuple[Any, ...]:
        return TimedFunction, (self.__wrapped__, self.seconds, self.pool.sharers)
