"""A host simulator of one trial, called for one trial or for a whole data set."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from glabcjax.basics.arrays import namespace
from glabcjax.simulators import data, labels
from glabcjax.simulators.processes.shipping import with_globals
from glabcjax.simulators.processes.timeouts import Supervised
from glabcjax.simulators.trials.columns import Columns, Layout, Level, Table, named
from glabcjax.simulators.worker import Chunk, Job, Reader, run_chunk


class Codes(np.ndarray):
    """Integer codes that can also be compared with their levels' text."""

    levels: tuple[Level, ...] = ()

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):
            other = self.levels.index(other) if other in self.levels else -1
        return np.asarray(self) == other

    def __ne__(self, other: object) -> Any:
        return ~(self == other)


@dataclasses.dataclass(frozen=True, eq=False)
class OneTrial:
    """Takes the covariates among the parameters, as they travel to a worker."""

    __wrapped__: Callable[..., Any]
    layout: Layout
    is_batched: bool

    def __call__(self, rng: np.random.Generator, inputs: dict[str, np.ndarray]) -> Table:
        params, covariates, outputs = self.layout
        row = {}
        for field in covariates.fields:
            row[field.name] = values = inputs[field.name or "covariates"]
            if field.levels:
                row[field.name] = values.view(Codes)
                row[field.name].levels = field.levels  # type: ignore[attr-defined]
        given = [row if covariates.is_named else row[None]] if row else []
        output = self.__wrapped__(rng, {name: inputs[name] for name in params.names}, *given)
        if output is None:
            return None
        return outputs.decode(as_row(outputs, output, self.is_batched), typed=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return OneTrial, (with_globals(self.__wrapped__), self.layout, self.is_batched)


class EveryTrial:
    """An ordinary host simulator, which runs a job of one trial for each row of the data."""

    def __init__(self, job: Job, layout: Layout, covariates: np.ndarray) -> None:
        self.job = job._replace(rejects=False)
        self.layout = layout
        self.covariates = covariates

    def __call__(self, rng: np.random.Generator, params: dict[str, np.ndarray]) -> Table:
        count = len(self.covariates)
        shared = np.tile(self.layout.params.encode("params", params), (count, 1))
        inputs = self.layout.inputs.decode(np.hstack([shared, self.covariates]))
        chunk = run_chunk(self.job, rng.integers(2**32, size=(count, 2), dtype=np.uint32), inputs)
        if chunk.raised is not None:
            raise chunk.raised.error
        return self.layout.outputs.decode(rows_of(self.layout.outputs, chunk), typed=False)


class EverySupervisedTrial(EveryTrial, Supervised):
    """The same, for calls that run in processes of their own."""

    def prepare(self) -> None:
        self._supervisor.prepare()

    def cancel(self) -> None:
        self._supervisor.cancel()

    def release(self) -> None:
        self._supervisor.release()

    @property
    def _supervisor(self) -> Supervised:
        assert isinstance(self.job.simulator, Supervised)
        return self.job.simulator


def as_row(outputs: Columns, output: Table, is_batched: bool = False) -> Any:
    """A simulator's output as numbers. A tuple holds one value for each column."""
    what = "The simulator's output"
    if hasattr(output, "_asdict") and outputs.is_named:
        output = output._asdict()
    elif isinstance(output, tuple) and outputs.is_named and len(output) == len(outputs.fields):
        output = dict(zip(outputs.names, output))
    elif isinstance(output, tuple) and not outputs.is_named:
        parts = [outputs.fields[0].numbers(what, part) for part in output]
        output = namespace(parts[0]).stack(parts, axis=-1)
    row = outputs.encode(what, output)
    if row.ndim != 1 + is_batched:
        shapes = {field.name: field.shape for field in outputs.fields}
        raise ValueError(
            f"A per_trial simulator makes one row, of shape {shapes.get(None, shapes)}; "
            f"it gave {row.shape[:-1]} of them."
        )
    return row


def reading_of(outputs: Columns) -> tuple[Reader, Table, np.ndarray]:
    """A job's reader, target and gaps, for one row in which any value may be missing."""
    target = outputs.decode(np.zeros(outputs.size), typed=False)
    shapes = data.shapes(target)
    reader = Reader(
        names=labels.labels_of(target),
        shapes=tuple(shapes.items()) if outputs.is_named else shapes,
    )
    return reader, target, np.ones(outputs.size, bool)


def rows_of(outputs: Columns, chunk: Chunk) -> np.ndarray:
    """In the order of the columns, with NaN for a call that failed."""
    target = outputs.decode(np.zeros(outputs.size), typed=False)
    flat = chunk.summaries + chunk.distances[:, None]
    table = named(data.unflatten(flat, target))
    return np.hstack([table[field.name].reshape(len(flat), field.size) for field in outputs.fields])
