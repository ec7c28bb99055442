"""Table 2: the ESS of a random walk and of MALA, for each iteration and for each simulation."""

import jax
import numpy as np
from common import Experiment, ess, log_density, panels, run
from table_1 import local_moves

import glabcjax as gl


def exact_mala(name, step):
    """With the closed-form gradient, which tells the estimator's faults from the method's."""
    gradient = jax.grad(lambda theta: log_density(name, *theta))

    def propose(key, position):
        old, noise = position["theta"], jax.random.normal(key, (2,))
        new = old + step**2 / 2 * gradient(old) + step * noise
        back = (old - new - step**2 / 2 * gradient(new)) / step
        return {"theta": new}, (noise @ noise - back @ back) / 2

    return gl.metropolis(getattr(gl.problems, name)(), propose)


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
        moves["MALA, exact gradient"] = exact_mala(name, mala.best.step_size), mala.best.step_size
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
