"""Simulating in large flat blocks, and counting every simulation against the budget."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from glabcjax.basics.blocks import round_up
from glabcjax.basics.modes import chosen_devices
from glabcjax.basics.streams import Stream, wrap
from glabcjax.chains.proposing import Proposed, can_compile, propose, propose_group
from glabcjax.chains.recycling import RecyclingBuffer
from glabcjax.internals.threefry import unrolled
from glabcjax.model.candidates import Candidates
from glabcjax.model.model import Model, Simulation
from glabcjax.proposals.base import Proposal
from glabcjax.runtime.deadline import Deadline
from glabcjax.runtime.devices import ROWS, WHOLE, has_spare_cores, in_thread, spread
from glabcjax.runtime.ledger import Booking, Ledger, in_use
from glabcjax.simulators.cost import CANDIDATE_COST, is_cheap, simulation_cost
from glabcjax.simulators.dispatch.dispatch import Dispatch
from glabcjax.simulators.host import Failures, failures_of

LARGEST_BLOCK = 4**8  # beyond this a block is no faster
SMALLEST_BLOCK = 64  # without a cap, a few wasted simulations matter less than speed
FEWEST_WEIGHTS = 16  # of a block, however many their particles
BLOCKS_A_RUN = 48  # at least, so that what the last block leaves unused is about 2% at most
WORTH_A_THREAD = 5e5  # a block's cost, in the rough nanoseconds of `simulation_cost`
WORTH_COMPILING = 4**7  # the default has blocks this large from 1.6 million simulations
WAVES_AHEAD = 4  # calls for each worker, which outlast a local move's wait for its slowest
SIMULATING = 0.8  # the share of a time limit that is expected to go on simulations
LEAST_LEFT = 200  # simulations for the rest of warm-up, however many workers have gone


class Block(NamedTuple):
    rows: Candidates
    failed: np.ndarray


PendingBlock = Callable[[], Block]  # waits for a block that is being worked on


class BlockJournal(Protocol):
    """Keeps the blocks that were paid for since a run's state was last saved."""

    def recall(self, stream: Stream) -> Candidates | None:
        """The first rows of a stream, which an earlier process paid for and counted."""

    def remember(self, stream: Stream, start: int, block: Block) -> None: ...

    def match(self, keys: np.ndarray, vectors: np.ndarray, model: Model) -> Simulation | None:
        """A stored simulation of these rows, from a format that did not store parameters."""


