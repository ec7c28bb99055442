"""An exception on its way back from a worker, whether or not it can be pickled."""

import contextlib
import pickle
import traceback
from collections.abc import Callable
from typing import Any

import cloudpickle


class WorkerTraceback(Exception):
    """The text of a traceback in another process, shown as the cause of the exception."""


class Raised:
    """Holds an exception. Unpickled, it holds the nearest copy that could be made."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        error = self.error
        attributes = {name: _pack(value) for name, value in vars(error).items()}
        return _rebuild, (
            _pack(error),
            [_pack(kind) for kind in type(error).__mro__ if issubclass(kind, BaseException)],
            _pack(error.args),
            attributes,
            type(error).__name__,
            _text(error),
            "".join(traceback.format_exception(error)),
        )


def _rebuild(
    whole: bytes,
    classes: list[bytes],
    args: bytes,
    attributes: dict[str, bytes],
    name: str,
    text: str,
    trace: str,
) -> Raised:
    """The first copy that has the original's text: by pickle, or made without `__init__`."""

    def assemble(kind: Any, own_args: tuple[Any, ...]) -> BaseException:
        error = kind.__new__(kind, *own_args)
        error.args = own_args
        return error

    def stand_in(kind: Any) -> BaseException:
        return assemble(type(name, (kind,), {"__str__": lambda _: text}), (text,))

    ways: list[Callable[[], BaseException]] = [
        lambda: pickle.loads(whole),
        lambda: assemble(pickle.loads(classes[0]), pickle.loads(args)),
        lambda: assemble(pickle.loads(classes[0]), (text,)),
    ]
    ways += [lambda kind=kind: stand_in(pickle.loads(kind)) for kind in classes]  # type: ignore[misc]
    error: BaseException = RuntimeError(f"{name}: {text}")
    for way in ways:
        with contextlib.suppress(Exception):
            copy = way()
            for attribute, value in attributes.items():
                with contextlib.suppress(Exception):
                    vars(copy)[attribute] = pickle.loads(value)
            if isinstance(copy, BaseException) and _text(copy) == text:
                error = copy
                break
    error.__cause__ = WorkerTraceback(f"\n{trace}")
    return Raised(error)


def _pack(value: object) -> bytes:
    """A pickle, or bytes that fail to load."""
    try:
        return cloudpickle.dumps(value)
    except Exception:
        return b""


def _text(error: BaseException) -> str:
    try:
        return str(error)
    except Exception:
        return ""
