"""One fit of everything to the simulations near the current posterior.

Rows are chosen by their parameters alone, so the likelihood that they show needs no weights. Three
estimates of it compete: of learned summaries, of the outputs themselves, and the adjusted ABC
sample. Held-out simulations give each an exponent.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from glabcjax.chains.outputs import Simulations
from glabcjax.learning.adjustment import (
    Adjustment,
    abc_weights,
    adjust_nearest,
    choose_width,
    fit_adjustment,
)
from glabcjax.learning.coordinates import Coordinates, dependent_outputs
from glabcjax.learning.likelihood.ensemble import Layers
from glabcjax.learning.likelihood.mixture_density import MixtureDensity, Shape, fit_mixture_density
from glabcjax.learning.likelihood.stacking import Contrast
from glabcjax.learning.likelihood.success import Success, fit_success
from glabcjax.learning.likelihood.tilt import fit_tilt
from glabcjax.learning.measurement import MeasurementError
from glabcjax.learning.standardise import fit_standardiser, some_rows
from glabcjax.learning.summaries.regression import fit_summaries
from glabcjax.learning.summaries.transforms import dequantise, fit_transform
from glabcjax.model.candidates import effective_size
from glabcjax.model.decoding import Parameters
from glabcjax.proposals import batched
from glabcjax.proposals.families import Defensive
from glabcjax.proposals.mixture import Tailed
from glabcjax.runtime.devices import in_thread
from glabcjax.storage.frozen.scaling import OutputTransform
from glabcjax.storage.frozen.summaries import Summaries

ESTIMATES = ("summaries", "outputs", "adjustment")
HELD_OUT = 8  # one simulation in this many trains nothing, in any round
FEWEST_ROWS = 200  # taken from the nearest, if the region holds fewer
LEAST_SUCCESSES = 24  # below which nothing can be fitted
MOST_CORRELATED, MOST_INDEPENDENT = 20, 256  # outputs whose own density is learnt, in either way
SCREENING_LEVEL = 0.02  # the chance of keeping any output that is unrelated to the parameters
BANK = 1024  # parameter sets that a held-out data set's own must stand out from
# These bound a round's fit at a few seconds, and the last fit at about half a minute.
ROUND_ROWS, ROUND_ELEMENTS, ROUND_STEPS, ROUND_JUDGED = (4000, 12_000), 2**21, (300, 600), 300
LAST_ROWS, LAST_ELEMENTS, LAST_STEPS, LAST_JUDGED = 2**17, 2**25, (1500, 6000), 1000
OUTSIDE = 0.005  # the share of a proposal's Gaussians that lies outside its region


class Region(NamedTuple):
    """Where a proposal put nearly all its draws, and so where a fit can be believed."""

    mixture: Tailed
    level: float

    @classmethod
    def of(cls, rng: np.random.Generator, proposal: Defensive | Tailed) -> "Region":
        mixture: Any = proposal if isinstance(proposal, Tailed) else proposal.fitted
        levels = batched.log_prob(mixture, batched.sample(rng, mixture, 4096, False), False)
        return cls(mixture, float(np.quantile(levels, OUTSIDE)))

    def depth(self, vectors: np.ndarray) -> np.ndarray:
        """Positive inside. Outside it falls as the log density of the nearest Gaussian does."""
        return batched.log_prob(self.mixture, vectors, False) - self.level


class Observation(NamedTuple):
    values: np.ndarray  # the flat summary of the observed data
    layout: list[np.ndarray]  # the flat positions of each of its arrays; -1 where it has a gap


class Effort(NamedTuple):
    most_rows: int
    steps: int
    judged: int  # held-out data sets
    estimates: tuple[str, ...]
    tilts: bool = False
    keep_going: Callable[[], bool] = lambda: True


def full_effort(rows: Simulations, estimates: tuple[str, ...]) -> Effort:
    """For the fit that gives the answer."""
    size, width = rows.gaps.shape
    steps = int(np.clip(0.3 * size, *LAST_STEPS))
    return Effort(min(LAST_ROWS, LAST_ELEMENTS // width), steps, LAST_JUDGED, estimates, tilts=True)


def round_effort(rows: Simulations, estimates: tuple[str, ...]) -> Effort:
    """For a fit that only has to place the next proposal."""
    size, width = rows.gaps.shape
    most, steps = np.clip(ROUND_ELEMENTS // width, *ROUND_ROWS), np.clip(0.1 * size, *ROUND_STEPS)
    return Effort(int(most), int(steps), ROUND_JUDGED, estimates)


class Estimate(NamedTuple):
    """A likelihood of some view of the gaps."""

    view: Any  # a function of rows of gaps
    density: MixtureDensity | Adjustment
    observed: np.ndarray


class Fit(NamedTuple):
    coordinates: Coordinates
    region: Region | None
    summaries: Summaries
    estimates: dict[str, Estimate]
    success: Success | None
    weights: dict[str, float]
    scores: dict[str, float]  # of each estimate alone, in nats
    ranks: np.ndarray  # of held-out parameters in their posteriors
    rows: Simulations  # that it was fitted to
    tilt: np.ndarray
    guesses: np.ndarray  # vectors near the posterior, found without the likelihood

    def log_likelihood(self, parameters: Parameters, power: float = 1.0) -> np.ndarray:
        """At the observed data. It falls outside the region, whatever the networks say."""
        inputs = self.coordinates(parameters)
        total = power * inputs @ self.tilt
        for name, weight in self.weights.items():
            if weight:
                _, density, observed = self.estimates[name]
                given: Any = parameters if isinstance(density, Adjustment) else inputs
                total += power * weight * density.log_likelihood(given, observed)
        if self.success is not None:
            total += self.success.log_chance(inputs)
        if self.region is not None:
            total += np.minimum(self.region.depth(parameters.vector), 0)
        return total

    def disagreement(self, parameters: Parameters) -> float:
        """The spread, over these points, of a member's log likelihood less the ensemble's.

        It is taken before any flattening, which would make the worst fits seem to agree best.
        """
        inputs = self.coordinates(parameters)
        members = [
            self.weights[name] * density.by_member(inputs, observed)
            for name, (_, density, observed) in self.estimates.items()
            if self.weights[name] and isinstance(density, MixtureDensity)
        ]
        if not members:
            return np.nan
        total = np.sum(members, axis=0) / sum(self.weights.values())
        return float((total - total.mean(axis=0)).std(axis=1).mean())

    def contrast(self, rows: Simulations, bank: Parameters) -> Contrast:
        pairs = []
        for view, density, _ in self.estimates.values():
            convert: Any = (
                (lambda given: given) if isinstance(density, Adjustment) else self.coordinates
            )
            own, others = convert(rows.parameters), convert(bank)
            values = view(rows.gaps)
            pairs.append((density.log_likelihood(own, values), density.crossed(others, values)))
        return Contrast.of(pairs)

    @property
    def networks(self) -> dict[str, tuple[Shape, Layers]]:
        densities = {name: estimate.density for name, estimate in self.estimates.items()}
        return {
            n: (d.shape, d.layers) for n, d in densities.items() if isinstance(d, MixtureDensity)
        }


def learn(
    rng: np.random.Generator,
    simulations: Simulations,
    observation: Observation,
    region: Region | None,
    networks: dict[str, tuple[Shape, Layers]],
    effort: Effort,
    error: MeasurementError | None = None,
) -> Fit | None:
    """None if too few simulations have succeeded."""
    index = _choose_rows(simulations, region, effort.most_rows)
    tried = simulations.rows(index)
    succeeded, trains = tried.succeeded, index % HELD_OUT > 0
    if (succeeded & trains).sum() < LEAST_SUCCESSES or (succeeded & ~trains).sum() < 2:
        return None
    rows, training = tried.rows(succeeded), trains[succeeded]
    rows = rows if error is None else rows._replace(gaps=error(rng, rows.gaps))
    few = rows.rows(some_rows(np.arange(rows.size)))
    coordinates = Coordinates.of(few.parameters, fit_standardiser(few.gaps)(few.gaps))
    transform = fit_transform(rng, coordinates(few.parameters), few.gaps, observation.values)
    coordinates = Coordinates.of(few.parameters, transform(few.gaps))
    inputs, origin = coordinates(rows.parameters), np.zeros_like(rows.gaps[:1])
    summaries, values = fit_summaries(inputs, rows.gaps, transform, *observation, training)
    observed, estimates = summaries(origin), {}
    distances = np.linalg.norm(values - observed, axis=1)

    def density(
        rng: np.random.Generator, name: str, values: np.ndarray, correlated: bool
    ) -> MixtureDensity:
        shape, previous = networks.get(name, (None, None))
        return fit_mixture_density(
            rng,
            inputs,
            values,
            training,
            correlated=correlated,
            previous=previous,
            shape=shape,
            spare=max(inputs.shape[1] + 2 - values.shape[1], 0) if name == "summaries" else 0,
            steps=effort.steps,
            keep_going=effort.keep_going,
        )

    of_summaries: Callable[[], MixtureDensity] = functools.partial(
        density, rng, "summaries", values, True
    )
    if "outputs" in effort.estimates:
        kept = _relevant_outputs(simulations, few, transform)
        if 0 < len(kept) <= MOST_INDEPENDENT:

            def view(gaps: np.ndarray) -> np.ndarray:
                return transform(dequantise(rng, gaps, transform.is_count))[:, kept]

            if "summaries" in effort.estimates:  # training leaves a core idle, so both run at once
                own = np.random.default_rng(rng.integers(2**63))
                of_summaries = in_thread(functools.partial(density, own, "summaries", values, True))
            fitted = density(rng, "outputs", view(rows.gaps), len(kept) <= MOST_CORRELATED)
            estimates["outputs"] = Estimate(view, fitted, transform(origin)[:, kept])
    if "adjustment" in effort.estimates:
        views: list[Any] = [(summaries, values)]
        if rows.gaps.shape[1] <= 2 * inputs.shape[1]:  # too few for summaries to be much shorter
            views.append((transform, transform(rows.gaps)))
        last = rows.stage == rows.stage.max()
        estimates |= _adjusted(
            rng, rows.rows(last), training[last], [(v, own[last]) for v, own in views]
        )
    if "summaries" in effort.estimates or not estimates:
        estimates["summaries"] = Estimate(summaries, of_summaries(), observed)
    success = None
    if not succeeded.all():
        everywhere = coordinates(tried.parameters)
        success = fit_success(rng, everywhere, succeeded, trains, effort.steps, effort.keep_going)

    fit = Fit(
        coordinates,
        region,
        summaries,
        estimates,
        success,
        {},
        {},
        np.zeros(0),
        rows,
        np.zeros(inputs.shape[1]),
        adjust_nearest(rows.vector, values - observed),
    )
    held = np.flatnonzero(~training)
    held = held[
        np.argsort(distances[held])[: max(len(held) * 2 // 3, 100)]
    ]  # data like the observed
    judged = rows.rows(rng.permutation(held)[: effort.judged])
    bank = rows.parameters.rows(rng.permutation(np.flatnonzero(training))[:BANK])
    contrast = fit.contrast(judged, bank)
    weights = contrast.best_weights()

    def crossed(index: np.ndarray) -> np.ndarray:
        total, group = np.zeros((len(index), len(index))), rows.rows(index)
        for weight, (view, fitted, _) in zip(weights, estimates.values()):
            if weight:
                given: Any = group.parameters if isinstance(fitted, Adjustment) else inputs[index]
                total += weight * fitted.crossed(
                    given, values[index] if view is summaries else view(group.gaps)
                )
        return total

    return fit._replace(
        tilt=fit_tilt(rng, crossed, inputs, values - observed) if effort.tilts else fit.tilt,
        weights=dict(zip(estimates, weights.tolist())),
        scores=dict(zip(estimates, contrast.scores().tolist())),
        ranks=contrast.ranks(rng, weights, judged.natural, bank.natural),
    )


def _adjusted(
    rng: np.random.Generator, rows: Simulations, training: np.ndarray, views: list[Any]
) -> dict[str, Estimate]:
    """The adjustment on the view that better predicts held-out parameters, if any fits."""
    origin, found = np.zeros_like(rows.gaps[:1]), []
    view, values = views[-1]
    distances = np.linalg.norm(values - view(origin), axis=1)
    weights = abc_weights(
        distances, rows.log_ratio, choose_width(distances, rows.log_ratio, rows.size / 3)
    )
    for view, values in views:
        if effective_size(weights[training]) > 2 * (rows.vector.shape[1] + values.shape[1]):
            fit = fit_adjustment(rng, rows.vector[training], values[training], weights[training])
            score = weights[~training] @ fit.log_density(rows.vector[~training], values[~training])
            found.append((score, Estimate(view, fit, view(origin))))
    return {"adjustment": max(found, key=lambda pair: pair[0])[1]} if found else {}


def _choose_rows(simulations: Simulations, region: Region | None, most: int) -> np.ndarray:
    if region is None:
        return np.arange(simulations.size)[-most:]
    depths = region.depth(simulations.vector)
    fewest = FEWEST_ROWS + 10 * simulations.vector.shape[1]
    lowest = np.sort(depths[simulations.succeeded])[::-1][:fewest].min(initial=0)
    return np.flatnonzero(depths >= lowest - 1)[-most:]


def _relevant_outputs(
    everything: Simulations, near: Simulations, transform: OutputTransform
) -> np.ndarray:
    """The outputs that vary and, if those are many, depend on the parameters here or anywhere."""
    kept = np.isfinite(transform.standard.spread) & (np.ptp(near.gaps, axis=0) > 0)
    if kept.sum() > MOST_CORRELATED:
        first = everything.rows(np.flatnonzero(everything.succeeded)[:4000])
        tests = [
            dependent_outputs(rows.vector, rows.gaps, SCREENING_LEVEL) for rows in (first, near)
        ]
        kept &= tests[0] | tests[1]
    return np.flatnonzero(kept)
