import importlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.long
EXAMPLES = Path(__file__).parents[1] / "examples"
PAPER = sorted(path.stem for path in (EXAMPLES / "paper").glob("*.py") if path.stem != "common")


@pytest.mark.parametrize("name", PAPER)
def test_each_experiment_writes_its_table_and_figure(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "paper")
    importlib.import_module(name).main(["--quick", "--output", str(tmp_path)])
    assert (tmp_path / f"{name}.png").stat().st_size > 5000
    tables = [pd.read_csv(path).select_dtypes("number") for path in tmp_path.glob("*.csv")]
    assert tables and all(np.isfinite(table).any(axis=None) for table in tables)


def test_the_gillespie_example():
    command = [sys.executable, EXAMPLES / "gillespie.py", "--workers=0", "--simulations=4000"]
    assert "arrival" in subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize(
    ("script", "truths"),
    [
        ("c_program", {"rate": 0.8, "capacity": 200}),
        pytest.param("coalescent", {"size": 20_000, "growth": 2e-4}, marks=pytest.mark.longest),
    ],
)
def test_a_real_simulator_recovers_what_made_its_data(script, truths):
    command = [sys.executable, EXAMPLES / f"{script}.py", "--simulations=1500"]
    optimised = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}
    lines = subprocess.run(
        command, capture_output=True, text=True, check=True, env=optimised
    ).stdout.splitlines()
    for name, truth in truths.items():
        mean, sd = next(map(float, line.split()[1:3]) for line in lines if line.startswith(name))
        assert abs(mean - truth) < 4.5 * sd and sd < 1.5 * truth


def test_the_subjects_example_draws_its_figure(monkeypatch):
    """Its fit is that of the manual's page on trials, which runs."""
    monkeypatch.syspath_prepend(EXAMPLES)
    subjects = importlib.import_module("subjects")
    table = subjects.made_up_table(3)
    subject, names = pd.factorize(table.subject)
    data = subject, 3, table.cue == "valid", table[["time", "choice"]].to_numpy()
    assert subjects.gl.from_numpyro(subjects.experiment, args=data).trials.groups.max() == 3
    gains = np.random.default_rng(0).normal([2, 0, 1], 0.1, (4, 100, 3))
    (axis,) = subjects.draw_gains({"gain": gains, "mean_gain": gains.mean(axis=2)}, names).axes
    assert [label.get_text() for label in axis.get_yticklabels()] == ["S02", "S03", "S01"]
