"""Telling the user when a run cannot be trusted, and what to try."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri

from glabcjax.basics.arrays import stable_order
from glabcjax.basics.checks import warn
from glabcjax.model.decoding import scalars
from glabcjax.model.host_engine import first_error
from glabcjax.model.model import Model
from glabcjax.model.precision import of_parameters
from glabcjax.model.weightings import log_kernel
from glabcjax.results.diagnostics.blur import of_target
from glabcjax.results.diagnostics.gaps import require_ignorable_gaps
from glabcjax.results.result import Result
from glabcjax.simulators.host import failures_of

HIGHEST_R_HAT = 1.05  # sound runs with a few hundred effective draws stay below this
LOWEST_ESS = 200  # a mean is then known to 7% of a standard deviation
FEWEST_DRAWS = 4
STUCK = 50  # times fewer moves than the median chain
# Long runs are judged on a part of their draws, so that judging costs little beside sampling.
MOST_VALUES = 2**15
MOST_COLUMNS = 64


def diagnose(
    result: Result, *, stated: float | None, length: str = "num_draws", others: Iterable[str] = ()
) -> Result:
    """The result with its warnings, which are also raised. `length` names what lengthens a run."""
    assert result.model is not None
    require_ignorable_gaps(result.model, result.samples)
    parameters = {site.name: result.samples[site.name] for site in result.model.space.sites}
    is_exact = bool(result.num_particles)
    messages = (
        *result.warnings,
        *of_failures(result.num_failed, result.num_simulations, result.model),
        *of_chains(
            parameters, result.stats, result.model.weighting, result.epsilon, length, is_exact
        ),
        *of_target(result, stated),
        *of_parameters(parameters),
        *others,
    )
    for message in messages:
        warn(message)
    return dataclasses.replace(result, warnings=messages)


def of_failures(failed: int, executed: int, model: Model | None = None) -> Iterator[str]:
    if failed:
        yield (
            f"{failed:,} of {executed:,} simulations ({100 * failed / executed:.3g}%) failed or "
            "gave NaN or inf. They got zero weight, so the posterior is conditional on the "
            "simulator succeeding. If that is not intended, fix the simulator or narrow the prior."
            + ("" if model is None else _of_host(model))
        )


def _of_host(model: Model) -> str:
    timeouts = failures_of(model.engine.simulator).timeouts if model.engine.skips else 0
    slow = f" {timeouts:,} timed out: rejecting slow runs conditions the posterior on speed."
    return slow * bool(timeouts) + first_error(model)


def of_chains(
    samples: Mapping[str, np.ndarray],
    stats: Mapping[str, np.ndarray],
    weighting: str,
    epsilon: float,
    length: str = "num_draws",
    is_exact: bool = False,
) -> Iterator[str]:
    knob = "number of particles" if is_exact else "epsilon"
    num_chains, num_draws = stats["moved"].shape
    dead = np.flatnonzero(log_kernel(weighting, stats["distance"][:, 0], epsilon) == -np.inf)
    if len(dead):
        yield (
            f"{_chains(dead, num_chains)} had zero weight when sampling began, so early draws "
            f"are not from the posterior. Leave out init, or take a larger num_warmup or {knob}."
        )
    # Moves are counted directly: a chain that never moves can score a full ESS.
    moves = np.min([stats["moved"].sum(axis=1), *_changes(samples)], axis=0)
    stuck = np.flatnonzero(moves <= np.median(moves) / STUCK)
    if len(stuck):
        near = np.median(stats["distance"][stuck, -1])
        place = f"distances near {near:.3g} with epsilon={epsilon:g}"
        place = f"log weights near {-near:.6g}" if is_exact else place
        yield (
            f"{_chains(stuck, num_chains)} stuck: they moved at most {moves[stuck].max()} times "
            f"in {num_draws:,} draws, at {place}. Try a larger {knob}, a smaller step, a larger "
            "batch_size or a longer run."
        )
    if num_draws < FEWEST_DRAWS:
        yield (f"{num_draws} draws a chain are too few to judge R-hat or ESS. Raise num_draws.")
        return
    columns = scalars(samples, 2)
    labels = list(columns)[:: -(-len(columns) // MOST_COLUMNS)]
    scores = {label: score for label in labels if (score := _mixing(columns[label]))}
    if not scores:
        return
    worst = max(scores, key=lambda label: scores[label][0])
    if scores[worst][0] > HIGHEST_R_HAT:
        yield (
            f"R-hat is {scores[worst][0]:.2f} for {worst}, above {HIGHEST_R_HAT}: the chains "
            "disagree, and may be in different modes. Run longer, with fewer chains if need be, "
            "or use more global moves."
        )
    worst = min(scores, key=lambda label: scores[label][1])
    ess = min(scores[worst][1], moves.sum() + num_chains)
    if ess < LOWEST_ESS:
        yield (
            f"The effective sample size (ESS) is about {ess:.0f} for {worst}, below {LOWEST_ESS}. "
            f"Raise max_simulations, {length} or {'the ' * is_exact}{knob}."
        )


def _changes(samples: Mapping[str, np.ndarray]) -> Iterator[np.ndarray]:
    """How often each continuous parameter moved in each chain. In a sweep, one can stick alone."""
    for values in samples.values():
        if len(samples) > 1 and values.dtype.kind == "f" and values.shape[1] >= FEWEST_DRAWS:
            is_new = values[:, 1:] != values[:, :-1]
            yield is_new.any(axis=tuple(range(2, values.ndim))).sum(axis=1)


def _chains(index: np.ndarray, total: int) -> str:
    shown = ", ".join(map(str, index[:6])) + (", ..." if len(index) > 6 else "")
    return f"{len(index)} of {total} chains ({shown})"


def _mixing(values: np.ndarray) -> tuple[float, float] | None:
    """Rank-normalised split R-hat and ESS of (chain, draw) values, unless they are constant."""
    num_chains, num_draws = values.shape
    spaced = _normal_scores(values[:, :: max(1, min(values.size // MOST_VALUES, num_draws // 64))])
    if not spaced.any():
        return None
    # Thinning only lowers the ESS, and chains are alike, so this errs on the side of warning.
    some = values[:32, :: max(1, min(num_chains, 32) * num_draws // MOST_VALUES)]
    some = spaced if some.shape == spaced.shape else _normal_scores(some)
    with np.errstate(all="ignore"):
        r_hat = float(split_gelman_rubin(spaced))
        ess = float(effective_sample_size(some)) * num_chains / len(some)
    return r_hat, abs(ess) if np.isfinite(ess) else 0.0


def _normal_scores(values: np.ndarray) -> np.ndarray:
    flat = values.ravel()
    scores = np.empty(values.shape)
    order = stable_order(flat)
    ranked = flat.take(order)
    ends = np.append(np.flatnonzero(ranked[1:] != ranked[:-1]) + 1, len(flat))  # of runs of ties
    counts = np.diff(ends, prepend=0)
    scores.put(order, np.repeat(ndtri((ends - counts / 2) / len(flat)), counts))
    return scores
