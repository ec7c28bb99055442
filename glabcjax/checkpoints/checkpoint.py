"""Saving a run of `sample` as it goes, and giving back the state to continue from.

Warm-up is a fixed function of the key and of its simulations, so only those are saved, and a
resumed run replays it without simulating. The chains are saved as a snapshot beside their draws.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from glabcjax.adaptation.plan import Plan
from glabcjax.adaptation.request import Request
from glabcjax.adaptation.settings import Tuning
from glabcjax.basics.streams import Stream
from glabcjax.chains.chains import Chains, ChainState
from glabcjax.chains.draws import Draws
from glabcjax.checkpoints import snapshot
from glabcjax.checkpoints.archive import Archive, open_archive
from glabcjax.checkpoints.rounds import RoundsCheckpoint
from glabcjax.kernels.base import Kernel
from glabcjax.model.decoding import BatchDecoder, describe
from glabcjax.model.identity import describe_target, digest
from glabcjax.model.model import Model
from glabcjax.results import export
from glabcjax.results.result import Result
from glabcjax.storage.folder import Arrays, prefixed, under

ROUNDING = 1e-4  # of the range of a block's log priors


class ReplayDiverged(Exception):
    """A finished run's warm-up would have to simulate: this machine or release tunes otherwise."""


class Sizing(NamedTuple):
    """What warm-up plans with. Under a time limit it is measured, so a replay must be told."""

    max_simulations: int | None
    executed: int = 0  # in measuring
    failed: int = 0
    stages: int | None = None  # that the clock allowed


class SavedRun(NamedTuple):
    """Where a run stood at its last save, once warm-up had ended."""

    epsilon: float
    scale: np.ndarray
    kernel: list[str]  # as `describe_kernel` gives it
    tuning: dict[str, Any] | None
    chains: ChainState
    executed: int
    failed: int
    plan: Plan
    same_length: bool  # whether this call asks for what the plan was made for
    draws: dict[str, list[Arrays]]  # by phase
    candidates: list[Arrays]


