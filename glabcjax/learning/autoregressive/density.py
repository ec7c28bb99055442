"""The density of one value, given the parameters and the value's context.

One network reads the parameters, and another the context: the place's traits and, in a series, what
came before. Their product sets a small mixture. So a data set costs one pass of each network, and
then only the mixture for each value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf

from glabcjax.basics.arrays import Numbers, matmul
from glabcjax.learning.autoregressive.baseline import Baseline
from glabcjax.learning.networks.ensemble import Layers, apply_network, log_sum, new_networks
from glabcjax.learning.regression.terms import terms_of
from glabcjax.learning.summaries.coded_values import (
    EXTENT,
    FIRST_MASS,
    HIGHEST_COUNT,
    KIND,
    LOWEST_COUNT,
    NUM_MASSES,
    POSITION,
)
from glabcjax.pytrees import pytree, static

MEMBERS = 2
COMPONENTS = 3
FINE_COMPONENTS = 8  # for an answer, since the error in a shape adds up over the values
CONTEXT_WIDTH = 32
CONTEXT_SIZE = 11  # features that the context's network gives, beside a constant
GAIN = 0.25  # of the parameters' network, whose effect on one value is mostly small
LOG_SPREADS = 6.0  # either way from the baseline's
FARTHEST = 6.0  # of a standardised feature that the context's network is shown
LEAST_WITHIN = 1e-5  # of a component between the bounds, under which 32 bits cannot tell
BEYOND_DOUBT = 40.0  # a logit whose chance rounds to 1
LOGISTIC = 3**0.5 / np.pi  # the scale of a logistic of unit variance


class ValueForm(NamedTuple):
    """Which kinds of value there are, and the size of the mixture."""

    has_reals: bool
    has_counts: bool
    has_masses: bool
    has_bounds: bool
    components: int = COMPONENTS

    @property
    def num_heads(self) -> int:
        return 3 * self.components + NUM_MASSES * self.has_masses

    @property
    def num_shifts(self) -> int:
        """Of the means, of the log spreads, and of the point masses' logits."""
        return 2 + self.has_masses


class Places(NamedTuple):
    """What is known of each place, along the last axis."""

    level: Numbers
    noise: Numbers  # the unit of a value less its level
    log_scale: Numbers  # of what is left to the mixture, in that unit
    used: Numbers
    is_count: Numbers
    bounds: Numbers  # the lowest and the highest position
    mass_logits: Numbers
    loadings: Numbers
    traits: Numbers
    echoes: Numbers | None = None  # what each rule of the links predicts from each loading


class Networks(NamedTuple):
    of_parameters: Layers
    of_context: Layers


class Setting(NamedTuple):
    """What the parameters contribute, with a row for each set."""

    heads: Array  # shaped (row, head, context feature)
    shifts: Array  # shaped (row, shift, linear feature)
    means: Array  # the baseline's coefficients on the linear features
    echoes: Array  # and on the echoes
    log_scale: Array


@pytree
class ValueDensity:
    form: ValueForm = static()
    baseline: Baseline
    # From a constant and the terms: first to the change in the baseline's mean, as a share of it,
    # and then to the coefficients on the linear features that follow the baseline's own.
    memory: Numbers
    echo: Numbers | None = None  # from the same, to the weight of each rule's echo of that mean

    def new_networks(
        self, rng: np.random.Generator, inputs: int, context: int, residuals: np.ndarray
    ) -> Networks:
        """The components start at the `residuals`' quantiles."""
        heads = np.zeros((MEMBERS, self.form.num_heads, 1 + CONTEXT_SIZE))
        count = self.form.components
        levels = (np.arange(count) + rng.uniform(0.3, 0.7, (MEMBERS, count))) / count
        heads[:, count : 2 * count, 0] = 0.7 * np.quantile(residuals, levels)
        heads[:, 2 * count : 3 * count, 0] = -0.25
        shifts = np.zeros((MEMBERS, self.form.num_shifts * self._num_linear))
        bias = np.hstack([heads.reshape(MEMBERS, -1), shifts]) / GAIN
        *hidden, (last, shift) = new_networks(
            rng, context, np.zeros((MEMBERS, CONTEXT_SIZE)), CONTEXT_WIDTH, depth=1
        )
        last = (rng.normal(size=last.shape) / CONTEXT_WIDTH**0.5).astype(np.float32)
        return Networks(new_networks(rng, inputs, bias), [*hidden, (last, shift)])

    def setting(self, networks: Networks, inputs: Array) -> Setting:
        """One member's, for rows of inputs."""
        count = len(inputs)
        outputs = GAIN * apply_network(networks.of_parameters, inputs.T).T
        heads, shifts = jnp.split(outputs, [self.form.num_heads * (1 + CONTEXT_SIZE)], axis=1)
        factors, log_scale = self.baseline(inputs)
        terms = terms_of(inputs)
        rule = self.memory[0] + matmul(terms, self.memory[1:])
        echo = terms[:, :0] if self.echo is None else self.echo[0] + matmul(terms, self.echo[1:])
        return Setting(
            heads=heads.reshape(count, self.form.num_heads, -1),
            shifts=shifts.reshape(count, self.form.num_shifts, -1),
            means=jnp.hstack([(1 + rule[:, :1]) * factors, rule[:, 1:]]),
            echoes=(echo[:, :, None] * factors[:, None]).reshape(count, -1),
            log_scale=log_scale,
        )

    def log_density(
        self, networks: Networks, setting: Setting, places: Places, values: Array, past: Array
    ) -> Array:
        """Shaped (row, place). The data have a first axis of rows too, or serve them all."""
        linear = jnp.concatenate([places.loadings, past], axis=-2)[..., : self._num_linear, :]
        context = jnp.concatenate([places.traits, places.loadings, past], axis=-2)
        features = apply_network(networks.of_context, jnp.clip(context, -FARTHEST, FARTHEST))
        features = jnp.concatenate([jnp.ones_like(features[..., :1, :]), features], axis=-2)
        heads = setting.heads @ features
        rows = jnp.concatenate([setting.means[:, None], setting.shifts], axis=1)
        shifts = jnp.matmul(rows, linear, precision="highest")
        if places.echoes is not None:
            shifts = shifts.at[:, :1].add(matmul(setting.echoes[:, None], places.echoes))

        log_scale = setting.log_scale[:, None] + places.log_scale
        return log_mixture(self.form, places, values, heads, shifts, log_scale)

    @property
    def _num_linear(self) -> int:
        return len(self.baseline.loadings) + self.memory.shape[1] - 1


