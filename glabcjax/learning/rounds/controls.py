"""Controls: new simulations at the inputs of earlier ones, which show that both can be blended.

They come first in a run and out of its budget, and are then learnt from like any others.
"""

import numpy as np

from glabcjax.basics.blocks import round_up
from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import CONTROL, STORED, Simulations
from glabcjax.learning.criticism.two_samples import MOST_ELEMENTS, MOST_ROWS, difference
from glabcjax.learning.store import Piece, SimulationsJournal, Store
from glabcjax.model.model import Model
from glabcjax.runtime.deadline import Deadline
from glabcjax.simulators import lengths

SHARE = 0.1  # of what is left of the budget
USUAL = 64  # unless that is more than a third of it
FEWEST = 3
MOST_REPEATS = 3  # of one earlier row
TIME_SHARE = 0.2

NOT_AS_GIVEN = (
    "The model's simulator did not make the runs given as simulations=. At the parameters of "
    "stored runs, {count:,} new ones differ from them: {how}. Leave out simulations=, or give the "
    "simulator that made them, with any failed runs as NaN. To learn from the stored runs alone, "
    "pass max_simulations=0."
)
CHANGED = (
    "The simulator is not the one that made the simulations in {where}. {evidence} Something that "
    "it depends on has changed: its code, a fixed parameter, a covariate, a global or a file. "
    "Nothing was changed. {advice}"
)
IN_DISTRIBUTION = (
    "Its calls cannot be repeated exactly, but at the parameters of saved simulations, {count:,} "
    "new ones differ from them: {how}."
)
ANOTHER_FOLDER = "Restore the simulator, or choose another folder."
NOT_AS_SAVED = CHANGED.format(
    where="the checkpoint", evidence=IN_DISTRIBUTION, advice=ANOTHER_FOLDER
)


def count_controls(earlier: int, remaining: int, most: int) -> int:
    wanted = max(int(SHARE * remaining), min(remaining // 3, USUAL), min(remaining, FEWEST))
    return min(wanted, MOST_REPEATS * earlier, most)


def require_one_simulator(store: Store, stream: Stream, deadline: Deadline) -> None:
    """Before anything else is simulated, refuse earlier rows that another simulator made."""
    rows = store.simulations
    is_given = rows.stage == STORED
    if store.journal is not None and store.journal.is_in_doubt:
        stage = min(int(rows.stage.min(initial=0)), CONTROL) - 1
        _control(store, ~is_given, stage, stream, deadline, NOT_AS_SAVED)
    stages = store.simulations.stage
    has_passed = (stages == CONTROL).any() and (stages > STORED).any()
    if is_given.any() and not has_passed:
        _control(store, stages == STORED, CONTROL, stream, deadline, NOT_AS_GIVEN)


def _control(
    store: Store, which: np.ndarray, stage: int, stream: Stream, deadline: Deadline, message: str
) -> None:
    stages = store.simulations.stage
    index = np.flatnonzero(which)
    remaining = store.remaining + int((stages == stage).sum())
    room = max(MOST_ELEMENTS // store.simulations.outputs.shape[1], USUAL)
    count = count_controls(len(index), remaining, min(store.most_controls, room))
    charged = round_up(count, store.granule)
    if not 0 < charged <= remaining:
        return
    rng = stream.child(stage).generator()
    earlier = store.simulations.rows(rng.permutation(index)[: min(room, 2 * MOST_ROWS)])
    partners = np.arange(charged) % earlier.size

    # A folder that holds a run gets nothing until it is known to be this simulator's.
    journal = store.journal
    held = None
    if journal and (journal.has_fitted or not np.isin(stages, (STORED, stage)).all()):
        held = _Held(journal)
    store.journal = held or journal
    try:
        store.repeat(earlier.rows(partners), stage, deadline.share(TIME_SHARE))
    finally:
        store.journal = journal
    rows = store.simulations
    new = rows.rows((rows.stage == stage) & (rows.number < count))
    stored, outputs = np.split(lengths.join([earlier.outputs, new.outputs]), [earlier.size])
    inputs = store.inputs_of(earlier)
    if how := difference(rng, inputs, stored, partners[new.number], outputs, store.labels):
        raise ValueError(message.format(count=new.size, how=how))
    if held is not None:
        held.release()


class _Held:
    """A journal that keeps back what it is given."""

    is_in_doubt = False
    has_fitted = False

    def __init__(self, journal: SimulationsJournal) -> None:
        self.journal = journal
        self.witness = journal.witness
        self.pieces: list[Piece] = []

    def simulations(self, model: Model) -> list[Piece]:
        return self.pieces

    def add(self, rows: Simulations, raw: np.ndarray) -> None:
        self.pieces.append((rows, raw))

    def release(self) -> None:
        for piece in self.pieces:
            self.journal.add(*piece)
