"""Saving a run of `sample` as it goes, and giving back the state to continue from.

In warm-up that is the state after the last stage, with the simulations paid for since. Afterwards
it is the tuned kernel, written once, and a snapshot of the chains beside their draws.
"""

import contextlib
import math
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from glabcjax.adaptation.continual import ContinualAdaptation, ContinualState
from glabcjax.adaptation.plan import Plan
from glabcjax.adaptation.request import Request
from glabcjax.adaptation.stages import ProposalFit
from glabcjax.adaptation.warmup import Tuned, WarmupState
from glabcjax.basics.streams import Stream
from glabcjax.chains.chains import Chains
from glabcjax.chains.draws import Draws
from glabcjax.chains.runner import SimulationRunner
from glabcjax.chains.witness import Witness
from glabcjax.checkpoints import snapshot
from glabcjax.checkpoints.archive import Archive, open_archive
from glabcjax.checkpoints.journal import Journal, check_chains_simulator
from glabcjax.checkpoints.load import read_draws, read_recycled
from glabcjax.checkpoints.rounds import RoundsCheckpoint
from glabcjax.checkpoints.sources import Sources
from glabcjax.kernels.importance import ImportanceKernel
from glabcjax.kernels.parts.surrogate import Surrogate
from glabcjax.kernels.transition import Transition
from glabcjax.model.decoding import BatchDecoder
from glabcjax.model.identity import describe_target, digest
from glabcjax.model.model import Model, Point
from glabcjax.results.prediction.axes import as_group
from glabcjax.results.recycled import Recycled
from glabcjax.results.result import Result
from glabcjax.storage.codec import decode, encode
from glabcjax.storage.folder import Arrays, prefixed, under
from glabcjax.storage.legacy.chains import OLD_KINDS, Migration, OldBlocks


class Sizing(NamedTuple):
    """What warm-up plans with. Under a time limit it is measured."""

    max_simulations: int | None
    executed: int = 0  # in measuring
    failed: int = 0
    workers: int | None = None  # that there were then


class Sampling(NamedTuple):
    """The chains of a run, and all that is saved with them."""

    tuned: Tuned
    starts: Point
    chains: Chains
    continual: ContinualAdaptation | None
    plan: Plan
    kept: dict[str, Draws]  # by phase


