"""The architecture in docs/development.md."""

import ast
import graphlib

from support import ROOT

LAYERS = [
    "cli",
    "pictures",
    "studies",
    "simulation",
    "io",
    "diagnostics",
    "timestepping",
    "physics",
    "backends",
    "parallel",
    "case",
    "discretization",
    "formulas",
]
HOMES = {"matplotlib": "pictures", "h5py": "io", "cupy": "backends", "cupyx": "backends", "mpi4py": "parallel"}


def imports():
    for layer in LAYERS:
        for path in (ROOT / "dist2shoc" / layer).rglob("*.py"):
            depth = len(path.relative_to(ROOT / "dist2shoc").parts)
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.Import):
                    yield from ((layer, alias.name.split(".")[0], False) for alias in node.names)
                elif isinstance(node, ast.ImportFrom) and node.module and node.level in (0, depth):
                    yield layer, node.module.split(".")[0], bool(node.level)


def test_imports_point_downward():
    ours = {(layer, name) for layer, name, relative in imports() if relative and name in LAYERS}
    assert ("physics", "backends") in ours
    assert [(layer, name) for layer, name in ours if LAYERS.index(name) < LAYERS.index(layer)] == []


def test_no_imports_go_round_in_a_circle():
    graph = {}
    for path in (ROOT / "dist2shoc").rglob("*.py"):
        module = path.relative_to(ROOT).with_suffix("").parts
        relative = (n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom) and n.level)
        graph[module] = {
            (*module[: -node.level], *(node.module or "").split(".")[: None if node.module else 0], *name)
            for node in relative
            for name in ((), *((alias.name,) for alias in node.names))
        }
    assert ("dist2shoc", "physics", "compact") in graph["dist2shoc", "timestepping", "rk4"]
    graphlib.TopologicalSorter(graph).prepare()


def test_each_library_has_one_home():
    assert {(name, layer) for layer, name, _ in imports() if name in HOMES} == set(HOMES.items())
