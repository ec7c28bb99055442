"""What `infer` returns."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glabcjax.basics.checks import warn
from glabcjax.learning.fit import Fit
from glabcjax.model.decoding import BatchDecoder
from glabcjax.model.model import Model
from glabcjax.model.precision import of_parameters
from glabcjax.model.space import Space
from glabcjax.results import export, report
from glabcjax.results.result import Result
from glabcjax.results.trust.checks import Check, table
from glabcjax.storage import saved
from glabcjax.storage.outline import Record

NUM_CHAINS = 4
NUM_DRAWS = 2560
OUT_OF_TIME = (
    "max_seconds allowed only {:,} of the {:,} simulations. With a checkpoint, the same call "
    "again continues."
)
HURRIED = (
    "max_seconds cut short the sampling of the learned posterior, so its draws repeat and may be "
    "off. Allow more time; with a checkpoint, no simulation is run again."
)
NO_NOISE = (
    "The simulator has no noise, so the posterior is a point or a surface, drawn here with an "
    "error of a thousandth of each output's prior spread. Give the model an epsilon, which "
    "stands for any measurement error."
)
NOTE = (
    "The draws come from a learned posterior. An ESS, R-hat or Monte Carlo error of them does not "
    "describe the simulations behind it: see `checks`."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior:
    """Draws from a learned posterior, with the checks that were made of it.

    Attributes:
        samples: parameters and deterministic sites by name, shaped (chain, draw, ...).
        num_simulations: every simulation that ran; stored ones are not counted.
        num_failed: how many of those failed or gave NaN or inf.
        abc: the exact ABC `Result` behind it, or None if the budget allowed no chain, or the
            model was learnt by trial.
        simulations: `(params, outputs)`, in the form that `infer` takes.
        weights: each estimator's exponent in the likelihood; empty if a failed check left only
            the ABC sample.
        warnings: the text of each `SamplingWarning` about the run.
        fit: the learned likelihood. It is not saved, and its interface may change.
    """

    samples: dict[str, np.ndarray]
    num_simulations: int
    num_failed: int
    observed: Any
    abc: Result | None
    simulations: tuple[dict[str, np.ndarray], Any]
    tests: Sequence[Check]
    weights: dict[str, float]
    warnings: tuple[str, ...]
    model: Model | None = None
    dims: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    fit: Fit | None = None

    @property
    def checks(self) -> Any:
        """A pandas table of what was tested, with each `figure`, its `limit` and the `verdict`."""
        return table(self.tests)

    def summary(self) -> Any:
        """A pandas table of each scalar's mean, standard deviation and quantiles.

        It has no ESS or Monte Carlo error: those of the draws would not describe the simulations.
        """
        frame = report.moments(self.samples)
        frame.attrs["note"] = NOTE
        return frame

    def to_arviz(
        self,
        *,
        posterior_predictive: bool | int = False,
        key: Any = 0,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
    ) -> Any:
        """As `Result.to_arviz`, with a warning not to trust ArviZ's diagnostics of these draws."""
        warn(NOTE, UserWarning)
        return export.to_arviz(
            self,
            {"posterior": self.samples},
            {"note": NOTE},
            posterior_predictive=posterior_predictive,
            key=key,
            dims=dims,
            coords=coords,
        )

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write everything but the model to a folder, for `load`."""
        saved.save(self.to_record(), folder)

    def to_record(self) -> Record:
        """The keys here are the stored format."""
        return {
            "samples": self.samples,
            "num_simulations": self.num_simulations,
            "num_failed": self.num_failed,
            "observed": self.observed,
            "abc": None if self.abc is None else self.abc.to_record(),
            "simulations": self.simulations,
            "tests": [test.to_record() for test in self.tests],
            "weights": self.weights,
            "warnings": self.warnings,
            "dims": self.dims,
        }

    def __repr__(self) -> str:
        return report.as_text(self._headline, self.samples, self.warnings)

    def _repr_html_(self) -> str:
        return report.as_html(self._headline, self.samples, self.warnings)

    @property
    def _headline(self) -> str:
        verdicts = list(self.checks.verdict)
        return (
            f"Posterior({', '.join(self.samples)}; {self.num_simulations:,} simulations; "
            f"{verdicts.count('passed')} checks passed, {verdicts.count('failed')} failed)"
        )


def named_draws(
    space: Space, vectors: np.ndarray, decoder: BatchDecoder | None = None
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The samples, and a warning for each parameter that the working precision cannot resolve."""
    samples = (decoder or BatchDecoder(space))(vectors)
    return samples, list(of_parameters({site.name: samples[site.name] for site in space.sites}))
