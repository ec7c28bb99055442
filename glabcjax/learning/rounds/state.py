"""What passes from one round to the next, and is saved between them."""

from typing import NamedTuple, Protocol

import numpy as np

from glabcjax.chains.outputs import Simulations
from glabcjax.learning.criticism.surprise import Surprise
from glabcjax.learning.estimators.base import WarmStart
from glabcjax.learning.measurement import MeasurementError
from glabcjax.learning.store import SimulationsJournal
from glabcjax.proposals.families import Defensive
from glabcjax.storage.frozen.summaries import Summaries


class RoundState(NamedTuple):
    """All that the next round needs, besides the simulations."""

    stage: int = 0
    rounds_left: int = 0  # this one included
    proposal: Defensive | None = None
    warm_starts: dict[str, WarmStart] = {}
    resting: tuple[str, ...] = ()  # estimators that sit this round out
    summaries: Summaries | None = None
    draws: np.ndarray | None = None  # from the last round's posterior, once the end is near
    error: MeasurementError | None = None
    surprise: Surprise | None = None  # in a robust run: of the data under the last fit
    left_out: np.ndarray | None = None  # and, for the answer, which outputs count as gaps
    owed: Simulations | None = None  # rows of the round before that were still to end


class RoundsJournal(SimulationsJournal, Protocol):
    """Keeps the rounds, so that a resumed run goes on from where it stood."""

    def state(self) -> RoundState | None: ...

    def save(self, state: RoundState | None = None) -> None: ...
