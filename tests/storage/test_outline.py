"""Plain records as arrays, and back."""

import json

import numpy as np
import pytest

from glabcjax.model.candidates import Candidates
from glabcjax.storage import outline
from glabcjax.storage.legacy.records import record_in


def of_outline(node):
    return {"outline": np.frombuffer(json.dumps(node).encode(), np.uint8)}


def test_a_record_round_trips_and_its_keys_name_no_array():
    record = {
        "\\alpha/β": [np.arange(3.0), (np.float32(2), None)],
        "plain": {"text": "a", "infinite": -np.inf, "flag": True},
    }
    arrays = outline.to_arrays(record)
    copy = outline.from_arrays(arrays)
    np.testing.assert_equal(copy, record)
    assert type(copy["\\alpha/β"][1]) is tuple and type(copy["\\alpha/β"][1][0]) is np.float32
    assert set(arrays) == {"0", "1", "outline"}


def test_a_class_is_not_stored():
    with pytest.raises(TypeError, match="Candidates cannot be stored"):
        outline.to_arrays(Candidates(*[np.zeros(1)] * 6))


def test_an_old_class_is_read_as_a_dict_and_an_unknown_one_is_named():
    old = ["MoveRate", {"moves": ["value", 0.5], "space": ["space", None]}]
    assert record_in(of_outline(old)) == {"moves": 0.5, "space": None}
    with pytest.raises(ValueError, match="'Gizmo'"):
        record_in(of_outline(["Gizmo", {}]))
