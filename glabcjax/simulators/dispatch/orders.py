"""Rows that are to be simulated under one job, and what has come back of them."""

import collections
import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from glabcjax.simulators import data
from glabcjax.simulators.processes.shipping import ByValue, with_globals
from glabcjax.simulators.worker import Chunk, Job, run_chunk

CHUNK_ELEMENTS = 2**22  # of a chunk's output: 32 MB
SECONDS_HERE = 0.1  # of calls in this process, after which their rows are handed over
SECONDS_AWAY = 1.0  # the same on an executor, where a chunk costs more to send

OnDone = Callable[[np.ndarray, Chunk], None]


class Lot(NamedTuple):
    """Rows that go to one worker together."""

    rows: np.ndarray
    has_crashed: bool = False  # so that another crash is its own doing
    is_solitary: bool = False  # it runs with no other, since a crash takes those with it


class Order:
    """`on_done(rows, chunk)` is called as simulations end, once for each row."""

    def __init__(
        self,
        job: Job,
        batch_size: int | None,
        seeds: np.ndarray,
        params: Mapping[str, np.ndarray],
        on_done: OnDone,
    ) -> None:
        self.job = job
        self.seeds = seeds
        self.params = params
        self.on_done = on_done
        self.most_rows = max(1, CHUNK_ELEMENTS // data.size(job.target))
        groups = [np.arange(len(seeds))] if len(seeds) else []
        if batch_size is not None:
            groups = _batches(seeds, min(batch_size, self.most_rows))
        self.waiting = collections.deque(map(Lot, groups))
        self.is_owed = np.ones(len(seeds), bool)
        self.ticket = np.full(len(seeds), np.inf)  # the number of the lot that took each row
        self.is_withdrawn = False

    @property
    def is_done(self) -> bool:
        return not self.is_owed.any()

    @property
    def num_waiting(self) -> int:
        return sum(len(lot.rows) for lot in self.waiting)

    @functools.cached_property
    def shipped(self) -> ByValue:
        job = self.job._replace(simulator=with_globals(self.job.simulator), seconds=SECONDS_AWAY)
        return ByValue(functools.partial(run_chunk, job))

    def inputs(self, rows: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return self.seeds[rows], {name: values[rows] for name, values in self.params.items()}

    def next_lot(self, most: int, ticket: int) -> Lot:
        """A batched call's rows stay together, however many they are."""
        lot = self.waiting.popleft()
        most = min(most, self.most_rows)
        if not self.job.batched and len(lot.rows) > most:
            self.waiting.appendleft(lot._replace(rows=lot.rows[most:]))
            lot = lot._replace(rows=lot.rows[:most])
        self.ticket[lot.rows] = ticket
        return lot

    def receive(self, rows: np.ndarray, chunk: Chunk) -> None:
        """Take in the rows that a chunk finished. The others are the next to go out."""
        ended, rest = np.split(rows, [len(chunk.distances)])
        self.is_owed[ended] = False
        self.ticket[rest] = np.inf
        if self.is_withdrawn:
            self.is_owed[rest] = False
        elif len(rest):
            self.waiting.appendleft(Lot(rest))
        if len(ended):
            self.on_done(ended, chunk)

    def withdraw(self) -> None:
        """Drop the rows that have not begun. Dropping a call for being slow would bias the rest."""
        self.is_withdrawn = True
        self.is_owed &= self.ticket < np.inf
        self.waiting = collections.deque(lot for lot in self.waiting if self.is_owed[lot.rows[0]])


def _batches(seeds: np.ndarray, size: int) -> list[np.ndarray]:
    """Rows for each call of a batched simulator, whatever the workers.

    Rows that repeat a seed go to separate calls. Those calls then hold the same seeds in the same
    order and get the same generator, which is what common random numbers need.
    """
    seen: collections.Counter[bytes] = collections.Counter()
    rounds = collections.defaultdict(list)
    for row, seed in enumerate(map(bytes, seeds)):
        rounds[seen[seed]].append(row)
        seen[seed] += 1
    cuts = (np.array_split(rows, math.ceil(len(rows) / size)) for rows in rounds.values())
    return [rows for cut in cuts for rows in cut]
