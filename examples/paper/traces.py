"""Section 5.2: iterations 30,001 to 40,000 of three samplers on Mixture."""

import numpy as np
from common import Experiment, panels, run

import glabcjax as gl


def main(argv=None):
    experiment = Experiment(__file__, __doc__, argv)
    model, length = gl.problems.mixture(), experiment.size(10_000, 200)
    kernels = {
        "random walk": gl.random_walk(model, 0.35),
        "independent, prior": gl.independent(model),
        "i-SIR, prior, batch 51": gl.isir(model, batch_size=51),
    }
    (figure, axes), rows = panels(3, sharex=True, sharey=True), []
    for axis, (name, kernel) in zip(axes, kernels.items()):
        path = run(kernel, length, num_warmup=3 * length).samples["theta"][0]
        points, counts = np.unique(path, axis=0, return_counts=True)
        axis.plot(*path.T, color="0.7", linewidth=0.4, zorder=0)
        axis.scatter(*points.T, s=counts / 15 + 1, color="C3")
        axis.set(title=name, xlim=(-3, 3), ylim=(-3, 3))
        switches = np.diff(path > 0, axis=0).any(axis=1).sum()
        rows.append({"sampler": name, "distinct points": len(points), "mode switches": switches})
    experiment.table(rows)
    experiment.save(figure)


if __name__ == "__main__":
    main()
