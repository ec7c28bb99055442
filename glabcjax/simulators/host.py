"""Simulators that JAX cannot trace: any Python function, here or on workers."""

import collections
import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any

import numpy as np

from glabcjax.basics import checks
from glabcjax.pytrees import Constant
from glabcjax.simulators.dispatch import executors
from glabcjax.simulators.dispatch.dispatch import Dispatch
from glabcjax.simulators.dispatch.orders import OnDone, Order
from glabcjax.simulators.processes.timeouts import Supervised, TimedFunction
from glabcjax.simulators.programs.program import ExternalProgram
from glabcjax.simulators.worker import Chunk, Job, Reader

_at_work: contextvars.ContextVar[Mapping["HostSimulator", Dispatch]] = contextvars.ContextVar(
    "at work"
)


@dataclasses.dataclass(frozen=True)
class HostSimulator:
    fn: Constant
    batch_size: int | None  # None unless batched
    executor: Constant
    rejects: bool
    worker_timeout: float

    def __call__(self, rng: np.random.Generator, params: Any) -> Any:
        return self.fn.value(rng, params)

    def job(self, reader: Reader, target: Any, **options: Any) -> Job:
        return Job(
            self.fn.value, self.batch_size is not None, self.rejects, reader, target, **options
        )

    def run(self, job: Job, seeds: np.ndarray, params: Any, on_done: OnDone | None = None) -> Chunk:
        """What `run_chunk` gives, for any number of rows. They go ahead of any that are waiting.

        `on_done(rows, chunk)` is called in this thread as simulations end, once for each row. It
        gets what has ended before any exception leaves, and may itself raise to stop the run.
        """
        with self.working():
            return self.begin(job, seeds, params, on_done, is_urgent=True)()

    def begin(
        self,
        job: Job,
        seeds: np.ndarray,
        params: Any,
        on_done: OnDone | None = None,
        is_urgent: bool = False,
    ) -> Callable[[], Chunk]:
        """While `working`: begin what `run` does, and return a function that waits for it."""
        pieces: list[tuple[np.ndarray, Chunk]] = []

        def keep(rows: np.ndarray, chunk: Chunk) -> None:
            pieces.append((rows, chunk))
            if on_done is not None:
                on_done(rows, chunk)

        def wait() -> Chunk:
            _at_work.get()[self].wait(lambda: order.is_done)
            index = np.argsort(np.concatenate([rows for rows, _ in pieces]))
            done = [chunk for _, chunk in pieces]
            columns = [np.concatenate([chunk[at] for chunk in done])[index] for at in range(3)]
            failures = failures_of(self)
            doubt = next((chunk.doubt for chunk in done if chunk.doubt), None)
            return Chunk(
                columns[0], columns[1], columns[2], failures.first, failures.timeouts, doubt
            )

        order = self.order(job, seeds, params, keep, is_urgent)
        return wait

    def order(
        self, job: Job, seeds: np.ndarray, params: Any, on_done: OnDone, is_urgent: bool = False
    ) -> Order:
        """While `working`: queue rows, which are handed to `on_done` and not kept."""

        def hand_over(rows: np.ndarray, chunk: Chunk) -> None:
            on_done(rows, chunk)
            self._note(chunk)

        order = Order(job, self.batch_size, seeds, params, hand_over)
        _at_work.get()[self].place(order, is_urgent)
        return order

    @contextlib.contextmanager
    def working(self) -> Iterator[Dispatch]:
        """One queue for all orders within. What has ended is handed over, whatever is raised."""
        at_work = _at_work.get({})
        if self in at_work:
            yield at_work[self]
            return
        with self._executor() as executor:
            dispatch = Dispatch(executor, self.worker_timeout)
            token = _at_work.set({**at_work, self: dispatch})
            try:
                yield dispatch
            except BaseException:
                dispatch.stop(lambda: self._interrupt(executor))
                raise
            finally:
                _at_work.reset(token)

    @property
    def has_executor(self) -> bool:
        return self.executor.value is not None

    @property
    def is_on_a_cluster(self) -> bool:
        return executors.is_cluster(executors.as_executor(self.executor.value))

    def release(self, terminated: bool) -> None:
        """After a run. Our pools are kept for the next one, unless this process is about to end."""
        if isinstance(self.fn.value, Supervised):
            self.fn.value.release()
        if terminated:
            executors.kill_pools()

    @contextlib.contextmanager
    def _executor(self) -> Iterator[Any]:
        fn = self.fn.value
        executor = self.executor.value
        if isinstance(fn, Supervised):
            fn.prepare()
        if not isinstance(executor, int):
            yield executors.as_executor(executor)
        elif isinstance(fn, Supervised):  # its calls are in other processes already
            with futures.ThreadPoolExecutor(executor) as threads:
                yield threads
        else:
            with executors.LocalProcesses(executor) as processes:
                yield processes

    def _interrupt(self, executor: Any) -> None:
        """End the calls in hand, where that is in our power."""
        if isinstance(self.fn.value, Supervised):
            self.fn.value.cancel()
        elif isinstance(executor, executors.LocalProcesses):
            executor.interrupt()

    def _note(self, chunk: Chunk) -> None:
        failures = failures_of(self)
        failures.first = failures.first or chunk.error
        failures.timeouts += chunk.timeouts
        failures.calls += len(chunk.distances)
        failures.nones += chunk.nones
        failures.gaps.update(chunk.gaps)
        doubt = chunk.doubt
        if doubt and not failures.has_doubted:
            failures.has_doubted = True
            checks.warn(doubt)


