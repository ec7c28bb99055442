"""`state_space`: a process that moves from row to row, and is measured at each."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.basics.arrays import is_traced
from glabcjax.internals.jaxprs import PyTree
from glabcjax.internals.particle_keys import particle_key
from glabcjax.internals.tracing import UNTRACEABLE, HiddenRandomness, Traced, trace_function
from glabcjax.model.decoding import BatchDecoder, draw_prior
from glabcjax.model.space import Position, Space
from glabcjax.model.weights import host_steps, measurement
from glabcjax.model.weights.rows import rows_of
from glabcjax.pytrees import pytree, static
from glabcjax.simulators import data, labels
from glabcjax.simulators.host import HostSimulator
from glabcjax.simulators.narrowing import require_in_range


@dataclasses.dataclass(frozen=True, eq=False)
class StateSpace:
    """What the user stated. It becomes a `Process` once there are data to give it rows."""

    start: Callable[..., Any]
    step: Callable[..., Any]
    observe: Callable[..., Any]
    covariates: Any
    t0: Any

    @property
    def is_on_host(self) -> bool:
        return any(isinstance(fn, HostSimulator) for fn in (self.start, self.step))

    def example(self, space: Space) -> dict[str, Any]:
        """Parameters to trace with. NumPy needs real ones."""
        if not self.is_on_host:
            return space.example
        drawn = BatchDecoder(space)(draw_prior(space, np.random.default_rng(0), 1))
        return {name: values[0] for name, values in drawn.items()}

    def in_jax(self, params: Any, rows: dict[str, Any], observed: Any) -> "StateSpace":
        if not self.is_on_host:
            return self
        previous = _example_row(rows, observed)["previous"]
        row = {name: column[0] for name, column in rows.items()}
        row["previous"] = data.each(lambda like: np.zeros(like.shape, like.dtype), previous)
        start, step = host_steps.in_jax(self.start, self.step, params, row)
        return dataclasses.replace(self, start=start, step=step)

    def bind(self, params: Any, observed: Any) -> tuple["Process", Any]:
        """The process for parameters like these, and the data in the form that it measures."""
        arranged = labels.align("observed", observed, labels.labels_of(observed))
        counts = {part.shape[:1] for part in data.parts(arranged)}
        if len(counts) > 1 or counts & {(), (0,)}:
            raise ValueError(
                "The data of a state_space need a row for each time, along the first axis of every "
                f"array; got the shapes {data.shapes(arranged)}."
            )
        rows = rows_of(observed, len(data.parts(arranged)[0]), self.covariates, self.t0)
        names = labels.labels_of(observed)
        if names.is_table and not self._measures_by_name(params, rows, arranged):
            columns = [arranged[name] for name in names.order]
            arranged = np.column_stack(columns) if len(columns) > 1 else columns[0]
        return Process.of(self, params, rows, arranged), arranged

    def _measures_by_name(self, params: Any, rows: dict[str, Any], table: Any) -> bool:
        found: list[bool] = []

        def look(key: Array, params: Position, row: dict[str, Any]) -> None:
            state = own.step(key, own.start(key, params), params, row)
            found.append(isinstance(self.observe(state, params, row), Mapping))

        try:
            own = self.in_jax(params, rows, table)
            jax.eval_shape(look, jax.random.key(0), params, _example_row(rows, table))
        except KeyError as error:  # it may take the row before as an array
            return isinstance(error.args[0], str)
        except Exception:  # which recurs when it is traced in earnest
            return False
        return found[0]


def state_space(
    start: Callable[..., Any],
    step: Callable[..., Any],
    observe: Callable[..., Any],
    covariates: Any = None,
    *,
    t0: Any = None,
) -> StateSpace:
    """A simulator of hidden dynamics, whose likelihood a particle filter can estimate.

    A `row` is a dict of that row's covariates, with its time `"t"`, the time `"dt"` since the row
    before, and that row's data `"previous"`, which are zeros at first. Times are the data's index,
    in days since the first row if they are dates. Without an index they are 1, 2, and so on.

    `start` and `step` may be `host_simulator`s, which get an `rng` in place of the key. If they are
    batched, the state, the parameters and `row["previous"]` have a first axis of particles.

    Args:
        start: `fn(key, params)` giving the state before the first row, as any pytree.
        step: `fn(key, state, params, row)` giving the state at that row.
        observe: `fn(state, params, row)` giving the NumPyro distribution of that row's data, or a
            dict of them by name.
        covariates: a table or a dict, with a row for each of the data's.
        t0: the time of `start`; by default one interval before the first row.
    """
    for name, fn in {"start": start, "step": step, "observe": observe}.items():
        if not callable(fn):
            raise TypeError(f"{name} must be a function, got {fn!r:.80}.")
        if isinstance(fn, HostSimulator):
            host_steps.require_plain(name, fn)
    return StateSpace(start, step, observe, covariates, t0)


@pytree
class Process:
    """A `StateSpace`, traced for one particle. As a function, it simulates all the rows."""

    start: Traced  # (key, params)
    step: Traced  # (key, state, params, row)
    measure: Traced  # (key, state, params, row) to one row of data
    by_value: Traced | None  # (state, params, row, data) to log densities, if there are any
    fill: Traced  # (key, state, params, row, data) to those data with their gaps drawn
    rows: dict[str, Any]
    whole_axes: tuple[int, ...] = static()  # of each array of a row, along which no gap is partial

    @classmethod
    def of(cls, stated: StateSpace, params: Any, rows: dict[str, Any], observed: Any) -> "Process":
        for name, column in rows.items():
            require_in_range(f"row[{name!r}]", column, jnp.result_type(float))
        stated = stated.in_jax(params, rows, observed)
        start = _traced("start", _as_arrays, stated.start, params)
        state = start.shapes
        row = _example_row(rows, observed)
        while True:  # types only widen, so this ends
            step = _traced("step", _as_arrays, stated.step, state, params, row)
            wider = _widest(state, step.shapes)
            measure = _traced("observe", _measure, stated.observe, wider, params, row)
            previous = _widest(row["previous"], measure.shapes)
            if (wider, previous) == (state, row["previous"]):
                break
            state = wider
            row = row | {"previous": previous}
        like = data.each(lambda part: np.zeros(part.shape), previous)
        found = []

        def look(state: PyTree, params: Position, row: dict[str, Any]) -> None:
            fns = measurement.checked("observe", stated.observe(state, params, row), like)
            found.append(measurement.have_densities(fns))
            found.append(data.each(measurement.indivisible_axes, fns))

        jax.eval_shape(look, state, params, row)
        by_value = None
        if found[0]:
            arguments = state, params, row, like
            by_value = trace_function("observe", stated.observe, *arguments, wrapper=_by_value)
        fill = _traced("observe", _fill, stated.observe, state, params, row, like)
        return cls(start, step, measure, by_value, fill, rows, tuple(data.parts(found[1])))

    @property
    def count(self) -> int:
        return len(self.rows["t"])

    @property
    def nothing_before(self) -> Any:
        """What the first row gets as `"previous"`."""
        like = self.step.program.inputs[-1]["previous"]
        return data.each(lambda part: jnp.zeros(part.shape, part.dtype), like)

    def first_state(self, key: Array, params: Position) -> PyTree:
        return self.typed(self.start(key, params))

    def next_state(self, key: Array, state: PyTree, params: Position, row: Any) -> PyTree:
        return self.typed(self.step(key, state, params, row))

    def as_previous(self, values: Any) -> Any:
        return data.each(lambda own, like: own.astype(like.dtype), values, self.nothing_before)

    def __call__(self, key: Array, params: Position) -> Any:
        start_key, rows_key = jax.random.split(particle_key(key))
        state = self.first_state(start_key, params)
        return self.run(rows_key, state, self.nothing_before, params)[1]

    def run(self, key: Array, state: PyTree, previous: Any, params: Position) -> tuple[PyTree, Any]:
        """The state and the data at each row, going on from these."""

        def advance(carry: Any, given: Any) -> tuple[Any, Any]:
            state, previous = carry
            key, row = given
            row = row | {"previous": previous}
            step_key, measure_key = jax.random.split(key)
            state = self.next_state(step_key, state, params, row)
            values = self.measure(measure_key, state, params, row)
            return (state, self.as_previous(values)), (state, values)

        keys = jax.random.split(key, self.count)
        return jax.lax.scan(advance, (state, previous), (keys, self.rows))[1]

    def typed(self, state: PyTree) -> PyTree:
        def cast(own: Array, like: Any) -> Array:
            return jnp.broadcast_to(own, like.shape).astype(like.dtype)

        return jax.tree.map(cast, state, self.measure.program.inputs[1])


def _example_row(rows: dict[str, Any], observed: Any) -> dict[str, Any]:
    def one(column: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(column.shape[1:], jax.dtypes.canonicalize_dtype(column.dtype))

    def of_data(part: Any) -> jax.ShapeDtypeStruct:
        """Whole numbers may serve as indices, even among gaps."""
        is_whole = not is_traced(part) and not np.nan_to_num(part % 1).any()
        return one(part) if not is_whole else one(np.zeros((1, *part.shape[1:]), int))

    return data.each(one, rows) | {"previous": data.each(of_data, observed)}


def _traced(what: str, wrapper: Callable[..., Any], fn: Callable[..., Any], *like: Any) -> Traced:
    """With a particle's key, unless `fn` needs one of JAX's own, as its Poisson draws do."""
    usual = jax.eval_shape(jax.random.key, 0)
    try:
        return trace_function(what, fn, jax.eval_shape(particle_key, usual), *like, wrapper=wrapper)
    except HiddenRandomness:
        raise
    except Exception:  # a fault of `fn` itself recurs below
        pass
    try:
        return trace_function(what, fn, usual, *like, wrapper=wrapper)
    except UNTRACEABLE as error:
        reason = str(error).partition("\n")[0]
        raise TypeError(f"JAX cannot trace {what}: {reason}. Write it with jax.numpy.") from error


def _as_arrays(fn: Callable[..., Any], *arguments: Any) -> PyTree:
    return jax.tree.map(jnp.asarray, fn(*arguments))


def _measure(observe: Callable[..., Any], key: Array, state: PyTree, params: Any, row: Any) -> Any:
    fns = measurement.checked("observe", observe(state, params, row), row["previous"])
    return measurement.draw(key, fns)


def _fill(
    observe: Callable[..., Any], key: Array, state: PyTree, params: Any, row: Any, values: Any
) -> Any:
    fns = measurement.checked("observe", observe(state, params, row), values)
    return measurement.fill(key, fns, values)


def _by_value(
    observe: Callable[..., Any], state: PyTree, params: Any, row: Any, values: Any
) -> Any:
    fns = measurement.checked("observe", observe(state, params, row), values)
    return measurement.log_densities(fns, values)


def _widest(first: PyTree, later: PyTree) -> PyTree:
    """Shapes and types that hold both, so that a count may start as a whole number."""

    def common(own: Any, other: Any) -> jax.ShapeDtypeStruct:
        shape = other.shape if own.shape in ((), other.shape) else None
        if shape is None:
            raise ValueError
        return jax.ShapeDtypeStruct(shape, jnp.result_type(own.dtype, other.dtype))

    try:
        return jax.tree.map(common, first, later)
    except ValueError:
        shapes = [jax.tree.map(lambda leaf: list(leaf.shape), own) for own in (first, later)]
        raise ValueError(
            f"step must return a state like that of start. start gives the shapes {shapes[0]}, and "
            f"step gives {shapes[1]}."
        ) from None
