"""Ordered columns that are cut at quantiles, and infinite values."""

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt.data.learning import learn_schema

pytestmark = pytest.mark.filterwarnings("ignore:.*cut at quantiles")


def cut(values):
    schema, data = learn_schema({"a": values}, ordered="a")
    assert np.array_equal(schema.encode({"a": values}).codes, data.codes)
    return schema, pd.Series(values).groupby(data.codes[0]).agg(["size", "nunique", "min"])


@pytest.mark.parametrize("n_heavy", [1, 3, 40])
def test_a_heavy_value_takes_one_range_and_the_others_share_the_rest(n_heavy):
    random = np.random.default_rng(n_heavy)
    heavy = [0, *random.random(n_heavy - 1)]
    ranges = cut(np.concatenate([np.repeat(heavy, 100_000 // n_heavy), random.random(2000)]))[1]
    alone, others = ranges[ranges["min"].isin(heavy)], ranges[~ranges["min"].isin(heavy)]
    assert alone["nunique"].tolist() == [1] * n_heavy
    assert 256 - n_heavy < len(ranges) <= 256
    assert others["size"].max() <= np.ceil(2000 / (257 - 2 * n_heavy))


def test_without_a_heavy_value_the_ranges_are_equal():
    assert cut(np.arange(2560.0))[1]["size"].tolist() == [10] * 256


@pytest.mark.parametrize("count", [3, 2000])
def test_infinities_sort_first_and_last_and_no_number_joins_them(count):
    schema, ranges = cut(np.array([np.inf, *range(count), -np.inf]))
    assert ranges["min"].iloc[[0, -1]].tolist() == [-np.inf, np.inf]
    last = len(ranges) - 1
    codes = schema.encode({"a": [-np.inf, -1e300, 1e300, np.inf]}).codes[0]
    assert codes.tolist() == [0, 1, last - 1, last]


def test_the_rows_of_a_stored_fit_get_its_own_ranges():
    X = pd.DataFrame({"a": np.arange(1500)})
    stored = (pd.Interval(0, 99, "both"), pd.Interval(100, 1499, "both"))
    X.attrs["ranges"] = {"a": stored}
    assert learn_schema(X, ordered="a")[0].factors[0].levels == stored
    assert learn_schema(X[:-1], ordered="a")[0].factors[0].levels != stored


def test_the_alphabet_is_not_taken_for_an_order():
    sizes = pd.Categorical(["low", "medium", "high"] * 2)
    with pytest.raises(catopt.InputError, match="by the alphabet"):
        catopt.Problem({"size": sizes}, range(6), ordered=["size"])
    declared = sizes.reorder_categories(["low", "medium", "high"])
    problem = catopt.Problem({"size": declared}, range(6), ordered=["size"])
    assert problem.schema.factors[0].levels == ("low", "medium", "high")
