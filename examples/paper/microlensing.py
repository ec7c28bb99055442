"""Section 6.1: the search for a batch size, six samplers and Table 3, on a thinned light curve."""

import jax
import jax.numpy as jnp
import numpy as np
from common import Experiment, ess, panels, run

import glabcjax as gl

STEPS = {"s": 0.2, "q": 0.2, "u0": 0.01, "tE": 0.05, "fs": 0.05}


def log_scale_walk(key, position):
    """The paper's local proposal: additive in u0, and in the logarithms of the others."""
    jumps = dict(zip(STEPS, jax.random.normal(key, (5,)) * np.array(list(STEPS.values()))))
    new = {name: position[name] * jnp.exp(jump) for name, jump in jumps.items()}
    return new | {"u0": position["u0"] + jumps["u0"]}, sum(jumps.values()) - jumps["u0"]


def main(argv=None):
    experiment = Experiment(__file__, __doc__, argv)
    model = gl.problems.microlensing(
        experiment.size(0.003, 0.03), num_points=experiment.size(145, 25)
    )
    local, iterations = gl.metropolis(model, log_scale_walk), experiment.size(100_000, 1000)

    def mixed(gamma, batch_size, _=None, proposal=None):
        return gl.global_local(gl.isir(model, proposal, batch_size=batch_size), local, gamma)

    sizes = {"num_chains": 5, "num_steps": experiment.size(2000, 100), "num_rounds": 2}
    sizes["num_trials"] = experiment.size(5, 1)
    search = gl.tune(
        0, model, build=mixed, mean_simulations=5, batch_size=(5, 200), step_size=1, **sizes
    )
    experiment.table(sorted(search.trials, key=lambda trial: trial.batch_size), "_search")
    experiment.save(gl.plots.search(search), "_search")

    pilot = gl.pilot_proposal(0, model)
    adaptation = gl.Adaptation(
        "kde", alpha=0.6, interval=50, final_tolerance=5 * model.epsilon, continual=True
    )
    samplers = {
        "ABC-MCMC": (local, None),
        "MCMCg": (gl.independent(model, pilot), None),
        "i-SIR": (gl.isir(model, pilot, batch_size=5), None),
        "IMIM": (gl.multiple_try(model, pilot, batch_size=5), None),
        "GL": (mixed(4 / 69, 70), None),
        "GL, pilot": (mixed(4 / 69, 70, proposal=pilot), None),
        "GL, adaptive": (mixed(4 / 69, 70), adaptation),
    }
    (figure, axes), rows = panels(4, 2, sharex=True, sharey=True), []
    for axis, (name, (kernel, scheme)) in list(zip(axes, samplers.items()))[
        -2 * experiment.quick :
    ]:
        result = run(kernel, iterations, adaptation=scheme, num_warmup=iterations // 20)
        sizes = {parameter: ess(draws) for parameter, draws in result.samples.items()}
        rate = 1000 * min(sizes.values()) / result.num_simulations
        wide = (result.samples["s"] > 1).mean()
        rows.append({"sampler": name, **sizes, "least per 1,000": rate, "s > 1": wide})
        axis.plot(*(np.log10(result.samples[p][0, ::10]) for p in ("s", "q")), ".", markersize=1)
        axis.set(title=name, xlabel="log10 s", ylabel="log10 q")
    axes[-1].remove()
    experiment.table(rows)
    experiment.save(figure)


if __name__ == "__main__":
    main()
