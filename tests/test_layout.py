"""The architecture in docs/development.md."""

import ast
import graphlib
import inspect
import re

import pytest
from support import ROOT

import dist2shoc as ds

PACKAGE = ROOT / "dist2shoc"
TREES = {path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
# From the lowest up.
LAYERS = [
    *("formulas", "discretization", "case", "parallel", "backends", "physics", "timestepping", "diagnostics"),
    *("io", "simulation", "studies", "pictures", "convergence", "sweeps", "cli"),
]
HOMES = {"matplotlib": "pictures", "h5py": "io", "cupy": "backends", "cupyx": "backends", "mpi4py": "parallel"}


def our_imports(module):
    """Yield each of the package's modules, and each name within one, that a module imports."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            yield source
            yield from ((*source, alias.name) for alias in node.names)


def library_imports(module):
    """Yield the name of each library that a module imports."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.split(".")[0]


def test_every_folder_is_a_layer():
    assert {module[0] for module in TREES if len(module) > 1} == {*LAYERS, "examples"}


def test_imports_point_downward():
    pairs = {(module[0], source[0]) for module in TREES for source in our_imports(module) if source}
    between_layers = [pair for pair in pairs if set(pair) <= set(LAYERS)]
    assert ("physics", "backends") in between_layers
    assert [(user, used) for user, used in between_layers if LAYERS.index(used) > LAYERS.index(user)] == []


def test_no_imports_go_round_in_a_circle():
    graph = {module: set(our_imports(module)) for module in TREES}
    assert ("timestepping", "runge_kutta") in graph["timestepping", "rk4"]
    graphlib.TopologicalSorter(graph).prepare()


def test_only_the_back_ends_import_cpu_and_cuda():
    private = {("backends", "cpu"), ("backends", "cuda"), ("backends", "compiled")}
    assert {module[0] for module in TREES for source in our_imports(module) if source[:2] in private} == {"backends"}


def test_each_library_has_one_home():
    found = {(name, module[0]) for module in TREES for name in library_imports(module) if name in HOMES}
    assert found == set(HOMES.items())


def test_few_files_branch_on_split_step():
    def branches(tree):
        tests = (node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.Call))
        pattern = r"(==|!=| in) \(?('split-step'|SPLIT_STEP|STENCILS)|isinstance\(.*(Fourier|SplitStep)"
        return any(re.search(pattern, ast.unparse(node)) for node in tests)

    assert 0 < len(branching := [module for module, tree in TREES.items() if branches(tree)]) <= 3, branching


def test_few_files_name_dipoles():
    files = [path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".c", ".h", ".cu", ".toml")]
    assert 0 < len(naming := [path.name for path in files if "dipol" in path.read_text().lower()]) <= 12, naming


def test_every_module_and_public_definition_has_a_docstring():
    missing = [module for module, tree in TREES.items() if not ast.get_docstring(tree)]
    for module, tree in TREES.items():
        definitions = (node for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef))
        missing += [(*module, node.name) for node in definitions if node.name[0] != "_" and not ast.get_docstring(node)]
    assert missing == []


@pytest.mark.parametrize(
    "public",
    [
        *(ds.Grid, ds.Equation, ds.Output, ds.GroundState, ds.Dipolar, ds.Checks, ds.load, ds.converge),
        *(ds.Noise, ds.Ensemble, ds.Gravity, ds.Convolution, ds.sweep),
        *(getattr(ds.blocks, name) for name in ds.blocks.__all__),
        *(ds.Laplacian, ds.Laplacian.__call__, ds.Simulation),
        *(method for name, method in inspect.getmembers(ds.Simulation, callable) if not name.startswith("_")),
    ],
    ids=lambda public: public.__qualname__,
)
def test_public_docstrings_describe_every_argument(public):
    text = inspect.getdoc(public)
    assert re.search(r"^(Parameters|Returns)\n-+$", text, re.MULTILINE)
    described = {
        name.strip(" *")
        for names in re.findall(r"^(\*{0,2}[\w, ]+?)(?: : .*)?$", text, re.M)
        for name in names.split(",")
    }
    assert set(inspect.signature(public).parameters) - {"self"} <= described
