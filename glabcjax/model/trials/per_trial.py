"""`per_trial`: a simulator of one row, and the simulator of whole data sets that it implies."""

import copy
import dataclasses
import functools
from collections import UserDict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.internals.jaxprs import dependencies
from glabcjax.internals.tracing import UNTRACEABLE, HiddenRandomness, trace_function
from glabcjax.model.precision import rounded_covariate
from glabcjax.model.space import Position, Space
from glabcjax.model.trials.trials import HostTrial, NamedFeed, TracedTrial, Trials, TrialSimulator
from glabcjax.pytrees import Constant
from glabcjax.simulators import labels
from glabcjax.simulators.host import HostSimulator
from glabcjax.simulators.processes.timeouts import Supervised, TimedFunction
from glabcjax.simulators.programs.program import ExternalProgram
from glabcjax.simulators.schema import Aligned, Schema, read_covariates
from glabcjax.simulators.trials import host_calls
from glabcjax.simulators.trials.columns import Columns, Layout, Table, named

MOST_ROUNDING = 0.01  # of a covariate, in its standard deviations


class Unrolled(NamedTuple):
    simulator: Callable[..., Any]  # of whole data sets
    observed: Table  # with codes for its levels
    names: labels.Labels  # of those data
    trials: Trials


@dataclasses.dataclass(frozen=True, eq=False)
class PerTrial:
    simulator: Callable[..., Any]
    columns: Columns
    covariates: Table  # as given, or None

    @property
    def levels(self) -> dict[str | None, list[Any]]:
        """Of each text or categorical covariate. The simulator gets a level's place in its list."""
        return {field.name: list(field.levels) for field in self.columns.fields if field.levels}

    def unroll(self, space: Space, observed: Table, fixed: Mapping[str, Any]) -> Unrolled:
        """`fixed` are parameters as the user gave them, which JAX may have rounded."""
        outputs = Columns.of("observed", observed)
        aligned = Schema(outputs=outputs, covariates=self.columns).align(observed, self.covariates)
        rows, covariates, index = aligned
        layout = Layout(Columns.like(space.example), self.columns, outputs)
        names = layout.inputs.names
        if shared := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"{sorted(shared)} name both a parameter and a covariate. Rename one.")
        whole: Callable[..., Any]
        one: TrialSimulator
        if isinstance(self.simulator, HostSimulator):
            whole, one = _on_host(self.simulator, layout, covariates, fixed)
        else:
            _require_ordered_levels(observed, outputs)
            layout = _only_what_is_read(self.simulator, layout, space)
            table = self.columns.decode(covariates, typed=False)
            covariates = np.broadcast_to(
                layout.covariates.encode("covariates", table), (len(rows), layout.covariates.size)
            )
            _require_held(self.simulator, layout, self.columns, space, covariates)
            whole, one = _traced(self.simulator, layout, self.columns, space, covariates)
        feed = NamedFeed(space, {}, layout.params)
        trials = Trials(layout, one, feed, np.zeros(len(rows), int), covariates, index=index)
        return Unrolled(whole, *_with_codes(observed, outputs, aligned), trials)


def per_trial(simulator: Callable[..., Any], covariates: Table = None) -> PerTrial:
    """A `Model`'s simulator for data whose rows are independent given the parameters.

    Args:
        simulator: `fn(key, params)`, or `fn(key, params, row)` with covariates, giving one row of
            the data. It may be a `host_simulator`.
        covariates: an array, a dict of arrays or a DataFrame, with a row for each trial. Rows are
            matched with the data's by their index, if both have one. Text and categories reach
            the simulator as integers: see `levels` on what is returned.

    >>> import glabcjax as gl, numpyro.distributions as dist
    >>> trial = lambda key, params, row: params["slope"] * row["dose"] + jax.random.normal(key)
    >>> gl.Model({"slope": dist.Normal()}, per_trial(trial, {"dose": [1, 2, 4]}), [0.3, 1.2, 1.9])
    Model(parameters={'slope': ()}, observed=(3,), weighting='gaussian', epsilon=None)
    """
    if not callable(simulator):
        raise TypeError(f"simulator must be a function (key, params), got {simulator!r:.80}.")
    if covariates is None:
        return PerTrial(simulator, Columns(), None)
    columns = Columns.of("covariates", covariates)
    if not columns.size:
        raise ValueError("covariates has no columns. Leave it out.")
    read_covariates(columns, covariates)  # so that faults show now
    return PerTrial(simulator, columns, copy.deepcopy(covariates))


