"""Models that hand-made summaries get wrong, each against its likelihood on a grid."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import glabcjax as gl
from tests.helpers import infer, listen

pytestmark = pytest.mark.long
RNG = np.random.default_rng
# The benchmarks call an answer right within 0.4 spreads, which moves a share by 0.16 at most.
MOST_SHIFT = 0.4
SPREADS = (0.8, 1.3)
LEVELS = [0.16, 0.5, 0.84]


def grid(*axes, points=200):
    return np.meshgrid(*(np.linspace(*ends, points) for ends in axes), indexing="ij")


def assert_right(draws, values, log_density):
    weights = special.softmax(np.ravel(log_density))
    low, middle, high = np.quantile(
        np.ravel(values), LEVELS, weights=weights, method="inverted_cdf"
    )
    found = np.quantile(np.asarray(draws, float), LEVELS)
    shift = (found[1] - middle) / (high - low) * 2
    spread = (found[2] - found[0]) / (high - low)
    assert abs(shift) <= MOST_SHIFT and SPREADS[0] <= spread <= SPREADS[1], (shift, spread)


def assert_share(draws, exact):
    """Within what a shift of half the allowed one would make of a normal's tail."""
    assert abs(stats.norm.ppf(np.mean(draws)) - stats.norm.ppf(exact)) < MOST_SHIFT / 2, (
        np.mean(draws),
        exact,
    )


def normal_logs(observed, mean, sd):
    return sum(stats.norm.logpdf(value, mean, sd) for value in observed)


@pytest.mark.longest
def test_a_mixture_of_three_normals_has_all_six_labellings():
    def simulator(key, params):
        coins, noise = jax.random.split(key)
        which = jax.random.randint(coins, (45,), 0, 3)
        return params["mu"][which] + 0.5 * jax.random.normal(noise, (45,))

    rng = RNG(1)
    observed = rng.normal(rng.choice([-3, 0, 3], 45), 0.5)
    model = gl.Model({"mu": dist.Normal(0, 3).expand([3])}, simulator, observed)
    mu = infer(model, 20_000).samples["mu"].reshape(-1, 3)
    means = np.array(grid((-4, -2), (-1, 1), (2, 4), points=80))
    logs = sum(np.log(stats.norm.pdf(value, means, 0.5).sum(axis=0)) for value in observed)
    logs += stats.norm.logpdf(means, 0, 3).sum(axis=0)
    for draws, values in zip(np.sort(mu, axis=1).T, means):
        assert_right(draws, values, logs)
    for order in itertools.permutations(range(3)):
        assert_share((np.argsort(mu, axis=1) == order).all(axis=1), 1 / 6)


@pytest.mark.longest
def test_rare_amounts_among_zeros():
    def simulator(key, params):
        coins, noise = jax.random.split(key)
        amounts = jnp.exp(params["m"] + params["s"] * jax.random.normal(noise, (100,)))
        return jax.random.bernoulli(coins, params["p"], (100,)) * amounts

    rng = RNG(0)
    amounts = rng.lognormal(3, 1.2, 11)
    observed = rng.permutation(np.pad(amounts, (0, 89)))
    prior = {"p": dist.Uniform(), "m": dist.Normal(2, 2), "s": dist.Uniform(0.2, 3)}
    samples = infer(gl.Model(prior, simulator, observed), 5000).samples
    m, s = grid((0, 6), (0.2, 3))
    logs = normal_logs(np.log(amounts), m, s) + stats.norm.logpdf(m, 2, 2)
    assert_right(samples["m"], m, logs)
    assert_right(samples["s"], s, logs)
    (p,) = grid((0.001, 0.4))
    assert_right(samples["p"], p, stats.beta.logpdf(p, 12, 90))


@pytest.mark.parametrize("key", range(2))
def test_data_that_conflict_with_the_prior(key):
    model = gl.Model({"m": dist.Normal()}, lambda k, p: p["m"] + jax.random.normal(k), 8.0)
    posterior, messages = listen(gl.infer, key, model, max_simulations=3000)
    (m,) = grid((0, 8))
    assert_right(posterior.samples["m"], m, stats.norm.logpdf(m, 4, 0.5**0.5))
    assert any("prior and the data conflict" in message for message in messages)
    assert not any("max_simulations" in message for message in messages)


