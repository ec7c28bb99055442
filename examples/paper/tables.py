"""Tables 1 and 2: KL against gamma and batch size, and the ESS of random walk and MALA."""

import numpy as np
from common import Experiment, ess, mean_kl, panels, run

import glabcjax as gl

GRADIENT_SIMULATIONS = 5  # for each likelihood estimate, so a MALA step takes 41


def local_moves(model, steps):
    """Each at the step size with the greatest ESJD."""
    builds = {
        "random walk": lambda _, __, step: gl.random_walk(model, step),
        "MALA": lambda _, __, step: gl.mala(model, step, num_simulations=GRADIENT_SIMULATIONS),
    }
    options = {"gamma": 0, "batch_size": 1, "step_size": (0.03, 2), "num_chains": 10}
    options |= {"num_steps": steps, "num_trials": 6, "num_rounds": 2}
    return {name: gl.tune(0, model, build=build, **options) for name, build in builds.items()}


def main(argv=None):
    experiment = Experiment(__file__, __doc__, argv)
    lengths = {"mixture": 1_000_000, "moon": 100_000, "wave": 100_000}
    (figure, axes), first, second = panels(3), [], []
    for axis, (name, iterations) in zip(axes, experiment.size(lengths, {"moon": 300}).items()):
        model = getattr(gl.problems, name)()
        searches = local_moves(model, experiment.size(4000, 300))
        for move, search in searches.items():
            result = run(search.kernel, iterations, 10)
            first.append({"problem": name, "sampler": move, **mean_kl(name, result)})
            # Within the mode that a chain is in, as the paper's figures must be.
            theta = abs(result.samples["theta"]) if name == "mixture" else result.samples["theta"]
            sizes = np.median([[ess(row[None]) for row in chain.T] for chain in theta], axis=0)
            row = {"problem": name, "sampler": move, "step": search.best.step_size}
            row |= {
                f"ESS {i + 1} per 1e6 iterations": 1e6 * n / iterations for i, n in enumerate(sizes)
            }
            second.append(
                row
                | {
                    "least per 1,000 simulations": 1000
                    * sizes.min()
                    / iterations
                    / search.kernel.cost
                }
            )
        gammas = experiment.size([0.2, 0.4, 0.6, 0.8, 1.0], [0.4])
        for size in (5, 10):
            for gamma in gammas:
                kernel = gl.global_local(
                    gl.isir(model, batch_size=size), searches["MALA"].kernel, gamma
                )
                kl = mean_kl(name, run(kernel, iterations, 10))
                first.append({"problem": name, "sampler": f"gamma {gamma}, batch {size}", **kl})
            axis.plot(
                gammas, [row["kl"] for row in first[-len(gammas) :]], "o-", label=f"batch {size}"
            )
        axis.set(title=name, xlabel="gamma", ylabel="KL")
        axis.legend()
    experiment.table(first, "_1")
    experiment.table(second, "_2")
    experiment.save(figure)


if __name__ == "__main__":
    main()
