"""Small models with known answers, and comparisons within Monte Carlo error."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from scipy import special, stats

import glabcjax as gl
from glabcjax.proposals.families import Defensive
from glabcjax.proposals.mixture import fit_tailed

SIGMAS = 4.5  # a correct sampler fails one comparison in 150,000
NORMAL_PRIOR = {"theta": dist.Normal(0.0, 1.0)}


def add_noise(key, params):
    return params["theta"] + jax.random.normal(key, jnp.shape(params["theta"]))


def normal_model(observed=1.0, epsilon=0.5, **options):
    return gl.Model(NORMAL_PRIOR, add_noise, observed, epsilon=epsilon, **options)


def normal_posterior(observed=1.0, epsilon=0.5):
    """The mean and variance of `normal_model`'s ABC posterior."""
    return observed / (2 + epsilon**2), 1 - 1 / (2 + epsilon**2)


def mixed(model, gamma=0.5, batch_size=4, scale=0.8):
    local = gl.random_walk(model, scale)
    return gl.global_local(gl.isir(model, batch_size=batch_size), local, gamma)


def fitted_proposal(size, floor=-np.inf, width=1.0):
    rng = np.random.default_rng(size)
    points = rng.normal(size=(3000, size)) @ np.triu(np.full((size, size), 0.6 / size**0.5))
    points[::4, 0] += 2.5
    model = gl.Model({"theta": dist.Normal().expand([size])}, add_noise, np.zeros(size))
    return Defensive(model.space, fit_tailed(rng, width * points, np.ones(3000)), 0.2, floor, True)


def mixture_log_density(mixture, vectors):
    """Of a `Tailed`, by SciPy from its weights, means and factors alone."""
    light, heavy = (np.diff(part.cumulative, prepend=0) for part in (mixture.core, mixture.tails))
    terms = []
    for slot in np.flatnonzero(np.isfinite(mixture.core.log_heights)):
        factor = mixture.core.factors[slot].astype(float)
        white = np.linalg.solve(factor, (vectors.astype(float) - mixture.core.means[slot]).T).T
        log_volume = np.log(np.diag(factor)).sum()
        gaussian = stats.norm.logpdf(white).sum(axis=1)
        student = stats.multivariate_t(np.zeros(len(factor)), df=2).logpdf(white)
        terms.append(np.log(0.85 * float(light[slot])) + gaussian - log_volume)
        terms.append(np.log(0.15 * float(heavy[slot])) + student - log_volume)
    return special.logsumexp(terms, axis=0)


def run(model, key=0, **options):
    """`sample`, without the bar or the warnings that short runs earn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gl.SamplingWarning)
        return gl.sample(key, model, **{"progress": False, **options})


def assert_mean(draws, expected, slack=0.0):
    """Draws shaped (chain, draw) have this mean. `slack` is the error of `expected` itself."""
    draws = np.asarray(draws, float)
    if len(draws) >= 64:
        error = draws.mean(axis=1).std(ddof=1) / len(draws) ** 0.5
    else:
        error = draws.std() / min(effective_sample_size(draws), draws.size) ** 0.5
    assert error < 0.1 * draws.std(), "too few effective draws for the comparison to mean much"
    assert abs(draws.mean() - expected) < SIGMAS * error + slack, (draws.mean(), expected, error)


def assert_moments(draws, mean, sd, slack=0.0):
    assert_mean(draws, mean, slack)
    assert_mean((draws - mean) ** 2, sd**2, 2 * sd * slack)


def assert_reference(name, samples):
    """The answer given in the docstring of one of `glabcjax.problems`, to its last digit."""
    if name == "influenza":  # its reference has a Monte Carlo error of sd / 257
        beta, gamma = samples["beta"], samples["gamma"]
        for draws, mean, sd, rounding in [
            (beta, 1.930, 0.213, 5e-4),
            (gamma, 0.514, 0.050, 5e-4),
            (beta / gamma, 3.79, 0.55, 5e-3),
        ]:
            assert_moments(draws, mean, sd, rounding + 2 * sd / 257)
        return
    first, second = np.moveaxis(samples["theta"], -1, 0)
    if name == "mixture":
        for signs in range(4):
            assert_mean(2 * (first > 0) + (second > 0) == signs, 0.25)
        first, second = abs(first), abs(second)
    answers = {
        "mixture": [(1.4252, 0.2233)] * 2,
        "moon": [(0, 0.761), (-0.578, 0.719)],
        "wave": [(0, 0.361), (0, 1.000)],
    }
    for draws, (mean, sd) in zip((first, second), answers[name]):
        assert_moments(draws, mean, sd, 5e-4)


class Counted:
    """A JAX simulator that counts its own executions, one for each lane of a batch."""

    def __init__(self, simulator):
        self.simulator, self.seen = simulator, []

    def __call__(self, key, params):
        def note(value, _):
            self.seen.append(np.array(value).ravel())
            return value

        theta = params["theta"]
        theta = jax.pure_callback(
            note, theta, theta, jax.random.key_data(key), vmap_method="broadcast_all"
        )
        return self.simulator(key, {"theta": theta})

    @property
    def count(self):
        return sum(map(len, self.seen))


class Compilations:
    """Counts what XLA compiles inside a `with` block."""

    def __enter__(self):
        self.count = 0
        jax.monitoring.register_event_duration_secs_listener(self._note)
        return self

    def __exit__(self, *_):
        jax.monitoring.unregister_event_duration_listener(self._note)

    def _note(self, event, *_, **__):
        self.count += event.endswith("backend_compile_duration")


def listen(fn, *args, **options):
    """What `fn` returns, without the bar, and the text of its `SamplingWarning`s."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = fn(*args, progress=False, **options)
    return value, [str(w.message) for w in caught if w.category is gl.SamplingWarning]


def infer(model, budget=3000, key=0, **options):
    """`infer`, which must give no warning."""
    posterior, messages = listen(gl.infer, key, model, max_simulations=budget, **options)
    assert messages == []
    return posterior


def assert_learnt(draws, mean, sd, simulations=3000):
    """A learned posterior is near these moments.

    Its error is that of a regression on about half of the simulations: a standard error of
    2 / √simulations of a standard deviation, allowing for the trend's terms and the networks.
    """
    draws, error = np.asarray(draws, float), SIGMAS * 2 / simulations**0.5
    found = (draws.mean() - mean) / sd, draws.std() / sd
    assert abs(found[0]) < error and abs(np.log(found[1])) < error, found


ENTRY_POINTS = ["sample", "smc", "infer"]


def draws_by(name, model, key=0):
    """The samples from an entry point at a small budget, whatever it warns of."""
    options = {
        "sample": {"max_simulations": 20_000},
        "smc": {"num_particles": 1000, "max_simulations": 30_000},
    }
    return listen(getattr(gl, name), key, model, **options.get(name, {"max_simulations": 2000}))[
        0
    ].samples


def assert_posterior(name, draws, mean, sd):
    draws = np.asarray(draws, float)
    assert_learnt(draws, mean, sd, 2000) if name == "infer" else assert_moments(draws, mean, sd)
