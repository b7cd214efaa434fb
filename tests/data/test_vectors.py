import numpy as np
import pandas as pd
import polars as pl
import pytest

from catopt.data.vectors import binary_vector, numeric_vector, weight_vector
from catopt.errors import InputError


@pytest.mark.parametrize(
    "values",
    [
        [1, 2, 3],
        ["1", "2.0", "3"],
        range(1, 4),
        np.array([[1], [2], [3]]),
        pd.Series([1, 2, 3], index=[2, 0, 1]),
        pd.Series([1, 2, 3], dtype="Int64"),
        pd.DataFrame({"y": [1, 2, 3]}),
        pl.Series([1, 2, 3]),
    ],
)
def test_values_are_matched_by_position(values):
    assert numeric_vector(values, "y", 3).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (pd.Series([1, None, None], name="cnt"), "'cnt'.*missing.*row 1 .*1 more"),
        ([1, 2, pd.NA], "missing.*row 2"),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), "missing.*row 1"),
        ([np.inf, 1, 1], "infinite.*row 0"),
        ([1, "two", 3], "row 1 .*'two'"),
        ([1, 2], "2 values, but X has 3 rows"),
        (np.ones((3, 2)), "1d array"),
        (None, "1d array"),
    ],
)
def test_bad_values_are_named(values, message):
    with pytest.raises(InputError, match=message):
        numeric_vector(values, "y", 3)


def test_bad_weights_are_named():
    with pytest.raises(InputError, match="negative in row 1"):
        weight_vector([1, -1], 2)
    with pytest.raises(InputError, match="zero in every row"):
        weight_vector([0, 0], 2)


@pytest.mark.parametrize("classes", [("no", "yes"), (False, True), (0, 1), (-1, 1), (0.0, 1.0)])
@pytest.mark.parametrize("container", [list, np.array, pd.Series, pd.Categorical, pl.Series])
def test_classes_keep_their_labels(classes, container):
    y, found = binary_vector(container([classes[1], classes[0], classes[1]]), 3)
    assert y.tolist() == [1, 0, 1]
    assert found == classes
    assert isinstance(found[0], bool) == isinstance(classes[0], bool)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["a", "b", "c"], "Only binary classification is supported.*has 3"),
        ([0.1, 0.2, 0.3], "continuous"),
        (["a", "a", "a"], "one class"),
        (["a", None, "b"], "missing.*row 1"),
    ],
)
def test_bad_classes_are_named(values, message):
    with pytest.raises(InputError, match=message):
        binary_vector(values, 3)


def test_rows_left_out_are_not_checked():
    keep = np.array([True, False, True, False])
    assert binary_vector(["a", "b", "c", None], 4, keep)[1] == ("a", "c")
    assert numeric_vector([1, np.nan, 2, np.inf], "y", 4, keep)[keep].tolist() == [1, 2]
