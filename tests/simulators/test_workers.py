"""Workers see what this process sees, report what the simulator raised, and end in time."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import psutil
import pytest

import glabcjax as gl
from tests.helpers import NORMAL_PRIOR, run

OWN_WORKERS = [{"executor": 1}, {"timeout": 60}]


def model_of(fn, **options):
    return gl.Model(NORMAL_PRIOR, gl.host_simulator(fn, **options), 1.0, epsilon=0.5)


def simulate(model, theta=0.0):
    return float(model.simulate(0, {"theta": theta}))


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def comes_true(condition, seconds=20):
    end = time.monotonic() + seconds
    while not condition() and time.monotonic() < end:
        time.sleep(0.05)
    return condition()


def pids_in(folder):
    return [int(path.name) for path in folder.iterdir() if path.name.isdigit()]


def assert_ended(pids, seconds=20):
    comes_true(lambda: not any(map(is_running, pids)), seconds)
    left = list(filter(is_running, pids))
    for pid in left:
        os.kill(pid, signal.SIGKILL)
    assert pids and not left


@pytest.mark.parametrize("options", OWN_WORKERS)
def test_workers_see_a_changed_environment(monkeypatch, options):
    model = model_of(lambda rng, p: float(os.environ.get("DOSE", -1)), **options)
    monkeypatch.setenv("DOSE", "1")
    assert simulate(model) == 1
    monkeypatch.setenv("DOSE", "2")
    assert simulate(model) == 2
    monkeypatch.delenv("DOSE")
    assert simulate(model) == -1


@pytest.mark.long
def test_a_worker_with_a_timeout_keeps_a_large_table():
    table = []

    def lookup(rng, params):
        if not table:
            table.append(np.ones(45_000_000))
            time.sleep(1.1)  # loky looks for leaks once a second
        table.append(0)
        return len(table)

    model = model_of(lookup, timeout=60)
    assert [simulate(model) for _ in range(3)] == [2, 3, 4]


@pytest.mark.parametrize("options", [*OWN_WORKERS, {"executor": "pool"}])
def test_exceptions_that_do_not_pickle_come_back(options):
    class Diverged(ArithmeticError):
        def __init__(self, step, size):
            super().__init__(f"at step {step} of size {size}")
            self.step = step

    class Locked(Exception):
        def __init__(self, what):
            self.lock = threading.Lock()
            super().__init__(what, self.lock)

        def __str__(self):
            return f"{self.args[0]} is locked: {self.lock.locked()}"

    class Prefixed(Exception):
        def __init__(self, text):
            super().__init__(f"solver: {text}")

    def fragile(rng, params):
        raise [Diverged(7, 0.5), Locked("the mesh"), Prefixed("stiff")][int(params["theta"])]

    texts = {
        Diverged: "at step 7 of size 0.5",
        Locked: "the mesh is locked: False",
        Prefixed: "solver: stiff",
    }
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        model = model_of(fragile, **({"executor": pool} if "pool" in options.values() else options))
        for theta, (kind, text) in enumerate(texts.items()):
            with pytest.raises(kind) as caught:
                simulate(model, float(theta))
            assert str(caught.value) == text and "theta" in caught.value.__notes__[-1]
            assert "in fragile" in str(caught.value.__cause__)
            assert kind is not Diverged or caught.value.step == 7


@pytest.mark.parametrize("options", [{}, {"timeout": 60}])
def test_an_error_ends_the_calls_beside_it_and_what_they_started(tmp_path, options):
    def fragile(rng, params):
        try:
            (tmp_path / "first").touch(exist_ok=False)
        except FileExistsError:
            while not (tmp_path / "started").exists():
                time.sleep(0.01)
            raise ZeroDivisionError from None
        child = subprocess.Popen(["sleep", "30"])
        for name in (os.getpid(), child.pid, "started"):
            (tmp_path / str(name)).touch()
        child.wait()

    with pytest.raises(ZeroDivisionError):
        run(model_of(fragile, executor=2, **options))
    assert_ended(pids_in(tmp_path), seconds=3)
    assert simulate(model_of(lambda rng, p: 3.0, executor=2, **options)) == 3


def test_a_simulator_can_end_forks_of_its_own():
    def forking(rng, params):
        context = get_context("fork")
        started = context.Event()
        child = context.Process(target=lambda: (started.set(), time.sleep(30)))
        child.start()
        started.wait()
        child.terminate()
        child.join()
        return child.exitcode

    assert simulate(model_of(forking, executor=1)) == -signal.SIGTERM


STUCK = """
import os, pathlib, re, signal, subprocess, sys, numpyro.distributions as dist, glabcjax as gl
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
folder = sys.argv[1]
def stuck(rng, params):
    for pid in (subprocess.Popen(["sleep", "100"]).pid, os.getpid()):
        pathlib.Path(folder, str(pid)).touch()
    re.match("(a+)+b", "a" * 99)  # in C code, which holds the interpreter
