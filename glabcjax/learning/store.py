"""The simulations that a run has paid for, whole data sets and single trials alike."""

import abc
from typing import Protocol

import numpy as np

from glabcjax.chains.calls import TRIALS, labels_of
from glabcjax.chains.outputs import Simulations
from glabcjax.chains.witness import Witness
from glabcjax.model.model import Model
from glabcjax.runtime.deadline import Deadline

Piece = tuple[Simulations, np.ndarray]  # rows, and their flat raw outputs if those are kept


class SimulationsJournal(Protocol):
    witness: Witness
    is_in_doubt: bool  # whether its simulations could not be shown to be this simulator's
    has_fitted: bool  # whether it holds a fit or an answer

    def simulations(self, model: Model) -> list[Piece]: ...

    def add(self, rows: Simulations, raw: np.ndarray) -> None: ...


class Store(abc.ABC):
    most_controls: int
    granule = 1  # of the number of rows that are simulated together

    def __init__(
        self, model: Model, journal: SimulationsJournal | None, first: Simulations, kind: str
    ) -> None:
        """`first` may have no rows, and `kind` is that of the simulator's calls."""
        self.model = model
        self.journal = journal
        self.kind = kind
        self.witness = journal.witness if journal else Witness(model, is_by_trial=kind == TRIALS)
        self._pieces = [first]

    @property
    def simulations(self) -> Simulations:
        """Those that a fit may use."""
        return self._all

    @property
    def _all(self) -> Simulations:
        """In an order that does not depend on when each ended."""
        if len(self._pieces) > 1:
            rows = Simulations.join(self._pieces)
            self._pieces = [rows.rows(rows.order)]
        return self._pieces[0]

    @property
    def labels(self) -> tuple[list[str], list[str]]:
        return labels_of(self.model, self.kind)

    def numbers(self, stage: int) -> np.ndarray:
        """Of that stage's rows that have ended."""
        return np.concatenate([piece.number[piece.stage == stage] for piece in self._pieces])

    def count(self, stage: int) -> int:
        return len(self.numbers(stage))

    @property
    @abc.abstractmethod
    def remaining(self) -> int: ...

    @abc.abstractmethod
    def inputs_of(self, rows: Simulations) -> np.ndarray:
        """What the simulator was given for each."""

    @abc.abstractmethod
    def repeat(self, rows: Simulations, stage: int, clock: Deadline) -> None:
        """Simulate anew at the inputs of these rows, as far as that stage lacks them."""