def log_mixture(
    form: ValueForm, places: Places, values: Array, heads: Array, shifts: Array, log_scale: Array
) -> Array:
    """Shaped (row, place). The `shifts` are of the level, and then those that the form names."""
    logits, means, logs = jnp.split(heads[:, : 3 * form.components], 3, axis=1)
    logs = jnp.clip(logs + shifts[:, 2, None], -LOG_SPREADS, LOG_SPREADS)

    def whitened(position: Numbers) -> Array:
        deviation = (position - places.level) / places.noise - shifts[:, 0]
        residual = deviation * jnp.exp(-log_scale) - shifts[:, 1]
        return (residual[:, None] - means) * jnp.exp(-logs)

    white = whitened(values[..., POSITION, :])
    log_widths = logs + (log_scale + jnp.log(places.noise))[:, None]

    extent = values[..., EXTENT, None, :]
    kind = values[..., KIND, :]
    terms = extent - 0.5 * (white**2 + np.log(2 * np.pi).item()) - log_widths
    if form.has_counts:
        is_count = places.is_count[..., None, :]
        half = jnp.where(is_count, extent, 1) * jnp.exp(-log_widths)
        cells = _log_cell(white / LOGISTIC, half / LOGISTIC, kind[..., None, :])
        terms = jnp.where(is_count, cells, terms) if form.has_reals else cells
    log_totals = logits
    if form.has_bounds:
        below, within = (erf(whitened(places.bounds[..., end, :]) / 2**0.5) for end in range(2))
        log_totals += jnp.log((within - below) / 2 + LEAST_WITHIN)
    total = log_sum(logits + terms, 1) - log_sum(log_totals, 1)
    if form.has_masses:
        odds = places.mass_logits + heads[:, 3 * form.components :] + shifts[:, 3, None]
        for number in range(NUM_MASSES):
            total = jnp.where(kind == FIRST_MASS + number, odds[:, number], total)
        total -= log_sum(jnp.pad(odds, ((0, 0), (1, 0), (0, 0))), 1)
    return jnp.where(places.used, total, 0)


def _log_cell(centre: Array, half: Array, kind: Array) -> Array:
    """A standard logistic's log chance within `half` of `centre`, or beyond for an end's cell."""
    top = jnp.where(kind == HIGHEST_COUNT, BEYOND_DOUBT, centre + half)
    bottom = jnp.where(kind == LOWEST_COUNT, BEYOND_DOUBT, half - centre)
    is_end = (kind == LOWEST_COUNT) | (kind == HIGHEST_COUNT)
    return _log_product(top, bottom, jnp.where(is_end, BEYOND_DOUBT, half + 1e-12))


@jax.custom_jvp
def _log_product(top: Array, bottom: Array, half: Array) -> Array:
    """log(sigmoid(top) sigmoid(bottom) (1 - exp(-2 half))), with one logarithm for speed."""
    tanh = jnp.tanh(half)
    divisor = (1 + tanh) * (1 + jnp.exp(-abs(top))) * (1 + jnp.exp(-abs(bottom)))
    return jnp.minimum(top, 0) + jnp.minimum(bottom, 0) + jnp.log(2 * tanh / divisor)


@_log_product.defjvp
def _log_product_slope(at: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    top, bottom, half = at
    by_top = changes[0] * ((1 - jnp.tanh(top / 2)) / 2)  # sigmoid(-top)
    by_bottom = changes[1] * ((1 - jnp.tanh(bottom / 2)) / 2)
    by_half = changes[2] * (1 / jnp.tanh(half) - 1)
    return _log_product(*at), by_top + by_bottom + by_half
