"""Comparing a host simulator's output, through one callback for each batch."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics import checks
from glabcjax.basics.arrays import is_traced
from glabcjax.internals.tracing import Traced
from glabcjax.model.comparison import Comparison
from glabcjax.model.distances import (
    DISTANCES,
    EXCHANGEABLE,
    measure,
    measure_any_length,
    measure_from,
)
from glabcjax.model.functions import Summary
from glabcjax.model.space import Position
from glabcjax.pytrees import Closure, Constant, pytree, static
from glabcjax.runtime.ledger import through_ledger
from glabcjax.simulators import data, labels, lengths
from glabcjax.simulators.callbacks import batched_callback, relay_of
from glabcjax.simulators.coding import REAL, Coding
from glabcjax.simulators.dispatch.orders import OnDone, Order
from glabcjax.simulators.host import HostSimulator, failures_of
from glabcjax.simulators.narrowing import require_no_underflow
from glabcjax.simulators.programs.program import ExternalProgram
from glabcjax.simulators.worker import Chunk, Job, Reader

FEWEST_SHOWING_A_UNIT = 16  # simulations: a few may lie very near the data by chance
OUTCOMES = (
    "If a gap is an outcome, as under a detection limit or a deadline, write it as a number, such "
    "as the limit, in both the data and the simulator, or fit rows with per_trial and infer."
)


class Reference(NamedTuple):
    """What the callback compares with. It passes through JAX, so that new data compile nothing."""

    target: Any
    scale: Any
    residue: Any = None
    remainder: Any = None
    absent: Any = None
    omitted: Any = None
    centred: Any = None
    kept: Any = None


@pytree
class HostEngine:
    """Runs the simulator, and with it as much of the comparison as is NumPy code."""

    simulator: HostSimulator = static()
    summary: Constant | None = static()  # None if there is none, or if it is JAX code
    distance: Constant | None = static()  # a function or a built-in's name, if the worker measures
    names: tuple[labels.Labels, labels.Labels] = static()  # of the data and of their summary
    template: Constant | None = static()
    fixed: tuple[tuple[str, Constant], ...] = static()
    shapes: Any = static()  # of the data
    coding: Coding = static(default=REAL)  # of the data
    summary_coding: Coding = static(default=REAL)
    admits_inf: bool = static(default=False)
    skips = True

    def call(self, fn: Callable[..., Any], *args: Any) -> Any:
        """Run compiled code that simulates, and raise whatever the simulator raised."""
        return fn(*args) if is_traced(args) else relay_of(self.simulator).serve(fn, *args)

    def generate(self, key: Array, params: Position, like: Any) -> Any:
        like = data.each(lambda part: jnp.asarray(part, float), like)
        raw = dataclasses.replace(self, summary=None, distance=None)
        reference = Reference(like, jnp.ones(1), absent=jnp.isnan(data.flatten(like)))
        outcome, flat = raw._simulate(key, params, True, reference, "values")
        return data.unflatten(flat + outcome, like)

    def compare(
        self, key: Array, params: Position, active: Any, model: Any, keep: bool
    ) -> tuple[Array, Array]:
        comparison: Comparison = model.comparison
        reference = Reference(*(getattr(comparison, name) for name in Reference._fields))
        if isinstance(comparison.summary, Traced):
            reference = Reference(model.observed, comparison.scale, absent=comparison.absent)
            outcome, raw = self._simulate(key, params, active, reference, "values")
            distance, flat = comparison.compare(
                model.summarize(data.unflatten(raw, model.observed))
            )
        elif self.distance is not None and comparison.learned is None:
            return self._simulate(key, params, active, reference, "values" if keep else "nothing")
        elif comparison.name is None:
            outcome, flat = self._simulate(key, params, active, reference, "values")
            distance = comparison.compare(flat)[0]
        else:  # the origin is subtracted on the host, in double precision
            plain = dataclasses.replace(self, distance=None)
            outcome, gap = plain._simulate(key, params, active, reference, "gaps")
            distance, flat = comparison.compare_gap(gap)
        return distance + outcome, flat if keep else flat[:0]

    def order(
        self,
        keys: np.ndarray,
        params: dict[str, np.ndarray],
        model: Any,
        keep_raw: bool,
        on_done: Callable[[np.ndarray, np.ndarray, np.ndarray], None],
        any_length: bool = False,
    ) -> Order:
        """Queue rows of parameters, while the simulator is `working`.

        `on_done(index, summaries, raw)` gets them as they end, flat and in double precision. With
        `any_length`, they may be wider than the data: see `simulators.lengths`.
        """
        comparison: Comparison = model.comparison
        separate = keep_raw and self.summary is not None
        target = comparison.target if self.summary is not None else model.observed
        job = self._job(target, absent=comparison.absent, raw=model.observed if separate else None)

        def hand_over(index: np.ndarray, chunk: Chunk) -> None:
            flat = chunk.summaries
            flat[np.isnan(chunk.distances)] = np.nan
            flat = lengths.trimmed(flat, target)
            raw = flat if keep_raw and not separate else chunk.raw
            if isinstance(comparison.summary, Traced):
                flat = model.summarize_rows(flat) + chunk.distances[:, None]
            on_done(index, flat, raw)

        return self._order(job._replace(any_length=any_length), keys, params, hand_over)

    def summarize(self, numbers: Any, absent: Any = None, coding: Coding | None = None) -> Any:
        """One data set of real NumPy arrays, under a summary in Python."""
        reader = self._reader
        assert reader.summary is not None
        given = reader.for_summary(None, numbers, coding or self.coding, absent)
        return reader.summary_numbers(reader.summary(given))

    @property
    def _reader(self) -> Reader:
        return Reader(
            names=self.names[0],
            summary=None if self.summary is None else self.summary.value,
            summary_names=self.names[1],
            template=None if self.template is None else self.template.value,
            shapes=self.shapes,
            coding=self.coding,
            summary_coding=self.summary_coding,
            admits_inf=self.admits_inf,
        )

    def _job(self, target: Any, **options: Any) -> Job:
        fixed = {name: held.value for name, held in self.fixed}
        return self.simulator.job(self._reader, target, fixed=fixed, **options)

    def _order(self, job: Job, keys: np.ndarray, params: Any, on_done: OnDone) -> Order:
        return self.simulator.order(job, keys, params, on_done)

    def _run(self, job: Job, keys: np.ndarray, rows: Any) -> tuple[np.ndarray, np.ndarray] | None:
        with self.simulator.working():
            return through_ledger(functools.partial(self.simulator.begin, job), keys, rows)

    def _simulate(
        self, key: Array, params: Position, active: Any, reference: Reference, send: str
    ) -> tuple[Array, Array]:
        """A distance, or 0 if the worker measures none, and "values", "gaps" or "nothing"."""
        width = data.size(reference.target) * (send != "nothing")
        real = reference.scale.dtype
        layout = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), (params, reference))
        shapes = jax.ShapeDtypeStruct((), real), jax.ShapeDtypeStruct((width,), real)
        inputs = jax.random.key_data(key), params, jnp.asarray(active), reference
        callback = functools.partial(self._callback, layout, width, send)
        return batched_callback(callback, shapes, *inputs)

    def _callback(self, layout: Any, width: int, send: str, *inputs: Any) -> tuple[Any, Any]:
        seeds, params, active, reference = jax.tree.map(np.asarray, inputs)
        leads = (v.shape[: v.ndim - layout[0][name].ndim] for name, v in params.items())
        lead = np.broadcast_shapes(seeds.shape[:-1], active.shape, *leads)
        real = reference.scale.dtype
        distances = np.full(lead, np.nan, real)
        outputs = np.zeros((*lead, width), real)
        wanted = np.broadcast_to(active, lead)
        if not wanted.any():
            return distances, outputs

        def work() -> tuple[Any, Any] | None:
            rows = {
                name: np.broadcast_to(params[name], lead + kind.shape)[wanted]
                for name, kind in layout[0].items()
            }
            own = jax.tree.map(_shared, reference, layout[1])
            origin = data.flatten(own.target).astype(float)
            if own.residue is not None:
                origin = origin + own.residue + own.remainder
            job = self._job(
                own.target, absent=own.absent, omitted=own.omitted, sends_output=bool(width)
            )
            if self.distance is not None:
                job = _measuring(job, self.distance.value, origin, own)
            keys = np.broadcast_to(seeds, (*lead, seeds.shape[-1]))[wanted]
            done = self._run(job, keys, rows)
            if done is None:
                return None
            found, flat = done
            if len(keys) >= FEWEST_SHOWING_A_UNIT:
                gaps = found if self.distance is not None else flat[~np.isnan(found)] - origin
                require_no_underflow("The simulations' distance from the data", gaps, real)
            with np.errstate(over="ignore"):
                return found.astype(real), (flat - origin if send == "gaps" else flat).astype(real)

        relay = relay_of(self.simulator)
        try:
            done = work() if relay.requests is None else relay.ask(work)
            if done is not None:
                distances[wanted], outputs[wanted] = done
        except Exception as error:  # under the user's own jit, nobody is there to raise it
            text = " ".join([repr(error), *getattr(error, "__notes__", [])])
            warnings.warn(f"A batch of simulations failed: {text}", checks.SamplingWarning, 1)
        return distances, outputs


def _shared(batched: np.ndarray, kind: Any) -> np.ndarray:
    """One copy of an array that `vmap` may have repeated for every lane."""
    copies = batched.reshape(-1, *kind.shape)
    if not np.array_equal(copies[1:], copies[:-1], equal_nan=True):
        raise ValueError("A host simulator cannot be vmapped over data sets. Loop over them.")
    return copies[0]


def _measuring(job: Job, distance: Any, origin: np.ndarray, own: Reference) -> Job:
    observed = data.unflatten(origin, own.target)
    if own.absent is None and (callable(distance) or distance in EXCHANGEABLE):
        of_others = functools.partial(measure_any_length, distance, observed, own.scale)
        job = job._replace(measure_any_length=of_others)
    if callable(distance):
        return job._replace(
            measure=functools.partial(measure, distance, target=observed, scale=own.scale)
        )
    return job._replace(
        measure=functools.partial(measure_from, distance, origin, own.centred, own.scale, own.kept)
    )


def host_engine(
    simulator: HostSimulator,
    comparison: Comparison,
    observed: Any,
    coding: Coding,
    names: labels.Labels,
    summary: Summary,
    fixed: dict[str, Any],
    long: bool,
) -> HostEngine:
    """Decide what runs on the worker. JAX code must not: called from a callback, it can hang."""

    def held(fn: Any) -> Constant | None:
        return Constant(fn.function()) if isinstance(fn, Closure) else None

    program = simulator.fn.value
    if coding.kinds and isinstance(program, ExternalProgram) and program.parse is None:
        raise TypeError(
            "observed holds complex numbers or text, and a program's output is read as real "
            "numbers. Give program_simulator a parse= that returns data of the observed kind."
        )
    distance = held(comparison.distance)
    shapes = data.shapes(observed)
    # On the worker, so that only a number travels, and samples can be of any length.
    suits_worker = comparison.name in (DISTANCES if long else EXCHANGEABLE)
    if suits_worker and not isinstance(summary.fn, Traced):
        distance = Constant(comparison.name)
    return HostEngine(
        simulator,
        held(summary.fn),
        distance,
        (names, summary.names),
        None if summary.template is None else Constant(summary.template),
        tuple((name, Constant(value)) for name, value in fixed.items()),
        tuple(shapes.items()) if isinstance(shapes, dict) else shapes,
        coding,
        summary.coding,
        comparison.admits_inf,
    )


def first_error(model: Any) -> str:
    """A paragraph on why a simulator failed, if it raised, only returned None, or may make gaps."""
    of_gaps = ""
    if model.comparison.absent is not None and model.trials is None and model.weight is None:
        of_gaps = f"\n\nNaN where the data have a number is a failure. {OUTCOMES}"
    if not model.engine.skips:
        return of_gaps
    failures = failures_of(model.engine.simulator)
    if failures.first:
        return f"\n\nThe first exception was:\n{failures.first}"
    if failures.nones == failures.calls > 0:
        return "\n\nThe simulator returned None every time. Is a `return` missing?"
    return of_gaps
