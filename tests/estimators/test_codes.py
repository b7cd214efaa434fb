"""Whole numbers that act as a factor."""

import warnings

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt import CatoptWarning, ClusterLearnClassifier, ClusterLearnRegressor, ScopeRegressor


def table(n=4000, seed=0):
    rng = np.random.default_rng(seed)
    codes = rng.integers(0, 50, n)
    X = pd.DataFrame(
        {
            "zip": 10_000 + 7 * codes,
            "age": rng.integers(18, 80, n),
            "rooms": codes % 5 + rng.integers(1, 4, n),  # it goes with the postcode
            "idle": rng.integers(0, 30, n),
            "sex": rng.choice(list("mf"), n),
        }
    )
    effect = rng.normal(size=50)[codes] + ((X["age"] - 50) / 22) ** 2 + 0.3 * X["rooms"]
    return X, effect - effect.mean(), rng


def kinds(model):
    return {factor.name: factor.order is not None for factor in model.solution_.schema.factors}


@pytest.mark.parametrize("kind", [ClusterLearnRegressor, ClusterLearnClassifier, ScopeRegressor])
def test_codes_become_factors_and_the_fit_says_so(kind):
    X, effect, rng = table()
    y = effect + rng.logistic(size=len(X)) > 0 if "Class" in kind.__name__ else effect
    with pytest.warns(CatoptWarning, match="factors: 'zip', 'age'.*`numeric`") as said:
        model = kind().fit(X, y if y.dtype == bool else y + rng.normal(size=len(X)))
    assert [warning.filename for warning in said] == [__file__]
    assert kinds(model) == {"zip": False, "age": kind is not ScopeRegressor, "sex": False}


@pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")
@pytest.mark.parametrize(
    ("given", "factors"),
    [
        ({"numeric": ["age"]}, {"zip", "sex"}),
        ({"unpenalized": ["zip"]}, {"age", "sex"}),
        ({"ordered": ["idle"]}, {"zip", "age", "idle", "sex"}),
        ({"numeric": ["zip", "age", "rooms"]}, {"sex"}),
        ({"categorical": ["zip"]}, {"zip", "sex"}),
        ({"lam": 0.01, "lam0": 0}, {"sex"}),
    ],
)
def test_what_is_given_stays(given, factors):
    X, effect, rng = table()
    found = kinds(ClusterLearnRegressor(**given).fit(X, effect + rng.normal(size=len(X))))
    # With the postcode left as a slope, the rooms carry some of its effect.
    assert set(found) - ({"rooms"} if "zip" not in factors else set()) == factors


@pytest.mark.parametrize("seed", range(30))
def test_a_linear_column_stays_a_slope_under_any_noise(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([30, 300, 3000]))
    X = pd.DataFrame({k: rng.integers(0, k, n) for k in (3, 12, 200)}).add_prefix("x")
    X["count"], X["sex"] = rng.geometric(0.3, n), rng.choice(list("mf"), n)
    noise = [rng.normal(size=n), rng.standard_t(2, n), X["count"] * rng.normal(size=n), 0][seed % 4]
    y = X.iloc[:, :4] @ rng.normal(size=4) + noise
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the final fit")
        model = ClusterLearnRegressor(n_lams=3, cv=2).fit(X, y, rng.lognormal(size=n))
    assert kinds(model) == {"sex": False}


def test_a_slight_bend_in_a_strong_line_keeps_the_slope():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"year": rng.integers(0, 60, 5000), "sex": rng.choice(list("mf"), 5000)})
    y = 3 * X["year"] + 0.2 * np.cos(X["year"] / 5) + rng.normal(size=5000)
    assert kinds(ClusterLearnRegressor().fit(X, y)) == {"sex": False}


@pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")
def test_the_factors_survive_saving_refitting_and_certifying(tmp_path):
    X, effect, rng = table(1500)
    exposure = rng.uniform(1, 3, len(X))
    y, offset = rng.poisson(exposure * np.exp(effect / 2)), np.log(exposure)
    model = ClusterLearnRegressor(family="poisson").fit(X, y, offset=offset)
    assert kinds(model) == {"zip": False, "age": True, "sex": False}
    model.save(tmp_path / "model.json")
    loaded = catopt.load_model(tmp_path / "model.json")
    again = ClusterLearnRegressor(family="poisson", **loaded.best_params_).fit(X, y, offset=offset)
    assert again.solution_.schema == model.solution_.schema and again.penalty_ == model.penalty_
    found = loaded.certify(X, y, offset=offset, time_limit=0.2)
    assert found.start_objective == pytest.approx(model.solution_.objective)


@pytest.mark.parametrize(("name", "message"), [("zpi", "did you mean 'zip'"), ("sex", "a factor")])
def test_a_wrong_name_in_numeric_is_refused(name, message):
    X, effect, _ = table(100)
    with pytest.raises(catopt.InputError, match=message):
        ClusterLearnRegressor(numeric=[name]).fit(X, effect)


@pytest.mark.parametrize("kind", [ClusterLearnRegressor, ScopeRegressor])
def test_a_customers_repeated_rows_do_not_make_their_age_a_factor(kind):
    rng = np.random.default_rng(0)
    age, own, who = rng.integers(18, 80, 200), rng.normal(size=200), np.arange(2000) // 10
    X = pd.DataFrame({"age": age[who], "sex": (who % 2).astype(str)})
    y = 0.01 * X["age"] + own[who] + rng.normal(size=2000)
    assert kinds(kind().fit(X, y, groups=who)) == {"sex": False}


def test_a_trend_with_daily_shocks_stays_a_slope():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"day": rng.integers(0, 365, 5000), "shop": rng.choice(list("ab"), 5000)})
    y = X["day"] / 100 + rng.normal(0, 0.3, 365)[X["day"]] + rng.normal(size=5000)
    assert kinds(ClusterLearnRegressor().fit(X, y)) == {"shop": False}


@pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")
def test_codes_are_found_in_a_table_of_counts():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"zip": rng.integers(0, 30, 30_000), "shop": rng.choice(list("abcd"), 30_000)})
    y = rng.logistic(size=len(X)) < rng.normal(size=30)[X["zip"]]
    counts = X.assign(y=y).value_counts().reset_index()
    model = ClusterLearnClassifier().fit(counts[list(X)], counts["y"], counts["count"])
    assert kinds(model) == {"zip": False, "shop": False}


@pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")
def test_postcodes_within_districts_are_not_banded():
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 2000, 10_000)
    y = rng.normal(size=20)[codes // 100] + rng.normal(0, 0.8, 2000)[codes]
    model = ClusterLearnRegressor().fit({"zip": codes}, y + rng.normal(size=len(y)))
    assert kinds(model) == {"zip": False}


def test_codes_with_blanks_get_advice():
    with pytest.raises(catopt.InputError, match="`categorical` if it holds codes"):
        ClusterLearnRegressor().fit({"zip": [1001, 1002, np.nan, 1001]}, [1, 2, 3, 4])


@pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")
def test_overlapping_codes_do_not_hide_each_other():
    rng = np.random.default_rng(0)
    roles = rng.integers(0, 200, 6000)
    X = {
        "role": roles,
        "title": rng.permutation(200)[roles],
        "team": rng.permutation(50)[roles // 4],
    }
    y = rng.normal(size=200)[roles] + rng.normal(size=6000)
    assert kinds(ClusterLearnRegressor().fit(X, y)) == dict.fromkeys(X, False)
