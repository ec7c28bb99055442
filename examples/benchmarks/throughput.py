"""Simulations a second that `sample` uses, over those of a bare loop on the same devices.

The bare loop is jit(vmap(draw, simulate, distance)), at its best batch size, with the quicker of
JAX's generator and the same one written out, and on one thread or one for each core. It is timed
between the runs of `sample`, and each ratio is a median over such pairs.
"""

import argparse
import itertools
import os
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

import glabcjax as gl
from glabcjax.internals.threefry import unrolled


def timed(fn):
    began = time.perf_counter()
    value = jax.block_until_ready(fn())
    return value, time.perf_counter() - began


def bare_loop(model, draw, distance, sizes, seconds):
    """A function that measures the bare loop's simulations a second."""
    mesh = Mesh(jax.devices(), ("rows",))
    rows = PartitionSpec("rows")

    def one(key):
        draw_key, simulator_key = jax.random.split(key)
        return distance(model.simulate(simulator_key, draw(draw_key)))

    def rate(loop, size, threads):
        with ThreadPoolExecutor(threads) as pool:
            return sum(pool.map(rate_of_thread, [loop] * threads, [size] * threads))

    def rate_of_thread(loop, size):
        count, began = 0, time.perf_counter()
        while time.perf_counter() - began < seconds:
            jax.block_until_ready([loop(count), loop(count + 1)])
            count += 2
        return count * size / (time.perf_counter() - began)

    def compile_for(size, fn):
        batch = jax.shard_map(
            jax.vmap(fn), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False
        )
        loop = jax.jit(lambda seed: batch(jax.random.split(jax.random.key(seed), size)))
        jax.block_until_ready(loop(0))
        return loop, size

    loops = itertools.starmap(compile_for, itertools.product(sizes, [one, unrolled(one)]))
    options = [(*loop, threads) for loop in loops for threads in {1, os.cpu_count()}]
    best = max(options, key=lambda option: rate(*option))
    return lambda: rate(*best)


def vmapped_step(kernel, starts, steps):
    """Simulations a second that count towards a draw, under a plain vmap of `step`."""
    chains = len(next(iter(starts.values())))
    state = jax.vmap(kernel.init)(starts, jax.random.split(jax.random.key(0), chains))

    def step(state, key):
        state, info = jax.vmap(kernel.step)(jax.random.split(key, chains), state)
        return state, info.num_simulations.sum()

    run = jax.jit(lambda key: jax.lax.scan(step, state, jax.random.split(key, steps))[1].sum())
    timed(lambda: run(jax.random.key(0)))
    used, seconds = timed(lambda: run(jax.random.key(1)))
    return int(used) / seconds


def report(label, kernel, bare, chains, simulations, repeats):
    draws = max(4, int(simulations / chains / kernel.cost))

    def run(seed):
        options = {"num_chains": chains, "num_draws": draws, "num_warmup": 0, "progress": False}
        return gl.sample(seed, kernel.model, kernel=kernel, **options)

    _, cold = timed(lambda: run(0))
    rates, ratios, times = [], [], []
    for seed in range(1, repeats + 1):
        result, seconds = timed(lambda seed=seed: run(seed))
        rates.append(result.stats["num_simulations"].sum() / seconds)
        ratios.append(rates[-1] / bare())
        times.append(seconds)
    starts = {name: values[:, -1] for name, values in result.samples.items()}
    plain = vmapped_step(kernel, starts, max(2, draws // 20))
    print(
        f"{label:<44}{np.median(rates):>12,.0f}{np.median(ratios):>9.2f}"
        f"{np.median(rates) / plain:>12.1f}{max(0, cold - np.median(times)):>11.1f}"
    )


def report_default(label, model, bare, budget, repeats):
    def run(seed):
        return gl.sample(seed, model, max_simulations=int(budget), progress=False).num_simulations

    _, cold = timed(lambda: run(0))
    rates, ratios, times = [], [], []
    for seed in range(1, repeats + 1):
        count, seconds = timed(lambda seed=seed: run(seed))
        rates.append(count / seconds)
        ratios.append(rates[-1] / bare())
        times.append(seconds)
    print(
        f"{f'{label}, default, {budget:,.0f} simulations':<44}{np.median(rates):>12,.0f}"
        f"{np.median(ratios):>9.2f}{'':>12}{max(0, cold - np.median(times)):>11.1f}"
        f"  worst {min(ratios):.2f}"
    )


def mixed(model, gamma, batch_size, scale):
    global_kernel = gl.isir(model, batch_size=batch_size)
    return gl.global_local(global_kernel, gl.random_walk(model, scale), gamma)


def mixture(size, repeats):
    model = gl.problems.mixture()
    bare = bare_loop(
        model,
        lambda key: {"theta": jax.random.normal(key, (2,))},
        lambda x: jnp.linalg.norm(x - 1.5),
        [2**14, 2**16, 2**18, 2**20],
        size,
    )
    for budget in (2e6, 2e7):
        report_default("mixture", model, bare, size * budget, repeats)
    for chains, name, gamma, batch in [
        (1024, 0.9, 0.9, 5),
        (1024, "4/69", 4 / 69, 70),
        (4, 0.9, 0.9, 5),
    ]:
        label = f"mixture, {chains} chains, gamma {name}, batch {batch}"
        total = size * (2e7 if chains > 4 else 5e6)
        report(label, mixed(model, gamma, batch, 0.35), bare, chains, total, repeats)


def influenza(size, repeats):
    model = gl.problems.influenza()

    def draw(key):
        beta, gamma = jnp.exp(jnp.array([0.5, -0.7]) + 0.5 * jax.random.normal(key, (2,)))
        return {"beta": beta, "gamma": gamma}

    def distance(counts):
        return jnp.sqrt(jnp.mean((jnp.sqrt(counts) - np.sqrt(model.observed)) ** 2))

    bare = bare_loop(model, draw, distance, [2**8, 2**10, 2**12, 2**14], 3 * size)
    report_default("influenza", model, bare, size * 1e6, repeats)
    label = "influenza, 64 chains, gamma 0.9, batch 5"
    report(label, mixed(model, 0.9, 5, 0.1), bare, 64, size * 8e5, repeats)


def van_der_pol(size, repeats):
    model = gl.problems.van_der_pol()
    shapes, rates = np.array([[5.0, 3, 5, 5, 2], [1, 5, 15, 10, 15]])

    def draw(key):
        values = jax.random.gamma(key, shapes) / rates
        return dict(zip(["epsilon", "mu", "sigma", "omega_c", "sigma_c"], values))

    def distance(x):
        return jnp.sqrt(jnp.mean((x - model.observed) ** 2))

    bare = bare_loop(model, draw, distance, [2**8, 2**10, 2**12], 3 * size)
    label = "van der pol, 64 chains, gamma 0.9, batch 20"
    report(label, mixed(model, 0.9, 20, 0.4), bare, 64, size * 2.5e5, repeats)


PROBLEMS = {"mixture": mixture, "influenza": influenza, "van_der_pol": van_der_pol}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--size", type=float, default=1.0, help="scales every run's length")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gl.SamplingWarning)
    print(f"JAX {jax.__version__} on {jax.devices()}")
    print(f"{'':<44}{'sims/s':>12}{'/ bare':>9}{'/ vmap step':>12}{'compile s':>11}")
    for problem in arguments.problems:
        PROBLEMS[problem](arguments.size, arguments.repeats)
