"""What each short cut gains: Mixture by `sample` in a new process, with that one turned off.

Times are over those with every short cut on, so a figure above 1 is a gain.
"""

import argparse
import dataclasses
import json
import statistics
import subprocess
import sys
import time
import warnings

import glabcjax as gl
from glabcjax.adaptation import stages
from glabcjax.chains import loop, proposing
from glabcjax.internals import threefry, xla
from glabcjax.proposals.families import refit


def refit_for_jax(*args, **options):
    proposal = refit(*args, **options)
    return proposal and dataclasses.replace(proposal, on_host=False)


# What to set, to turn each one off.
SHORT_CUTS = {
    "threefry": (threefry, "MOST_CALLS", 0),
    "lightly": (xla, "LIGHTLY", {}),
    "one_core": (xla, "ONE_CORE", {}),
    "groups": (proposing, "LARGEST_SIZE", 0),
    "trimming": (loop, "SMALL_BYTES", 0),
    "numpy": (stages, "refit", refit_for_jax),
}
COLUMNS = ["first call", "its CPU", "long run", "its CPU"]


def measure(without, simulations):
    """Seconds and CPU seconds of a first default call, and of a warm long run."""
    if without in SHORT_CUTS:
        setattr(*SHORT_CUTS[without])
    warnings.simplefilter("ignore", gl.SamplingWarning)
    model = gl.problems.mixture()

    def timed(**options):
        began = time.perf_counter()
        cpu_began = time.process_time()
        gl.sample(0, model, progress=False, **options)
        return [time.perf_counter() - began, time.process_time() - cpu_began]

    first = timed()
    timed(max_simulations=simulations)
    return first + timed(max_simulations=simulations)


def in_new_process(without, simulations):
    command = [sys.executable, __file__, f"--child={without}", f"--simulations={simulations}"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def report(names, simulations, repeats):
    runs = [
        {name: in_new_process(name, simulations) for name in ["none", *names]}
        for _ in range(repeats)
    ]
    print(f"{'without':<16}" + "".join(f"{column:>12}" for column in COLUMNS))
    seconds = [statistics.median(column) for column in zip(*(run["none"] for run in runs))]
    print(f"{'none, seconds':<16}" + "".join(f"{value:>12.2f}" for value in seconds))
    for name in names:
        ratios = [[off / on for off, on in zip(run[name], run["none"])] for run in runs]
        medians = map(statistics.median, zip(*ratios))
        print(f"{name:<16}" + "".join(f"{value:>12.2f}" for value in medians))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SHORT_CUTS))
    parser.add_argument("--simulations", type=int, default=20_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(measure(arguments.child, arguments.simulations)))
    else:
        report(arguments.names, arguments.simulations, arguments.repeats)