def _with_codes(observed: Table, outputs: Columns, aligned: Aligned) -> tuple[Table, labels.Labels]:
    """The data as given, unless they have levels or their columns differ in order."""
    index = aligned.row_labels
    indexes = [labels.of_rows(column) for column in named(observed).values()]
    is_in_order = all(own.rows == index.rows for own in indexes if own.axes)
    if is_in_order and not any(field.levels for field in outputs.fields):
        return observed, labels.labels_of(observed)
    return outputs.decode(aligned.rows, typed=False), outputs.labelled(index)


def _require_ordered_levels(observed: Table, outputs: Columns) -> None:
    """Only the user knows which integer a JAX simulator gives for which text."""
    for field, values in zip(outputs.fields, named(observed).values()):
        if field.levels and not hasattr(getattr(values, "dtype", None), "categories"):
            raise TypeError(
                f"observed holds the text {list(field.levels)}, and a JAX simulator gives numbers. "
                "Make the column a pandas Categorical whose categories are in the order of those "
                "numbers, from 0."
            )


class _Watched(UserDict[str, Array]):
    """A row that notes which of its columns are asked for."""

    def __init__(self, row: dict[str, Array], asked: set[str]) -> None:
        super().__init__(row)
        self.asked = asked

    def __getitem__(self, name: str) -> Array:
        self.asked.add(name)
        return self.data[name]


def _one_trial(
    simulator: Callable[..., Any], outputs: Columns, key: Array, params: Position, *row: Table
) -> Array:
    return jnp.asarray(host_calls.as_row(outputs, simulator(key, params, *row)))


def _blank_row(covariates: Columns) -> list[Table]:
    return [covariates.decode(jnp.zeros(covariates.size))] if covariates.fields else []


def _only_what_is_read(simulator: Callable[..., Any], layout: Layout, space: Space) -> Layout:
    """Other columns of a table, and other sites of a prior, then cost the learner nothing."""
    row = _blank_row(layout.covariates)
    asked: set[str] = set()

    def one(key: Array, params: Position, *row: Table) -> Array:
        watched = [_Watched(own, asked) if isinstance(own, dict) else own for own in row]
        return _one_trial(simulator, layout.outputs, key, params, *watched)

    try:
        (is_read,) = dependencies(one, jax.random.key(0), space.example, *row)
    except HiddenRandomness:
        raise
    except KeyError as error:
        raise ValueError(
            f"The simulator asks for {error}. The parameters are {layout.params.names}, and the "
            f"covariates {layout.covariates.names}."
        ) from error
    except (*UNTRACEABLE, AttributeError, TypeError) as error:
        reason = str(error).partition("\n")[0]
        raise TypeError(
            f"JAX cannot trace simulator(key, params{', row' * bool(row)}): {reason}. If it is "
            "NumPy or other Python code, wrap it: per_trial(glabcjax.host_simulator(simulator))."
        ) from error
    names = [*sorted(space.example), *sorted(layout.covariates.names)]
    read = {name for name, is_used in zip(names, is_read[1:]) if is_used}
    if not read & set(space.example):
        raise ValueError("The simulator reads none of the parameters.")
    for name, _, _, levels, _ in layout.covariates.fields:
        if levels and name not in read and (name is None or name in asked):
            raise ValueError(
                f"The simulator takes {name or 'the covariate'!r} and makes no use of its value, "
                "as happens when it is compared with text. JAX gets these integers in its place: "
                f"{dict(zip(levels, range(len(levels))))}."
            )
    return Layout(layout.params.only(read), layout.covariates.only(read), layout.outputs)


