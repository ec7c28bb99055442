"""Sending a function to another process, even one from a notebook."""

import importlib
import io
import pickle
import threading
import types
import uuid
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

LARGEST_GLOBAL = 2**20  # bytes of an array that is sent with the function that reads it

_received = threading.local()  # in a worker: the last function that was sent


class WithGlobals:
    """A function sent by name, with the present values of the plain globals that it reads."""

    def __init__(self, fn: Any, values: dict[str, Any]) -> None:
        self.fn = fn
        self.values = values

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        return _set_globals, (self.fn, self.values)


def with_globals(fn: Any) -> Any:
    if not isinstance(fn, types.FunctionType):
        return fn
    known = fn.__globals__
    values = {name: known[name] for name in fn.__code__.co_names if _is_plain(known.get(name))}
    return WithGlobals(fn, values)


def _is_plain(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.nbytes <= LARGEST_GLOBAL and value.dtype != object
    return isinstance(value, int | float | str | np.number)


def _set_globals(fn: Any, values: dict[str, Any]) -> Any:
    fn.__globals__.update(values)
    return fn


class ByValue:
    """Sends a function with cloudpickle, so that one from a notebook reaches any kind of pool."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn = fn
        self.packed: bytes | None = None
        self.token = uuid.uuid4().hex

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)

    def pack(self) -> bytes:
        if self.packed is None:
            file = io.BytesIO()
            _Pickler(file).dump(self.fn)
            self.packed = file.getvalue()
        return self.packed

    def __reduce__(self) -> tuple[Any, ...]:
        return _Packed, (self.token, self.pack())


class _Packed:
    """A worker unpacks a function once, so that what it has loaded serves the next chunk too."""

    def __init__(self, token: str, packed: bytes) -> None:
        self.token = token
        self.packed = packed

    def __call__(self, *args: Any) -> Any:
        if getattr(_received, "token", None) != self.token:
            _received.fn = pickle.loads(self.packed)
            _received.token = self.token
        return _received.fn(*args)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # cloudpickle refuses a package that gives its module a class of its own, as msprime does.
        if isinstance(value, types.ModuleType) and type(value) is not types.ModuleType:
            return importlib.import_module, (value.__name__,)
        return super().reducer_override(value)
