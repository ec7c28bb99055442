"""Compiling the scorer and the sampler on a spare core, while the first networks are trained."""

from collections.abc import Sequence

from glabcjax.basics.streams import Stream
from glabcjax.chains.outputs import Simulations
from glabcjax.learning.estimators.base import Estimator
from glabcjax.learning.fit import Fit
from glabcjax.learning.learner import learn
from glabcjax.learning.lesson import Effort, Observation
from glabcjax.learning.region import Region, blank_mixture
from glabcjax.learning.sampling.moves import Sampling
from glabcjax.learning.sampling.tempering import TemperedChains
from glabcjax.model.space import Space

ROWS = 2000


def rehearse(
    space: Space,
    rows: Simulations,
    observation: Observation,
    kinds: Sequence[type[Estimator]],
    sampling: Sampling,
) -> Fit | None:
    """An untrained fit with the parts of a last one, so that one sampler serves every round."""
    stream = Stream((0,))
    rng = stream.generator()
    rows = rows.rows(slice(-ROWS, None))
    effort = Effort.of(rows, is_last=True)._replace(steps=0, judged=1, tilts=False)
    region = Region.proposed(rng, space.size, None)
    learned = learn(stream, space, rows, observation, region, kinds, {}, effort)
    if learned is None:
        return None
    likelihood = learned.fit.given(observation.values)
    mover = TemperedChains(rng, space, likelihood, None, sampling).mover
    chains = mover.weigh(rows.vector[rng.integers(rows.size, size=sampling.chains)])
    mover.mix(chains, blank_mixture(space.size), 0.0, 0.0)
    return learned.fit
