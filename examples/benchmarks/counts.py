"""The time of a draw of `gl.random`, beside JAX's and, if it is installed, pypomp's.

Each is called as a particle filter calls it: on scalars, under two `vmap`s, inside a scan, with
arguments that differ between lanes and depend on the last step. All get the same keys, and take
turns to be timed. On a CPU the clock is the process's, so run it on one core: `taskset -c 0`.
"""

import argparse
import importlib.util
import time
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import glabcjax as gl

LANES = 8, 512  # parameter sets, and particles of each


def libraries():
    found = {"gl": gl.random}
    found["JAX"] = SimpleNamespace(
        poisson=jax.random.poisson,
        binomial=jax.random.binomial,
        gamma=jax.random.gamma,
        negative_binomial=jax_negative_binomial,
        exits=exits_by(jax.random.multinomial),
    )
    if importlib.util.find_spec("pypomp"):
        from pypomp import random

        found["pypomp"] = SimpleNamespace(
            poisson=random.fast_poisson,
            binomial=random.fast_binomial,
            gamma=random.fast_gamma,
            negative_binomial=lambda key, mean, size: random.fast_nbinomial(key, size, mu=mean),
            exits=exits_by(random.fast_multinomial),
        )
    return found


def jax_negative_binomial(key, mean, size):
    first, second = jax.random.split(key)
    return jax.random.poisson(second, mean * jax.random.gamma(first, size) / size)


def exits_by(multinomial):
    def exits(key, n, rates, dt):
        rates = jnp.array(rates)
        leave = -jnp.expm1(-rates.sum() * dt)
        return multinomial(key, n, jnp.append(leave * rates / rates.sum(), 1 - leave))[:-1]

    return exits


def epidemic(random, key, x):
    """Three binomials, each of which is used twice."""
    keys = jax.random.split(key, 3)
    susceptible = infected = immune = jnp.ceil(x)
    cases = random.binomial(keys[0], susceptible, infected / (1000 + infected))
    cured = random.binomial(keys[1], infected, 0.1)
    waned = random.binomial(keys[2], immune, 0.05)
    return susceptible - cases + waned, infected + cases - cured, immune + cured - waned


CASES = {
    "uniform": lambda random, key, x: [jax.random.uniform(key)],
    "poisson": lambda random, key, x: [random.poisson(key, x)],
    "binomial": lambda random, key, x: [random.binomial(key, jnp.ceil(x), x / (1000 + x))],
    "gamma": lambda random, key, x: [random.gamma(key, x)],
    "negative_binomial": lambda random, key, x: [random.negative_binomial(key, x, 1 + x / 10)],
    "exits, three ways": lambda random, key, x: random.exits(key, jnp.ceil(x), [x, 1.0, 2.0], 0.01),
    "an epidemic's step": epidemic,
}


def compile_case(case, random, steps, clock):
    """A function that gives the nanoseconds of one call, and the seconds that compiling took."""
    keys = jax.random.split(jax.random.key(0), (steps, *LANES))
    sizes = jnp.asarray(10 ** np.random.default_rng(0).uniform(-1, 4, LANES), float)

    def one(key, size, last):
        return [draw.astype(float) for draw in case(random, key, size + 1e-3 * sum(last))]

    def run(keys, sizes):
        every = jax.vmap(jax.vmap(one))
        start = [sizes] * len(jax.eval_shape(every, keys[0], sizes, [sizes]))
        return jax.lax.scan(lambda last, key: (every(key, sizes, last), None), start, keys)[0]

    began = clock()
    program = jax.jit(run).lower(keys, sizes).compile()
    seconds = clock() - began

    def timed():
        began = clock()
        jax.block_until_ready(program(keys, sizes))
        return 1e9 * (clock() - began) / keys.size

    return timed, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    clock = time.process_time if jax.default_backend() == "cpu" else time.perf_counter
    found = libraries()
    others = [f"{name}, over that" for name in found if name != "gl"]
    print("| call | ns", *others, f"seconds to compile: {', '.join(found)} |", sep=" | ")
    print("| --- " * (len(found) + 2) + "|")
    for name, case in CASES.items():
        timers, seconds = zip(
            *(compile_case(case, r, options.steps, clock) for r in found.values())
        )
        times = np.array([[timed() for timed in timers] for _ in range(options.repeats)])
        ratios = [f"{ratio:.1f}" for ratio in np.median(times[:, 1:] / times[:, :1], axis=0)]
        compiling = ", ".join(f"{second:.1f}" for second in seconds)
        print(f"| {name}", f"{np.median(times[:, 0]):.0f}", *ratios, f"{compiling} |", sep=" | ")


if __name__ == "__main__":
    main()
