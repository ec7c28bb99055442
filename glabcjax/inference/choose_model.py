"""`choose_model`: the probabilities of several models, by their exact evidence or by learning.

Rounds of learning give each model a proposal q about its posterior. A classifier between the
models' simulations from those gives the ratios of ∫ q L. Each evidence ∫ prior L is that integral
over the posterior mean of q / prior.
"""

import contextlib
import dataclasses
import functools
import itertools
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from glabcjax.basics import checks
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import Stream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.chains.timing import supervised
from glabcjax.checkpoints.rounds import RoundsCheckpoint, open_rounds
from glabcjax.inference.evidence import EXACT, by_evidence, weigh_each
from glabcjax.inference.infer import METHODS
from glabcjax.kernels.base import require_model
from glabcjax.learning.criticism.classifier import Classified, classify
from glabcjax.learning.measurement import is_noise
from glabcjax.learning.rounds.loop import Rounds
from glabcjax.learning.rounds.schedule import require_room, usual_budget
from glabcjax.learning.training_set import Observation
from glabcjax.model.decoding import describe
from glabcjax.model.host_engine import first_error
from glabcjax.model.identity import describe_target, differences
from glabcjax.model.model import Model
from glabcjax.proposals.families import log_ratios
from glabcjax.results.choice import Choice
from glabcjax.results.compare import prior_weights
from glabcjax.results.diagnostics import advice
from glabcjax.results.diagnostics import checks as trust
from glabcjax.results.diagnostics.checks import Check
from glabcjax.results.diagnostics.gaps import require_ignorable_gaps
from glabcjax.results.posterior import NO_NOISE, Posterior
from glabcjax.results.prediction.axes import OBSERVED_NAME
from glabcjax.simulators import lengths
from glabcjax.storage.folder import Folder
from glabcjax.storage.frozen.summaries import Summaries

LEAST_BUDGET = 1000  # for each model
# Shares of it: to find its posterior, and from its prior for the confusion matrix.
FINDING = 0.3
FROM_PRIOR = 0.15
PRIOR_STAGE = 100  # beyond any round's
DESIGN_STAGE = 101
DRAWS = 4096
PROBABLE = 0.05
LEAST_SHARE = 0.003
LEAST_ACCURACY = 0.55
MOST_DISAGREEMENT = 0.15  # in a probability


class _Simulated(NamedTuple):
    """Of one model."""

    from_prior: np.ndarray
    from_design: np.ndarray
    log_correction: float  # its log evidence, less that under the design
    summaries: Summaries
    reproduced: Check
    executed: int
    messages: list[str]


@lenient()
def choose_model(
    key: Any,
    models: Mapping[str, Model],
    *,
    prior: Any = None,
    max_simulations: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    method: str | None = None,
) -> Choice:
    """The checked posterior probabilities of several models of the same data.

    They are exact if `infer` gives every model its evidence, and else all are learnt.

    Args:
        models: a dict of two or more, by name.
        prior: the models' prior weights, by name or in order; they are equal by default.
        max_simulations: a hard cap for all of them together, shared equally; by default
            learning has what `infer` takes for one.
        checkpoint: a folder to save in as the run goes. The same call resumes from it.
        progress: whether to show the bar.
        method: "exact" or "learned", to have that or an error.
    """
    stream = Stream.from_key(key)
    _require_comparable(models)
    weights = dict(zip(models, prior_weights(prior, list(models))))
    cap = max_simulations
    if cap is not None:
        cap = checks.whole("max_simulations", cap, LEAST_BUDGET * len(models))
    found: dict[str, Posterior] | str = "one has no likelihood, or states what to compare"
    spent = 0
    if _tries_exact(models, checkpoint, method):
        kept = 0 if method else LEAST_BUDGET * len(models)  # for the learner
        found, spent = weigh_each(stream, models, cap and cap - kept, checkpoint, progress)
    if not isinstance(found, str):
        later = functools.partial(_only_confusion, stream, models, weights, cap)
        choice = by_evidence(found, weights, spent, later)
    elif method == "exact":
        raise ValueError(f"These models have no exact probabilities, since {found}.")
    else:
        choice = _learned(stream, models, weights, cap and cap - spent, checkpoint, progress)
        choice = dataclasses.replace(choice, num_simulations=choice.num_simulations + spent)
    for message in choice.warnings:
        checks.warn(message)
    return choice


def _tries_exact(models: Mapping[str, Model], checkpoint: Any, method: str | None) -> bool:
    """A folder that was begun by learning goes on so."""
    if method is not None and checks.one_of("method", method, METHODS) == "learned":
        return False
    is_begun = checkpoint is not None and _folder(checkpoint, 0).exists()
    if is_begun and not method and not Path(checkpoint, EXACT).exists():
        return False
    return all(model.is_exact for model in models.values())


@lenient()
def _only_confusion(
    stream: Stream, models: Mapping[str, Model], weights: dict[str, float], cap: int | None
) -> Any:
    return _learned(stream, models, weights, cap, None, False).confusion


