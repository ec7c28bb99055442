"""Simulating in large flat blocks, and counting every simulation against the budget."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm.auto import tqdm

from glabcjax.basics.streams import Stream, wrap
from glabcjax.chains.proposing import Proposed, can_compile, propose, propose_group
from glabcjax.chains.recycling import RecyclingBuffer
from glabcjax.internals.threefry import unrolled
from glabcjax.model.candidates import Candidates
from glabcjax.model.model import Model, Point, Simulation
from glabcjax.proposals.base import Proposal
from glabcjax.runtime.deadline import Deadline
from glabcjax.runtime.devices import ROWS, WHOLE, has_spare_cores, in_thread, round_up, spread
from glabcjax.simulators.cost import CANDIDATE_COST, is_cheap, simulation_cost
from glabcjax.simulators.host import Failures, failures_of

LARGEST_BLOCK = 4**8  # beyond this a block is no faster
SMALLEST_BLOCK = 64  # without a cap, a few wasted simulations matter less than speed
BLOCKS_A_RUN = 48  # at least, so that what the last block leaves unused is about 2% at most
WORTH_A_THREAD = 5e5  # a block's cost, in the rough nanoseconds of `simulation_cost`
WORTH_COMPILING = 4**7  # the default has blocks this large from 1.6 million simulations
JOURNALED = ("log_prior", "distance", "summary", "executed", "failed")


class Journal(Protocol):
    """Keeps warm-up's simulations, so that a resumed run need not repeat them."""

    def recall(
        self, keys: Any, vectors: Any, scale: Any
    ) -> tuple[str, dict[str, np.ndarray] | None]: ...

    def remember(self, name: str, outputs: dict[str, Any], executed: int, failed: int) -> None: ...


class Block(NamedTuple):
    rows: Candidates
    failed: np.ndarray
    entry: str | None  # its name in the journal, if it is yet to go there


PendingBlock = Callable[[], Block]  # waits for a block that is being worked on


