"""Imports run one way, and the fitting code knows no family."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import lcreg

PACKAGE = Path(lcreg.__file__).parent
# Each may import from those before it. The public modules come last.
LAYERS = [
    "common",
    "membership",
    "measurement",
    "estimation",
    "data",
    "inference",
    "fitting",
    "report",
    "analyses",
    "saving",
]
PUBLIC = {
    "__init__",
    "invariance",
    "model",
    "multilevel",
    "multilevel_results",
    "pooling",
    "postestimation",
    "results",
    "selection",
    "simulation",
}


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


def imported_by(*packages):
    return {x for name, used in imports().items() if name.split(".")[1] in packages for x in used}


def test_the_top_holds_only_layers_and_what_users_import():
    assert {name.split(".")[1] for name in imports()} == {*LAYERS, *PUBLIC}


def test_the_two_parts_do_not_know_each_other():
    assert not [x for x in imported_by("measurement") if x.startswith("lcreg.membership")]


def test_the_parts_and_their_estimation_know_only_arrays():
    used = {x.split(".")[0] for x in imported_by("membership", "measurement", "estimation")}
    assert "numpy" in used
    assert not used & {"pandas", "patsy"}


def test_only_the_sample_and_what_is_about_categories_name_a_family():
    def is_family(name):
        return name.startswith("lcreg.measurement.") and name != "lcreg.measurement._family"

    users = {name for name, used in imports().items() if any(map(is_family, used))}
    assert {name.removeprefix("lcreg.") for name in users if not is_family(name)} == {
        "data._cells",
        "data._sample",
        "data._structure",
        "data._embedding",
        "data._parameters",
        "analyses._goodness_of_fit",
        "analyses._modification",
        "analyses._residuals",
    }