def _require_held(
    simulator: Callable[..., Any],
    layout: Layout,
    columns: Columns,
    space: Space,
    covariates: np.ndarray,
) -> None:
    """Covariates travel as floats. Refuse those whose rounding would change a trial."""
    real = space.dtype
    errors = abs(covariates.astype(real) - covariates).max(axis=0)
    is_whole = np.array([field.kind == "i" for field in layout.covariates.each], bool)
    is_lost = errors > MOST_ROUNDING * np.where(
        np.ptp(covariates, axis=0), covariates.std(0), np.inf
    )
    is_lost |= is_whole & (abs(covariates).max(axis=0) >= np.iinfo(jnp.result_type(int)).max)
    is_rounded = is_whole & (errors > 0)
    if is_rounded.any() and not is_lost.any():  # which may matter, as it does to `day % 2`
        keys = jax.random.split(jax.random.key(0), len(covariates))

        @jax.jit
        @jax.vmap
        def trials(key: Array, read: Table) -> Array:
            first, second = jax.random.split(key)
            decoded = space.decode(space.sample(first))
            row = _blank_row(columns)[0] | read if columns.is_named else read
            params = decoded.position | decoded.derived
            return _one_trial(simulator, layout.outputs, second, params, row)

        exact, rounded = (
            np.asarray(trials(keys, layout.covariates.decode(own)), float)
            for own in (covariates, covariates.astype(real))
        )
        if not np.allclose(exact, rounded, rtol=1e-5, atol=0, equal_nan=True):
            is_lost = is_rounded
    for column in np.flatnonzero(is_lost)[:1]:
        values = covariates[:, column]
        value = values[abs(values.astype(real) - values).argmax()]
        raise rounded_covariate(layout.covariates.labels("covariates")[column], value, real)


def _traced(
    simulator: Callable[..., Any],
    layout: Layout,
    columns: Columns,
    space: Space,
    covariates: np.ndarray,
) -> tuple[Callable[..., Any], TracedTrial]:
    """`columns` are all the covariates, of which the `layout` has those that are read."""
    one = functools.partial(_from_inputs, simulator, layout, columns, space.example)
    inputs = np.zeros(layout.inputs.size, space.dtype)
    traced = trace_function("The simulator", one, jax.eval_shape(jax.random.key, 0), inputs)
    return functools.partial(_every_trial, one, layout, covariates), TracedTrial(traced)


def _from_inputs(
    simulator: Callable[..., Any],
    layout: Layout,
    columns: Columns,
    example: Mapping[str, jax.ShapeDtypeStruct],
    key: Array,
    inputs: Array,
) -> Array:
    """What the simulator does not read is zero."""
    own, covariates = jnp.split(inputs, [layout.params.size])
    params = {name: jnp.zeros(like.shape, like.dtype) for name, like in example.items()}
    row = _blank_row(columns)
    if layout.covariates.fields:
        read = layout.covariates.decode(covariates)
        row = [row[0] | read if columns.is_named else read]
    return _one_trial(simulator, layout.outputs, key, params | layout.params.decode(own), *row)


def _every_trial(
    one: Callable[[Array, Array], Array],
    layout: Layout,
    covariates: np.ndarray,
    key: Array,
    params: Position,
) -> Table:
    count = len(covariates)
    shared = jnp.tile(layout.params.encode("params", params), (count, 1))
    rows = jax.vmap(one)(jax.random.split(key, count), jnp.hstack([shared, covariates]))
    return layout.outputs.decode(rows, typed=False)


def _on_host(
    simulator: HostSimulator, layout: Layout, covariates: np.ndarray, fixed: Mapping[str, Any]
) -> tuple[HostSimulator, HostTrial]:
    fn = simulator.fn.value
    is_batched = simulator.batch_size is not None
    if isinstance(fn, TimedFunction):
        inner = host_calls.OneTrial(fn.__wrapped__, layout, is_batched)
        fn = TimedFunction(inner, fn.seconds, fn.pool.sharers)
    elif not isinstance(
        fn, ExternalProgram
    ):  # whose command names covariates as it does parameters
        fn = host_calls.OneTrial(fn, layout, is_batched)
    one = dataclasses.replace(simulator, fn=Constant(fn))
    reader, target, absent = host_calls.reading_of(layout.outputs)
    job = one.job(reader, target, absent=absent, fixed=dict(fixed))
    kind = host_calls.EverySupervisedTrial if isinstance(fn, Supervised) else host_calls.EveryTrial
    every = Constant(kind(job, layout, covariates))
    return dataclasses.replace(simulator, fn=every, batch_size=None), HostTrial(one, job, layout)
