"""Orders and constraints as a user gives them, and fits that keep to them."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import catopt
from catopt import CatoptWarning, InputError, L0Fusion, Problem

RNG = np.random.default_rng(0)
AGE = RNG.integers(0, 12, 3000) * 10
X = pd.DataFrame({"age": AGE, "size": RNG.choice(["S", "M", "XL"], 3000)})
EFFECT = 0.8 * (AGE < 20) + 0.8 * (AGE > 90)
Y = EFFECT + 0.5 * (X["size"] == "XL").to_numpy() + 0.1 * RNG.normal(size=3000)
SIZES = {"size": ["XS", "S", "M", "L", "XL"]}


def test_bands_that_are_not_neighbours_each_pay():
    coef = {"age": {age: 1.0 * (age in (0, 110)) for age in range(0, 120, 10)}}
    banded = catopt.score(Problem(X, Y, ordered=["age"]), L0Fusion(1), coef)
    plain = catopt.score(Problem(X, Y, ["age"]), L0Fusion(1), coef)
    assert (banded.n_clusters, banded.objective) == (4, pytest.approx(plain.objective + 1))


@pytest.mark.parametrize(
    ("column", "given", "levels"),
    [
        ([10, 9, 2.5, None], True, [2.5, 9, 10, None]),
        (["lo", "hi", "mid", None], ["lo", "mid", "hi"], ["lo", "mid", "hi", None]),
        (pd.Categorical(list("abca"), list("cxab"), ordered=True), True, list("cab")),
        (pd.Categorical(list("abca"), list("cab")), True, list("cab")),
        ([3, 1, 2, 1], ["3", "2", "1"], [3, 2, 1]),
        (pd.to_timedelta([2, 10, 1, 1], "D"), True, list(pd.to_timedelta([1, 2, 10], "D"))),
    ],
)
def test_the_order(column, given, levels):
    problem = Problem(pd.DataFrame({"f": column}), [1.0, 2, 3, 4], ordered={"f": given})
    assert list(problem.schema.factors[0].levels) == levels
    expected = [None if pd.isna(value) else value for value in column]
    assert [levels[code] for code in problem.data.codes[0]] == expected


def test_an_ordered_category_is_unordered_until_it_is_named():
    frame = X.assign(age=pd.Categorical(AGE, ordered=True))
    with pytest.warns(CatoptWarning, match=r"'age' is not used.*`ordered`"):
        assert not Problem(frame, Y).layout.shapes
    with warnings.catch_warnings(action="error"):
        assert not Problem(frame, Y, ordered=[]).layout.shapes


def test_new_values_get_the_nearest_band_even_after_saving(tmp_path):
    fit = catopt.solve(Problem(X, Y, ordered={"age": True, **SIZES}), L0Fusion(0.001))
    fit.save(tmp_path / "fit.json")
    new = pd.DataFrame({"age": [-5, 15, 15.01, "96", 1e9], "size": ["XS", "L", "S", "M", "XL"]})
    known = pd.DataFrame({"age": [0, 10, 20, 100, 110], "size": ["S", "M", "S", "M", "XL"]})
    for own in (fit, catopt.Solution.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert own.predict(new, unseen="error").tolist() == fit.predict(known).tolist()
        assert own.n_clusters == 5
    with pytest.raises(InputError, match=r"'age' has 2 unseen.*'size' has 1 unseen"):
        fit.predict(pd.DataFrame({"age": ["old", None], "size": ["S", "huge"]}), unseen="error")


def test_dates_may_come_back_as_text():
    days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=40, freq="2D")})
    fit = catopt.solve(Problem(days, 1.0 * (days.index > 19), ordered=["day"]), L0Fusion(0.01))
    new = pd.DataFrame({"day": ["1999-05-05", "2024-02-08 23:00", "2024-02-09 01:00"]})
    assert fit.predict(new, unseen="error") == pytest.approx([0, 0, 1])


def test_very_many_values_are_cut_at_quantiles_unless_they_are_named_as_levels():
    area = pd.DataFrame({"area": np.where(AGE == 0, np.nan, np.linspace(0, 1, 3000) ** 3)})
    y = 1.0 * (area["area"] > 0.2) + 3 * (AGE == 0)
    with pytest.warns(CatoptWarning, match="first cut at quantiles into 256 ranges"):
        problem = Problem(area, y, ordered=["area"])
    assert np.ptp(np.bincount(problem.data.codes[0])[:-1]) <= 1
    assert np.array_equal(problem.schema.encode(area, "error").codes, problem.data.codes)
    assert catopt.solve(problem, L0Fusion(0.01)).n_clusters == 3
    assert Problem(area, y, ["area"], ordered=["area"]).layout.size == area["area"].nunique() + 1


def test_a_fold_gives_a_level_that_it_lacks_its_neighbour():
    problem = Problem(X, Y, ordered=["age"])
    part, held = problem.split(np.flatnonzero(AGE != 110), np.flatnonzero(AGE == 110))
    assert {part.schema.factors[0].levels[code] for code in held.codes[0]} == {100}


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma", "tweedie"])
def test_every_family_keeps_to_its_constraints_and_has_the_best_values(family):
    rng, mean = np.random.default_rng(1), np.exp(2 * EFFECT - 2)
    y = {"binomial": rng.random(3000) < mean, "gamma": rng.gamma(5, mean / 5)}.get(family)
    y = rng.poisson(mean) if y is None else y
    problem = Problem(X, y, None, family, monotone={"age": "decreasing"}, max_clusters={"size": 1})
    fit = catopt.solve(problem, L0Fusion(0.002))
    assert (fit.labels(0).tolist(), fit.n_clusters) == ([0, 0] + [1] * 10, 3)
    expected = sm.OLS(1.0 * y, sm.add_constant(1.0 * (AGE < 20))).fit().fittedvalues
    assert fit.predict(X) == pytest.approx(expected, rel=1e-5)


def test_starts_scores_and_refits_that_break_a_shape():
    free = catopt.solve(Problem(X, Y, ["age"]), L0Fusion(0.001))
    problem, penalty = (
        Problem(X, Y, monotone={"age": "increasing"}, max_clusters=3),
        L0Fusion(0.001),
    )
    assert catopt.solve(problem, penalty, free).objective == pytest.approx(
        catopt.certify(problem, penalty, gap=0).lower_bound
    )
    with pytest.raises(InputError, match=r"coef\['age'\] is not increasing"):
        catopt.score(problem, penalty, free.coef)
    ages = list(range(0, 120, 10))
    pooled = catopt.refit(problem, penalty, {"age": [ages[:2], ages[2:10], ages[10:]]})
    assert pooled.labels(0).tolist() == [0] * 10 + [1] * 2
    with pytest.raises(InputError, match="has 12 clusters, and max_clusters is 3"):
        catopt.refit(problem, penalty, {"age": [ages[::2], ages[1::2]]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ordered": ["size"]}, "no order of their own"),
        ({"ordered": {"size": ["S", "M"]}}, "lacks 'XL'"),
        ({"ordered": {"size": ["S", "S", "M", "XL"]}}, "each level once"),
        ({"ordered": {"size": {"S", "M", "XL"}}}, "must be a list"),
        ({"ordered": ["aeg"]}, "did you mean 'age'"),
        ({"ordered": ["age"], "crossed": [("age", "size")]}, "crossed"),
        ({"monotone": ["age"]}, "must be a dict"),
        ({"monotone": {"age": "up"}}, "'increasing' or 'decreasing'"),
        ({"monotone": {"age": "increasing"}, "unpenalized": ["age"]}, "'age' is unpenalised"),
        ({"max_clusters": 0}, "at least 1"),
        ({"max_clusters": 2.5}, "whole number"),
        ({"max_clusters": {"age": 2}}, "'age' is numeric"),
        ({"min_share": 0.1}, "ordered factors, and there are none"),
        ({"min_share": {"size": 0.1}}, "'size' has no order"),
        ({"ordered": ["age"], "min_share": 5}, "no band can meet 5"),
    ],
)
def test_what_cannot_be_met_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        Problem(X, Y, **options)


def test_other_penalties_refuse_a_shape():
    problem = Problem(X, Y, max_clusters=2)
    for call in (catopt.solve, catopt.certify):
        with pytest.raises(InputError, match="L0Fusion only, not for Scope"):
            call(problem, catopt.Scope(0.1))
    with pytest.raises(InputError, match="paper"):
        catopt.solve(problem, L0Fusion(0.1), algorithm="paper")


@pytest.mark.parametrize("right", [True, False])
def test_a_number_falls_in_the_interval_that_holds_it(right):
    frame = pd.DataFrame({"age": pd.cut(AGE + 1, [0, 20, 100, 120], right=right)})
    fit = catopt.solve(Problem(frame, Y, ordered=["age"]), L0Fusion(0.001))
    edges = pd.DataFrame({"age": [20, 100, 57]})
    binned = edges.assign(age=pd.cut(edges["age"], [0, 20, 100, 120], right=right))
    assert fit.predict(edges).tolist() == fit.predict(binned).tolist()


def test_refit_pools_whole_clusters_and_puts_several_bands_at_zero():
    rising = Problem({"f": [0, 1, None]}, [4.0, 0, 0], monotone={"f": "increasing"})
    assert not catopt.refit(rising, L0Fusion(0.1), {"f": [[0], [1, None]]}).beta.any()
    problem, penalty = (
        Problem({"f": range(5)}, [0.0, 0, 3, 0, 0], ordered=["f"]),
        L0Fusion(0.01, 0.1),
    )
    assert catopt.refit(problem, penalty, {"f": [[0, 1], [2], [3, 4]]}).objective == pytest.approx(
        0.13
    )


TOKYO = pd.date_range("2020-01-05", periods=2, tz="Asia/Tokyo")


@pytest.mark.parametrize(
    ("levels", "new"),
    [
        ([2**60, 2**60 + 9], [2**60 + 4, 2**60 + 5]),
        (pd.to_datetime([10**18, 10**18 + 9]), pd.to_datetime([10**18 + 4, 10**18 + 5])),
        (
            pd.PeriodIndex(["2020-01", "2020-02"], freq="M"),
            pd.period_range("2020-01-31", periods=2),
        ),
        (TOKYO, ["2020-01-05 11:00", "2020-01-05 13:00"]),
    ],
)
def test_the_nearest_level_is_found_exactly(levels, new):
    fit = catopt.solve(Problem({"f": levels}, [0.0, 1], ordered=["f"]), L0Fusion(0.01))
    assert fit.predict(pd.DataFrame({"f": new}), unseen="error") == pytest.approx([0, 1])
