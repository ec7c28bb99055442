"""Data and summaries: an array, or a dict of arrays matched by name."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from glabcjax.basics.arrays import is_traced, namespace


def each(fn: Callable[..., Any], data: Any, *others: Any) -> Any:
    """Apply `fn` to the array, or to each named array."""
    if isinstance(data, Mapping):
        return {name: fn(data[name], *(other[name] for other in others)) for name in sorted(data)}
    return fn(data, *others)


def parts(data: Any) -> list[Any]:
    return [data[name] for name in sorted(data)] if isinstance(data, Mapping) else [data]


def flatten(data: Any) -> Any:
    """One real vector, with a dict's entries in the order of their names."""
    real = (as_pairs(part) if part.dtype.kind == "c" else part for part in parts(data))
    vectors = [part.reshape(-1) for part in real]
    return vectors[0] if len(vectors) == 1 else namespace(vectors[0]).concatenate(vectors)


def as_pairs(part: Any) -> Any:
    """Real and imaginary parts along a new last axis. If one is NaN, both are."""
    xp = namespace(part)
    pairs = xp.stack([xp.real(part), xp.imag(part)], axis=-1)
    return xp.where(xp.isnan(part)[..., None], np.nan, pairs)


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


def with_gaps(data: Any, absent: Any) -> Any:
    """NaN wherever the flat mask `absent` is true."""
    return each(
        lambda part, gap: namespace(part).where(gap, np.nan, part), data, unflatten(absent, data)
    )


def to_jax(data: Any) -> Any:
    return each(namespace(None).asarray, data)


def to_numpy(name: str, data: Any, any_kind: bool = False) -> Any:
    """Copy lists, scalars and pandas objects to NumPy. Integers become signed, and gaps NaN.

    With `any_kind`, complex numbers and text pass too, for a `Coding` to take.
    """
    if isinstance(data, float) or (type(data) is np.ndarray and data.dtype.kind == "f"):
        return np.array(data)  # a host simulator's usual output, so it skips the checks
    if hasattr(type(data), "columns"):
        data = {column: data[column] for column in data.columns}
    if isinstance(data, tuple) and len({np.shape(part) for part in data}) > 1:
        data = {str(index): part for index, part in enumerate(data)}
    if isinstance(data, Mapping) and not all(isinstance(entry, str) for entry in data):
        raise TypeError(f"The names in {name} must be strings, got {list(data)}.")

    def convert(part: Any) -> Any:
        if is_traced(part):
            return namespace(None).asarray(part)
        try:
            array = _as_array(part, any_kind)
        except (TypeError, ValueError, ArithmeticError):
            array = None
        if array is None or array.dtype.kind not in ("biufcUO" if any_kind else "biuf"):
            wanted = "numbers or of strings," if any_kind else "real numbers"
            raise TypeError(
                f"{name} must be an array of {wanted} or a dict of them; got {part!r:.80}."
            )
        return array.astype(np.int64) if array.dtype.kind in "iu" else array

    return each(convert, data)


def _as_array(part: Any, keeps_text: bool) -> np.ndarray:
    """An array of objects comes back only if all of them are strings."""
    if np.ma.is_masked(part):
        return part.astype(complex if part.dtype.kind == "c" else float).filled(np.nan)
    array = np.array(part)
    if array.dtype.kind not in "OVUT" or (array.dtype.kind == "U" and hasattr(part, "dtype")):
        return array
    entries = np.array(part, object)
    if keeps_text and entries.size and all(isinstance(entry, str) for entry in entries.flat):
        return array if array.dtype.kind == "U" else entries
    if array.dtype.kind == "U":
        raise TypeError("NumPy has made text of numbers that stood beside text.")
    gaps = np.vectorize(lambda entry: type(entry).__name__ == "NAType", otypes=[bool])
    is_complex = any(isinstance(entry, complex | np.complexfloating) for entry in entries.flat)
    return np.where(gaps(entries), np.nan, entries).astype(complex if is_complex else float)


def is_usable(values: Any, admits_inf: bool) -> Any:
    """Which entries a summary may be given."""
    xp = namespace(values)
    return ~xp.isnan(values) if admits_inf else xp.isfinite(values)


def require_finite(name: str, data: Any, gaps: bool = False, admits_inf: bool = False) -> None:
    """Raise an error that names the first entry that is NaN or infinite, unless that is allowed."""
    if gaps and not is_traced(data) and np.isnan(flatten(data)).all():
        raise ValueError(f"{name} has nothing but gaps; it needs at least one number.")
    if not size(data):
        raise ValueError(f"{name} is empty; it needs at least one number.")
    if is_traced(data):
        return
    for entry, part in data.items() if isinstance(data, Mapping) else [(None, data)]:
        bad = np.argwhere(~is_usable(part, admits_inf) & ~(gaps & np.isnan(part)))
        if len(bad):
            index = tuple(int(i) for i in bad[0])
            where = ("" if entry is None else f"[{entry!r}]") + (str(list(index)) if index else "")
            if np.isnan(part[index]):
                fix = "If NaN or a masked entry marks a gap in the data, pass missing='ignore'."
            else:
                fix = "Data may hold inf if a summary= turns them into finite numbers."
            raise ValueError(
                f"{name}{where} is {part[index]}, and every entry must be finite. {fix}"
            )


def shapes(data: Any) -> Any:
    return each(lambda part: tuple(part.shape), data)


def require_match(what: str, simulated: Any, observed: Any) -> None:
    if shapes(simulated) != shapes(observed):
        raise ValueError(
            f"The simulated {what} has shape {shapes(simulated)} but the observed {what} has "
            f"shape {shapes(observed)}. Names and shapes must be equal; nothing is broadcast. "
            "If the length varies, pass a summary= that gives a fixed number of statistics. With a "
            "host simulator, infer takes raw data of any length, and sample does under "
            "distance='wasserstein', 'energy' or one of your own in NumPy."
        )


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
