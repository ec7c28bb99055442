"""A thin sample of a run's own calls, by which its simulator is known later.

It keeps the first calls, and then ever fewer, so it grows with the logarithm of the run and holds
calls from every stage. A batched simulator's call is kept whole, since its rows share a generator.
"""

import math

import numpy as np

from glabcjax.chains.calls import (
    DISTANCES,
    SUMMARIES,
    TRIALS,
    UNSEEDED,
    StoredCalls,
    flat_sites,
    host_of,
)
from glabcjax.chains.outputs import as_outputs
from glabcjax.internals.tracing import Traced
from glabcjax.model.candidates import Candidates
from glabcjax.model.comparison import LEARNED
from glabcjax.model.decoding import BatchDecoder
from glabcjax.model.host_noise import NoisyEngine
from glabcjax.model.model import Model
from glabcjax.runtime.ledger import Calls
from glabcjax.simulators import data
from glabcjax.storage.codec import decode, encode
from glabcjax.storage.outline import Record

RAW = "raw"  # a kind of outputs that a summary written in JAX has yet to read
FIRST = 3  # calls that are kept however long their outputs are
LEAST_GROWTH = 1.02  # from one kept call's place to the next: 550 of a million calls are kept
MOST_GROWTH = 4
GROWTH_AN_OUTPUT = 5e-5  # so that some 250,000 numbers are kept

Form = tuple[str, bool]  # the kind of the outputs, and whether the inputs are still vectors


class Witness:
    def __init__(self, model: Model, is_by_trial: bool, seen: int = 0) -> None:
        self.model = model
        host = host_of(model, TRIALS if is_by_trial else SUMMARIES)
        self.is_batched = host is not None and host.batch_size is not None
        # A host's calls come one by one, but those that noise is added to only as blocks.
        self.sees_calls = model.engine.skips and not isinstance(model.engine, NoisyEngine)
        width = 1 if is_by_trial else data.size(model.observed)
        self.growth = min(max(1 + GROWTH_AN_OUTPUT * width, LEAST_GROWTH), MOST_GROWTH)
        self.seen = seen  # simulations
        self.due = seen  # the place of the next one to be kept
        self.pieces: list[tuple[Form, StoredCalls]] = []
        self.count = 0  # of rows kept
        self.lacks_failures = False  # as does what an older format kept of its candidates

    def restore(self, record: Record) -> None:
        self.seen = record["seen"]
        self.due = max(record["due"], self.seen)
        self.count = record["count"]
        self.lacks_failures = record["lacks failures"]
        for piece in record["pieces"]:
            calls = decode(StoredCalls, piece)
            self.pieces.append(((calls.kind, piece["vectors"]), calls))

    def to_record(self) -> Record:
        pieces = [encode(calls) | {"vectors": form[1]} for form, calls in self._joined()]
        return {
            "pieces": pieces,
            "seen": self.seen,
            "due": self.due,
            "count": self.count,
            "lacks failures": self.lacks_failures,
        }

    def pick(self, count: int) -> np.ndarray:
        """Which to keep of the next simulations, which are one call of a batched simulator."""
        first = self.seen
        self.seen += count
        if self.is_batched and self.due < self.seen:
            growth = math.exp(min(count * math.log(self.growth), math.log(MOST_GROWTH)))
            self.due = int(self.seen * growth)
            return np.arange(count)
        picked = []
        while self.due < self.seen:
            picked.append(self.due - first)
            self.due = max(int(self.due * self.growth) * (self.due >= FIRST), self.due + 1)
        return np.array(picked, int)

    def add(
        self,
        kind: str,
        inputs: np.ndarray,
        outputs: np.ndarray,
        seeds: np.ndarray | None,
        are_vectors: bool = False,
    ) -> None:
        """Without `seeds`, these serve only to compare new simulations with."""
        count = len(inputs)
        if not count:
            return
        if seeds is None:
            seeds = np.zeros((count, 2), np.uint32)
            number = np.full(count, UNSEEDED)
        else:
            number = self.count + np.arange(count) * (not self.is_batched)
        self.count += count
        self.pieces.append(((kind, are_vectors), StoredCalls(kind, inputs, outputs, seeds, number)))

    def add_candidates(
        self, rows: Candidates, failed: np.ndarray, seeds: np.ndarray | None
    ) -> None:
        is_real = rows.log_prior > -np.inf
        model = self.model
        if rows.summary.size and model.comparison.name != LEARNED and not model.num_particles:
            kind = SUMMARIES
            outputs = self._with_failures(rows.summary, failed)
        else:
            kind = DISTANCES
            outputs = np.where(np.isfinite(rows.distance), rows.distance, np.nan)[:, None]
        seeds = None if seeds is None else seeds[is_real]
        self.add(kind, rows.vector[is_real], outputs[is_real], seeds, are_vectors=True)

    def add_host_calls(self, calls: Calls, are_seeded: bool = True) -> None:
        space = self.model.space
        if calls.parameters.shape[1] != data.size(space.example):
            return  # an older format's, from before the prior had some deterministic site
        inputs = flat_sites(space, data.unflatten(calls.parameters, space.example))
        seeds = calls.seeds if are_seeded else None
        if not calls.outputs.size:
            self.add(DISTANCES, inputs, calls.distances[:, None], seeds)
            return
        kind = RAW if isinstance(self.model.comparison.summary, Traced) else SUMMARIES
        self.add(kind, inputs, self._with_failures(calls.outputs, np.isnan(calls.distances)), seeds)

    def calls(self) -> StoredCalls | None:
        """All that are kept in the most telling way, in the order in which they were made."""
        pieces = [self._finished(calls, form[1]) for form, calls in self._joined()]
        for kind in (TRIALS, SUMMARIES, DISTANCES):
            if alike := [calls for calls in pieces if calls.kind == kind]:
                calls = StoredCalls.join(alike)
                return calls.rows(np.argsort(calls.number, kind="stable"))
        return None

    def _joined(self) -> list[tuple[Form, StoredCalls]]:
        by_form: dict[Form, list[StoredCalls]] = {}
        for form, calls in list(self.pieces):  # a timer may be saving while the run adds more
            by_form.setdefault(form, []).append(calls)
        return [(form, StoredCalls.join(alike)) for form, alike in by_form.items()]

    def _finished(self, calls: StoredCalls, are_vectors: bool) -> StoredCalls:
        """What needs JAX was put off, since a host simulator's calls end inside a callback."""
        model = self.model
        if are_vectors:
            named = BatchDecoder(model.space)(calls.inputs)
            calls = calls._replace(inputs=flat_sites(model.space, named))
        if calls.kind == RAW and isinstance(model.comparison.summary, Traced):
            has_failed = np.isnan(calls.outputs).all(axis=1, keepdims=True)
            summaries = np.where(has_failed, np.nan, model.summarize_rows(calls.outputs))
            calls = calls._replace(kind=SUMMARIES, outputs=summaries)
        if calls.kind == SUMMARIES:
            calls = calls._replace(outputs=as_outputs(model, calls.outputs))
        return calls

    def _with_failures(self, summaries: np.ndarray, failed: np.ndarray) -> np.ndarray:
        """A summary stands if only the user's distance failed on it."""
        if self.model.comparison.name is None:
            failed = failed & ~summaries.any(axis=1)
        return np.where(failed[:, None], np.nan, summaries)
