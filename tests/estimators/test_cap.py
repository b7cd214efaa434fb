import numpy as np
import polars as pl
import pytest
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.utils.estimator_checks import parametrize_with_checks

from catopt import CAPClassifier, CAPRegressor, load_model
from catopt.cap import CAP, degrees_of_freedom, solve
from tests.cap.oracle import DISJOINT, OVERLAPPING, make_case

KINDS = [(CAPRegressor, "gaussian"), (CAPClassifier, "binomial")]


@parametrize_with_checks([kind(n_lams=4, lam_ratio=0.01, cv=2) for kind, _ in KINDS])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("kind", "family"), KINDS)
def test_coef_follows_the_input_columns_and_is_optimal(kind, family):
    case = make_case(0, family)
    model = kind(0.02, OVERLAPPING, 4, [1, 2, 1, 0.5, 1], standardize=True)
    model.fit(case.X, case.y, case.weights, offset=case.offset)
    value = case.objective(model.penalty_, model.coef_, model.intercept_).value
    assert value == pytest.approx(case.optimum(model.penalty_), rel=1e-6)
    assert 0 <= model.duality_gap_ < 1e-8


@pytest.mark.parametrize(("kind", "family"), KINDS)
def test_it_tunes_saves_and_loads(kind, family, tmp_path):
    case = make_case(0, family, n=300, plain=True)
    model = kind(groups=dict(zip("abcde", DISJOINT, strict=True)), norm=np.inf).fit(case.X, case.y)
    scores = model.tuning_results_.set_index("lam")["score"]
    assert scores.idxmin() == model.lam_ < scores.index[0]
    model.save(tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    assert np.array_equal(loaded.coef_, model.coef_)
    assert (loaded.penalty_, loaded.duality_gap_) == (model.penalty_, model.duality_gap_)
    assert np.array_equal(loaded.predict(pl.from_pandas(case.X)), model.predict(case.X))


@pytest.mark.parametrize("algorithm", ["descent", "exact"])
@pytest.mark.parametrize("criterion", ["aicc", "bic"])
def test_criteria_charge_for_degrees_of_freedom(criterion, algorithm):
    case, lams, n = make_case(0, plain=True), np.geomspace(2, 0.003, 12), 60
    scores = []
    for lam in lams:
        fit = solve(case.problem(), CAP(lam, DISJOINT, np.inf))
        df = degrees_of_freedom(case.problem(), fit)
        charge = df * np.log(n) if criterion == "bic" else n * (n + df) / (n - df - 2)
        scores.append(n * np.log(2 * fit.loss) + charge)
    model = CAPRegressor(lams, DISJOINT, np.inf, criterion=criterion, algorithm=algorithm)
    assert model.fit(case.X, case.y).lam_ == lams[np.argmin(scores)]


def test_its_folds_choose_as_a_grid_search_does():
    case, lams, folds = make_case(1, n=200, plain=True), [1, 0.2, 0.04, 0.008, 1e-4], KFold(4)
    search = GridSearchCV(CAPRegressor(), {"lam": lams}, scoring="neg_mean_squared_error", cv=folds)
    best = search.fit(case.X, case.y).best_params_
    assert CAPRegressor(lams, cv=folds).fit(case.X, case.y).best_params_ == best
