"""Saving a run of `smc` after each stage. The keys here are the stored format."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

from glabcjax.adaptation.population import Population
from glabcjax.adaptation.settings import Tuning
from glabcjax.adaptation.stages import ProposalFit
from glabcjax.basics.streams import Stream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.chains.witness import Witness
from glabcjax.checkpoints import records
from glabcjax.checkpoints.archive import SAVE_SECONDS, Archive, open_archive
from glabcjax.checkpoints.journal import Journal, check_chains_simulator
from glabcjax.checkpoints.results import result_from_record
from glabcjax.checkpoints.rounds import RoundsCheckpoint
from glabcjax.checkpoints.snapshot import tuning_from_record, tuning_to_record
from glabcjax.checkpoints.sources import Sources
from glabcjax.model.model import Model
from glabcjax.proposals.base import Proposal
from glabcjax.proposals.families import Family
from glabcjax.results.result import Result
from glabcjax.storage.codec import decode_optional, encode
from glabcjax.storage.outline import Record


class SmcState(NamedTuple):
    """Where a run stands between two stages."""

    model: Model  # with its distance and, once there is a population, its scale
    proposal: Proposal | None
    tuning: Tuning
    population: Population | None = None


class PopulationCheckpoint:
    def __init__(self, archive: Archive, model: Model, family: Family, stream: Stream) -> None:
        self.archive = archive
        self.model = model
        self.family = family
        self.rounds = RoundsCheckpoint(archive, Witness(model, is_by_trial=False))
        self.in_doubt = check_chains_simulator(self.rounds, stream)
        self.closing = contextlib.ExitStack()

    def finished(self, budget: int) -> Result | None:
        """The saved result with its model, unless this call can go further."""
        if (self.archive.manifest.get("finished") or 0) < budget:
            return None
        result = result_from_record(self.archive.record("result"))
        model = records.target_from_record(self.archive.record("population"), self.model)
        return dataclasses.replace(result, model=model.with_epsilon(result.epsilon))

    def resume(self, runner: SimulationRunner) -> SmcState | None:
        """The last state, if any. What `runner` simulates is kept from now on."""
        self.runner = runner
        self.sources = Sources(self.archive, self.model, self.family)
        self.journal = Journal(self.archive, runner, self.rounds.witness, self.in_doubt)
        self.closing.callback(self.journal.flush)
        runner.journal = self.journal
        runner.ledger = self.journal.ledger
        runner.recycling.track_unsaved()
        record = self.archive.record("population")
        if record is None:
            return None
        self.journal.restore_counts()
        if record["recycling"] is not None:
            self.sources.restore_recycling(runner.recycling, record["recycling"])
        return SmcState(
            model=records.target_from_record(record, self.model),
            proposal=self.sources.proposal(record["proposal"]),
            tuning=tuning_from_record(record["tuning"], self.sources),
            population=decode_optional(Population, record["population"]),
        )

    def save(self, state: SmcState, fit: ProposalFit | None = None) -> None:
        self._save(state, fit, {}, None)

    def finish(
        self, state: SmcState, fit: ProposalFit | None, result: Result, budget: int | None
    ) -> None:
        """`budget` is the one that the run is complete for, unless the clock ended it."""
        self._save(state, fit, {"result": result.to_record()}, budget)

    def _save(
        self,
        state: SmcState,
        fit: ProposalFit | None,
        more: dict[str, Record],
        finished: int | None,
    ) -> None:
        self.sources.add(fit)
        record = records.target_to_record(state.model) | {
            "proposal": self.sources.number(state.proposal),
            "tuning": tuning_to_record(state.tuning, self.sources),
            "population": encode(state.population),
            "recycling": self.sources.recycling_to_record(self.runner.recycling),
        }
        self.journal.save_state(
            append=self.sources.take_unsaved(self.runner.recycling),
            replace={"population": record, **more},
            entries={"finished": finished},
        )


@contextlib.contextmanager
def open_population(
    path: str | os.PathLike[str] | None,
    model: Model,
    family: Family,
    stream: Stream,
    options: dict[str, Any],
    cap: int | None,
) -> Iterator[PopulationCheckpoint | None]:
    if path is None:
        yield None
        return
    with open_archive(
        path, model, stream, kind="smc", options=options, max_simulations=cap, interval=SAVE_SECONDS
    ) as archive:
        checkpoint = PopulationCheckpoint(archive, model, family, stream)
        with checkpoint.closing:
            checkpoint.closing.callback(checkpoint.rounds.save)
            yield checkpoint
