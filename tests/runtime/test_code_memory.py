"""A process that compiles without end stays under the limit on memory maps."""

import jax
import pytest

import glabcjax as gl
from glabcjax.runtime import code_memory
from tests.helpers import listen, normal_model


@pytest.mark.parametrize(("maps", "is_cleared"), [(50, False), (70, True), (None, False)])
def test_a_run_drops_compiled_programs_only_near_the_limit(maps, is_cleared, tmp_path, monkeypatch):
    cleared = []
    if maps:
        (tmp_path / "maps").write_text("a map\n" * maps)
    (tmp_path / "limit").write_text("100\n")
    monkeypatch.setattr(code_memory, "MAPS", tmp_path / "maps")
    monkeypatch.setattr(code_memory, "LIMIT", tmp_path / "limit")
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    listen(gl.sample, 0, normal_model(), max_simulations=4000)
    assert bool(cleared) == is_cleared
