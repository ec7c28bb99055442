import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from glabcjax.storage import outline
from glabcjax.storage.folder import Folder
from tests.helpers import NORMAL_PRIOR, add_noise, mixed, normal_model, run

MODEL = normal_model()
OPTIONS = {"kernel": mixed(MODEL), "num_warmup": 10, "thin": 3, "save_warmup": True}
pytestmark = pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")


def assert_same(first, second):
    for group in ("samples", "stats", "warmup_samples", "warmup_stats"):
        np.testing.assert_equal(getattr(first, group), getattr(second, group))
    assert (first.num_simulations, first.epsilon) == (second.num_simulations, second.epsilon)
    assert np.array_equal(first.recycled.log_weights, second.recycled.log_weights)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.name != "run.lock"}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, run(MODEL, checkpoint=folder, checkpoint_interval=0, num_draws=900, **OPTIONS)


@pytest.fixture
def copy(finished, tmp_path):
    return Path(shutil.copytree(finished[0], tmp_path / "copy"))


def test_saving_changes_nothing_and_loads_whole(finished):
    folder, result = finished
    assert_same(result, run(MODEL, num_draws=900, **OPTIONS))
    loaded = gl.load(folder)
    assert_same(result, loaded)
    assert loaded.model is None and loaded.to_arviz().observed_data["y"] == 1


def test_extending_writes_only_the_new_draws(copy, finished):
    before = contents(copy)
    assert_same(run(MODEL, checkpoint=copy, num_draws=900, **OPTIONS), finished[1])
    assert run(MODEL, checkpoint=copy, num_draws=5, **OPTIONS).samples["theta"].shape == (8, 5)
    assert contents(copy) == before
    longer = run(MODEL, checkpoint=copy, num_draws=950, **OPTIONS)
    assert_same(longer, run(MODEL, num_draws=950, **OPTIONS))
    assert_same(longer, gl.load(copy))
    (new,) = (name for name in contents(copy).keys() - before.keys() if name.startswith("draws"))
    assert len(outline.from_arrays(np.load(copy / new))["posterior/stats/moved"]) == 50
    assert all(contents(copy)[name] == before[name] for name in before if name.startswith("draws"))


@pytest.mark.parametrize("family", ["gaussian", "mixture", "pure"])
def test_continual_adaptation_resumes(tmp_path, family):
    if family == "pure":
        options = {"kernel": gl.adaptive_isir(MODEL, batch_size=4, interval=30)}
    else:
        adaptation = gl.Adaptation(family, interval=40, continual=True)
        options = {"kernel": mixed(MODEL), "adaptation": adaptation}
    run(MODEL, checkpoint=tmp_path, num_draws=101, **options)
    resumed = run(MODEL, checkpoint=tmp_path, num_draws=250, **options)
    assert_same(resumed, run(MODEL, num_draws=250, **options))


def test_a_larger_budget_extends_a_run(tmp_path):
    first = run(MODEL, checkpoint=tmp_path, max_simulations=50_000)
    longer = run(MODEL, checkpoint=tmp_path, max_simulations=80_000)
    count = first.samples["theta"].shape[1]
    assert np.array_equal(longer.samples["theta"][:, :count], first.samples["theta"])
    assert 78_000 < longer.num_simulations <= 80_000
    assert gl.load(tmp_path).tuning.trials == first.tuning.trials
    with pytest.raises(ValueError, match="max_simulations, which may only rise"):
        run(MODEL, checkpoint=tmp_path, max_simulations=60_000)


KILLED = """
import os, signal, sys, warnings, numpyro.distributions as dist, glabcjax as gl
folder, place, countdown = sys.argv[1], sys.argv[2], int(sys.argv[3])

def tick(where):
    global countdown
    countdown -= where == place
    if not countdown:
        os.kill(os.getpid(), signal.SIGKILL)

def simulator(rng, params):
    tick("simulator")
    return rng.normal(params["theta"])

def fsync(descriptor, real=os.fsync):
    tick("write")
    real(descriptor)

os.fsync = fsync
warnings.simplefilter("ignore")
model = gl.Model({"theta": dist.Normal()}, gl.host_simulator(simulator), 1.0, scale="auto")
gl.sample(0, model, max_simulations=6000, checkpoint=folder, checkpoint_interval=0, progress=False)
"""


