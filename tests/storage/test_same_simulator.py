"""A simulator is known by what it does: on a resume, and beside runs given as `simulations=`."""

import contextlib
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from glabcjax.learning.criticism.two_samples import difference
from tests.helpers import NORMAL_PRIOR, add_noise, assert_learnt, listen
from tests.storage import released_runs
from tests.storage.stopping import CALLS_REPEATED, manifest

CHANGED = "The simulator is not the one that made the simulations"
WORLD = {"shift": 0.0}


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != "run.lock")
    return {path: path.read_bytes() for path in files}


@contextlib.contextmanager
def refused(folder, match=CHANGED):
    before = contents(folder)
    with pytest.raises(ValueError, match=match):
        yield
    assert contents(folder) == before


def model_of(simulator, observed=1.0, prior=NORMAL_PRIOR, **options):
    return gl.Model(prior, simulator, observed, **{"epsilon": 0.5} | options)


def sample(model, folder, num_draws=10):
    """A short run, of which any warning but a `SamplingWarning` is an error."""
    options = {"kernel": gl.independent(model), "num_warmup": 0, "num_draws": num_draws}
    return listen(gl.sample, 0, model, checkpoint=folder, **options)[0]


class Host:
    """Counts its calls, and can be interrupted at one of them."""

    def __init__(self, draw, stop_at=None, seconds=0):
        self.draw = draw
        self.stop_at = stop_at
        self.seconds = seconds
        self.calls = 0

    def __call__(self, rng, params, *row):
        self.calls += 1
        if self.calls == self.stop_at:
            raise KeyboardInterrupt
        if self.seconds:
            time.sleep(self.seconds)
        return self.draw(rng, params, *row)


def host(draw, **options):
    return gl.host_simulator(draw, **options)


def normal(rng, params):
    return rng.normal(params["theta"])


def shifted(rng, params):
    return rng.normal(params["theta"] + WORLD["shift"])


def stop(entry_point, model, folder, **options):
    with pytest.raises(KeyboardInterrupt):
        listen(entry_point, 0, model, checkpoint=folder, **options)


def jitted(offsets):
    return jax.jit(lambda key, params: add_noise(key, params) + jnp.asarray(offsets).sum())


def with_site(factor):
    def prior():
        theta = numpyro.sample("theta", dist.Normal())
        numpyro.deterministic("mean", factor * theta)

    return prior


def spread_out(rng, params):
    return rng.normal(params["theta"], params["sigma"])


def long_series(scale):
    return host(lambda rng, params: rng.normal(params["theta"], scale, 200))


def words(chance):
    return host(lambda rng, p: np.where(rng.random(20) < chance * p["theta"] ** 2, "yes", "no"))


def count_yes(answers):
    return np.sum(answers == "yes")