def _learned(
    stream: Stream,
    models: Mapping[str, Model],
    weights: dict[str, float],
    cap: int | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
) -> Choice:
    import pandas

    asked = list(models)
    places = _places(asked, checkpoint)
    names = sorted(asked, key=places.__getitem__)
    log_weights = np.log([weights[name] for name in names])
    first = models[names[0]]
    total = usual_budget(first) if cap is None else cap
    budget = checks.whole("max_simulations", total, LEAST_BUDGET * len(names)) // len(names)
    for model in models.values():
        require_room(model, budget * len(names))

    with contextlib.ExitStack() as stack:
        savers = {}
        for name in names:  # all are checked before any goes on
            folder = None if checkpoint is None else _folder(checkpoint, places[name])
            opening = _open(folder, name, models[name], stream.child(places[name]), budget)
            savers[name] = stack.enter_context(opening)
        runs = [
            _simulate(
                stream.child(places[name]), name, models[name], budget, savers[name], progress
            )
            for name in names
        ]
    width = max(run.from_design.shape[1] for run in runs)
    observation = Observation.of(first).widened(width)

    def learn(rows: list[np.ndarray], is_focused: bool) -> Classified:
        padded = [np.pad(own, ((0, 0), (0, width - own.shape[1]))) for own in rows]
        summaries = [run.summaries for run in runs if run.from_design.shape[1] == width]
        rng = stream.child(f"classifier {is_focused}").generator()
        return classify(rng, padded, observation, summaries, is_focused)

    near = learn([run.from_design for run in runs], is_focused=True)
    anywhere = learn([run.from_prior for run in runs], is_focused=False)
    logs = near.observed + [run.log_correction for run in runs] + log_weights
    tests = [
        _some_model_reproduces(runs),
        _tells_apart(anywhere, names),
        _members_agree(softmax(logs, axis=1)),
        _reaches_the_data(near, softmax(logs.mean(axis=0)), names),
    ]
    messages = [*(text for run in runs for text in run.messages), *trust.failures(tests)]
    return Choice(
        pandas.Series(softmax(logs.mean(axis=0)), names, name="probability").loc[asked],
        pandas.DataFrame(
            _confusion(anywhere),
            pandas.Index(names, name="true"),
            pandas.Index(names, name="chosen"),
        ).loc[asked, asked],
        sum(run.executed for run in runs),
        tests,
        tuple(messages),
    )


def _require_comparable(models: Any) -> None:
    if not isinstance(models, Mapping) or len(models) < 2:
        raise TypeError(f"models must be a dict of two or more Models, got {models!r:.80}.")
    for name, model in models.items():
        require_model(model)
        if not is_noise(model) or (model.epsilon and isinstance(model.scale, str)):
            raise ValueError(
                f"The epsilon of {name!r} is no measurement error that all can share. Leave it "
                "out, or use sample and compare_models."
            )
    first, *others = models
    for name in others:
        changed = differences(describe_target(models[first]), describe_target(models[name]))
        if changed := [what for what in changed if what != "covariates"]:
            raise ValueError(
                f"Models {first!r} and {name!r} differ in: {', '.join(changed)}. They must be "
                "compared on the same data, in the same way."
            )


def _folder(checkpoint: str | os.PathLike[str], place: int) -> Path:
    return Path(checkpoint, f"model-{place}")


def _places(names: list[str], checkpoint: str | os.PathLike[str] | None) -> dict[str, int]:
    """Each model's subfolder and stream: those saved under its name, or else the first left."""
    saved = {}
    if checkpoint is not None:
        for place in itertools.count():
            manifest = Folder(_folder(checkpoint, place)).read_manifest()
            if manifest is None:
                break
            saved[manifest.get("name")] = place
    places = {name: saved[repr(name)] for name in names if repr(name) in saved}
    left = (place for place in itertools.count() if place not in places.values())
    return {name: places[name] if name in places else next(left) for name in names}


@contextlib.contextmanager
def _open(
    folder: Path | None, name: str, model: Model, stream: Stream, budget: int
) -> Iterator[RoundsCheckpoint | None]:
    options = {"simulations": None}
    with contextlib.ExitStack() as stack:
        with supervised(model, None, folder):
            opening = open_rounds(folder, model, stream, "choose_model", options, budget)
            saver = stack.enter_context(opening)
        if saver:
            saver.archive.manifest["name"] = repr(name)
        yield saver


