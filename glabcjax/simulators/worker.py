"""What runs beside a host simulator, in this process or on a worker. NumPy only."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from glabcjax.simulators import data


class Job(NamedTuple):
    simulator: Callable[..., Any]
    batched: bool
    rejects: bool  # whether an exception is a failed simulation
    summary: Callable[[Any], Any] | None
    target: Any  # the observed data after `summary`
    measure: Callable[[np.ndarray], Any] | None = None  # the distance of a flat summary
    sends_output: bool = True  # whether the flat summary travels back
    raw: Any = None  # the observed data, if outputs of their shape travel back before `summary` too


def run_chunk(job: Job, seeds: np.ndarray, params: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    """Distances, NaN for a failure and 0 if the job has none; flat summaries; flat raw outputs."""
    count, width = len(seeds), data.size(job.target) * job.sends_output
    distances, outputs = np.full(count, np.nan), np.zeros((count, width))
    raw = np.full((count, 0 if job.raw is None else data.size(job.raw)), np.nan)
    for row, simulated in enumerate(_simulate(job, seeds, params)):
        if simulated is None or not all(np.isfinite(p).all() for p in data.parts(simulated)):
            continue
        if job.raw is not None and data.shapes(simulated) == data.shapes(job.raw):
            raw[row] = data.flatten(simulated)
        if job.summary is not None:
            simulated = _attempt(job, "summary", _row(params, row), job.summary, simulated)
            if simulated is None:
                continue
        data.require_match("data" if job.summary is None else "summary", simulated, job.target)
        flat = data.flatten(simulated).astype(float)
        outputs[row] = flat[:width]
        distances[row] = job.measure(flat) if job.measure else 0
    return distances, outputs, raw


def _simulate(job: Job, seeds: np.ndarray, params: dict[str, np.ndarray]) -> Any:
    """Each row's data set in turn, or None where it failed."""
    count = len(seeds)
    if not job.batched:
        # Made together, since between two simulations this code would be out of the cache.
        sets = [_row(params, row) for row in range(count)]
        for one, rng, own in zip(sets, list(map(_generator, seeds)), list(map(_own, sets))):
            yield _attempt(job, "simulator", one, job.simulator, rng, own)
        return
    batch = _attempt(job, "simulator", params, job.simulator, _generator(seeds), _own(params))
    if batch is not None:
        if any(part.shape[:1] != (count,) for part in data.parts(batch)):
            raise ValueError(
                f"A batched simulator got {count} parameter sets and returned shape "
                f"{data.shapes(batch)}. The first axis must have one entry for each."
            )
        yield from (data.each(lambda part, at=row: part[at, ...], batch) for row in range(count))
    elif count == 1:
        yield None
    else:  # one bad row must not take the rest with it
        for row in range(count):
            rows = slice(row, row + 1)
            yield from _simulate(job, seeds[rows], {n: v[rows] for n, v in params.items()})


def _attempt(job: Job, what: str, params: Any, fn: Callable[..., Any], *args: Any) -> Any:
    try:
        output = fn(*args)
    except Exception as error:
        if job.rejects:
            return None
        error.add_note(f"The {what} raised this at the parameters {params}.")
        raise
    if output is None:
        raise TypeError(f"The {what} returned None at the parameters {params}.")
    return data.to_numpy(f"The {what}'s output", output)


def _generator(seeds: np.ndarray) -> np.random.Generator:
    return np.random.default_rng(seeds.ravel())


def _row(params: dict[str, np.ndarray], row: int) -> dict[str, np.ndarray]:
    return {name: values[row, ...] for name, values in params.items()}


def _own(params: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Copies in double precision, which the simulator is free to change."""
    wide = {"f": np.float64, "i": np.int64}
    return {name: np.array(v, wide.get(v.dtype.kind, v.dtype)) for name, v in params.items()}
