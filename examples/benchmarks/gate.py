"""`infer` on any part of the registry, at any commit, against exact answers.

    python gate.py run quick --data FOLDER --commit 0b22950
    python gate.py run quick --data FOLDER
    python gate.py compare 0b22950 HEAD
    python gate.py table HEAD

Each fit has a new process, and no cache of compiled code. Finished fits are kept and not repeated,
so a stopped command resumes, and several can share the work. `compare` fails if anything was lost.
"""

import argparse
import io
import itertools
import json
import os
import subprocess
import sys
import tarfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
RUN = ["model", "budget", "key"]
DEFAULT_BUDGET = 0  # as it is recorded
MOST_SLOWING = 1.1
MOST_C2ST_RISE = 0.015  # of the mean for one kind at one budget


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=HERE, check=True, stdout=subprocess.PIPE).stdout


def commit_of(revision):
    return git("rev-parse", "--short=10", f"{revision}^{{commit}}").decode().strip()


def exported(commit, output):
    """A folder that holds the package as it was at that commit."""
    folder = output / "commits" / commit
    if not folder.exists():
        root = git("rev-parse", "--show-toplevel").decode().strip()
        packed = git("-C", root, "archive", commit, "glabcjax")
        partial = folder.with_suffix(f".{os.getpid()}")
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(partial, filter="data")
        partial.rename(folder)
    return folder


def records_in(output):
    from records import Records

    return Records(output / "runs.jsonl")


def run(options):
    import registry

    budgets = registry.select(options.models)
    folders = {registry.kind_of(name).folder for name in budgets} - {None}
    if missing := sorted(own for own in folders if not (options.data / own).is_dir()):
        sys.exit(f"--data must be a folder that holds {', '.join(missing)}.")
    commit = commit_of(options.commit)
    records = records_in(options.output)
    environment = os.environ | {"PYTHONPATH": str(exported(commit, options.output.resolve()))}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    for key, (name, usual) in itertools.product(options.keys, budgets.items()):
        budget = options.budget or usual or DEFAULT_BUDGET
        identity = {"commit": commit, "model": name, "budget": budget, "key": key}
        if records.has(**identity):
            continue
        command = [sys.executable, __file__, "--output", options.output, "fit"]
        command += [name, str(budget), str(key), options.data]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if done.returncode:
            print(f"{name} failed:", *done.stderr.splitlines()[-1:], file=sys.stderr)
        found = {"right": False} if done.returncode else json.loads(done.stdout)
        records.add(**identity, **found)


def fit(options):
    """One run, in this process. Its seconds leave out `setup`: importing, and making the model."""
    began = time.perf_counter()
    import numpy as np
    import registry
    from records import timed_infer
    from registry import scores

    case = registry.build(options.model, options.key, options.data)
    setup = time.perf_counter() - began
    draws, facts = timed_infer(options.key, case.model, options.budget or None, case.columns)
    kind = registry.kind_of(options.model)
    path = options.output / "references" / f"{options.model}-{options.key}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, case.reference())
    reference = np.load(path)
    found = scores.errors(draws, reference)
    if kind.has_c2st:
        found["c2st"] = scores.c2st(draws, reference)
        found["forest"] = scores.c2st(draws, reference, forest=True)
    log_evidence = facts.pop("log evidence")
    if log_evidence is not None and case.log_evidence is not None:
        found["evidence error"] = abs(log_evidence - case.log_evidence)
    print(json.dumps(found | facts | {"setup": setup}))


def runs_at(revision, output):
    frame = records_in(output).frame()
    known = set(frame.get("commit", []))
    commit = revision if revision in known else commit_of(revision)  # it may have been rebased away
    if commit not in known:
        sys.exit(f"Nothing has been run at {revision}.")
    columns = ["right", "shift", "narrowest", "widest", "seconds", "doubted", "c2st"]
    return frame[frame.commit == commit].set_index(RUN).reindex(columns=columns)


def table(options):
    """In Markdown, with the worst of each model's keys."""
    print("| model | budget | keys right | shift | spreads | C2ST | seconds: median; worst |")
    print("| --- " * 7 + "|")
    for (name, budget), own in runs_at(options.commit, options.output).groupby(RUN[:2], sort=False):
        cells = [
            name,
            f"{budget:,}" if budget else "default",
            f"{own.right.sum()} of {len(own)}",
            f"{own['shift'].max():.2f}",
            f"{own.narrowest.min():.2f} to {own.widest.max():.2f}",
            f"{own.c2st.max():.2f}" if own.c2st.notna().any() else "",
            f"{own.seconds.median():.0f}; {own.seconds.max():.0f}",
        ]
        print(f"| {' | '.join(cells)} |")


def losses(both):
    """`both` has a row for each run, and each column twice: with "before" and with "after"."""
    by_model = both.groupby(RUN[:2], sort=False)
    right = by_model[["right before", "right after"]].sum()
    for name, _ in right.index[right["right after"] < right["right before"]]:
        yield f"{name} is right on fewer keys."
    for (name, _), ratio in by_model["time ratio"].median().items():
        if ratio > MOST_SLOWING:
            yield f"{name} takes {ratio:.2f} times as long."
    runs = both.reset_index()
    runs["kind"] = runs.model.str.partition("/")[0]
    runs["rise"] = runs["c2st after"] - runs["c2st before"]
    for (kind, budget), rise in runs.groupby(["kind", "budget"]).rise.mean().items():
        if rise > MOST_C2ST_RISE:
            yield f"The mean C2ST of {kind} at {budget:,} is higher by {rise:.3f}."


def compare(options):
    before = runs_at(options.before, options.output).add_suffix(" before")
    both = before.join(runs_at(options.after, options.output).add_suffix(" after"), how="inner")
    if both.empty:
        sys.exit("The two commits have no run in common.")
    both["time ratio"] = both["seconds after"] / both["seconds before"]
    shown = itertools.product(["right", "shift", "c2st"], ["before", "after"])
    print(both[[*map(" ".join, shown), "time ratio"]].round(2).to_string(na_rep=""))
    print(f"The median ratio of the times is {both['time ratio'].median():.2f}.")
    sys.exit("\n".join(losses(both)) or None)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=Path("output/gate"))
    commands = parser.add_subparsers(required=True)

    def add(command):
        own = commands.add_parser(command.__name__)
        own.set_defaults(command=command)
        return own.add_argument

    argument = add(run)
    argument("models", nargs="+", help='kinds, models as kind/name, "quick" or "all"')
    argument("--data", type=Path, default=Path(), help="holds the folders of published data")
    argument("--commit", default="HEAD", help="what is not committed is not run")
    argument("--keys", nargs="+", type=int, default=[0])
    argument("--budget", type=int, help="in place of each model's usual one")
    argument = add(compare)
    argument("before")
    argument("after")
    add(table)("commit")
    argument = add(fit)
    argument("model")
    argument("budget", type=int)
    argument("key", type=int)
    argument("data", type=Path)
    options = parser.parse_args()
    options.command(options)


if __name__ == "__main__":
    main()
