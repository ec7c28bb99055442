"""Any SciPy distribution of one variable, tabulated so that JAX can draw and evaluate it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from numpyro.distributions import Distribution, biject_to, constraints
from scipy import special

TAIL = 6.0  # normal scores are tabulated this far out, where a tail holds 1e-9
BEND = 5e-4  # of a piece's rise. It keeps the density within about 0.3%
FLAT = 1e-5  # a piece that rises less holds too little to refine
MOST_KNOTS = 2**13
MOST_ROUNDS = 24
MOST_INTEGERS = 2**20

Function = Callable[[np.ndarray], np.ndarray]


class Functions(NamedTuple):
    """What both of SciPy's interfaces offer, under the newer names."""

    cdf: Function
    ccdf: Function
    icdf: Function
    iccdf: Function
    pmf: Function | None  # None if it is continuous
    low: np.ndarray
    high: np.ndarray


class Tabulated(Distribution):
    """The unconstrained value is a piecewise linear function of a standard normal score."""

    pytree_data_fields = ("knots", "scores", "_support")

    def __init__(self, knots: np.ndarray, scores: np.ndarray, support: Any) -> None:
        self.knots = knots
        self.scores = scores
        self._support = support
        super().__init__(knots.shape[:-1], validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        score = jax.random.normal(key, sample_shape + self.batch_shape)
        return biject_to(self.support)(_along(score, self.scores, self.knots)[0])

    def log_prob(self, value: Array) -> Array:
        bijection = biject_to(self.support)
        free = bijection.inv(value)
        score, slope = _along(free, self.knots, self.scores)
        return norm.logpdf(score) + jnp.log(slope) - bijection.log_abs_det_jacobian(free, value)


class Counted(Distribution):
    """Consecutive integers from `first`, with these probabilities."""

    pytree_data_fields = ("masses", "first")

    def __init__(self, masses: np.ndarray, first: np.ndarray) -> None:
        self.masses = masses
        self.first = first
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.integer_interval(self.first, self.first + len(self.masses) - 1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.first + jax.random.choice(key, len(self.masses), sample_shape, p=self.masses)

    def log_prob(self, value: Array) -> Array:
        return jnp.log(jnp.asarray(self.masses)[jnp.asarray(value - self.first, int)])


def tabulate(argument: str, functions: Functions) -> Distribution:
    with np.errstate(all="ignore"):
        if functions.pmf is not None:
            return _count(argument, functions, functions.pmf)
        return _interpolate(argument, functions)


def _count(argument: str, functions: Functions, pmf: Function) -> Counted:
    if np.ndim(functions.low):
        raise TypeError(
            f"{argument} is a discrete SciPy distribution with arrays as arguments. Give each "
            "entry a name of its own, or use a NumPyro distribution."
        )
    tail = special.ndtr(-TAIL)
    # SciPy finds a far quantile by summing masses, which may never end in a heavy tail.
    middle = functions.icdf(np.asarray(0.5))
    integers = middle + np.arange(-MOST_INTEGERS // 2, MOST_INTEGERS // 2)
    for reach in (2**7, 2**13, MOST_INTEGERS):
        near = integers[abs(integers - middle) < reach]
        masses = np.nan_to_num(pmf(near))
        if masses.sum() > 1 - tail and middle % 1 == 0:
            first, last = np.flatnonzero(masses > tail**2)[[0, -1]]
            return Counted(masses[first : last + 1], np.asarray(near[first], int))
    raise ValueError(
        f"{argument} does not lie on {MOST_INTEGERS:,} consecutive integers or fewer. Use a "
        "continuous prior, and round it in the simulator."
    )


def _interpolate(argument: str, functions: Functions) -> Tabulated:
    support, to_free, from_free = _unconstrain(argument, functions.low, functions.high)
    is_falling = isinstance(support, constraints.less_than)

    def score_of(free: np.ndarray) -> np.ndarray:
        value = from_free(free)
        below = functions.cdf(value)
        score = np.where(below < 0.5, special.ndtri(below), -special.ndtri(functions.ccdf(value)))
        return -score if is_falling else score

    tails = special.ndtr(np.linspace(-TAIL, -0.1, 30)).reshape(-1, *[1] * np.ndim(functions.low))
    knots = to_free(np.concatenate([functions.icdf(tails), functions.iccdf(tails[::-1])]))
    knots = np.sort(knots, axis=0)
    scores = score_of(knots)
    usable = _in_all(np.isfinite(knots) & np.isfinite(scores))
    knots = knots[usable]
    scores = scores[usable]
    if len(knots) < 2 or scores[0].max() > -3 or scores[-1].min() < 3:
        raise ValueError(
            f"{argument} has quantiles that SciPy cannot tell from the edge of its support. Use a "
            "less extreme prior, or one on the parameter's logarithm or logit."
        )
    for _ in range(MOST_ROUNDS):
        rises = np.diff(scores, axis=0)
        between = knots[:-1] + 0.45 * np.diff(knots, axis=0)  # off centre, as a bend may be odd
        found = score_of(between)
        is_bent = (abs(found - scores[:-1] - 0.45 * rises) > BEND * rises) & (rises > FLAT)
        pieces = np.flatnonzero(~_in_all(~is_bent) & _in_all(np.isfinite(found)))
        if not len(pieces) or len(knots) > MOST_KNOTS:
            break
        knots = np.insert(knots, pieces + 1, between[pieces], axis=0)
        scores = np.insert(scores, pieces + 1, found[pieces], axis=0)
    scores = np.maximum.accumulate(scores, axis=0)
    return Tabulated(np.moveaxis(knots, 0, -1), np.moveaxis(scores, 0, -1), support)


def _unconstrain(
    argument: str, low: np.ndarray, high: np.ndarray
) -> tuple[Any, Function, Function]:
    """The support, and NumPyro's bijection for it in double precision: from it, and to it."""
    if np.isinf(low).all() and np.isinf(high).all():
        return constraints.real, np.asarray, np.asarray
    if np.isfinite(low).all() and np.isinf(high).all():
        return constraints.greater_than(low), lambda x: np.log(x - low), lambda y: low + np.exp(y)
    if np.isinf(low).all() and np.isfinite(high).all():
        return constraints.less_than(high), lambda x: np.log(high - x), lambda y: high - np.exp(y)
    if np.isfinite(low).all() and np.isfinite(high).all():
        return (
            constraints.interval(low, high),
            lambda x: np.log(x - low) - np.log(high - x),
            lambda y: low + (high - low) * special.expit(y),
        )
    raise ValueError(
        f"{argument} has entries that are bounded beside entries that are not. Give each kind a "
        "name of its own."
    )


def _in_all(holds: np.ndarray) -> np.ndarray:
    return np.asarray(holds.reshape(len(holds), -1).all(axis=1))


def _along(x: Array, inputs: np.ndarray, outputs: np.ndarray) -> tuple[Array, Array]:
    """The value and slope at `x` of the line through these points, continued past its ends."""

    def one(x: Array, inputs: Array, outputs: Array) -> tuple[Array, Array]:
        right = jnp.clip(jnp.searchsorted(inputs, x), 1, len(inputs) - 1)
        slope = (outputs[right] - outputs[right - 1]) / (inputs[right] - inputs[right - 1])
        return outputs[right] + slope * (x - inputs[right]), slope

    return jnp.vectorize(one, signature="(),(k),(k)->(),()")(x, inputs, outputs)