def _simulate(
    stream: Stream,
    name: str,
    model: Model,
    budget: int,
    saver: RoundsCheckpoint | None,
    progress: bool,
) -> _Simulated:
    with supervised(model, None, saver) as deadline, contextlib.ExitStack() as closing:
        if saver:
            closing.callback(saver.save)  # before SIGTERM takes its course
        runner = SimulationRunner(model, budget / 4, limit=budget, progress=progress)
        with runner.bar:
            rounds = Rounds(
                runner, model, stream, saver, deadline, None, None, model.allows_any_length
            )
            store = rounds.store
            finding = int(FINDING * budget)
            state = rounds.run((saver and saver.state()) or rounds.first_state(finding), finding)
            runner.announce(f"simulating {name}")
            rounds.simulate(
                state._replace(stage=PRIOR_STAGE, proposal=None), int(FROM_PRIOR * budget), deadline
            )
            state = state._replace(stage=DESIGN_STAGE)
            rounds.simulate(state, int(runner.remaining) + store.count(DESIGN_STAGE), deadline)
            learned = rounds.fitter.fit(state, is_last=True, without=PRIOR_STAGE)
            if learned is None:
                raise ValueError(
                    f"Too few simulations of {name!r} succeeded to learn from. Check the simulator "
                    "on a draw from the prior." + first_error(model)
                )
            draws = describe(model.space, rounds.fitter.draw(learned, state, DRAWS))
            require_ignorable_gaps(model, store.decoder(draws.vector[None]))

    rng = stream.child("errors").generator()
    design = store.of_stage(DESIGN_STAGE)
    # Stored ratios include the share of the proposal that fell inside the prior's support.
    inside = np.median(design.log_ratio - log_ratios(state.proposal, design.parameters))
    log_mean = logsumexp(-log_ratios(state.proposal, draws) - inside) - np.log(len(draws.vector))
    outputs = [store.of_stage(PRIOR_STAGE).outputs, design.outputs]
    if state.error is not None:
        outputs = [state.error(rng, own) for own in outputs]
    labels = lengths.labels(model.comparison.target, OBSERVED_NAME)
    gaps = rounds.fitter.observation.gaps(learned.rows.outputs[-DRAWS:])
    failures = list(advice.of_failures(runner.failed, runner.executed, model))
    if state.error is not None and not model.epsilon:
        failures.append(NO_NOISE)
    return _Simulated(
        from_prior=outputs[0],
        from_design=outputs[1],
        log_correction=-log_mean,
        summaries=learned.summaries,
        reproduced=trust.reproduces_data(gaps, labels, learned.summaries),
        executed=runner.executed,
        messages=[f"For {name!r}: {text}" for text in failures],
    )


def _some_model_reproduces(runs: list[_Simulated]) -> Check:
    best = min((run.reproduced for run in runs), key=lambda test: (not test.passed, test.figure))
    message = (
        "No model can produce the data, so these probabilities only rank failures, and roughly. "
        f"Of the nearest: {best.message}"
    )
    return best._replace(name="some model can produce the data", message=message)


def _tells_apart(classified: Classified, names: list[str]) -> Check:
    """The figure is the accuracy between the two models that are most alike."""
    _, logs, labels = classified
    worst = Check("the models can be told apart", np.nan, LEAST_ACCURACY)
    for first, second in itertools.combinations(range(len(names)), 2):
        hits = [
            logs[labels == a, a] > logs[labels == a, b]
            for a, b in ((first, second), (second, first))
        ]
        fewest = min(map(len, hits))
        if not fewest:
            continue
        accuracy = float(np.mean([own.mean() for own in hits]))
        limit = max(LEAST_ACCURACY, 0.5 + 2.5 * (8 * fewest) ** -0.5)
        if not accuracy - limit >= worst.figure - worst.limit:
            message = (
                f"It cannot tell {names[first]!r} and {names[second]!r} apart: it is right for "
                f"{accuracy:.0%} of their held-out simulations. They may predict the same data, or "
                "differ in a way that was not learnt."
            )
            worst = Check(worst.name, accuracy, limit, accuracy >= limit, message)
    return worst


def _reaches_the_data(near: Classified, probabilities: np.ndarray, names: list[str]) -> Check:
    """The figure is the least share that a probable model has of the simulations like the data."""
    shares = np.where(probabilities > PROBABLE, softmax(near.observed.mean(axis=0)), 1)
    least = int(shares.argmin())
    message = (
        f"{names[least]!r} has hardly any simulations like the data, and is probable only because "
        "the other priors are vague. Its probability is an extrapolation, and may be far too high."
    )
    passed = bool(shares[least] >= LEAST_SHARE)
    return Check(
        "the probable models reach the data", float(shares[least]), LEAST_SHARE, passed, message
    )


def _members_agree(probabilities: np.ndarray) -> Check:
    gap = float(np.ptp(probabilities, axis=0).max())
    message = (
        f"Classifiers that were trained alike differ by {gap:.2f} in a probability. Raise "
        "max_simulations."
    )
    return Check("the networks agree", gap, MOST_DISAGREEMENT, gap <= MOST_DISAGREEMENT, message)


def _confusion(classified: Classified) -> np.ndarray:
    counts = np.zeros((classified.checking.shape[1],) * 2)
    np.add.at(counts, (classified.labels, classified.checking.argmax(axis=1)), 1)
    return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
