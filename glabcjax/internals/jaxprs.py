"""Reading and running jaxprs, which are JAX's record of what a function computes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
from jax import Array
from jax.typing import ArrayLike

from glabcjax.internals.borrowed import borrow, relying_on

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

Atom: TypeAlias = "Var | Literal"
PyTree: TypeAlias = Any

CORE = "jax.extend.core"
LAYOUT = "the layout of a jaxpr"
NO_DERIVATIVE = (ValueError, TypeError, NotImplementedError)  # how JAX says that it has none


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
