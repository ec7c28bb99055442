"""Runs of `sample` in formats 1 to 4, which stored warm-up's outputs and no kernel.

Such a run keeps its draws, target, positions and counts. Its proposal is fitted again from the
candidates that it stored, and its next save is in the present format.
"""

import numpy as np

from glabcjax.adaptation.request import Request
from glabcjax.adaptation.settings import Tuning
from glabcjax.adaptation.stages import ProposalFit, points_needed
from glabcjax.adaptation.warmup import Tuned, WarmupState, step_factor, tune
from glabcjax.basics.streams import Stream
from glabcjax.chains import loop
from glabcjax.chains.chains import ChainState
from glabcjax.chains.recycling import LEVELS, RecyclingBuffer, Rows
from glabcjax.chains.runner import Block, SimulationRunner
from glabcjax.checkpoints import records, snapshot
from glabcjax.checkpoints.archive import Archive
from glabcjax.checkpoints.sources import Sources
from glabcjax.model.candidates import Candidates, effective_size, normalise
from glabcjax.model.decoding import describe
from glabcjax.model.identity import digest
from glabcjax.model.model import Model, Point, Simulation
from glabcjax.proposals.families import refit
from glabcjax.proposals.mixture import local_covariance
from glabcjax.storage.codec import decode_optional
from glabcjax.storage.folder import Arrays, prefixed, under
from glabcjax.storage.frozen.summaries import Summaries

OLD_KINDS = ("warmup", "scale")  # of file, which a migrated run no longer needs
ROUNDING = 1e-4  # of the range of a block's log priors
SURE_SHARE = 0.95  # of a level of the recycling buffer: rows this near were surely all kept


class OldBlocks:
    """Warm-up's stored blocks, which lack their parameters.

    A block serves where today's warm-up proposes the very rows that it was made from, as it does
    for draws from the prior. From the first that differs, the rest are forfeited but counted.
    """

    def __init__(self, archive: Archive, runner: SimulationRunner) -> None:
        self.runner = runner
        self.blocks: dict[str, Arrays] = {}  # by a digest of their inputs, in the order made
        for record in archive.records("warmup"):
            for path, column in record.items():
                name, field = path.split("/")
                self.blocks.setdefault(name, {})[field] = column

    def count(self, field: str) -> int:
        return sum(int(np.count_nonzero(block[field])) for block in self.blocks.values())

    def to_record(self) -> Arrays:
        record: Arrays = {}
        for name, block in self.blocks.items():
            record |= prefixed(name, block)
        return record

    def match(self, keys: np.ndarray, vectors: np.ndarray, model: Model) -> Simulation | None:
        if not self.blocks:
            return None
        vectors = np.asarray(vectors)
        name = digest((keys, vectors, model.comparison.scale))[:24]
        if name not in self.blocks:
            name = next(iter(self.blocks))
            here = describe(model.space, vectors).log_prior
            if not _differ_by_rounding(self.blocks[name]["log_prior"], here):
                self.forfeit()
                return None
        block = self.blocks.pop(name)
        point = Point(vectors, block["log_prior"], block["distance"])
        return Simulation(point, block["summary"], block["executed"], block["failed"])

    def forfeit(self) -> None:
        self.runner.forfeited += self.count("executed")
        self.runner.record(self.count("executed"), self.count("failed"))
        self.blocks = {}

    def recall(self, stream: Stream) -> None:
        """With `remember`, this makes it a journal that saves nothing."""

    def remember(self, stream: Stream, start: int, block: Block) -> None:
        pass


def _differ_by_rounding(stored: np.ndarray, here: np.ndarray) -> bool:
    finite = np.isfinite(stored)  # a row under its proposal's floor was stored as outside
    if stored.shape != here.shape or finite.sum() < 2 or not np.isfinite(here[finite]).all():
        return False
    return bool(abs(stored[finite] - here[finite]).max() < ROUNDING * np.ptp(here[finite]))


