"""Named tuples and dataclasses as plain records, and back by the types of their fields.

The names of the fields are then the stored format. A new field needs a default, which earlier
records get.
"""

import dataclasses
import types
import typing
from collections.abc import Sequence
from typing import Any, TypeVar

from glabcjax.storage.outline import Record

T = TypeVar("T")


def fields_of(kind: Any) -> dict[str, Any]:
    """Each one's type. Empty for anything but a named tuple or a dataclass."""
    if dataclasses.is_dataclass(kind):
        return {field.name: field.type for field in dataclasses.fields(kind)}
    return {name: kind.__annotations__[name] for name in getattr(kind, "_fields", ())}


def encode(value: Any) -> Any:
    if fields := fields_of(type(value)):
        return {name: encode(getattr(value, name)) for name in fields}
    return [encode(item) for item in value] if isinstance(value, list) else value


def decode(kind: type[T], record: Record) -> T:
    fields = fields_of(kind)
    return kind(**{name: _decoded(fields[name], record[name]) for name in fields if name in record})


def decode_optional(kind: type[T], record: Record | None) -> T | None:
    """None for an empty record."""
    return decode(kind, record) if record else None


def _decoded(kind: Any, stored: Any) -> Any:
    origin = typing.get_origin(kind)
    if stored is None:
        return None
    if origin in (typing.Union, types.UnionType):
        return _decoded(typing.get_args(kind)[0], stored)
    if origin in (list, Sequence):
        return [_decoded(typing.get_args(kind)[0], item) for item in stored]
    return decode(kind, stored) if fields_of(kind) else stored
