"""Data and summaries: an array, or a dict of arrays matched by name."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from glabcjax.checks import is_traced
from glabcjax.pytrees import namespace


def each(fn: Callable[..., Any], data: Any, *others: Any) -> Any:
    """Apply `fn` to the array, or to each named array."""
    if isinstance(data, Mapping):
        return {name: fn(data[name], *(other[name] for other in others)) for name in sorted(data)}
    return fn(data, *others)


def parts(data: Any) -> list[Any]:
    return [data[name] for name in sorted(data)] if isinstance(data, Mapping) else [data]


def flatten(data: Any) -> Any:
    """One vector, with a dict's entries in the order of their names."""
    vectors = [part.reshape(-1) for part in parts(data)]
    return vectors[0] if len(vectors) == 1 else namespace(vectors[0]).concatenate(vectors)


def size(data: Any) -> int:
    return sum(math.prod(part.shape) for part in parts(data))


def unflatten(vector: Any, like: Any) -> Any:
    stops = iter(np.cumsum([math.prod(part.shape) for part in parts(like)]))

    def cut(part: Any) -> Any:
        stop = next(stops)
        return vector[..., stop - math.prod(part.shape) : stop].reshape(
            vector.shape[:-1] + part.shape
        )

    return each(cut, like)


def to_jax(data: Any) -> Any:
    return each(jnp.asarray, data)


def to_numpy(name: str, data: Any) -> Any:
    """Copy lists, scalars and pandas objects to NumPy. Integers become signed."""
    if isinstance(data, float) or (type(data) is np.ndarray and data.dtype.kind == "f"):
        return np.array(data)  # a host simulator's usual output, so it skips the checks
    if hasattr(data, "columns"):
        data = {column: data[column] for column in data.columns}
    if isinstance(data, Mapping) and not all(isinstance(entry, str) for entry in data):
        raise TypeError(f"The names in {name} must be strings, got {list(data)}.")

    def convert(part: Any) -> Any:
        if is_traced(part):
            return jnp.asarray(part)
        if np.ma.is_masked(part):
            raise ValueError(f"{name} has masked entries. Drop them here and in the simulator.")
        try:
            array = np.array(part)
            if array.dtype.kind in "OV":
                array = array.astype(float)
        except (TypeError, ValueError):
            array = np.array("")
        if array.dtype.kind not in "biuf":
            raise TypeError(
                f"{name} must be an array of real numbers or a dict of them; got {part!r:.80}."
            )
        return array.astype(np.int64) if array.dtype.kind in "iu" else array

    return each(convert, data)


def require_finite(name: str, data: Any) -> None:
    """Raise an error that names the first entry that is NaN or infinite."""
    if not size(data):
        raise ValueError(f"{name} is empty; it needs at least one number.")
    if is_traced(data):
        return
    for entry, part in data.items() if isinstance(data, Mapping) else [(None, data)]:
        bad = np.argwhere(~np.isfinite(part))
        if len(bad):
            index = tuple(int(i) for i in bad[0])
            where = ("" if entry is None else f"[{entry!r}]") + (str(list(index)) if index else "")
            raise ValueError(
                f"{name}{where} is {part[index]}, and every entry must be finite. "
                "Leave such entries out of both the observed and the simulated data."
            )


def shapes(data: Any) -> Any:
    return each(lambda part: tuple(part.shape), data)


def require_match(what: str, simulated: Any, observed: Any) -> None:
    if shapes(simulated) != shapes(observed):
        raise ValueError(
            f"The simulated {what} has shape {shapes(simulated)} but the observed {what} has "
            f"shape {shapes(observed)}. Names and shapes must be equal; nothing is broadcast."
        )


def common_dtype(simulated: Any, observed: Any, real: Any) -> Any:
    """The type in which a summary sees both: the simulator's, if the data fit it exactly."""
    if jnp.issubdtype(simulated.dtype, jnp.floating) or is_traced(observed):
        return real
    dtype = np.dtype(bool if simulated.dtype == bool else jnp.result_type(int))
    with np.errstate(invalid="ignore"):
        return dtype if np.array_equal(observed.astype(dtype), observed) else real


def exactly_as(part: Any, like: Any, strict: bool) -> Any:
    """In the type of `like` if that loses nothing; otherwise as it is, or an error."""
    if like.dtype.kind == "f" or np.array_equal(part.astype(like.dtype), part):
        return part.astype(like.dtype)
    if strict:
        raise ValueError(f"observed must fit the model's {like.dtype} data, got {part!r:.80}.")
    return part


def labels(data: Any, unnamed: str) -> list[str]:
    """A name such as "y[3]" for each entry of the flat vector."""
    named = data if isinstance(data, Mapping) else {unnamed: data}
    return [
        f"{name}{list(index) if index else ''}"
        for name in sorted(named)
        for index in np.ndindex(named[name].shape)
    ]
