"""C2ST of `infer` on the sbibm tasks. A score of 0.5 is perfect. Needs scikit-learn.

The folder holds <task>/<number>/observation.csv and reference_posterior_samples.csv.bz2, from
github.com/sbi-benchmark/sbibm. Several processes may share one output file.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from records import Records, errors, report_warnings, timed_infer
from sbibm_tasks import TASKS, load
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier


def c2st(draws, reference, count=1, forest=False):
    """The accuracy on `count` of five folds, of the benchmark's network or of sbi's forest."""
    points = np.concatenate([reference, draws[: len(reference)]])
    points = ((points - reference.mean(axis=0)) / reference.std(axis=0)).astype(np.float32)
    labels, width = np.arange(len(points)) >= len(reference), 10 * points.shape[1]
    classifier = MLPClassifier((width, width), max_iter=10_000, random_state=1)
    if forest:
        classifier = RandomForestClassifier(random_state=1)
    folds = list(KFold(5, shuffle=True, random_state=1).split(points))[:count]
    return cross_val_score(classifier, points, labels, cv=folds).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tasks", nargs="+", default=list(TASKS), choices=list(TASKS))
    parser.add_argument("--budgets", nargs="+", type=int, default=[100, 1000, 10_000])
    parser.add_argument("--observations", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--folds", type=int, default=1, help="how many of the five to score")
    parser.add_argument("--output", type=Path, default=Path("output/sbibm.jsonl"))
    arguments = parser.parse_args()
    records = Records(arguments.output)
    for budget, task, number in itertools.product(
        arguments.budgets, arguments.tasks, arguments.observations
    ):
        keys = {"task": task, "budget": budget, "observation": number}
        if not records.has(**keys):
            model, reference = load(arguments.folder, task, number)
            draws, facts = timed_infer(number, model, budget)
            records.add(
                **keys,
                c2st=c2st(draws, reference, arguments.folds),
                forest=c2st(draws, reference, arguments.folds, forest=True),
                **errors(draws, reference),
                **facts,
            )
    frame = records.frame()
    table = frame.pivot_table(["c2st", "forest"], "task", "budget", ["mean", "max"], sort=False)
    print(
        table.round(3),
        table["mean"].mean().round(3),
        frame.groupby("budget").seconds.median(),
        sep="\n",
    )
    report_warnings(frame)
