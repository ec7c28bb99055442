"""A resume reads state: it repeats no step, and equals a run that was never stopped."""

import json
import os
import platform
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from tests.helpers import (
    NORMAL_PRIOR,
    Counted,
    add_noise,
    assert_moments,
    listen,
    mixed,
    normal_model,
    normal_posterior,
    run,
)
from tests.storage.stopping import CALLS_REPEATED, manifest, past, stopped_once_saved

pytestmark = pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")
MODEL = normal_model()
CHOOSING = normal_model(epsilon=None, scale="auto")


def assert_same(first, second):
    np.testing.assert_equal(first.samples, second.samples)
    np.testing.assert_equal(first.stats, second.stats)
    assert (first.num_simulations, first.epsilon) == (second.num_simulations, second.epsilon)
    np.testing.assert_equal(first.recycled.log_weights, second.recycled.log_weights)
    if first.tuning is not None:
        assert first.tuning.tolerances == second.tuning.tolerances
        assert first.tuning.trials == second.tuning.trials
        assert len(first.tuning.proposals) == len(second.tuning.proposals)


class Normal:
    """A proposal of a user's own, which is no pytree."""

    def __init__(self, mean, sd):
        self.normal = dist.Normal(mean, sd).to_event(1)

    def sample(self, key):
        return self.normal.sample(key)

    def log_prob(self, vector):
        return self.normal.log_prob(vector)


def own_family(key, points, weights):
    mean = weights @ points
    return Normal(mean, 1.5 * (weights @ (points - mean) ** 2) ** 0.5)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (CHOOSING, {}),
        (MODEL, {"kernel": mixed(MODEL)}),
        (MODEL, {"kernel": mixed(MODEL), "adaptation": gl.Adaptation("gaussian")}),
        pytest.param(MODEL, {"init": {"theta": 0.3}}, marks=pytest.mark.long),
    ],
    ids=["default", "given", "refitted", "init"],
)
def test_a_run_stopped_again_and_again_equals_a_whole_one(model, options, tmp_path):
    options = options | {"max_simulations": 12_000}
    saving = options | {"checkpoint": tmp_path, "checkpoint_interval": 0}
    phases = set()
    for executed in (1, 150, 400, 700, 1000, 1400, 2000, 3000, 6000):
        if (tmp_path / "run.json").exists() and manifest(tmp_path)["executed"] >= executed:
            continue
        with past(executed):
            run(model, **saving)
        phases.add("plan" in manifest(tmp_path))
    assert phases == {False, True}
    assert_same(run(model, **saving), run(model, **options))


def test_a_resume_neither_fits_nor_searches_nor_simulates_twice(tmp_path, monkeypatch):
    counted = Counted(add_noise)
    model = gl.Model(NORMAL_PRIOR, counted, 1.0, epsilon=0.5)
    first = run(model, max_simulations=8000, checkpoint=tmp_path)
    monkeypatch.setattr("glabcjax.inference.run.warm_up", None)
    monkeypatch.setattr("glabcjax.proposals.families.fit_tailed", None)
    longer = run(model, max_simulations=10_000, checkpoint=tmp_path)
    assert first.num_simulations < longer.num_simulations <= 10_000
    assert 0 < counted.count - longer.num_simulations <= CALLS_REPEATED
    np.testing.assert_equal(*(jax.tree.leaves(r.kernel) for r in (first, longer)))


def test_a_changed_warm_up_goes_on_from_the_stored_stage(tmp_path, monkeypatch):
    counted = Counted(add_noise)
    model = gl.Model(NORMAL_PRIOR, counted, 1.0, epsilon=0.1)
    options = {"max_simulations": 30_000, "checkpoint": tmp_path, "checkpoint_interval": 0}
    with past(1500):
        run(model, **options)
    assert "plan" not in manifest(tmp_path)
    lost = counted.count - manifest(tmp_path)["executed"]  # begun ahead of the save
    monkeypatch.setattr("glabcjax.proposals.mixture.MARGIN", 9)
    monkeypatch.setattr("glabcjax.adaptation.stages.FIRST_STAGES", 20)
    result = run(model, **options)
    assert 0 < counted.count - lost - result.num_simulations <= CALLS_REPEATED
    assert result.num_simulations <= 30_000
    mean, variance = normal_posterior(epsilon=0.1)
    assert_moments(result.samples["theta"], mean, variance**0.5)


