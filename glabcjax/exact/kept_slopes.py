"""The gradients that a checkpoint holds, which a resumed run is handed in the order it asks."""

import time

import numpy as np

from glabcjax.chains.runner import Block
from glabcjax.exact.chains import States
from glabcjax.exact.weigher import Weigher, are_alike
from glabcjax.model.candidates import Candidates

# Gradients that outrun this allowance come so fast that they are as well computed again.
FIRST_BYTES = 2**26
BYTES_A_SECOND = 2**18


class KeptSlopes:
    def __init__(self, weigher: Weigher) -> None:
        self.runner = weigher.runner
        self.stream = weigher.stream.child("slopes")
        self.stored = self.runner.recall(self.stream)
        self.place = 0  # in the stream
        self.began = time.monotonic()
        self.bytes = 0
        self.is_keeping = self.runner.journal is not None

    def recall(self, positions: np.ndarray) -> States | None:
        """Rounding on another machine may lead the chains elsewhere, and so to another stream."""
        while self.stored is not None and self.place < self.stored.size:
            rows = self.stored.rows(slice(self.place, self.place + len(positions)))
            columns = rows.summary.reshape(rows.size, -1, positions.shape[1])
            if are_alike(columns[:, 0], positions):
                self.place += rows.size
                height = rows.log_prior.astype(float)
                return States(positions, rows.vector, height, -rows.distance, columns[:, 1:])
            self.stream = self.stream.child("again")
            self.stored = self.runner.recall(self.stream)
            self.place = 0
        return None

    def remember(self, states: States) -> None:
        """As candidates, whose log prior is the whole density, and whose summary is the rest."""
        self.bytes += sum(column.nbytes for column in states)
        allowance = FIRST_BYTES + BYTES_A_SECOND * (time.monotonic() - self.began)
        self.is_keeping &= self.bytes < allowance
        if not self.is_keeping:
            return
        count = len(states.position)
        rows = Candidates(
            vector=states.vector,
            log_prior=states.log_density,
            distance=-states.log_weight,
            log_ratio=np.zeros(count, np.float32),
            summary=np.hstack([states.position, states.slopes.reshape(count, -1)]),
            executed=np.ones(count, bool),
        )
        self.runner.read(lambda: Block(rows, np.zeros(count, bool)), self.stream, self.place)
        self.place += count
