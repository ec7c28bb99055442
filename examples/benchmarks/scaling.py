"""Workers, devices, checkpoints and run length, each as a ratio within one run."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist

import glabcjax as gl

SECONDS_INSIDE = []


def timed(model, **options):
    began = time.perf_counter()
    result = gl.sample(0, model, progress=False, **options)
    return time.perf_counter() - began, result


def busy(rng, params):
    began, until = time.perf_counter(), time.thread_time() + 0.005
    while time.thread_time() < until:
        pass
    SECONDS_INSIDE.append(time.perf_counter() - began)
    return rng.normal(params["theta"])


def workers():
    seconds = {}
    for count in (None, 1, 2):
        simulator = gl.host_simulator(busy, executor=count)
        model = gl.Model({"theta": dist.Normal(0, 3)}, simulator, 1.0, epsilon=0.5)
        timed(model, max_simulations=6500, num_draws=1)  # compiles, and starts the workers
        SECONDS_INSIDE.clear()
        seconds[count], _ = timed(model, max_simulations=6500)
        if count is None:
            print(
                f"share of time inside a 5 ms simulator: {sum(SECONDS_INSIDE) / seconds[None]:.2f}"
            )
    print(f"two workers over one: {seconds[1] / seconds[2]:.2f}")


def child(*arguments):
    command = [sys.executable, __file__, "--child", json.dumps(arguments)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def on_devices(count):
    jax.config.update("jax_num_cpu_devices", count)
    model = gl.problems.influenza()
    timed(model, max_simulations=1_000_000, num_draws=1)
    return min(timed(model, max_simulations=1_000_000)[0] for _ in range(2))


def devices():
    print(f"two devices over one: {child('on_devices', 1) / child('on_devices', 2):.2f}")


def checkpoints():
    """Two runs differ by more than saving costs, so the time inside saving is also measured."""
    from glabcjax.checkpoints.checkpoint import Checkpoint
    from glabcjax.checkpoints.journal import Journal

    inside = []

    def clocked(method):
        def wrapper(self, *args):
            # Simulations that are already queued are no cost of saving, so they finish first.
            jax.block_until_ready(args)
            for draws in self.sampling.kept.values() if hasattr(self, "sampling") else ():
                draws.settle()
            began = time.perf_counter()
            value = method(self, *args)
            inside.append(time.perf_counter() - began)
            return value

        return wrapper

    for name in ("attach", "save_warmup", "save_chains"):
        setattr(Checkpoint, name, clocked(getattr(Checkpoint, name)))
    Journal.remember = clocked(Journal.remember)
    model, budget = gl.problems.influenza(), {"max_simulations": 3_000_000}
    with tempfile.TemporaryDirectory() as folder:
        timed(model, num_draws=1, checkpoint=f"{folder}/warm", **budget)
        inside.clear()
        saving, _ = timed(model, checkpoint=f"{folder}/run", **budget)
    plain, _ = timed(model, **budget)
    print(f"checkpointed over plain: {saving / plain:.3f}; saving took {sum(inside) / saving:.1%}")


def peak_memory():
    status = Path("/proc/self/status").read_text()  # Linux; getrusage would give the parent's peak
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def of_size(chains, draws):
    model = gl.problems.mixture()
    kernel = gl.global_local(gl.isir(model, batch_size=5), gl.random_walk(model, 0.35), 0.9)
    options = {"kernel": kernel, "num_chains": chains, "num_draws": draws, "num_warmup": 0}
    stored = sum(
        a.nbytes for r in [timed(model, **options)[1]] for a in (r.samples | r.stats).values()
    )
    peak = peak_memory()
    return np.median([timed(model, **options)[0] for _ in range(3)]), peak, stored


def growth():
    base = np.array(child("of_size", 512, 2000))
    for name, size in (("draws", (512, 20_000)), ("chains", (5120, 2000))):
        large = np.array(child("of_size", *size))
        _, peak, stored = large - base
        print(f"ten times the {name}: {large[0] / base[0]:.1f} times the time, and peak memory")
        print(f"  grows by {peak / stored:.2f} times the growth in stored draws")


def of_infer(budget, outputs):
    times = np.linspace(0, 1, outputs)

    def curve(key, params):
        noise = params["sigma"] * jax.random.normal(key, (outputs,))
        return params["size"] * jax.numpy.exp(-params["rate"] * times) + noise

    prior = dict.fromkeys(["size", "rate", "sigma"], dist.LogNormal())
    model = gl.Model(prior, curve, curve(jax.random.key(0), {"size": 2, "rate": 1, "sigma": 0.3}))
    before, began = peak_memory(), time.perf_counter()
    gl.infer(0, model, max_simulations=budget, progress=False)
    return time.perf_counter() - began, peak_memory() - before


def infer_growth():
    base = np.array(child("of_infer", 10_000, 100))
    print(f"infer on 10,000 simulations of 100 outputs: {base[0]:.0f} s, {base[1] / 1e6:.0f} MB")
    for name, size in (("simulations", (100_000, 100)), ("outputs", (10_000, 1000))):
        seconds, memory = np.array(child("of_infer", *size)) / base
        print(f"ten times the {name}: {seconds:.1f} times the time, {memory:.1f} the added memory")


PARTS = {part.__name__: part for part in (workers, devices, checkpoints, growth, infer_growth)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--child", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gl.SamplingWarning)
    if arguments.child:
        name, *values = json.loads(arguments.child)
        print(json.dumps(globals()[name](*values)))
    else:
        for part in arguments.parts:
            PARTS[part]()
