"""Moves of the noise's own parameters, which are weighed about an output that a host has given."""

import collections

import numpy as np

from glabcjax.exact.outputs import Halves
from glabcjax.exact.weigher import Weigher
from glabcjax.model.candidates import Candidates
from glabcjax.model.decoding import describe
from glabcjax.proposals import batched

PROBES = 8
MOST_KEPT = 2**22  # numbers, in all the outputs


class KnownOutputs:
    """The outputs that were last used, by the parameters that they depend on."""

    def __init__(self, halves: Halves, is_free: np.ndarray) -> None:
        self.halves = halves
        self.is_free = is_free
        self.calls: collections.OrderedDict[bytes, tuple[np.ndarray, np.ndarray]]
        self.calls = collections.OrderedDict()

    def weigh(self, vectors: np.ndarray) -> Candidates:
        """The very same parameters are simulated again, since that is how randomness is seen."""
        weigher = self.halves.weigher
        known = [self.calls.get(key) for key in self._keys(vectors)]
        is_known = np.array([bool(c and (c[0] != own).any()) for c, own in zip(known, vectors)])
        pieces = [] if is_known.all() else [weigher.simulate(vectors[~is_known])]
        if is_known.any():
            outputs = np.array([call[1] for call, own in zip(known, is_known) if call and own])
            pieces.append(self._about(vectors[is_known], outputs))
        places = np.argsort(np.argsort(is_known, kind="stable"))
        rows = Candidates.join(pieces).rows(places)
        self._keep(rows.rows(rows.executed | is_known))
        return rows

    def _about(self, vectors: np.ndarray, outputs: np.ndarray) -> Candidates:
        log_prior = describe(self.halves.weigher.model.space, vectors).log_prior
        distance = np.where(log_prior > -np.inf, -self.halves.log_weights(vectors, outputs), np.inf)
        zeros = np.zeros_like(log_prior)
        return Candidates(vectors, log_prior, distance, zeros, outputs, zeros.astype(bool))

    def _keep(self, rows: Candidates) -> None:
        for key, vector, output in zip(self._keys(rows.vector), rows.vector, rows.summary):
            self.calls[key] = vector.copy(), output.copy()
            self.calls.move_to_end(key)
        while len(self.calls) * rows.summary.shape[1] > MOST_KEPT:
            self.calls.popitem(last=False)

    def _keys(self, vectors: np.ndarray) -> list[bytes]:
        return [own.tobytes() for own in vectors[:, ~self.is_free]]


def spare_noise_moves(weigher: Weigher, rng: np.random.Generator) -> None:
    """If a host repeats itself, and at several draws ignores a parameter that the noise reads."""
    halves = Halves.of(weigher) if weigher.model.engine.skips and not weigher.known else None
    if halves is None or not (in_noise := halves.in_noise()).any():
        return
    drawn = batched.draw(rng, weigher.model.space, None, 2 * PROBES)[0].vector
    is_free = halves.unread(drawn[:PROBES], drawn[PROBES:], in_noise)
    if is_free is not None and is_free.any():
        weigher.known = KnownOutputs(halves, is_free).weigh
