"""The calls of a host simulator, kept as they end, so that a resumed run need not pay again.

A run's saved state is some way behind its last call. The resumed run goes on from that state and
asks for the same seeds and parameters, and the ledger answers.
"""

import collections
import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

ROUNDING = 32  # in units of the last place: how far machines may differ over one parameter

Begin = Callable[..., Callable[[], Any]]  # `HostSimulator.begin` with its job
Wait = Callable[[], tuple[np.ndarray, np.ndarray]]


class Calls(NamedTuple):
    """One row for each call."""

    seeds: np.ndarray
    parameters: np.ndarray  # flat
    distances: np.ndarray  # NaN for a failure
    outputs: np.ndarray  # flat

    def rows(self, index: np.ndarray | list[int]) -> "Calls":
        return Calls(*(column[index] for column in self))


class Ledger:
    """`stored` are an earlier process's calls, and `keep` is given the new ones as they end."""

    def __init__(self, stored: list[Calls], keep: Callable[[Calls], None]) -> None:
        self.stored = stored
        self.keep = keep
        self.num_recalled = 0
        self._open: dict[int, list[Calls]] = {}
        self.places: dict[bytes, list[tuple[int, int]]] = collections.defaultdict(list)
        self.passed: set[bytes] = set()  # seeds that were asked for with other parameters
        for piece, calls in enumerate(stored):
            for row, seed in enumerate(calls.seeds):
                self.places[seed.tobytes()].append((piece, row))

    def unclaimed(self) -> list[Calls]:
        """The stored calls that the run may yet ask for."""
        rows = collections.defaultdict(list)
        for seed, places in self.places.items():
            if seed not in self.passed:
                for piece, row in places:
                    rows[piece].append(row)
        return [self.stored[piece].rows(index) for piece, index in rows.items()]

    def uncollected(self) -> list[Calls]:
        """The calls that have ended, of orders that the run has yet to use."""
        return [calls for pieces in self._open.values() for calls in pieces]

    def begin(self, begin: Begin, seeds: np.ndarray, params: Mapping[str, np.ndarray]) -> Wait:
        columns = [params[name].reshape(len(seeds), -1) for name in sorted(params)]
        flat = np.column_stack(columns).astype(float)
        known = self._claim(seeds, flat, _precision(columns))
        new = np.setdiff1d(np.arange(len(seeds)), list(known))
        places = list(known)
        pieces = list(known.values())
        self._open[id(pieces)] = pieces

        def on_done(index: np.ndarray, chunk: Any) -> None:
            rows = new[index]
            places.extend(rows)
            pieces.append(Calls(seeds[rows], flat[rows], chunk.distances, chunk.summaries))
            self.keep(pieces[-1])

        wanted = {name: values[new] for name, values in params.items()}
        finish = begin(seeds[new], wanted, on_done) if len(new) else lambda: None

        def wait() -> tuple[np.ndarray, np.ndarray]:
            finish()
            del self._open[id(pieces)]
            calls = Calls(*map(np.concatenate, zip(*pieces))).rows(np.argsort(places))
            return calls.distances, calls.outputs

        return wait

    def _claim(self, seeds: np.ndarray, flat: np.ndarray, precision: float) -> dict[int, Calls]:
        """By row, the stored call with its seed and, but for rounding, its parameters."""
        known: dict[int, Calls] = {}
        if not self.places:
            return known
        usual = np.median(abs(flat), axis=0)
        tolerances = ROUNDING * precision * np.maximum(abs(flat), usual)
        for row, seed in enumerate(map(np.ndarray.tobytes, seeds)):
            places = self.places.get(seed)
            if not places:
                continue
            gaps = [abs(self.stored[piece].parameters[at] - flat[row]) for piece, at in places]
            nearest = int(np.argmin(np.sum(gaps, axis=1)))
            if (gaps[nearest] <= tolerances[row]).all():
                piece, at = places.pop(nearest)
                known[row] = self.stored[piece].rows([at])
                if not places:
                    del self.places[seed]
            else:
                self.passed.add(seed)
        self.num_recalled += len(known)
        return known


class Booking:
    """Lets a compiled program be called twice: to place its order, and later for the results."""

    wait: Wait | None = None


_current: contextvars.ContextVar[tuple[Ledger | None, Booking | None]] = contextvars.ContextVar(
    "ledger", default=(None, None)
)


@contextlib.contextmanager
def in_use(ledger: Ledger | None, booking: Booking | None = None) -> Iterator[None]:
    """For this thread's calls of `through_ledger`."""
    token = _current.set((ledger, booking))
    try:
        yield
    finally:
        _current.reset(token)


def through_ledger(
    begin: Begin, seeds: np.ndarray, params: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray] | None:
    """The distances and flat outputs of these rows; or None, if they have only been booked."""
    ledger, booking = _current.get()
    with in_use(None):  # a simulator may itself run other models
        if booking is not None and booking.wait is not None:
            return booking.wait()
        begin = functools.partial(begin, is_urgent=booking is None)
        wait = (ledger or Ledger([], lambda calls: None)).begin(begin, seeds, params)
        if booking is None:
            return wait()
        booking.wait = wait
        return None


def _precision(columns: list[np.ndarray]) -> float:
    floats = [column.dtype for column in columns if column.dtype.kind == "f"]
    return max((float(np.finfo(dtype).eps) for dtype in floats), default=0.0)
