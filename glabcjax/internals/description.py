"""What a jaxpr computes, so that two traces can share a compiled program only if they are the same.

Only what is known to be plain data is put into words. Anything else, such as a callback or a part
that a later JAX adds, is kept as the object that it is. A doubt then costs a compilation, and can
never make one function pass for another.
"""

from __future__ import annotations

import enum
import hashlib
import re
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from glabcjax.basics.arrays import is_traced
from glabcjax.internals.borrowed import borrow, relying_on
from glabcjax.internals.jaxprs import CORE, LAYOUT, Atom, is_key, is_literal

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, enum.Enum)
# JAX makes a derivative rule anew in each trace. These libraries' rules follow from the function.
OF_A_LIBRARY = re.compile(r" at .*[/\\](jax|numpyro|equinox|diffrax|lineax|optimistix)[/\\]")


class Description:
    """Two are equal only if they compute the same. Names and origins are left out."""

    def __init__(self, node: object) -> None:
        self.words: list[str] = []
        self.objects: list[object] = []
        with relying_on(LAYOUT):
            self._add(node)
        self.digest = hashlib.sha256("\n".join(self.words).encode()).digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Description) or self.digest != other.digest:
            return False
        return all(map(_are_equal, self.objects, other.objects))

    def _add(self, node: Any) -> None:
        if isinstance(node, PLAIN):
            self.words.append(repr(node))
        elif isinstance(node, tuple | list):
            self.words.append(f"({len(node)})")
            for item in node:
                self._add(item)
        elif isinstance(node, borrow(CORE, "Jaxpr") | borrow(CORE, "ClosedJaxpr")):
            self._add_jaxpr(getattr(node, "jaxpr", node), getattr(node, "consts", []))
        elif hasattr(node, "__array__") and not isinstance(node, type) and not is_traced(node):
            values = np.asarray(jax.random.key_data(node) if is_key(node) else node)
            self.words.append(f"{node.dtype}{values.shape}")
            self.words.append(hashlib.sha256(values.tobytes()).hexdigest())
        else:
            self._keep(node)

    def _keep(self, node: object) -> None:
        self.words.append(type(node).__name__)
        self.objects.append(node)

    def _add_jaxpr(self, jaxpr: Any, consts: list[Any]) -> None:
        numbers: dict[Atom, int] = {}

        def add_atoms(*atoms: Any) -> None:
            for atom in atoms:
                if is_literal(atom):
                    self._add(atom.val)
                else:
                    self._add(numbers.setdefault(atom, len(numbers)))
                self.words.append(str(atom.aval))

        if len(consts) != len(jaxpr.constvars):  # their values are held where this cannot see
            self._keep(jaxpr)
        self._add(list(consts))
        add_atoms(*jaxpr.constvars, *jaxpr.invars)
        for equation in jaxpr.eqns:
            self.words.append(equation.primitive.name)
            self.objects.append(equation.primitive)
            add_atoms(*equation.invars, *equation.outvars)
            for option, value in sorted(equation.params.items()):
                if option != "name" and not _is_a_known_rule(equation, value):
                    self._add([option, value])
        add_atoms(*jaxpr.outvars)


def of_open_jaxpr(jaxpr: Any, *more: object) -> Description:
    """Of a jaxpr that is given its constants when it is run, as it is its arguments."""
    with relying_on(LAYOUT):
        opened = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return Description([opened, len(jaxpr.constvars), *more])


def _is_a_known_rule(equation: JaxprEqn, value: object) -> bool:
    if not equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
        return False
    origin = equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info
    is_rule = callable(value) or hasattr(value, "call_wrapped")
    return is_rule and OF_A_LIBRARY.search(origin) is not None


def _are_equal(first: object, second: object) -> bool:
    """As JAX's own caches compare an equation's options."""
    return first is second or (type(first) is type(second) and (first == second) is True)
