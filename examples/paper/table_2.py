"""Table 2: the ESS of a random walk and of MALA, for each iteration and for each simulation."""

import numpy as np
from common import Experiment, ess, panels, run
from table_1 import local_moves

import glabcjax as gl


def main(argv=None):
    experiment = Experiment(__file__, __doc__, argv)
    iterations, rows = experiment.size(50_000, 300), []
    figure, axes = panels(3)
    for axis, name in zip(axes, experiment.size(["mixture", "moon", "wave"], ["moon"])):
        model = getattr(gl.problems, name)()
        walk, mala = local_moves(
            model, experiment.size(2000, 300), experiment.size(100, 5)
        ).values()
        moves = {
            "MALA": (mala.kernel, mala.best.step_size),
            "walk, MALA's step": (gl.random_walk(model, mala.best.step_size), mala.best.step_size),
            "walk, own step": (walk.kernel, walk.best.step_size),
        }
        if not experiment.quick:  # small enough for the drift not to overshoot these ridges
            moves["MALA, 0.07"] = gl.mala(model, 0.07), 0.07
            moves["walk, 0.07"] = gl.random_walk(model, 0.07), 0.07
        for move, (kernel, step) in moves.items():
            theta = run(kernel, iterations, 10).samples["theta"]
            # Within a mode, as the paper's figures must be: its local chains stay in one.
            sizes = [ess(x) for x in np.moveaxis(abs(theta) if name == "mixture" else theta, -1, 0)]
            first, second = np.array(sizes) / (10 * iterations)
            row = {"problem": name, "sampler": move, "step": step}
            row |= {"first per 1e6": 1e6 * first, "second per 1e6": 1e6 * second}
            rows.append(
                row | {"least per 1,000 simulations": 1e3 * min(first, second) / kernel.cost}
            )
            axis.bar(move, 1e6 * min(first, second))
        axis.set(title=name, ylabel="least ESS per million iterations")
        axis.tick_params(axis="x", labelsize=7, rotation=20)
    experiment.table(rows)
    experiment.save(figure)


if __name__ == "__main__":
    main()
