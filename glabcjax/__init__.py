"""Bayesian inference for models that can only be simulated, by Global-Local ABC-MCMC."""

import importlib
from typing import TYPE_CHECKING, Any

from glabcjax.basics.version import __version__ as __version__

if TYPE_CHECKING:
    from glabcjax import problems, random
    from glabcjax.adaptation.adaptive_isir import adaptive_isir
    from glabcjax.adaptation.settings import Adaptation
    from glabcjax.basics.checks import SamplingWarning
    from glabcjax.checkpoints.load import load
    from glabcjax.inference.calibrate import calibrate
    from glabcjax.inference.choose_model import choose_model
    from glabcjax.inference.infer import infer
    from glabcjax.inference.learn_likelihood import learn_likelihood
    from glabcjax.inference.learn_summary import learn_summary
    from glabcjax.inference.numpyro_kernel import NumPyroKernel
    from glabcjax.inference.refine import refine
    from glabcjax.inference.sample import sample
    from glabcjax.inference.smc import smc
    from glabcjax.inference.tune import pilot_proposal, tune
    from glabcjax.kernels.base import Kernel
    from glabcjax.kernels.cycle import cycle
    from glabcjax.kernels.early_rejection import early_rejection
    from glabcjax.kernels.gibbs import gibbs
    from glabcjax.kernels.global_local import global_local
    from glabcjax.kernels.isir import isir
    from glabcjax.kernels.mala import mala
    from glabcjax.kernels.metropolis import metropolis
    from glabcjax.kernels.multiple_try import independent, multiple_try
    from glabcjax.kernels.random_walk import random_walk
    from glabcjax.model.model import Model
    from glabcjax.model.numpyro_model import from_numpyro
    from glabcjax.model.trials.per_trial import per_trial
    from glabcjax.model.trials.simulated import Simulated
    from glabcjax.model.weights.state_space import state_space
    from glabcjax.results import plots
    from glabcjax.results.compare import compare_models
    from glabcjax.results.likelihood.likelihood import Likelihood
    from glabcjax.results.posterior import Posterior
    from glabcjax.results.result import Result
    from glabcjax.simulators.host import host_simulator, program_simulator

__all__ = [
    "Adaptation",
    "Kernel",
    "Likelihood",
    "Model",
    "NumPyroKernel",
    "Posterior",
    "Result",
    "SamplingWarning",
    "Simulated",
    "adaptive_isir",
    "calibrate",
    "choose_model",
    "compare_models",
    "cycle",
    "early_rejection",
    "from_numpyro",
    "gibbs",
    "global_local",
    "host_simulator",
    "independent",
    "infer",
    "isir",
    "learn_likelihood",
    "learn_summary",
    "load",
    "mala",
    "metropolis",
    "multiple_try",
    "per_trial",
    "pilot_proposal",
    "plots",
    "problems",
    "program_simulator",
    "random",
    "random_walk",
    "refine",
    "sample",
    "smc",
    "state_space",
    "tune",
]

# Each name is imported when it is first used, so that a worker process need not import JAX.
_HOMES = {
    "Adaptation": "adaptation.settings",
    "Kernel": "kernels.base",
    "Likelihood": "results.likelihood.likelihood",
    "Model": "model.model",
    "NumPyroKernel": "inference.numpyro_kernel",
    "Posterior": "results.posterior",
    "Result": "results.result",
    "SamplingWarning": "basics.checks",
    "Simulated": "model.trials.simulated",
    "adaptive_isir": "adaptation.adaptive_isir",
    "calibrate": "inference.calibrate",
    "choose_model": "inference.choose_model",
    "compare_models": "results.compare",
    "cycle": "kernels.cycle",
    "early_rejection": "kernels.early_rejection",
    "from_numpyro": "model.numpyro_model",
    "gibbs": "kernels.gibbs",
    "global_local": "kernels.global_local",
    "host_simulator": "simulators.host",
    "independent": "kernels.multiple_try",
    "infer": "inference.infer",
    "isir": "kernels.isir",
    "learn_likelihood": "inference.learn_likelihood",
    "learn_summary": "inference.learn_summary",
    "load": "checkpoints.load",
    "mala": "kernels.mala",
    "metropolis": "kernels.metropolis",
    "multiple_try": "kernels.multiple_try",
    "per_trial": "model.trials.per_trial",
    "pilot_proposal": "inference.tune",
    "plots": "results.plots",
    "problems": "problems",
    "program_simulator": "simulators.host",
    "random": "random",
    "random_walk": "kernels.random_walk",
    "refine": "inference.refine",
    "sample": "inference.sample",
    "smc": "inference.smc",
    "state_space": "model.weights.state_space",
    "tune": "inference.tune",
}
_MODULES = ("plots", "problems", "random")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'glabcjax' has no attribute {name!r}")
    module = importlib.import_module(f"glabcjax.{_HOMES[name]}")
    globals()[name] = module if name in _MODULES else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
