"""The host calls of an exact attempt, kept so that a learner need not pay for them again."""

import collections
from typing import Any

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.stored import MOST_KEPT
from glabcjax.model.candidates import Candidates
from glabcjax.model.decoding import BatchDecoder
from glabcjax.model.host_noise import HostWeight
from glabcjax.model.model import Model
from glabcjax.simulators import data


class CallStore:
    """The newest weighed rows whose `summary` holds the outputs of their particles."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.pieces: collections.deque[Candidates] = collections.deque()
        self.size = 0

    def add(self, rows: Candidates) -> None:
        if rows.summary.size:
            self.pieces.append(rows.rows(rows.executed))
            self.size += self.pieces[-1].summary.size
        while self.size > MOST_KEPT:
            self.size -= self.pieces.popleft().summary.size

    def with_noise(self, stream: Stream) -> tuple[dict[str, np.ndarray], Any] | None:
        """As `infer` takes stored simulations."""
        model = self.model
        if not self.size or not isinstance(model.weight, HostWeight):
            return None
        noise = model.weight.noise
        width = data.size(noise.like)
        vectors = [rows.vector.repeat(rows.summary.shape[1] // width, 0) for rows in self.pieces]
        outputs = np.concatenate([rows.summary.reshape(-1, width) for rows in self.pieces])
        params = BatchDecoder(model.space)(np.concatenate(vectors))
        drawn = noise.added_to_rows(stream.keys(0, len(outputs)), outputs, params)
        return {site.name: params[site.name] for site in model.space.sites}, drawn
