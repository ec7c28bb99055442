"""What `infer` returns."""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glabcjax.basics.checks import warn, whole
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import Stream
from glabcjax.chains.calls import TRIALS, StoredCalls
from glabcjax.learning.criticism.replay import Replay
from glabcjax.learning.fit import Fit
from glabcjax.learning.measurement import MeasurementError
from glabcjax.model.candidates import resample
from glabcjax.model.model import Model, as_prior
from glabcjax.model.space import Space
from glabcjax.model.weights.base import Path
from glabcjax.model.weights.state_space import StateSpace
from glabcjax.results import export, report
from glabcjax.results.diagnostics.checks import Check, failures, table
from glabcjax.results.draws import NUM_CHAINS, NUM_DRAWS, named_draws
from glabcjax.results.prediction import by_value, gaps, onwards, paths, predictive, reweighing
from glabcjax.results.prediction.axes import Axes, as_group, axes_of
from glabcjax.results.prediction.basis import Basis, flat_vectors
from glabcjax.results.prediction.criticism import Criticism
from glabcjax.results.prediction.density import Density
from glabcjax.results.prediction.kept_learnt import KeptLearnt
from glabcjax.results.prediction.origin import Origin
from glabcjax.results.provenance import Provenance, provenance_of
from glabcjax.results.result import Result
from glabcjax.simulators import data
from glabcjax.storage import saved
from glabcjax.storage.codec import encode
from glabcjax.storage.outline import Record

