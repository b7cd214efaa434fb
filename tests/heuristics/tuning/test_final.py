"""The model that tuning returns is of the kind that it scored."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt import CatoptWarning, Problem
from catopt.heuristics.tuning import HeldOut, tune
from tests.estimators.samples import draw as draw_shops
from tests.heuristics.tuning.test_search import draw, path_of, ridge_fit

PROBLEM = Problem(*draw(n=200, p=2))
STEPS = [[{"step": step} for step in range(8)]]


def plateau(enters_on_all_rows=1):
    """Folds are empty at step 0, right from 1 to 5, and overfitted after that."""

    def fit(problem, candidate):
        step, right = candidate["step"], replace(ridge_fit(problem, 1.0), dimension=3)
        if step < (enters_on_all_rows if problem is PROBLEM else 1):
            return replace(right, coef=0 * right.coef, dimension=1)
        return right if step <= 5 else replace(right, coef=2 * right.coef, dimension=9)

    return path_of(fit)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"one_se": True},
        {"criterion": "bic"},
        {"validation": HeldOut.encode(PROBLEM, *draw(n=200, p=2, seed=1))},
    ],
)
def test_the_middle_of_a_run_of_ties_is_taken(options):
    assert tune(PROBLEM, STEPS, plateau(), **options).best == {"step": 3}


def test_a_tie_whose_fit_to_all_rows_is_another_model_is_passed_over():
    tuning = tune(PROBLEM, STEPS, plateau(enters_on_all_rows=5))
    assert tuning.best == {"step": 5} and tuning.fit.dimension == 3


def test_a_fit_stuck_in_another_optimum_moves_to_a_smaller_penalty():
    def fit(problem, candidate):
        step, right = candidate["step"], replace(ridge_fit(problem, 1.0), dimension=3)
        if step < (3 if problem is PROBLEM else 1):
            return replace(right, coef=0 * right.coef, dimension=1)
        return replace(right, intercept=right.intercept + 0.3 * (step > 1))

    tuning = tune(PROBLEM, STEPS, path_of(fit))
    assert tuning.table["score"].idxmin() == 1
    assert tuning.best == {"step": 3} and tuning.table["chosen"][3]


def test_a_warning_says_when_the_scored_model_is_not_found_again():
    with pytest.warns(CatoptWarning, match="worse than the fits that chose it"):
        tune(PROBLEM, STEPS, plateau(enters_on_all_rows=8))


@pytest.mark.parametrize("one_se", [False, True])
def test_three_rates_that_every_fold_finds(one_se):
    wins = np.random.default_rng(0).binomial(500, np.repeat([0.27, 0.5, 0.73], 10))
    rows = np.repeat(np.arange(60), np.r_[wins, 500 - wins])
    X = pd.DataFrame({"g": [f"g{row % 30}" for row in rows]})
    assert len(catopt.ClusterLearnClassifier(one_se=one_se).fit(X, rows < 30).table()) == 3


@pytest.mark.parametrize("kind", [catopt.ClusterLearnRegressor, catopt.ScopeRegressor])
@pytest.mark.parametrize("seed", range(6))
def test_the_model_has_the_validation_score_that_chose_it(kind, seed):
    (X, y), (X_val, y_val) = draw_shops(n=40, seed=seed), draw_shops(n=40, seed=seed + 10)
    model = kind().fit(X, y, X_val=X_val, y_val=y_val)
    chosen = model.tuning_results_.query("chosen").iloc[0]
    assert model.solution_.dimension == chosen["dimension"]
    assert np.mean((y_val - model.predict(X_val)) ** 2) == pytest.approx(chosen["score"], rel=0.01)
