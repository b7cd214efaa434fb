"""Imports point one way, and the heavy libraries load only when they are used."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import catopt
import catopt.cap
from catopt.model.families import FAMILIES
from catopt.model.penalties import PENALTIES

LAYERS = [
    *(
        "lazy",
        "errors",
        "interrupts",
        "numerals",
        "processes",
        "threads",
        "data",
        "kernels",
        "model",
        "heuristics",
        "exact",
        "heuristics.tuning",
        "cap",
        "estimators",
    ),
    *("datasets", "baselines", "plots", "pages", "harness", "cli", "__main__", "__init__"),
]
PACKAGE = Path(catopt.__file__).parent


def layer_of(parts):
    return next((name for name in (".".join(parts[:2]), parts[0]) if name in LAYERS), None)


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for parts in ((prefix + alias.name).split(".") for alias in node.names):
                if parts[0] == "catopt" and len(parts) > 1 and parts[1] in LAYERS:
                    yield layer_of(parts[1:])


def test_a_package_imports_only_those_above_it():
    wrong = [
        (str(path.relative_to(PACKAGE)), layer)
        for path in PACKAGE.rglob("*.py")
        for layer in imported_layers(path)
        if LAYERS.index(layer)
        > LAYERS.index(layer_of(path.relative_to(PACKAGE).with_suffix("").parts))
    ]
    assert wrong == []


def modules():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        name = ".".join(parts).removesuffix(".__init__")
        yield name, ast.parse(path.read_text(encoding="utf-8"))


def test_no_imports_form_a_circle():
    trees, graph = dict(modules()), {}
    for name, tree in trees.items():
        graph[name] = set()
        for node in ast.walk(tree):  # those inside functions too
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                children = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {child if child in trees else node.module for child in children}
    graph["catopt"] = set()  # it imports nothing until it is asked
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(trees)


def test_the_tree_knows_no_bound_and_no_branching_rule():
    imported = {
        node.module
        for name, tree in modules()
        for node in ast.walk(tree)
        if name.startswith("catopt.exact.tree") and isinstance(node, ast.ImportFrom)
    }
    assert "catopt.exact.tracker" in imported
    parts = ("bounds", "branching", "strategy", "mip")
    assert not [
        name for name in imported if name.startswith(tuple(f"catopt.exact.{p}" for p in parts))
    ]


def branches_on_a_kind(node):
    """Whether this code compares a family's or a penalty's name, or tests its class."""
    # Other tests register kinds of their own.
    kinds = {k: own for k, own in (FAMILIES | PENALTIES).items() if own.__module__[:7] == "catopt."}
    names = {*kinds, *(alias for kind in kinds.values() for alias in getattr(kind, "aliases", ()))}
    names -= {"scope"}  # also a kind of start in a study
    classes = {"Penalty", "FusionPenalty", *(kind.__name__ for kind in kinds.values())}
    inside = list(ast.walk(node))
    if isinstance(node, ast.Compare | ast.MatchValue):
        if any(isinstance(part, ast.Constant) and part.value in names for part in inside):
            return True
    elif not (
        isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
    ):
        return False
    return any(getattr(part, "id", getattr(part, "attr", None)) in classes for part in inside)


def test_only_the_model_knows_which_family_or_penalty_it_has():
    found = {
        name
        for name, tree in modules()
        if any(
            isinstance(node, ast.expr | ast.pattern) and branches_on_a_kind(node)
            for node in ast.walk(tree)
        )
    }
    allowed = ("catopt.model.", "catopt.exact.verify.")
    assert {name for name in found if not name.startswith(allowed)} == set()
    assert "catopt.exact.verify.fit" in found  # so the search can find one


def test_fitting_and_certifying_load_no_heavy_library():
    code = "import sys, catopt.cli; from catopt import solve, certify; print(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=PACKAGE.parent
    )
    assert not {"pyomo", "matplotlib", "sklearn", "distributed"} & set(done.stdout.split())


@pytest.mark.parametrize(
    ("method", "unused"),
    [("clusterlearn", {"scipy", "joblib"}), ("scope", {"scipy", "joblib"}), ("cap", {"joblib"})],
)
def test_a_fit_at_a_given_penalty_loads_only_what_it_uses(tmp_path, method, unused):
    table, model = tmp_path / "sales.csv", tmp_path / "model.json"
    table.write_text("shop,sales\n" + "a,1\nb,1.2\nc,5\n" * 8)
    arguments = ["fit", table, "--target", "sales", "--lam", "0.05", "--method", method]
    command = [sys.executable, "-X", "importtime", "-m", "catopt", *arguments, "--save", model]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=PACKAGE.parent)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "pandas" in loaded
    assert not ({"sklearn", "pyomo", "matplotlib"} | unused) & loaded
    assert catopt.load_model(model).predict([["c"]]) == pytest.approx(5, abs=0.3)


def test_every_public_name_is_documented():
    page = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in catopt.__all__ if f"`{name}" not in page] == []
    assert all(getattr(catopt, name).__doc__ for name in catopt.__all__)
