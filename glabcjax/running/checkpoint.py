"""Saving a run as it goes, and resuming it bit for bit.

Warm-up is a fixed function of the key and of its simulations, so only those are saved, and a
resumed run replays it without simulating. The chains are saved as a snapshot beside their draws.
"""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

from glabcjax.checks import warn, within
from glabcjax.kernels.base import Kernel
from glabcjax.model.identity import (
    describe_prior,
    describe_simulator,
    describe_target,
    differences,
    digest,
)
from glabcjax.model.model import Model
from glabcjax.model.naming import draw_rows
from glabcjax.results import export
from glabcjax.results.result import Result
from glabcjax.running import snapshot
from glabcjax.running.chains import Chains
from glabcjax.running.devices import round_up
from glabcjax.running.draws import Draws
from glabcjax.running.folder import FORMAT, Arrays, Folder, prefixed, under
from glabcjax.running.loop import LOG_WEIGHT
from glabcjax.running.plan import Plan, fit_to_budget
from glabcjax.running.request import Request
from glabcjax.running.simulations import Simulations
from glabcjax.running.streams import Stream, wrap
from glabcjax.running.warmup import Ready, with_model

GROWING = ("warmup", "draws")  # kinds of file that add up; a new file of another kind replaces


class Checkpoint:
    def __init__(self, path: Any, interval: float, request: Request, stream: Stream) -> None:
        self.folder, self.request, self.stream = Folder(path), request, stream
        self.interval = within("checkpoint_interval", interval, 0, np.inf)
        self.writes, self.lock = jax.process_index() == 0, None
        self.known: dict[str, Arrays] = {}
        self.fresh: Arrays = {}

    def __enter__(self) -> "Checkpoint":
        self.lock = self.folder.lock() if self.writes else None
        try:
            self._open()
        except BaseException:
            self._release()
            raise
        self.saved_at = time.monotonic()
        return self

    def __exit__(self, *_: Any) -> None:
        try:
            if self.fresh:
                self._save(warmup=self.fresh)
        finally:
            self._release()

    @property
    def due(self) -> bool:
        return time.monotonic() - self.saved_at >= self.interval

    def attach(self, simulations: Simulations, layout: Draws) -> None:
        """Have warm-up use, and add to, the saved simulations."""
        manifest, model = self.manifest, self.request.model
        block = manifest.setdefault("block", simulations.block)
        simulations.block = round_up(block, len(simulations.devices))
        simulations.journal = self
        if not manifest["files"].get("model"):
            self._save()  # marks the folder as ours
            observed = prefixed("observed", export.as_group(model.observed))
            self._save(model=observed | layout.since(0))

    def recall(self, inputs: Any) -> tuple[str, Arrays | None]:
        name = digest(jax.device_get(inputs))[:24]
        return name, self.known.pop(name, None)

    def remember(self, name: str, outputs: Arrays, simulations: Simulations) -> None:
        self.fresh |= prefixed(name, outputs)
        if "plan" not in self.manifest:
            self.manifest.update(executed=simulations.executed, failed=simulations.failed)
        if self.due:
            self._save(warmup=self.fresh)

    def settle(self, ready: Ready, simulations: Simulations) -> Ready:
        """End warm-up. The saved epsilon and scales win, in case the replay came out otherwise."""
        simulations.journal = None
        simulations.limit = self.max_simulations or np.inf
        self.request.max_simulations = self.max_simulations
        simulations.store.unsaved = []
        if "plan" not in self.manifest:
            return ready
        model = simulations.model.with_epsilon(float(self.manifest["epsilon"]))
        simulations.model = model.with_flat_scale(self._read("scale")[0]["scale"])
        kernel = with_model(ready.kernel, simulations.model)
        if ready.learner is not None:
            for name in ("tolerances", "simulations"):
                getattr(ready.learner.tuning, name).extend(self.manifest["tuning"][name])
        return ready._replace(kernel=kernel)

    def resume(self, chains: Chains) -> Plan | None:
        """Put the chains where they were, and return the plan, if warm-up had ended."""
        manifest, simulations = self.manifest, chains.simulations
        if "plan" not in manifest:
            return None
        state = self._read("state")[0]
        if _describe_kernel(chains.kernel) != manifest["kernel"]:
            # Another machine or release tuned otherwise. Any kernel is valid for the same target,
            # but the chains and the spare candidates were weighted for the old one.
            state["rows"][:, LOG_WEIGHT] = np.nan
            state = {name: array for name, array in state.items() if not name.startswith("spare")}
        snapshot.restore(chains, state)
        simulations.executed, simulations.failed = manifest["executed"], manifest["failed"]
        simulations.store.recount([queue.source for queue in chains.queues], state["recycled"])
        plan = Plan(**manifest["plan"])
        if manifest["asked"] != self._asked():
            plan = fit_to_budget(self.request, chains, plan.num_warmup, plan.thin)
        return plan

    def begin(self, chains: Chains, plan: Plan, ready: Ready, kept: dict[str, Draws]) -> None:
        """Refill the draws of a resumed run, or make a new run's first snapshot."""
        self.chains, self.plan, self.tuning, self.kept = chains, plan, ready.tuning, kept
        for entry in self.manifest["files"].get("draws", []):
            arrays = self.folder.read(entry)
            for name, draws in kept.items():
                draws.extend(under(name, arrays))
            chains.simulations.store.reload(under("candidates", arrays))
        self.saved = {name: draws.filled for name, draws in kept.items()}
        self.saved_iteration = chains.iteration
        self.manifest["kernel"] = _describe_kernel(ready.kernel)
        if "plan" not in self.manifest:
            self.manifest["target"] = describe_target(chains.model)
            self.save_chains(scale={"scale": chains.model.comparison.scale}, warmup=self.fresh)

    def save_chains(self, **more: Arrays) -> None:
        """Call this only where a stored draw ends."""
        chains, simulations = self.chains, self.chains.simulations
        new = prefixed("candidates", simulations.store.take_unsaved())
        for name, draws in self.kept.items():
            new |= prefixed(name, draws.since(self.saved[name]))
            self.saved[name] = draws.filled
        state = snapshot.capture(chains)
        state["recycled"] = np.array([simulations.store.counts[q.source] for q in chains.queues])
        tuning = self.tuning and vars(dataclasses.replace(self.tuning, proposals=[]))
        self.manifest.update(
            plan=self.plan._asdict(),
            asked=self._asked(),
            executed=simulations.executed,
            failed=simulations.failed,
            epsilon=repr(chains.model.epsilon),
            tuning=tuning,
        )
        self.manifest["files"].pop("recycled", None)
        self._save(state=state, draws=new, **more)

    def finish(self, result: Result) -> None:
        """Save the end of the run, unless it had already been saved."""
        recycled = {} if result.recycled is None else result.recycled.to_arrays()
        if self.chains.iteration > self.saved_iteration:
            self.save_chains(recycled=recycled)
        elif self.manifest["asked"] == self._asked() and "recycled" not in self.manifest["files"]:
            self._save(recycled=recycled)

    def _open(self) -> None:
        request, space = self.request, self.request.model.space
        stored = self.folder.read_manifest()
        probes = (
            stored["probes"] if stored else draw_rows(space, wrap(self.stream.keys(0, 5))).tolist()
        )
        identity = _identity(request, self.stream, probes)
        self.max_simulations = request.max_simulations
        self.manifest = manifest = stored or {
            "format": FORMAT,
            "identity": identity,
            "probes": probes,
            "max_simulations": request.max_simulations,
            "parameters": [site.name for site in space.sites],
            "dims": export.plate_dims(dict(space.dims)),
            "named_data": isinstance(request.model.observed, dict),
            "epsilon": repr(request.model.epsilon),
            "executed": 0,
            "failed": 0,
            "saves": 0,
            "files": {},
        }
        changed = differences(manifest["identity"], identity)
        least = max(manifest["max_simulations"] or 0, manifest["executed"])
        if (request.max_simulations or np.inf) < least:
            changed.append("max_simulations, which may only rise")
        if changed:
            raise ValueError(
                f"{self.folder.path} holds a run that differs from this call in: "
                f"{', '.join(changed)}. Nothing was changed. Repeat the original call, or choose "
                "another folder."
            )
        simulator = describe_simulator(request.model)
        if differences(manifest.setdefault("simulator", simulator), simulator):
            # Not an error: a run that its simulator crashed must go on once that is mended.
            warn(
                f"The simulator's code has changed since the run in {self.folder.path} began, and "
                "its saved simulations are being reused. Unless the change leaves the output as "
                "it was, this posterior is wrong: choose another folder."
            )
        if "plan" in manifest:
            request.max_simulations = manifest["max_simulations"]  # what warm-up was sized by
        manifest["max_simulations"] = request.max_simulations
        for kind, entries in manifest["files"].items():  # find damage before anything is written
            for arrays in map(self.folder.read, entries):
                for path, array in arrays.items() if kind == "warmup" else ():
                    name, column = path.split("/")
                    self.known.setdefault(name, {})[column] = array

    def _asked(self) -> list[int | None]:
        return [self.request.num_draws, self.max_simulations]

    def _read(self, kind: str) -> list[Arrays]:
        return [self.folder.read(entry) for entry in self.manifest["files"][kind]]

    def _save(self, **groups: Arrays) -> None:
        self.fresh = {}
        if self.writes:
            files = self.manifest["files"]
            self.manifest["saves"] += 1
            for kind, arrays in groups.items():
                if arrays:
                    entry = self.folder.write(kind, self.manifest["saves"], arrays)
                    files[kind] = [*files.get(kind, []), entry] if kind in GROWING else [entry]
            self.folder.write_manifest(self.manifest)
            self.folder.keep_only({entry["name"] for kind in files.values() for entry in kind})
        self.saved_at = time.monotonic()

    def _release(self) -> None:
        if self.lock is not None:
            self.lock.release()


def _identity(request: Request, stream: Stream, probes: Any) -> dict[str, Any]:
    """All that a resumed call must repeat."""
    model, kernel, adaptation = request.model, request.kernel, request.adaptation
    options = adaptation and {k: getattr(v, "__name__", v) for k, v in vars(adaptation).items()}
    return {
        "key": list(stream.entropy),
        **describe_target(model),
        "prior": describe_prior(model, probes),
        "precision": str(model.space.dtype),
        "kernel": kernel and _describe_kernel(kernel),
        "adaptation": options and {k: str(v) for k, v in options.items() if not callable(v)},
        "init": request.init and digest({n: np.asarray(v, float) for n, v in request.init.items()}),
        **{n: getattr(request, n) for n in ("num_chains", "num_warmup", "thin", "save_warmup")},
    }


def _describe_kernel(kernel: Kernel) -> list[str]:
    parts = [f"{type(part).__name__} {share!r} {part.cost}" for share, part in kernel.components()]
    leaves = jax.tree.leaves(kernel, is_leaf=lambda node: isinstance(node, Model))
    # Sorted, because the order of a NumPyro distribution's leaves differs between processes.
    return [*parts, digest(sorted(digest(leaf) for leaf in leaves if not isinstance(leaf, Model)))]
