"""Imports point one way, and the heavy libraries load only when they are used."""

import ast
import subprocess
import sys
from pathlib import Path

import catopt

LAYERS = [
    *("errors", "data", "kernels", "model", "heuristics", "exact", "cap", "estimators"),
    *("datasets", "baselines", "plots", "harness", "cli", "__main__"),
]
PACKAGE = Path(catopt.__file__).parent


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for parts in ((prefix + alias.name).split(".") for alias in node.names):
                if parts[0] == "catopt" and len(parts) > 1 and parts[1] in LAYERS:
                    yield parts[1]


def test_a_package_imports_only_those_above_it():
    wrong = [
        (str(path.relative_to(PACKAGE)), layer)
        for path in PACKAGE.rglob("*.py")
        for layer in imported_layers(path)
        if LAYERS.index(layer)
        > LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
    ]
    assert wrong == []


def test_fitting_and_certifying_load_no_heavy_library():
    code = "import sys, catopt.cli; from catopt import solve, certify; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=PACKAGE.parent
    )
    assert not {"pyomo", "matplotlib", "sklearn", "distributed"} & set(done.stdout.split())


def test_every_public_name_is_documented():
    page = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in catopt.__all__ if f"`{name}" not in page] == []
    assert all(getattr(catopt, name).__doc__ for name in catopt.__all__)
