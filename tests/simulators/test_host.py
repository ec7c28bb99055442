import os
import re
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from glabcjax.kernels.gradients import estimate_gradient
from tests.helpers import (
    NORMAL_PRIOR,
    assert_moments,
    assert_reference,
    mixed,
    normal_posterior,
    run,
)

SHORT = {"num_chains": 4, "num_draws": 60, "num_warmup": 0}


def noisy(rng, params):
    return rng.normal(params["theta"])


def host_model(fn=noisy, prior=NORMAL_PRIOR, observed=1.0, summary=None, **options):
    simulator = gl.host_simulator(fn, **options)
    return gl.Model(prior, simulator, observed, summary=summary, epsilon=0.5)


def short_run(model):
    return run(model, kernel=mixed(model), **SHORT)


def test_the_default_sampler_counts_exactly_and_stays_in_the_support():
    seen = []

    def simulator(rng, params):
        assert type(params["theta"]) is np.ndarray and isinstance(rng, np.random.Generator)
        seen.append(float(params["theta"]))
        return [rng.normal(params["theta"])]

    model = host_model(simulator, {"theta": dist.HalfNormal(1.0)}, [0.0])
    result = run(model, max_simulations=12_000)
    assert len(seen) == result.num_simulations <= 12_000 and min(seen) > 0
    sd = normal_posterior()[1] ** 0.5
    assert_moments(result.samples["theta"], sd * (2 / np.pi) ** 0.5, sd * (1 - 2 / np.pi) ** 0.5)
    predicted = result.to_arviz(posterior_predictive=5).posterior_predictive["y"]
    assert predicted.shape == (8, 5, 1)


def test_nothing_is_simulated_for_a_branch_not_taken_or_a_move_already_ruled_out():
    calls = []
    model = host_model(lambda rng, params: calls.append(0) or noisy(rng, params))
    kernel, keys = mixed(model, 0.3, 7, scale=3.0), jax.random.split(jax.random.key(0), (2, 400))
    states = jax.vmap(kernel.init)({"theta": jnp.zeros(400)}, keys[0])
    _, info = jax.block_until_ready(jax.jit(jax.vmap(kernel.step))(keys[1], states))
    assert len(calls) == 400 + info.num_simulations.sum()
    assert set(np.unique(info.num_simulations[info.is_global])) == {7}
    assert 0.2 < info.num_simulations[~info.is_global].mean() < 0.8


def test_a_walk_with_early_rejection_is_exact():
    model = host_model(batched=True)
    result = run(
        model, kernel=gl.random_walk(model, 2.0), num_chains=128, num_draws=200, num_warmup=50
    )
    mean, variance = normal_posterior()
    assert_moments(result.samples["theta"], mean, variance**0.5)


@pytest.mark.parametrize("batched", [False, True])
def test_common_random_numbers_pass_through(batched):
    model = host_model(batched=batched).with_epsilon(30.0)
    gradient = estimate_gradient(
        model, jax.random.key(0), jnp.array([-20.0]), "gaussian_crn", 50, 0.05
    )[0]
    # Without common seeds the standard deviation would be twice this gradient.
    assert gradient[0] == pytest.approx(21 / 901, rel=0.04)


def outbreak(rng, params):
    susceptible, infected, in_bed = np.full(len(params["beta"]), 762), 1, []
    for _ in range(56):
        infections = rng.binomial(susceptible, -np.expm1(-params["beta"] * infected / 763 / 4))
        recoveries = rng.binomial(infected, -np.expm1(-params["gamma"] / 4))
        susceptible, infected = susceptible - infections, infected + infections - recoveries
        in_bed.append(infected)
    return np.column_stack(in_bed[3::4])


@pytest.mark.long
def test_influenza_in_numpy():
    prior = {"beta": dist.LogNormal(0.5, 0.5), "gamma": dist.LogNormal(-0.7, 0.5)}
    simulator, observed = (
        gl.host_simulator(outbreak, batched=True),
        gl.problems.influenza().observed,
    )
    model = gl.Model(prior, simulator, observed, summary=np.sqrt, distance="rms", epsilon=0.5)
    assert_reference("influenza", run(model, max_simulations=80_000).samples)


@pytest.mark.parametrize(
    ("summary", "distance"),
    [(np.sort, lambda x, y: float(abs(x - y).max())), (jnp.sort, "max"), (np.sort, "max")],
)
def test_summaries_and_distances_in_numpy_or_jax(summary, distance):
    simulator = gl.host_simulator(lambda rng, params: np.arange(500.0)[::-1] + params["theta"])
    model = gl.Model(NORMAL_PRIOR, simulator, np.arange(500), summary=summary, distance=distance)
    simulation = model.evaluate(jax.random.key(0), jnp.array([0.25]))
    assert simulation.point.distance == 0.25 and simulation.summary.size == 0
    assert (model.engine.distance is not None) == (summary is np.sort)  # only a number travels


