"""Section 5.2: three fixed proposals against batch size, on Mixture."""

import itertools

import numpy as np
import numpyro.distributions as dist
from common import Experiment, mean_kl, panels, run

import glabcjax as gl

MODES = np.array(list(itertools.product([-1.425, 1.425], repeat=2)))
PROPOSALS = {
    "uniform": {"theta": dist.Uniform(-4, 4).expand([2])},
    "prior": None,
    "optimal": {
        "theta": dist.MixtureSameFamily(
            dist.Categorical(np.full(4, 0.25)), dist.Normal(MODES, 0.28).to_event(1)
        )
    },
}


def main(argv=None):
    experiment = Experiment(__file__, __doc__, argv)
    model, iterations = gl.problems.mixture(), experiment.size(1_000_000, 2000)
    (figure, (axis,)), rows = panels(1), []
    for colour, (name, proposal) in zip(["C0", "C1", "C2"], PROPOSALS.items()):
        kl = mean_kl(
            "mixture", run(gl.independent(model, proposal), iterations, 5 - 3 * experiment.quick)
        )
        axis.axhline(kl["kl"], color=colour, linestyle=":")
        rows.append({"proposal": name, "move": "independent", "batch": 1, **kl})
        sizes = experiment.size([1, 5, 20, 50], [1])
        for size in sizes:
            chains = 5 if size == 1 and not experiment.quick else 2 if size < 20 else 1
            kl = mean_kl(
                "mixture", run(gl.isir(model, proposal, batch_size=size), iterations, chains)
            )
            rows.append({"proposal": name, "move": "i-SIR", "batch": size, **kl})
        axis.plot(sizes, [row["kl"] for row in rows[-len(sizes) :]], "o-", color=colour, label=name)
    axis.set(xscale="log", yscale="log", xlabel="batch size (dotted: independent)", ylabel="KL")
    axis.legend()
    experiment.table(rows)
    experiment.save(figure)


if __name__ == "__main__":
    main()
