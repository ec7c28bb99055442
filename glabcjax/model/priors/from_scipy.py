"""SciPy's distributions as NumPyro ones: the same family if there is one, or else a table."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpyro import distributions as dist
from numpyro.distributions.transforms import AffineTransform

from glabcjax.model.priors.tables import Functions, tabulate

FAR_TAIL = 10  # standard deviations, beyond which a normal tail soon underflows in 32 bits
MOST_FREEDOM = 1e4  # degrees, beyond which Student's density loses its digits in 32 bits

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
# The classes of the interface that SciPy 1.15 brought.
NEWER: dict[str, Callable[[Any], Any]] = {
    "StandardNormal": lambda _: dist.Normal(0.0, 1.0),
    "Normal": lambda given: dist.Normal(given.mu, given.sigma),
    "Uniform": lambda given: dist.Uniform(given.a, given.b),
    "Binomial": lambda given: dist.Binomial(np.asarray(given.n, int), given.p),
}


def is_scipy(value: Any) -> bool:
    return bool(_ancestors(value))


def from_scipy(argument: str, frozen: Any) -> Any:
    kind = type(frozen).__name__
    if kind == "multivariate_normal_frozen":
        return dist.MultivariateNormal(frozen.mean, frozen.cov)
    if kind == "dirichlet_frozen":
        return dist.Dirichlet(frozen.alpha.astype(float))
    if hasattr(frozen, "kwds") and hasattr(frozen, "ppf"):
        return _from_frozen(argument, frozen)
    if hasattr(frozen, "iccdf"):
        return _from_newer(argument, frozen)
    raise TypeError(
        f"{argument} is SciPy's {getattr(frozen, 'name', kind)}, which cannot be converted. Use a "
        "NumPyro distribution, SciPy's multivariate_normal or dirichlet, or a SciPy distribution "
        "of one variable that has been given its arguments, such as scipy.stats.norm(0, 1)."
    )


def _from_frozen(argument: str, frozen: Any) -> Any:
    name = frozen.dist.name
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(names, frozen.args)), **frozen.kwds}
    *shapes, loc, scale = (np.asarray(given[each], float) for each in names)
    if np.isnan(frozen.support()).any():
        raise ValueError(f"{argument} has arguments that SciPy's {name} does not allow: {given}.")
    if not (np.isfinite(loc).all() and np.isfinite(scale).all()):
        raise ValueError(f"{argument} needs a finite loc and scale, and has {given}.")
    if _is_scipys_own(frozen.dist):
        same = _same_family(name, shapes, loc, scale)
        if same is not None:
            return same
    *ends, _ = np.broadcast_arrays(*frozen.support(), frozen.cdf(0))
    pmf = getattr(frozen, "pmf", None)
    return tabulate(argument, Functions(frozen.cdf, frozen.sf, frozen.ppf, frozen.isf, pmf, *ends))


def _is_scipys_own(family: Any) -> bool:
    """A user's family may have any name."""
    from scipy import stats

    own: Any = getattr(stats, family.name, None)
    return type(family) is type(own) and (family.a, family.b) == (own.a, own.b)


def _same_family(name: str, shapes: list[np.ndarray], loc: np.ndarray, scale: np.ndarray) -> Any:
    """None if NumPyro has none, or has one that would fail at these arguments."""
    if name == "t" and np.isinf(shapes[0]).all():
        return dist.Normal(*np.broadcast_arrays(loc, scale, shapes[0])[:2])
    if not _is_moderate(name, shapes):
        return None
    if name in SHIFTED:
        return SHIFTED[name](*shapes, loc, scale)
    if name in SCALED:
        return _moved(SCALED[name](*shapes, scale), loc, 1.0)
    if name == "randint":
        low, high = ((end + loc).astype(int) for end in shapes)
        return dist.DiscreteUniform(low, high - 1)
    if name in DISCRETE and not loc.any():
        return DISCRETE[name](*shapes)
    return None


def _is_moderate(name: str, shapes: list[np.ndarray]) -> bool:
    if name == "t":
        return bool(np.all(shapes[0] <= MOST_FREEDOM))
    if name == "truncnorm":
        is_far = np.any((shapes[0] > FAR_TAIL) | (shapes[1] < -FAR_TAIL))
        return not is_far and all(np.isinf(end).all() or np.isfinite(end).all() for end in shapes)
    return all(np.isfinite(shape).all() for shape in shapes)


def _from_newer(argument: str, given: Any) -> Any:
    ends = np.broadcast_arrays(*given.support())
    if np.isnan(ends).any():
        raise ValueError(f"{argument} has arguments that SciPy does not allow: {given}.")
    name = type(given).__name__
    if name in NEWER and type(given).__module__.startswith("scipy.stats"):
        return NEWER[name](given)
    pmf = given.pmf if "DiscreteDistribution" in _ancestors(given) else None
    return tabulate(argument, Functions(given.cdf, given.ccdf, given.icdf, given.iccdf, pmf, *ends))


def _ancestors(value: Any) -> list[str]:
    """The names of its classes that are SciPy's, which exports few of them."""
    return [cls.__name__ for cls in type(value).__mro__ if cls.__module__.startswith("scipy.stats")]


def _moved(base: Any, loc: Any, scale: Any) -> Any:
    if np.all(loc == 0) and np.all(scale == 1):
        return base
    shape = np.broadcast_shapes(base.batch_shape, np.shape(loc), np.shape(scale))
    return dist.TransformedDistribution(
        base.expand(shape), AffineTransform(loc, scale, domain=base.support)
    )