class Checkpoint:
    def __init__(self, archive: Archive, request: Request) -> None:
        self.archive, self.manifest, self.request = archive, archive.manifest, request
        self.asked = [request.num_draws, request.max_simulations]
        self.known: dict[str, Arrays] = {}
        self.fresh: Arrays = {}
        self.rounds = RoundsCheckpoint(archive, request.model.space)
        for arrays in archive.read("warmup"):
            for path, array in arrays.items():
                name, column = path.split("/")
                self.known.setdefault(name, {})[column] = array

    @property
    def sizing(self) -> Sizing | None:
        """What warm-up was sized by, if that is settled."""
        manifest, pilot = self.manifest, self.manifest.get("pilot")
        if "plan" not in manifest and pilot is None:
            return None
        stages = len(manifest["tuning"]["tolerances"]) if pilot and manifest.get("tuning") else None
        executed, failed = pilot or (0, 0)
        return Sizing(manifest["max_simulations"], executed, failed, stages)

    @property
    def block(self) -> int | None:
        return self.manifest.get("block")

    def begin_warmup(self, sizing: Sizing, block: int, decoder: BatchDecoder) -> None:
        self.manifest["max_simulations"] = sizing.max_simulations
        if sizing.executed:
            self.manifest["pilot"] = [sizing.executed, sizing.failed]
        self.manifest.setdefault("block", block)
        if not self.manifest["files"].get("model"):
            observed = prefixed("observed", export.as_group(self.request.model.observed))
            self._save(model=observed | Draws(decoder, 0, self.request.num_chains, 1).since(0))

    def recall(self, keys: Any, vectors: Any, scale: Any) -> tuple[str, Arrays | None]:
        name = digest(jax.device_get((keys, vectors, scale)))[:24]
        known = self.known.pop(name, None)
        if known is None and self.known:
            known = self._nearly(np.asarray(vectors))
        if known is None and self.is_finished:
            raise ReplayDiverged
        return name, known

    def _nearly(self, vectors: np.ndarray) -> Arrays | None:
        """The next saved block, if its parameters differ from these only as machines round."""
        name = next(iter(self.known))
        saved, here = (
            self.known[name]["log_prior"],
            describe(self.request.model.space, vectors).log_prior,
        )
        finite = np.isfinite(saved)  # a row under its proposal's floor was saved as outside
        if finite.shape != here.shape or finite.sum() < 2 or not np.isfinite(here[finite]).all():
            return None
        alike = abs(saved[finite] - here[finite]).max() < ROUNDING * np.ptp(here[finite])
        return self.known.pop(name) if alike else None

    @property
    def is_finished(self) -> bool:
        """Whether the saved run already holds all that this call asks for."""
        ended = "recycled" in self.manifest["files"] and not self.manifest.get("cut")
        return ended and self.manifest["asked"] == self.asked

    def remember(self, name: str, outputs: Arrays, executed: int, failed: int) -> None:
        self.fresh |= prefixed(name, outputs)
        if "plan" not in self.manifest:
            self.manifest.update(executed=executed, failed=failed)
        if self.archive.due:
            self.flush()

    def flush(self) -> None:
        if self.fresh:
            self._save()

    def resume(self) -> SavedRun | None:
        """The state to continue from, or None if warm-up had not ended."""
        manifest = self.manifest
        if "plan" not in manifest:
            return None
        pieces = list(self.archive.read("draws"))
        return SavedRun(
            epsilon=float(manifest["epsilon"]),
            scale=next(self.archive.read("scale"))["scale"],
            kernel=manifest["kernel"],
            tuning=manifest["tuning"],
            chains=snapshot.from_arrays(next(self.archive.read("state"))),
            executed=manifest["executed"],
            failed=manifest["failed"],
            plan=Plan(**manifest["plan"]),
            same_length=manifest["asked"] == self.asked,
            draws={phase: [under(phase, p) for p in pieces] for phase in ("posterior", "warmup")},
            candidates=[under("candidates", piece) for piece in pieces],
        )

    def begin_sampling(
        self, chains: Chains, plan: Plan, kernel: Kernel, tuning: Tuning | None, kept: Any
    ) -> None:
        """Follow these chains and their `Draws` by phase. A new run gets its first snapshot."""
        self.chains, self.plan, self.tuning, self.kept = chains, plan, tuning, kept
        self.saved = {name: draws.filled for name, draws in kept.items()}
        self.saved_iteration = chains.iteration
        self.manifest["kernel"] = describe_kernel(kernel)
        if "plan" not in self.manifest:
            self.manifest["target"] = describe_target(chains.model)
            self.save_chains(scale={"scale": chains.model.comparison.scale})

    def save_chains(self, **more: Arrays) -> None:
        """Call this only where a stored draw ends."""
        chains, runner = self.chains, self.chains.runner
        new = prefixed("candidates", runner.recycling.take_unsaved())
        for name, draws in self.kept.items():
            new |= prefixed(name, draws.since(self.saved[name]))
            self.saved[name] = draws.filled
        self.manifest.update(
            plan=self.plan._asdict(),
            asked=self.asked,
            cut=chains.iteration < self.plan.iterations,
            executed=runner.executed,
            failed=runner.failed,
            epsilon=repr(chains.model.epsilon),
            tuning=self.tuning and vars(dataclasses.replace(self.tuning, proposals=[])),
        )
        self.manifest["files"].pop("recycled", None)
        self._save(state=snapshot.to_arrays(chains.state()), draws=new, **more)

    def finish(self, result: Result) -> None:
        """Save the end of the run, unless it had already been saved."""
        recycled = {} if result.recycled is None else result.recycled.to_arrays()
        if self.chains.iteration > self.saved_iteration:
            self.save_chains(recycled=recycled)
        elif self.manifest["asked"] == self.asked and "recycled" not in self.manifest["files"]:
            self._save(recycled=recycled)

    def _save(self, **groups: Arrays) -> None:
        fresh, self.fresh = self.fresh, {}
        self.archive.save(**groups, warmup=fresh)


@contextlib.contextmanager
def open_checkpoint(
    path: Any, interval: float, request: Request, stream: Stream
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
        checkpoint = Checkpoint(archive, request)
        try:
            yield checkpoint
        finally:
            checkpoint.rounds.save()
            checkpoint.flush()


def _describe_options(request: Request) -> dict[str, Any]:
    """All that a resumed call must repeat, besides its key and model."""
    kernel, adaptation = request.kernel, request.adaptation
    options = adaptation and {k: getattr(v, "__name__", v) for k, v in vars(adaptation).items()}
    return {
        "kernel": kernel and describe_kernel(kernel),
        "adaptation": options and {k: str(v) for k, v in options.items() if not callable(v)},
        "init": request.init and digest({n: np.asarray(v, float) for n, v in request.init.items()}),
        **{n: getattr(request, n) for n in ("num_chains", "num_warmup", "thin", "save_warmup")},
    }


def describe_kernel(kernel: Kernel) -> list[str]:
    """Stored checkpoints hold this, so the kernels' class names and leaves must not change."""
    parts = [f"{type(part).__name__} {share!r} {part.cost}" for share, part in kernel.components()]
    leaves = jax.tree.leaves(kernel, is_leaf=lambda node: isinstance(node, Model))
    # Sorted, because the order of a NumPyro distribution's leaves differs between processes.
    return [*parts, digest(sorted(digest(leaf) for leaf in leaves if not isinstance(leaf, Model)))]
