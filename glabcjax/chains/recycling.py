"""A bounded buffer of global candidates, with weights that allow for what it left out.

It keeps the nearest `capacity` of all candidates, the nearest `capacity` of every second one, of
every fourth, and so on. A candidate's chance of being kept thus depends on its distance alone and
is known, so the buffer serves every epsilon, is finest for small ones, and grows only with the
logarithm of the run. It does not depend on how the candidates arrive in batches.
"""

from typing import NamedTuple

import numpy as np

from glabcjax.model.candidates import Candidates, effective_size, normalise, resample
from glabcjax.model.model import Model, Point
from glabcjax.proposals.base import Proposal
from glabcjax.proposals.families import log_ratios

# Rows and numbers of the finest level: 16 MB at most.
CAPACITY = 2**16
ELEMENTS = 2**22
LEVELS = 40  # enough for 10^12 candidates
# Posterior points on which sources are compared.
PROBES = 768
PRIOR_PROBES = 256
MOST_PIECES = 2000  # so that tiny batches do not pile up
LEAST_NEAR = 0.5  # the share of a piece within the bounds, below which the rest is dropped
COLUMNS = ("vector", "log_prior", "distance", "log_ratio", "summary")
Rows = dict[str, np.ndarray]


class WeightedCandidates(NamedTuple):
    vector: np.ndarray
    summaries: np.ndarray
    distance: np.ndarray
    log_ratio: np.ndarray
    copies: np.ndarray
    overlap: float
    failures: np.ndarray = np.zeros(0)  # the vectors of failed candidates


