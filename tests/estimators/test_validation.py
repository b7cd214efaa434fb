"""`validate`, against scikit-learn's scores and sums by hand."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn import metrics

import catopt
from catopt import ClusterLearnRegressor, InputError, plots
from tests.estimators.test_interactions import FAMILIES, response, table

pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")
POWERS = {"gaussian": 0, "poisson": 1, "tweedie": 1.5, "gamma": 2}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_scores_and_totals_are_those_of_predict(family):
    (X, eta, rng), (new, new_eta, _) = table(0), table(1)
    y, new_y, weights = response(family, eta, rng), response(family, new_eta, rng), rng.random(3000)
    model = ClusterLearnRegressor(0.002, 0, family=family, ordered=["age"]).fit(X, y)
    new.loc[:9, "shop"] = "new"
    found, means = model.validate(new, new_y, weights), model.predict(new)
    if family == "binomial":
        known = metrics.d2_log_loss_score(new_y, means, sample_weight=weights)
    else:
        known = metrics.d2_tweedie_score(new_y, means, sample_weight=weights, power=POWERS[family])
    assert found.deviance_explained == pytest.approx(known)

    rows = pd.DataFrame({"actual": weights * new_y, "expected": weights * means})
    effects = new["shop"].map(model.coef_["shop"]).fillna(-np.inf)
    shops = found.factor("shop")
    assert shops[["actual", "expected"]].to_numpy() == pytest.approx(rows.groupby(effects).sum())
    assert shops.iloc[0][["cluster", "label", "rows"]].tolist() == [-1, "(unseen)", 10]
    deciles = found.deciles
    assert deciles["predicted"].is_monotonic_increasing and deciles["rows"].sum() == 3000
    assert np.average(deciles["lift"], weights=deciles["weight"]) == pytest.approx(1)
    assert found.clusters["z"].abs().max() < 4.5 and "explained" in repr(found)


def test_a_shifted_cluster_stands_out_per_unit_of_exposure():
    X, eta, rng = table(0, 6000)
    offset = np.log(rng.uniform(0.05, 1, 6000))
    model = ClusterLearnRegressor(0.001, 0, family="poisson", ordered=["age"])
    model.fit(X, rng.poisson(np.exp(eta + offset)), offset=offset)
    claims = rng.poisson(np.exp(eta + offset + 0.5 * (X["day"] == "a")))
    found = model.validate(X, claims, offset=offset, n_bins=4)
    worst = found.clusters.loc[found.clusters["z"].idxmax()]
    assert (worst["column"], worst["label"]) == ("day", "a")
    assert worst["ratio"] == pytest.approx(np.exp(0.5), rel=0.2)
    assert worst["z"] == pytest.approx(
        (worst["actual"] - worst["expected"]) / worst["expected"] ** 0.5, rel=0.15
    )
    assert found.deciles["exposure"].sum() == pytest.approx(np.exp(offset).sum())
    assert (found.deciles["exposure"] / found.deciles["rows"]).std() < 0.02
    assert plots.actual_against_expected(found, ax=Figure().subplots()).get_xlabel() == "day"
    ax = plots.calibration(found, ax=Figure().subplots())
    assert ax.lines[-1].get_ydata() == pytest.approx(found.deciles["predicted"])
    with pytest.raises(InputError, match="offset"):
        model.validate(X, claims)


def test_a_gross_miss_on_a_few_aggregated_rows_is_no_noise():
    X = {"zone": list("abcdef")}
    model = ClusterLearnRegressor(0, 0, family="poisson").fit(X, counts := np.arange(997, 1003))
    assert model.validate(X, 10 * counts).clusters["z"].min() > 200
    assert np.isnan(model.validate(X, 0 * counts).deviance_explained)


def test_classes_and_cap_have_it_too():
    X, eta, rng = table(0)
    y = np.where(response("binomial", eta, rng), "yes", "no")
    for model in (catopt.ScopeClassifier(0.001), catopt.CAPClassifier(0.001)):
        found = model.fit(X, y).validate(X, y)
        assert found.deviance == pytest.approx(2 * metrics.log_loss(y, model.predict_proba(X)))
    with pytest.raises(InputError, match="the classes are"):
        model.validate(X, np.char.upper(y))


def test_the_plot_of_levels_has_their_fitted_means(tmp_path):
    X, eta, rng = table(0)
    X.loc[X["age"] > 55, "shop"] = "f"  # so that its mean is not its effect
    y = response("gaussian", eta, rng)
    model = ClusterLearnRegressor(0.002, 0, ordered=["age"]).fit(X, y)
    model.save(tmp_path / "model.json")
    misses = (y - model.predict(X)).groupby(X["shop"]).mean()
    loaded, own = catopt.load_model(tmp_path / "model.json"), {"problem": model._problem}
    for fit, options in ((model, {}), (loaded, {}), (model.solution_, own)):
        ax = plots.fused_levels(fit, "shop", ax=Figure().subplots(), **options)
        drawn = {artist.get_label(): artist.get_offsets() for artist in ax.collections}
        assert (drawn["observed mean"] - drawn["fitted mean"])[:, 1].tolist() == pytest.approx(
            misses
        )
