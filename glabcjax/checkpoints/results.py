"""A stored record as the object whose `to_record` method made it."""

from collections.abc import Callable

from glabcjax.adaptation.settings import Tuning
from glabcjax.chains.calls import StoredCalls
from glabcjax.learning.measurement import MeasurementError
from glabcjax.results.diagnostics.checks import Check
from glabcjax.results.likelihood.likelihood import Likelihood
from glabcjax.results.posterior import Posterior
from glabcjax.results.prediction.basis import Basis
from glabcjax.results.prediction.criticism import Criticism
from glabcjax.results.prediction.kept import KeptFit, KeptLikelihood, KeptPrior, Smoothed
from glabcjax.results.prediction.kept_learnt import KeptLearnt
from glabcjax.results.prediction.origin import Origin
from glabcjax.results.recycled import Recycled
from glabcjax.results.result import Result
from glabcjax.storage.codec import decode, decode_optional
from glabcjax.storage.outline import Record


def from_record(record: Record) -> Result | Posterior | Likelihood:
    if "learnt" in record:
        return Likelihood.from_record(record)
    if "tests" in record:
        return posterior_from_record(record)
    return result_from_record(record)


def result_from_record(record: Record) -> Result:
    tuning = record["tuning"]
    recycled = record["recycled"]
    return Result(
        samples=record["samples"],
        stats=record["stats"],
        num_simulations=record["num_simulations"],
        num_failed=record["num_failed"],
        epsilon=record["epsilon"],
        observed=record["observed"],
        num_particles=record["particles"],
        thin=record["thin"],
        tuning=None if tuning is None else Tuning.from_record(tuning),
        recycled=None if recycled is None else Recycled.from_arrays(*recycled),
        target=record["target"],
        dims=record["dims"],
        warmup_samples=record["warmup_samples"],
        warmup_stats=record["warmup_stats"],
        warnings=record["warnings"],
        provenance=record["provenance"],
    )


def posterior_from_record(record: Record) -> Posterior:
    abc = record["abc"]
    return Posterior(
        samples=record["samples"],
        num_simulations=record["num_simulations"],
        num_failed=record["num_failed"],
        observed=record["observed"],
        abc=None if abc is None else result_from_record(abc),
        simulations=record["simulations"],
        tests=[decode(Check, check) for check in record["tests"]],
        weights=record["weights"],
        method=record["method"],
        log_evidence=record["log evidence"],
        log_evidence_error=record["log evidence error"],
        num_particles=record["particles"],
        warnings=record["warnings"],
        provenance=record["provenance"],
        dims=record["dims"],
        _basis=_basis_from_record(record["basis"]),
        _criticism=Criticism.from_record(record["criticism"]) if record["criticism"] else None,
        _error=MeasurementError(*record["error"]) if record["error"] else None,
        _axes=record["axes"],
        _calls=decode_optional(StoredCalls, record["calls"]),
        _stored_origin=Origin.from_record(record["origin"]) if record["origin"] else None,
    )


def _basis_from_record(record: Record) -> Basis:
    kept = record["likelihood"]
    readers: dict[str, Callable[[Record], KeptLikelihood]] = {
        "a fit": KeptFit.from_record,
        "named parameters": KeptLearnt.from_record,
        "draws": Smoothed.from_record,
    }
    return Basis(
        None if kept is None else readers[kept["of"]](kept),
        KeptPrior(None, record["prior"]),
        KeptPrior(None, record["new prior"]) if "new prior" in record else None,
        record["exact"],
    )
