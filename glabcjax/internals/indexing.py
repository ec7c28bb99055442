"""Finding an index that is out of range, which JAX clamps in silence.

The trace shows where fixed data, such as subjects' numbers, may index past an end. Only then is the
function run. It is at fault if another entry in place of the clamped one changes its output, so a
read that `jnp.where` discards is none. `checkify` would flag those, and explicit modes too.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glabcjax.internals.borrowed import UnsupportedVersion, borrow, relying_on
from glabcjax.internals.jaxprs import LAYOUT, Atom, PyTree, is_key, is_literal
from glabcjax.internals.replay import is_wide, replay

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn

KEYS = 8  # at which outputs are compared, since discrete ones may agree by chance
NO_DATA = -np.inf  # the reach of a value that does not come from fixed data
READS = {"gather", "dynamic_slice"}
# These give values of their first operand, and the next ones those of any.
MOVES = READS | {"broadcast_in_dim", "convert_element_type", "copy", "device_put", "floor"}
MOVES |= {"reshape", "rev", "round", "slice", "sort", "split", "squeeze", "tile", "transpose"}
JOINS = {"concatenate", "pad", "stack", "unstack"}


class Overrun(NamedTuple):
    value: int
    length: int  # of the axis
    place: str  # in the user's code


def strict_integers() -> contextlib.AbstractContextManager[None]:
    """JAX itself raises for a Python integer out of range, of which a trace keeps no sign."""
    try:
        return borrow("jax._src.config", "check_static_indices")(True)
    except UnsupportedVersion:
        return contextlib.nullcontext()


def find_overrun(fn: Callable[[Array], PyTree]) -> Overrun | None:
    """One that bears on `fn(key)`. None also if the trace cannot be read."""
    closed = jax.make_jaxpr(fn)(jax.eval_shape(jax.random.key, 0))
    watch = _Watch()
    try:
        with relying_on(LAYOUT):
            watched, _ = watch.rewrite(closed, [NO_DATA])
    except UnsupportedVersion:
        return None
    if not watch.has_suspects:
        return None
    run = jax.jit(lambda key: replay(watched.jaxpr, watched.consts, key))
    for seed in range(KEYS):
        watch.moves_them = False
        clamped = jax.device_get(run(jax.random.key(seed)))
        if not watch.overruns:
            return None
        watch.moves_them = True
        moved = jax.device_get(run(jax.random.key(seed)))
        if not all(map(functools.partial(np.array_equal, equal_nan=True), clamped, moved)):
            return max(watch.overruns)
    return None


class _Watch:
    """Sends the indices that may be out of range by way of the host."""

    def __init__(self) -> None:
        self.has_suspects = False
        self.moves_them = False
        self.overruns: set[Overrun] = set()

    def rewrite(self, body: Any, given: Sequence[float]) -> tuple[Any, list[float]]:
        """A watched jaxpr, and the reach of its outputs: about the largest datum in each."""
        jaxpr: Jaxpr = getattr(body, "jaxpr", body)
        known = dict(zip(jaxpr.invars[::-1], given[::-1]))  # a loop or a branch has more in front
        known |= dict(zip(jaxpr.constvars, map(_largest, getattr(body, "consts", ()))))

        def reach(atom: Any) -> float:
            if is_literal(atom):
                return _largest(atom.val) if np.ndim(atom.val) else NO_DATA
            return known.get(atom, NO_DATA)

        equations = []
        for equation in jaxpr.eqns:
            inputs = list(map(reach, equation.invars))
            outputs = [_reach_of(equation, inputs)] * len(equation.outvars)
            params = dict(equation.params)
            for name, bodies in _bodies(equation):
                watched, reaches = zip(*(self.rewrite(own, inputs) for own in bodies))
                params[name] = watched if isinstance(params[name], tuple) else watched[0]
                outputs = reaches[0] if len(reaches[0]) == len(outputs) else outputs
            operands = list(equation.invars)
            for place, lasts in _last_starts(equation):
                index = operands[place]
                if inputs[place] > lasts.min() and not is_wide(index):
                    equations.append(self._detour(equation, index, lasts))
                    operands[place] = equations[-1].outvars[0]
            equations.append(equation.replace(invars=operands, params=params))
            known.update(zip(equation.outvars, outputs))
        changed = jaxpr.replace(eqns=equations)
        outputs = list(map(reach, jaxpr.outvars))
        return changed if jaxpr is body else body.replace(jaxpr=changed), outputs

    def _detour(self, read: JaxprEqn, index: Atom, lasts: np.ndarray) -> JaxprEqn:
        """An equation that gives the index back."""
        self.has_suspects = True
        place = borrow("jax.extend.source_info_util", "summarize")(read.source_info)

        def on_host(given: Array) -> np.ndarray:
            values, ends = np.broadcast_arrays(np.asarray(given), lasts)
            excess = np.maximum(values - ends, -values)
            worst = np.argmax(excess)
            self.overruns.add(Overrun(int(values.flat[worst]), int(ends.flat[worst]) + 1, place))
            other_end = np.where(values < 0, ends, 0).astype(values.dtype)
            return np.where((excess > 0) & self.moves_them, other_end, values)

        @jax.jit
        def detour(given: Array) -> Array:
            ends = jax.lax.full_like(given, 0) + jnp.stack([*map(jnp.int32, lasts.flat)])
            is_outside = jnp.any((given < 0) | (given > ends.reshape(given.shape)))
            ask = functools.partial(jax.pure_callback, on_host, jax.typeof(given))
            return jax.lax.cond(is_outside, ask, lambda same: same, given)

        like: Any = index.aval
        (call,) = jax.make_jaxpr(detour)(jax.ShapeDtypeStruct(like.shape, like.dtype)).eqns
        return call.replace(invars=[index])


def _bodies(equation: JaxprEqn) -> Iterator[tuple[str, tuple[Any, ...]]]:
    for name, value in equation.params.items():
        values = value if type(value) is tuple else (value,)
        if values and all(hasattr(own, "eqns") for own in values):
            yield name, values


def _last_starts(equation: JaxprEqn) -> list[tuple[int, np.ndarray]]:
    """Each operand that indexes with no mode of its own, and the most that it may hold."""
    if equation.primitive.name not in READS or not _has_no_mode(equation):
        return []
    source: Any = equation.invars[0].aval
    lasts = np.subtract(source.shape, equation.params["slice_sizes"])
    if equation.primitive.name == "dynamic_slice":
        return [(1 + axis, np.array(last)) for axis, last in enumerate(lasts)]
    axes = list(equation.params["dimension_numbers"].start_index_map)
    return [(1, lasts[axes])] if axes else []


def _has_no_mode(equation: JaxprEqn) -> bool:
    """With one index, `x[i]` makes the same equation as a read that asks to be clipped."""
    if equation.params.get("mode") == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        return True
    calls = equation.source_info.traceback
    return calls is not None and any(code.co_name == "_getitem" for code in calls.raw_frames()[0])


def _reach_of(equation: JaxprEqn, inputs: list[float]) -> float:
    name = equation.primitive.name
    if name == "iota":
        return equation.params["shape"][equation.params["dimension"]] - 1
    if name == "select_n":  # of an index, or of a negative one with the length added
        return min((reach for reach in inputs[1:] if reach > NO_DATA), default=NO_DATA)
    if name in ("add", "sub"):
        shifts: list[Any] = list(filter(is_literal, equation.invars))
        shift = sum(float(np.max(np.real(atom.val))) for atom in shifts)
        return max(inputs) + (shift if name == "add" else -shift) if shifts else NO_DATA
    return inputs[0] if name in MOVES else max(inputs) if name in JOINS else NO_DATA


def _largest(values: Any) -> float:
    """As an index. One that counts from the end reaches as far as its mirror image."""
    if is_key(values) or isinstance(values, jax.core.Tracer):
        return NO_DATA
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        return NO_DATA
    array = array.astype(float)
    return np.maximum(array, -1 - array).max(initial=NO_DATA, where=np.isfinite(array))
