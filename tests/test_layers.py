"""Imports go one way through the layers, and the public namespace is whole."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import torch_transverse as tt

ROOT = Path(tt.__file__).parent
LAYERS = [
    "version",
    "inputs",
    "machine",
    "linalg",
    "tensors",
    "models",
    "networks",
    "truncation",
    "algorithms",
    "analysis",
]
RUNTIME = {"torch", "numpy", "opt_einsum", "tqdm"}
FILES = [path for path in sorted(ROOT.rglob("*.py")) if path != ROOT / "__init__.py"]


def imports(path):
    """The dotted name of everything that a file imports, and whether a function does so."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    functions = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    lazy = {node for function in functions for node in ast.walk(function)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
            yield from ((prefix + alias.name.split("."), node in lazy) for alias in node.names)


def test_imports_go_one_way():
    """A result's `plot` is the one exception: it fetches the plots when it is called."""
    upward = [
        (path.relative_to(ROOT).as_posix(), ".".join(name[1:]), lazy)
        for path in FILES
        for name, lazy in imports(path)
        if name[0] == "torch_transverse"
        and LAYERS.index(name[1]) > LAYERS.index(path.relative_to(ROOT).with_suffix("").parts[0])
    ]
    assert upward == [("algorithms/record.py", "analysis.plots", True)]


def test_only_the_runtime_dependencies_are_imported():
    found = {name[0] for path in FILES for name, _ in imports(path)}
    assert found - sys.stdlib_module_names <= RUNTIME | {"torch_transverse", "matplotlib"}
    hidden = "import sys; sys.modules.update(matplotlib=None, scipy=None, tenpy=None, pandas=None)"
    subprocess.run([sys.executable, "-c", f"{hidden}; import torch_transverse"], check=True)


def test_every_factorisation_has_the_fallbacks():
    solver = re.compile(
        r"torch\.linalg\.(qr|svd|eig|solve|inv|pinv|lstsq|cholesky|slogdet|matrix_exp)"
    )
    outside = [path for path in FILES if path.parent.name != "linalg"]
    assert [path.name for path in outside if solver.search(path.read_text(encoding="utf-8"))] == []


def test_all_lists_exactly_the_public_names():
    public = {name for name in vars(tt) if not name.startswith("_")} - set(LAYERS)
    assert sorted(tt.__all__) == sorted(public | {"__version__"})


def test_public_names_are_documented():
    names = [name for name in tt.__all__ if name != "__version__"]
    assert [name for name in names if not inspect.getdoc(getattr(tt, name))] == []
