"""What runs beside a host simulator, in this process or on a worker. It imports no JAX."""

import math
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from glabcjax.simulators import data, labels, lengths
from glabcjax.simulators.coding import REAL, Coding, as_numbers
from glabcjax.simulators.processes.raised import Raised
from glabcjax.simulators.programs.stdout import Printed

PREPARED_ROWS = 32  # whose generators are made together, while that code is in the cache
REJECTED = object()  # the output of a call whose exception counts as a failure


class Reader(NamedTuple):
    """How a simulator's output becomes a summary in the observed one's order."""

    names: labels.Labels = labels.NONE  # of the observed data
    summary: Callable[[Any], Any] | None = None
    summary_names: labels.Labels = labels.NONE
    template: Any = None  # the observed data as given, if the summary takes that form
    shapes: Any = None  # of the observed data: one, or a pair with its name for each array
    coding: Coding = REAL  # of the observed data
    summary_coding: Coding = REAL
    admits_inf: bool = False  # as it does if the observed data hold inf

    def numbers(self, simulated: Any) -> tuple[Any, Coding]:
        """A summary can take complex numbers, or long words, that the observed data lack."""
        what = "The simulator's output"
        numbers, coding = as_numbers(what, simulated, self.coding)
        if coding != self.coding and (
            self.summary is None or coding.has_text != self.coding.has_text
        ):
            self.coding.require_covers(what, simulated)
        return numbers, coding

    def for_summary(self, output: Any, numbers: Any, coding: Coding, absent: Any) -> Any:
        """`numbers` is `output` under `coding`, and `absent` the flat mask of the observed gaps.

        `output` is None if there are only the numbers.
        """
        if absent is not None:
            if data.size(numbers) != absent.size:
                raise ValueError(
                    "With missing='ignore', simulated data need the observed data's shape."
                )
            numbers = data.with_gaps(numbers, absent)
        if self.template is None:
            return coding.decode(numbers)
        if output is None or absent is not None:
            output = coding.decode(numbers)
        return labels.like_observed(output, self.template)

    def summary_numbers(self, summary: Any) -> Any:
        what = "The summary's output"
        summary = labels.arrange(what, summary, self.summary_names)
        numbers, coding = as_numbers(what, summary, self.summary_coding)
        if coding != self.summary_coding:
            self.summary_coding.require_covers(what, summary)
        return numbers


class Job(NamedTuple):
    simulator: Callable[..., Any]
    batched: bool
    rejects: bool  # whether an exception is a failed simulation
    reader: Reader
    target: Any  # the observed data after the reader's summary
    fixed: dict[str, Any] = {}  # parameters as the user gave them, which JAX may have rounded
    absent: Any = None  # where the flat data have gaps
    omitted: Any = None  # where `target` has
    measure: Callable[[np.ndarray], Any] | None = None  # the distance of a flat summary
    measure_any_length: Callable[[Any], Any] | None = None  # and of one of another length
    sends_output: bool = True  # whether the flat summary travels back
    raw: Any = None  # the observed data, if outputs of their shape travel back unsummarized too
    any_length: bool = False  # whether data of other lengths are stretched to `target`
    describe: Callable[[Any], Any] | None = None  # if only that of an output is wanted
    seconds: float = math.inf  # after which a chunk starts no further call


class Chunk(NamedTuple):
    distances: np.ndarray  # NaN for a failure, and 0 if the job measures none
    summaries: np.ndarray  # flat
    raw: np.ndarray  # flat
    error: str | None  # the first exception that was rejected, with its traceback
    timeouts: int
    doubt: str | None  # the first warning about a program's command
    raised: Raised | None = None  # what cut the chunk short
    nones: int = 0  # rows for which the simulator returned None
    seconds: float = 0.0
    description: Any = None  # of the last output, if the job asks for one
    gaps: Sequence[bytes] = ()  # for each success, which of the data's gaps it left as NaN


