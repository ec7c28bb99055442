"""`infer` beside the sbi package's sequential NPE, with that package's defaults.

Needs `pip install sbi scikit-learn`, and the folder that sbibm.py takes. Each run has a process of
its own, so its time includes compiling, but not importing.
"""

import argparse
import contextlib
import itertools
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
from records import Records, timed_infer
from registry.sbibm import TASKS, load
from registry.scores import c2st

BUDGET, DRAWS = 10_000, 10_000
COMPARED = ["two_moons", "slcp", "lotka_volterra"]


def by_infer(model, task, rounds, seed):
    draws, facts = timed_infer(seed, model, BUDGET)
    return draws, facts["seconds"]


def by_sbi(model, task, rounds, seed):
    import torch
    from sbi.inference import NPE
    from sbi.utils import BoxUniform

    def tensor(values):
        return torch.tensor(np.array(values), dtype=torch.float32)

    simulator, own = TASKS[task]
    if task == "lotka_volterra":
        normal = torch.distributions.LogNormal(tensor(own.loc), tensor(own.scale))
        prior = torch.distributions.Independent(normal, 1)
    else:
        ends = own.base_dist.low, own.base_dist.high
        prior = BoxUniform(*(tensor(np.full(own.shape(), end)) for end in ends))
    torch.manual_seed(seed)
    began, simulate = time.perf_counter(), jax.jit(jax.vmap(simulator))
    inference, proposal = NPE(prior), prior
    for key in jax.random.split(jax.random.key(seed), rounds):
        theta = proposal.sample((BUDGET // rounds,))
        outputs = simulate(jax.random.split(key, len(theta)), {"theta": theta.numpy()})
        inference.append_simulations(theta, tensor(outputs), proposal).train()
        proposal = inference.build_posterior().set_default_x(tensor(model.observed))
    return proposal.sample((DRAWS,)).numpy(), time.perf_counter() - began


def score(method, folder, task, rounds, seed):
    model, reference = load(folder, task, 1)
    with tempfile.TemporaryDirectory() as logs, contextlib.chdir(logs):
        draws, seconds = method(model, task, rounds, seed)
    return seconds, c2st(draws, reference)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tasks", nargs="+", default=COMPARED, choices=COMPARED)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--rounds", type=int, default=2, help="sbi's; more take it longer")
    parser.add_argument("--output", type=Path, default=Path("output/against_sbi.jsonl"))
    arguments = parser.parse_args()
    records = Records(arguments.output)
    for task, seed, method in itertools.product(
        arguments.tasks, arguments.seeds, (by_infer, by_sbi)
    ):
        keys = {"task": task, "seed": seed, "method": method.__name__}
        if not records.has(**keys):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                job = pool.submit(score, method, arguments.folder, task, arguments.rounds, seed)
                seconds, value = job.result()
            records.add(**keys, seconds=seconds, c2st=value)
    table = records.frame().pivot(index=["task", "seed"], columns="method")
    table["seconds", "ratio"] = table.seconds.by_sbi / table.seconds.by_infer
    print(table.round(3))
