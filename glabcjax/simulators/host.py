"""Simulators that JAX cannot trace: any Python function, here or on workers."""

import collections
import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any

import numpy as np

from glabcjax.basics import checks
from glabcjax.pytrees import Constant
from glabcjax.simulators import data, executors
from glabcjax.simulators.processes.pool import Cancelled, WorkerDied
from glabcjax.simulators.processes.shipping import with_globals
from glabcjax.simulators.processes.timeouts import Supervised, TimedFunction
from glabcjax.simulators.programs.program import Program
from glabcjax.simulators.worker import Chunk, Job, Reader, run_chunk

CHUNK_SHARE = 1 / 3  # of a worker's part of the rows left: evens out run times that vary
AWAITED_WORKERS = 16  # assumed of a cluster whose workers have yet to arrive
CHUNK_ELEMENTS = 2**22  # of a batched call's output: 32 MB
SECONDS_HERE = 0.1  # of calls in this process, after which their rows are handed over
SECONDS_AWAY = 1.0  # the same on an executor, where a chunk costs more to send

OnDone = Callable[[np.ndarray, Chunk], None]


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
        """What `run_chunk` gives, for any number of rows.

        `on_done(rows, chunk)` is called in this thread as simulations end, once for each row. It
        gets what has ended before any exception leaves, and may itself raise to stop the run.
        """
        pieces: list[tuple[np.ndarray, Chunk]] = []

        def keep(rows: np.ndarray, chunk: Chunk) -> np.ndarray:
            """Take in a chunk's finished rows, and give the others."""
            count = len(chunk.distances)
            pieces.append((rows[:count], chunk))
            try:
                if on_done is not None and count:
                    on_done(rows[:count], chunk)
            finally:
                if chunk.raised is not None:
                    error = chunk.raised.error  # `Cancelled` if a worker was sent a signal
                    raise WorkerDied() if isinstance(error, Cancelled) else error
            self._note(chunk)
            return rows[count:]

        def inputs(rows: np.ndarray) -> tuple[np.ndarray, Any]:
            return seeds[rows], {name: values[rows] for name, values in params.items()}

        with self._executor() as executor:
            groups = self._groups(executor, job, seeds)
            if executor is None:
                for rows in groups:
                    while len(rows):
                        chunk = run_chunk(job._replace(seconds=SECONDS_HERE), *inputs(rows))
                        rows = keep(rows, chunk)
            else:
                self._run_away(executor, job, groups, inputs, keep)
        order = np.argsort(np.concatenate([rows for rows, _ in pieces]))
        done = [chunk for _, chunk in pieces]
        distances, summaries, raw = (np.concatenate([c[i] for c in done])[order] for i in range(3))
        failures = failures_of(self)
        doubt = next((chunk.doubt for chunk in done if chunk.doubt), None)
        return Chunk(distances, summaries, raw, failures.first, failures.timeouts, doubt)

    @property
    def workers(self) -> int:
        executor = self.executor.value
        if executor is None or isinstance(executor, int):
            return executor or 1
        return max(executors.count_workers(executors.as_executor(executor)), 1)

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

    def _groups(self, executor: Any, job: Job, seeds: np.ndarray) -> list[np.ndarray]:
        if self.batch_size is not None:
            fitting = CHUNK_ELEMENTS // data.size(job.target)
            return _batches(seeds, max(1, min(self.batch_size, fitting)))
        if executor is None:
            return [np.arange(len(seeds))]
        return _shrinking(len(seeds), executors.count_workers(executor) or AWAITED_WORKERS)

    def _run_away(
        self,
        executor: Any,
        job: Job,
        groups: list[np.ndarray],
        inputs: Callable[[np.ndarray], tuple[np.ndarray, Any]],
        keep: Callable[[np.ndarray, Chunk], np.ndarray],
    ) -> None:
        """A chunk that runs out of time comes back, and its rest goes out in pieces that fit."""
        job = job._replace(simulator=with_globals(job.simulator), seconds=SECONDS_AWAY)
        work = functools.partial(run_chunk, job)
        dispatch = executors.Dispatch(executor, work, self.worker_timeout)
        try:
            for rows in groups:
                dispatch.submit(rows, *inputs(rows))
            while dispatch.pending:
                rows, chunk = dispatch.take()
                rest = keep(rows, chunk)
                fitting = len(chunk.distances)
                for start in range(0, len(rest), fitting):
                    rows = rest[start : start + fitting]
                    dispatch.submit(rows, *inputs(rows))
        except BaseException:
            for rows, chunk in dispatch.stop(lambda: self._interrupt(executor)):
                with contextlib.suppress(BaseException):  # the first exception is the one to tell
                    keep(rows, chunk)
            raise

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
        on_error: "raise" stops the run; "reject" gives a simulation that raises zero weight.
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
    """
    program = Program(command, parse, None if timeout is None else _seconds(timeout))
    if not hasattr(executor, "submit"):
        program.require_installed()
    return host_simulator(program, executor=executor, on_error=on_error)


def _seconds(timeout: Any) -> float:
    return checks.within("timeout", timeout, 0, np.inf, strict=True)


def _shrinking(count: int, workers: int) -> list[np.ndarray]:
    """Guided self-scheduling: chunks shrink to single rows, so the workers finish together."""
    ends = [0]
    while ends[-1] < count:
        ends.append(ends[-1] + math.ceil(CHUNK_SHARE * (count - ends[-1]) / workers))
    return np.split(np.arange(count), ends[1:-1])


def _batches(seeds: np.ndarray, size: int) -> list[np.ndarray]:
    """Rows for each call of a batched simulator, whatever the workers.

    Rows that repeat a seed go to separate calls. Those calls then hold the same seeds in the same
    order and get the same generator, which is what common random numbers need.
    """
    seen: collections.Counter[bytes] = collections.Counter()
    rounds = collections.defaultdict(list)
    for row, seed in enumerate(map(bytes, seeds)):
        rounds[seen[seed]].append(row)
        seen[seed] += 1
    cuts = (np.array_split(rows, math.ceil(len(rows) / size)) for rows in rounds.values())
    return [rows for cut in cuts for rows in cut]
