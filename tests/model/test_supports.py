"""Every prior gives back its own draws at epsilon = inf, or a clear error."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.distributions import constraints, transforms
from scipy import stats

import glabcjax as gl
from glabcjax.model.decoding import BatchDecoder, describe, draw_prior
from tests.helpers import ENTRY_POINTS, SIGMAS, add_noise, assert_posterior, draws_by, run

EXP_UNIFORM = dist.TransformedDistribution(dist.Uniform(0.0, 1.0), transforms.ExpTransform())


def flat_model(prior):
    return gl.Model({"theta": prior}, lambda key, _: jax.random.normal(key), 0.0, epsilon=np.inf)


def assert_density_is_that_of_the_draws(prior, reference=None):
    """Metropolis steps under the model's density leave the prior's own draws as they were."""
    space, rng = flat_model(prior).space, np.random.default_rng(0)
    rows = describe(space, draw_prior(space, rng, 1024))
    step = (
        np.subtract(*np.quantile(rows.vector, [0.8, 0.2], axis=0)) / space.size**0.5
        + 0.5 * ~space.continuous
    )
    for _ in range(40):
        new = describe(space, (rows.vector + step * rng.normal(size=rows.vector.shape)).astype("f"))
        moved = new.log_prior > rows.log_prior - rng.exponential(size=1024)
        rows = describe(space, np.where(moved[:, None], new.vector, rows.vector))
    found = BatchDecoder(space)(rows.vector)["theta"].reshape(1024, -1)
    own = prior.sample(jax.random.key(1), (4096,)) if reference is None else reference
    for first, second in zip(found.T, np.asarray(own, "f").reshape(4096, -1).T):
        if np.ptp(second) > 1e-5:
            assert stats.ks_2samp(first, second, method="asymp").pvalue > 1e-6


def example_of(cls):
    """An instance with some feasible value for each argument that has no default."""
    known = {
        "base_dist": dist.Normal(0.0, 1.0),
        "base_distribution": dist.Normal(0.0, 1.0),
        "dimension": 3,
        "total_count": 5,
        "low": 1,
        "high": 4,
        "reinterpreted_batch_ndims": 0,
        "transforms": transforms.SigmoidTransform(),
    }
    if cls is dist.MatrixNormal:  # NumPyro declares its matrix of means a vector
        known["loc"] = jnp.zeros((3, 3))
    values = {}
    for name, parameter in inspect.signature(cls).parameters.items():
        rule = cls.arg_constraints.get(name) if isinstance(cls.arg_constraints, dict) else None
        if parameter.default is parameter.empty or name in ("covariance_matrix", "scale_matrix"):
            if name in known:
                values[name] = known[name]
            else:
                rule = rule or constraints.positive
                shape = (3,) * getattr(rule, "event_dim", 0)
                bijection = dist.biject_to(rule)
                values[name] = bijection(jnp.full(bijection.inverse_shape(shape), 0.6))
    return cls(**values)


CLASSES = [
    v for v in vars(dist).values() if isinstance(v, type) and issubclass(v, dist.Distribution)
]


@pytest.mark.long
@pytest.mark.parametrize("cls", sorted(set(CLASSES), key=str), ids=lambda cls: cls.__name__)
def test_every_numpyro_distribution_alone_and_transformed(cls):
    try:
        alone = example_of(cls)
        jax.eval_shape(alone.sample, jax.random.key(0))
    except Exception:
        pytest.skip("It takes arguments that cannot be guessed, or has no draws.")
    chain = transforms.AffineTransform(1.0, -0.5)
    for prior in (alone, dist.TransformedDistribution(alone, chain)):
        try:
            flat_model(prior)
        except (TypeError, ValueError) as error:
            assert "prior" in str(error) or "'theta'" in str(error)
        else:
            assert_density_is_that_of_the_draws(prior)


STEPS = [
    transforms.ExpTransform(),
    transforms.SigmoidTransform(),
    transforms.SoftplusTransform(),
    transforms.AffineTransform(0.5, -0.8),
]


@pytest.mark.long
@settings(max_examples=5, derandomize=True, deadline=None, database=None)
@given(
    base=st.sampled_from([dist.Uniform(0.0, 1.0), dist.HalfNormal(0.5), dist.Beta(2.0, 1.0)]),
    chain=st.lists(st.sampled_from(STEPS), min_size=1, max_size=3),
)
def test_any_chain_of_transforms(base, chain):
    assert_density_is_that_of_the_draws(dist.TransformedDistribution(base, chain).expand([2]))


@pytest.mark.long
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_no_draw_leaves_a_transformed_support(name):
    theta = draws_by(name, gl.Model({"theta": EXP_UNIFORM}, add_noise, 1.0, epsilon=1.0))["theta"]
    grid = np.exp(np.linspace(0, 1, 2001))
    weights = stats.norm.pdf(1, grid, 2**0.5)
    mean = np.average(grid, weights=weights)
    assert theta.min() >= 1 and theta.max() <= np.e
    assert_posterior(name, theta, mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.uniform(2, 3),
        stats.gamma(2.5, loc=1, scale=3),
        stats.lognorm(0.5, 1, 2),
        stats.beta(2, 3, loc=-1, scale=4),
        stats.truncnorm(-1, np.inf, 2, 3),
        stats.randint(2, 6),
        stats.nbinom(3, 0.4),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_a_scipy_prior_keeps_its_loc_and_scale(frozen):
    assert_density_is_that_of_the_draws(frozen, frozen.rvs(4096, random_state=0))


@pytest.mark.long
def test_every_scipy_family_has_its_own_density():
    from glabcjax.model.priors.from_scipy import DISCRETE, SCALED, SHIFTED, from_scipy

    for name in [*SHIFTED, *SCALED, *DISCRETE]:
        family = getattr(stats, name)
        shapes = {"p": 0.3, "n": 5, "a": 1.5, "b": 2.5}
        args = [
            shapes.get(shape.strip(), 3.0) for shape in (family.shapes or "").split(",") if shape
        ]
        frozen = family(*args) if name in DISCRETE else family(*args, loc=0.5, scale=2.0)
        x = frozen.ppf([0.2, 0.7])
        wanted = frozen.logpmf(x) if name in DISCRETE else frozen.logpdf(x)
        np.testing.assert_allclose(
            from_scipy("", frozen).log_prob(x), wanted, atol=1e-4, err_msg=name
        )


def scaled(key, params):
    return params["theta"] + params["sd"] * jax.random.normal(key)


@pytest.mark.long
@pytest.mark.parametrize("fixed", [dist.Delta(1.0), 1.0])
def test_a_point_mass_or_a_number_is_a_fixed_parameter(fixed):
    result = run(
        gl.Model({"theta": dist.Normal(0.0, 1.0), "sd": fixed}, scaled, 1.0, epsilon=0.5),
        max_simulations=20_000,
    )
    wanted = stats.norm.logpdf(1, 0, 1.5) + np.log(0.5 * (2 * np.pi) ** 0.5)
    assert (result.samples["sd"] == 1).all() and "sd" in repr(result.summary())
    assert abs(result.log_evidence - wanted) < SIGMAS * result.log_evidence_error


def test_a_host_simulator_gets_a_fixed_number_unrounded():
    simulator = gl.host_simulator(lambda rng, p: p["epoch"] - 2_460_000)
    model = gl.Model({"theta": dist.Normal(), "epoch": 2_460_000.1}, simulator, 0.0)
    assert model.simulate(0, {"theta": 0.0}) == pytest.approx(0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    "prior",
    [
        dist.Beta(0.1, 0.1),
        dist.Gamma(0.001, 0.001),
        dist.Normal(3e9, 1.0),
        dist.TransformedDistribution(dist.Poisson(3.0), transforms.AffineTransform(0.0, 0.5)),
    ],
)
def test_mass_that_has_no_density_is_refused(prior):
    with pytest.raises((TypeError, ValueError), match="prior of '?theta"):
        flat_model(prior)


def program(y=None):
    sd = numpyro.sample("sd", dist.LogNormal(2.0, 1.0))
    numpyro.sample("y", dist.Normal(numpyro.sample("theta", dist.Normal(0.0, 1.0)), sd), obs=y)


def inside(y):
    with handlers.condition(data={"sd": 1.0}):
        program(y)


@pytest.mark.parametrize(
    ("fn", "args", "data"),
    [
        (handlers.substitute(program, {"sd": 1.0}), (1.0,), {"y"}),
        (handlers.condition(program, {"sd": 1.0}), (1.0,), {"y"}),
        (handlers.condition(program, {"sd": 1.0, "y": 1.0}), (), {"y"}),
        (inside, (1.0,), {"sd", "y"}),
    ],
)
def test_numpyros_handlers_fix_a_site(fn, args, data):
    model = gl.from_numpyro(fn, args=args, epsilon=0.5)
    assert set(model.observed) == data and model.space.labels == ["theta"]
    assert_posterior("sample", draws_by("sample", model)["theta"], 1 / 2.25, (1.25 / 2.25) ** 0.5)
