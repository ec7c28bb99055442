"""Which sampler an exact run takes. Each hands over to the next if it stalls."""

import contextlib

import numpy as np

from glabcjax.basics.streams import Stream
from glabcjax.exact.answer import Answer
from glabcjax.exact.hamiltonian import GradientChains
from glabcjax.exact.importance import ImportanceRounds
from glabcjax.exact.population import TemperedPopulation
from glabcjax.exact.slopes import NoGradient, may_differentiate
from glabcjax.exact.weigher import Stalled, Unaffordable, Weigher
from glabcjax.model.candidates import normalise, resample

# The most parameters for each.
BEFORE_GRADIENTS = 12  # importance sampling, which finds narrow modes and compiles less
BY_IMPORTANCE = 24
BY_POPULATION = 64
STARTS = 1024  # that gradient chains choose from


def sample_exactly(weigher: Weigher, stream: Stream) -> Answer:
    size = weigher.model.space.size
    has_gradient = may_differentiate(weigher)
    reason = f"its {size:,} parameters are too many for a weight that has no gradient"
    if has_gradient and size > BEFORE_GRADIENTS:
        try:
            return GradientChains(weigher, stream.child("gradients").generator()).run()
        except (NoGradient, Stalled) as error:
            reason = str(error) or reason
        has_gradient = False
    if size > BY_POPULATION:
        raise Unaffordable(reason)

    pool, power = None, 0.0
    if size <= BY_IMPORTANCE:
        rounds = ImportanceRounds(weigher, stream.child("rounds"))
        with contextlib.suppress(Stalled):
            return rounds.run()
        if rounds.power and rounds.pool.sources and rounds.pool.rows.size > 4 * size:
            pool, power = rounds.pool.rows, rounds.power
    rng = stream.child("chains").generator()
    if has_gradient:
        starts = None
        if pool is not None:
            weights = normalise(rounds.log_weights(power))
            starts = pool.vector[resample(rng, np.sqrt(weights), STARTS)]
        with contextlib.suppress(NoGradient, Stalled):
            return GradientChains(weigher, rng, starts).run()
    try:
        return TemperedPopulation(weigher, rng, pool, power).run()
    except Stalled as error:
        raise Unaffordable(str(error)) from None
