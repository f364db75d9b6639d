"""Imports point one way, and the public API is whole."""

import ast

from support import ROOT

import tgss_fem

LAYERS = [
    "errors",
    "activity",
    "builds",
    "quoting",
    "formulas",
    "memory",
    "parallel",
    "iteration",
    "linalg",
    "bayes",
    "fem",
    "unknowns",
    "physics",
    "early_stopping",
    "diagnostics",
    "inverse",
    "io",
    "benchmarks",
    "cli",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.split(".")


def test_imports_point_downwards():
    package = ROOT / "tgss_fem"
    edges = {
        (path.relative_to(package).parts[0].removesuffix(".py"), *name[:2])
        for path in package.rglob("*.py")
        for name in imports(path)
    }
    inner = {(edge[0], edge[2]) for edge in edges if edge[1] == "tgss_fem" and len(edge) == 3}
    assert ("cli", "io") in inner
    assert not [(a, b) for a, b in inner if a in LAYERS and LAYERS.index(b) > LAYERS.index(a)]
    assert not [
        e
        for e in edges
        if e[0] in ("iteration", "linalg", "bayes") and e[1] in ("dolfinx", "ufl", "basix")
    ]


def test_every_public_name_loads():
    for name in set(tgss_fem.__all__) - {"METHODS"}:
        assert getattr(tgss_fem, name).__name__ == name
    assert sorted(tgss_fem.__all__) == sorted(sum(tgss_fem._MODULES.values(), ()))
