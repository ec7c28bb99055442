"""Simulation-based calibration: do posteriors cover the parameters that made their data?"""

import collections
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from tqdm.auto import tqdm

from glabcjax.basics import checks
from glabcjax.basics.modes import lenient
from glabcjax.basics.streams import Stream
from glabcjax.inference.sample import sample
from glabcjax.kernels.base import require_model
from glabcjax.learning.summaries.misfit import fit_misfit
from glabcjax.model.decoding import BatchDecoder, prior_rows, scalars
from glabcjax.model.model import Model
from glabcjax.results.posterior import Posterior
from glabcjax.results.prediction.predictive import simulate_at
from glabcjax.results.result import Result
from glabcjax.simulators import data

NUM_DRAWS = 39  # from each posterior, spaced out so as to be nearly independent
LEVEL = 0.01  # the chance that a right sampler fails
SPARE_DATASETS = 600  # from which it is learnt how data and parameters go together
JOINT = "data and parameters"


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The truth's `ranks` among `num_draws` draws, and their `p_values`.

    There are some for each scalar, and for how well the data and the parameters go together.
    """

    ranks: dict[str, np.ndarray] = dataclasses.field(repr=False)
    p_values: dict[str, float]
    num_draws: int
    num_simulations: int

    @property
    def passed(self) -> bool:
        """A right sampler fails one time in a hundred."""
        return min(self.p_values.values()) * len(self.p_values) > LEVEL


@lenient()
def calibrate(
    key: Any,
    model: Model,
    *,
    num_datasets: int = 100,
    max_simulations: int = 50_000,
    sampler: Callable[[Any, Model], Any] | None = None,
    progress: bool = True,
) -> Calibration:
    """Simulate data sets from the prior, fit each, and test that the true values rank evenly.

    It finds a wrong sampler, and also an epsilon so large that posteriors are too wide.

    Args:
        max_simulations: for each data set, with the default sampler.
        sampler: `fn(key, model)` giving a `Result`, a `Posterior`, or draws by name shaped (draw,
        ...).
    """
    stream = Stream.from_key(key)
    require_model(model)
    count = checks.whole("num_datasets", num_datasets, 10)
    fit = sampler or (lambda k, m: sample(k, m, max_simulations=max_simulations, progress=False))
    total = count + SPARE_DATASETS
    vectors = prior_rows(model.space, stream.keys(0, total))
    truths = BatchDecoder(model.space)(vectors[None])
    datasets = data.each(lambda part: part[0], simulate_at(model, stream.key(), truths, 2))
    flat = np.hstack([part.reshape(total, -1) for part in data.parts(datasets)]).astype(float)
    if model.comparison.absent is not None:
        datasets = data.unflatten(np.where(model.comparison.absent, np.nan, flat), model.observed)
        flat = np.where(model.comparison.absent, 0, flat)
    usable = np.isfinite(flat).all(axis=1)
    names = [site.name for site in model.space.sites]
    truths = scalars({name: truths[name][0] for name in names}, 1)
    spare = count + np.flatnonzero(usable[count:])
    table = np.column_stack(list(truths.values())).astype(float)
    chosen = np.flatnonzero(usable[:count])
    if len(chosen) < 10:
        raise ValueError(f"Only {len(chosen)} of {count} simulated data sets are finite.")

    rng = stream.child("ties").generator()
    ranks = collections.defaultdict(list)
    spent = total
    troubled = []
    misfit = fit_misfit(rng, table[spare], flat[spare], model.observed)
    for index in tqdm(chosen, unit="data set", disable=not progress):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", checks.SamplingWarning)
            observed = data.each(lambda part, at=index: part[at], datasets)
            draws = fit(stream.child(index).key(), model.with_arrays(observed))
        troubled += [w.message for w in caught if w.category is checks.SamplingWarning][:1]
        spent += getattr(draws, "num_simulations", 0)
        lead, draws = (2, draws.samples) if isinstance(draws, Result | Posterior) else (1, draws)
        columns = []
        for label, values in scalars({n: np.asarray(draws[n]) for n in names}, lead).items():
            checks.whole("The number of draws from sampler", values.size, NUM_DRAWS)
            spaced = values.ravel()[np.arange(NUM_DRAWS) * values.size // NUM_DRAWS]
            ranks[label].append(_rank(rng, truths[label][index], spaced))
            columns.append(spaced)
        misfits = misfit(np.vstack([table[index], np.column_stack(columns)]), flat[index])
        ranks[JOINT].append(_rank(rng, misfits[0], misfits[1:]))
    if troubled:
        checks.warn(
            f"{len(troubled)} of {len(chosen)} fits gave warnings. The first: {troubled[0]}"
        )

    p_values = {}
    for label, found in ranks.items():
        hint = _hint(flat[spare], truths.get(label, table[:, 0])[spare], flat[chosen])
        p_values[label] = _p_value(np.array(found), hint)
    return Calibration({k: np.array(v) for k, v in ranks.items()}, p_values, NUM_DRAWS, spent)


def _rank(rng: np.random.Generator, truth: Any, draws: np.ndarray) -> int:
    return int((draws < truth).sum() + rng.integers((draws == truth).sum() + 1))


def _hint(spare: np.ndarray, truths: np.ndarray, datasets: np.ndarray) -> np.ndarray:
    """For each data set, the centred order of the entry that best predicts the parameter."""
    orders = spare.argsort(axis=0).argsort(axis=0)
    signs = np.sign(truths - np.median(truths)) if len(truths) else truths
    entry = abs(signs @ (orders - (len(spare) - 1) / 2)).argmax()
    return datasets[:, entry].argsort().argsort() - (len(datasets) - 1) / 2


def _p_value(ranks: np.ndarray, hint: np.ndarray) -> float:
    """A chi-squared test of the ranks' shift, their spread, and their trend with the data.

    The trend exposes a sampler that ignores its data, whose ranks are perfectly uniform.
    """
    levels = np.arange(NUM_DRAWS + 1) - NUM_DRAWS / 2
    shift, spread = ((shape - shape.mean()) / shape.std() for shape in (levels, levels**2))
    sums = np.array([shift[ranks].sum(), spread[ranks].sum(), shift[ranks] @ hint / hint.std()])
    return float(special.chdtrc(3, sums @ sums / len(ranks)))