class SimulationTimeout(TimeoutError):
    """A call took longer than `timeout=`, and was ended."""


def run_chunk(job: Job, seeds: np.ndarray, params: dict[str, np.ndarray]) -> Chunk:
    """The first rows: all of them, unless `job.seconds` pass or something is raised.

    The rows of a batched call come back together or not at all.
    """
    count = len(seeds)
    distances, summaries, raw = _failed_rows(job, count)
    params = params | {
        name: np.broadcast_to(v, (count, *np.shape(v))) for name, v in job.fixed.items()
    }
    errors: list[Exception] = []
    doubts: list[str] = []
    gaps: list[bytes] = []
    raised = None
    description = None
    done = 0
    nones = 0
    began = time.monotonic()
    try:
        for row, output in enumerate(_simulate(job, seeds, params, errors)):
            nones += output is None
            if isinstance(output, Printed):
                doubts += filter(None, [output.warning])
                output = _printed_data(job, output, errors, _row(params, row))
            if job.describe is not None:
                description = None if _has_failed(output) else job.describe(output)
            elif (summary := _read(job, output, raw[row], errors, gaps, params, row)) is not None:
                distances[row], flat = _compare(job, summary)
                summaries[row] = flat[: summaries.shape[1]]
            done = row + 1
            if not job.batched and time.monotonic() - began > job.seconds:
                break
    except BaseException as error:  # raised again once the finished rows are safe
        raised = Raised(error)
        if job.batched:
            done = 0
    first = "".join(traceback.format_exception(errors[0])) if errors else None
    timeouts = sum(isinstance(error, SimulationTimeout) for error in errors)
    doubt = doubts[0] if doubts else None
    finished = distances[:done], summaries[:done], raw[:done]
    seconds = time.monotonic() - began
    return Chunk(*finished, first, timeouts, doubt, raised, nones, seconds, description, gaps)


def failed_chunk(job: Job, error: Exception) -> Chunk:
    """Of one row, whose call never came back."""
    return Chunk(*_failed_rows(job, 1), "".join(traceback.format_exception(error)), 0, None)


