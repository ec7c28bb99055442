"""A user's function, traced once and frozen.

JAX knows a function by its identity, and would go on using an old trace after a global or a
closed-over array had changed. Here a function is known by what it computes, and the arrays that it
reads are leaves. So nothing is stale, and new numbers still compile nothing.
"""

import contextlib
import hashlib
import random
import re
import sys
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.interpreters.partial_eval import dce_jaxpr

from glabcjax.basics.arrays import is_traced
from glabcjax.internals.replay import holds_wide_values, is_wide, replay
from glabcjax.pytrees import Closure

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
ADDRESS = re.compile(r"0x[0-9a-f]+")
_failing_softly = jax.make_user_context(False)  # keeps such traces apart in JAX's caches


class HiddenRandomness(TypeError):
    pass


class Program:
    """The static part of a trace. Two are equal if they compute the same."""

    def __init__(
        self, source: Closure, inputs: Any, jaxpr: Any, outputs: Any, consts: list[Any]
    ) -> None:
        self.source, self.inputs, self.jaxpr, self.outputs = source, inputs, jaxpr, outputs
        self.keys = [jax.random.key_impl(const) if _is_key(const) else None for const in consts]
        self.is_mixed = holds_wide_values(jaxpr)
        # As leaves, 64-bit constants would be rounded on their way into a 32-bit program.
        self.wide = {i: np.array(consts[i]) for i, v in enumerate(jaxpr.constvars) if is_wide(v)}
        self.text = "\n".join(chain(_describe(jaxpr), *map(_describe, self.wide.values())))
        # Python that runs later, as a callback does, is not in the trace. Its owner stands for it.
        owner = source.constants if "callback" in self.text or ADDRESS.search(self.text) else None
        digest = hashlib.sha256(ADDRESS.sub("", self.text).encode()).digest()
        self.identity = digest, jax.tree.structure(inputs), outputs, owner
        self.hash = hash(self.identity)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.identity == other.identity