@dataclasses.dataclass
class Failures:
    """Why simulations have failed since the run began."""

    first: str | None = None
    timeouts: int = 0
    calls: int = 0
    nones: int = 0  # calls that returned None
    gaps: collections.Counter[bytes] = dataclasses.field(default_factory=collections.Counter)
    has_doubted: bool = False  # whether the reading of an output has been warned of


@functools.cache
def failures_of(simulator: HostSimulator) -> Failures:
    return Failures()


def host_simulator(
    fn: Callable[..., Any],
    *,
    batched: bool = False,
    executor: Any = None,
    on_error: str = "raise",
    batch_size: int = 256,
    worker_timeout: float = 60,
    timeout: float | None = None,
) -> HostSimulator:
    """Make any Python function `fn(rng, params)` a simulator.

    `rng` is a `numpy.random.Generator` derived from the key, and `params` a dict of NumPy arrays.

    Args:
        batched: `fn` takes parameters with a first axis, at most `batch_size` long, and returns
            data with that axis.
        executor: a `concurrent.futures.Executor`, a Dask client, or a number of local processes.
            The draws do not depend on it.
        on_error: "raise" stops the run; "reject" gives zero weight to a simulation that raises,
            or that ends its worker process every time.
        worker_timeout: how many seconds a Dask cluster may be without workers.
        timeout: seconds for each call. Calls then run in worker processes, and one that stalls is
            ended and treated as `on_error` says.

    >>> import glabcjax as gl, numpyro.distributions as dist
    >>> simulator = host_simulator(lambda rng, params: rng.poisson(params["rate"], size=5))
    >>> gl.Model({"rate": dist.Exponential(0.2)}, simulator, [3, 5, 4, 6, 2], summary=np.mean)
    Model(parameters={'rate': ()}, observed=(5,), weighting='gaussian', epsilon=None)
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function (rng, params), got {fn!r:.80}.")
    if executor is not None and not hasattr(executor, "submit"):
        executor = checks.whole("executor, unless it is an Executor,", executor)
    if timeout is not None:
        if hasattr(executor, "submit"):
            raise ValueError(
                f"timeout= cannot be kept on a {type(executor).__name__}, which has no way to end "
                "a call. Give executor= a number of local processes, or run the simulator as a "
                "program with program_simulator, whose timeout works on any executor."
            )
        fn = TimedFunction(fn, _seconds(timeout), executor or 1)
    elif isinstance(fn, ExternalProgram):
        fn.sharers = executor if isinstance(executor, int) else getattr(executor, "_max_workers", 1)
    return HostSimulator(
        Constant(fn),
        checks.whole("batch_size", batch_size) if batched else None,
        Constant(executor),
        checks.one_of("on_error", on_error, ["raise", "reject"]) == "reject",
        checks.within("worker_timeout", worker_timeout, 0, np.inf),
    )


def program_simulator(
    command: Sequence[Any],
    *,
    parse: Callable[[str, Path], Any] | None = None,
    timeout: float | None = None,
    executor: Any = None,
    on_error: str = "raise",
    worker_timeout: float = 60,
) -> HostSimulator:
    """Make any executable a simulator. Each call runs with no shell, in a fresh temporary folder.

    Args:
        command: a list of arguments. `{name}` stands for a parameter, `{name[0]}` for an entry of
            one, `{name:.3f}` for it in a format, and `{seed}` for a 31-bit seed. Other braces are
            left alone.
        parse: `fn(stdout, folder)` giving the data. By default standard output is read, as plain
            numbers, a table, `name = value` lines or JSON. It may be up to 100 MB long.
        timeout: seconds for each call, after which the program and its children are ended.
        executor: how many programs to run at once, or an executor as for `host_simulator`.
        on_error: "raise", or "reject" to give a call that fails or times out zero weight.
        worker_timeout: how many seconds a Dask cluster may be without workers.
    """
    program = ExternalProgram(command, parse, None if timeout is None else _seconds(timeout))
    if not hasattr(executor, "submit"):
        program.require_installed()
    return host_simulator(
        program, executor=executor, on_error=on_error, worker_timeout=worker_timeout
    )


def _seconds(timeout: Any) -> float:
    return checks.within("timeout", timeout, 0, np.inf, strict=True)