class Migration:
    """Of a run whose warm-up had ended. `request` is the call as warm-up was sized for it."""

    def __init__(
        self, archive: Archive, runner: SimulationRunner, request: Request, sources: Sources
    ) -> None:
        self.archive = archive
        self.runner = runner
        self.request = request
        self.sources = sources
        self.old_blocks = OldBlocks(archive, runner)
        self.start = WarmupState(request.model, None)
        if request.model.comparison.is_unlearned:
            learnt = archive.record("round")
            self.start = WarmupState(
                request.model.with_learned(decode_optional(Summaries, learnt["summaries"])),
                records.proposal_from_record(learnt["proposal"], request.model.space),
            )
        model = self.start.model.with_flat_scale(archive.record("scale")["scale"])
        self.model = model.with_epsilon(float(archive.manifest["epsilon"]))

    def run(self, stream: Stream, may_simulate: bool) -> snapshot.SavedRun:
        """The run's state, with its candidates put into the runner's recycling buffer."""
        chains, continual = snapshot.chains_from_record(self.archive.record("state"))
        points = loop.unpack(chains.rows)
        stored = self.archive.manifest["tuning"]
        tuned = Tuned(self.model, None if stored is None else Tuning.from_record(stored))
        buffer = self._candidates(chains, tuned.tuning)
        if self.request.fits_proposal:
            rows = self._weighted(buffer, chains)
            size = effective_size(normalise(rows.log_weights(self.model)))
            is_scant = size < points_needed(self.model.space.size, self.request.budget) / 2
            if is_scant and may_simulate and self._can_tune_again(chains):
                tuned = self._tune_again(tuned, stream)
            else:
                tuned = self._refit(tuned, rows, stream.child("migration"))
        self.runner.recycling = buffer
        return snapshot.SavedRun(tuned, points, chains, continual, self.request.fits_proposal)

    def _candidates(self, chains: ChainState, tuning: Tuning | None) -> RecyclingBuffer:
        """The chains' candidates, as the first sources of a buffer. Warm-up's were not stored."""
        if self.request.runs_stages:
            assert tuning is not None
            skipped = len(tuning.tolerances)
        else:
            skipped = 1 if self.request.init is None else 0
        pieces = [under("candidates", record) for record in self.archive.records("draws")]
        pieces = [piece for piece in pieces if piece]
        for piece in pieces:
            if len(chains.produced) == 1:
                piece["source"] = np.zeros_like(piece["source"])
            else:
                piece["source"] = piece["source"] - skipped
        buffer = RecyclingBuffer(self.request.model)
        self._bound(buffer, pieces)
        for piece in pieces:
            buffer.reload(piece)
        buffer.unsaved = pieces
        return buffer

    def _bound(self, buffer: RecyclingBuffer, pieces: list[Rows]) -> None:
        """Warm-up's rows had crowded some of these out, so the bounds must allow for them."""
        earlier = np.concatenate([[], *(b["distance"] for b in self.old_blocks.blocks.values())])
        rank = int(SURE_SHARE * buffer.capacity)
        for level in range(LEVELS):
            own = [piece["distance"][piece["level"] >= level] for piece in pieces]
            distances = np.concatenate([earlier[:: 2**level], *own])
            if len(distances) <= rank:
                break
            buffer.bounds[level] = np.partition(distances, rank)[rank]

    def _weighted(self, buffer: RecyclingBuffer, chains: ChainState) -> Candidates:
        """The stored candidates as an importance sample, or else the chains' positions."""
        points = loop.unpack(chains.rows)
        count = len(points.distance)
        log_kernel = self.model.log_kernel(points.distance)
        level = np.where(log_kernel > -np.inf, -log_kernel, 0)
        empty = points.unconstrained[:, :0]
        positions = Candidates(*points, level, empty, np.ones(count, bool))
        buffer.proposals = [None]
        buffer.counts = list(chains.recycled)
        weighted = buffer.combine(self.model, points) if len(chains.recycled) == 1 else None
        buffer.proposals = []
        buffer.counts = []
        if weighted is None or not len(weighted.vector):
            return positions
        rows = Candidates(
            vector=weighted.vector,
            log_prior=describe(self.model.space, weighted.vector).log_prior,
            distance=weighted.distance,
            log_ratio=weighted.log_ratio,
            summary=weighted.vector[:, :0],
            executed=weighted.copies,
        )
        size = effective_size(normalise(rows.log_weights(self.model)))
        return rows if size > count else positions

    def _refit(self, tuned: Tuned, rows: Candidates, stream: Stream) -> Tuned:
        model = self.model
        key = stream.key()
        proposal = refit(self.request.family, key, model, rows, model.epsilon)
        if proposal is not None:
            self.sources.add(ProposalFit(proposal, key, rows, model.epsilon))
        if self.request.kernel is not None:
            return tuned._replace(proposal=proposal)
        assert tuned.tuning is not None and tuned.tuning.step_size is not None
        covariance = local_covariance(key, rows.vector, normalise(rows.log_weights(model)))
        factor = step_factor(model, covariance, tuned.tuning.step_size)
        return tuned._replace(proposal=proposal, step_factor=factor)

    def _can_tune_again(self, chains: ChainState) -> bool:
        """Whether the run had barely left warm-up, and has room for one that matches no block."""
        budget = self.request.budget
        has_room = budget - self.runner.executed > budget / 4
        return has_room and sum(chains.produced) < self.old_blocks.count("executed") / 2

    def _tune_again(self, tuned: Tuned, stream: Stream) -> Tuned:
        """Warm up afresh, for the proposal alone. The stored blocks are free where they serve."""
        runner = self.runner
        runner.record(-self.old_blocks.count("executed"), -self.old_blocks.count("failed"))
        runner.journal = self.old_blocks
        again = tune(runner, self.request, stream, self.start, lambda _, fit: self.sources.add(fit))
        self.old_blocks.forfeit()
        return tuned._replace(proposal=again.tuned.proposal, step_factor=again.tuned.step_factor)
