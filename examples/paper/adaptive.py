"""Section 5.2: continual KDE adaptation against a flow and against none, on Mixture."""

import time

from common import Experiment, mean_kl, panels, run

import glabcjax as gl


def main(argv=None):
    experiment = Experiment(__file__, __doc__, argv)
    model, iterations = gl.problems.mixture(), experiment.size(1_000_000, 4000)
    sizes, rows = experiment.size([2, 5], [5]), []
    for size in sizes:
        shared = {"interval": 2000 // size, "continual": True}
        sequence = {"alpha": 0.8, "final_tolerance": 0.25, **shared}
        schemes = {
            "none": None,
            "KDE": gl.Adaptation("kde", **sequence),
            "flow at the target": gl.Adaptation("flow", alpha=0, max_refits=50, **shared),
            "flow through tolerances": gl.Adaptation("flow", max_refits=50, **sequence),
        }
        for name, adaptation in list(schemes.items())[: 2 if experiment.quick else 3 + (size == 2)]:
            began = time.perf_counter()
            result = run(gl.isir(model, batch_size=size), iterations, adaptation=adaptation)
            row = {"scheme": name, "batch": size, "seconds": time.perf_counter() - began}
            refits = len(result.tuning.tolerances) if adaptation else 0
            rows.append(row | {"refits": refits, "kl": mean_kl("mixture", result)["kl"]})
            if name == "KDE":
                shown = experiment.size([0, 5, 10, 15], [0, 5])
                experiment.save(gl.plots.proposals(result, refits=shown), "_evolution")
    figure, (axis,) = panels(1)
    for name, part in experiment.table(rows).groupby("scheme"):
        axis.plot(part["batch"], part["kl"], "o-", label=name)
    axis.set(yscale="log", xlabel="batch size", ylabel="KL")
    axis.legend(fontsize=7)
    experiment.save(figure)


if __name__ == "__main__":
    main()
