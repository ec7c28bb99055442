"""Pytree building blocks. Numbers are leaves, so changing one compiles nothing."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from numpyro.distributions import Distribution

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the compiled program, not an input to it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that can cross `jit`."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


class Constant:
    """Holds any object as static data, compared by value only where that is safe."""

    def __init__(self, value: Any) -> None:
        self.value = value
        by_value = isinstance(value, int | float | str) or inspect.ismethod(value)
        self._identity = (type(value), value) if by_value else id(value)

    def __reduce__(self) -> tuple[Any, ...]:
        return Constant, (self.value,)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._identity == other._identity


@pytree
class Closure:
    """A function with its leading arguments. Arrays among them are leaves, the rest static."""

    arrays: list[Any]
    constants: tuple[Constant | None, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, fn: Callable[..., Any], *args: Any) -> "Closure":
        leaves, structure = jax.tree.flatten(_by_name((fn, args)))
        constants = tuple(None if _is_numeric(leaf) else Constant(leaf) for leaf in leaves)
        return cls([leaf for leaf in leaves if _is_numeric(leaf)], constants, structure)

    @classmethod
    def opaque(cls, fn: Callable[..., Any], *args: Any) -> "Closure":
        """The same, for arguments that do not survive tracing: all of them are static."""
        return cls.of(functools.partial(fn, *args))

    @classmethod
    def whole(cls, fn: Callable[..., Any]) -> "Closure":
        """A function that is never traced, so that nothing in it is a leaf."""
        return cls([], (Constant(fn),), jax.tree.structure((0, ())))

    def __call__(self, *rest: Any) -> Any:
        return self.function()(*rest)

    def function(self) -> Callable[..., Any]:
        """The plain function, with the arguments bound."""
        arrays = iter(self.arrays)
        leaves = [next(arrays) if held is None else held.value for held in self.constants]
        fn, args = _rebuilt(jax.tree.unflatten(self.structure, leaves))
        return functools.partial(fn, *args) if args else fn


@pytree
class _Fields:
    """A NumPyro distribution by field name, since its own order differs between processes."""

    data: dict[str, Any]
    kind: Any = static()
    aux: tuple[tuple[str, Any], ...] = static()


def _by_name(tree: Any) -> Any:
    def is_plain(node: Any) -> bool:
        return (
            isinstance(node, Distribution) and type(node).tree_flatten is Distribution.tree_flatten
        )

    def convert(node: Any) -> Any:
        if not is_plain(node):
            return node
        kind = type(node)
        (data, aux) = node.tree_flatten()
        named = sorted(zip(kind.gather_pytree_aux_fields(), aux), key=lambda pair: pair[0])
        return _Fields(
            _by_name(dict(zip(kind.gather_pytree_data_fields(), data))), kind, tuple(named)
        )

    return jax.tree.map(convert, tree, is_leaf=is_plain)


def _rebuilt(tree: Any) -> Any:
    def convert(node: Any) -> Any:
        if not isinstance(node, _Fields):
            return node
        kind = node.kind
        data = _rebuilt(node.data)
        aux = dict(node.aux)
        return kind.tree_unflatten(
            tuple(aux[name] for name in kind.gather_pytree_aux_fields()),
            tuple(data[name] for name in kind.gather_pytree_data_fields()),
        )

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, _Fields))


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind in "biuf"
    return isinstance(leaf, jax.Array | float | np.floating)
