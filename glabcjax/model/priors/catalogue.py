"""Every distribution that NumPyro ships, by how its draws relate to its density."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from numpyro import distributions as dist

# Once `mended`, their draws follow their density, if those of their parts do.
FAITHFUL = frozenset(
    """
    AsymmetricLaplace AsymmetricLaplaceQuantile BernoulliLogits BernoulliProbs Beta BetaBinomial
    BetaNegativeBinomial BetaProportion BinomialLogits BinomialProbs CAR CategoricalLogits
    CategoricalProbs Cauchy Chi2 CirculantNormal Dagum Delta Dirichlet DirichletMultinomial
    DiscreteUniform DoublyTruncatedPowerLaw EulerMaruyama ExpandedDistribution Exponential
    FoldedDistribution Gamma GammaPoisson GaussianCopula GaussianCopulaBeta GaussianRandomWalk
    GaussianStateSpace GeometricLogits GeometricProbs Gompertz Gumbel HalfCauchy HalfNormal
    HurdleGamma HurdleLogNormal HurdleLogits HurdlePoisson HurdleProbs Independent InverseGamma
    InverseWishart InverseWishartCholesky Kumaraswamy LKJ LKJCholesky Laplace
    LeftTruncatedDistribution LeftTruncatedGamma Levy LogNormal LogUniform Logistic
    LowRankMultivariateNormal LowerTruncatedPowerLaw MatrixNormal MixtureGeneral MixtureSameFamily
    MultinomialLogits MultinomialProbs MultivariateNormal MultivariateStudentT NegativeBinomial2
    NegativeBinomialLogits NegativeBinomialProbs Normal OrderedLogistic Pareto Poisson
    ProjectedNormal RelaxedBernoulliLogits RightTruncatedDistribution RightTruncatedGamma
    SineBivariateVonMises SineSkewed SoftLaplace StudentT TransformedDistribution
    TruncatedPolyaGamma TwoSidedTruncatedDistribution TwoSidedTruncatedGamma Uniform VonMises
    Weibull Wishart WishartCholesky ZeroInflatedLogits ZeroInflatedPoisson ZeroInflatedProbs
    ZeroSumNormal _HurdleNegativeBinomial2
    """.split()  # noqa: SIM905
)
# They draw as their base does, and their density is another.
MASKED = (dist.MaskedDistribution,)
CENSORED = (
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
    dist.IntervalCensoredDistribution,
)
# They have a density and nothing to draw.
UNDRAWABLE = (dist.ImproperUniform, dist.Unit)


def is_a(fn: Any, kinds: tuple[type, ...]) -> bool:
    """Whether it has the density of one of these classes, which a subclass may have replaced."""
    return any(type(fn).log_prob is kind.log_prob for kind in kinds)  # type: ignore[attr-defined]


def has_density(fn: Any) -> bool:
    return not is_a(fn, (dist.Distribution,))


def parts(fn: Any) -> Iterator[Any]:
    """A distribution and all those that it is made of, at any depth."""
    yield fn
    for _, held in sorted(vars(fn).items()):
        for part in held if isinstance(held, list | tuple) else [held]:
            if isinstance(part, dist.Distribution):
                yield from parts(part)


def holds(fn: Any, kinds: tuple[type, ...]) -> bool:
    return any(is_a(part, kinds) for part in parts(fn))


def mended(fn: Any) -> Any:
    """`fn`, with independent draws for a batch of Student vectors.

    NumPyro gives those that have one `df` between them one random scale too.
    """

    def shares_scale(part: Any) -> bool:
        is_student = type(part) is dist.MultivariateStudentT
        return is_student and jnp.shape(part.df) != part.batch_shape

    def mend(part: Any) -> Any:
        if not shares_scale(part):
            return part
        df = jnp.broadcast_to(part.df, part.batch_shape)
        return dist.MultivariateStudentT(df, part.loc, part.scale_tril, validate_args=False)

    return jax.tree.map(mend, fn, is_leaf=shares_scale) if any(map(shares_scale, parts(fn))) else fn


def unknown_part(fn: Any) -> str | None:
    """The name of a class in it whose draws may not follow its density."""
    for part in parts(fn):
        kind = type(part)
        is_listed = kind.__name__ in FAITHFUL or kind in (*MASKED, *CENSORED)
        if not (is_listed and _is_numpyros(part)) and not _is_ours(part):
            return kind.__name__
        for transform in getattr(part, "transforms", ()):
            if not _is_numpyros(transform):
                return type(transform).__name__
    return None


def _is_numpyros(value: Any) -> bool:
    return type(value).__module__.startswith("numpyro.distributions.")


def _is_ours(value: Any) -> bool:
    return type(value).__module__.startswith("glabcjax.")
