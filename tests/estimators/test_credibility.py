"""The default tuning: a ridge for each factor, bands, and the race with the sparse paths."""

import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.regression.mixed_linear_model import MixedLM

import catopt
from catopt import ClusterLearnRegressor, L0Fusion, Problem, datasets
from catopt.heuristics.tuning import credibility, l0_grid

pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")


def postcodes(n_levels, n_rows, deviation, seed=0):
    rng = np.random.default_rng(seed)
    sizes = rng.lognormal(size=n_levels)
    codes = rng.choice(n_levels, n_rows, p=sizes / sizes.sum())
    return pd.DataFrame({"zip": codes.astype(str)}), rng.normal(0, deviation, n_levels)[codes], rng


def rows_shown(model, name):
    return float(re.search(rf"Ridge, in rows:.*{name} ([\d.]+\d)", str(model.summary()))[1])


@pytest.mark.parametrize("deviation", [0.2, 1, 5])
def test_the_ridge_is_that_of_a_mixed_model(deviation):
    X, effect, rng = postcodes(60, 2000, deviation)
    y = effect + rng.normal(size=len(X))
    mixed = MixedLM(y, np.ones(len(y)), X["zip"]).fit(reml=True)
    (ridge,) = credibility.estimate(Problem(X, y)).ridges * len(y)
    assert ridge == pytest.approx(mixed.scale / mixed.cov_re.item(), rel=0.05)


def test_each_factor_gets_its_own_ridge_and_the_summary_shows_it():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({name: rng.integers(0, 400, 40_000) for name in ("weak", "strong", "idle")})
    y = rng.normal(0, 0.15, 400)[X["weak"]] + rng.normal(0, 0.5, 400)[X["strong"]]
    model = ClusterLearnRegressor(categorical="all").fit(X, y + rng.normal(size=len(X)))
    assert 25 < rows_shown(model, "weak") < 55 and 2 < rows_shown(model, "strong") < 5
    assert model.feature_importances_[2] < 0.02 and model.penalty_.lam0 == 0
    again = ClusterLearnRegressor(**model.best_params_, categorical="all").fit(X, y)
    assert again.penalty_ == model.penalty_ and again.tuning_results_ is None


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma", "tweedie"])
def test_small_effects_are_recovered_in_every_family(family):
    X, effect, rng = postcodes(400, 24_000, 0.3 if family == "binomial" else 0.15)
    weights, offset = rng.integers(1, 3, len(X)).astype(float), rng.normal(0, 0.5, len(X))
    eta = effect + offset
    y = {
        "gaussian": lambda: eta + rng.normal(size=len(X)) / np.sqrt(weights),
        "binomial": lambda: rng.binomial(weights.astype(int), 1 / (1 + np.exp(-eta))) / weights,
        "poisson": lambda: rng.poisson(weights * np.exp(eta)) / weights,
        "gamma": lambda: 1e4 * rng.gamma(weights, np.exp(eta) / weights),
        "tweedie": lambda: (
            rng.gamma(rng.poisson(2 * weights * np.exp(eta / 2)), np.exp(eta / 2)) / weights
        ),
    }[family]()
    model = ClusterLearnRegressor(family=family).fit(X, y, weights, offset=offset)
    fitted = model.coef_["zip"][X["zip"]].to_numpy()
    # Credibility with the true variances, in which a unit of weight has a curvature of about 1.
    totals = pd.Series(weights).groupby(X["zip"]).transform("sum")
    possible = np.mean(totals / (totals + 1 / 0.15**2))
    assert 1 - np.var(fitted - effect) / effect.var() > possible - 0.08
    assert model.solution_.dimension < 25


def test_the_summary_counts_rows_under_weights_and_an_offset():
    X, effect, rng = postcodes(10, 500, 1)
    exposure, weights = rng.uniform(0.1, 1, 500), rng.uniform(1, 9, 500)
    y = rng.poisson(exposure * np.exp(effect))
    model = ClusterLearnRegressor(0.01, 0, 0.02, family="poisson")
    model.fit(X, y, weights, offset=np.log(exposure))
    # A row's curvature is its mean, and the loss is half the mean deviance.
    one_row = np.average(y, weights=weights) / 2 / 500
    assert rows_shown(model, "zip") == pytest.approx(0.02 / one_row, rel=0.01)


@pytest.mark.parametrize("form", ["counts", "totals", "means"])
def test_aggregated_rows_get_the_ridge_of_their_observations(form):
    X, effect, rng = postcodes(300, 30_000, 0.3)
    X["shop"] = rng.choice(list("abc"), len(X))
    family = {"counts": "binomial", "totals": "poisson", "means": "gaussian"}[form]
    y = {
        "counts": 1.0 * (rng.random(len(X)) < 1 / (1 + np.exp(-effect))),
        "totals": rng.poisson(np.exp(effect)),
        "means": effect + rng.normal(size=len(X)),
    }[form]
    cells = X.assign(y=y).groupby([*X, *["y"] * (form == "counts")], as_index=False)
    cells = cells.agg(mean=("y", "mean"), count=("y", "size"))
    whole = credibility.estimate(Problem(X, y, family=family))
    grouped = credibility.estimate(
        Problem(cells[[*X]], cells["mean"], None, family, cells["count"])
    )
    assert grouped.noise == pytest.approx(whole.noise, rel=0.15)
    assert grouped.ridges[0] == pytest.approx(whole.ridges[0], rel=0.2)


