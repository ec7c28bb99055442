"""Knowing a simulator by what it does: a few stored calls are made again, with their seeds.

Another output shows another simulator only if the call can be repeated at all. So a call that
differs is made once more as it is, which exposes a seed of the simulator's own, and again with its
parameters moved in their last digits, which shows how much of the difference rounding can explain.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy  # whose stats is slow to import, and loads when it is used

from glabcjax.basics.streams import Stream
from glabcjax.chains.calls import DISTANCES, SUMMARIES, TRIALS, Caller, StoredCalls, labels_of
from glabcjax.learning.criticism.two_samples import difference, rounding
from glabcjax.learning.rounds.controls import CHANGED, IN_DISTRIBUTION, MOST_REPEATS
from glabcjax.learning.sampling.potential import fed_to
from glabcjax.model.model import Model
from glabcjax.simulators.cost import simulation_cost

QUICK_SECONDS = 0.01  # a call
SLOW_CALLS = 3
QUICK_CALLS = 16
MOST_CALLS = 256  # of a quick simulator that is all JAX, or of single trials
MOST_SECONDS = 0.5  # that calls beyond `QUICK_CALLS` may take
SPREAD_CALLS = 8  # the first ones, which lie as far apart as they can
ROWS_A_FLIP = 100  # rounding may flip a discrete draw in one of so many rows
NUDGE = 4  # in units of the last place
MARGIN = 4  # how much further than the nudge another machine may move an output
ERRATIC = 100  # times the usual rounding: a nudge has then sent the call another way
MOST_NAMED = 6  # parameters, in an error
# Repeats that show a seed of its own, in a simulator whose outputs can agree by chance.
QUICK_REPEATS = 64
SLOW_REPEATS = 10
OFTEN_TIED = 0.1  # the chance that two stored outputs agree, below which one repeat will do
FEW_OUTPUTS = 4  # whole numbers


class Repeated(NamedTuple):
    call: StoredCalls
    outputs: np.ndarray


class Replay:
    """`where` and `advice` are for the error. `calls` may be all that succeeded, and no others."""

    def __init__(
        self,
        model: Model,
        calls: StoredCalls,
        where: str,
        advice: str,
        lacks_failures: bool = False,
    ) -> None:
        self.model = model
        self.calls = calls
        self.where = where
        self.advice = advice
        self.lacks_failures = lacks_failures
        self.caller = Caller(model, calls)
        self.labels = labels_of(model, calls.kind)

    def is_confirmed(self) -> bool:
        """True for the same simulator, and False if its calls cannot be repeated.

        Raises:
            ValueError: for another simulator.
        """
        self._require_same_inputs()
        count = 0
        rows = 0
        differing: list[Repeated] = []
        with self.caller.working():
            for call in filter(self.caller.can_repeat, self._by_priority()):
                again = Repeated(call, self.caller(call.seeds, call.inputs))
                if self._differ(call.outputs, again.outputs).any():
                    if count and not self._is_quick and not self._may_tie(again.outputs):
                        return self._agree([again], 0, can_wobble=False)  # the others agreed
                    if not differing and self._has_own_seed(again):
                        return False
                    differing.append(again)
                count += 1
                rows += call.size
                if self._has_enough(count, rows) or (differing and not self._is_quick):
                    break
            if count and self._agree(differing, rows):
                return True
            # Rounding or luck decides these calls, or their seeds are lost.
            if not count and self.caller.host is None:
                self.caller(self.calls.seeds[:2], self.calls.inputs[:2])  # to time it
            if self._is_quick:
                self.compare(Stream((0,)), MOST_CALLS)
            return self._is_quick

    def compare(self, stream: Stream, count: int) -> np.ndarray:
        """Refuse a simulator whose new outputs are unlike the stored ones, or else return them."""
        calls = self.calls
        rng = stream.generator()
        most = calls.size * (1 if self.lacks_failures else MOST_REPEATS)
        partners = np.resize(rng.permutation(calls.size), min(count, most))
        outputs = self.caller(stream.child("seeds").keys(0, len(partners)), calls.inputs[partners])
        new = outputs
        if self.lacks_failures:
            succeeded = ~np.isnan(outputs).any(axis=1)
            calls = calls.rows(partners[succeeded])
            partners = np.arange(calls.size)
            new = outputs[succeeded]
        if how := difference(rng, calls.inputs, calls.outputs, partners, new, self.labels):
            raise self.changed(IN_DISTRIBUTION.format(count=len(new), how=how))
        return outputs

    def changed(self, evidence: str) -> ValueError:
        return ValueError(CHANGED.format(where=self.where, evidence=evidence, advice=self.advice))

    @property
    def _is_quick(self) -> bool:
        return self.caller.seconds < QUICK_SECONDS

    def _has_enough(self, calls: int, rows: int) -> bool:
        if not self._is_quick:
            return rows >= SLOW_CALLS
        most = MOST_CALLS
        if simulation_cost(self.model.engine) == np.inf:  # it runs Python
            trials = self.model.trials if self.calls.kind == TRIALS else None
            most = 0 if trials is None else min(SLOW_CALLS * trials.count, MOST_CALLS)
        has_time = calls * self.caller.seconds < MOST_SECONDS
        return calls >= SLOW_CALLS and rows >= QUICK_CALLS and (rows >= most or not has_time)

    def _by_priority(self) -> Iterator[StoredCalls]:
        """The call that matters most to the answer, others far from it, and then the rest."""
        calls = self.calls
        has_failed = np.isnan(calls.outputs).any(axis=1)
        places = scipy.stats.rankdata(calls.inputs, axis=0)
        order = [self._nearest_the_data(has_failed)]
        gaps = np.full(calls.size, np.inf)
        while len(order) < SPREAD_CALLS:
            gaps = np.minimum(gaps, np.linalg.norm(places - places[order[-1]], axis=1))
            wants_failure = len(order) == SLOW_CALLS - 1 and has_failed.any()
            order.append(int(np.where(has_failed == wants_failure, gaps, -1).argmax()))
        latest = np.arange(calls.size)[::-1]
        anywhere = np.random.default_rng(0).permutation(calls.size)
        order += np.column_stack([latest, anywhere]).ravel().tolist()
        for number in dict.fromkeys(calls.number[order].tolist()):
            yield calls.rows(calls.number == number)

    def _nearest_the_data(self, has_failed: np.ndarray) -> int:
        """Of trials, the last, since each round lies nearer to the posterior."""
        calls = self.calls
        if calls.kind == TRIALS:
            gaps = -np.arange(calls.size, dtype=float)
        elif calls.kind == DISTANCES:
            gaps = calls.outputs[:, 0]
        else:
            origin = self.model.comparison.origin
            away = np.nan_to_num(abs(calls.outputs[:, : origin.size] - origin), nan=np.inf)
            gaps = scipy.stats.rankdata(away, axis=0).sum(axis=1)
        return int(np.where(has_failed, np.inf, gaps).argmin())

    def _differ(self, first: np.ndarray, second: np.ndarray, slack: Any = 0) -> np.ndarray:
        """Entry by entry."""
        if np.array_equal(first, second, equal_nan=True):
            return np.zeros(first.shape, bool)
        return _gaps(first, second) > rounding(self.calls.outputs, first) + slack

    @functools.cached_property
    def _chance_of_a_tie(self) -> float:
        """Between two stored rows."""
        rows = np.nan_to_num(self.calls.outputs, nan=np.inf)
        _, counts = np.unique(rows, axis=0, return_counts=True)
        return float(counts @ (counts - 1)) / len(rows) ** 2

    def _may_tie(self, outputs: np.ndarray) -> bool:
        """Whether calls with other seeds could well give the same outputs."""
        is_whole = np.array_equal(outputs, np.round(outputs), equal_nan=True)
        return self._chance_of_a_tie > 0 or (is_whole and outputs.size < FEW_OUTPUTS)

    def _has_own_seed(self, again: Repeated) -> bool:
        call, outputs = again

        def varies() -> bool:
            return bool(self._differ(outputs, self.caller(call.seeds, call.inputs)).any())

        if varies():
            return True
        repeats = QUICK_REPEATS * self._may_tie(outputs)
        if not self._is_quick:
            repeats = SLOW_REPEATS * (self._chance_of_a_tie**call.size > OFTEN_TIED)
        return any(varies() for _ in range(repeats))

    def _agree(self, differing: list[Repeated], rows: int, can_wobble: bool = True) -> bool:
        """True if hardly any of so many rows differ; False if rounding or luck explains it."""
        flips = rows // ROWS_A_FLIP
        if not differing:
            return True
        stored = StoredCalls.join([again.call for again in differing])
        outputs = np.concatenate([again.outputs for again in differing])
        differs = self._differ(stored.outputs, outputs)
        if differs.sum(axis=0).max() <= flips:
            return True

        wobble = np.zeros(outputs.shape)
        if can_wobble:
            wobble = np.concatenate([self._wobble(again) for again in differing])
        unexplained = self._differ(stored.outputs, outputs, MARGIN * wobble)
        is_erratic = (wobble > ERRATIC * rounding(self.calls.outputs, outputs)).any(axis=1)
        unexplained[is_erratic] = False
        if self.caller.host is not None and self.caller.host.rejects:  # a crash may be bad luck
            unexplained[np.isnan(stored.outputs).all(axis=1) | np.isnan(outputs).all(axis=1)] = (
                False
            )
        explained = differs.any(axis=1) & ~unexplained.any(axis=1)
        allowed = (explained & is_erratic).sum()
        if self.model.num_particles > 1:  # rounding gives some particles other parents
            allowed = explained.mean() * max(rows, stored.size)
        if unexplained.sum(axis=0).max() <= flips + allowed:
            return False
        row, column = np.argwhere(unexplained)[0]
        named = zip(self.labels[0][:MOST_NAMED], stored.inputs[row])
        at = ", ".join(f"{name}={value:.6g}" for name, value in named)
        raise self.changed(
            f"Called again at {at} with the same seed, it gives {outputs[row, column]:.7g} for "
            f"{self.labels[1][column]}, where it gave {stored.outputs[row, column]:.7g}."
        )

    def _wobble(self, again: Repeated) -> np.ndarray:
        """How far each output moves with the last digits of the parameters."""
        call, outputs = again
        step = NUDGE * np.finfo(self.model.space.dtype).eps * call.inputs
        step[call.inputs == np.round(call.inputs)] = 0
        if call.kind == TRIALS:
            assert self.model.trials is not None
            step[:, self.model.trials.layout.params.size :] = 0
        signs = (1, -1) if self._is_quick else (1,)
        moved = [self.caller(call.seeds, call.inputs + sign * step) for sign in signs]
        return np.max([_gaps(outputs, own) for own in moved], axis=0)

    def _require_same_inputs(self) -> None:
        """A trial's fixed parameters are among its inputs, so a call with those would hide them."""
        calls = self.calls
        if calls.inputs.shape[1] != len(self.labels[0]):
            raise self.changed(f"It now reads other inputs: {', '.join(self.labels[0])}.")
        least = self.model.comparison.scale.size if calls.kind == SUMMARIES else 1
        if not least <= calls.outputs.shape[1] <= len(self.labels[1]):
            raise self.changed("Its outputs, or their summaries, are now of another size.")
        if calls.kind != TRIALS:
            return
        assert self.model.trials is not None
        space = self.model.space
        vectors = np.random.default_rng(0).normal(size=(QUICK_CALLS, space.size))
        fed = np.concatenate(fed_to(self.model.trials.feed, vectors.astype(space.dtype)))
        stored = calls.inputs[:, : fed.shape[1]]
        is_fixed = (np.ptp(fed, axis=0) == 0) & (np.ptp(stored, axis=0) == 0)
        is_other = ~np.isclose(fed[0], stored[0], rtol=1e-6, atol=0)
        for column in np.flatnonzero(is_fixed & is_other)[:1]:
            raise self.changed(
                f"The fixed parameter {self.labels[0][column]} is {fed[0, column]:.7g}, and was "
                f"{stored[0, column]:.7g}."
            )


def _gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two failures agree, and a failure is infinitely far from any number."""
    gaps = np.nan_to_num(abs(first - second), nan=np.inf, posinf=np.inf)
    return np.where(np.isnan(first) & np.isnan(second), 0, gaps)
