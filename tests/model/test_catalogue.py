"""A release of NumPyro that adds a distribution fails here, until that is classified."""

import importlib
import pkgutil

import numpyro.distributions as dist

from glabcjax.model.priors.catalogue import CENSORED, FAITHFUL, MASKED, UNDRAWABLE


def test_every_distribution_that_numpyro_ships_is_classified():
    shipped = set()
    for module in pkgutil.iter_modules(dist.__path__, f"{dist.__name__}."):
        for value in vars(importlib.import_module(module.name)).values():
            if isinstance(value, type) and issubclass(value, dist.Distribution):
                shipped.add(value.__name__)
    listed = FAITHFUL | {kind.__name__ for kind in (*MASKED, *CENSORED, *UNDRAWABLE)}
    assert shipped - {"Distribution", "_MixtureBase"} == listed
