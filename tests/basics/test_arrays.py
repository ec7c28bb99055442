import numpy as np
import pytest

from glabcjax.basics.arrays import stable_order


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4", "?"])
def test_the_order_is_that_of_a_stable_sort(dtype):
    rng = np.random.default_rng(0)
    values = np.r_[rng.normal(size=500).round(1), 1e6 * rng.normal(size=500), -0.0, 0.0, -0.0]
    if dtype[0] == "f":
        values = np.r_[values, np.inf, -np.inf, 1e-42, -1e-42, np.nan, -np.nan, np.inf]
    values = rng.permutation(values).astype(dtype)
    for part in (values, values[::3], values[:0]):
        assert np.array_equal(stable_order(part), np.argsort(part, kind="stable"))
