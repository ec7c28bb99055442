"""Compiling the scorer and the sampler on a spare core, while the first networks are trained."""

from collections.abc import Sequence

from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations
from glabcjax.learning.estimators.base import Estimator
from glabcjax.learning.fit import Fit
from glabcjax.learning.learner import learn
from glabcjax.learning.sampling.moves import SamplerConfig
from glabcjax.learning.sampling.tempering import TemperedChains
from glabcjax.learning.training_set import FitConfig, Observation
from glabcjax.learning.truncation import Truncation
from glabcjax.model.space import Space

ROWS = 2000


def precompile_moves(space: Space, sampling: SamplerConfig) -> None:
    """These depend on no fit, so they can be compiled before anything is simulated."""
    rng = Stream((0,)).generator()
    TemperedChains(rng, space, None, None, sampling).mover.precompile()  # type: ignore[arg-type]


def precompile(
    space: Space,
    rows: Simulations,
    observation: Observation,
    kinds: Sequence[type[Estimator]],
    sampling: SamplerConfig,
) -> Fit | None:
    """An untrained fit of the first one's shapes."""
    stream = Stream((0,))
    rng = stream.generator()
    rows = rows.rows(slice(-ROWS, None))
    config = FitConfig.of(rows, is_last=False)._replace(steps=0, judged=1)
    truncation = Truncation.proposed(rng, space.size, None)
    learned = learn(stream, space, rows, observation, truncation, kinds, {}, config)
    if learned is None:
        return None
    likelihood = learned.fit.given(observation.values)
    mover = TemperedChains(rng, space, likelihood, None, sampling).mover
    mover.weigh(rows.vector[:1])
    return learned.fit