def test_a_few_clear_clusters_still_go_to_a_sparse_path():
    data = datasets.make_scope(500, 1, "low", 1.0, 0)
    model = ClusterLearnRegressor().fit(data.X, data.y)
    assert model.penalty_.multipliers is None and model.solution_.dimension == 7


def test_a_fold_does_not_get_ridges_that_saw_its_held_out_rows():
    """Among many idle factors, some look strong in all the rows, and so in the held-out ones."""
    gains = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X, y = rng.integers(0, 4, (300, 60)), rng.normal(size=300)
        table = ClusterLearnRegressor(categorical="all", patience=None).fit(X, y).tuning_results_
        scores = table.loc[table["path"] == table["path"].max(), "score"]
        gains.append(1 - scores.iloc[-4] / scores.iloc[0])
    assert np.mean(gains) < 0


def test_the_race_drops_paths_whatever_the_threads_and_none_without_patience():
    X, effect, rng = postcodes(500, 30_000, 0.15)
    y, seen = effect + rng.normal(size=len(X)), []
    one = ClusterLearnRegressor().fit(X, y, progress=lambda *now: seen.append(now))
    two = ClusterLearnRegressor(n_jobs=2).fit(X, y)
    pd.testing.assert_frame_equal(one.tuning_results_, two.tuning_results_)
    reached = one.tuning_results_.groupby("path")["n_scored"].max().tolist()
    assert max(reached[:-1]) < reached[-1] == 5 and seen[-1][0] == seen[-1][1]
    whole = ClusterLearnRegressor(patience=None).fit(X, y)
    assert (whole.tuning_results_["n_scored"] == 5).all() and whole.penalty_ == one.penalty_


def test_a_thin_tail_of_an_ordered_column_is_priced_as_it_is():
    ratios = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        age, is_old = rng.integers(0, 100, 30_000), rng.random(30_000) < 0.01
        age[is_old] = rng.integers(100, 400, is_old.sum())
        claims = rng.poisson(0.1 * np.where(is_old, 3, 1) * np.where(age < 10, 1.5, 1))
        model = ClusterLearnRegressor(family="poisson", ordered=["age"]).fit({"age": age}, claims)
        ratios.append(claims[is_old].sum() / model.predict({"age": age})[is_old].sum())
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)


@pytest.mark.filterwarnings("error::catopt.CatoptWarning")
def test_a_band_with_no_events_stays_finite():
    rng = np.random.default_rng(0)
    age = rng.integers(0, 50, 5000)
    claims = rng.poisson(0.2 * (age < 45))
    model = ClusterLearnRegressor(family="poisson", ordered=["age"]).fit({"age": age}, claims)
    assert 1e-4 < model.predict({"age": [48]})[0] < 0.01


def test_a_given_price_means_what_it_did():
    X, effect, rng = postcodes(20, 1000, 0.3)
    X["age"] = rng.integers(0, 9, len(X))
    y = effect + (X["age"] > 4) + rng.normal(size=len(X))

    def multiplied(**given):
        model = ClusterLearnRegressor(ordered=["age"], **given).fit(X, y)
        assert all(getattr(model.penalty_, k) == v for k, v in given.items() if k != "multipliers")
        return model.penalty_.multipliers or {}

    assert multiplied(lam=0.01, lam0=0.001) == {}
    assert multiplied(lam0=0.001, ridge=0.01) == {"lam": {"age": 2.83}}  # √8, for 9 values
    assert set(multiplied(lam=0.01)) == {"lam0", "ridge"}
    own = multiplied(multipliers={"lam": {"age": 2}, "ridge": {"zip": 7}})
    assert (own["lam"]["age"], own["ridge"]["zip"]) == (2, 7)


@pytest.mark.parametrize("multiple", [0.01, 100])
def test_a_grid_allows_for_multipliers(multiple):
    X, effect, rng = postcodes(8, 400, 1)
    problem = Problem(X, effect + rng.normal(size=len(X)))
    [plain] = l0_grid(problem, None, 0, 0)
    [own] = l0_grid(problem, None, 0, 0, multipliers={"lam": {"zip": multiple}})
    assert [p.lam * multiple for p in own] == pytest.approx([p.lam for p in plain])
    assert not any(p.multipliers for path in l0_grid(problem) for p in path)


def test_a_default_fit_is_certified_saved_and_verified(tmp_path):
    X, effect, rng = postcodes(150, 3000, 0.3)
    y = effect + rng.normal(size=len(X))
    ClusterLearnRegressor().fit(X, y).save(tmp_path / "model.json")
    model = catopt.load_model(tmp_path / "model.json")
    assert model.penalty_ == L0Fusion(**model.best_params_) and model.penalty_.multipliers
    certificate = model.certify(X, y)
    assert certificate.status == "optimal" and catopt.verify(certificate, Problem(X, y)).complete


def test_slight_steps_on_many_short_scales_are_kept():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(0, 2, (600, 15)))
    truth = 0.2 * X.sum(axis=1)
    model = catopt.ClusterLearnRegressor(ordered=list(X)).fit(X, truth + rng.normal(size=600))
    assert np.mean((model.predict(X) - truth) ** 2) < 0.06  # the empty model has 0.15
