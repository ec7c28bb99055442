"""Stores small fits with their densities, and stopped runs, in the format that glabcjax writes.

    python -m tests.storage.pin [name ...]

Run it for each new format, and never again once that is released. Between them the fits hold
every stored class. They are rough: networks are narrow, and every estimator has the same exponent.
"""

import contextlib
import json
import shutil
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import glabcjax as gl
from glabcjax.exact.weigher import Weigher
from glabcjax.learning.estimators import ESTIMATORS
from glabcjax.learning.settings import SETTINGS
from glabcjax.storage.folder import FORMAT
from tests.exact.models import drifting_model
from tests.storage.pinned import EXACT, PINNED, STOPPED, densities
from tests.storage.released_runs import Simulator, normal_mean
from tests.storage.stopping import past

STEPS = 200
WIDTH = 8
REFERENCE = 16  # simulations that a likelihood keeps


def equal_exponents(count):
    return np.full(count, 1 / count)


def choose_all(judge, rows):
    return equal_exponents(len(judge.estimators)), np.zeros(len(judge.estimators))


@contextlib.contextmanager
def small_learner(names):
    kinds = [kind for kind in ESTIMATORS if kind.name in names or not names]
    trials = SETTINGS.trials._replace(width=WIDTH, round_steps=STEPS, last_steps=(STEPS, STEPS))
    settings = {
        "trials": trials,
        "round_fit": SETTINGS.round_fit._replace(steps=(STEPS, STEPS)),
        "last_fit": SETTINGS.last_fit._replace(steps=(STEPS, STEPS)),
        "value_steps": (STEPS, STEPS),
    }
    patches = {
        "learning.networks.ensemble.new_networks.__defaults__": (WIDTH, 2),
        "learning.networks.convolution.WIDTHS": (4, 4, 4),
        "learning.amortised.ESTIMATORS": kinds,
        "learning.rounds.fitter.ESTIMATORS": kinds,
        "learning.scoring.stacking.Stacking.choose": choose_all,
        "learning.scoring.contrastive.ContrastiveScore.best_weights": lambda c: equal_exponents(
            len(c.table)
        ),
        "results.diagnostics.verdict.failures": lambda checks: [],  # so that the fit is always kept
        "inference.learn_likelihood.REFERENCE": REFERENCE,
    }
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.dict(vars(SETTINGS), settings))
        for name, value in patches.items():
            stack.enter_context(mock.patch(f"glabcjax.{name}", value))
        yield


def store_fit(folder):
    pinned = PINNED[folder.name]
    learn = gl.infer if folder.name.startswith("posterior") else gl.learn_likelihood
    with small_learner(pinned.estimators):
        learn(0, pinned.model(), max_simulations=pinned.budget, progress=False).save(folder)
    record = folder.with_name("densities.json")
    known = json.loads(record.read_text()) if record.exists() else {}
    known[folder.name] = densities(folder).tolist()
    record.write_text(json.dumps(known, indent=1) + "\n")


def store_run(folder):
    entry_point, options, executed = STOPPED[folder.name]
    with small_learner(()), past(executed):
        entry_point(0, normal_mean(Simulator()), checkpoint=folder, progress=False, **options)


def store_exact(folder):
    weigh = Weigher.weigh

    def stop_at_the_third(weigher, vectors):
        if folder.name == "exact-stopped" and weigher.calls == 2:
            raise KeyboardInterrupt
        return weigh(weigher, vectors)

    with (
        mock.patch.object(Weigher, "weigh", stop_at_the_third),
        contextlib.suppress(KeyboardInterrupt),
    ):
        gl.infer(0, drifting_model(), checkpoint=folder, progress=False)


def main(*names):
    warnings.simplefilter("ignore", gl.SamplingWarning)
    for name in names or [*PINNED, *STOPPED, *EXACT]:
        folder = Path(__file__).with_name(f"format-{FORMAT}") / name
        shutil.rmtree(folder, ignore_errors=True)
        store = store_fit if name in PINNED else store_run if name in STOPPED else store_exact
        store(folder)
        (folder / "run.lock").unlink(missing_ok=True)
        print(name, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
