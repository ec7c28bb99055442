"""Complex numbers and text as real numbers, which is how data are compared, kept and stored.

Either gains a last axis: the real and the imaginary part, or a word's Unicode code points, padded
with zeros. The user's own functions see neither.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from glabcjax.basics.arrays import namespace
from glabcjax.simulators import data

COMPLEX = np.dtype(complex)


class Coding(NamedTuple):
    """The types of the arrays that are not real, by name. A lone array's name is None."""

    kinds: tuple[tuple[str | None, np.dtype[Any]], ...] = ()

    @property
    def has_text(self) -> bool:
        return any(kind != COMPLEX for _, kind in self.kinds)

    def covering(self, values: Any) -> "Coding":
        """The least coding that holds all that this one does, and these data too."""
        kinds = dict(self.kinds)
        for name, part in _named(values):
            known = kinds.get(name)
            if part.dtype.kind == "c" and known is None:
                kinds[name] = COMPLEX
            elif _is_text(part, known is not None and known != COMPLEX):
                longest = int(np.char.str_len(part.astype(str)).max(initial=1))
                kind = np.dtype(f"U{longest}")
                kinds[name] = kind if known is None else np.promote_types(known, kind)
        return Coding(tuple(kinds.items()))

    def encode(self, what: str, values: Any) -> Any:
        """Real arrays, for data that this coding covers."""

        def convert(part: Any, kind: Any) -> Any:
            if kind is not None and kind != COMPLEX:
                return _code_points(what, part, kind)
            if part.dtype.kind == "O":  # numbers written as text
                part = data.to_numpy(what, part)
            return part if kind is None else data.as_pairs(part)

        return self._each(convert, values)

    def decode(self, numbers: Any) -> Any:
        """The data in their own types. An array that is complex already is left as it is."""

        def convert(part: Any, kind: Any) -> Any:
            if kind is None or part.dtype.kind == "c":
                return part
            if kind != COMPLEX:
                points = np.ascontiguousarray(np.nan_to_num(np.asarray(part)), np.uint32)
                return points.view(kind)[..., 0][()]
            if namespace(part) is np:
                return np.ascontiguousarray(part, float).view(complex)[..., 0]
            import jax  # adding 1j times the second part would turn inf into NaN

            return jax.lax.complex(1.0 * part[..., 0], 1.0 * part[..., 1])

        return self._each(convert, numbers) if self.kinds else numbers

    def require_covers(self, what: str, values: Any) -> None:
        for name, kind in self.covering(values).kinds:
            if (name, kind) not in self.kinds:
                where = what if name is None else f"{what}[{name!r}]"
                if kind == COMPLEX:
                    raise TypeError(
                        f"{where} is complex, and the model's data are real. Take its real part, "
                        "or build the model on complex data, as from np.asarray(observed, complex)."
                    )
                found = "longer words than" if self.has_text else "text, unlike"
                raise TypeError(f"{where} has {found} the data that the model was built on.")

    def _each(self, fn: Callable[[Any, Any], Any], values: Any) -> Any:
        kinds = dict(self.kinds)
        converted = {name: fn(part, kinds.get(name)) for name, part in _named(values)}
        return converted if isinstance(values, Mapping) else converted[None]


REAL = Coding()


def as_numbers(what: str, values: Any, known: Coding = REAL) -> tuple[Any, Coding]:
    """Real arrays for these data, and their coding: `known`, or more if they need it."""
    coding = known.covering(values)
    return coding.encode(what, values), coding


def on_decoded(fn: Callable[..., Any], coding: Coding, *numbers: Any) -> Any:
    return fn(*map(coding.decode, numbers))


def _named(values: Any) -> list[tuple[str | None, Any]]:
    if isinstance(values, Mapping):
        return [(name, values[name]) for name in sorted(values)]
    return [(None, values)]


def _is_text(part: Any, is_expected: bool) -> bool:
    """A pandas column of numerals holds numbers, unless text `is_expected` of it."""
    if part.dtype.kind != "O":
        return bool(part.dtype.kind == "U")
    try:
        part.astype(float)
    except ValueError:
        return True
    return is_expected


def _code_points(what: str, part: np.ndarray, kind: np.dtype[Any]) -> np.ndarray:
    if part.size and part.dtype.kind not in "UO":
        if np.isnan(part).all():  # a failed simulation
            return part
        raise TypeError(f"{what} has numbers where the observed data have text: {part!r:.80}.")
    return np.ascontiguousarray(part.astype(kind)[..., None]).view(np.uint32).astype(np.int64)
