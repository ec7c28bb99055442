"""Compilation is most of the suite's time, so it is kept light, and processes share theirs."""

import importlib
import os
import shutil
import tempfile

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ.setdefault("MPLBACKEND", "agg")

# Tests with these in their names spend longer running than compiling.
COSTLY = (
    "influenza",
    "lens",
    "van_der_pol",
    "flow straight",
    "with_masked_trials",
    "svi",
    "trials.md",
)


def pytest_configure(config):
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jax-cache-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    # ArviZ 0.23 writes a file on the day's first import, and two workers that both try can crash.
    # ArviZ 1 makes NumPyro a lazy module, which then imports wrongly, so NumPyro comes first.
    for name in ("numpyro", "arviz"):
        importlib.import_module(name)


@pytest.fixture(autouse=True)
def optimise_costly_tests(request):
    import jax

    costly = any(name in request.node.name for name in COSTLY)
    jax.config.update("jax_disable_most_optimizations", not costly)


@pytest.fixture(autouse=True)
def room_to_compile():
    """The entry points see to this themselves, but many tests compile without them."""
    from glabcjax.runtime.code_memory import make_room_to_compile

    make_room_to_compile()
