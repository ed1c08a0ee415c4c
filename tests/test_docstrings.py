"""Every public class says what it is."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def public_classes(scope):
    """Those that can be imported, which one that is made inside a function cannot."""
    for node in ast.iter_child_nodes(scope):
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
            yield node
        if not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            yield from public_classes(node)


@pytest.mark.parametrize("package", ["agent", "plugins", "hardware"])
def test_every_public_class_has_a_docstring(package):
    docstrings = {
        f"{path.relative_to(ROOT)}: {node.name}": ast.get_docstring(node)
        for path in (ROOT / package).rglob("*.py")
        for node in public_classes(ast.parse(path.read_bytes()))
    }
    assert docstrings
    assert [name for name, text in docstrings.items() if not text] == []
