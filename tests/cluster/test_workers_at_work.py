"""Workers that crash, pause, arrive late or close, and programs that share their cores."""

import contextlib
import os
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import glabcjax as gl
from glabcjax.simulators.processes.pool import THREAD_VARIABLES
from tests.helpers import NORMAL_PRIOR, listen, run
from tests.simulators.test_workers import assert_ended, comes_true, pids_in

LOCAL = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    "silence_logs": 50,
}


@contextlib.contextmanager
def dask(workers, threads=1, processes=False):
    from distributed import LocalCluster

    options = {"n_workers": workers, "threads_per_worker": threads, "processes": processes}
    with LocalCluster(**options, **LOCAL) as cluster, cluster.get_client() as client:
        yield client


def simulate(simulator):
    return gl.Model(NORMAL_PRIOR, simulator, 1.0).simulate(0, {"theta": 0.0})


@pytest.mark.long
@pytest.mark.parametrize("processes", [False, True])
def test_a_program_ends_with_its_cluster(tmp_path, processes):
    script = 'pwd > "$0/folder"; touch "$0/$$"; exec sleep 100'
    with ThreadPoolExecutor(1) as driver:
        with dask(1, processes=processes) as client:
            command = ["sh", "-c", script, tmp_path]
            call = driver.submit(
                simulate, gl.program_simulator(command, timeout=90, executor=client)
            )
            assert comes_true(lambda: pids_in(tmp_path), 60)
        assert_ended(pids_in(tmp_path))
        assert call.exception(30) is not None
    folder = Path((tmp_path / "folder").read_text().strip())
    assert folder.parent == Path(tempfile.gettempdir()).resolve()
    assert comes_true(lambda: not folder.exists())


@pytest.mark.long
def test_a_program_waits_out_a_queue_for_as_long_as_it_is_told():
    with dask(0) as client:
        with pytest.raises(RuntimeError, match="no worker for 0.5 seconds"):
            simulate(gl.program_simulator(["echo", "3"], executor=client, worker_timeout=0.5))
        threading.Timer(1, client.cluster.scale, [1]).start()
        assert simulate(gl.program_simulator(["echo", "3"], executor=client)) == 3


@pytest.mark.long
@pytest.mark.parametrize("kind", ["local", "dask"])
def test_parameters_that_end_a_worker_are_a_failed_simulation(kind):
    def lethal(rng, params):
        if params["theta"] > 1:
            os._exit(1)
        return float(params["theta"])

    def outputs(**options):
        model = gl.Model(NORMAL_PRIOR, gl.host_simulator(lethal, executor=executor, **options), 0.0)
        simulator = model.engine.simulator
        ended = np.zeros(len(theta))
        with simulator.working() as dispatch:
            order = model.engine.order(
                np.zeros((len(theta), 2), np.uint32),
                {"theta": theta},
                model,
                False,
                lambda rows, summaries, raw: ended.put(rows, summaries),
                False,
            )
            dispatch.wait(lambda: order.is_done)
        return ended

    theta = np.array([0.1, 0.2, 0.3, 2.0, 0.4, 0.5])
    with dask(2, processes=True) if kind == "dask" else contextlib.nullcontext(2) as executor:
        np.testing.assert_allclose(outputs(on_error="reject"), np.where(theta > 1, np.nan, theta))
        if kind == "local":
            with pytest.raises(RuntimeError, match="worker process died") as caught:
                outputs()
            assert "2." in caught.value.__notes__[0]
        else:  # a cluster may fail to close while a worker restarts
            executor.wait_for_workers(2, timeout=60)


@pytest.mark.long
def test_a_time_limit_follows_workers_that_come_late():
    calls = []

    def slow(rng, params):
        time.sleep(0.05)
        return rng.normal(params["theta"])

    class Growing(ThreadPoolExecutor):
        def submit(self, fn, seeds, params):
            calls.extend(seeds)
            if len(calls) > 40:
                self._max_workers = 32
            return super().submit(fn, seeds, params)

    with Growing(8) as pool:
        model = gl.Model(NORMAL_PRIOR, gl.host_simulator(slow, executor=pool), 1.0, epsilon=0.5)
        result = run(model, max_seconds=25)
    assert result.num_simulations > 8 * 25 / 0.05  # more than the first workers could have made


def test_workers_that_are_all_paused_for_memory_are_an_error():
    from distributed.core import Status

    def pause(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = False
        dask_worker.status = Status.paused

    with dask(1) as client:
        client.run(pause)
        simulator = gl.host_simulator(lambda rng, params: 0.0, executor=client, worker_timeout=0.5)
        with pytest.raises(RuntimeError, match="paused for memory"):
            simulate(simulator)


def test_programs_share_out_the_cores_unless_the_user_has(monkeypatch):
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    command = ["sh", "-c", "echo ${OMP_NUM_THREADS:--1}"]
    assert simulate(gl.program_simulator(command)) == -1
    assert simulate(gl.program_simulator(command, executor=os.cpu_count() + 1)) == 1
    with dask(1, threads=os.cpu_count() + 1) as client:
        assert simulate(gl.program_simulator(command, executor=client)) == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    assert simulate(gl.program_simulator(command, executor=2)) == 5


@pytest.mark.long
def test_a_fit_sees_the_same_rows_whichever_calls_are_slow():
    def draws(workers, is_slow):
        def simulator(rng, params):
            output = rng.normal(params["theta"])
            time.sleep(0.03 * is_slow(output))
            return output

        with ThreadPoolExecutor(workers) if workers else contextlib.nullcontext() as pool:
            model = gl.Model(NORMAL_PRIOR, gl.host_simulator(simulator, executor=pool), 1.0)
            return listen(gl.infer, 0, model, max_simulations=600)[0].samples["theta"]

    alone = draws(0, lambda output: False)
    assert np.array_equal(draws(3, lambda output: output > 1), alone)
    assert np.array_equal(draws(40, lambda output: 10 * (output < 0)), alone)
