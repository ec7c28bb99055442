"""Swapping operations in a function's trace for ones that a CPU runs faster."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax

from glabcjax.basics.modes import is_on_cpu
from glabcjax.internals.jaxprs import PyTree, evaluate
from glabcjax.internals.replay import holds_wide_values

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn

BODIES = {"jit": "jaxpr", "scan": "jaxpr", "while": "body_jaxpr"}  # which parameter holds each


def rewriting(
    fn: Callable[..., PyTree],
    rewrite: Callable[[Jaxpr], Jaxpr],
    otherwise: Callable[..., PyTree] | None = None,
) -> Callable[..., PyTree]:
    """`fn`, by way of the rewritten trace.

    This leans on the inside of JAX's traces, so whatever is unexpected leaves `fn` as it is, or
    calls `otherwise`.
    """
    unchanged = otherwise or fn
    if not is_on_cpu():
        return unchanged

    def run(*args: PyTree) -> PyTree:
        closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        with contextlib.suppress(Exception):  # a fault of `fn` itself recurs below
            jaxpr = rewrite(closed.jaxpr)
            if jaxpr is not closed.jaxpr and not holds_wide_values(closed.jaxpr):
                outputs = evaluate(jaxpr, closed.consts, *jax.tree.leaves(args))
                return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
        return unchanged(*args)

    return run


def swapped(
    jaxpr: Jaxpr, stand_in: Callable[[JaxprEqn], Any], within: tuple[str, ...] = tuple(BODIES)
) -> Jaxpr:
    """With a call to `stand_in(equation)` in place of each equation for which that is not None.

    It looks `within` these calls and loops. With nothing to swap, it returns `jaxpr` itself.
    """

    def swap(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive.name in within:
            name = BODIES[equation.primitive.name]
            body = equation.params[name]
            inner = swapped(body.jaxpr, stand_in, within)
            if inner is not body.jaxpr:
                params = equation.params | {name: body.replace(jaxpr=inner)}
                equation = equation.replace(params=params)
        if fn := stand_in(equation):
            (call,) = jax.make_jaxpr(jax.jit(fn))(*(atom.aval for atom in equation.invars)).eqns
            return equation.replace(primitive=call.primitive, params=call.params)
        return equation

    equations = list(map(swap, jaxpr.eqns))
    is_same = all(new is old for new, old in zip(equations, jaxpr.eqns))
    return jaxpr if is_same else jaxpr.replace(eqns=equations)