@jax.tree_util.register_pytree_node_class
class Traced:
    def __init__(self, program: Program, arrays: Any) -> None:
        self.program, self.arrays = program, list(arrays)

    @classmethod
    def of(cls, source: Closure, *examples: Any) -> "Traced":
        """`source` for arguments like `examples`, which may be `ShapeDtypeStruct`s."""
        inputs = jax.tree.map(_abstract, examples)
        with _soft_failures():
            closed, shapes = jax.make_jaxpr(lambda fn, args: fn(*args), return_shape=True)(
                source, inputs
            )
        jaxpr = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)[0]
        program = Program(source, inputs, jaxpr, jax.tree.structure(shapes), closed.consts)
        consts = [jax.random.key_data(c) if _is_key(c) else c for c in closed.consts]
        arrays = [
            a if isinstance(a, jax.Array | float) else np.array(a)
            for a in (*consts, *source.arrays)
        ]
        return cls(program, arrays)

    def __call__(self, *args: Any) -> Any:
        program = self.program
        structure: Any = jax.tree.structure(program.inputs)
        given = structure.flatten_up_to(args)
        values = list(map(_cast, given, jax.tree.leaves(program.inputs)))
        consts = [
            program.wide.get(i, array)
            if impl is None
            else jax.random.wrap_key_data(array, impl=impl)
            for i, (array, impl) in enumerate(zip(self.arrays, program.keys))
        ]
        run: Any = replay if program.is_mixed else jax.core.eval_jaxpr
        outputs = run(program.jaxpr, consts, *self.arrays[len(consts) :], *values)
        return jax.tree.unflatten(program.outputs, [jnp.asarray(output) for output in outputs])

    @property
    def source(self) -> Closure:
        return self.program.source

    @property
    def shapes(self) -> Any:
        outputs = [_abstract(atom.aval) for atom in self.program.jaxpr.outvars]
        return jax.tree.unflatten(self.program.outputs, outputs)

    @property
    def is_reverse_only(self) -> bool:
        """Whether it can be differentiated only in reverse mode."""
        return "custom_vjp" in self.program.text

    def tree_flatten(self) -> tuple[list[Any], Program]:
        return self.arrays, self.program

    @classmethod
    def tree_unflatten(cls, program: Program, arrays: Any) -> "Traced":
        return cls(program, arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        inputs = jax.tree.map(
            lambda a: "key" if _is_key(a) else np.zeros(a.shape, a.dtype), self.program.inputs
        )
        return _retrace, (self.source, inputs, jax.device_get(self.arrays))


def trace_function(
    what: str, fn: Callable[..., Any], *examples: Any, wrapper: Any = None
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
    consts = traced.arrays[: len(traced.program.keys)]
    return hashlib.sha256(traced.program.identity[0] + "".join(_describe(consts)).encode()).digest()


def require_repeatable(what: str, first: Traced, second: Traced) -> None:
    if not _are_alike(first, second):
        raise _hidden_randomness(what)


def _are_alike(first: Traced, second: Traced) -> bool:
    return first.program.identity[0] == second.program.identity[0] and (
        is_traced(first)
        or all(np.array_equal(a, b, equal_nan=True) for a, b in zip(first.arrays, second.arrays))
    )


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
    def now(cls) -> "_Generators":
        state: Any = np.random.get_state()
        return cls((state[0], state[1].tolist(), *state[2:]), random.getstate())

    def restore(self) -> None:
        np.random.set_state(self.numpy)
        random.setstate(self.python)


def _retrace(source: Closure, inputs: Any, arrays: list[Any]) -> Traced:
    traced = Traced.of(
        source, *jax.tree.map(lambda a: jax.random.key(0) if isinstance(a, str) else a, inputs)
    )
    alike = list(map(np.shape, arrays)) == list(map(np.shape, traced.arrays))
    return Traced(traced.program, arrays) if alike else traced


def _is_key(value: Any) -> bool:
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _abstract(value: Any) -> jax.ShapeDtypeStruct:
    dtype = value.dtype if _is_key(value) else jax.dtypes.canonicalize_dtype(value.dtype)
    return jax.ShapeDtypeStruct(value.shape, dtype)


def _cast(value: Any, like: Any) -> Any:
    if _is_key(like):
        if _is_key(value) and value.dtype == like.dtype:
            return value
        return _seeded_by(value, like)
    value = jnp.asarray(value, like.dtype)
    if value.shape != like.shape:
        raise ValueError(f"An argument has shape {value.shape}, and the model's has {like.shape}.")
    return value


def _seeded_by(key: Any, like: Any) -> Any:
    """A key of the generator of `like`, from one of another."""
    generators = []

    def note(like: Any) -> Any:
        generators.append(jax.random.key_impl(like))
        return jax.random.key_data(like)

    words = jax.eval_shape(note, like)
    bits = jax.random.bits(key, words.shape, words.dtype)
    return jax.random.wrap_key_data(bits, impl=generators[0])


def _describe(node: Any) -> Iterator[str]:
    """All that a jaxpr computes, with its inner constants, and nothing of its origin."""
    if isinstance(node, ClosedJaxpr) and not isinstance(node, Jaxpr):
        yield from _describe((node.jaxpr, node.consts))
    elif isinstance(node, Jaxpr):
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> str:
            own = (
                next(_describe(atom.val))
                if isinstance(atom, Literal)
                else numbers.setdefault(atom, len(numbers))
            )
            return f"{own}:{atom.aval}"

        yield " ".join(map(name, (*node.constvars, *node.invars)))
        for equation in node.eqns:
            yield " ".join(
                [equation.primitive.name, *map(name, (*equation.invars, *equation.outvars))]
            )
            for key, value in sorted(equation.params.items()):
                is_rule = equation.primitive.name.startswith("custom_") and key != "call_jaxpr"
                if key != "name" and not (
                    is_rule and not isinstance(value, int | Jaxpr | ClosedJaxpr)
                ):
                    yield key
                    yield from _describe(value)
        yield " ".join(map(name, node.outvars))
    elif isinstance(node, tuple | list):
        yield f"({len(node)})"
        for item in node:
            yield from _describe(item)
    elif hasattr(node, "__array__") and not isinstance(node, type) and not is_traced(node):
        values = np.asarray(jax.random.key_data(node) if _is_key(node) else node)
        yield f"{values.dtype}{values.shape}{hashlib.sha256(values.tobytes()).hexdigest()}"
    else:
        yield repr(node)


@contextlib.contextmanager
def _soft_failures() -> Iterator[None]:
    """Make Equinox's run-time errors, such as a Diffrax solve out of steps, give NaN in their lane.

    Equinox would raise, or with its own option spoil the whole batch, and has no public way round.
    """
    errors: Any = sys.modules.get("equinox._errors")
    original = getattr(errors, "branched_error_if_impl_jit", None)
    if original is None:
        yield
        return

    def spoil(tree: Any, failed: Any, *args: Any, **options: Any) -> Any:
        if not _failing_softly.value or not is_traced(failed):
            return original(tree, failed, *args, **options)

        def one(leaf: Any) -> Any:
            inexact = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.inexact)
            return jnp.where(jnp.any(failed), jnp.nan, leaf) if inexact else leaf

        return jax.tree.map(one, tree)

    errors.branched_error_if_impl_jit = spoil
    try:
        with _failing_softly(True):
            yield
    finally:
        errors.branched_error_if_impl_jit = original
