"""What is simulated at an observed site is what its `log_prob` describes, or it is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions import constraints, transforms
from numpyro.infer import reparam
from numpyro.infer.util import log_likelihood
from scipy import stats

import glabcjax as gl
from tests.helpers import SIGMAS, assert_moments, mixed, run

KEEP = np.array([True, False, True])
YES, NO = True, False


def mostly_long(cases, *quick):
    return [c if c in quick else pytest.param(c, marks=pytest.mark.long) for c in cases]


def observing(site, y, prior=None, **options):
    """A program with one parameter, `a`."""

    def program():
        a = numpyro.sample("a", prior or dist.Normal(0.0, 1.0))
        numpyro.sample("y", site(a), obs=jnp.asarray(y), **options)

    return program


def simulations(model, count=20_000, **params):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(jax.vmap(lambda key: model.simulate(key, params)))(keys)["y"])


def assert_matches_as_log_prob_says(program, a):
    """For data without a density: the chance of simulating them exactly is their likelihood."""
    model = gl.from_numpyro(program)
    observed = np.asarray(model.observed["y"])
    matches = (simulations(model, a=a) == observed) | np.isnan(observed)
    found = matches.reshape(len(matches), -1).all(axis=1).mean()
    (logs,) = log_likelihood(program, {"a": jnp.array([a])}).values()
    wanted = float(np.exp(logs.sum()))
    assert wanted > 0.005
    assert abs(found - wanted) < SIGMAS * (wanted / len(matches)) ** 0.5


def posterior(model):
    kernel = mixed(model, batch_size=20)
    return run(model, kernel=kernel, num_chains=64, num_draws=500, num_warmup=200).samples["a"]


def test_the_posterior_of_right_censored_lifetimes():
    def site(a):
        return dist.RightCensoredDistribution(dist.Exponential(a), censored=np.array([0, 1, 1]))

    program = observing(site, [0.5, 1.0, 1.0], dist.LogNormal(0.0, 1.0))
    a = posterior(gl.from_numpyro(program, weighting="uniform", epsilon=0.03))
    grid = np.linspace(1e-3, 12, 6000)
    weights = stats.lognorm.pdf(grid, 1) * grid * np.exp(-2.5 * grid)
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert_moments(a, mean, sd, 2 * 0.03 * sd**2)  # each bound may be missed by epsilon


def test_the_posterior_with_a_masked_entry():
    program = observing(lambda a: dist.Normal(a, 1).expand([3]).mask(KEEP).to_event(1), [2.0, 0, 2])
    precision = 1 + 2 / 1.25
    a = posterior(gl.from_numpyro(program, epsilon=0.5))
    assert_moments(a, 4 / 1.25 / precision, precision**-0.5)


def intervals(base, left, right):
    return dist.IntervalCensoredDistribution(base, np.array(left), np.array(right))


CENSORED = {
    "right": (lambda a: dist.RightCensoredDistribution(dist.Normal(a), True), [0.0, 1.0]),
    "left": (lambda a: dist.LeftCensoredDistribution(dist.Normal(a), True), [0.0, 1.0]),
    "right counts": (
        lambda a: dist.RightCensoredDistribution(dist.Poisson(2 + a), np.array([NO, YES, YES])),
        [2, 2, 1],
    ),
    "left counts": (
        lambda a: dist.LeftCensoredDistribution(dist.Poisson(2 + a), np.array([NO, YES, YES])),
        [2, 2, 3],
    ),
    "every interval": (
        lambda a: intervals(dist.Normal(a), [NO, NO, YES, NO, YES], [NO, NO, NO, YES, YES]),
        [[0, 1], [-1, 2], [-np.inf, 1], [0, np.inf], [0.5, 1]],
    ),
    "intervals of counts": (
        lambda a: intervals(dist.Poisson(2 + a), [NO, NO, NO], [NO, NO, YES]),
        [[1.0, 3], [2, 2], [3, np.inf]],
    ),
    "masked intervals": (
        lambda a: intervals(dist.Normal(a), [NO] * 3, [NO] * 3).mask(KEEP).to_event(1),
        [[0.0, 1], [5, 6], [-1, 0]],
    ),
    "masked bounds": (
        lambda a: dist.RightCensoredDistribution(dist.Normal(a), True).expand([2, 3]).mask(KEEP),
        [[0.0, 9, 0], [-1, 9, 1]],
    ),
}


@pytest.mark.filterwarnings("ignore:.*support")
@pytest.mark.parametrize("kind", mostly_long(CENSORED, "left", "every interval"))
def test_censoring_of_every_kind(kind):
    assert_matches_as_log_prob_says(observing(*CENSORED[kind]), 0.4)


def test_under_one_detection_limit_every_entry_may_be_censored():
    y = np.array([0.2, 1.0, 0.7, 1.0])
    model = gl.from_numpyro(
        observing(lambda a: dist.RightCensoredDistribution(dist.Normal(a), y == 1), y)
    )
    drawn = simulations(model, a=1.0)
    assert (drawn.max(axis=0) == 1).all()
    np.testing.assert_allclose((drawn == 1).mean(axis=0), 0.5, atol=SIGMAS * 0.5 / 20_000**0.5)


@pytest.mark.long
def test_a_batch_of_student_vectors_shares_no_scale():
    def site(a):
        return dist.MultivariateStudentT(3.0, jnp.full((2, 1), a), jnp.eye(1)).to_event(1)

    observed = simulations(gl.from_numpyro(observing(site, np.zeros((2, 1)))), a=0.0)
    space = gl.from_numpyro(observing(dist.Normal, np.zeros((2, 1)), site(0.0))).space
    latent = jax.vmap(space.sample)(jax.random.split(jax.random.key(0), 20_000))
    for draws in (observed[..., 0], latent):
        assert abs(stats.spearmanr(abs(draws)).statistic) < SIGMAS / 20_000**0.5


def coin(a):
    return dist.Bernoulli(logits=a)


def masked_by_handler():
    a = numpyro.sample("a", dist.Normal())
    with numpyro.plate("n", 3), handlers.mask(mask=KEEP):
        numpyro.sample("y", coin(a), obs=np.array([1, 0, 1]))


def chain(where, reverse=False):
    """Each step sees the last: in a gap, that is the value given for it."""

    def program():
        a = numpyro.sample("a", dist.Normal())
        keep = np.array([YES, NO, YES, YES])

        def step(last, row):
            site = coin(a + 2 * last - 1)
            y = numpyro.sample("y", site.mask(row[1]) if where == "inside" else site, obs=row[0])
            return y, None

        with handlers.mask(mask=keep if where == "outside" else True):
            scan(step, 0, (jnp.array([1, 1, 1, 0]), keep), reverse=reverse)

    return program


def censored_chain():
    a = numpyro.sample("a", dist.Normal())

    def step(last, y):
        site = dist.RightCensoredDistribution(dist.Normal(a + last), True)
        return numpyro.sample("y", site, obs=y), None

    scan(step, 0.0, jnp.array([0.0, 1.0, 2.0]))


def masked_in_cond():
    a = numpyro.sample("a", dist.Normal())

    def branch(shift):
        return lambda _: numpyro.sample("y", coin(a + shift).mask(KEEP), obs=jnp.array([1, 0, 1]))

    cond(a > 0, branch(1.0), branch(-1.0), None)


MASKED = {
    "outermost": observing(lambda a: coin(a).mask(KEEP), [1, 0, 1]),
    "twice, deep": observing(
        lambda a: coin(a).mask(KEEP).to_event(1).expand([2]).mask(KEEP[:2]).to_event(1),
        [[1, 0, 1], [0, 0, 0]],
    ),
    "whole events": observing(
        lambda a: coin(a).expand([3, 3]).to_event(1).mask(KEEP), [[1, 1, 0], [0, 0, 0], [1, 1, 1]]
    ),
    "handler": masked_by_handler,
    "in a scan": chain("inside"),
    "in a reversed scan": chain("inside", reverse=True),
    "around a scan": chain("outside"),
    "in a cond": masked_in_cond,
    "censored in a scan": censored_chain,
}


@pytest.mark.parametrize("kind", mostly_long(MASKED, "handler"))
def test_a_mask_at_any_depth_is_a_gap(kind):
    assert_matches_as_log_prob_says(MASKED[kind], 0.4)


def test_obs_mask_is_a_gap_and_adds_no_parameter():
    model = gl.from_numpyro(observing(lambda a: coin(a).expand([3]), [1, 0, 1], obs_mask=KEEP))
    assert model.space.labels == ["a"]
    np.testing.assert_array_equal(model.observed["y"], [1, np.nan, 1])
    found = (simulations(model, a=0.0)[:, KEEP] == 1).all(axis=1).mean()
    assert abs(found - 0.25) < SIGMAS * (0.25 / 20_000) ** 0.5


def test_a_mask_beneath_a_transform_is_a_gap():
    def site(a):
        return dist.TransformedDistribution(dist.Normal(a).mask(KEEP), transforms.ExpTransform())

    model = gl.from_numpyro(observing(site, [1.0, 5.0, 2.0]))
    np.testing.assert_array_equal(model.observed["y"], [1, np.nan, 2])
    logs = np.log(simulations(model, a=0.4)[:, KEEP])
    assert stats.kstest(logs.ravel(), stats.norm(0.4).cdf).pvalue > 1e-6


def test_only_a_masked_entry_may_be_nan():
    def site(a):
        return dist.Normal(a).mask(KEEP)

    assert np.isnan(gl.from_numpyro(observing(site, [1, np.nan, 2])).observed["y"][1])
    with pytest.raises(ValueError, match=r"observed\['y'\]\[0\] is nan"):
        gl.from_numpyro(observing(site, [np.nan, 0, 2]))


def mixture_of(part):
    return dist.MixtureGeneral(dist.Categorical(np.array([0.5, 0.5])), [part, dist.Normal()])


def residual():
    numpyro.sample("y", dist.Normal(), obs=1.0 - numpyro.sample("a", dist.Normal()))


def seeded_noise():
    a = numpyro.sample("a", dist.Normal())
    with handlers.seed(rng_seed=0):
        numpyro.sample("y", dist.Normal(a), obs=1.0)


def weighted_point():
    a = numpyro.sample("a", dist.Normal())
    numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Delta(a, log_density=a))), obs=1.0)


PLAIN = observing(dist.Normal, 1.0)
REFUSED = {
    "'y' has a MaskedDistribution inside a MixtureGeneral": observing(
        lambda a: mixture_of(dist.Normal(a).mask(False)), 1.0
    ),
    "'y' has a RightCensoredDistribution inside a MixtureGeneral": observing(
        lambda a: mixture_of(dist.RightCensoredDistribution(dist.Normal(a), True)), 1.0
    ),
    "'y' has a MaskedDistribution inside a ZeroInflatedProbs": observing(
        lambda a: dist.ZeroInflatedDistribution(coin(a).mask(KEEP), gate=0.5), [1, 0, 1]
    ),
    "Jacobian beneath its mask of site 'y'": observing(
        lambda a: dist.TransformedDistribution(
            dist.Normal().mask(KEEP), transforms.AffineTransform(0.0, jnp.exp(a))
        ),
        [1.0, 0.0, 1.0],
    ),
    "mask of site 'y' changes": observing(lambda a: dist.Normal(a).mask(a > 0), 1.0),
    "censoring of site 'y' changes": observing(
        lambda a: dist.LeftCensoredDistribution(dist.Normal(a), a > 0), 1.0
    ),
    "obs of site 'y' changes": residual,
    "log_density of site 'y' changes": observing(lambda a: dist.Delta(a, log_density=a), 1.0),
    "'b' is a Delta whose log_density varies": weighted_point,
    "'y' observes a Unit": observing(dist.Unit, []),
    "'y' observes a ImproperUniform": observing(
        lambda a: dist.ImproperUniform(constraints.greater_than(a), (), ()), 1.0
    ),
    "'a' is masked": observing(
        dist.Normal, [0.0] * 3, dist.Normal().expand([3]).mask(KEEP).to_event(1)
    ),
    "'a' is scaled": handlers.scale(PLAIN, 2.0),
    "'a' draws from a key that handlers.seed": handlers.seed(PLAIN, 0),
    "'y' draws from a key that handlers.seed": seeded_noise,
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_no_draw_reflects_is_refused_by_name(message):
    with pytest.raises((TypeError, ValueError), match=message):
        gl.from_numpyro(REFUSED[message])


def two_levels():
    a = numpyro.sample("a", dist.Normal())
    b = numpyro.sample("b", dist.Normal(a + numpyro.param("c", 0.0), 1e-3))
    numpyro.sample("y", dist.Delta(b), obs=1.0)


def fixing_b(handler):
    return handler(two_levels, data={"b": 5.0})


def unconditioned():
    with handlers.uncondition():
        a = numpyro.sample("a", dist.Normal(), obs=9.0)
    numpyro.sample("y", dist.Delta(a), obs=1.0)


# For each handler: a program, its parameters, and the datum when those are all 2.
HANDLED = {
    "block": (handlers.block(two_levels, hide=["b"]), ["a"], 2),
    "condition": (handlers.condition(two_levels, {"a": 0.0}), ["b"], 2),
    "do": (fixing_b(handlers.do), ["a", "b"], 5),
    "infer_config": (handlers.infer_config(two_levels, lambda _: {"x": 1}), ["a", "b"], 2),
    "lift": (handlers.lift(two_levels, {"c": dist.Normal()}), ["a", "c", "b"], 2),
    "reparam": (
        handlers.reparam(two_levels, {"b": reparam.LocScaleReparam(0)}),
        ["a", "b_decentered"],
        2,
    ),
    "replay": (
        handlers.replay(
            two_levels, {"b": {"type": "sample", "is_observed": False, "value": 5.0, "infer": {}}}
        ),
        ["a"],
        5,
    ),
    "scope": (handlers.scope(two_levels, "s"), ["s/a", "s/b"], 2),
    "substitute": (fixing_b(handlers.substitute), ["a"], 5),
    "trace": (handlers.trace(two_levels), ["a", "b"], 2),
    "uncondition": (unconditioned, ["a"], 2),
}


@pytest.mark.parametrize("handler", mostly_long(HANDLED, "do"))
def test_a_handler_does_what_it_does_in_numpyro(handler):
    program, parameters, datum = HANDLED[handler]
    model = gl.from_numpyro(program)
    assert model.space.labels == parameters
    (y,) = model.simulate(0, dict.fromkeys(parameters, 2.0)).values()
    assert y == pytest.approx(datum, abs=0.01)


def test_every_handler_and_reparameteriser_is_accounted_for():
    def shipped(module, base):
        return {n for n, v in vars(module).items() if isinstance(v, type) and issubclass(v, base)}

    # `collapse` and `NeuTraReparam` make a factor, which is refused.
    others = {"Messenger", "plate", "mask", "scale", "seed", "collapse"}
    assert shipped(handlers, handlers.Messenger) == set(HANDLED) | others
    plain = {"LocScale", "Transform", "ProjectedNormal", "Explicit", "UnitJacobian", "Haar"}
    known = plain | {"", "DiscreteCosine", "Circular", "NeuTra"}
    assert shipped(reparam, reparam.Reparam) == {f"{name}Reparam" for name in known}


@pytest.mark.long
def test_an_angle_under_circular_reparam_keeps_its_prior():
    program = observing(dist.Normal, 0.0, dist.VonMises(3.0, 2.0))
    program = handlers.reparam(program, {"a": reparam.CircularReparam()})
    model = gl.from_numpyro(program, epsilon=np.inf)
    a = run(model, kernel=gl.independent(model), num_draws=500).samples["a"]
    centred = (a.ravel() - 3 + np.pi) % (2 * np.pi) - np.pi
    assert stats.kstest(centred, stats.vonmises(2).cdf).pvalue > 1e-6
    with handlers.trace() as trace, handlers.substitute(data={"a_unwrapped": 0.0}):
        program()
    assert "a_factor" in trace  # NumPyro is left as it was


class Own(dist.Distribution):
    """Its density is N(loc, 1), and its draws are so only by default."""

    support = constraints.real
    pytree_data_fields = ("loc",)
    pytree_aux_fields = ("shift", "spread", "shares_noise")

    def __init__(self, loc, shift=0.0, spread=1.0, shares_noise=False):
        self.loc = loc
        self.shift = shift
        self.spread = spread
        self.shares_noise = shares_noise
        super().__init__(jnp.shape(loc))

    def sample(self, key, sample_shape=()):
        noise = jax.random.normal(key, () if self.shares_noise else self.shape(sample_shape))
        return self.loc + self.shift + self.spread * noise

    def log_prob(self, value):
        return -0.5 * (value - self.loc) ** 2


@pytest.mark.parametrize(
    "fault",
    [
        {"spread": 1.5},
        pytest.param({"shift": 0.5}, marks=pytest.mark.long),
        pytest.param({"shares_noise": True}, marks=pytest.mark.long),
    ],
    ids=str,
)
def test_an_unknown_distribution_must_draw_as_its_density_says(fault):
    with pytest.raises(ValueError, match="'y' has a Own, whose draws do not follow"):
        gl.from_numpyro(observing(lambda a: Own(jnp.full(4, a), **fault).to_event(1), np.zeros(4)))
    with pytest.raises(ValueError, match="prior of 'a' is a Own, whose draws do not follow"):
        gl.from_numpyro(observing(dist.Normal, np.zeros(4), Own(np.zeros(4), **fault)))


@pytest.mark.long
@pytest.mark.parametrize("spread", [1.0, 2.0])
def test_an_unknown_distribution_is_tested_in_a_scan(spread):
    def program():
        a = numpyro.sample("a", Own(0.0))

        def step(last, y):
            return numpyro.sample("y", Own(a * last, spread=spread), obs=y), None

        scan(step, 0.0, jnp.array([1.0, -2.0, 3.0]), reverse=True)

    if spread == 1:
        assert gl.from_numpyro(program).space.labels == ["a"]
    else:
        with pytest.raises(ValueError, match="'y' has a Own"):
            gl.from_numpyro(program)
