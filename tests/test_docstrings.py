"""Every public name explains itself in an editor, and its examples run."""

import ast
import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import matplotlib
import pytest
from numpydoc.docscrape import NumpyDocString

import catopt

API = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
PACKAGES = ["catopt", *re.findall(r"^\| `(catopt\.[\w.]+)` \|", API, re.MULTILINE)]
# Of these classes, only the members that the page on the API lists are public.
LISTED = dict(re.findall(r"^\| `(Problem|Solution|Certificate)` \| (.*)", API, re.MULTILINE))
LISTED |= {"Problem": "", "CAPSolution": LISTED["Solution"], "CAP": "`at`"}
LISTED |= dict.fromkeys(["L0Fusion", "Scope", "Tweedie"], "")


def public_objects():
    files = import_module("catopt.data.files")
    found = {"read_table": files.read_table, "write_csv": files.write_csv}
    for package in map(import_module, PACKAGES):
        found |= {f"{package.__name__}.{name}": getattr(package, name) for name in package.__all__}
    for name, value in list(found.items()):
        for member in dir(value) if inspect.isclass(value) else ():
            owner = next(base for base in value.__mro__ if member in vars(base))
            is_listed = re.search(rf"`{member}\b", LISTED.get(value.__name__, f"`{member}"))
            attribute = getattr(value, member, None)
            is_code = inspect.isroutine(attribute) or isinstance(attribute, property)
            is_ours = owner.__module__.startswith("catopt") and not member.startswith(("_", "set_"))
            if is_code and is_ours and is_listed:
                found[f"{name}.{member}"] = attribute
    return {name: value for name, value in found.items() if not isinstance(value, dict)}


OBJECTS = public_objects()
MAIN = ["Problem", "solve", "solve_path", "certify", "verify", "fuse", "MipModel", "cap.solve"]
MAIN += [name for name in catopt.__all__ if name.endswith(("Regressor", "Classifier"))]


@pytest.mark.parametrize("name", OBJECTS)
def test_every_parameter_and_result_is_described(name):
    value = OBJECTS[name]
    parsed = NumpyDocString(inspect.getdoc(value) or "")
    assert parsed["Summary"]
    if isinstance(value, property) or (inspect.isclass(value) and issubclass(value, Exception)):
        return
    signature = inspect.signature(value)
    described = [
        parameter.strip(" *\\")
        for entry in parsed["Parameters"]
        for parameter in entry.name.split(",")
        if entry.desc
    ]
    assert sorted(described) == sorted(signature.parameters.keys() - {"self"})
    if not inspect.isclass(value) and signature.return_annotation is not None:
        assert parsed["Returns"]


@pytest.mark.parametrize(
    "name",
    sorted(
        {f"catopt.{name}" for name in MAIN}
        | {name for name, value in OBJECTS.items() if ">>>" in (value.__doc__ or "")}
    ),
)
def test_the_examples_run(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(OBJECTS[name].__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_type_checkers_are_shown_each_name_where_it_lives():
    tree = ast.parse(Path(catopt.__file__).read_text(encoding="utf-8"))
    [block] = (
        n for n in tree.body if isinstance(n, ast.If) and ast.unparse(n.test) == "TYPE_CHECKING"
    )
    shown = {
        alias.asname: getattr(import_module(node.module), alias.name)
        for node in block.body
        for alias in node.names
    }
    assert shown == {name: getattr(catopt, name) for name in catopt.__all__}
