"""`distance="learned"`: rounds of learning in warm-up, whose summaries are then frozen."""

from glabcjax.basics.streams import Stream
from glabcjax.chains.runner import SimulationRunner
from glabcjax.learning.estimators import ImageDensity, RowDensity
from glabcjax.learning.rounds.loop import Rounds
from glabcjax.learning.rounds.schedule import require_room
from glabcjax.learning.rounds.state import RoundsJournal
from glabcjax.model.model import Model
from glabcjax.proposals.families import Defensive

SHARE = 0.35  # of the budget and the time
MOST = 60_000  # simulations: more would not improve the summaries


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
    budget = min(int(SHARE * budget), MOST)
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
