"""Table 1: KL against gamma and batch size, as the mean and deviation of ten repeats."""

from common import Experiment, mean_kl, panels, run

import glabcjax as gl


def local_moves(model, steps, num_simulations=5):
    """Each at the step size with the greatest ESJD."""
    builds = {
        "random walk": lambda _, __, step: gl.random_walk(model, step),
        "MALA": lambda _, __, step: gl.mala(model, step, num_simulations=num_simulations),
    }
    options = {"gamma": 0, "batch_size": 1, "step_size": (0.03, 2), "num_chains": 10}
    options |= {"num_steps": steps, "num_trials": 6, "num_rounds": 2}
    return {name: gl.tune(0, model, build=build, **options) for name, build in builds.items()}


def main(argv=None):
    experiment = Experiment(__file__, __doc__, argv)
    lengths = {"mixture": 1_000_000, "moon": 100_000, "wave": 100_000}
    (figure, axes), rows = panels(3), []
    for axis, (name, iterations) in zip(axes, experiment.size(lengths, {"moon": 300}).items()):
        model = getattr(gl.problems, name)()
        searches = local_moves(model, experiment.size(4000, 300))
        for move, search in searches.items():
            result = run(search.kernel, iterations, 10)
            rows.append({"problem": name, "sampler": move, **mean_kl(name, result)})
        gammas = experiment.size([0.2, 0.4, 0.6, 0.8, 1.0], [0.4])
        for size in (5, 10):
            for gamma in gammas:
                kernel = gl.global_local(
                    gl.isir(model, batch_size=size), searches["MALA"].kernel, gamma
                )
                kl = mean_kl(name, run(kernel, iterations, 10))
                rows.append({"problem": name, "sampler": f"gamma {gamma}, batch {size}", **kl})
            axis.plot(
                gammas, [row["kl"] for row in rows[-len(gammas) :]], "o-", label=f"batch {size}"
            )
        axis.set(title=name, xlabel="gamma", ylabel="KL")
        axis.legend()
    experiment.table(rows)
    experiment.save(figure)


if __name__ == "__main__":
    main()
