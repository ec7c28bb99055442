"""A run's proposals, and the candidates that it recycles from them. Each is written once.

A proposal of the default family is stored as its numbers. Any other may hold code, so it is stored
as the points that it was fitted to, and is fitted again.
"""

import jax
import numpy as np

from glabcjax.adaptation.stages import ProposalFit
from glabcjax.basics.streams import wrap
from glabcjax.chains.recycling import RecyclingBuffer
from glabcjax.checkpoints import records
from glabcjax.checkpoints.archive import Archive
from glabcjax.kernels.transition import Transition
from glabcjax.model.candidates import Candidates
from glabcjax.model.model import Model
from glabcjax.proposals.base import Proposal
from glabcjax.proposals.families import Defensive, Family, refit
from glabcjax.proposals.tailed import Tailed
from glabcjax.storage.codec import decode, encode
from glabcjax.storage.outline import Record

GIVEN = -1  # the number of a fitted proposal that came inside the user's kernel


class Sources:
    """A state refers to a proposal by its number, and to the prior by None."""

    def __init__(
        self, archive: Archive, model: Model, family: Family, kernel: Transition | None = None
    ) -> None:
        self.archive = archive
        self.proposals = [
            _from_record(record, model, family)
            for piece in archive.records("proposals")
            for record in piece
        ]
        self.unsaved: list[Record] = []
        moves = [] if kernel is None else [move for _, move in kernel.components()]
        given = (getattr(move, "proposal", None) for move in moves)
        self.given = next((p for p in given if isinstance(p, Defensive)), None)

    def add(self, fit: ProposalFit | None) -> None:
        if fit is None or _is_default(fit.proposal):
            return
        self.proposals.append(fit.proposal)
        self.unsaved.append(
            {
                "key": np.asarray(jax.random.key_data(fit.key)),
                "rows": encode(fit.rows),
                "tolerance": fit.tolerance,
            }
        )

    def number(self, proposal: Proposal | None) -> int | None:
        if proposal is None:
            return None
        for number, known in enumerate(self.proposals):
            if known is proposal:
                return number
        if not _is_default(proposal):
            return GIVEN
        assert isinstance(proposal, Defensive)
        self.proposals.append(proposal)
        self.unsaved.append({"mixture": records.proposal_to_record(proposal)})
        return len(self.proposals) - 1

    def proposal(self, number: int | None) -> Proposal | None:
        if number is None:
            return None
        return self.given if number == GIVEN else self.proposals[number]

    def recycling_to_record(self, buffer: RecyclingBuffer, count: int | None = None) -> Record:
        """The buffer but for its rows, with its first `count` sources or all of them."""
        return {
            "proposals": [self.number(proposal) for proposal in buffer.proposals[:count]],
            "counts": buffer.counts[:count],
            "bounds": buffer.bounds,
        }

    def restore_recycling(self, buffer: RecyclingBuffer, record: Record) -> None:
        buffer.proposals = [self.proposal(number) for number in record["proposals"]]
        buffer.counts = list(record["counts"])
        buffer.bounds = record["bounds"].copy()
        for piece in self.archive.records("candidates"):
            buffer.restore(piece["rows"], piece["failures"])

    def take_unsaved(self, buffer: RecyclingBuffer) -> dict[str, object]:
        """By kind, the records to append with a state that has been made."""
        proposals = self.unsaved
        self.unsaved = []
        rows, failures = buffer.take_unsaved()
        candidates = {"rows": rows, "failures": failures} if rows or failures else None
        return {"proposals": proposals, "candidates": candidates}


def _is_default(proposal: Proposal) -> bool:
    return isinstance(proposal, Defensive) and isinstance(proposal.fitted, Tailed)


def _from_record(record: Record, model: Model, family: Family) -> Proposal | None:
    if "mixture" in record:
        return records.proposal_from_record(record["mixture"], model.space)
    rows = decode(Candidates, record["rows"])
    return refit(family, wrap(record["key"]), model, rows, record["tolerance"])
