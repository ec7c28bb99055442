"""The tutorial's recipe on a real scheduler, with all that goes wrong on one."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import glabcjax as gl
from tests.cluster import driver
from tests.cluster.slurm import jobs, one_node, slurm, wait_for
from tests.helpers import listen

pytestmark = [pytest.mark.long, pytest.mark.longest, pytest.mark.slurm]

EMPTY_SECONDS = 70  # longer than the default `worker_timeout`


def executed():
    path = Path("cluster-run", "run.json")
    return json.loads(path.read_text())["executed"] if path.exists() else 0


def processes_with(variable, value):
    found = psutil.process_iter(["environ", "cmdline", "status"])
    return [own.info for own in found if (own.info["environ"] or {}).get(variable) == value]


@pytest.fixture
def cluster(monkeypatch):
    with tempfile.TemporaryDirectory(prefix="slurm-") as name:  # a socket's path must be short
        Path(name).chmod(0o711)
        monkeypatch.setenv("SLURM_CONF", f"{name}/slurm.conf")
        with one_node(Path(name)):
            yield


def test_a_run_outlives_cancelled_jobs_an_empty_queue_and_its_driver(
    cluster, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    env = os.environ | {"TMPDIR": str(scratch)}  # which jobs inherit, and all that they start

    def go_on_to(count):
        wait_for(lambda: executed() >= count or child.poll() is not None, f"{count} calls", 300)
        assert child.poll() is None

    child = subprocess.Popen([sys.executable, driver.__file__], env=env)
    try:
        go_on_to(100)
        slurm("scancel", jobs("--states=running")[0])
        go_on_to(600)
        slurm("scontrol", "update", "PartitionName=main", "State=DOWN")
        slurm("scancel", "--partition=main")
        time.sleep(EMPTY_SECONDS)
        assert not jobs("--states=running")
        stalled = executed()
        slurm("scontrol", "update", "PartitionName=main", "State=UP")
        go_on_to(stalled + 100)
        child.kill()
        child.wait()
        assert executed() < 1900
        child = subprocess.Popen([sys.executable, driver.__file__], env=env)
        assert child.wait(600) == 0
    finally:
        child.kill()

    wait_for(lambda: not jobs(), "the jobs to end")
    wait_for(lambda: not processes_with("TMPDIR", str(scratch)), "the processes to end", 30)
    assert not list(scratch.glob("glabcjax*"))
    on_cluster = gl.load("cluster-run")
    local, _ = listen(gl.infer, 0, driver.tutorial()[0]["model"], max_simulations=2000)
    assert on_cluster.num_simulations == local.num_simulations
    assert on_cluster.num_failed == local.num_failed > 0
    for name, draws in local.samples.items():
        assert np.array_equal(on_cluster.samples[name], draws)
