"""NumPyro's handlers are global, and a run traces programs in several threads."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpyro
import numpyro.distributions as dist

from glabcjax.model.priors.program import run


def test_two_threads_trace_their_own_sites():
    has_begun = threading.Event()

    def slow():
        has_begun.set()
        time.sleep(0.2)  # for the other thread to open its handlers, if it can
        numpyro.sample("first", dist.Normal())

    def quick():
        numpyro.sample("second", dist.Normal())

    with ThreadPoolExecutor(1) as thread:
        first = thread.submit(run, slow, jax.random.key(0))
        has_begun.wait()
        second = run(quick, jax.random.key(0))
    assert (list(first.result()), list(second)) == (["first"], ["second"])
