"""Objects as plain records, and back. The keys here are the stored format, and never change."""

from glabcjax.chains.chains import Trajectory
from glabcjax.model.candidates import Candidates
from glabcjax.model.model import Model
from glabcjax.model.space import Space
from glabcjax.proposals.families import Defensive
from glabcjax.proposals.gaussians import Gaussians
from glabcjax.proposals.tailed import Tailed
from glabcjax.storage.frozen.summaries import Summaries
from glabcjax.storage.outline import Record


def summaries_to_record(summaries: Summaries | None) -> Record | None:
    return None if summaries is None else summaries.to_record()


def summaries_from_record(record: Record | None) -> Summaries | None:
    return None if record is None else Summaries.from_record(record)


def target_to_record(model: Model) -> Record:
    """What a run may have chosen of its target."""
    return {
        "epsilon": model.epsilon,
        "scale": model.comparison.scale,
        "learned": summaries_to_record(model.comparison.learned),
    }


def target_from_record(record: Record, model: Model) -> Model:
    if model.comparison.is_unlearned:
        model = model.with_learned(summaries_from_record(record["learned"]))
    return model.with_flat_scale(record["scale"]).with_epsilon(record.get("epsilon", model.epsilon))


def proposal_to_record(proposal: Defensive | None) -> Record | None:
    """A fitted proposal of the default family. None is the prior."""
    if proposal is None:
        return None
    mixture = proposal.fitted
    if not isinstance(mixture, Tailed):
        raise TypeError(f"A proposal of type {type(mixture).__name__} cannot be stored.")
    return {
        "fitted": {
            "core": _gaussians_to_record(mixture.core),
            "tails": _gaussians_to_record(mixture.tails),
        },
        "prior_share": proposal.prior_share,
        "floor": proposal.floor,
        "on_host": proposal.on_host,
    }


def proposal_from_record(record: Record | None, space: Space) -> Defensive | None:
    if record is None:
        return None
    mixture = Tailed(
        core=_gaussians_from_record(record["fitted"]["core"]),
        tails=_gaussians_from_record(record["fitted"]["tails"]),
    )
    return Defensive(
        space,
        mixture,
        record["prior_share"],
        record["floor"],
        record["on_host"],
    )


def _gaussians_to_record(gaussians: Gaussians) -> Record:
    return {
        "cumulative": gaussians.cumulative,
        "log_heights": gaussians.log_heights,
        "centre": gaussians.centre,
        "means": gaussians.means,
        "whitened_means": gaussians.whitened_means,
        "factors": gaussians.factors,
        "inverses": gaussians.inverses,
    }


def _gaussians_from_record(record: Record) -> Gaussians:
    return Gaussians(
        cumulative=record["cumulative"],
        log_heights=record["log_heights"],
        centre=record["centre"],
        means=record["means"],
        whitened_means=record["whitened_means"],
        factors=record["factors"],
        inverses=record["inverses"],
    )


def candidates_to_record(rows: Candidates | None) -> Record | None:
    if rows is None:
        return None
    return {
        "vector": rows.vector,
        "log_prior": rows.log_prior,
        "distance": rows.distance,
        "log_ratio": rows.log_ratio,
        "summary": rows.summary,
        "executed": rows.executed,
    }


def candidates_from_record(record: Record | None) -> Candidates | None:
    if not record:
        return None
    return Candidates(
        vector=record["vector"],
        log_prior=record["log_prior"],
        distance=record["distance"],
        log_ratio=record["log_ratio"],
        summary=record["summary"],
        executed=record["executed"],
    )


def trajectory_to_record(path: Trajectory | None) -> Record | None:
    if path is None:
        return None
    return {
        "vector": path.vector,
        "distance": path.distance,
        "moved": path.moved,
        "is_global": path.is_global,
        "num_simulations": path.num_simulations,
    }


def trajectory_from_record(record: Record | None) -> Trajectory | None:
    if record is None:
        return None
    return Trajectory(
        vector=record["vector"],
        distance=record["distance"],
        moved=record["moved"],
        is_global=record["is_global"],
        num_simulations=record["num_simulations"],
    )
