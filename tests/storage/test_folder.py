"""What may be wrong with a folder, or with the call that comes back to it."""

import builtins
import errno
import functools
import json
import os
import shutil
import zipfile
import zlib
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest

import glabcjax as gl
from tests.helpers import listen, normal_model

pytestmark = pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")
MODEL = normal_model()
SAVED = Path(__file__).with_name("format-2") / "result"


def short_run(folder, num_draws=20, model=MODEL):
    options = {"kernel": gl.independent(model), "num_warmup": 0, "num_draws": num_draws}
    return listen(gl.sample, 0, model, checkpoint=folder, **options)


@pytest.fixture
def folder(tmp_path):
    short_run(tmp_path / "run")
    return tmp_path / "run"


@pytest.fixture
def outside(tmp_path):
    path = tmp_path / "thesis.tex"
    path.write_text("mine")
    return path


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_where_a_file_is_to_be_written_is_not_followed(folder, outside, link):
    saves = json.loads((folder / "run.json").read_text())["saves"]
    for name in ("run.json.part", f"draws-{saves + 1:06d}.npz.part", f"state-{saves + 1:06d}.npz"):
        link(outside, folder / name)
    short_run(folder, 30)
    assert outside.read_text() == "mine" and gl.load(folder).samples["theta"].shape == (8, 30)


@pytest.mark.parametrize("pattern", ["draws-*", "run.json"])
def test_a_link_to_a_file_outside_is_not_read(folder, pattern):
    path = max(folder.glob(pattern))
    path.symlink_to(path.rename(folder.parent / "moved"))
    for attempt in (gl.load, short_run):
        with pytest.raises(ValueError, match=f"{path.name} is a symbolic link"):
            attempt(folder)


def test_a_link_in_place_of_the_lock_makes_no_file_outside(folder):
    (folder / "run.lock").unlink(missing_ok=True)
    (folder / "run.lock").symlink_to(folder.parent / "elsewhere")
    with pytest.raises(ValueError, match=r"run\.lock is a symbolic link"):
        short_run(folder)
    assert not (folder.parent / "elsewhere").exists()


def test_the_folder_itself_may_be_a_link(folder):
    (folder.parent / "link").symlink_to(folder)
    assert short_run(folder.parent / "link", 30)[0].samples["theta"].shape == (8, 30)


def test_a_full_disk_is_named_and_the_last_save_goes_on(folder, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    result = gl.load(folder)
    attempts = {folder: lambda path: short_run(path, 30), tmp_path / "saved": result.save}
    for path, attempt in attempts.items():
        with monkeypatch.context() as patch, pytest.raises(OSError, match="safe") as caught:
            patch.setattr(os, "fsync", full)
            attempt(path)
        assert str(path) in str(caught.value) and caught.value.errno == errno.ENOSPC
        assert not list(path.glob("*.part"))
    assert np.array_equal(
        short_run(folder, 30)[0].samples["theta"][:, :20], result.samples["theta"]
    )


def test_an_unknown_class_in_an_outline_is_named_with_its_folder(tmp_path):
    folder = Path(shutil.copytree(SAVED, tmp_path / "saved"))
    (path,) = folder.glob("*.npz")
    arrays = dict(np.load(path))
    text = arrays["outline"].tobytes().replace(b'"Tuning"', b'"Gizmos"')
    np.savez(path, **arrays | {"outline": np.frombuffer(text, np.uint8)})
    manifest = json.loads((folder / "run.json").read_text())
    del manifest["crc32"]
    manifest["files"]["result"][0]["bytes"] = path.stat().st_size
    manifest["crc32"] = zlib.crc32(json.dumps(manifest, sort_keys=True).encode())
    (folder / "run.json").write_text(json.dumps(manifest))
    with pytest.raises(ValueError, match=r"'Gizmos'.*Nothing was changed") as caught:
        gl.load(folder)
    assert str(folder) in str(caught.value)


def test_a_lock_that_cannot_be_opened_is_an_error(folder, monkeypatch):
    def refusing(real, path, *args, **options):
        if str(path).endswith("run.lock"):
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return real(path, *args, **options)

    monkeypatch.setattr(builtins, "open", functools.partial(refusing, builtins.open))
    with pytest.raises(PermissionError, match="cannot be locked"):
        short_run(folder, 30)
    assert gl.load(folder).samples["theta"].shape == (8, 20)


def test_nfs_with_no_lock_daemon_gets_a_lock_file(tmp_path, monkeypatch):
    fcntl = pytest.importorskip("fcntl")

    def flock(file, operation):
        if operation != fcntl.LOCK_UN:
            raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    def replace(source, target, real=os.replace):
        was_owned.append((tmp_path / "run.owner").exists())
        real(source, target)

    was_owned = []
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(os, "replace", replace)
    short_run(tmp_path)
    assert short_run(tmp_path, 30)[0].samples["theta"].shape == (8, 30)
    assert was_owned and all(was_owned) and not (tmp_path / "run.owner").exists()


def test_names_survive_a_zip_that_changes_them_as_on_windows(tmp_path, monkeypatch):
    def initialise(self, filename="NoName", *args, real=zipfile.ZipInfo.__init__, **options):
        real(self, filename.replace("\\", "/"), *args, **options)

    monkeypatch.setattr(zipfile.ZipInfo, "__init__", initialise)
    simulator = gl.host_simulator(lambda rng, params: {"\\bar y": rng.normal(params["\\alpha"])})
    model = gl.Model({"\\alpha": dist.Normal()}, simulator, {"\\bar y": 1.0}, epsilon=0.5)
    short_run(tmp_path / "run", 20, model)
    result = short_run(tmp_path / "run", 30, model)[0]
    result.save(tmp_path / "saved")
    for loaded in map(gl.load, (tmp_path / "run", tmp_path / "saved")):
        np.testing.assert_equal(loaded.samples, result.samples)
        assert list(loaded.observed) == ["\\bar y"]
        assert list(loaded.recycled.samples) == ["\\alpha"]


def test_a_cap_of_zero_is_refused_like_any_smaller_cap(tmp_path, monkeypatch):
    def replace(source, target, real=os.replace):
        real(source, target)
        raise KeyboardInterrupt

    theta, noise = np.random.default_rng(0).normal(size=(2, 300))
    options = {"simulations": ({"theta": theta}, theta + noise), "checkpoint": tmp_path}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", replace)  # as soon as the run has a manifest
        listen(gl.infer, 0, MODEL, max_simulations=500, **options)
    for cap in (0, 100):
        with pytest.raises(ValueError, match="max_simulations, which may only rise"):
            listen(gl.infer, 0, MODEL, max_simulations=cap, **options)
