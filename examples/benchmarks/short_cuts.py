"""What each short cut gains: Mixture by `sample` in a new process, with that one turned off.

Times are over those with every short cut on, so a figure above 1 is a gain. The two processes take
turns at the long run, and its ratio is a median over those pairs.
"""

import argparse
import dataclasses
import json
import subprocess
import sys
import time
import warnings

import numpy as np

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
    "quick": (xla, "QUICK_TO_COMPILE", {}),
    "groups": (proposing, "LARGEST_SIZE", 0),
    "trimming": (loop, "SMALL_BYTES", 0),
    "numpy": (stages, "refit", refit_for_jax),
}
COLUMNS = ["first call", "its CPU", "long run", "its CPU"]


def serve(without, simulations):
    """Time a first default call, and then a warm long run for each line of input."""
    if without in SHORT_CUTS:
        setattr(*SHORT_CUTS[without])
    warnings.simplefilter("ignore", gl.SamplingWarning)
    model = gl.problems.mixture()

    def timed(**options):
        began = time.perf_counter()
        cpu_began = time.process_time()
        gl.sample(0, model, progress=False, **options)
        return json.dumps([time.perf_counter() - began, time.process_time() - cpu_began])

    first = timed()
    timed(max_simulations=simulations)
    print(first, flush=True)
    for _ in sys.stdin:
        print(timed(max_simulations=simulations), flush=True)


def start(without, simulations):
    command = [sys.executable, __file__, f"--child={without}", f"--simulations={simulations}"]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def read(child):
    return np.array(json.loads(child.stdout.readline()))


def long_run(child):
    print(file=child.stdin, flush=True)
    return read(child)


def report(names, simulations, repeats):
    print(f"{'without':<12}" + "".join(f"{column:>12}" for column in COLUMNS))
    with start("none", simulations) as whole:
        usual = read(whole)
        for name in names:
            with start(name, simulations) as child:
                first = read(child) / usual
                warm = np.median([long_run(child) / long_run(whole) for _ in range(repeats)], 0)
            print(f"{name:<12}" + "".join(f"{ratio:>12.2f}" for ratio in (*first, *warm)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SHORT_CUTS))
    parser.add_argument("--simulations", type=int, default=20_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        serve(arguments.child, arguments.simulations)
    else:
        report(arguments.names, arguments.simulations, arguments.repeats)
