"""Imports run one way."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import lcreg

PACKAGE = Path(lcreg.__file__).parent
LAYERS = ["engine", "_checks", "data", "inference", "report", "analyses"]  # then all the rest


def imports():
    files = {
        ".".join(("lcreg", *p.relative_to(PACKAGE).with_suffix("").parts)): p
        for p in PACKAGE.rglob("*.py")
    }
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                graph[name] |= {
                    f"{base}.{x.name}" if f"{base}.{x.name}" in files else base for x in node.names
                }
    return graph


def layer(module):
    part = module.split(".")[1]
    return LAYERS.index(part) if part in LAYERS else len(LAYERS)


def test_no_cycle_and_no_import_from_a_higher_layer():
    graph = imports()
    TopologicalSorter(graph).prepare()
    for module, used in graph.items():
        assert all(layer(other) <= layer(module) for other in used if other in graph), module


def test_the_engine_knows_only_arrays():
    used = {x.split(".")[0] for module, own in imports().items() if layer(module) == 0 for x in own}
    assert "numpy" in used
    assert not used & {"pandas", "statsmodels", "patsy"}
