"""Targets and proposals as plain records, and back. The keys here are the stored format."""

from glabcjax.model.model import Model
from glabcjax.model.space import Space
from glabcjax.proposals.families import Defensive
from glabcjax.proposals.tailed import Tailed
from glabcjax.storage.codec import decode, decode_optional, encode
from glabcjax.storage.frozen.summaries import Summaries
from glabcjax.storage.outline import Record


def target_to_record(model: Model) -> Record:
    """What a run may have chosen of its target."""
    return {
        "epsilon": model.epsilon,
        "scale": model.comparison.scale,
        "learned": encode(model.comparison.learned),
    }


def target_from_record(record: Record, model: Model) -> Model:
    if model.comparison.is_unlearned:
        model = model.with_learned(decode_optional(Summaries, record["learned"]))
    return model.with_flat_scale(record["scale"]).with_epsilon(record.get("epsilon", model.epsilon))


def proposal_to_record(proposal: Defensive | None) -> Record | None:
    """A fitted proposal of the default family. None is the prior."""
    if proposal is None:
        return None
    mixture = proposal.fitted
    if not isinstance(mixture, Tailed):
        raise TypeError(f"A proposal of type {type(mixture).__name__} cannot be stored.")
    return {
        "fitted": encode(mixture),
        "prior_share": proposal.prior_share,
        "floor": proposal.floor,
        "on_host": proposal.on_host,
    }


def proposal_from_record(record: Record | None, space: Space) -> Defensive | None:
    if record is None:
        return None
    mixture = decode(Tailed, record["fitted"])
    return Defensive(
        space,
        mixture,
        record["prior_share"],
        record["floor"],
        record["on_host"],
    )
