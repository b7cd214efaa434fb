"""Cross-validation aligned by the penalty's value, against the constrained form in cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.model_selection import KFold

from catopt import CAPRegressor, InputError, load_model
from catopt.harness import run_study

RNG = np.random.default_rng(0)
X = RNG.normal(size=(45, 4))
Y = X @ [2.0, 1.0, 0.0, 0.3] + 2 * RNG.normal(size=45)
GROUPS, FOLDS = [[0, 1], [2, 3]], KFold(3)


def size(beta, norm):
    return sum(cp.norm(beta[group], norm) for group in GROUPS)


@pytest.mark.parametrize("norm", [2, np.inf])
def test_each_fold_is_scored_under_the_constraint_that_the_whole_fit_meets(norm, tmp_path):
    options = {"groups": GROUPS, "norm": norm, "standardize": False}
    model = CAPRegressor(**options, cv=FOLDS, n_lams=12, lam_ratio=0.01, align="penalty")
    table = model.set_params(patience=None).fit(X, Y).tuning_results_
    for lam, score in table[["lam", "score"]].to_numpy()[:6]:
        limit, errors = size(CAPRegressor(lam, **options).fit(X, Y).coef_, norm).value, []
        for train, test in FOLDS.split(X):
            beta, intercept = cp.Variable(4), cp.Variable()
            loss = cp.sum_squares(Y[train] - intercept - X[train] @ beta)
            cp.Problem(cp.Minimize(loss), [size(beta, norm) <= limit]).solve(cp.CLARABEL)
            errors.append(np.mean((Y[test] - intercept.value - X[test] @ beta.value) ** 2))
        assert score == pytest.approx(np.mean(errors), rel=2e-3)
    model.save(tmp_path / "model.json")
    assert load_model(tmp_path / "model.json").align == "penalty"
    by_lam = model.set_params(align="lam").fit(X, Y).tuning_results_
    assert not np.allclose(by_lam["score"], table["score"], rtol=0.01)


def test_a_study_takes_it_and_a_wrong_name_is_refused(tmp_path):
    study = {
        "seeds": 3,
        "data": [{"source": "cap_grouping", "n": 50}],
        "methods": [{"type": "cap", "groups": "correct", "align": ["lam", "penalty"]}],
    }
    chosen = run_study(study, tmp_path).table.pivot(index="seed", columns="align", values="lam")
    assert chosen.notna().all(axis=None) and (chosen["lam"] != chosen["penalty"]).any()
    with pytest.raises(InputError, match="align must be"):
        CAPRegressor(align="size").fit(X, Y)
