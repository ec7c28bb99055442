"""A user's function, traced once and frozen.

JAX knows a function by its identity, and would go on using an old trace after a global or a
closed-over array had changed. Here a function is known by what it computes, and the arrays that it
reads are leaves. So nothing is stale, and new numbers still compile nothing.
"""

from __future__ import annotations

import hashlib
import random
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from glabcjax.basics.arrays import is_traced
from glabcjax.basics.modes import full_precision
from glabcjax.internals import jaxprs
from glabcjax.internals.borrowed import relying_on
from glabcjax.internals.description import Description, of_open_jaxpr
from glabcjax.internals.indexing import strict_integers
from glabcjax.internals.jaxprs import LAYOUT, PyTree, is_key
from glabcjax.internals.replay import holds_wide_values, is_wide, replay
from glabcjax.internals.soft_failures import soft_failures
from glabcjax.pytrees import Closure

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class HiddenRandomness(TypeError):
    pass


class Program:
    """The static part of a trace. Two are equal if they compute the same."""

    def __init__(
        self,
        source: Closure,
        inputs: PyTree,
        jaxpr: Jaxpr,
        outputs: PyTreeDef,
        consts: Sequence[Array],
    ) -> None:
        self.source = source
        self.inputs = inputs
        self.jaxpr = jaxpr
        self.outputs = outputs
        self.generators = [jax.random.key_impl(each) if is_key(each) else None for each in consts]
        with relying_on(LAYOUT):
            self.is_mixed = holds_wide_values(jaxpr)
            wide = [index for index, variable in enumerate(jaxpr.constvars) if is_wide(variable)]
        # As leaves, 64-bit constants would be rounded on their way into a 32-bit program.
        self.wide = {index: np.array(consts[index]) for index in wide}
        self.description = of_open_jaxpr(jaxpr, *self.wide.values())
        self.digest = self.description.digest
        self.identity = self.description, jax.tree.structure(inputs), outputs
        self.hash = hash(self.identity)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.identity == other.identity


@jax.tree_util.register_pytree_node_class
class Traced:
    """A program, and as leaves the constants that it reads and then its source's own arrays."""

    def __init__(self, program: Program, arrays: Iterable[Any]) -> None:
        self.program = program
        self.arrays = list(arrays)

    @classmethod
    def of(cls, source: Closure, *examples: PyTree) -> Traced:
        """`source` for arguments like `examples`, which may be `ShapeDtypeStruct`s."""
        inputs = jax.tree.map(_abstract, examples)
        trace = jax.make_jaxpr(lambda fn, args: fn(*args), return_shape=True)
        with soft_failures(), full_precision(), strict_integers():
            closed, shapes = trace(source, inputs)
        jaxpr = jaxprs.pruned(closed.jaxpr)
        program = Program(source, inputs, jaxpr, jax.tree.structure(shapes), closed.consts)
        return cls(program, map(_as_leaf, (*closed.consts, *source.arrays)))

    def __call__(self, *args: PyTree) -> PyTree:
        program = self.program
        given = jax.tree.structure(program.inputs).flatten_up_to(args)  # type: ignore[attr-defined]
        values = list(map(_cast, given, jax.tree.leaves(program.inputs)))
        consts = self._consts()
        run = replay if program.is_mixed else jaxprs.evaluate
        outputs = run(program.jaxpr, consts, *self.arrays[len(consts) :], *values)
        return jax.tree.unflatten(program.outputs, [jnp.asarray(output) for output in outputs])

    @property
    def source(self) -> Closure:
        return self.program.source

    @property
    def shapes(self) -> PyTree:
        outputs = [_abstract(atom.aval) for atom in self.program.jaxpr.outvars]
        return jax.tree.unflatten(self.program.outputs, outputs)

    @property
    def is_reverse_only(self) -> bool:
        """Whether it can be differentiated only in reverse mode."""
        return any("custom_vjp" in word for word in self.program.description.words)

    def reads_last_argument(self) -> list[bool]:
        """For each leaf of the output, whether it is computed from the arguments' last leaf."""
        return [used[-1] for used in jaxprs.inputs_used(self.program.jaxpr)]

    def reads(self) -> PyTree:
        """The arguments, with each leaf replaced by whether any output is computed from it."""
        structure = jax.tree.structure(self.program.inputs)
        by_output = jaxprs.inputs_used(self.program.jaxpr)
        places = range(-len(jax.tree.leaves(self.program.inputs)), 0)
        return jax.tree.unflatten(structure, [any(own[at] for own in by_output) for at in places])

    def tree_flatten(self) -> tuple[list[Any], Program]:
        return self.arrays, self.program

    @classmethod
    def tree_unflatten(cls, program: Program, arrays: Iterable[Any]) -> Traced:
        return cls(program, arrays)

    def __reduce__(self) -> tuple[Callable[..., Traced], tuple[object, ...]]:
        def example(like: ShapeDtypeStruct) -> np.ndarray | str:
            return "key" if is_key(like) else np.zeros(like.shape, like.dtype)

        inputs = jax.tree.map(example, self.program.inputs)
        return _retrace, (self.source, inputs, jax.device_get(self.arrays))

    def _consts(self) -> list[ArrayLike]:
        consts: list[ArrayLike] = []
        for index, generator in enumerate(self.program.generators):
            if generator is None:
                consts.append(self.program.wide.get(index, self.arrays[index]))
            else:
                consts.append(jax.random.wrap_key_data(self.arrays[index], impl=generator))
        return consts


