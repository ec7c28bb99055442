"""A learned distance: rounds of learning in warm-up, whose summaries are then frozen."""

import os

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.learning.estimators import ImageDensity, RowDensity
from glabcjax.learning.rounds.loop import Rounds
from glabcjax.learning.rounds.schedule import MOST_ELEMENTS, require_room
from glabcjax.learning.rounds.state import RoundsJournal
from glabcjax.model.comparison import LEARNED
from glabcjax.model.decoding import draw_prior
from glabcjax.model.model import Model
from glabcjax.proposals.families import Defensive
from glabcjax.storage.folder import Folder

SHARE = 0.35  # of the budget and the time
MOST = 60_000  # simulations: more would not improve the summaries
SPARE_OUTPUTS = 3  # beyond two for each parameter, that are still compared as they are
PILOT = 64  # simulations, in pairs that show each output's noise to within a fifth
UNEVEN = 4  # times another output's noise
SCALED = "auto"


def is_open(model: Model) -> bool:
    """Whether the choice of its distance is left to us."""
    states = model.states_comparison or model.epsilon is not None
    return not states and model.comparison.name != LEARNED


def is_long(model: Model) -> bool:
    """No simulation comes near many raw outputs at once, so the nearest have the least noise."""
    return model.comparison.present.sum() > 2 * model.space.size + SPARE_OUTPUTS


def with_default_distance(
    model: Model, remedy: str | None, checkpoint: str | os.PathLike[str] | None
) -> Model:
    """The model under the `remedy` for its outputs, if it is open. A saved run keeps its own."""
    if not is_open(model):
        return model
    remedy = LEARNED if is_long(model) else remedy
    if manifest := None if checkpoint is None else Folder(checkpoint).read_manifest():
        identity = manifest.get("identity", {})
        remedy = SCALED if identity.get("scale") == SCALED else identity.get("distance")
    if remedy == SCALED:
        return model.with_flat_scale(np.full(model.comparison.scale.size, np.nan))
    return model.with_learned(None) if remedy == LEARNED else model


def choose_remedy(runner: SimulationRunner, model: Model, stream: Stream) -> str | None:
    """The noisiest output sets epsilon, which then drowns any that is much more precise.

    A learned distance counts in units of noise, so an output with none would drown the rest.
    """
    vectors = draw_prior(model.space, stream.generator(), PILOT // 2)
    rows = runner.at(model, vectors.repeat(2, axis=0), stream.child("pairs"))
    succeeded = np.isfinite(rows.distance).reshape(-1, 2).all(axis=1)
    pairs = rows.summary.reshape(len(vectors), 2, -1)[succeeded].astype(float)
    pairs = pairs[..., (pairs != pairs[:1, :1]).any(axis=(0, 1))]
    if pairs.shape[2] < 2:
        return None
    noise = abs(pairs[:, 0] - pairs[:, 1])
    if not noise.any(axis=0).all():
        return SCALED
    usual = np.median(noise, axis=0)
    usual = np.where(usual > 0, usual, noise.mean(axis=0))
    return LEARNED if usual.max() > UNEVEN * usual.min() else None


def learn_distance(
    runner: SimulationRunner,
    model: Model,
    budget: int,
    stream: Stream,
    journal: RoundsJournal | None,
) -> tuple[Model, Defensive | None]:
    """The model under its learned distance, and a proposal for the region where that holds.

    None of these simulations is used again, since a chain is exact only on those that did not
    train its distance.
    """
    if not model.comparison.is_unlearned:
        return model, None
    budget = min(int(SHARE * budget), MOST, MOST_ELEMENTS // model.comparison.scale.size)
    plain = model.with_epsilon(None)
    require_room(model, budget)
    rounds = Rounds(runner, plain, stream, journal, runner.deadline.share(SHARE))
    # Only the regression summaries are kept, so what sees more would narrow the rounds too far.
    keener = ImageDensity, RowDensity
    rounds.fitter.kinds = [
        own for own in rounds.fitter.kinds if not own.is_density and own not in keener
    ]
    state = (journal.state() if journal else None) or rounds.first_state(budget)
    if state.rounds_left:
        state = rounds.refit(rounds.run(state, budget))
        if journal:
            journal.save(state)
    if state.summaries is None:
        raise ValueError(
            f"Too few of {runner.executed:,} simulations succeeded to learn a distance from. Raise "
            "max_simulations, or check the simulator on a draw from the prior."
        )
    runner.announce("warm-up")
    return model.with_learned(state.summaries), state.proposal