FORMS = {  # each makes the model of a number, which is 1 at first
    "fixed parameter, JAX": lambda x: model_of(
        lambda key, p: p["theta"] + p["sigma"] * jax.random.normal(key),
        prior=NORMAL_PRIOR | {"sigma": x},
    ),
    "fixed parameter, host": lambda x: model_of(
        host(spread_out), prior=NORMAL_PRIOR | {"sigma": x}
    ),
    "deterministic site": lambda x: model_of(
        host(lambda rng, p: rng.normal(p["mean"])), prior=with_site(x)
    ),
    "array inside jit": lambda x: model_of(jitted(np.array([x, -1], np.float32))),
    "part of the space": lambda x: model_of(
        host(lambda rng, p: normal(rng, p) * (x if p["theta"] < -1.5 else 1))
    ),
    "part of the space, JAX": lambda x: model_of(
        lambda key, p: add_noise(key, p) * jnp.where(abs(p["theta"] - 0.5) < 0.1, x, 1)
    ),
    "failures": lambda x: model_of(
        host(lambda rng, p: np.nan if x == 1 and p["theta"] < -1 else normal(rng, p))
    ),
    "batched": lambda x: model_of(
        host(lambda rng, p: rng.normal(p["theta"], x), batched=True, batch_size=7)
    ),
    "counts": lambda x: model_of(host(lambda rng, p: rng.poisson(x * np.exp(p["theta"])))),
    "long outputs": lambda x: model_of(long_series(x), np.zeros(200), epsilon=15),
    "summary in JAX": lambda x: model_of(long_series(x), np.zeros(200), summary=jnp.mean),
    "text": lambda x: model_of(words(x / 4), np.array(["yes", "no"] * 10), summary=count_yes),
    "large origin": lambda x: model_of(
        host(lambda rng, p: 2.4e9 + rng.normal(p["theta"], x)), 2.4e9
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_finished_run_goes_on_only_with_its_own_simulator(form, tmp_path):
    first = sample(FORMS[form](1.0), tmp_path)
    with refused(tmp_path):
        sample(FORMS[form](1.5), tmp_path)
    before = contents(tmp_path)
    again = sample(FORMS[form](1.0), tmp_path)
    assert np.array_equal(again.samples["theta"], first.samples["theta"])
    assert again.num_simulations == first.num_simulations and contents(tmp_path) == before


def test_a_global_is_seen_on_workers_too(tmp_path, monkeypatch):
    with ThreadPoolExecutor(2) as pool:
        model = model_of(host(shifted, executor=pool))
        sample(model, tmp_path)
        assert sample(model, tmp_path, 12).samples["theta"].shape == (8, 12)
        monkeypatch.setitem(WORLD, "shift", 0.01)
        with refused(tmp_path, "Called again at theta=.* with the same seed, it gives"):
            sample(model, tmp_path, 14)


@pytest.mark.skipif(not shutil.which("awk"), reason="the program is written in awk")
def test_a_programs_script_is_seen(tmp_path):
    script = tmp_path / "model.awk"
    command = ["awk", "-v", "theta={theta}", "-v", "seed={seed}", "-f", script]
    model = model_of(gl.program_simulator(command))
    script.write_text("BEGIN { srand(seed); print theta + rand() }")
    first = sample(model, tmp_path / "run", 2)
    script.write_text("BEGIN { srand(seed); print theta + 2 * rand() }")
    with refused(tmp_path / "run"):
        sample(model, tmp_path / "run", 2)
    script.write_text("# tidied\nBEGIN { srand(seed); noise = rand(); print noise + theta }")
    assert sample(model, tmp_path / "run", 2).num_simulations == first.num_simulations


@pytest.mark.parametrize(
    ("first", "edited"),
    [
        (host(normal), host(lambda rng, p: rng.standard_normal() + p["theta"])),
        (add_noise, lambda key, p: (3 * jax.random.normal(key) + 3 * p["theta"]) / 3),
    ],
    ids=["host", "jax"],
)
def test_an_edit_that_keeps_the_output_goes_on_in_silence(first, edited, tmp_path):
    sample(model_of(first), tmp_path)
    model = model_of(edited)
    options = {"kernel": gl.independent(model), "num_warmup": 0, "num_draws": 20}
    resumed, messages = listen(gl.sample, 0, model, checkpoint=tmp_path, **options)
    whole, expected = listen(gl.sample, 0, model, **options)
    assert messages == expected and resumed.num_simulations == whole.num_simulations
    np.testing.assert_allclose(resumed.samples["theta"], whole.samples["theta"], atol=1e-5)


def test_a_slow_simulator_is_called_three_times_at_most(tmp_path):
    simulator = Host(normal)
    paid = sample(model_of(host(simulator)), tmp_path).num_simulations
    assert simulator.calls == paid
    slow = Host(normal, seconds=0.02)
    assert sample(model_of(host(slow)), tmp_path).num_simulations == paid and slow.calls == 3
    slow = Host(lambda rng, p: 2 * normal(rng, p), seconds=0.02)
    with refused(tmp_path):
        sample(model_of(host(slow)), tmp_path)
    assert slow.calls <= 3


def trial(rng, params, dose):
    return rng.normal(params["theta"] * dose + WORLD["shift"], params["sigma"])


def by_trial(simulator, sigma=1.0):
    doses = np.linspace(-1, 1, 20)
    return gl.Model(NORMAL_PRIOR | {"sigma": sigma}, gl.per_trial(host(simulator), doses), doses)


@pytest.mark.parametrize(
    ("entry_point", "make", "draw", "options"),
    [
        (gl.infer, lambda fn: model_of(host(fn), epsilon=None), shifted, {}),
        (gl.learn_likelihood, lambda fn: model_of(host(fn), epsilon=None), shifted, {}),
        (gl.smc, lambda fn: model_of(host(fn)), shifted, {"num_particles": 200}),
        (gl.sample, lambda fn: model_of(host(fn), distance="learned"), shifted, {}),
        (gl.infer, by_trial, trial, {}),
        (gl.learn_likelihood, by_trial, trial, {}),
    ],
    ids=["infer", "likelihood", "smc", "learned", "by trial", "likelihood by trial"],
)
def test_every_entry_point_checks_a_stopped_run(
    entry_point, make, draw, options, tmp_path, monkeypatch
):
    options = options | {"max_simulations": 5000}
    stop(entry_point, make(Host(draw, stop_at=10)), tmp_path, **options)
    stop(entry_point, make(Host(draw, stop_at=30)), tmp_path, **options)
    assert 9 + 20 <= manifest(tmp_path)["executed"] <= 9 + 26  # it went on, after some repeats
    monkeypatch.setitem(WORLD, "shift", 0.01)
    with refused(tmp_path):
        listen(entry_point, 0, make(draw), checkpoint=tmp_path, **options)


def test_a_trials_fixed_parameter_is_seen(tmp_path):
    stop(gl.infer, by_trial(Host(trial, stop_at=10)), tmp_path)
    with refused(tmp_path, "the trials' parameters"):
        listen(gl.infer, 0, by_trial(trial, sigma=5.0), checkpoint=tmp_path)


def rounded_otherwise(simulator):
    """As another device would: the parameters, and so all that follows, move in the last place."""
    return lambda key, p: simulator(key, {"theta": jnp.nextafter(p["theta"], jnp.inf)})


def chaos(key, params, rate=3.9):
    start = jax.nn.sigmoid(params["theta"])
    end = jax.lax.fori_loop(0, 100, lambda _, x: rate * x * (1 - x), start)
    return end + 0.1 * jax.random.normal(key)


def coins(bias):
    return lambda key, p: jax.random.bernoulli(key, jax.nn.sigmoid(p["theta"]) + bias, (100,))


def test_another_devices_rounding_is_no_change(tmp_path):
    def series(key, params):
        return params["theta"] + jax.random.normal(key, (100,))

    observed = np.linspace(0, 1, 100)
    sample(model_of(series, observed, summary=jnp.mean), tmp_path)
    moved = model_of(rounded_otherwise(series), observed, summary=lambda y: y.mean() * (1 + 1e-5))
    result = sample(moved, tmp_path, 12)
    assert result.samples["theta"].shape == (8, 12)


def test_a_rare_flipped_draw_is_no_change_and_a_common_one_is(tmp_path):
    def model(bias):
        return model_of(coins(bias), np.arange(100) % 2 == 0, epsilon=5)

    sample(model(0), tmp_path)
    sample(model(2e-4), tmp_path)  # which flips a draw in one call of fifty
    with refused(tmp_path):
        sample(model(0.02), tmp_path)


def test_chaos_that_rounds_otherwise_is_judged_by_its_distribution(tmp_path):
    sample(model_of(chaos), tmp_path)
    sample(model_of(rounded_otherwise(chaos)), tmp_path)
    with refused(tmp_path, "cannot be repeated exactly.*higher"):
        sample(model_of(lambda key, p: chaos(key, p) + 0.5), tmp_path)


def own_seed(seed, shift=0.0, scale=1.0):
    generator = np.random.default_rng(seed)
    return lambda rng, p, *row: generator.normal(p["theta"] + shift, scale, () if row else 4)


@pytest.mark.parametrize("entry_point", [gl.sample, gl.smc, gl.infer])
def test_a_simulator_with_its_own_seed_is_tested_on_new_rows(entry_point, tmp_path):
    def model(draw, stop_at=None):
        return model_of(host(Host(draw, stop_at)), np.zeros(4))

    options = {"max_simulations": 20_000}
    stop(entry_point, model(own_seed(0), 300), tmp_path, **options)
    for change, how in (({"shift": 1}, "higher"), ({"scale": 3}, "varies more|less alike")):
        with refused(tmp_path, f"cannot be repeated exactly.*({how})"):
            listen(entry_point, 0, model(own_seed(1, **change)), checkpoint=tmp_path, **options)
    count = 950 if entry_point is gl.infer else 200  # just past the test, which is paid for
    stop(entry_point, model(own_seed(2), count), tmp_path, **options)
    assert 299 + count - 4 <= manifest(tmp_path)["executed"] < 299 + count


def test_coins_with_their_own_seed_are_not_taken_for_a_change(tmp_path):
    generator = np.random.default_rng(0)
    model = model_of(host(lambda rng, p: generator.random() < 0.9), True)
    first = sample(model, tmp_path)
    for _ in range(10):
        assert sample(model, tmp_path).num_simulations == first.num_simulations


def test_a_fixed_parameter_is_seen_even_if_calls_cannot_be_repeated(tmp_path):
    generator = np.random.default_rng(0)
    simulator = host(lambda rng, params: spread_out(generator, params))
    sample(model_of(simulator, prior=NORMAL_PRIOR | {"sigma": 1.0}), tmp_path)
    with refused(tmp_path, "another value of sigma"):
        sample(model_of(simulator, prior=NORMAL_PRIOR | {"sigma": 1.1}), tmp_path)


@pytest.mark.parametrize(
    ("name", "entry_point", "options"),
    [
        ("format-4/infer", gl.infer, {"max_simulations": 1000}),
        ("format-4/smc", gl.smc, {"num_particles": 400}),
        ("format-4/sample-warm-up", gl.sample, {"max_simulations": 8000}),
        ("format-4/sample", gl.sample, {"max_simulations": 8000}),
        ("format-5/infer", gl.infer, {"max_simulations": 1000}),
        ("format-5/sample-warm-up", gl.sample, {"max_simulations": 8000}),
        ("format-5/sample", gl.sample, {"max_simulations": 8000}),
    ],
)
def test_an_older_format_is_not_blended_with_another_simulator(
    name, entry_point, options, tmp_path
):
    folder = shutil.copytree(Path(__file__).parent / name, tmp_path / "run")
    simulator = released_runs.Simulator()
    model = released_runs.normal_mean(simulator)
    shift = 0.01 if name.startswith("format-5") else 2  # which kept what gives the seeds
    simulator.draw = lambda rng, theta: rng.normal(theta + shift)
    with refused(folder):
        listen(entry_point, 0, model, checkpoint=folder, **options)


def stored_runs(shift, count=5000, scale=0.2):
    rng = np.random.default_rng(0)
    theta = rng.normal(size=count)
    return {"theta": theta}, rng.normal(theta[:, None] + shift, scale, (count, 4))


def four_values(key, params):
    return params["theta"] + 0.2 * jax.random.normal(key, (4,))


@pytest.mark.parametrize(
    ("entry_point", "simulator", "stored", "how"),
    [
        (gl.infer, four_values, stored_runs(-0.4), r"is higher, by 0\.[34]\d? on average"),
        (gl.infer, host(own_seed(0, scale=0.2)), stored_runs(0, scale=0.1), "varies more"),
        (gl.infer, host(own_seed(0, scale=0.2)), stored_runs(0.4, 50), "is lower"),
        (gl.learn_likelihood, four_values, stored_runs(0.1), "is lower"),
    ],
)
def test_given_runs_of_another_simulator_are_refused(entry_point, simulator, stored, how):
    model = gl.Model(NORMAL_PRIOR, simulator, np.zeros(4))
    with pytest.raises(ValueError, match=f"did not make the runs given as simulations=.*({how})"):
        listen(entry_point, 0, model, simulations=stored, max_simulations=200)


@pytest.mark.long
def test_a_finished_posterior_knows_its_simulator(tmp_path):
    def model(sigma):
        simulator = lambda key, p: p["theta"] + p["sigma"] * jax.random.normal(key)  # noqa: E731
        return gl.Model(NORMAL_PRIOR | {"sigma": sigma}, simulator, 1.0)

    options = {"max_simulations": 60, "checkpoint": tmp_path / "run"}
    listen(gl.infer, 0, model(1.0), **options)[0].save(tmp_path / "saved")
    with refused(tmp_path):
        listen(gl.infer, 0, model(5.0), **options)
    for folder in (tmp_path / "run", tmp_path / "saved"):
        with refused(tmp_path):
            gl.load(folder, model=model(5.0))
        loaded = listen(lambda progress, folder=folder: gl.load(folder, model=model(1.0)))[0]
        assert loaded.predict(0, num_draws=5).shape == (5,)


def test_given_runs_resume_in_their_test_and_under_another_rounding(tmp_path):
    def model(stop_at, error=0):
        simulator = Host(lambda rng, p: rng.normal(p["theta"], 0.2, 4), stop_at)
        return model_of(
            host(simulator), np.zeros(4), epsilon=None, summary=lambda y: jnp.mean(y) * (1 + error)
        )

    options = {"simulations": stored_runs(0, 500), "max_simulations": 200}
    stop(gl.infer, model(21), tmp_path, **options)
    stop(gl.infer, model(41, error=1e-6), tmp_path, **options)
    assert 60 - CALLS_REPEATED <= manifest(tmp_path)["executed"] < 60


def test_given_trials_of_another_simulator_are_refused():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=4000)
    doses = rng.uniform(-1, 1, 4000)
    model = gl.Model(
        NORMAL_PRIOR,
        gl.per_trial(
            lambda key, p, row: p["theta"] * row["dose"] + jax.random.normal(key),
            {"dose": np.linspace(-1, 1, 20)},
        ),
        np.zeros(20),
    )
    stored = {"theta": theta, "dose": doses}, rng.normal(0.3 * theta * doses)
    with pytest.raises(ValueError, match="did not make the runs given.*follows .* more strongly"):
        listen(gl.infer, 0, model, simulations=stored, max_simulations=400)


@pytest.mark.long
def test_given_runs_of_the_same_simulator_are_blended_within_the_budget():
    simulator = Host(own_seed(0, scale=0.2))
    model = gl.Model(NORMAL_PRIOR, host(simulator), np.zeros(4))
    posterior = listen(gl.infer, 0, model, simulations=stored_runs(0), max_simulations=200)[0]
    assert simulator.calls == posterior.num_simulations == 200
    assert len(posterior.simulations[1]) == 5200
    assert_learnt(posterior.samples["theta"], 0, 101**-0.5, 1000)


AWKWARD = {
    "heavy tails": lambda rng, x: x[:, :1] * rng.standard_cauchy((len(x), 3)),
    "sharp and wavy": lambda rng, x: np.sin(20 * x) + 1e-3 * rng.normal(size=x.shape),
    "no noise": lambda rng, x: np.exp(x) * (1 + 1e-7 * rng.random()),
    "rare events": lambda rng, x: 1.0 * (rng.random((len(x), 30)) < 0.01 * np.exp(x[:, :1])),
    "failures": lambda rng, x: np.where(rng.normal(x[:, :1]) > 1, np.nan, rng.normal(x)),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_one_simulator_raises_no_false_alarm(name, monkeypatch):
    """At a level of 1 in 20, the bounds must still hold: 9 alarms in 40 have a chance of 1e-4."""
    monkeypatch.setattr("glabcjax.learning.criticism.two_samples.FALSE_ALARMS", 0.05)
    rng = np.random.default_rng(0)
    labels = list("ab"), list(map(str, range(30)))
    alarms = 0
    for stored, count in [(20, 60), (100, 3), (300, 64), (200, 200)] * 10:
        inputs = rng.normal(size=(stored, 2))
        partners = np.resize(rng.permutation(stored), count)
        old, new = (AWKWARD[name](rng, own) for own in (inputs, inputs[partners]))
        alarms += difference(rng, inputs, old, partners, new, labels) is not None
    assert alarms < 9


@pytest.mark.long
def test_choose_model_finds_its_runs_by_name(tmp_path):
    def model(shift):
        return model_of(host(lambda rng, p: normal(rng, p) + shift), 0.0, epsilon=None)

    def choose(**models):
        return listen(gl.choose_model, 0, models, max_simulations=2000, checkpoint=tmp_path)[0]

    first = choose(near=model(0), far=model(3))
    again = choose(far=model(3), near=model(0))
    assert list(again.probabilities.index) == ["far", "near"]
    assert again.probabilities.to_dict() == first.probabilities.to_dict()
    assert abs(again.probabilities["near"] - 1 / (1 + np.exp(-9 / 4))) < 0.1
    with refused(tmp_path):
        choose(near=model(0), far=model(4))