class Checkpoint:
    def __init__(self, archive: Archive, request: Request, stream: Stream) -> None:
        self.archive = archive
        self.manifest = archive.manifest
        self.request = request
        self.asked = [request.num_draws, request.max_simulations]
        self.rounds = RoundsCheckpoint(archive, Witness(request.model, is_by_trial=False))
        self.in_doubt = check_chains_simulator(self.rounds, stream)
        self.sources = Sources(archive, request.model, request.family, request.kernel)
        self.has_kernel = archive.has("kernel")
        self.closing = contextlib.ExitStack()

    @property
    def sizing(self) -> Sizing | None:
        """What warm-up was sized by, if that is settled."""
        pilot = self.manifest.get("pilot")
        has_begun = any(map(self.archive.has, ("stages", "warmup", "state")))
        if pilot is None and not has_begun:
            return None
        return Sizing(self.manifest["max_simulations"], *(pilot or (0, 0)))

    @property
    def block(self) -> int | None:
        return self.manifest.get("block")

    @property
    def plan(self) -> Plan:
        return decode(Plan, self.manifest["plan"])

    @property
    def asks_as_before(self) -> bool:
        return self.manifest.get("asked") == self.asked

    @property
    def is_finished(self) -> bool:
        """Whether the saved run already holds all that this call asks for."""
        if not self.archive.has("recycled") or self.manifest.get("cut"):
            return False
        return self.asks_as_before or (self.request.num_draws or math.inf) <= self.plan.num_draws

    def attach(self, runner: SimulationRunner, sizing: Sizing, decoder: BatchDecoder) -> None:
        """Keep what this runner simulates from now on."""
        self.runner = runner
        in_doubt = None if self.is_finished else self.in_doubt
        self.journal = Journal(self.archive, runner, self.rounds.witness, in_doubt)
        self.closing.callback(self.journal.flush)
        runner.journal = self.journal
        runner.ledger = self.journal.ledger
        runner.recycling.track_unsaved()
        self.manifest["max_simulations"] = sizing.max_simulations
        self.manifest.setdefault("block", runner.block)
        if sizing.executed and "pilot" not in self.manifest:
            self.manifest["pilot"] = [sizing.executed, sizing.failed]
            self.manifest["executed"] += sizing.executed
            self.manifest["failed"] += sizing.failed
        if not self.archive.has("model"):
            observed = prefixed("observed", as_group(self.request.model.observed))
            layout = Draws(decoder, 0, self.request.num_chains, 1).since(0)
            self.archive.commit(replace={"model": observed | layout})

    def warmup_state(self) -> WarmupState | None:
        if self.archive.has("warmup"):
            self.journal.old_blocks = OldBlocks(self.archive, self.runner)
        record = self.archive.record("stages")
        if record is None:
            return None
        self.journal.restore_counts()
        self.sources.restore_recycling(self.runner.recycling, record["recycling"])
        return snapshot.warmup_from_record(record, self.request.model, self.sources)

    def save_warmup(self, state: WarmupState, fit: ProposalFit | None) -> None:
        self.sources.add(fit)
        record = snapshot.warmup_to_record(state, self.sources)
        record["recycling"] = self.sources.recycling_to_record(self.runner.recycling)
        unsaved = self.sources.take_unsaved(self.runner.recycling)
        entries = {"max_simulations": self.runner.limit} if self.runner.sized_for else {}
        self.journal.save_state(append=unsaved, replace={"stages": record}, entries=entries)

    def end_warmup(self) -> None:
        if self.journal.old_blocks is not None:
            self.journal.old_blocks.forfeit()

    def resume(self, sized: Request, stream: Stream) -> snapshot.SavedRun | None:
        """The state to continue from, or None if warm-up had not ended."""
        if not self.archive.has("state"):
            return None
        self.journal.restore_counts()
        if not self.has_kernel:
            migration = Migration(self.archive, self.runner, sized, self.sources)
            return migration.run(stream, may_simulate=not self.is_finished)
        record = self.archive.record("kernel")
        tuned, starts = snapshot.tuned_from_record(
            record, self.manifest["tuning"], self.request.model, self.sources
        )
        state = self.archive.record("state")
        recycling = record["recycling"] | {"bounds": state["bounds"]}
        self.sources.restore_recycling(self.runner.recycling, recycling)
        return snapshot.SavedRun(tuned, starts, *snapshot.chains_from_record(state))

    def draws(self, phase: str) -> Iterator[Arrays]:
        pieces = (under(phase, piece) for piece in read_draws(self.archive.folder, self.manifest))
        return filter(None, pieces)

    def stored_recycled(self) -> Recycled | None:
        """That of a finished run in an old format, which stored too little to make it again."""
        if self.has_kernel or not self.is_finished:
            return None
        return read_recycled(self.archive.folder, self.manifest)

    def begin_sampling(self, sampling: Sampling) -> None:
        """Follow these chains. A run that is new, or migrated, gets its first snapshot."""
        self.sampling = sampling
        self.saved_draws = {phase: draws.filled for phase, draws in sampling.kept.items()}
        self.saved_iteration = sampling.chains.iteration
        if not self.has_kernel and self.saved_iteration < sampling.plan.iterations:
            self.save_chains()

    def save_chains(self, recycled: Arrays | None = None) -> None:
        """Call this only where a stored draw ends."""
        tuned, starts, chains, continual, plan, kept = self.sampling
        buffer = self.runner.recycling
        entries = {
            "plan": encode(plan),
            "asked": self.asked,
            "cut": chains.iteration < plan.iterations,
            "epsilon": repr(chains.model.epsilon),
            "tuning": None if tuned.tuning is None else tuned.tuning.to_record(),
        }
        replace: dict[str, object] = {"recycled": recycled}
        if not self.has_kernel:
            record = snapshot.tuned_to_record(tuned, starts, self.sources)
            count = len(buffer.proposals) - len(chains.streams)
            record["recycling"] = self.sources.recycling_to_record(buffer, count)
            replace |= {"kernel": record, **dict.fromkeys(("stages", *OLD_KINDS))}
            entries["target"] = describe_target(chains.model)
        draws: Arrays = {}
        for phase, own in kept.items():
            if own.filled > self.saved_draws[phase]:
                draws |= prefixed(phase, own.since(self.saved_draws[phase]))
                self.saved_draws[phase] = own.filled
        append = self.sources.take_unsaved(buffer) | {"draws": draws}
        refitting = ContinualState() if continual is None else continual.state()
        state = snapshot.chains_to_record(chains.state(), refitting)
        replace["state"] = state | {"bounds": buffer.bounds}
        self.journal.save_state(append=append, replace=replace, entries=entries)
        self.has_kernel = True

    def finish(self, result: Result) -> None:
        """Save the end of the run, unless it had already been saved."""
        recycled = None if result.recycled is None else result.recycled.to_arrays()
        if self.sampling.chains.iteration > self.saved_iteration:
            self.save_chains(recycled)
        elif recycled and self.asks_as_before and not self.archive.has("recycled"):
            self.archive.commit(replace={"recycled": recycled})


