"""Imports between the packages run one way, and each keeps to its own job."""

import ast

import pytest
from helpers import ROOT

LAYERS = [
    *("_core", "_torch_names", "special"),
    *(
        "_messages",
        "_thresholds",
        "_limits",
        "_modes",
        "_threads",
        "_memory",
        "_weights",
        "_storage",
    ),
    *("_settings", "_target", "_compiler", "_kernels", "_runtime", "_references", "_smc"),
    *("_frontends", "_results", "_diagnostics", "_gradient_free", "_auto"),
    *("_binding", "_call", "_api", "__init__"),
]


def imports():
    """(importer, imported) for every import within the package, as dotted names under it."""
    for path in (ROOT / "rdsmc_ext").rglob("*.py"):
        parts = path.relative_to(ROOT / "rdsmc_ext").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = parts[: len(parts) - node.level]
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    yield ".".join(parts), ".".join([*base, name])


def package(module):
    return module.partition(".")[0]


def imported_by(name):
    return {imported for importer, imported in imports() if package(importer) == name}


def test_each_package_imports_only_from_those_below_it():
    for importer, imported in imports():
        assert LAYERS.index(package(imported)) <= LAYERS.index(package(importer)), importer


@pytest.mark.parametrize("above", ["_auto", "_frontends", "_gradient_free", "_diagnostics"])
def test_the_smc_layer_knows_no_tuner_front_end_or_gradient_free_code(above):
    assert LAYERS.index(above) > LAYERS.index("_smc")
    assert above not in map(package, imported_by("_smc"))


def test_only_the_kernels_see_a_problem():
    users = {
        package(importer) for importer, imported in imports() if imported == "_kernels.problem"
    }
    assert users == {"_kernels"}


def test_the_diagnostics_take_only_records_from_the_samplers():
    used = {module for module in imported_by("_diagnostics") if package(module) == "_smc"}
    assert used == {"_smc.draws"}


SCRIPTS = [p for p in sorted(ROOT.glob("benchmarks/**/*.py")) if "parse_args" in p.read_text()]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_benchmark_reads_every_argument_that_it_accepts(script):
    accepted, read = set(), set()
    for node in ast.walk(ast.parse(script.read_text())):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "parser":
            accepted |= {keyword.arg for keyword in node.keywords}
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(".add_argument"):
            accepted.add(node.args[0].value.lstrip("-").replace("-", "_"))
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "options":
            read.add(node.attr)
    assert accepted <= read