class RecyclingBuffer:
    def __init__(self, model: Model) -> None:
        width = model.space.size + 6
        if model.keeps_summaries:
            width += model.comparison.scale.size
        self.capacity = max(256, min(CAPACITY, ELEMENTS // width))
        self.bounds = np.full(LEVELS, np.inf, model.space.dtype)
        self.proposals: list[Proposal | None] = []
        self.counts: list[int] = []
        self.pieces: list[Rows] = []
        self.unsaved: list[Rows] | None = None  # a list once a checkpoint wants them
        self.failures: list[np.ndarray] = []
        self.saved_failures = 0  # how many of those arrays a checkpoint has
        self.size = 0
        self.settled = 0  # the size when the bounds were last lowered
        self.num_failures = 0

    def new_source(self, proposal: Proposal | None) -> int:
        self.proposals.append(proposal)
        self.counts.append(0)
        return len(self.counts) - 1

    def add(self, source: int, candidates: Candidates) -> None:
        if self.num_failures < self.capacity and candidates.distance.max(initial=0) == np.inf:
            failed = (candidates.distance == np.inf) & (candidates.log_prior > -np.inf)
            self.failures.append(candidates.vector[failed][: self.capacity - self.num_failures])
            self.num_failures += len(self.failures[-1])
        first = self.counts[source] + 1
        found = []
        self.counts[source] += candidates.size
        # A candidate's level is the number of times that 2 divides its number.
        for level in range(min(self.counts[source].bit_length(), LEVELS)):
            step = 2 ** (level + 1)
            start = (2**level - first) % step
            near = np.flatnonzero(candidates.distance[start::step] < self.bounds[level])
            found.append(start + step * near)
        index = np.concatenate(found)
        rows = {"distance": candidates.distance.take(index), "number": first + index}
        rows["level"] = np.repeat(np.arange(len(found), dtype=np.int8), list(map(len, found)))
        if self._is_crowded(len(index)):  # before copying rows that would go at once
            self._tighten(rows)
            rows = _where(rows, self._is_within(rows))
            index = rows["number"] - first
            self.settled = self.size + len(index)
        rows |= {
            name: getattr(candidates, name).take(index, axis=0)
            for name in COLUMNS
            if name not in rows
        }
        rows["source"] = np.full(len(index), source, np.int16)
        if self.unsaved is not None:
            self.unsaved.append(rows)
        self.reload(rows)

    def reload(self, rows: Rows) -> None:
        if rows and len(rows["level"]):
            self.pieces.append(rows)
            self.size += len(rows["level"])
        if self._is_crowded(0):
            self._tighten()

    def track_unsaved(self) -> None:
        self.unsaved = []

    def take_unsaved(self) -> tuple[Rows, list[np.ndarray]]:
        """The new rows that still matter, and the vectors of new failures."""
        rows = _join(self.unsaved or [])
        failures = self.failures[self.saved_failures :]
        self.unsaved = []
        self.saved_failures = len(self.failures)
        if rows and self.pieces:
            self._tighten()
            rows = _where(rows, self._is_within(rows))
        return rows, failures

    def restore(self, rows: Rows, failures: list[np.ndarray]) -> None:
        """Take back what `take_unsaved` gave."""
        self.reload(rows)
        self.failures += failures
        self.num_failures += sum(map(len, failures))
        self.saved_failures = len(self.failures)

    def combine(self, model: Model, states: Point) -> WeightedCandidates | None:
        """All sources as one importance sample. `states` are points that the chains reached."""
        if not self.pieces:
            return None
        self._tighten()
        rows = _join(self.pieces)
        near = np.flatnonzero(self._is_near(rows))
        places = rows["source"].take(near).astype(np.int64) << 48 | rows["number"].take(near)
        order = near.take(np.argsort(places, kind="stable"))
        columns = [rows[name].take(order, axis=0) for name in COLUMNS]
        kept = Candidates._make((*columns, order))
        source = rows["source"][order]
        passed = kept.distance >= self.bounds[self.bounds < np.inf, None]
        powers = 2.0 ** np.arange(LEVELS + 1)
        levels = passed.sum(axis=0, dtype=np.uint8)
        copies = powers.take(levels)
        kept = kept._replace(log_ratio=kept.log_ratio + np.log(powers).take(levels))
        trust = self._trust(model, kept, source, states)
        counts = np.array(self.counts)
        if not trust @ counts:
            return None
        trust /= trust @ counts
        with np.errstate(divide="ignore"):
            log_ratio = kept.log_ratio + np.log(trust)[source]
        return WeightedCandidates(
            vector=kept.vector,
            summaries=kept.summary,
            distance=kept.distance,
            log_ratio=log_ratio,
            copies=copies,
            overlap=float(trust**2 @ counts),
            failures=np.concatenate([kept.vector[:0], *self.failures]),
        )

    def _trust(
        self, model: Model, kept: Candidates, source: np.ndarray, states: Point
    ) -> np.ndarray:
        """Each source's inverse variance, 1 / E[its weight] over the posterior.

        That is zero for a proposal that misses part of the posterior, whose sample would mislead.
        """
        log_weights = kept.log_weights(model)
        rng = np.random.default_rng(0)
        if (
            all(proposal is None for proposal in self.proposals)
            or log_weights.max(initial=-np.inf) == -np.inf
        ):
            return np.ones(len(self.counts))
        edges = np.searchsorted(source, np.arange(len(self.counts) + 1))
        each = [normalise(log_weights[start:stop]) for start, stop in zip(edges, edges[1:])]
        weights = np.concatenate([own * effective_size(own) for own in each])
        probes = kept.rows(resample(rng, weights, PROBES))
        from_prior = weights * np.array([proposal is None for proposal in self.proposals])[source]
        checks = [Point(*(column[:PROBES] for column in states))]
        if from_prior.any():
            checks.append(kept.rows(resample(rng, from_prior, PRIOR_PROBES)).point)
        everywhere = Point(*map(np.concatenate, zip(probes.point, *checks)))
        ratios = np.array([log_ratios(proposal, everywhere) for proposal in self.proposals], float)
        logs = np.logaddexp.reduce(ratios[:, :PROBES] + model.log_kernel(probes.distance), axis=1)
        covers = (ratios < np.inf).all(axis=1)
        return normalise(np.where(covers, -logs, -np.inf))

    def _is_crowded(self, more: int) -> bool:
        return self.size + more > self.settled + 3 * self.capacity or len(self.pieces) > MOST_PIECES

    def _tighten(self, *coming: Rows) -> None:
        """Lower the bounds. A piece keeps the rows beyond them until they are worth a copy."""
        pieces = [*self.pieces, *coming]
        distance, level = (np.concatenate([p[n] for p in pieces]) for n in ("distance", "level"))
        for index in range(LEVELS):
            if len(distance) <= self.capacity:
                break
            edge = np.partition(distance, self.capacity)[self.capacity]
            self.bounds[index] = min(self.bounds[index], edge)
            higher = np.flatnonzero(level > index)
            distance = distance.take(higher)
            level = level.take(higher)
        if len(self.pieces) > MOST_PIECES // 2:
            self.pieces = [_join(self.pieces)]
        for index, piece in enumerate(self.pieces):
            near = self._is_near(piece)
            if np.count_nonzero(near) < LEAST_NEAR * len(near):
                self.pieces[index] = _where(piece, near)
        self.size = self.settled = sum(len(piece["level"]) for piece in self.pieces)

    def _is_near(self, rows: Rows) -> np.ndarray:
        return rows["distance"] < self.bounds.take(rows["level"])

    def _is_within(self, rows: Rows) -> np.ndarray:
        """With the rows at a bound, which a checkpoint needs to find that bound again."""
        return rows["distance"] <= self.bounds.take(rows["level"])


def _where(rows: Rows, mask: np.ndarray) -> Rows:
    index = np.flatnonzero(mask)
    return {name: column.take(index, axis=0) for name, column in rows.items()}


def _join(pieces: list[Rows]) -> Rows:
    return {name: np.concatenate([p[name] for p in pieces]) for name in pieces[0]} if pieces else {}
