"""The posterior of Dhaka's 600 months of cholera, under the box that King and others searched.

    python cholera.py export cholera.npz        # the only command that needs pypomp
    python cholera.py fit cholera.npz first.npz --key 0 --checkpoint first
    python cholera.py fit cholera.npz second.npz --key 1 --checkpoint second
    python cholera.py compare first.npz second.npz

A fit needs an accelerator, or hours of a CPU. The same command resumes from its checkpoint.
"""

import argparse
import time

import numpy as np
import numpyro.distributions as dist
import pandas
import pomp_models

import glabcjax as gl

SIX = {
    "gamma": (10, 40),
    "m": (0.03, 0.6),
    "epsilon": (0.2, 30),
    "beta_trend": (-0.01, 0),
    "sigma": (1, 5),
    "tau": (0.1, 0.5),
}
THE_REST = {
    **{f"bs{k}": (-4, 4) if k in (1, 3) else (0, 8) for k in pomp_models.SEASONS},
    **{f"omegas{k}": (-10, 0) for k in pomp_models.SEASONS},
    **{name: (0, 1) for name in pomp_models.SHARES if name != "Y_0"},
}


def export(options: argparse.Namespace) -> None:
    import pypomp

    np.savez_compressed(options.data, **pomp_models.arrays_of(pypomp.models.dhaka()))


def fit(options: argparse.Namespace) -> None:
    box = SIX | THE_REST if options.all else SIX
    prior = {name: dist.Uniform(*ends) for name, ends in box.items()}
    model = pomp_models.cholera(dict(np.load(options.data)), prior)
    began = time.perf_counter()
    posterior = gl.infer(
        options.key,
        model,
        method="exact",
        checkpoint=options.checkpoint,
        max_seconds=options.max_seconds,
    )
    seconds = time.perf_counter() - began
    np.savez(options.draws, **{name: np.ravel(posterior.samples[name]) for name in box})
    draws = read(options.draws)
    print(pandas.DataFrame({"median": draws.median(), "spread": draws.std()}).to_string())
    print(posterior.checks.to_string())
    print(f"log evidence {posterior.log_evidence:.2f} ± {posterior.log_evidence_error:.2f}")
    print(f"{posterior.num_particles:,} particles a filter, {posterior.num_simulations:,} in all")
    print(f"{seconds:.0f} seconds in this call")


def compare(options: argparse.Namespace) -> None:
    first, second = map(read, options.draws)
    spread = np.sqrt((first.var() + second.var()) / 2)
    shift = abs(first.median() - second.median()) / spread
    table = {"first": first.median(), "second": second.median(), "spread": spread, "shift": shift}
    print(pandas.DataFrame(table | {"ratio of spreads": first.std() / second.std()}).to_string())
    print(f"The medians differ by at most {shift.max():.2f} standard deviations.")


def read(path: str) -> pandas.DataFrame:
    return pandas.DataFrame(dict(np.load(path)))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    exporting, fitting, comparing = (
        commands.add_parser(command.__name__) for command in (export, fit, compare)
    )
    exporting.add_argument("data", help="the .npz file to write")
    exporting.set_defaults(command=export)
    fitting.add_argument("data", help="the file that export wrote")
    fitting.add_argument("draws", help="the .npz file to write")
    fitting.add_argument("--key", type=int, default=0)
    fitting.add_argument("--all", action="store_true", help="free all 23 parameters, and not six")
    fitting.add_argument("--checkpoint")
    fitting.add_argument("--max-seconds", type=float)
    fitting.set_defaults(command=fit)
    comparing.add_argument("draws", nargs=2, help="the files that two fits wrote")
    comparing.set_defaults(command=compare)
    options = parser.parse_args()
    options.command(options)


if __name__ == "__main__":
    main()
