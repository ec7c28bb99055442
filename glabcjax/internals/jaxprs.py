"""Reading and running jaxprs, which are JAX's record of what a function computes."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from glabcjax.basics.arrays import is_traced
from glabcjax.internals.borrowed import borrow, relying_on

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

Atom: TypeAlias = "Var | Literal"
PyTree: TypeAlias = Any

CORE = "jax.extend.core"
LAYOUT = "the layout of a jaxpr"


def evaluate(jaxpr: Jaxpr, consts: Sequence[ArrayLike], *args: ArrayLike) -> list[Array]:
    return borrow("jax.core", "eval_jaxpr")(jaxpr, consts, *args)


def inner_jaxprs(equation: JaxprEqn) -> list[Jaxpr]:
    """The bodies of a call, a loop or a branch."""
    return list(borrow(CORE, "jaxprs_in_params")(equation.params))


def is_literal(atom: Atom) -> bool:
    return isinstance(atom, borrow(CORE, "Literal"))


def is_key(value: object) -> bool:
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


@relying_on("dce_jaxpr")
def pruned(jaxpr: Jaxpr) -> Jaxpr:
    """Without the equations that no output needs. All inputs stay."""
    prune = borrow("jax.interpreters.partial_eval", "dce_jaxpr")
    used, _ = prune(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
    return used


@relying_on("dce_jaxpr")
def inputs_used(jaxpr: Jaxpr) -> list[list[bool]]:
    """For each output, which of the inputs it is computed from."""
    prune = borrow("jax.interpreters.partial_eval", "dce_jaxpr")
    outputs = range(len(jaxpr.outvars))
    return [prune(jaxpr, [other == output for other in outputs])[1] for output in outputs]


def dependencies(fn: Callable[..., PyTree], *args: PyTree) -> list[list[bool]]:
    """For each leaf of `fn(*args)`, which leaves of `args` it is computed from."""
    return inputs_used(jax.make_jaxpr(fn)(*args).jaxpr)


def which_are_random(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`fn(key, *args)`, with each leaf replaced by whether it is computed from the key."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(jax.random.key(0), *args)
    from_key = [used[0] for used in inputs_used(closed.jaxpr)]
    return jax.tree.unflatten(jax.tree.structure(shapes), from_key)


def printed(fn: Callable[..., PyTree], *args: PyTree) -> tuple[str, list[Array]]:
    """A trace as text that is the same in every process, and the numbers that it reads."""
    closed = jax.make_jaxpr(lambda *args: fn(*args))(*args)  # a new function: no stale trace
    # NumPyro's unused outputs come in another order in each process.
    text = re.sub(r"0x[0-9a-f]+|name=\S+", "", str(pruned(closed.jaxpr)))
    return text, [const for const in closed.consts if not is_key(const)]


@relying_on(LAYOUT)
def describe(node: object) -> list[str]:
    """All that a jaxpr computes, with its inner constants, and nothing of its origin."""
    return list(_describe(node))


def _describe(node: object) -> Iterator[str]:
    if isinstance(node, tuple | list):
        yield f"({len(node)})"
        for item in node:
            yield from _describe(item)
    elif _is_jaxpr(node):
        yield from _describe_jaxpr(node)
    elif hasattr(node, "__array__") and not isinstance(node, type) and not is_traced(node):
        yield _describe_array(node)
    else:
        yield repr(node)


def _is_jaxpr(node: object) -> bool:
    return isinstance(node, borrow(CORE, "Jaxpr") | borrow(CORE, "ClosedJaxpr"))


def _describe_jaxpr(jaxpr: Any) -> Iterator[str]:
    if not isinstance(jaxpr, borrow(CORE, "Jaxpr")):  # it is closed over constants
        yield from _describe((jaxpr.jaxpr, jaxpr.consts))
        return
    literal = borrow(CORE, "Literal")
    numbers: dict[Var, int] = {}

    def name(atom: Any) -> str:
        if isinstance(atom, literal):
            return f"{next(_describe(atom.val))}:{atom.aval}"
        return f"{numbers.setdefault(atom, len(numbers))}:{atom.aval}"

    yield " ".join(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    for equation in jaxpr.eqns:
        atoms = (*equation.invars, *equation.outvars)
        yield " ".join([equation.primitive.name, *map(name, atoms)])
        for option, value in sorted(equation.params.items()):
            if _affects_the_value(equation, option):
                yield option
                yield from _describe(value)
    yield " ".join(map(name, jaxpr.outvars))


def _affects_the_value(equation: JaxprEqn, option: str) -> bool:
    """Names do not, and nor do the Python functions that hold a custom derivative."""
    if option == "name":
        return False
    if not equation.primitive.name.startswith("custom_") or option == "call_jaxpr":
        return True
    value = equation.params[option]
    return isinstance(value, int) or _is_jaxpr(value)


def _describe_array(array: Any) -> str:
    values = np.asarray(jax.random.key_data(array) if is_key(array) else array)
    return f"{values.dtype}{values.shape}{hashlib.sha256(values.tobytes()).hexdigest()}"
