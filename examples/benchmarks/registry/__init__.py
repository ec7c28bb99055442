"""The benchmark models, by kind. Each kind is a module, whose `MODELS` build a `Case` from a key.

A model is named "kind/name". Some kinds read published data, from a folder of their own.
"""

import importlib
from typing import NamedTuple


class Kind(NamedTuple):
    folder: str | None = None
    budget: int | None = None  # where the default is not the usual comparison
    has_c2st: bool = False


KINDS = {
    "regressions": Kind(),
    "curves": Kind(),
    "samples": Kind(),
    "series": Kind(),
    "hierarchies": Kind(),
    "tables": Kind(),
    "fields": Kind(),
    "trials": Kind(budget=2000),
    "diffusion": Kind("ddm", budget=1000, has_c2st=True),
    "posteriordb": Kind("posteriordb"),
    "sbibm": Kind("sbibm", budget=10_000, has_c2st=True),
    "black_boxes": Kind("dynamics"),
    # These state enough for an exact answer.
    "programs": Kind("posteriordb"),
    "state_spaces": Kind("dynamics"),
}

# Some of each kind, with their budgets.
QUICK = {
    "regressions/zero_inflated": 10_000,
    "regressions/censored_survival": 10_000,
    "regressions/calendar_trend": 10_000,
    "curves/dose_response": 10_000,
    "curves/change_point": 10_000,
    "samples/heavy_tails": 10_000,
    "samples/aftershocks": 10_000,
    "series/autoregression": 10_000,
    "series/coupled_series": 10_000,
    "hierarchies/hierarchy": 10_000,
    "hierarchies/random_effects": 10_000,
    "tables/rankings": 10_000,
    "fields/soil_samples": 10_000,
    "trials/skewed_regression": 2000,
    "diffusion/201": 1000,
    "posteriordb/gp_regr": 10_000,
    "posteriordb/hmm": 10_000,
    "sbibm/gaussian_mixture": 100,
    "sbibm/two_moons": 1000,
    "sbibm/slcp": 10_000,
    "black_boxes/queue": 10_000,
    "programs/garch": None,
    "programs/diamonds": None,
    "state_spaces/consett": None,
}


def models_of(kind):
    return importlib.import_module(f"registry.{kind}").MODELS


def kind_of(name):
    return KINDS[name.partition("/")[0]]


def select(words):
    """Each model's budget by its name. A word is a kind, a model, "quick" or "all"."""
    chosen = {}
    for word in words:
        kind, _, own = word.partition("/")
        if word == "quick":
            chosen |= QUICK
        elif word == "all":
            chosen |= select(KINDS)
        elif kind not in KINDS:
            raise ValueError(f"{kind!r} is no kind of model. They are: {', '.join(KINDS)}.")
        elif own and own not in models_of(kind):
            raise ValueError(f"{kind} has no {own!r}. It has: {', '.join(models_of(kind))}.")
        else:
            names = [own] if own else models_of(kind)
            chosen |= {f"{kind}/{name}": KINDS[kind].budget for name in names}
    return chosen


def build(name, key, data=None):
    """`data` holds the kinds' folders. Made-up data follow the key."""
    kind, _, own = name.partition("/")
    folder = KINDS[kind].folder
    make = models_of(kind)[own]
    return make(key) if folder is None else make(key, data / folder)
