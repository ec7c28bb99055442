"""A process that compiles without end stays under the limit on memory maps."""

import gc

import jax
import jax.numpy as jnp
import pytest

import glabcjax as gl
from glabcjax.runtime import code_memory
from tests.helpers import listen, normal_model

KERNEL = "".join(f"7f00-7f01 {mode} 00000000 00:00 0 \n" for mode in ("r-xp", "r--p", "rw-p"))
FILE = "7f00-7f01 r--s 00000000 08:01 42      /data/recording.npy\n"


@pytest.mark.parametrize(
    ("kernels", "files", "is_cleared"),
    [
        (10_000, 1000, False),
        (14_000, 1000, True),
        (1000, 39_000, False),
        (6000, 39_000, True),
        (0, 64_000, False),
        (None, None, False),
    ],
)
def test_a_run_drops_compiled_programs_only_if_they_crowd_it(
    kernels, files, is_cleared, tmp_path, monkeypatch
):
    cleared = []
    if files:
        (tmp_path / "maps").write_text(KERNEL * kernels + FILE * files)
    (tmp_path / "limit").write_text("65530\n")
    monkeypatch.setattr(code_memory, "MAPS", tmp_path / "maps")
    monkeypatch.setattr(code_memory, "LIMIT", tmp_path / "limit")
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    listen(gl.sample, 0, normal_model(), max_simulations=4000)
    assert bool(cleared) == is_cleared


@pytest.mark.skipif(not code_memory.MAPS.exists(), reason="only Linux has the limit")
def test_the_maps_of_a_compiled_program_are_recognised():
    def recognised():
        return len(code_memory.CODE.findall(code_memory.MAPS.read_bytes()))

    values = jnp.ones(7)
    program = jax.jit(lambda values: jnp.sin(values).cumsum())
    gc.collect()
    before = recognised()
    program(values).block_until_ready()
    assert recognised() > before
