"""The gate's verdicts, and the registry's models that need no published data."""

import importlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

BENCHMARKS = Path(__file__).parents[1] / "examples" / "benchmarks"


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module("registry")


def test_errors_are_in_exact_spreads_and_allow_for_two_modes(registry):
    errors = importlib.import_module("registry.scores").errors
    exact = np.random.default_rng(0).normal(size=(4000, 1))
    exact -= np.median(exact)
    found = errors(1.5 * exact + 0.5 * np.ptp(np.quantile(exact, [0.16, 0.84])), exact)
    assert found == pytest.approx({"shift": 1, "narrowest": 1.5, "widest": 1.5, "right": False})
    two = 0.1 * exact + np.resize([[-5], [5]], exact.shape)
    assert errors(np.delete(two, slice(0, 100, 2), axis=0), two)["right"]


@pytest.mark.long
def test_every_model_of_the_quick_part_exists(registry):
    assert set(registry.QUICK) <= set(registry.select(["all"]))
    with pytest.raises(ValueError, match="series has no 'ricker'"):
        registry.select(["series/ricker"])


@pytest.mark.long
@pytest.mark.skipif(not (BENCHMARKS.parents[1] / ".git").exists(), reason="it reads commits")
def test_the_gate_resumes_and_fails_if_an_answer_is_lost(tmp_path):
    def gate(*arguments):
        command = [sys.executable, BENCHMARKS / "gate.py", "--output", tmp_path, *arguments]
        return subprocess.run(command, capture_output=True, text=True)

    for _ in range(2):
        gate("run", "samples/households", "--budget", "3000").check_returncode()
    (run,) = map(json.loads, (tmp_path / "runs.jsonl").read_text().splitlines())
    assert run["right"] and run["simulations"] <= 3000
    assert gate("compare", "HEAD", "HEAD").returncode == 0

    with (tmp_path / "runs.jsonl").open("a") as file:
        for commit, c2st in (run["commit"], 0.5), ("later", 0.52):
            print(json.dumps(run | {"commit": commit, "model": "a/b", "c2st": c2st}), file=file)
        worse = {"commit": "later", "right": False, "seconds": 2 * run["seconds"]}
        print(json.dumps(run | worse), file=file)
    verdict = gate("compare", "HEAD", "later").stderr
    assert "households is right on fewer keys" in verdict and "2.00 times as long" in verdict
    assert "C2ST of a at 3,000 is higher by 0.020" in verdict
