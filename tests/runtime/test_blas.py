import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from glabcjax.runtime import blas


def counts():
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


def test_the_limit_lasts_until_its_last_holder_leaves_even_by_an_error():
    if not counts():
        pytest.skip("This BLAS has no threads to set.")
    blas._libraries.cache_clear()  # other tests may have loaded more libraries since
    first = blas.one_blas_thread()
    with threadpool_limits(2, user_api="blas"):
        first.__enter__()
        with pytest.raises(KeyError), blas.one_blas_thread():
            first.__exit__(None, None, None)
            assert counts() == {1}
            raise KeyError
        assert counts() == {2}
