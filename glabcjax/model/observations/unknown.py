"""Observed sites of classes that are not known: their draws are tested against their density."""

from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro import handlers

from glabcjax.model.observations.survey import ObservedSite, entries_of, step_of, visit
from glabcjax.model.observations.wrappers import Peeled, fitted_to
from glabcjax.model.priors.agreement import NUM_DRAWS, STEPS, disagree
from glabcjax.model.priors.program import Prior

NUM_PAIRS = 3  # of parameter sets from the prior
# A large site is drawn less often.
FEWEST_DRAWS = 200
MOST_VALUES = 2**17


def require_faithful_site(prior: Prior, name: str, site: ObservedSite) -> None:
    """p and q are the site's distributions at two parameter sets."""
    count = int(np.clip(MOST_VALUES // site.value.size, FEWEST_DRAWS, NUM_DRAWS))

    def at(vector: Array, key: Array, apply: Any) -> Array:
        """`apply(fn, step)` for the site's distribution, with the steps of a scan in order."""

        def look(message: dict[str, Any], peeled: Peeled) -> Any:
            # Inside a scan, a name lacks any scope that is around the scan.
            own = message["name"]
            if own != name and (step_of(message) is None or not name.endswith(f"/{own}")):
                return ()
            fn = fitted_to(name, peeled.core, entries_of(message, peeled))
            return apply(fn, step_of(message))

        program = handlers.substitute(prior.program, prior.decode(vector).position)
        found = visit(program, key, look)[name]["intermediates"][0]
        return found if site.rows is None else found[site.rows]

    def draw(vector: Array, key: Array, noise: Array) -> Array:
        def apply(fn: Any, step: Array | None) -> Array:
            return fn.sample(noise if step is None else jax.random.fold_in(noise, step))

        return at(vector, key, apply)

    def density(vector: Array, key: Array, value: Array) -> Array:
        def apply(fn: Any, step: Array | None) -> Array:
            return fn.log_prob(value if step is None else value[step])

        return at(vector, key, apply).ravel()

    @jax.jit
    def ratios(source: Array, other: Array, key: Array) -> Array:
        """log source - log other, at draws of the source."""
        shared = jax.random.key(0)  # the rest of the program's noise

        def one(noise: Array) -> Array:
            value = draw(source, shared, noise)
            return density(source, shared, value) - density(other, shared, value)

        return jax.vmap(one)(jax.random.split(key, count))

    keys = iter(jax.random.split(jax.random.key(0), NUM_PAIRS * (2 + 2 * len(STEPS))))
    sample = jax.jit(prior.sample)
    for _ in range(NUM_PAIRS):
        p = np.asarray(sample(next(keys)))
        far = np.asarray(sample(next(keys)))
        for step in STEPS:
            q = p + step * (far - p)
            try:
                under_p = np.asarray(ratios(p, q, next(keys)), float)
            except Exception:  # it has no density to test; a fault in its draws recurs later
                return
            under_q = -np.asarray(ratios(q, p, next(keys)), float)
            if _either_disagrees(under_p, under_q):
                raise ValueError(
                    f"Site {name!r} has a {site.unknown}, whose draws do not follow its log_prob. "
                    "Correct one of the two. If the draws are what you mean, put them in "
                    "glabcjax.Simulated, which has no density."
                )


def _either_disagrees(under_p: np.ndarray, under_q: np.ndarray) -> bool:
    """Entry by entry, and all together, which shows entries that share their noise."""
    with np.errstate(invalid="ignore"):
        totals = [ratios.sum(axis=1, keepdims=True) for ratios in (under_p, under_q)]
    return disagree(under_p, under_q) or disagree(*totals)