simulator = {simulator}
try:
    gl.sample(0, gl.Model({{"a": dist.Normal()}}, simulator, 0.0), progress=False)
except KeyboardInterrupt:
    pass
"""
PROGRAM = (
    """gl.program_simulator(["sh", "-c", 'touch "$0/$$"; exec sleep 100', folder], executor=2)"""
)
# As if the parent were killed between starting a program and telling the guardian of it.
UNTOLD = f"{PROGRAM}; gl.simulators.processes.guardian.guard = lambda pid: None"


@pytest.mark.long
@pytest.mark.parametrize(
    ("simulator", "number"),
    [
        pytest.param(UNTOLD, signal.SIGKILL, id="untold"),
        ("gl.host_simulator(stuck, timeout=100)", signal.SIGKILL),
        ("gl.host_simulator(stuck, executor=1)", signal.SIGKILL),
        (PROGRAM, signal.SIGKILL),
        ("gl.host_simulator(stuck, executor=1)", signal.SIGTERM),
        ("gl.host_simulator(stuck, executor=1)", signal.SIGINT),
    ],
)
def test_workers_end_quietly_with_their_parent(tmp_path, simulator, number):
    command = [sys.executable, "-c", STUCK.format(simulator=simulator), tmp_path]
    with (tmp_path / "errors").open("w") as errors:
        parent = subprocess.Popen(command, stderr=errors)
    try:
        assert comes_true(lambda: len(pids_in(tmp_path)) == 2, 120)
        parent.send_signal(number)
        assert parent.wait(60) == (0 if number == signal.SIGINT else -number)
    finally:
        parent.kill()
        assert_ended(pids_in(tmp_path), seconds=10)
    assert (tmp_path / "errors").read_text() == ""


@pytest.mark.parametrize("batched", [False, True])
def test_none_is_a_failure_while_exceptions_are_still_raised(batched):
    def one(rng, theta):
        if theta > 50:
            raise ZeroDivisionError
        return None if theta < 0 else [rng.normal(theta)]

    def simulator(rng, params):
        return [one(rng, t) for t in params["theta"]] if batched else one(rng, params["theta"])

    model = gl.Model(NORMAL_PRIOR, gl.host_simulator(simulator, batched=batched), [1], epsilon=0.5)
    result = run(model, kernel=gl.isir(model, batch_size=4), num_chains=4, num_draws=50)
    assert result.samples["theta"].min() >= 0
    assert result.num_failed / result.num_simulations == pytest.approx(0.5, abs=0.07)
    with pytest.raises(ZeroDivisionError):
        model.simulate(0, {"theta": 99.0})


@pytest.mark.parametrize("name", ["sample", "smc", "infer"])
def test_nothing_but_none_suggests_a_missing_return(name):
    model = model_of(lambda rng, p: None)
    with pytest.raises(ValueError, match="`return` missing"):
        getattr(gl, name)(0, model, max_simulations=16_000, progress=False)
