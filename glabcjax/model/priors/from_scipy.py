"""Frozen SciPy distributions as NumPyro ones, with their `loc` and `scale`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpyro import distributions as dist
from numpyro.distributions.transforms import AffineTransform

# Each takes SciPy's shape arguments by their names, then `loc` and `scale`.
SHIFTED: dict[str, Callable[..., Any]] = {
    "norm": dist.Normal,
    "cauchy": dist.Cauchy,
    "laplace": dist.Laplace,
    "logistic": dist.Logistic,
    "gumbel_r": dist.Gumbel,
    "t": dist.StudentT,
    "uniform": lambda loc, scale: dist.Uniform(loc, loc + scale),
    "truncnorm": lambda a, b, loc, scale: dist.TruncatedNormal(
        loc,
        scale,
        low=None if np.all(np.isinf(a)) else loc + a * scale,
        high=None if np.all(np.isinf(b)) else loc + b * scale,
    ),
}
# Each takes the shape arguments and `scale`, and is for a `loc` of 0.
SCALED: dict[str, Callable[..., Any]] = {
    "expon": lambda scale: dist.Exponential(1 / scale),
    "gamma": lambda a, scale: dist.Gamma(a, 1 / scale),
    "erlang": lambda a, scale: dist.Gamma(a, 1 / scale),
    "invgamma": lambda a, scale: dist.InverseGamma(a, scale),
    "chi2": lambda df, scale: dist.Gamma(df / 2, 0.5 / scale),
    "lognorm": lambda s, scale: dist.LogNormal(np.log(scale), s),
    "halfnorm": dist.HalfNormal,
    "halfcauchy": dist.HalfCauchy,
    "weibull_min": lambda c, scale: dist.Weibull(scale, c),
    "rayleigh": lambda scale: dist.Weibull(2**0.5 * scale, 2.0),
    "pareto": lambda b, scale: dist.Pareto(scale, b),
    "loguniform": lambda a, b, scale: dist.LogUniform(a * scale, b * scale),
    "reciprocal": lambda a, b, scale: dist.LogUniform(a * scale, b * scale),
    "beta": lambda a, b, scale: _moved(dist.Beta(a, b), 0.0, scale),
    "powerlaw": lambda a, scale: _moved(dist.Beta(a, 1.0), 0.0, scale),
}
DISCRETE: dict[str, Callable[..., Any]] = {
    "poisson": dist.Poisson,
    "bernoulli": dist.Bernoulli,
    "binom": lambda n, p: dist.Binomial(n.astype(int), p),
    "betabinom": lambda n, a, b: dist.BetaBinomial(a, b, n.astype(int)),
    "nbinom": lambda n, p: dist.NegativeBinomialProbs(n, 1 - p),
}


def is_scipy(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.stats")


def from_scipy(argument: str, frozen: Any) -> Any:
    kind = type(frozen).__name__
    if kind == "multivariate_normal_frozen":
        return dist.MultivariateNormal(frozen.mean, frozen.cov)
    if kind == "dirichlet_frozen":
        return dist.Dirichlet(frozen.alpha.astype(float))
    name = getattr(getattr(frozen, "dist", None), "name", kind)
    if hasattr(frozen, "kwds"):
        names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, "scale": 1, **dict(zip(names, frozen.args)), **frozen.kwds}
        *shapes, loc, scale = (np.asarray(given[each], float) for each in names)
        if np.isnan(frozen.support()).any():
            raise ValueError(
                f"{argument} has arguments that SciPy's {name} does not allow: {given}."
            )
        if name in SHIFTED:
            return SHIFTED[name](*shapes, loc, scale)
        if name in SCALED:
            return _moved(SCALED[name](*shapes, scale), loc, 1.0)
        if name == "randint":
            return dist.DiscreteUniform(
                (shapes[0] + loc).astype(int), (shapes[1] + loc - 1).astype(int)
            )
        if name in DISCRETE and not loc.any():
            return DISCRETE[name](*shapes)
    known = ", ".join(
        sorted([*SHIFTED, *SCALED, *DISCRETE, "randint", "multivariate_normal", "dirichlet"])
    )
    raise TypeError(
        f"{argument} is SciPy's {name}, which cannot be converted. Use a NumPyro distribution, or "
        f"one of these, frozen with its arguments and, if discrete, without loc: {known}."
    )


def _moved(base: Any, loc: Any, scale: Any) -> Any:
    if np.all(loc == 0) and np.all(scale == 1):
        return base
    shape = np.broadcast_shapes(base.batch_shape, np.shape(loc), np.shape(scale))
    return dist.TransformedDistribution(
        base.expand(shape), AffineTransform(loc, scale, domain=base.support)
    )
