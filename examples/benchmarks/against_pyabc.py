"""Effective draws a second on Mixture, warm and from a cold process, beside pyABC's.

Needs pyABC (`pip install pyabc`), which takes several minutes.
"""

import json
import subprocess
import sys
import time

import numpy as np


def cold_pyabc():
    from rival import run_pyabc

    began = time.perf_counter()
    _, weights, simulations = run_pyabc(1400)
    return 1 / np.sum(weights**2), simulations, time.perf_counter() - began


def ours(seed=0, **options):
    import glabcjax as gl

    began = time.perf_counter()
    result = gl.sample(seed, gl.problems.mixture(), progress=False, **options)
    seconds = time.perf_counter() - began
    import arviz

    return float(arviz.ess(result.to_arviz())["theta"].min()), result.num_simulations, seconds


def in_new_process(name):
    began = time.perf_counter()
    done = subprocess.run([sys.executable, __file__, name], stdout=subprocess.PIPE, check=True)
    return *json.loads(done.stdout.splitlines()[-1]), time.perf_counter() - began


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps({"pyabc": cold_pyabc, "ours": ours}[sys.argv[1]]()))
        sys.exit()
    ess, simulations, seconds, whole = in_new_process("pyabc")
    rate, wait = ess / seconds, whole * 1000 / ess
    print(f"pyABC: {1000 * ess / simulations:.2f} ESS per 1,000 simulations, {rate:.1f} a second;")
    print(f"  ESS {ess:.0f} after {whole:.0f} s, so ESS 1,000 after {wait:.0f} s")
    ess, _, _, whole = np.median([in_new_process("ours") for _ in range(3)], axis=0)
    print(f"cold: ESS {ess:.0f} after {whole:.1f} s, {wait / whole:.1f} times sooner")
    runs = [ours(seed, max_simulations=2_000_000) for seed in range(6)][1:]
    warm = np.median([ess / seconds for ess, _, seconds in runs])
    print(f"warm: {warm:,.0f} ESS a second, {warm / rate:,.0f} times pyABC's")
