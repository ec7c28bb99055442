"""What a run returns."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glabcjax.adaptation.settings import Tuning
from glabcjax.adaptation.weighing import Weighing
from glabcjax.chains.calls import SUMMARIES, UNSEEDED, StoredCalls, flat_sites
from glabcjax.chains.chains import Chains
from glabcjax.chains.outputs import as_outputs
from glabcjax.kernels.base import Kernel, require_model
from glabcjax.learning.criticism.replay import MOST_CALLS, Replay
from glabcjax.model.comparison import LEARNED
from glabcjax.model.decoding import BatchDecoder
from glabcjax.model.identity import describe_target
from glabcjax.model.model import Model
from glabcjax.results import export, report
from glabcjax.results.prediction.origin import require_same_run
from glabcjax.results.provenance import Provenance, provenance_of
from glabcjax.results.recycled import Recycled
from glabcjax.storage import saved
from glabcjax.storage.outline import Record

Arrays = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Posterior draws, with what they cost and how they were made.

    Attributes:
        samples: parameters and deterministic sites by name, shaped (chain, draw, ...).
        stats: `num_simulations`, `distance`, `is_global` and `moved`, shaped (chain, draw).
        num_simulations: every simulation that ran, start-up and warm-up included.
        num_failed: how many of those failed or gave NaN or inf.
        epsilon: the weighting's width, as given or as chosen.
        num_particles: of each weight, if the target is the exact posterior. A `distance` is then
            minus a log weight, and `epsilon` a temperature, which is 1 at that posterior.
        thin: iterations for each stored draw.
        kernel: the kernel as it was run, ready to pass to `sample` again.
        model: the model, with epsilon and scale filled in.
        tuning: the tolerance path, the proposals and what the search chose, if anything adapted.
        recycled: the global candidates as a weighted sample.
        warmup_samples, warmup_stats: the discarded draws, if `save_warmup` asked for them.
        warnings: the text of each `SamplingWarning` about the finished run.
        provenance: the versions, the key and the date of the call that made it.
    """

    samples: Arrays
    stats: Arrays
    num_simulations: int
    num_failed: int
    epsilon: float
    observed: Any
    num_particles: int | None = None
    thin: int = 1
    kernel: Kernel | None = None
    model: Model | None = None
    tuning: Tuning | None = None
    recycled: Recycled | None = None
    target: Mapping[str, Any] | None = None  # a loaded run's description of its model
    dims: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    warmup_samples: Arrays | None = None
    warmup_stats: Arrays | None = None
    warnings: tuple[str, ...] = ()
    provenance: Provenance = dataclasses.field(default_factory=dict)

    def summary(self, **options: Any) -> Any:
        """ArviZ's table for the chains, beside the recycled sample's mean, sd and ESS.

        `options` go to `arviz.summary`. The recycled columns are left out if they are unreliable.
        """
        from glabcjax.results.table import Table

        arviz = export.import_arviz()
        with np.errstate(all="ignore"):  # a fixed parameter has no R-hat
            table = arviz.summary(self.to_arviz(), **{"round_to": "none", **options})
        if options.get("fmt", "wide") != "wide":
            return table
        if self.recycled is not None and self.recycled.reliable:
            recycled = self.recycled.summary()
            for name in ("mean", "sd", "ess"):
                table[f"recycled_{name}"] = recycled[name].reindex(table.index)
        return table if "round_to" in options else Table(table)

    @property
    def log_evidence(self) -> float:
        """log E[K] under the prior predictive, for comparing models at one epsilon.

        For an exact model it is the log marginal likelihood.
        """
        return self._recycled().log_evidence

    @property
    def log_evidence_error(self) -> float:
        """The standard error of `log_evidence`."""
        return self._recycled().log_evidence_error

    def _recycled(self) -> Recycled:
        if self.recycled is None:
            raise ValueError(
                "Evidence comes from global candidates, and this run has none that cover the "
                "posterior, or is unfinished. Use the default kernel, or one with a global move."
            )
        return self.recycled

    def to_arviz(
        self,
        *,
        posterior_predictive: bool | int = False,
        key: Any = 0,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
        prior: bool | int = False,
        model: Model | None = None,
    ) -> Any:
        """An `InferenceData` on ArviZ 0.x, an `xarray.DataTree` on 1.x.

        Args:
            posterior_predictive: True simulates one data set for each draw, and a number does
                so for that many evenly spaced draws of each chain. `key` seeds them.
            dims: axis names by variable. NumPyro plates are named already.
            coords: labels by axis name. Those of pandas or xarray data are there already.
            prior: True adds 1,000 draws from the prior, and a number that many. With
                `posterior_predictive`, each is also simulated.
            model: gives a loaded result its prior and simulator. It must be the one that was run.
        """
        if model is not None and model is not self.model:
            require_model(model)
            require_same_run(model, self.samples, self.observed, self._target)
            self._require_same_simulator(model)
        model = model or self.model
        if prior and model is None:
            raise ValueError("prior needs the model, which this result lacks. Pass model=.")
        groups = {"posterior": self.samples, "sample_stats": self.stats}
        if self.warmup_samples is not None and self.warmup_stats is not None:
            groups["warmup_posterior"] = self.warmup_samples
            groups["warmup_sample_stats"] = self.warmup_stats
        return export.to_arviz(
            self,
            groups,
            {"epsilon": self.epsilon},
            export.Options(posterior_predictive, prior, key, dims, coords),
            model,
            model.space if prior and model else None,
            {},
        )

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write everything but the model and kernel to a folder, for `load`."""
        saved.save(self.to_record(), folder)

    def to_record(self) -> Record:
        """The keys here are the stored format."""
        recycled = None
        if self.recycled is not None:
            recycled = (self.recycled.to_arrays(), self.recycled.weighting, self.recycled.epsilon)
        return {
            "samples": self.samples,
            "stats": self.stats,
            "num_simulations": self.num_simulations,
            "num_failed": self.num_failed,
            "epsilon": self.epsilon,
            "observed": self.observed,
            "particles": self.num_particles,
            "thin": self.thin,
            "tuning": None if self.tuning is None else self.tuning.to_record(),
            "recycled": recycled,
            "target": self._target,
            "dims": self.dims,
            "warmup_samples": self.warmup_samples,
            "warmup_stats": self.warmup_stats,
            "warnings": self.warnings,
            "provenance": self.provenance,
        }

    def __repr__(self) -> str:
        return report.as_text(self._headline, self.samples, self.warnings)

    def _repr_html_(self) -> str:
        return report.as_html(self._headline, self.samples, self.warnings)

    def _require_same_simulator(self, model: Model) -> None:
        """No seeds are kept, so a quick one in JAX is compared with the candidates as a whole."""
        recycled = self.recycled
        is_learned = str((self._target or {}).get("distance", LEARNED)).startswith(LEARNED)
        width = model.comparison.scale.size
        if recycled is None or is_learned or recycled.summaries.shape[1] != width:
            return
        rows = recycled.unbiased_rows(np.random.default_rng(0), MOST_CALLS)
        inputs = flat_sites(model.space, recycled.samples)[rows]
        outputs = as_outputs(model, recycled.summaries[rows])
        seeds = np.zeros((len(rows), 2), np.uint32)
        calls = StoredCalls(SUMMARIES, inputs, outputs, seeds, np.full(len(rows), UNSEEDED))
        Replay(model, calls, "this result", "Give the model that was run.", True).is_confirmed()

    @property
    def _target(self) -> Mapping[str, Any] | None:
        return self.target if self.model is None else describe_target(self.model)

    @property
    def _headline(self) -> str:
        chains, draws = self.stats["distance"].shape
        target = f"epsilon={self.epsilon:.4g}"
        if self.num_particles:
            target = "by the likelihood" + f" at temperature {self.epsilon:.4g}" * (
                self.epsilon != 1
            )
        return (
            f"Result({', '.join(self.samples)}; {chains} chains of {draws:,} draws; "
            f"{target}; {self.num_simulations:,} simulations)"
        )


def counted(result: Result, weighing: Weighing) -> Result:
    """A result that counted weights, with each particle as a simulation."""

    def of_stats(stats: Arrays) -> Arrays:
        return stats | {"num_simulations": weighing.each * stats["num_simulations"].astype(int)}

    if weighing == Weighing():
        return result
    tuning = result.tuning
    if tuning is not None:
        simulations = list(map(weighing.simulations, tuning.simulations))
        tuning = dataclasses.replace(tuning, simulations=simulations)
    return dataclasses.replace(
        result,
        stats=of_stats(result.stats),
        num_simulations=weighing.simulations(result.num_simulations),
        num_failed=weighing.failed + weighing.each * result.num_failed,
        num_particles=weighing.num_particles or None,
        tuning=tuning,
        warmup_stats=result.warmup_stats and of_stats(result.warmup_stats),
        warnings=(*weighing.warnings, *result.warnings),
    )


def from_chains(chains: Chains, decoder: BatchDecoder, **fields: Any) -> Result:
    """The result of these chains, with its `samples`, `stats` and any other fields."""
    model = chains.model
    runner = chains.runner
    weighted = runner.recycling.combine(model, chains.points)
    return Result(
        num_simulations=runner.executed,
        num_failed=runner.failed,
        epsilon=model.epsilon,
        observed=model.observed,
        kernel=chains.kernel,
        model=model,
        recycled=weighted and Recycled.of(weighted, model, decoder),
        dims=export.plate_dims(dict(model.space.dims)),
        provenance=provenance_of(chains.stream),
        **fields,
    )
