"""A learned distance: rounds of learning in warm-up, whose summaries are then frozen."""

import os

from glabcjax.basics.streams import Stream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.learning.estimators import ImageDensity, RowDensity
from glabcjax.learning.rounds.loop import Rounds
from glabcjax.learning.rounds.schedule import MOST_ELEMENTS, require_room
from glabcjax.learning.rounds.state import RoundsJournal
from glabcjax.model.comparison import LEARNED
from glabcjax.model.model import Model
from glabcjax.proposals.families import Defensive
from glabcjax.storage.folder import Folder

SHARE = 0.35  # of the budget and the time
MOST = 60_000  # simulations: more would not improve the summaries
SPARE_OUTPUTS = 3  # beyond two for each parameter, that are still compared as they are


def with_default_distance(model: Model, checkpoint: str | os.PathLike[str] | None) -> Model:
    """The model, with its distance to be learnt if it states nothing and its data are long.

    No simulation comes near many raw outputs at once, so the nearest are those with least noise.
    A run that began under another distance keeps it.
    """
    is_long = model.comparison.present.sum() > 2 * model.space.size + SPARE_OUTPUTS
    if model.states_comparison or model.epsilon is not None or not is_long:
        return model
    if model.comparison.name == LEARNED:
        return model
    manifest = None if checkpoint is None else Folder(checkpoint).read_manifest()
    if manifest and manifest.get("identity", {}).get("distance") == model.comparison.name:
        return model
    return model.with_learned(None)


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