def trace_function(
    what: str,
    fn: Callable[..., PyTree],
    *examples: PyTree,
    wrapper: Callable[..., PyTree] | None = None,
) -> Traced:
    """Trace `fn`, or `wrapper(fn, ...)`, and refuse it if it draws random numbers of its own."""
    parts = (fn,) if wrapper is None else (wrapper, fn)
    generators = _Generators.now()
    num_modules = len(sys.modules)
    try:
        first = Traced.of(Closure.of(*parts), *examples)
    except Exception:  # its fields may be needed as concrete values; a real fault recurs below
        first = Traced.of(Closure.opaque(*parts), *examples)
    second = Traced.of(first.source, *examples)
    is_changed = generators != _Generators.now() or not _are_alike(first, second)
    if is_changed and len(sys.modules) > num_modules:
        # It imported something. That happens once, and may draw numbers or bring in Equinox.
        generators.restore()
        first = second
        second = Traced.of(first.source, *examples)
    if generators != _Generators.now():
        raise _hidden_randomness(what)
    require_repeatable(what, first, second)
    return first


def fingerprint(traced: Traced) -> bytes:
    """Of a function and the constants that it reads. As static data, it keeps traces fresh."""
    consts = traced.arrays[: len(traced.program.generators)]
    return hashlib.sha256(traced.program.digest + Description(consts).digest).digest()


def require_repeatable(what: str, first: Traced, second: Traced) -> None:
    if not _are_alike(first, second):
        raise _hidden_randomness(what)


def _are_alike(first: Traced, second: Traced) -> bool:
    if first.program.digest != second.program.digest:
        return False
    if is_traced(first):
        return True
    return all(np.array_equal(*pair, equal_nan=True) for pair in zip(first.arrays, second.arrays))


def _hidden_randomness(what: str) -> HiddenRandomness:
    return HiddenRandomness(
        f"{what} draws random numbers from outside JAX, as from np.random or random. Traced, "
        "it would draw them once and reuse them for ever. Draw from the key that a simulator "
        "is given, or wrap the simulator in glabcjax.host_simulator and draw from its rng."
    )


class _Generators(NamedTuple):
    """The states of the global generators."""

    numpy: tuple[Any, ...]
    python: tuple[Any, ...]

    @classmethod
    def now(cls) -> _Generators:
        state: Any = np.random.get_state()
        return cls((state[0], state[1].tolist(), *state[2:]), random.getstate())

    def restore(self) -> None:
        np.random.set_state(self.numpy)
        random.setstate(self.python)


def _retrace(source: Closure, inputs: PyTree, arrays: list[ArrayLike]) -> Traced:
    examples = jax.tree.map(
        lambda leaf: jax.random.key(0) if isinstance(leaf, str) else leaf, inputs
    )
    traced = Traced.of(source, *examples)
    if list(map(np.shape, arrays)) != list(map(np.shape, traced.arrays)):
        return traced
    return Traced(traced.program, arrays)


def _as_leaf(value: Array | np.ndarray | float) -> ArrayLike:
    """Keys become their words, and NumPy arrays are copied, since their owner may change them."""
    if isinstance(value, Array):
        return jax.random.key_data(value) if is_key(value) else value
    return value if isinstance(value, float) else np.array(value)


def _abstract(value: Any) -> ShapeDtypeStruct:
    dtype = value.dtype if is_key(value) else jax.dtypes.canonicalize_dtype(value.dtype)
    return ShapeDtypeStruct(value.shape, dtype)


def _cast(value: Array, like: ShapeDtypeStruct) -> Array:
    if is_key(like):
        if is_key(value) and value.dtype == like.dtype:
            return value
        return _seeded_by(value, like)
    value = jnp.asarray(value, like.dtype)
    if value.shape != like.shape:
        raise ValueError(f"An argument has shape {value.shape}, and the model's has {like.shape}.")
    return value


def _seeded_by(key: Array, like: ShapeDtypeStruct) -> Array:
    """A key of the generator of `like`, from one of another."""
    generators = []

    def note(like: Array) -> Array:
        generators.append(jax.random.key_impl(like))
        return jax.random.key_data(like)

    words = jax.eval_shape(note, like)
    bits = jax.random.bits(key, words.shape, words.dtype)
    return jax.random.wrap_key_data(bits, impl=generators[0])
