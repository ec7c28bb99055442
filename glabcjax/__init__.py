"""Global-Local ABC-MCMC: Bayesian inference for models that can only be simulated."""

from glabcjax import problems
from glabcjax.adaptation.adaptive_isir import adaptive_isir
from glabcjax.adaptation.settings import Adaptation
from glabcjax.checks import SamplingWarning
from glabcjax.inference.calibrate import calibrate
from glabcjax.inference.infer import infer
from glabcjax.inference.learn_summary import learn_summary
from glabcjax.inference.numpyro_kernel import NumPyroKernel
from glabcjax.inference.refine import refine
from glabcjax.inference.sample import sample
from glabcjax.inference.smc import smc
from glabcjax.inference.tune import pilot_proposal, tune
from glabcjax.kernels.global_local import global_local
from glabcjax.kernels.isir import isir
from glabcjax.kernels.mala import mala
from glabcjax.kernels.metropolis import metropolis
from glabcjax.kernels.multiple_try import independent, multiple_try
from glabcjax.kernels.random_walk import random_walk
from glabcjax.model.model import Model
from glabcjax.model.numpyro_model import Simulated, from_numpyro
from glabcjax.results import plots
from glabcjax.results.compare import compare_models
from glabcjax.results.posterior import Posterior
from glabcjax.results.result import Result
from glabcjax.simulators.host import host_simulator
from glabcjax.storage.load import load

__version__ = "0.1.0"

__all__ = [
    "Adaptation",
    "Model",
    "NumPyroKernel",
    "Posterior",
    "Result",
    "SamplingWarning",
    "Simulated",
    "adaptive_isir",
    "calibrate",
    "compare_models",
    "from_numpyro",
    "global_local",
    "host_simulator",
    "independent",
    "infer",
    "isir",
    "learn_summary",
    "load",
    "mala",
    "metropolis",
    "multiple_try",
    "pilot_proposal",
    "plots",
    "problems",
    "random_walk",
    "refine",
    "sample",
    "smc",
    "tune",
]