USUAL_DRAWS = 1000
OUT_OF_TIME = (
    "max_seconds allowed only {:,} of the {:,} simulations. With a checkpoint, the same call "
    "again continues."
)
HURRIED = (
    "max_seconds cut short the sampling of the learned posterior, so its draws repeat and may be "
    "off. Allow more time; with a checkpoint, no simulation is run again."
)
ROUGH = (
    "max_seconds left no time for the costlier ways to learn, so the answer may be too "
    "wide or off. Allow more time; with a checkpoint, no simulation is run again."
)
FEW_SIMULATIONS = (
    "With only {:,} simulations, the answer includes the learner's own uncertainty. It may be much "
    "wider than the exact posterior, and lack its finer shape. Raise max_simulations if you can."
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
EXACT_NOTE = (
    "The draws are resampled from an exact sample, so some repeat. `checks` has their effective "
    "number, which an ESS of them would overstate."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior:
    """Draws from an exact or a learned posterior, with the checks that were made of it.

    Attributes:
        samples: parameters and deterministic sites by name, shaped (chain, draw, ...).
        method: "exact" or "learned".
        log_evidence: the log marginal likelihood of an exact answer; None for a learned one.
        log_evidence_error: its Monte Carlo error.
        num_particles: the simulations behind each of an exact answer's last weights.
        num_simulations: every simulation that ran; stored ones are not counted.
        num_failed: how many of those failed or gave NaN or inf.
        abc: the exact ABC `Result` behind a learned answer, or None if the budget allowed no
            chain, or the model was learnt by trial. An exact answer has none.
        simulations: `(params, outputs)`, in the form that `infer` takes. An exact run weighs its
            simulations and keeps none, so they have no rows.
        weights: each estimator's exponent in the likelihood; empty for an exact answer, or if a
            failed check left only the ABC sample.
        warnings: the text of each `SamplingWarning` about the run.
        provenance: the versions, the key and the date of the call that made it.
        fit: the learned likelihood. It is None if exact or once loaded, and may change its form.
    """

    samples: dict[str, np.ndarray]
    num_simulations: int
    num_failed: int
    observed: Any
    abc: Result | None = None
    simulations: tuple[dict[str, np.ndarray], Any]
    tests: Sequence[Check]
    weights: dict[str, float]
    warnings: tuple[str, ...]
    method: str = "learned"
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    num_particles: int | None = None
    model: Model | None = None
    dims: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    fit: Fit | None = None
    provenance: Provenance = dataclasses.field(default_factory=dict)
    _basis: Basis = Basis()
    _criticism: Criticism | None = None
    _error: MeasurementError | None = None  # that the raw data have, and simulations lack
    _axes: Axes = dataclasses.field(default_factory=dict)
    _stored_origin: Origin | None = None  # of one that was loaded
    _calls: StoredCalls | None = None  # by which its simulator is known

    @property
    def checks(self) -> Any:
        """A pandas table of what was tested, with each `figure`, its `limit` and the `verdict`."""
        return table(self.tests)

    def summary(self) -> Any:
        """A pandas table of each scalar's mean, standard deviation and quantiles.

        It has no ESS or Monte Carlo error: those of the draws would not describe the simulations.
        """
        frame = report.moments(self.samples)
        frame.attrs["note"] = self._note
        return frame

    @property
    def surprise(self) -> Any:
        """A pandas table of each observed `value`, its `p_value`, and whether it is `surprising`.

        Rows have the data's own order and labels. `surprising` allows for the number of values, at
        a false discovery rate of 5%. In a series each is judged given the rows before it.
        """
        if self._criticism is None and self._basis.is_exact:
            model = self._to_weigh(self.model, "surprise")
            stream = Stream((0,))
            return by_value.criticise(stream, model, self.samples, self.num_particles)[0].table()
        if self._criticism is None:
            raise ValueError(
                "This posterior has no p-values: it came from exact chains, from a Likelihood of "
                "whole data sets, or from an earlier release."
            )
        return self._criticism.table()

    @lenient()
    def log_prob(self, params: Mapping[str, Any]) -> np.ndarray:
        """The normalised log density, on the parameters' own scales; -inf outside the support.

        The arrays in `params` may have leading axes, which broadcast. An exact answer uses the
        true likelihood, if the model is at hand, is written in JAX and draws nothing to find it.
        Otherwise it uses a mixture that is fitted to the draws.
        """
        return self._density.log_prob(params)

    @property
    @lenient()
    def mode(self) -> dict[str, np.ndarray]:
        """Where `log_prob` is highest."""
        return dict(self._density.mode)

    @lenient()
    def with_prior(self, key: Any, prior: Any) -> "Posterior":
        """The posterior under another prior for the same parameters.

        It uses the likelihood of `log_prob`, and it is an error if the new answer lies beyond
        where that is known. An exact answer stays exact, with its new evidence, if importance
        weights can show that it is. If not, its `method` becomes "learned".
        """
        stream = Stream.from_key(key)
        rng = stream.generator()
        space = Space.of(as_prior(prior))
        size = data.size(self.observed)
        basis, samples, tests = self._basis.under(rng, self.model, self.samples, space, size)
        replaced = {test.name for test in tests}
        stale = {test.message for test in self.tests if test.name in replaced}
        for message in failures(tests):
            warn(message)
        posterior = dataclasses.replace(
            self,
            samples=samples,
            abc=None,
            tests=[*(test for test in self.tests if test.name not in replaced), *tests],
            warnings=(*(text for text in self.warnings if text not in stale), *failures(tests)),
            provenance=provenance_of(stream),
            _basis=basis,
        )
        return self._reweighed(rng, posterior) if basis.is_exact else posterior

    @lenient()
    def predict(
        self, key: Any, simulator: Any = None, *, num_draws: int = USUAL_DRAWS, ahead: Any = None
    ) -> Any:
        """New data sets along a first axis, each simulated at a draw. No budget covers these.

        They know the data only through the parameters. To go on from the data, use `impute`,
        or for a `state_space` give `ahead`.

        Args:
            simulator: by default the model's. Another, such as one with an intervention, gets the
                same parameters and may give data of any shape. A `state_space` runs over the
                data's rows.
            ahead: go on from the hidden state at the data's last row, and give only the rows
                after it. It is their number, their times, or a table of their covariates.
        """
        if ahead is not None:
            return self._go_on(key, num_draws, simulator, ahead)[1]
        draws = predictive.spaced(self.samples, whole("num_draws", num_draws))
        if isinstance(simulator, StateSpace):
            simulator = onwards.over_the_data(
                simulator, self.model, self._axes, draws, self.observed
            )
        if simulator is None and self.model is None:
            raise ValueError("This posterior has no model. Pass its simulator to predict.")
        simulator = self.model if simulator is None else simulator
        model = predictive.model_of(simulator, draws, self.observed, self._origin.schema)
        return model.engine.coding.decode(predictive.simulate_at(model, key, draws))

    @lenient()
    def states(
        self, key: Any, num_draws: int = USUAL_DRAWS, *, simulator: Any = None, ahead: Any = None
    ) -> Any:
        """Paths of a `state_space`'s hidden state given all the data, shaped (draw, row, ...).

        Each is the line of one particle, in a filter at one draw. No budget covers these. With the
        same key and number of draws, `impute` and `predict(ahead=)` give the data of these paths.

        Args:
            simulator: another `state_space` for the rows ahead.
            ahead: as in `predict`, for the states after the data's last row.
        """
        if ahead is not None:
            return self._go_on(key, num_draws, simulator, ahead)[0]
        if simulator is not None:
            raise ValueError("simulator takes over after the data's last row, so it needs ahead=.")
        model = self._to_weigh(self.model, "states")
        if not paths.has_states(model):
            raise ValueError(
                "states needs a state_space. Any other simulator can return what is hidden: give "
                "that as NaN in the data, and call impute."
            )
        return self._paths(key, model, num_draws).states

    @lenient()
    def impute(self, key: Any, num_draws: int = USUAL_DRAWS) -> Any:
        """The data with every gap filled, given the rest, along a first axis.

        To get a hidden state or a forecast, have the simulator return it, give it as NaN in the
        data, and build the model with `missing="ignore"`. An exact answer, and any of a
        `state_space`, runs the model for these. A learned one simulates nothing.
        """
        rng = Stream.from_key(key).generator()
        count = whole("num_draws", num_draws)
        observed = data.flatten(self.observed).astype(float)
        if not np.isnan(observed).any():
            filled = np.tile(observed, (count, 1))
        elif self._runs(self.model):
            model = self._to_weigh(self.model, "impute")
            parts = data.parts(self._paths(key, model, count).filled)
            drawn = np.hstack([part.reshape(count, -1) for part in parts])
            filled = np.where(np.isnan(observed), drawn, observed)
        elif isinstance(self._basis.likelihood, KeptLearnt):
            filled = gaps.of_trials(
                rng, self.observed, self.samples, self._basis, self.model, count
            )
        else:
            filled = gaps.of_data_set(
                rng,
                self.observed,
                self.samples,
                self.simulations,
                self._error,
                self._criticism,
                count,
            )
        filled = data.unflatten(filled, self.observed)
        return filled if self.model is None else self.model.engine.coding.decode(filled)

    @lenient()
    def to_arviz(
        self,
        *,
        posterior_predictive: bool | int = False,
        key: Any = 0,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Any] | None = None,
        log_likelihood: bool = False,
        prior: bool | int = False,
        model: Model | None = None,
    ) -> Any:
        """As `Result.to_arviz`, with a note not to trust ArviZ's diagnostics of these draws.

        Args:
            log_likelihood: add each observed value's, or each trial's, for `arviz.loo`. In a series
                it is given the values before.
        """
        if self.method == "learned":
            warn(NOTE, UserWarning)
        model = self.model if model is None else self._with_model(model).model
        groups = {"posterior": self.samples}
        if log_likelihood:
            groups["log_likelihood"] = self._pointwise(model)
        return export.to_arviz(
            self,
            groups,
            {"note": self._note},
            export.Options(posterior_predictive, prior, key, dims, coords),
            model,
            self._basis.space(model) if prior else None,
            self._axes,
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
            "tests": encode(list(self.tests)),
            "weights": self.weights,
            "method": self.method,
            "log evidence": self.log_evidence,
            "log evidence error": self.log_evidence_error,
            "particles": self.num_particles,
            "warnings": self.warnings,
            "provenance": self.provenance,
            "dims": self.dims,
            "basis": self._basis.to_record(),
            "criticism": None if self._criticism is None else self._criticism.to_record(),
            "axes": self._axes,
            "origin": self._origin.to_record(),
            "calls": encode(self._calls),
            "error": self._error and tuple(self._error),
        }

    def __repr__(self) -> str:
        return report.as_text(self._headline, self.samples, self.warnings)

    def _repr_html_(self) -> str:
        return report.as_html(self._headline, self.samples, self.warnings)

    @functools.cached_property
    def _density(self) -> Density:
        return self._basis.density(self.model, self.samples)

    @functools.cached_property
    @lenient()
    def _origin(self) -> Origin:
        return self._stored_origin or Origin.of(self.model, self._basis, self.samples)

    @lenient()
    def _with_model(self, model: Model) -> "Posterior":
        """The data of one from a `Likelihood` need not be those of its model."""
        observed = None if "likelihood" in self.weights else self.observed
        self._origin.require(model, self._basis, self.samples, observed)
        if self._calls is not None and model is not self.model:
            advice = "Give the model that was fitted. To simulate from another, pass it to predict."
            if self._calls.kind == TRIALS and model.trials is None:
                raise ValueError(f"This posterior was learnt by trial, and model is not. {advice}")
            Replay(model, self._calls, "this posterior", advice).is_confirmed()
        if self._criticism is not None and self._criticism.weighed and model is not self.model:
            by_value.require_same_weights(model, self._criticism.weighed)
        return dataclasses.replace(self, model=model)

    def _runs(self, model: Model | None) -> bool:
        """Whether its gaps and its values' densities come from the model itself."""
        is_of_model = "likelihood" not in self.weights
        return self._basis.is_exact or (is_of_model and paths.has_states(model))

    def _to_weigh(self, model: Model | None, what: str) -> Model:
        """With gaps for the values that a robust fit left out."""
        if "likelihood" in self.weights:
            raise ValueError(f"{what} needs a posterior from infer, and this is a Likelihood's.")
        if model is None:
            raise ValueError(f"{what} runs the model. Call load(folder, model=model).")
        if model.weight is None:
            raise ValueError(f"{what} needs a state_space whose observe has a density.")
        criticism = self._criticism
        if criticism is None or not criticism.is_of_data or not criticism.left_out.any():
            return model
        observed = data.with_gaps(model.observed, criticism.left_out)
        return model._replace(observed=observed, weight=model.weight.for_data(observed))

    def _paths(self, key: Any, model: Model, num_draws: int) -> Path:
        stream = Stream.from_key(key)
        count = whole("num_draws", num_draws)
        return paths.draw_paths(stream, model, self.samples, count, self.num_particles)[1]

    def _go_on(self, key: Any, num_draws: int, simulator: Any, ahead: Any) -> tuple[Any, Any]:
        model = self._to_weigh(self.model, "ahead=")
        process = onwards.after_the_data(simulator, model, ahead)
        stream = Stream.from_key(key)
        count = whole("num_draws", num_draws)
        found = paths.draw_paths(stream, model, self.samples, count, self.num_particles)
        return onwards.go_on(stream.child("ahead"), model, process, *found)

    def _reweighed(self, rng: np.random.Generator, rough: "Posterior") -> "Posterior":
        """`rough` is this exact answer under another prior. It is exact once it has weights."""
        basis = rough._basis
        space = basis.space(self.model)
        answer = None
        if basis.is_true(self.model):
            answer = reweighing.by_likelihood(rng, rough._density)
        if answer is None and self.method == "exact":
            known = reweighing.Known.of(self.tests, self.log_evidence, self.log_evidence_error)
            answer = reweighing.by_prior(self.samples, self._basis.space(self.model), space, known)
        tests = [test for test in rough.tests if test.name != reweighing.ENOUGH]
        if answer is None:
            unknown: dict[str, Any] = {"log_evidence": None, "log_evidence_error": None}
            return dataclasses.replace(rough, method="learned", tests=tests, **unknown)
        vectors = answer.vectors[resample(rng, answer.weights, NUM_CHAINS * NUM_DRAWS)]
        return dataclasses.replace(
            rough,
            samples=named_draws(space, vectors.reshape(NUM_CHAINS, NUM_DRAWS, -1))[0],
            tests=[*tests, *(Check(*diagnostic) for diagnostic in answer.diagnostics)],
            method="exact",
            log_evidence=answer.log_evidence,
            log_evidence_error=answer.log_evidence_error,
        )

    def _pointwise(self, model: Model | None) -> dict[str, np.ndarray]:
        """Shaped (chain, draw, ...)."""
        lead = next(iter(self.samples.values())).shape[:2]
        export.require_room(lead, self.observed)
        kept = self._basis.likelihood
        table: Any = None
        if self._runs(model):
            model = self._to_weigh(model, "log_likelihood")
            table = by_value.pointwise(model, self.samples, self.num_particles)
        elif kept is not None:
            space = self._basis.first_space(model)
            table = kept.pointwise(space, model, flat_vectors(space, self.samples))
        if table is None:
            raise ValueError(
                "This posterior has no log likelihood for each value. It has one if the data are "
                "over a dozen values that infer learnt a density for, or come from a per_trial "
                "model."
            )
        if not isinstance(table, dict):
            like = self.observed if self._criticism is None else self._criticism.values
            table = as_group(data.unflatten(table, like))
        return {name: own.reshape(*lead, *own.shape[1:]) for name, own in table.items()}

    @property
    def _note(self) -> str:
        return EXACT_NOTE if self.method == "exact" else NOTE

    @property
    def _headline(self) -> str:
        verdicts = list(self.checks.verdict)
        method = "exact; " * (self.method == "exact")
        return (
            f"Posterior({', '.join(self.samples)}; {method}{self.num_simulations:,} simulations; "
            f"{verdicts.count('passed')} checks passed, {verdicts.count('failed')} failed)"
        )


def new_posterior(stream: Stream, space: Space, model: Model | None, **fields: Any) -> Posterior:
    """With what follows from the call's key, prior and model. A `Likelihood`'s has no model."""
    if model is not None:
        fields |= {"observed": model.observed, "_axes": axes_of(model.names, model.observed)}
    dims = export.plate_dims(dict(space.dims))
    return Posterior(model=model, dims=dims, provenance=provenance_of(stream), **fields)
