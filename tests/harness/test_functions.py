import functools
import sys

import numpy as np
import pytest

from catopt.errors import InputError
from catopt.harness.describing.functions import Function, fingerprint


@pytest.fixture(autouse=True)
def _own_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def typed_in(source):
    """The function `method`, as if its source had been typed into a notebook."""
    names = {"__name__": "__main__", "np": np}
    exec(source, names)
    return names["method"]


SOURCE = """
WEIGHTS = np.array([1.0, 2.0])
class Fit:
    def predict(self, X): return 3
def helper(x): return x + 4 if x else helper(1)
def make(shift):
    def method(train, size=5): return [Fit(), helper(WEIGHTS[0]), shift, {"a", "b"}, 6]
    return method
method = make(7)
"""


@pytest.mark.parametrize("edit", ["2.0", "3", "4", "5", "6", "7"])
def test_a_callable_changes_with_anything_that_it_uses(edit):
    before = fingerprint(typed_in(SOURCE))
    assert fingerprint(typed_in("unused = 1\n" + SOURCE)) == before
    assert fingerprint(typed_in(SOURCE.replace(edit, "9"))) != before


def test_a_partial_changes_with_its_arguments():
    method = typed_in(SOURCE)
    assert len({fingerprint(functools.partial(method, size=size)) for size in (1, 2, 2)}) == 2


@pytest.mark.parametrize("reference", ["own_method.py:fit", "own_method:fit"])
def test_a_file_changes_with_the_modules_that_it_imports(tmp_path, monkeypatch, reference):
    monkeypatch.delitem(sys.modules, "own_method", raising=False)
    (tmp_path / "own_method.py").write_text("def fit():\n    import own_helper\n")
    (tmp_path / "own_helper.py").write_text("SIZE = 1\n")
    first = Function.find(reference, tmp_path)
    (tmp_path / "unrelated.py").write_text("SIZE = 1\n")
    assert Function.find(reference, tmp_path) == first
    (tmp_path / "own_helper.py").write_text("SIZE = 2\n")
    assert Function.find(reference, tmp_path) != first
    with pytest.raises(InputError, match="has changed since the study was read"):
        first.load()


def test_a_file_that_cannot_be_imported_says_why(tmp_path):
    (tmp_path / "broken.py").write_text("1 / 0\n")
    with pytest.raises(InputError, match=r"importing broken\.py raised ZeroDivisionError"):
        Function.find("broken.py:fit", tmp_path)