@pytest.mark.long
def test_a_family_of_the_users_own_is_fitted_again_even_if_it_comes_out_otherwise(tmp_path):
    shifts = [0.0]

    def family(key, points, weights):
        return own_family(key, points + shifts[-1], weights)

    options = {"max_simulations": 20_000, "adaptation": gl.Adaptation(family)}
    for name in ("same", "other"):
        with past(5000):
            run(MODEL, checkpoint=tmp_path / name, checkpoint_interval=0, **options)
    assert_same(run(MODEL, checkpoint=tmp_path / "same", **options), run(MODEL, **options))
    shifts.append(1.0)
    result = run(MODEL, checkpoint=tmp_path / "other", **options)
    mean, variance = normal_posterior()
    assert_moments(result.samples["theta"], mean, variance**0.5)
    assert result.num_simulations <= 20_000


@pytest.mark.parametrize("family", ["mixture", pytest.param("kde", marks=pytest.mark.long)])
def test_smc_stopped_after_each_save_equals_a_whole_run(family, tmp_path):
    model = normal_model(epsilon=0.05, scale="auto")
    options = {"num_particles": 500, "family": family}
    for saves in range(2, 6):
        with stopped_once_saved(lambda saved, saves=saves: saved["saves"] >= saves):
            listen(gl.smc, 0, model, checkpoint=tmp_path, **options)
    assert "result" not in manifest(tmp_path)["files"]
    resumed = listen(gl.smc, 0, model, checkpoint=tmp_path, **options)[0]
    assert_same(resumed, listen(gl.smc, 0, model, **options)[0])


def test_another_kind_of_global_move_is_refused(tmp_path):
    options = {"num_draws": 20, "num_warmup": 0, "checkpoint": tmp_path}
    run(MODEL, kernel=gl.isir(MODEL, batch_size=4), **options)
    with pytest.raises(ValueError, match="differs from this call in: the kernel"):
        run(MODEL, kernel=gl.multiple_try(MODEL, batch_size=4), **options)


OBSERVED = [0.5, -0.3, 1.0]
CAP = 200_000
ELSEWHERE = """
import json, sys
from tests.storage.test_state import resume_three_means
print(json.dumps([resume_three_means(key, folder) for key, folder in enumerate(sys.argv[1:])]))
"""
COUNTED = Counted(add_noise)


def sample_three_means(key, folder):
    model = gl.Model({"theta": dist.Normal().expand([3])}, COUNTED, OBSERVED, epsilon=0.2)
    return run(model, key, max_simulations=CAP, checkpoint=folder, checkpoint_interval=0)


def resume_three_means(key, folder):
    COUNTED.seen.clear()
    result = sample_three_means(key, folder)
    np.save(f"{folder}.npy", result.samples["theta"])
    return {"calls": COUNTED.count // 3, "counted": result.num_simulations}


@pytest.mark.long
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names x86 instruction sets")
@pytest.mark.parametrize(
    "machine",
    [
        {"XLA_FLAGS": "--xla_cpu_max_isa=SSE4_2", "OPENBLAS_CORETYPE": "Nehalem"},
        {"XLA_FLAGS": "--xla_cpu_max_isa=AVX --xla_force_host_platform_device_count=3"},
    ],
    ids=["older", "three devices"],
)
def test_another_machine_continues_within_the_cap(machine, tmp_path):
    stops = [6000, CAP // 2, CAP // 2]  # the first is in warm-up
    folders = [tmp_path / str(key) for key in range(len(stops))]
    for key, stop in enumerate(stops):
        with past(stop):
            sample_three_means(key, folders[key])
    paid = [manifest(folder)["executed"] for folder in folders]
    before = [gl.load(folder).samples["theta"] for folder in folders]
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    done = subprocess.run(
        [sys.executable, "-c", ELSEWHERE, *folders],
        env=environment | machine,
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        check=True,
    )
    runs = [np.load(f"{folder}.npy") for folder in folders]
    for key, report in enumerate(json.loads(done.stdout)):
        assert 0.95 * CAP < report["counted"] <= CAP
        assert 0 < paid[key] + report["calls"] - report["counted"] <= CALLS_REPEATED
        assert np.array_equal(runs[key][:, : before[key].shape[1]], before[key])
    # One run of this budget has only a few hundred effective draws, so their chains are pooled.
    length = min(draws.shape[1] for draws in runs)
    evenly = [draws[:, np.linspace(0, draws.shape[1] - 1, length).astype(int)] for draws in runs]
    for index, observed in enumerate(OBSERVED):
        mean, variance = normal_posterior(observed, 0.2)
        assert_moments(np.concatenate(evenly)[..., index], mean, variance**0.5)