def test_an_exception_comes_back_with_its_parameters_and_the_next_run_works(tmp_path):
    calls = []

    def fragile(rng, params):
        calls.append(float(params["theta"]))
        if len(calls) in (37, 2700):
            raise ZeroDivisionError("no convergence")
        return noisy(rng, params)

    model = host_model(fragile)
    options = {"kernel": mixed(model), "num_draws": 200, "num_warmup": 0}
    for stop in (37, 2700):
        with pytest.raises(ZeroDivisionError, match="no convergence") as caught:
            run(model, checkpoint=tmp_path, checkpoint_interval=0, **options)
        quoted = re.search(r"'theta': array\(([^,]+),", caught.value.__notes__[0])[1]
        assert len(calls) == stop and float(quoted) == pytest.approx(calls[-1], abs=1e-6)
    resumed = run(model, checkpoint=tmp_path, **options)
    assert len(calls) < 2700 + resumed.num_simulations - 1000
    assert np.array_equal(resumed.samples["theta"], run(model, **options).samples["theta"])


@pytest.mark.parametrize("batched", [False, True])
def test_rejected_errors_have_no_weight(batched):
    def fragile(rng, params):
        if np.any(params["theta"] < 0):
            raise ValueError("negative")
        return noisy(rng, params)

    model = host_model(fragile, batched=batched, on_error="reject")
    result = run(model, kernel=gl.isir(model, batch_size=4), **SHORT)
    assert result.samples["theta"].min() >= 0
    assert result.num_failed / result.num_simulations == pytest.approx(0.5, abs=0.07)


def test_a_wrong_shape_is_an_error_even_when_errors_are_rejected():
    model = host_model(lambda rng, _: np.zeros(3), observed=np.zeros((3, 1)), on_error="reject")
    with pytest.raises(ValueError, match=r"\(3,\).*\(3, 1\)"):
        short_run(model)


def test_an_error_under_your_own_jit_is_a_warning():
    kernel = mixed(host_model(lambda rng, params: 1 / 0))
    with pytest.warns(gl.SamplingWarning, match="ZeroDivisionError"):
        assert jax.jit(kernel.init)({"theta": 0.0}, jax.random.key(0)).distance == np.inf


def test_workers_get_distinct_streams_and_change_no_draw():
    def noise(rng, params):  # a local function, as from a notebook
        return rng.normal(size=2)

    alone = short_run(host_model(noise, observed=[0, 0]))
    with ThreadPoolExecutor(4) as threads:
        for executor in (threads, 2):
            pooled = short_run(host_model(noise, observed=[0, 0], executor=executor))
            assert np.array_equal(pooled.stats["distance"], alone.stats["distance"])
    assert len(np.unique(alone.recycled.summaries, axis=0)) == len(alone.recycled.summaries)


def test_a_dead_worker_is_a_clear_error():
    with pytest.raises(RuntimeError, match="worker process died"):
        short_run(host_model(lambda rng, params: os._exit(1), executor=1))


@pytest.mark.long
def test_dask_survives_a_killed_worker_and_reports_losing_all(tmp_path):
    from distributed import Client, LocalCluster

    def lethal(rng, params):
        try:
            (tmp_path / "killed").touch(exist_ok=False)
        except FileExistsError:
            return rng.normal(params["theta"])
        os.kill(os.getpid(), signal.SIGKILL)

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        result = short_run(host_model(lethal, executor=client.get_executor()))
        assert (tmp_path / "killed").exists()
        assert np.array_equal(result.samples["theta"], short_run(host_model()).samples["theta"])
        cluster.scale(0)
        while client.nthreads():
            time.sleep(0.1)
        with pytest.raises(RuntimeError, match="no worker"):
            short_run(host_model(lethal, executor=client, worker_timeout=0.5))


def test_ctrl_c_stops_a_slow_simulator_within_its_batch():
    program = """
import signal, time, numpyro.distributions as dist, glabcjax as gl
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
def slow(rng, params):
    print("simulating", flush=True)
    time.sleep(1)
    return 0.0
try:
    gl.sample(0, gl.Model({"a": dist.Normal()}, gl.host_simulator(slow), 0.0), progress=False)
except KeyboardInterrupt:
    print("interrupted")
"""
    with subprocess.Popen(
        [sys.executable, "-c", program], stdout=subprocess.PIPE, text=True
    ) as child:
        watchdog = threading.Timer(120, child.kill)
        watchdog.start()
        child.stdout.readline()
        child.send_signal(signal.SIGINT)
        rest = child.stdout.read().split()
        watchdog.cancel()
    assert rest[-1] == "interrupted" and len(rest) < 5


def test_quick_calls_go_out_in_chunks_that_shrink():
    class Recording(ThreadPoolExecutor):
        def submit(self, fn, seeds, params):
            sizes.append(len(seeds))
            return super().submit(fn, seeds, params)

    sizes = []
    with Recording(2) as pool:
        result = run(host_model(executor=pool), max_simulations=6000)
    assert sum(sizes) == result.num_simulations
    assert max(sizes) >= 10 and sizes[-1] == 1