@pytest.mark.long
def test_killed_in_warm_up_in_a_write_and_in_sampling(tmp_path):
    saved = []
    for place, count in [("simulator", 500), ("write", 5), ("simulator", 2500), ("write", 81)]:
        done = subprocess.run([sys.executable, "-c", KILLED, tmp_path, place, str(count)])
        assert done.returncode == -signal.SIGKILL
        saved.append(gl.load(tmp_path).samples["theta"])
    simulator = gl.host_simulator(lambda rng, params: rng.normal(params["theta"]))
    model = gl.Model(NORMAL_PRIOR, simulator, 1.0, scale="auto")
    whole = run(model, max_simulations=6000)
    assert_same(run(model, max_simulations=6000, checkpoint=tmp_path), whole)
    assert saved[0].size == 0 < saved[2].size < saved[3].size < whole.samples["theta"].size
    assert np.array_equal(saved[3], whole.samples["theta"][:, : saved[3].shape[1]])


@pytest.mark.parametrize(
    ("model", "changes", "named"),
    [
        (normal_model(1.1), {}, "observed data"),
        (normal_model(epsilon=0.4), {}, "epsilon"),
        (normal_model(summary=abs), {}, "summary"),
        (gl.Model({"theta": dist.Laplace(0.0, 1.0)}, add_noise, 1.0, epsilon=0.5), {}, "prior"),
        (MODEL, {"key": 1}, "key"),
        (MODEL, {"kernel": mixed(MODEL, scale=0.7)}, "kernel"),
        (MODEL, {"num_chains": 3}, "num_chains"),
    ],
)
def test_another_run_is_refused(copy, model, changes, named):
    before = contents(copy)
    with pytest.raises(ValueError, match=f"differs from this call in: {named}\\."):
        run(model, checkpoint=copy, **{**OPTIONS, "kernel": mixed(model), **changes})
    assert contents(copy) == before


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def from_the_future(path):
    path.write_text(json.dumps({**json.loads(path.read_text()), "format": 99}))


@pytest.mark.parametrize(
    ("pattern", "spoil", "message"),
    [
        ("draws-*", truncate, r"draws-\d+.npz is truncated"),
        ("draws-*", flip_a_byte, r"draws-\d+.npz is damaged"),
        ("draws-*", Path.unlink, r"draws-\d+.npz is missing"),
        ("run.json", truncate, "run.json is truncated"),
        ("run.json", from_the_future, "format 99, newer"),
    ],
)
def test_damage_is_named_and_nothing_is_overwritten(copy, pattern, spoil, message):
    spoil(max(copy.glob(pattern)))
    before = contents(copy)
    for attempt in (lambda: gl.load(copy), lambda: run(MODEL, checkpoint=copy, **OPTIONS)):
        with pytest.raises(ValueError, match=message):
            attempt()
    assert contents(copy) == before


def test_a_folder_in_use_can_be_read_but_not_written(copy):
    with Folder(copy).lock():
        with pytest.raises(RuntimeError, match="in use"):
            run(MODEL, checkpoint=copy, **OPTIONS)
        assert gl.load(copy).samples["theta"].shape == (8, 900)


def test_a_folder_of_other_things_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="not a checkpoint"):
        run(MODEL, checkpoint=tmp_path, **OPTIONS)
    assert os.listdir(tmp_path) == ["thesis.tex"]


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_two_writers_are_still_kept_apart(copy, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    with Folder(copy).lock(), pytest.raises(RuntimeError, match="in use"):
        run(MODEL, checkpoint=copy, **OPTIONS)
    assert run(MODEL, checkpoint=copy, num_draws=901, **OPTIONS).samples["theta"].shape == (8, 901)


def test_a_manifest_that_is_being_read_is_replaced_a_moment_later(copy, monkeypatch):
    refusals = iter([True, True])

    def replace(*paths, real=os.replace):
        if next(refusals, False):
            raise PermissionError
        real(*paths)

    monkeypatch.setattr(os, "replace", replace)
    run(MODEL, checkpoint=copy, num_draws=901, **OPTIONS)
    assert gl.load(copy).samples["theta"].shape == (8, 901)