@contextlib.contextmanager
def open_checkpoint(
    path: str | os.PathLike[str] | None, interval: float, request: Request, stream: Stream
) -> Iterator[Checkpoint | None]:
    if path is None:
        yield None
        return
    with open_archive(
        path,
        request.model,
        stream,
        kind="sample",
        options=_describe_options(request),
        max_simulations=request.max_simulations,
        interval=interval,
    ) as archive:
        checkpoint = Checkpoint(archive, request, stream)
        with checkpoint.closing:
            checkpoint.closing.callback(checkpoint.rounds.save)
            yield checkpoint


def _describe_options(request: Request) -> dict[str, Any]:
    """All that a resumed call must repeat, besides its key and model."""
    options: dict[str, Any] = {
        "kernel": None,
        "adaptation": None,
        "init": None,
        "num_chains": request.num_chains,
        "num_warmup": request.num_warmup,
        "thin": request.thin,
        "save_warmup": request.save_warmup,
        **request.weighing.to_record(),
    }
    if request.kernel is not None:
        options["kernel"] = _describe_kernel(request.kernel)
        options["the kernel's global moves"] = _describe_acceptance(request.kernel)
    if request.adaptation is not None:
        adaptation = request.adaptation
        family = getattr(adaptation.family, "__name__", adaptation.family)
        options["adaptation"] = {
            "alpha": str(adaptation.alpha),
            "interval": str(adaptation.interval),
            "final_tolerance": str(adaptation.final_tolerance),
            "max_refits": str(adaptation.max_refits),
            "continual": str(adaptation.continual),
        }
        if not callable(family):
            options["adaptation"]["family"] = str(family)
    if request.init is not None:
        options["init"] = digest({name: np.asarray(v, float) for name, v in request.init.items()})
    return options


def _describe_kernel(kernel: Transition) -> list[str]:
    """Each move's share and cost, and a digest of the numbers that the user gave.

    A surrogate is left out: any keeps the same target, and machines round its fit differently.
    """
    moves = [f"{share!r} {move.cost}" for share, move in kernel.components()]
    leaves = jax.tree.leaves(kernel, is_leaf=lambda node: isinstance(node, Model | Surrogate))
    numbers = [leaf for leaf in leaves if not isinstance(leaf, Model | Surrogate)]
    # Sorted, because the order of a NumPyro distribution's leaves differs between processes.
    return [*moves, digest(sorted(map(digest, numbers)))]


def _describe_acceptance(kernel: Transition) -> list[float | None]:
    """Tells one kind of global move from another by what it does, whatever its class is called."""
    probe = (np.array(0.0), np.array(1.0), np.array(0.3))
    return [
        float(move.log_threshold(*probe)) if isinstance(move, ImportanceKernel) else None
        for _, move in kernel.components()
    ]
