"""The states of `sample` as plain records, and back. The keys here are the stored format."""

from typing import NamedTuple

import numpy as np

from glabcjax.adaptation.continual import ContinualState
from glabcjax.adaptation.multiple_importance import MultipleImportanceSample
from glabcjax.adaptation.settings import Tuning
from glabcjax.adaptation.stages import StageState
from glabcjax.adaptation.warmup import Tuned, WarmupState
from glabcjax.chains.chains import ChainState
from glabcjax.checkpoints.records import (
    target_from_record,
    target_to_record,
)
from glabcjax.checkpoints.sources import Sources
from glabcjax.model.candidates import Candidates
from glabcjax.model.model import Model, Point
from glabcjax.proposals.families import Defensive
from glabcjax.storage.codec import decode_optional, encode
from glabcjax.storage.folder import Arrays, prefixed, under
from glabcjax.storage.outline import Record


class SavedRun(NamedTuple):
    """Where a run stood at its last save, once warm-up had ended."""

    tuned: Tuned
    starts: Point
    chains: ChainState
    continual: ContinualState
    has_new_proposal: bool = False  # for which the chains' weights do not hold


def warmup_to_record(state: WarmupState, sources: Sources) -> Record:
    return {
        "target": target_to_record(state.model),
        "first": sources.number(state.first),
        "stages": None if state.stages is None else _stages_to_record(state.stages, sources),
    }


def warmup_from_record(record: Record, model: Model, sources: Sources) -> WarmupState:
    model = target_from_record(record["target"], model)
    stages = record["stages"]
    if stages is not None:
        stages = _stages_from_record(stages, model, sources)
    first = sources.proposal(record["first"])
    assert first is None or isinstance(first, Defensive)
    return WarmupState(model, first, stages)


def _stages_to_record(state: StageState, sources: Sources) -> Record:
    pooled = state.pooled
    last = state.last
    if last is not None:
        last = last._replace(summary=last.summary[:, :0])
    return {
        "sources": [(count, sources.number(proposal)) for count, proposal in pooled.sources],
        "rows": encode(pooled.rows) if pooled.sources else None,
        "latest_log_ratio": pooled.latest.log_ratio if pooled.sources else None,
        "proposal": sources.number(state.proposal),
        "tuning": tuning_to_record(state.tuning, sources),
        "size": state.size,
        "earlier": state.earlier,
        "widest": state.widest,
        "tolerance": state.tolerance,
        "epsilon": state.epsilon,
        "last": encode(last),
    }


def _stages_from_record(record: Record, model: Model, sources: Sources) -> StageState:
    pooled = MultipleImportanceSample(model)
    pooled.sources = [(count, sources.proposal(number)) for count, number in record["sources"]]
    pooled.total = sum(count for count, _ in pooled.sources)
    rows = decode_optional(Candidates, record["rows"])
    if rows is not None:
        pooled.rows = rows
        pooled.latest = rows._replace(log_ratio=record["latest_log_ratio"])
    return StageState(
        pooled=pooled,
        proposal=sources.proposal(record["proposal"]),
        tuning=tuning_from_record(record["tuning"], sources),
        size=record["size"],
        earlier=record["earlier"],
        widest=record["widest"],
        tolerance=record["tolerance"],
        epsilon=record["epsilon"],
        last=decode_optional(Candidates, record["last"]),
    )


def tuning_to_record(tuning: Tuning, sources: Sources) -> Record:
    return tuning.to_record() | {"proposals": [sources.number(p) for p in tuning.proposals]}


def tuning_from_record(record: Record, sources: Sources) -> Tuning:
    tuning = Tuning.from_record(record)
    tuning.proposals.extend(sources.proposal(number) for number in record["proposals"])
    return tuning


def tuned_to_record(tuned: Tuned, starts: Point, sources: Sources) -> Record:
    """All but the tuning's figures, which are in the manifest."""
    proposals = [] if tuned.tuning is None else tuned.tuning.proposals
    return {
        "target": target_to_record(tuned.model),
        "proposal": sources.number(tuned.proposal),
        "proposals": [sources.number(proposal) for proposal in proposals],
        "step_factor": tuned.step_factor,
        "gradient_sizes": tuned.gradient_sizes,
        "starts": np.column_stack([starts.unconstrained, starts.log_prior, starts.distance]),
    }


def tuned_from_record(
    record: Record, tuning: Record | None, model: Model, sources: Sources
) -> tuple[Tuned, Point]:
    tuned = Tuned(
        model=target_from_record(record["target"], model),
        proposal=sources.proposal(record["proposal"]),
        step_factor=record["step_factor"],
        gradient_sizes=tuple(record["gradient_sizes"]),
    )
    if tuning is not None:
        tuning = tuning | {"proposals": record["proposals"]}
        tuned = tuned._replace(tuning=tuning_from_record(tuning, sources))
    starts = record["starts"]
    return tuned, Point(starts[:, :-2], starts[:, -2], starts[:, -1])


def chains_to_record(state: ChainState, continual: ContinualState) -> Arrays:
    """Flat, as every format has it."""
    record = {
        "rows": state.rows,
        "iteration": np.array(state.iteration),
        "produced": np.array(state.produced, int),
        "recycled": np.array(state.recycled, int),
    }
    record |= {f"memory/{index}": leaf for index, leaf in enumerate(state.memories)}
    groups = {f"spare{index}": spare for index, spare in enumerate(state.spare)}
    groups |= {"collected": continual.collected, "trained_on": continual.trained_on}
    for name, rows in groups.items():
        record |= prefixed(name, encode(rows) or {})
    return record


def chains_from_record(record: Arrays) -> tuple[ChainState, ContinualState]:
    streams = range(len(record["produced"]))
    chains = ChainState(
        rows=record["rows"],
        iteration=int(record["iteration"]),
        memories=list(under("memory", record).values()),
        produced=record["produced"].tolist(),
        recycled=record["recycled"].tolist(),
        spare=[decode_optional(Candidates, under(f"spare{index}", record)) for index in streams],
    )
    continual = ContinualState(
        collected=decode_optional(Candidates, under("collected", record)),
        trained_on=decode_optional(Candidates, under("trained_on", record)),
    )
    return chains, continual
