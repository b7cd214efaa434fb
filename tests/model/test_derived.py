"""Derived factors equal the columns that a user would make by hand, in fits, files and SQL."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt import InputError, L0Fusion, Problem
from catopt.data.derived import DerivedKeywords
from tests.model.test_sql import check, load
from tests.shaped_oracles import shaped_brute_force

pytest_plugins = ["tests.databases"]
pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")

SIZES = ["S", "M", "L", "XL"]
OPTIONS = {
    "ordered": {"age": True, "size": [*SIZES, "none"]},
    "special": {"months": [-9, -8], "size": "none"},
    "prefixes": {"zip": [1, 3], "code": 2, "padded": 2},
    "interactions": [
        ("town", "flag"),
        {"age": [30, 50], "town": True},
        {"size": ["L"], "months": 6},
    ],
}


def draw(seed, n=400, is_new=False):
    rng = np.random.default_rng(seed)

    def choose(known, new):
        return rng.choice(np.array(known + new * is_new, dtype=object), n)

    return pd.DataFrame(
        {
            "town": choose(["a", "b", "O'c", None], ["new"]),
            "flag": choose([0, 1], [2]).astype(int),
            "age": choose([18, 25, 30, 41, 50, 70], [0, 27, 28, 47, 99, None]).astype(float),
            "months": choose([-9, -8, 0, 3, 6, 12, None], [-10, -8.5, 5]).astype(float),
            "size": choose([*SIZES, "none", None], ["XXL"]),
            "zip": choose([1234, 1299, 10115, 10117, 80331], [1200, 10199, 99999, 123456]).astype(
                int
            ),
            "code": choose(["SW1A", "SW9", "E1", "É17", "N", None], ["SW2", "É1X", "ZZ", " E1B"]),
            "padded": choose(["0123", "0199", "4500", "4567"], ["0111", "4599", "7000", "abc"]),
        }
    )


@pytest.fixture(scope="module")
def fit():
    """Every level has an effect of its own."""
    X = draw(0)
    solution = catopt.solve(Problem(X, np.arange(len(X)), **OPTIONS), L0Fusion(9e9))
    return replace(solution, beta=np.random.default_rng(1).normal(size=len(solution.beta)))


def by_hand(X):
    def bands(values, cuts, names):
        return pd.cut(values, [-np.inf, *cuts, np.inf], labels=names).astype(object)

    def cells(*columns):
        return list(
            zip(*(own.astype(object).where(own.notna(), None) for own in columns), strict=True)
        )

    months = X["months"].mask(X["months"].isin([-9, -8]))
    size = X["size"].map(
        {"S": "S to M", "M": "S to M", "L": "L to XL", "XL": "L to XL", "XXL": "?"}
    )
    return {
        "zip[:1]": [f"{code:05}"[:1] if code < 1e5 else "?" for code in X["zip"]],
        "zip[:3]": [f"{code:05}"[:3] if code < 1e5 else "?" for code in X["zip"]],
        "code[:2]": X["code"].str.strip().str[:2],
        "padded[:2]": X["padded"].str[:2],
        "months (special)": X["months"].astype(object).mask(months.notna(), "(ordinary)"),
        "size (special)": X["size"].mask(X["size"].isin(SIZES), "(ordinary)"),
        "town:flag": cells(X["town"], X["flag"]),
        "age:town": cells(
            bands(X["age"], [27.5, 45.5], ["18 to 25", "30 to 41", "50 to 70"]), X["town"]
        ),
        "size:months": cells(size, bands(months, [4.5], ["0 to 3", "6 to 12"])),
    }


@pytest.mark.parametrize("is_new", [False, True])
def test_each_row_gets_the_level_that_one_would_give_it_by_hand(fit, is_new):
    X = draw(int(is_new), is_new=is_new)
    codes, expected = fit.schema.encode(X).codes, by_hand(X)
    assert {f.name for f in fit.schema.factors if f.sources} == expected.keys()
    for name, values in expected.items():
        term = fit.schema.position(name)
        places = {level: code for code, level in enumerate(fit.schema.factors[term].levels)}
        values = (None if own is not None and own != own else own for own in values)
        assert codes[term].tolist() == [places.get(own, -1) for own in values], name
    if not is_new:
        assert np.array_equal(codes, Problem(X, np.arange(len(X)), **OPTIONS).data.codes)


def test_special_values_stand_outside_the_order(fit):
    months = fit.schema.main("months")
    assert (months.levels, months.special) == ((0, 3, 6, 12, None), (-9, -8))
    assert months.place([-9, -8.0, "-8", -7, None]).tolist() == [4, 4, 4, 0, 4]
    assert "-9, -8, (missing)" in fit.table()["label"].tolist()


def test_the_sql_equals_predict(fit, database):
    X = draw(2, is_new=True)
    load(database, X)
    check(database, fit, fit.predict(X))


def test_a_saved_fit_predicts_alike_and_names_its_keywords(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded, new = catopt.Solution.load(tmp_path / "fit.json"), draw(3, is_new=True)
    assert loaded.schema == fit.schema and np.array_equal(loaded.predict(new), fit.predict(new))
    keywords = DerivedKeywords.of(loaded.schema.factors)._asdict()
    assert (
        Problem(draw(0), np.arange(400), ordered=OPTIONS["ordered"], **keywords).schema
        == fit.schema
    )


def test_a_new_cell_or_code_falls_back_on_what_is_known():
    X = pd.DataFrame({"a": list("xxyy"), "b": list("uvuu"), "zip": ["101", "102", "201", "202"]})
    problem = Problem(X, [1.0, 2, 3, 4], interactions=[("a", "b")], prefixes={"zip": 1})
    fit = catopt.solve(problem, L0Fusion(0, 0, 0.01))
    coef, new = fit.coef, pd.DataFrame({"a": ["y"], "b": ["v"], "zip": ["201"]})
    cells = coef["a:b"] @ np.array([1, 1, 2]) / 4
    known = fit.intercept + coef["a"]["y"] + coef["b"]["v"] + coef["zip[:1]"]["2"] + cells
    assert fit.predict(new, unseen="error") == pytest.approx(known + coef["zip"]["201"])
    assert fit.predict(new.assign(zip="299")) == pytest.approx(known + coef["zip"].mean())


@pytest.mark.parametrize("as_text", [False, True])
def test_a_date_can_be_special(as_text, database):
    days = pd.Series(
        pd.to_datetime(["1900-01-01", "2024-01-15", "2024-02-15", "2024-03-15"]).repeat(2)
    )
    X = pd.DataFrame({"day": days.dt.strftime("%Y-%m-%d") if as_text else days})
    y = np.repeat([9.0, 1, 2, 3], 2)
    options = {"special": {"day": "1900-01-01"}, "monotone": {"day": "increasing"}}
    fit = catopt.solve(Problem(X, y, **options), L0Fusion(0.01))
    assert fit.predict(X) == pytest.approx(y)
    load(database, X.astype(str).astype(object))
    check(database, fit, y)


@pytest.mark.parametrize(
    ("odd", "special"),
    [("unknown", "unknown"), ("01/01/1900", "01/01/1900"), ("01/01/1900", "1900-01-01")],
)
def test_special_values_among_dates_as_people_write_them(odd, special, database):
    X, y = pd.DataFrame({"day": ["15/01/2024", "20/02/2024", odd, None] * 2}), [1, 2, 9, 5] * 2
    fit = catopt.solve(Problem(X, y, special={"day": special}), L0Fusion(0))
    assert fit.predict(X) == pytest.approx(y) and fit.predict(X[:3]) == pytest.approx(y[:3])
    assert fit.predict({"day": ["19/02/2024", odd]}) == pytest.approx([2, 9])
    load(database, X.astype(object))
    check(database, fit, y)


def test_a_band_starts_no_lower_than_it_is_told():
    X = {"age": [10, 17, 18, 25, 40, 60], "sex": list("fmfmfm")}
    problem = Problem(
        X, range(6), ordered="age", interactions=[{"age": [17.5, 30, 99], "sex": True}]
    )
    assert problem.schema.factors[-1].views[0].names == ("10 to 17", "18 to 25", "40 to 60")


def test_a_negative_code_leaves_the_others_their_width(database):
    X = pd.DataFrame({"zip": [-1, 1234, 1299, 12117, 80331]})
    problem = Problem(X, [5, 1, 1, 2, 3], prefixes={"zip": 2})
    assert problem.schema.factors[1].levels == ("-", "01", "12", "80")
    load(database, X)
    check(database, fit := catopt.solve(problem, L0Fusion(0, 0, 0.1)), fit.predict(X))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_they_are_certified_like_any_factor(family):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"n": rng.choice([-9, 1, 2], 80), "b": rng.choice(list("uv"), 80)})
    y = rng.poisson(1 + 3 * (X["n"] == -9) + 4 * ((X["n"] == 2) & (X["b"] == "u")))
    problem = Problem(X, y, family=family, special={"n": -9}, interactions=[{"n": [], "b": True}])
    found = catopt.certify(problem, penalty := L0Fusion(0.05, 0, 0.01), gap=1e-7)
    assert (found.status, found.big_m) == ("optimal", None) and catopt.verify(
        found, problem
    ).complete
    if family == "gaussian":
        assert found.upper_bound == pytest.approx(shaped_brute_force(problem, penalty))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interactions": [("town", "twon")]}, "did you mean 'town'"),
        ({"interactions": [("town", "town")]}, "different columns"),
        ({"interactions": [("town", "flag"), ("flag", "town")]}, "twice"),
        ({"interactions": [("town", "price")]}, "holds fractions"),
        ({"interactions": [{"town": ["b"], "flag": True}]}, "has no order"),
        ({"interactions": [{"age": ["old"], "flag": True}], "ordered": "age"}, "must start at"),
        ({"interactions": "auto"}, "tuned model"),
        ({"monotone": {"age": "auto"}}, "tuned model"),
        ({"interactions": [("town", "flag")], "crossed": [("town", "zip")]}, "replaces it"),
        ({"prefixes": {"zip": 0}}, "numbers of characters"),
        ({"prefixes": {"zip": 5}}, "smaller number"),
        ({"prefixes": {"zip": 9}}, "smaller number"),
        ({"prefixes": ["zip"]}, "must be a dict"),
        ({"prefixes": {"age": 1}, "ordered": "age"}, "unordered text or numbers"),
        ({"special": {"town": "a"}}, "no order of their own"),
    ],
)
def test_what_cannot_be_done_is_named(options, message):
    X = draw(0)[["town", "flag", "age", "zip"]].assign(price=np.linspace(0, 1, 400))
    with pytest.raises(InputError, match=message):
        Problem(X, np.arange(400), **options)


def test_a_special_value_that_never_occurs_gets_a_warning():
    with pytest.warns(catopt.CatoptWarning, match="none of its special values"):
        fit = catopt.solve(Problem({"n": [1, 2]}, [0, 4], special={"n": [-9]}), L0Fusion(0))
    assert fit.predict({"n": [-9, -8]}) == pytest.approx([2, 0])
