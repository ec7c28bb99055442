"""Blocks marked `python` run here. Those marked `py` need a cluster or change JAX's settings."""

import inspect
import re
from pathlib import Path

import pytest

import glabcjax as gl

ROOT = Path(__file__).parents[1]
# CI runs the README when it checks the install.
PAGES = [
    pytest.param(ROOT / "README.md", marks=pytest.mark.longest),
    *sorted((ROOT / "docs").glob("*.md")),
]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::glabcjax.SamplingWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"```(python|py)\n(.*?)```", text, re.DOTALL):
        code = compile(block, page.name, "exec")
        if language == "python":
            exec(code, names)
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists()


def test_the_reference_gives_every_name_with_its_arguments():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = dict(re.findall(r"^\| `(\w+)(?:\((.*?)\))?` \|", text, re.MULTILINE))
    for name in gl.__all__:
        if listed[name]:
            arguments = list(inspect.signature(getattr(gl, name)).parameters)
            assert re.findall(r"\w+", listed[name]) == arguments
