"""Imports point one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pdmpjax

PACKAGE = Path(pdmpjax.__file__).parent
# A part of the package may import those after it.
LAYERS = (
    *("plots", "api", "interop", "results", "planning", "warmup", "driver", "engines"),
    *("diagnostics", "observers", "samplers", "bounds", "targets", "preconditioners"),
    *("ars", "process", "enclosure", "envelope", "program", "arguments", "arrays"),
    *("settings", "blas_threads", "errors"),
)


def imports():
    """Each module below the top, with the package's modules that it imports."""
    files = {
        ".".join(file.relative_to(PACKAGE).with_suffix("").parts): file
        for file in PACKAGE.rglob("*.py")
    }
    files = {name.removesuffix(".__init__"): file for name, file in files.items()}
    del files["__init__"]
    return {name: set(imported_by(file, files)) for name, file in files.items()}


def imported_by(file, modules):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            assert not any(a.name.startswith("pdmpjax") for a in node.names), file
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, file
            top, _, source = node.module.partition(".")
            for alias in node.names if top == "pdmpjax" else ():
                inner = f"{source}.{alias.name}".lstrip(".")
                yield inner if inner in modules else source


def test_no_layer_imports_a_higher_one():
    def height(module):
        return -LAYERS.index(module.partition(".")[0])

    pairs = [(user, used) for user, found in imports().items() for used in found]
    assert len(pairs) > 500
    assert [pair for pair in pairs if height(pair[0]) < height(pair[1])] == []


def test_no_modules_import_one_another_in_a_circle():
    graph = imports()
    assert set(TopologicalSorter(graph).static_order()) == set(graph)