class SimulationRunner:
    """Runs a model's simulator for everything outside the chains' own loop.

    All blocks have one size, so the simulator compiles once for start-up, warm-up and global
    moves alike. The size is a power of four, so that runs of similar length share it, unless it
    has to divide a `stage_size`. A host simulator compiles little, so its blocks are not rounded
    down.
    """

    def __init__(
        self,
        model: Model,
        planned: float,
        *,
        limit: int | None = None,
        progress: bool = False,
        stage_size: int | None = None,
        block: int | None = None,
        deadline: Deadline | None = None,
    ) -> None:
        model.require_unscaled()
        self.limit = math.inf if limit is None else limit
        self.devices = chosen_devices(is_local=True)[:1] if model.engine.skips else chosen_devices()
        if block is None:
            block = _block_size(model, planned, limit, stage_size, len(self.devices))
        self.use_block(model, block)
        self.executed = 0
        self.failed = 0
        self.forfeited = 0  # of those executed: stored by an old format, and of no use now
        if model.engine.skips:
            vars(failures_of(model.engine.simulator)).update(vars(Failures()))
        self.recycling = RecyclingBuffer(model)
        self.journal: BlockJournal | None = None
        self.ledger: Ledger | None = None
        self.deadline = deadline or Deadline()
        self.simulator = model.engine.simulator if model.engine.skips else None
        self.dispatch: Dispatch | None = None  # while workers take blocks ahead of their use
        self.sized_for: int | None = None  # workers, if they and the clock have set the limit
        self.cap = self.limit  # beyond which they cannot raise it
        quiet = not progress or jax.process_index() > 0
        scale = model.num_particles if model.num_particles > 1 else True
        self.bar = tqdm(total=int(limit or planned), unit="sim", unit_scale=scale, disable=quiet)

    def use_block(self, model: Model, block: int) -> None:
        self.block = round_up(block, len(self.devices))
        self.group = max(1, LARGEST_BLOCK // self.block)  # blocks that are proposed together
        self.is_cheap = is_cheap(model)
        self.is_long_and_cheap = self.is_cheap and self.block >= WORTH_COMPILING
        each = simulation_cost(model.engine) * max(model.num_particles, 1)
        cost = self.block * (each + CANDIDATE_COST)
        has_room = has_spare_cores(self.devices) and not model.is_memory_tight
        self.is_threaded = has_room and WORTH_A_THREAD < cost < math.inf
        self.is_weighing = model.num_particles > 0

    @property
    def uses_threads(self) -> bool:
        """Under a journal, only for weights: no older format has blocks of those to match."""
        return self.is_threaded and (self.journal is None or self.is_weighing)

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """Show the bar, and keep any workers at work between one block and the next."""
        with self.bar, contextlib.ExitStack() as stack:
            if self.simulator is not None and self.simulator.has_executor:
                self.dispatch = stack.enter_context(self.simulator.working())
                stack.callback(setattr, self, "dispatch", None)
            yield

    @property
    def rows_ahead(self) -> int:
        """As many as keep the workers busy while the run attends to something else."""
        if self.dispatch is None:
            return 0
        return max(WAVES_AHEAD * self.dispatch.workers, 2 * self.block)

    def follow_workers(self) -> bool:
        """Set the limit anew if workers have come or gone, and say whether they have."""
        if self.dispatch is None or self.sized_for in (None, self.dispatch.workers):
            return False
        in_time = SIMULATING * self.dispatch.speed * self.deadline.left
        scaled = self.remaining * self.dispatch.workers / (self.sized_for or 1)
        left = max(int(min(in_time, scaled)), LEAST_LEFT + 2 * self.block)
        self.limit = min(self.executed + left, self.cap)
        self.sized_for = self.dispatch.workers
        return True

    @property
    def remaining(self) -> float:
        return self.limit - self.executed

    def charge(self, count: int) -> int:
        """The most simulations that a request for `count` of them will run."""
        return round_up(count, self.block)

    def require(self, count: int) -> None:
        if self.charge(count) > self.remaining:
            cap = "max_simulations" if self.is_weighing else f"max_simulations={self.limit:,}"
            raise ValueError(
                f"{cap} ran out before sampling could begin. Raise it, or use fewer chains."
            )

    def record(self, executed: Any, failed: Any) -> None:
        self.executed += int(executed)
        self.failed += int(failed)
        self.bar.total = max(self.bar.total, self.executed)
        self.bar.update(int(executed))

    def end_warmup(self, limit: int | None) -> None:
        """Stop journalling, and take the cap of the whole run, which a resumed call may raise."""
        self.journal = None
        self.limit = math.inf if limit is None else limit

    def restore(self, executed: int, failed: int) -> None:
        self.record(executed - self.executed, failed - self.failed)

    @property
    def num_recalled(self) -> int:
        """Host simulations that took no time, since an earlier process had made them."""
        return 0 if self.ledger is None else self.ledger.num_recalled

    def call(
        self, model: Model, program: Callable[..., Any], *args: Any, booking: Booking | None = None
    ) -> Any:
        """Run compiled code that simulates."""
        with in_use(self.ledger, booking):
            return model.engine.call(program, *args)

    def announce(self, phase: str, total: float | None = None) -> None:
        if total is not None:
            self.bar.total = int(total)
        self.bar.set_description(phase)

    def launch(
        self,
        model: Model,
        proposal: Proposal | None,
        stream: Stream,
        start: int,
        whole: bool = False,
    ) -> PendingBlock:
        """Begin the block of `stream`'s candidates from number `start`."""

        def begin() -> PendingBlock:
            rows = range(start, start + self.block)
            proposed = propose(model.space, proposal, stream, rows, self.devices)
            return self._launch(model, proposed, _seeds(stream, start, self.block), whole)

        return self._begin(begin)

    def _begin(self, launch: Callable[[], PendingBlock]) -> PendingBlock:
        if self.uses_threads:
            return in_thread(lambda: launch()())
        return launch()

    def compiles(self, proposal: Proposal | None) -> bool:
        """Whether a long stream of this proposal is drawn by `launch_group`. No clock decides."""
        return self.is_long_and_cheap and can_compile(proposal)

    def launch_group(
        self, model: Model, proposal: Any, stream: Stream, start: int, count: int
    ) -> list[PendingBlock]:
        """Begin `count` blocks of one group. All of it is proposed, so cuts change no draw."""
        skipped = start // self.block % self.group * self.block
        rows = range(start - skipped, start - skipped + self.group * self.block)

        def begin() -> list[PendingBlock]:
            wanted = slice(skipped, skipped + count * self.block)
            vectors, ratios = propose_group(proposal, stream, rows)
            blocks = map(
                Proposed.of, np.split(vectors[wanted], count), np.split(ratios[wanted], count)
            )
            keys = np.split(_seeds(stream, start, count * self.block), count)
            return [self._launch(model, block, own) for block, own in zip(blocks, keys)]

        if self.uses_threads:
            wait = in_thread(lambda: [collect() for collect in begin()])
            return [functools.partial(lambda at: wait()[at], at) for at in range(count)]
        return begin()

    def recall(self, stream: Stream) -> Candidates | None:
        return None if self.journal is None else self.journal.recall(stream)

    def read(self, pending: PendingBlock, stream: Stream, start: int) -> Candidates:
        """Wait for the block of `stream` from number `start`, and count it."""
        block = pending()
        self.record(np.count_nonzero(block.rows.executed), np.count_nonzero(block.failed))
        if self.journal is not None:
            self.journal.remember(stream, start, block)
        return block.rows

    def at(self, model: Model, vectors: np.ndarray, stream: Stream) -> Candidates:
        """One simulation at each row."""

        def launch(start: int) -> PendingBlock:
            rows = vectors[start : start + self.block]
            padded = np.full((self.block, vectors.shape[1]), np.nan, model.space.dtype)
            padded[: len(rows)] = rows  # a host simulator skips the rest, which are NaN
            keys = _seeds(stream, start, self.block)
            return self._begin(functools.partial(self._launch, model, Proposed.of(padded), keys))

        return self._blocks(stream, len(vectors), launch).rows(slice(len(vectors)))

    def successes(
        self, model: Model, proposal: Proposal | None, stream: Stream, count: int
    ) -> Candidates:
        """Those of `count` candidates that did not fail, with their summaries however long."""
        whole = not model.keeps_summaries
        launch = functools.partial(self.launch, model, proposal, stream, whole=whole)
        rows = self._blocks(stream, count, launch)
        return rows.rows(rows.distance < np.inf)

    def _blocks(
        self, stream: Stream, count: int, launch: Callable[[int], PendingBlock]
    ) -> Candidates:
        """Whole blocks that hold a stream's first `count` rows."""
        paid = self.recall(stream)
        pieces = [] if paid is None else [paid]
        first = 0 if paid is None else paid.size
        self.require(max(count - first, 0))
        starts = range(first, count, self.block)
        is_ahead = self.dispatch or self.uses_threads
        pending = list(map(launch, starts)) if is_ahead else map(launch, starts)
        pieces += [self.read(block, stream, start) for block, start in zip(pending, starts)]
        return Candidates.join(pieces)

    def _launch(
        self, model: Model, proposed: Proposed, keys: np.ndarray, whole: bool = False
    ) -> PendingBlock:
        vectors, floors, log_ratio = proposed
        simulation = None
        booking = None
        if self.journal is not None:
            self.deadline.check()
            simulation = self.journal.match(keys, np.asarray(vectors), model)
        if simulation is None:
            fn = _evaluate_whole if whole else _evaluate
            alone = self.is_threaded and (self.is_cheap or self.is_weighing)
            evaluating = spread(fn, self.devices, (WHOLE, ROWS, ROWS, ROWS), ROWS, one_core=alone)
            booking = Booking() if self.dispatch else None
            arguments = evaluating, model, keys, vectors, floors
            simulation = self.call(model, *arguments, booking=booking)

        def collect() -> Block:
            done = simulation if booking is None else self.call(model, *arguments, booking=booking)
            point, summary, executed, failed = jax.tree.map(np.asarray, done)
            columns = (*point, log_ratio(point.log_prior), summary, executed)
            return Block(Candidates._make(columns), failed)

        return collect


def _block_size(
    model: Model, planned: float, limit: int | None, stage_size: int | None, num_devices: int
) -> int:
    largest = min(LARGEST_BLOCK, model.simulation_batch)
    if model.num_particles:
        largest = max(largest // model.num_particles, min(largest, FEWEST_WEIGHTS))
    if stage_size is not None:
        stage = math.ceil(stage_size / num_devices)
        return math.ceil(stage / math.ceil(stage / largest)) * num_devices
    smallest = SMALLEST_BLOCK if limit is None else 1
    share = max(planned / BLOCKS_A_RUN / num_devices, smallest)
    rows = int(share) if model.engine.skips else 4 ** int(math.log(share, 4))
    return min(rows, largest) * num_devices


def _seeds(stream: Stream, start: int, count: int) -> np.ndarray:
    return stream.child("seeds").keys(start, count)


def _evaluate(
    model: Model, keys: Array, vectors: Array, floors: Array, whole: bool = False
) -> Simulation:
    def one(key: Array, vector: Array, floor: Array) -> Simulation:
        vector = jnp.where(model.space.decode(vector).log_prior < floor, jnp.nan, vector)
        return model.evaluate(key, vector, whole=whole)

    return jax.vmap(unrolled(one) if is_cheap(model) else one)(wrap(keys), vectors, floors)


_evaluate_whole = functools.partial(_evaluate, whole=True)
