"""Candidates on request, from blocks that are begun ahead of it."""

import collections
import math

import numpy as np

from glabcjax.basics.blocks import round_up
from glabcjax.basics.streams import Stream
from glabcjax.chains.runner import PendingBlock, SimulationRunner
from glabcjax.model.candidates import Candidates
from glabcjax.model.model import Model
from glabcjax.proposals.base import Proposal
from glabcjax.simulators.categories import require_simulated_values

FIRST_LOOK = 1024  # prior simulations that show whether the outputs' variation is rounded away
MOST_IN_FLIGHT = 12  # blocks or groups of them: keeps the devices busy, and bounds memory


class CandidateStream:
    """The candidates of one stream, in order, whatever the size of each request.

    One that `is_long` may be worth compiling its proposal for.
    """

    def __init__(
        self,
        runner: SimulationRunner,
        model: Model,
        proposal: Proposal | None,
        stream: Stream,
        is_long: bool = False,
    ) -> None:
        self.is_long = is_long
        self.runner = runner
        self.model = model
        self.proposal = proposal
        self.stream = stream
        self.index = runner.recycling.new_source(proposal)
        self.spare = runner.recall(stream)
        self.produced = self.num_spare
        self.in_flight: collections.deque[PendingBlock] = collections.deque()

    def adopt(self, proposal: Proposal | None) -> None:
        """Go on with another proposal. What was drawn from the old one is dropped."""
        self.proposal = proposal
        self.spare = None
        self.runner.recycling.proposals[self.index] = proposal

    def give_up_spare(self) -> None:
        """They came from another proposal, so they serve only the recycled sample."""
        if self.spare is not None:
            self.runner.recycling.add(self.index, self.spare)
        self.spare = None

    @property
    def num_spare(self) -> int:
        return 0 if self.spare is None else self.spare.size

    @property
    def is_compiled(self) -> bool:
        return self.is_long and self.runner.compiles(self.proposal)

    def expect(self, count: int, at_once: bool = False) -> None:
        """Set the devices working on the next `count` candidates, which will surely be taken.

        Unless they are wanted `at_once`, a last part of a group is left until the rest is known.
        """
        runner = self.runner
        block = runner.block
        group = runner.group if self.is_compiled else 1
        done = self.produced // block
        most = max(MOST_IN_FLIGHT * group, 2 * runner.rows_ahead // block)
        stop = done + min(math.ceil((count - self.num_spare) / block), most)
        if not at_once:
            stop -= stop % group
        while (next_block := done + len(self.in_flight)) < stop:
            start = self.produced + len(self.in_flight) * block
            source = self.model, self.proposal, self.stream
            if self.is_compiled:
                blocks = min(stop, round_up(next_block + 1, group)) - next_block
                self.in_flight.extend(runner.launch_group(*source, start, blocks))
            else:
                self.in_flight.append(runner.launch(*source, start))

    def settle(self) -> None:
        """Count and keep what was begun for a request that will not come."""
        while self.in_flight:
            block = self._read()
            self.spare = block if self.spare is None else Candidates.join([self.spare, block])

    def take(self, count: int) -> Candidates:
        pieces = [] if self.spare is None else [self.spare]
        missing = count - self.num_spare
        self.spare = None
        self.runner.require(missing)
        while missing > 0:
            is_one_by_one = self.model.engine.skips and self.runner.dispatch is None
            self.expect(1 if is_one_by_one else missing, at_once=True)
            pieces.append(self._read())
            missing -= pieces[-1].size
        if missing:
            self.spare = pieces[-1].rows(slice(missing, None))
            pieces[-1] = pieces[-1].rows(slice(missing))
        taken = Candidates.join(pieces)
        if self.model.num_particles:  # a host's outputs are of no use to its weights
            taken = taken._replace(summary=taken.summary[:, :0])
        if self.proposal is None and self.produced - self.num_spare == count:
            self.model.require_resolved(taken.summary[:FIRST_LOOK], True)
            if self.model.comparison.summary is None:
                ran = taken.summary[np.isfinite(taken.distance)]
                require_simulated_values(self.model.observed, ran)
        self.runner.recycling.add(self.index, taken)
        return taken

    def _read(self) -> Candidates:
        block = self.runner.read(self.in_flight.popleft(), self.stream, self.produced)
        self.produced += block.size
        return block