def _failed_rows(job: Job, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    width = data.size(job.target) + job.any_length * len(data.parts(job.target))
    summaries = np.zeros((count, width if job.sends_output else 0))
    raw = np.full((count, 0 if job.raw is None else data.size(job.raw)), np.nan)
    return np.full(count, np.nan), summaries, raw


def _printed_data(job: Job, printed: Printed, errors: list[Exception], params: Any) -> Any:
    """A message in place of data is a failed call. Data that do not fit are always an error."""
    reader = job.reader
    if _attempt(job, errors, "simulator", params, printed.require_data, reader.names) is REJECTED:
        return REJECTED
    if job.describe is not None:
        return printed
    return printed.as_data(reader.names, reader.shapes, reader.summary is None)


def _has_failed(output: Any) -> bool:
    """A lone NaN may stand for an output of any shape."""
    return output is None or output is REJECTED or (isinstance(output, float) and np.isnan(output))


def _read(
    job: Job,
    output: Any,
    raw: np.ndarray,
    errors: list[Exception],
    gaps: list[bytes],
    params: dict[str, np.ndarray],
    row: int,
) -> Any:
    """The summary of one output, or None for a failure. The flat output goes into `raw`."""
    if _has_failed(output):
        return None
    reader = job.reader
    names = reader.names if reader.template is None or job.absent is not None else labels.NONE
    strict = reader.summary is None
    arranged = labels.arrange("The simulator's output", output, names, strict)
    simulated, coding = reader.numbers(arranged)
    if not _is_complete(simulated, job.absent, reader.admits_inf):
        return None
    if job.absent is not None and data.size(simulated) == job.absent.size:
        gaps.append(np.packbits(np.isnan(data.flatten(simulated))).tobytes())
    if job.raw is not None and data.shapes(simulated) == data.shapes(job.raw):
        raw[:] = data.flatten(simulated)
    if reader.summary is not None:
        given = reader.for_summary(output, simulated, coding, job.absent)
        summary = _attempt(job, errors, "summary", _row(params, row), reader.summary, given)
        if summary is None or summary is REJECTED:
            return None
        simulated = reader.summary_numbers(summary)
    return simulated


def _compare(job: Job, summary: Any) -> tuple[float, np.ndarray]:
    """Its distance, or 0 if the job measures none, and the summary as a row."""
    if job.any_length:
        return 0, lengths.stretch(summary, job.target)
    if job.measure_any_length and data.shapes(summary) != data.shapes(job.target):
        flat = lengths.stretch(summary, job.target)
        is_finite = np.isfinite(data.flatten(summary)).all()
        return job.measure_any_length(summary) if is_finite else np.nan, flat
    data.require_match("data" if job.reader.summary is None else "summary", summary, job.target)
    flat = data.flatten(summary).astype(float)
    if job.omitted is not None:
        flat[job.omitted] = 0
    return job.measure(flat) if job.measure else 0, flat


def _is_complete(simulated: Any, absent: Any, admits_inf: bool) -> bool:
    if absent is None or data.size(simulated) != absent.size:
        return all(data.is_usable(part, admits_inf).all() for part in data.parts(simulated))
    return bool((data.is_usable(data.flatten(simulated), admits_inf) | absent).all())


def _simulate(
    job: Job,
    seeds: np.ndarray,
    params: dict[str, np.ndarray],
    errors: list[Exception],
) -> Iterator[Any]:
    """Each row's data set in turn, or else None or `REJECTED`."""
    count = len(seeds)
    if not job.batched:
        for start in range(0, count, PREPARED_ROWS):
            rows = range(start, min(start + PREPARED_ROWS, count))
            sets = [_row(params, row) for row in rows]
            generators = [_generator(seeds[row]) for row in rows]
            for one, rng, own in zip(sets, generators, list(map(_own, sets))):
                yield _attempt(job, errors, "simulator", one, job.simulator, rng, own)
        return
    batch = _attempt(
        job, errors, "simulator", params, job.simulator, _generator(seeds), _own(params)
    )
    if isinstance(batch, list) and len(batch) == count and any(one is None for one in batch):
        yield from batch
    elif batch is not None and batch is not REJECTED:
        batch = labels.align_batch("The simulator's output", batch, job.reader.names)
        if any(part.shape[:1] != (count,) for part in data.parts(batch)):
            raise ValueError(
                f"A batched simulator got {count} parameter sets and returned shape "
                f"{data.shapes(batch)}. The first axis must have one entry for each."
            )
        yield from (data.each(lambda part, at=row: part[at, ...], batch) for row in range(count))
    elif count == 1:
        yield batch
    else:  # one bad row must not take the rest with it
        for row in range(count):
            alone = {name: values[row : row + 1] for name, values in params.items()}
            yield from _simulate(job, seeds[row : row + 1], alone, errors)


def _attempt(
    job: Job, errors: list[Exception], what: str, params: Any, fn: Callable[..., Any], *args: Any
) -> Any:
    try:
        return fn(*args)
    except Exception as error:
        error.add_note(f"The {what} raised this at the parameters {params}.")
        if not job.rejects:
            raise
        errors.append(error if not errors or isinstance(error, SimulationTimeout) else Exception())
        return REJECTED


def _generator(seeds: np.ndarray) -> np.random.Generator:
    return np.random.default_rng(seeds.ravel())


def _row(params: dict[str, np.ndarray], row: int) -> dict[str, np.ndarray]:
    return {name: values[row, ...] for name, values in params.items()}


def _own(params: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Copies in double precision, which the simulator is free to change."""
    wide = {"f": np.float64, "i": np.int64}
    return {name: np.array(v, wide.get(v.dtype.kind, v.dtype)) for name, v in params.items()}
