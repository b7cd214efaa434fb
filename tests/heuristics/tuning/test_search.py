"""Selection, on a ridge regression whose scores scikit-learn can reproduce."""

import itertools
import threading
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, cross_val_predict

from catopt import CatoptWarning, InputError, Problem
from catopt.heuristics.tuning import HeldOut, make_splits, tune
from catopt.heuristics.tuning.walks import has_turned

ALPHAS = np.geomspace(1e3, 1e-2, 12).tolist()


@dataclass(frozen=True)
class Linear:
    coef: np.ndarray
    intercept: float
    dimension: float = 1.0
    converged: bool = True

    def linear_predictor(self, data):
        return self.coef @ data.numeric + self.intercept


def ridge_fit(problem, alpha):
    X, weights = problem.design.numeric, problem.weights * problem.total_weight
    gram = (X * weights) @ X.T
    inverse = np.linalg.inv(gram + alpha * np.eye(len(X)))
    coef = inverse @ (X * weights) @ problem.y
    intercept = problem.y @ problem.weights - coef @ problem.design.centres
    return Linear(coef, intercept, 1 + np.trace(inverse @ gram))


def path_of(fit):
    def fit_path(problem, candidates, stop):
        fits = []
        for candidate in candidates:
            fits.append(fit(problem, candidate))
            if stop(fits):
                break
        return fits

    return fit_path


ridge_path = path_of(ridge_fit)


