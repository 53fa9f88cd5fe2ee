"""The code in the README, the manual and the docstrings runs, at JAX's default settings."""

import doctest
import inspect
import re
from collections.abc import Mapping
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxopt_local as jo
from tools import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {name: getattr(jo, name) for name in jo.__all__}
PUBLIC |= {
    f"{prefix}.{name}": getattr(module, name)
    for prefix, module in PUBLIC.items()
    if inspect.ismodule(module)
    for name in module.__all__
}


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.S | re.M)


def prose(page):
    return re.sub(r"```.*?```|`[^`\n]*\]\([^`\n]*`", "", page.read_text(), flags=re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    names = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    return [f"{name}-{names[:i].count(name)}".removesuffix("-0") for i, name in enumerate(names)]


@pytest.fixture(autouse=True)
def like_a_new_user(tmp_path, monkeypatch, jax_defaults):
    monkeypatch.chdir(tmp_path)
    yield
    # A recipe turns the cache on, in a directory that is about to go.
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page):
    names = {"__name__": "__main__"}
    # Flax does not always import on the newest JAX, so its blocks come last.
    for block in sorted(blocks(page), key=lambda block: "from flax" in block):
        if "from flax" in block:
            pytest.importorskip("flax.nnx", reason="Flax lags this JAX", exc_type=ImportError)
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_reference_is_current_and_whole():
    text = reference.PAGE.read_text(encoding="utf-8")
    assert text == reference.page(), "Run python -m tools.reference"
    assert set(re.findall(r"^###+ (.*)", text, re.M)) == set(PUBLIC)


def test_every_public_name_has_a_docstring_of_its_own():
    def lacks_one(name, thing):
        if isinstance(thing, Mapping):
            return False  # A constant is described in its module.
        return not thing.__doc__ or thing.__doc__.startswith(f"{name}(")

    assert [name for name, thing in PUBLIC.items() if lacks_one(name, thing)] == []


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (PUBLIC[name].__doc__ or "")])
def test_a_docstring_example_gives_what_it_shows(name):
    names = {"jax": jax, "jnp": jnp, "np": np, "jo": jo}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0
