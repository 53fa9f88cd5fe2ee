"""Imports point one way, and only at JAX's public interfaces."""

import ast
import importlib.util
from pathlib import Path

import jaxopt_local

PACKAGE = Path(jaxopt_local.__file__).parent
LAYERS = (
    "_sizes", "_extras", "_jax", "_linalg", "_protocol", "_derivatives", "_convergence",
    "_methods", "_engine", "_staging", "_inputs", "_formulations", "_results", "_tasks",
    "_problems", "_entry",
)  # fmt: skip


def imports():
    for file in PACKAGE.rglob("*.py"):
        package = ".".join(file.relative_to(PACKAGE.parent).parts[:-1])
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from ((package, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from ((package, f"{base}.{alias.name}") for alias in node.names)


def height(module):
    return next(
        (LAYERS.index(part) for part in module.split(".")[1:2] if part in LAYERS), len(LAYERS)
    )


def test_imports_point_down():
    own = [pair for pair in imports() if pair[1].startswith("jaxopt_local")]
    assert own
    assert [pair for pair in own if height(pair[1]) > height(pair[0])] == []


def test_no_private_part_of_jax_is_imported():
    assert [pair for pair in imports() if pair[1].startswith("jax._")] == []