REMOVALS = np.array(
    [0, 13, 20, 22, 25, 25, 25, 26, 30, 35, 38, 40, 40, 42, 42]
    + [47, 50, 51, 55, 55, 56, 57, 58, 60, 60, 61, 66, 66, 71, 76],
    float,
)


def removal_days(rng, params):
    """A Markov SIR epidemic among 120, from one case."""
    infection = float(params["infection"]) / 120
    removal = float(params["removal"])
    susceptible, infected, now, days = 119, 1, 0.0, []
    for wait, coin in zip(rng.exponential(size=240).tolist(), rng.random(240).tolist()):
        rate = infection * susceptible + removal
        now += wait / (rate * infected)
        if coin * rate < removal:
            infected -= 1
            days.append(now)
        else:
            infected += 1
            susceptible -= 1
        if not infected:
            break
    return np.round(np.array(days) - days[0])


def size_and_duration(days):
    return np.log([len(days), 1 + days[-1]])


def with_weekly_counts(days):
    weeks = np.minimum(days // 7, 14).astype(int)
    return np.r_[size_and_duration(days), np.bincount(weeks, minlength=15)]


@pytest.mark.parametrize(
    "summary",
    [pytest.param(None, marks=pytest.mark.longest), size_and_duration, with_weekly_counts],
)
def test_smallpox_at_abakaliki_from_its_removal_times(summary):
    """The data are Bailey's (1975). Data augmentation gives log R0 = 0.12 ± 0.26."""
    prior = dict.fromkeys(["infection", "removal"], dist.LogNormal(np.log(0.1), 1))
    model = gl.Model(prior, gl.host_simulator(removal_days), REMOVALS, summary=summary)
    samples = infer(model, 10_000).samples
    (log_r0,) = grid((-2, 2))
    logs = stats.norm.logpdf(log_r0, 0.12, 0.26)
    assert_right(np.log(samples["infection"] / samples["removal"]), log_r0, logs)


@pytest.mark.longest
def test_thousands_of_draws():
    def simulator(key, params):
        return params["mu"] + params["sigma"] * jax.random.normal(key, (4000,))

    observed = RNG(0).normal(1, 2, 4000)
    prior = {"mu": dist.Normal(0, 5), "sigma": dist.LogNormal(0, 1)}
    samples = infer(gl.Model(prior, simulator, observed), 3000).samples
    mu, sigma = grid((0.7, 1.3), (1.8, 2.2))
    logs = -4000 * (np.log(sigma) + (observed.var() + (observed.mean() - mu) ** 2) / 2 / sigma**2)
    assert_right(samples["mu"], mu, logs)
    assert_right(samples["sigma"], sigma, logs)


def wrapped(angles):
    return (angles + np.pi) % (2 * np.pi) - np.pi


@pytest.mark.longest
def test_a_circular_prior_has_no_seam():
    def simulator(key, params):
        return wrapped(params["mu"] + params["s"] * jax.random.normal(key, (20,)))

    observed = wrapped(RNG(3).normal(3.1, 0.5, 20))
    prior = {"mu": dist.VonMises(0, 0.5), "s": dist.Uniform(0.1, 1.5)}
    samples = infer(gl.Model(prior, simulator, observed), 5000).samples
    mu, s = grid((2, 4.3), (0.1, 1.5))
    logs = normal_logs(observed % (2 * np.pi), mu, s) + 0.5 * np.cos(mu)
    assert_right(samples["mu"] % (2 * np.pi), mu, logs)
    assert_right(samples["s"], s, logs)
    assert_share(samples["mu"] < 0, special.softmax(logs)[mu > np.pi].sum())


@pytest.mark.longest
def test_a_phase_with_a_mode_at_each_end_of_its_prior():
    times = np.linspace(0, 2 * np.pi, 20, endpoint=False)

    def simulator(key, params):
        return params["amp"] * jnp.sin(times + params["phi"]) + 0.5 * jax.random.normal(key, (20,))

    observed = np.sin(times + 0.1)
    prior = {"phi": dist.Uniform(0, 2 * np.pi), "amp": dist.Uniform(0.2, 3)}
    samples = infer(gl.Model(prior, simulator, observed), 5000).samples
    phi, amp = grid((-1.5, 1.5), (0.2, 3))
    logs = sum(stats.norm.logpdf(y, amp * np.sin(t + phi), 0.5) for t, y in zip(times, observed))
    assert_right(wrapped(samples["phi"]), phi, logs)
    assert_right(samples["amp"], amp, logs)
    assert_share(samples["phi"] > np.pi, special.softmax(logs)[phi < 0].sum())


@pytest.mark.longest
def test_a_product_that_is_known_far_better_than_its_factors():
    def simulator(key, params):
        return params["a"] * params["b"] + 0.02 * jax.random.normal(key, (10,))

    observed = RNG(7).normal(2, 0.02, 10)
    prior = dict.fromkeys("ab", dist.Uniform(0.1, 10))
    samples = infer(gl.Model(prior, simulator, observed), 5000).samples
    (product,) = grid((1.95, 2.05))
    assert_right(samples["a"] * samples["b"], product, normal_logs(observed, product, 0.02))


@pytest.mark.longest
def test_draws_that_span_fifteen_decades():
    def simulator(key, params):
        return params["scale"] * jax.random.gamma(key, params["shape"], (30,))

    observed = RNG(6).gamma(0.15, 2, 30)
    prior = {"shape": dist.Uniform(0.05, 2), "scale": dist.Uniform(0.5, 5)}
    samples = infer(gl.Model(prior, simulator, observed), 5000).samples
    shape, scale = grid((0.05, 0.4), (0.5, 5))
    logs = sum(stats.gamma.logpdf(value, shape, scale=scale) for value in observed)
    assert_right(samples["shape"], shape, logs)
    assert_right(samples["scale"], scale, logs)


@pytest.mark.longest
def test_counts_whose_rate_changes_on_an_unknown_day():
    days = np.arange(60)

    def simulator(key, params):
        rates = jnp.where(days < params["day"], params["before"], params["after"])
        return jax.random.poisson(key, rates)

    observed = RNG(0).poisson(np.where(days < 22, 5, 2))
    prior = {"day": dist.Uniform(5, 55)} | dict.fromkeys(["before", "after"], dist.Gamma(2, 0.5))
    samples = infer(gl.Model(prior, simulator, observed), 30_000).samples
    day, rate = grid((5.01, 54.99), (0.5, 9), points=500)
    length = np.ceil(day).astype(int)
    total = np.cumsum(observed)[length - 1]
    sides = [(2 + total, 0.5 + length), (2 + observed.sum() - total, 60.5 - length)]
    logs = sum(special.gammaln(shape) - shape * np.log(speed) for shape, speed in sides)
    assert_right(samples["day"], day, logs)
    for name, (shape, speed) in zip(["before", "after"], sides):
        assert_right(samples[name], rate, logs + stats.gamma.logpdf(rate, shape, scale=1 / speed))


@pytest.mark.longest
def test_a_right_epidemic_with_sixteen_knots_has_no_warning():
    days = np.arange(60)
    basis = np.array([np.interp(days, np.linspace(0, 59, 16), knot) for knot in np.eye(16)]).T
    design = np.cumsum(basis, axis=0)  # from the growth rates to the log of the cases

    def simulator(key, params):
        return 50 * jnp.exp(design @ params["growth"] + 0.2 * jax.random.normal(key, (60,)))

    logs = RNG(0).normal(design @ (0.12 * np.cos(np.linspace(0, 5, 16))), 0.2)
    prior = {"growth": dist.Normal(0, 0.1).expand([16])}
    samples = infer(gl.Model(prior, simulator, 50 * np.exp(logs)), 5000).samples
    covariance = np.linalg.inv(design.T @ design / 0.2**2 + np.eye(16) / 0.1**2)
    means = covariance @ design.T @ logs / 0.2**2
    (growth,) = grid((-0.5, 0.5), points=2000)
    for draws, mean, variance in zip(
        samples["growth"].reshape(-1, 16).T, means, covariance.diagonal()
    ):
        assert_right(draws, growth, stats.norm.logpdf(growth, mean, variance**0.5))


def test_categories_have_no_order():
    times = np.linspace(0, 1, 12)
    curves = np.array([times, np.sin(np.pi * times), times**2, times**0.5])
    chances = np.array([0.1, 0.2, 0.3, 0.4])

    def simulator(key, params):
        curve = jnp.asarray(curves)[params["kind"]]
        return params["amp"] * curve + 0.3 * jax.random.normal(key, (12,))

    observed = RNG(4).normal(1.5 * times, 0.3)
    prior = {"kind": dist.Categorical(chances), "amp": dist.Normal(1, 1)}
    kind = infer(gl.Model(prior, simulator, observed), 5000).samples["kind"]
    exact = chances * [
        stats.multivariate_normal.pdf(observed, curve, 0.09 * np.eye(12) + np.outer(curve, curve))
        for curve in curves
    ]
    exact /= exact.sum()
    assert np.mean(kind == 1) < 0.005
    for number in (0, 2, 3):
        assert_share(kind == number, exact[number])


@pytest.mark.longest
def test_a_field_from_its_pixels():
    waves = (np.hypot(*np.meshgrid(*[32 * np.fft.fftfreq(32)] * 2)) + 1) / 8

    def simulator(key, params):
        noise = jnp.fft.fft2(jax.random.normal(key, waves.shape))
        return jnp.fft.ifft2(noise * params["amplitude"] * waves ** -params["slope"]).real

    observed = np.asarray(simulator(jax.random.key(0), {"amplitude": 1.3, "slope": 1.2}))
    prior = {"amplitude": dist.LogNormal(0, 1), "slope": dist.Uniform(0, 2)}
    samples = infer(gl.Model(prior, simulator, observed), 20_000).samples
    amplitude, slope = grid((1.1, 1.5), (0.9, 1.5), points=100)
    power = abs(np.fft.fft2(observed, norm="ortho")).ravel() ** 2
    spectrum = (amplitude[..., None] * waves.ravel() ** -slope[..., None]) ** 2
    logs = -0.5 * (np.log(spectrum) + power / spectrum).sum(axis=-1)
    logs += stats.lognorm.logpdf(amplitude, 1)
    assert_right(samples["amplitude"], amplitude, logs)
    assert_right(samples["slope"], slope, logs)


@pytest.mark.longest
def test_simulations_that_were_focused_on_other_data_give_the_answer_or_a_warning():
    def simulator(key, params):
        return params["mu"] + params["sigma"] * jax.random.normal(key, (30,))

    prior = {"mu": dist.Normal(0, 2), "sigma": dist.LogNormal(0, 0.5)}
    model = gl.Model(prior, simulator, RNG(0).normal(-1, 0.7, 30))
    observed = RNG(1).normal(2, 1.5, 30)
    options = {"simulations": infer(model, 5000).simulations, "max_simulations": 0}
    posterior, messages = listen(gl.infer, 1, model.with_observed(observed), **options)
    mu, sigma = grid((0, 4), (0.5, 3))
    logs = normal_logs(observed, mu, sigma) + stats.norm.logpdf(mu, 0, 2)
    logs += stats.lognorm.logpdf(sigma, 0.5)
    if not messages:
        assert_right(posterior.samples["mu"], mu, logs)
        assert_right(posterior.samples["sigma"], sigma, logs)


def test_a_right_posterior_on_a_simplex_has_no_warning():
    def simulator(key, params):
        return dist.Multinomial(40, params["p"]).sample(key)

    counts = np.array([19, 12, 6, 3, 0])
    samples = infer(gl.Model({"p": dist.Dirichlet(np.ones(5))}, simulator, counts), 5000).samples
    (p,) = grid((1e-4, 0.9), points=2000)
    for draws, count in zip(np.moveaxis(samples["p"], -1, 0), counts):
        assert_right(draws, p, stats.beta.logpdf(p, 1 + count, 44 - count))


@pytest.mark.longest
def test_dependent_outputs_are_not_taken_for_repeats_at_unusual_data():
    """Each value alone shows only the sum of two variances, which these data overstate."""
    curve = np.exp(-(np.subtract.outer(np.arange(8), np.arange(8)) ** 2) / 50)

    def covariance(noise):
        return curve + noise**2 * np.eye(8)

    def simulator(key, params):
        return jax.random.multivariate_normal(key, jnp.zeros(8), covariance(params["noise"]))

    observed = 2 + np.array([0.9, -0.6, 0.4, -0.8, 0.7, 0.1, -0.9, 0.3])
    posterior = infer(gl.Model({"noise": dist.Uniform(0.5, 2)}, simulator, observed), 10_000)
    (noise,) = grid((0.5, 2))
    logs = [stats.multivariate_normal.logpdf(observed, cov=covariance(own)) for own in noise]
    assert_right(posterior.samples["noise"], noise, logs)
