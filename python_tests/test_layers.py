"""Imports between the packages run one way."""

import ast

from helpers import ROOT

LAYERS = [
    *("_core", "_messages", "_thresholds", "_threads", "_storage", "_settings", "_target"),
    *("_compiler", "_backends", "_weights", "_runtime", "_mcmc", "_references", "_pilot"),
    *("_methods", "_results", "_diagnostics", "_pipeline", "_call", "_api", "__init__"),
]


def test_each_package_imports_only_from_those_below_it():
    for path in (ROOT / "rdsmc_ext").rglob("*.py"):
        parts = path.relative_to(ROOT / "rdsmc_ext").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    assert LAYERS.index(name.split(".")[0]) <= LAYERS.index(parts[0]), (path, name)
