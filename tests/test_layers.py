"""Imports point down the table of docs/architecture.md."""

import ast
from pathlib import Path

import brpa_mpi

PACKAGE = Path(brpa_mpi.__file__).parent
LAYERS = [
    ("__init__", "__main__"),
    ("cli",),
    ("api", "pyscf", "ase"),
    *[(name,) for name in ("job", "store", "scf", "molecules", "formats", "correlation")],
    *[(name,) for name in ("models", "hamiltonian")],
    ("simd", "quadrature"),
    ("parallel",),
]


def depth(name):
    return next((index for index, layer in enumerate(LAYERS) if name in layer), len(LAYERS))


def imports():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((own, (prefix + alias.name).split(".")) for alias in node.names)


def test_imports_point_down():
    ours = [(own, parts[1]) for own, parts in imports() if parts[0] == "brpa_mpi"]
    assert len(ours) > 100
    assert [pair for pair in ours if depth(pair[1]) < depth(pair[0])] == []


def test_one_package_imports_mpi4py():
    assert {own for own, parts in imports() if parts[0] == "mpi4py"} == {"parallel"}
