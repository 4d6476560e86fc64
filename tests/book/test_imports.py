"""Imports point one way, and only qlib.course needs more than numpy and scipy."""

import ast
import sys

import pytest

from tests.book.pages import ROOT

BASE = {"errors", "validation"}
MAY_IMPORT = {
    "laws": BASE,
    "numerics": BASE | {"laws"},
    "simulation": BASE | {"laws"},  # and so no solver
    "models": BASE | {"laws", "numerics", "simulation"},
    "errors": set(),
    "validation": set(),
    "__init__": BASE | {"laws", "numerics", "simulation", "models"},
}


def imported(path):
    """What a module imports when it runs, and so not under ``if TYPE_CHECKING``."""
    tree = ast.parse(path.read_text("utf-8"))
    tree.body = [
        n for n in tree.body if not (isinstance(n, ast.If) and ast.unparse(n.test) == "TYPE_CHECKING")
    ]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer_of(path):
    return path.relative_to(ROOT / "qlib").parts[0].removesuffix(".py")


@pytest.mark.parametrize("layer", sorted({layer_of(path) for path in ROOT.glob("qlib/**/*.py")} - {"course"}))
def test_a_layer_imports_only_what_lies_below_it(layer):
    allowed = {"numpy", "scipy", *sys.stdlib_module_names}
    allowed |= {f"qlib.{name}" for name in MAY_IMPORT[layer] | {layer}}
    strays = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in ROOT.glob("qlib/**/*.py")
        if layer_of(path) == layer
        for name in imported(path)
        if not allowed & {name.split(".")[0], ".".join(name.split(".")[:2])}
    ]
    assert not strays