def draw(n=43, p=12, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, X[:, 0] + 0.5 * X[:, 1] + rng.normal(size=n)


def test_scores_are_pooled_over_the_rows_of_uneven_folds():
    X, y = draw()
    weights = np.random.default_rng(1).integers(0, 4, len(y)).astype(float)
    folds = KFold(4, shuffle=True, random_state=3)
    problem = Problem(X, y, sample_weight=weights)
    tuning = tune(problem, [ALPHAS], ridge_path, cv=folds, patience=None)
    expected = []
    for alpha in ALPHAS:
        found = cross_val_predict(Ridge(alpha), X, y, cv=folds, params={"sample_weight": weights})
        expected.append(np.average((y - found) ** 2, weights=weights))
    np.testing.assert_allclose(tuning.table["score"], expected)
    assert tuning.best == ALPHAS[np.argmin(expected)] == tuning.table.query("chosen")["lam"].item()
    np.testing.assert_allclose(tuning.fit.coef, Ridge(tuning.best).fit(X, y, weights).coef_)
    assert tuning.measure == "4-fold deviance"


def test_one_standard_error_rule():
    X, y = draw(n=60)
    errors = np.array(
        [
            [np.mean((y[b] - Ridge(alpha).fit(X[a], y[a]).predict(X[b])) ** 2) for alpha in ALPHAS]
            for a, b in KFold(5).split(X)
        ]
    )
    mean, error = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(5)
    first = np.flatnonzero(mean <= mean.min() + error[mean.argmin()])[0]
    tuning = tune(Problem(X, y), [ALPHAS], ridge_path, cv=KFold(5), one_se=True, patience=None)
    np.testing.assert_allclose(tuning.table["score_se"], error)
    assert first < mean.argmin()
    assert tuning.best == ALPHAS[first]


def test_validation_set_scores_and_is_not_fitted():
    (X, y), (X_val, y_val) = draw(), draw(seed=1)
    problem = Problem(X, y)
    tuning = tune(problem, [ALPHAS], ridge_path, validation=HeldOut.encode(problem, X_val, y_val))
    fits = [Ridge(alpha).fit(X, y) for alpha in ALPHAS]
    best = max(fits, key=lambda fit: fit.score(X_val, y_val))
    assert tuning.best == best.alpha
    np.testing.assert_allclose(tuning.fit.coef, best.coef_)


@pytest.mark.parametrize("criterion", ["aic", "aicc", "bic", "ebic"])
def test_criteria_follow_their_formulas(criterion):
    from scipy.special import binom

    X, y = draw()
    problem, n = Problem(X, y), len(y)
    table = tune(problem, [ALPHAS], ridge_path, criterion=criterion, patience=None).table
    errors = [np.mean((y - Ridge(alpha).fit(X, y).predict(X)) ** 2) for alpha in ALPHAS]
    k = table["dimension"] + 1
    charge = {
        "aic": 2 * k,
        "aicc": 2 * k + 2 * k * (k + 1) / (n - k - 1),
        "bic": k * np.log(n),
        "ebic": k * np.log(n) + np.log(binom(12, k - 2)),
    }
    np.testing.assert_allclose(table["score"], n * np.log(errors) + charge[criterion])


def test_an_interpolating_fit_never_wins_a_criterion():
    X, y = draw(n=15, p=40)
    tuning = tune(Problem(X, y), [[1e3, 1e2, 1e-9]], ridge_path, criterion="bic")
    assert tuning.best >= 1e2


def test_ties_go_to_the_larger_penalty_and_then_the_smaller_model():
    def same_fit(problem, candidate):
        fit = ridge_fit(problem, 5.0 + 1e-12 * candidate["lam"])
        return replace(fit, dimension=candidate["size"])

    paths = [[{"lam": lam, "size": size} for lam in (3, 2, 1)] for size in (4, 2, 3)]
    assert tune(Problem(*draw()), paths, path_of(same_fit)).best == {"lam": 3, "size": 2}


def test_a_tie_steps_back_where_refining_loses_the_scored_model():
    def refine(lam, fit):
        return replace(fit, dimension=1) if lam == 3 else fit

    same_fit = path_of(lambda problem, _: ridge_fit(problem, 5.0))
    tuning = tune(Problem(*draw()), [[3, 2, 1]], same_fit, refine=refine)
    assert tuning.best == 2 and tuning.table["chosen"].tolist() == [False, True, False]


def test_a_fold_that_stops_early_is_reported_and_its_gaps_never_win():
    X, y = draw()
    problem = Problem(X, y)

    def gives_up(part, candidates, stop):
        return ridge_path(part, candidates if y[0] in part.y else candidates[:2], stop)

    assert tune(problem, [ALPHAS], ridge_path).best < ALPHAS[1]
    with pytest.warns(CatoptWarning, match="stopped early in 1 of 5 folds"):
        tuning = tune(problem, [ALPHAS], gives_up)
    assert tuning.best == ALPHAS[1]
    assert tuning.table["score"][2:].isna().all()
    assert tuning.table["n_scored"][:3].tolist() == [5, 5, 4]


def test_unconverged_and_broken_fits():
    def shaky(problem, alpha):
        fit = replace(ridge_fit(problem, alpha), converged=False)
        return replace(fit, intercept=np.nan) if alpha < 100 else fit

    problem = Problem(*draw())
    with pytest.warns(CatoptWarning, match="did not converge in 5 of 5"):
        assert tune(problem, [ALPHAS], path_of(shaky)).best == ALPHAS[2]
    with pytest.raises(InputError, match="no candidate has a finite score"):
        tune(problem, [[2.0, 1.0]], path_of(shaky))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cv", [5, LeaveOneOut()])
def test_early_stopping_keeps_the_choice(seed, cv):
    problem, alphas = Problem(*draw(n=25, seed=seed)), np.geomspace(1e3, 1e-3, 30).tolist()
    full = tune(problem, [alphas], ridge_path, cv=cv, patience=None)
    assert tune(problem, [alphas], ridge_path, cv=cv).best == full.best


def test_early_stopping_skips_the_overfitted_end():
    alphas = np.geomspace(1e3, 1e-3, 30).tolist()
    table = tune(Problem(*draw(n=100, p=70)), [alphas], ridge_path).table
    assert table["n_scored"][20:].sum() == 0
    assert 0 < table["chosen"].argmax() < table["score"].last_valid_index()


def test_a_plateau_or_a_recovery_does_not_end_a_path():
    assert has_turned([3, 2, 2.1, 2.2, 2.3], 3)
    assert not has_turned([3, 3, 3, 3, 3, 3.1, 3.1, 3.1], 3)
    assert not has_turned([3, 5, 6, 7, 4], 3)


def test_threads_run_together_and_change_nothing():
    problem, paths = Problem(*draw()), [ALPHAS, ALPHAS[::2]]
    meeting, met = threading.Barrier(2, timeout=20), set()
    arrivals = itertools.count()

    def rendezvous(part, candidates, stop):
        if next(arrivals) < 2:
            meeting.wait()
            met.add(threading.get_ident())
        return ridge_path(part, candidates, stop)

    calls = []
    threaded = tune(problem, paths, rendezvous, n_jobs=2, progress=lambda *call: calls.append(call))
    pd.testing.assert_frame_equal(threaded.table, tune(problem, paths, ridge_path).table)
    assert len(met) == 2
    assert calls == sorted(set(calls)) and calls[-1] == (90, 90)


@pytest.mark.parametrize("n_jobs", [2, 3, 20])
@pytest.mark.parametrize("n_paths", [1, 3])
@pytest.mark.parametrize("seed", range(4))
def test_a_refit_begun_before_the_last_folds_end_changes_nothing(seed, n_paths, n_jobs):
    problem = Problem(*draw(seed=seed))
    paths = [[alpha * 0.8**path for alpha in ALPHAS] for path in range(n_paths)]
    alone, threaded = (
        tune(problem, paths, ridge_path, n_jobs=n, one_se=seed == 3) for n in (1, n_jobs)
    )
    pd.testing.assert_frame_equal(threaded.table, alone.table, check_exact=True)
    assert threaded.best == alone.best
    np.testing.assert_array_equal(threaded.fit.coef, alone.fit.coef)


def test_a_refit_that_goes_too_far_and_fails_does_no_harm():
    problem = Problem(*draw())

    def fragile(part, candidates, stop):
        if part is problem and len(candidates) == len(ALPHAS):
            raise RuntimeError("too weak")
        return ridge_path(part, candidates, stop)

    assert tune(problem, [ALPHAS], fragile, n_jobs=2).best == tune(problem, [ALPHAS], fragile).best


@pytest.mark.filterwarnings("ignore:the chosen candidate did not converge")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_final_fit_that_does_not_converge_is_heard(n_jobs):
    def stalled(part, alpha):
        warnings.warn("stalled", CatoptWarning, stacklevel=1)
        return replace(ridge_fit(part, alpha), converged=False)

    with pytest.warns(CatoptWarning, match="stalled"):
        tune(Problem(*draw()), [ALPHAS], path_of(stalled), n_jobs=n_jobs)


def test_folds_keep_groups_whole_and_skip_weightless_rows():
    X, y = draw()
    groups, weights = np.arange(len(y)) % 7, (np.arange(len(y)) % 5 > 0).astype(float)
    problem, left = Problem(X, y, sample_weight=weights), groups[weights > 0]
    for cv in (3, GroupKFold(3)):
        splits = make_splits(problem, cv, groups)
        assert sorted(np.concatenate([test for _, test in splits])) == list(range(len(left)))
        assert all(not set(left[train]) & set(left[test]) for train, test in splits)


def test_folds_are_stratified_for_two_classes():
    problem = Problem(draw(n=40)[0], np.arange(40) < 5, family="binomial")
    assert [problem.y[test].sum() for _, test in make_splits(problem, 5)] == [1] * 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 1}, "at least 2 folds"),
        ({"cv": "bic"}, "set criterion"),
        ({"cv": [([0, 1], [99])]}, "cannot split"),
        ({"cv": []}, "training and test rows"),
        ({"cv": GroupKFold(2)}, "groups"),
        ({"groups": [1, 2]}, "43 labels"),
        ({"groups": [1] * 43}, "1 group"),
        ({"criterion": "dic"}, "unknown criterion"),
        ({"criterion": "bic", "one_se": True}, "no standard error"),
        ({"scoring": "misclassification"}, "binomial"),
        ({"patience": 0}, "patience"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        tune(Problem(*draw()), [ALPHAS], ridge_path, **options)


def test_a_validation_label_outside_the_classes_is_named():
    X = draw(n=4)[0]
    problem = Problem(X, ["no", "yes", "no", "yes"], family="binomial")
    assert HeldOut.encode(problem, X, ["yes"] * 4).y.tolist() == [1] * 4
    with pytest.raises(InputError, match="'maybe' in row 2"):
        HeldOut.encode(problem, X, ["no", "yes", "maybe", "yes"])