class SimulationRunner:
    """Runs a model's simulator for everything outside the chains' own loop.

    All blocks have one size, so the simulator compiles once for start-up, warm-up and global
    moves alike. The size is a power of four, so that runs of similar length share it, unless it
    has to divide a `stage_size`. A host simulator compiles little and its workers wait at the end
    of each block, so its blocks are not rounded down.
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
        journal: Journal | None = None,
        deadline: Deadline | None = None,
    ) -> None:
        self.limit = math.inf if limit is None else limit
        self.devices = tuple(jax.local_devices()[:1] if model.engine.skips else jax.devices())
        largest = min(LARGEST_BLOCK, model.simulation_batch)
        share = max(
            planned / BLOCKS_A_RUN / len(self.devices), SMALLEST_BLOCK if limit is None else 1
        )
        rows = min(int(share) if model.engine.skips else 4 ** int(math.log(share, 4)), largest)
        if stage_size is not None:
            share = math.ceil(stage_size / len(self.devices))
            rows = math.ceil(share / math.ceil(share / largest))
        self.block = round_up(block or rows * len(self.devices), len(self.devices))
        self.group = max(1, LARGEST_BLOCK // self.block)  # blocks that are proposed together
        self.is_cheap = is_cheap(model)
        self.is_long_and_cheap = self.is_cheap and self.block >= WORTH_COMPILING
        cost = self.block * (simulation_cost(model.engine) + CANDIDATE_COST)
        has_room = has_spare_cores(self.devices) and not model.is_memory_tight
        self.is_threaded = has_room and WORTH_A_THREAD < cost < math.inf
        self.executed = self.failed = 0
        if model.engine.skips:
            vars(failures_of(model.engine.simulator)).update(vars(Failures()))
        self.recycling = RecyclingBuffer(model)
        self.journal, self.deadline = journal, deadline or Deadline()
        quiet = not progress or jax.process_index() > 0
        self.bar = tqdm(total=int(limit or planned), unit="sim", unit_scale=True, disable=quiet)

    @property
    def remaining(self) -> float:
        return self.limit - self.executed

    def charge(self, count: int) -> int:
        """The most simulations that a request for `count` of them will run."""
        return round_up(count, self.block)

    def require(self, count: int) -> None:
        if self.charge(count) > self.remaining:
            raise ValueError(
                f"max_simulations={self.limit:,} ran out before sampling could begin. Raise it, "
                "or use fewer chains."
            )

    def record(self, executed: Any, failed: Any) -> None:
        self.executed += int(executed)
        self.failed += int(failed)
        self.bar.total = max(self.bar.total, self.executed)
        self.bar.update(int(executed))

    def end_warmup(self, limit: int | None) -> None:
        """Stop journalling, and take the cap of the whole run, which a resumed call may raise."""
        self.journal, self.limit = None, math.inf if limit is None else limit

    def restore(self, executed: int, failed: int) -> None:
        self.executed, self.failed = executed, failed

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

        if self.is_threaded and self.journal is None:
            return in_thread(lambda: begin()())
        return begin()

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
            vectors, ratios = (
                np.split(c[wanted], count) for c in propose_group(proposal, stream, rows)
            )
            keys = np.split(_seeds(stream, start, count * self.block), count)
            return [
                self._launch(model, *own) for own in zip(map(Proposed.of, vectors, ratios), keys)
            ]

        if self.is_threaded and self.journal is None:
            wait = in_thread(lambda: [collect() for collect in begin()])
            return [functools.partial(lambda at: wait()[at], at) for at in range(count)]
        return begin()

    def read(self, pending: PendingBlock) -> Candidates:
        rows, failed, entry = pending()
        self.record(np.count_nonzero(rows.executed), np.count_nonzero(failed))
        if entry is not None and self.journal is not None:
            columns = rows.log_prior, rows.distance, rows.summary, rows.executed, failed
            self.journal.remember(entry, dict(zip(JOURNALED, columns)), self.executed, self.failed)
        return rows

    def at(self, model: Model, vectors: np.ndarray, stream: Stream) -> Candidates:
        """One simulation at each row."""
        self.require(len(vectors))
        size, dtype = self.charge(len(vectors)), model.space.dtype
        padded = np.full((size, vectors.shape[1]), np.nan, dtype)  # a host simulator skips NaN
        padded[: len(vectors)] = vectors
        pieces = []
        for start in range(0, size, self.block):
            block = Proposed.of(padded[start : start + self.block])
            pieces.append(self.read(self._launch(model, block, _seeds(stream, start, self.block))))
        return Candidates.join(pieces).rows(slice(len(vectors)))

    def successes(
        self, model: Model, proposal: Proposal | None, stream: Stream, count: int
    ) -> Candidates:
        """Those of `count` candidates that did not fail, with their summaries however long."""
        self.require(count)
        long = not model.keeps_summaries
        starts = range(0, count, self.block)
        rows = Candidates.join(
            [self.read(self.launch(model, proposal, stream, at, long)) for at in starts]
        )
        return rows.rows(rows.distance < np.inf)

    def _launch(
        self, model: Model, proposed: Proposed, keys: np.ndarray, whole: bool = False
    ) -> PendingBlock:
        vectors, floors, log_ratio = proposed
        entry, known = None, None
        if self.journal is not None:
            self.deadline.check()
            entry, known = self.journal.recall(keys, vectors, model.comparison.scale)
        if known is None:
            fn = _evaluate_whole if whole else _evaluate
            alone = self.is_cheap and self.is_threaded
            evaluating = spread(fn, self.devices, (WHOLE, ROWS, ROWS, ROWS), ROWS, one_core=alone)
            simulation = model.engine.call(evaluating, model, keys, vectors, floors)
        else:
            log_prior, distance, *rest = (known[name] for name in JOURNALED)
            simulation, entry = Simulation(Point(vectors, log_prior, distance), *rest), None

        def collect() -> Block:
            point, summary, executed, failed = jax.tree.map(np.asarray, simulation)
            columns = *point, log_ratio(point.log_prior), summary, executed
            return Block(Candidates._make(columns), failed, entry)

        return collect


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
