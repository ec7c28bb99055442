"""Whatever a stored class may hold can be stored too."""

import re
import sys

import numpy as np
import pytest

from glabcjax.learning.summaries.point_masses import fit_point_masses
from glabcjax.proposals.base import Proposal
from glabcjax.results import trees
from glabcjax.storage.frozen.summaries import PointMasses


def own_classes_named_by(cls):
    names = set(re.findall(r"\w+", " ".join(map(str, cls.__annotations__.values()))))
    found = (getattr(sys.modules[cls.__module__], name, None) for name in names)
    return {c for c in found if isinstance(c, type) and c.__module__.startswith("glabcjax")}


@pytest.mark.parametrize("name", trees.CLASSES)
def test_the_fields_of_a_stored_class_are_storable(name):
    concrete = own_classes_named_by(trees.CLASSES[name]) - {Proposal}  # which is an interface
    assert concrete <= {*trees.NAMES, trees.Space}


def test_point_masses_round_trip():
    outputs = np.maximum(np.random.default_rng(0).normal(size=(200, 4)), 0)
    masses = fit_point_masses(outputs, outputs)
    copy = trees.from_arrays(trees.to_arrays(masses))
    assert isinstance(copy, PointMasses)
    np.testing.assert_array_equal(copy, masses)
