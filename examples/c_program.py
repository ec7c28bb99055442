"""Compile growth.c, and fit a colony that it simulated at a rate of 0.8 and a capacity of 200."""

import argparse
import io
import subprocess
import tempfile
from pathlib import Path

import numpyro.distributions as dist
import pandas as pd

import glabcjax as gl

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=5000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        program, source = Path(folder, "growth"), Path(__file__).with_name("growth.c")
        subprocess.run(["cc", "-O2", "-o", program, source, "-lm"], check=True)
        printed = subprocess.run(
            [program, "0.8", "200", "1"], capture_output=True, check=True
        ).stdout
        observed = pd.read_csv(io.BytesIO(printed), index_col="day")  # matched by its names

        simulator = gl.program_simulator(
            [program, "{rate}", "{capacity}", "{seed}"], timeout=10, executor=2
        )
        prior = {"rate": dist.LogNormal(0, 0.7), "capacity": dist.LogUniform(30, 3000)}
        model = gl.Model(prior, simulator, observed)
        print(gl.infer(0, model, max_simulations=arguments.simulations))
