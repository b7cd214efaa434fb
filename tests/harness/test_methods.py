"""Each kind of method, done in this process."""

import time
from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import r2_score

import catopt
from catopt.datasets import Dataset
from catopt.harness import store
from tests.harness.studies import DATA, SOLVE, metrics_of, record_of, rows_of
from tests.oracles import brute_force

TINY = {"q": 2, "q_s": 1, "r2": 1, "n": 40}
HELD_OUT = {"validation": 60, "test": 80}
LAMS = [1.0, 0.1, 0.01, 0.001]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "mip", "solver": "highs", "start": "cold", "big_m": 5.0, "presolve": False},
        {"solver": "highs", "start": "scope", "big_m": "paper", "strengthened": False},
    ],
)
def test_certificates_reach_the_brute_force_optimum(options):
    problem = rows_of(TINY).train.problem()
    optimum = brute_force(problem, catopt.L0Fusion(0.03, 0.01))[0]
    record = record_of(TINY, None, {"type": "certify"} | options)
    found = record["metrics"]
    assert record["status"] == "optimal"
    assert found["objective"] == pytest.approx(optimum, rel=2e-4)
    assert found["lower_bound"] <= optimum * (1 + 1e-7)
    empty = problem.y.var() + 2 * 0.03
    assert (found["heuristic_objective"] == pytest.approx(empty)) == ("cold" in options.values())


def test_tuning_picks_the_best_validation_score_and_tests_on_other_rows():
    train, validation, test = rows_of(HELD_OUT)
    path = catopt.solve_path(train.problem(), [catopt.L0Fusion(lam, 0.01) for lam in LAMS])
    best = max(path, key=lambda fit: r2_score(validation.y, fit.predict(validation.X)))
    penalty = {"lam": {"values": LAMS}, "tune": "validation"}
    found = metrics_of(HELD_OUT, penalty, {"type": "solve", "algorithm": "descent"})
    assert found["test_r2"] == pytest.approx(r2_score(test.y, best.predict(test.X)))
    assert found["n_clusters"] == best.n_clusters
    error = best.predict(test.X) - test.signal
    assert found["prediction_error"] == pytest.approx(np.mean(error**2))
    assert found["model_error"] == pytest.approx(np.var(error))


def test_a_tuned_penalty_is_certified_where_the_heuristic_chose_it():
    penalty = {"lam": {"values": LAMS}, "tune": "bic"}
    solved = record_of(None, penalty, {"type": "solve"})
    certified = record_of(None, penalty, {"type": "certify"})
    assert certified["chosen"] == solved["chosen"]
    assert certified["metrics"]["heuristic_objective"] <= solved["metrics"]["objective"] + 1e-12


def test_a_path_is_stored_and_has_no_single_objective():
    record = record_of(None, {"lam": {"values": LAMS}}, {"type": "solve", "algorithm": "descent"})
    assert record["path"]["lam"] == LAMS
    assert record["metrics"]["path_adjusted_rand"] == 1
    assert "objective" not in record["metrics"]


@pytest.mark.parametrize(
    "method",
    [
        {"type": "lasso"},
        {"type": "oracle"},
        {"type": "ScopeRegressor", "n_lams": 8},
        {"type": "cap", "n_lams": 8, "tune": "bic"},
    ],
)
def test_methods_with_their_own_penalty_predict_well(method):
    assert metrics_of(HELD_OUT, None, method)["test_r2"] > 0.85


def test_the_oracle_has_the_least_model_error_on_the_cap_path():
    data = dict.fromkeys(DATA) | {"source": "cap_wavelet", "validation": 16}
    method = {"type": "cap", "groups": "hierarchy", "norm": np.inf, "n_lams": 12}
    errors = {
        (tune, algorithm): metrics_of(data, None, method | {"tune": tune, "algorithm": algorithm})[
            "model_error"
        ]
        for tune, algorithm in [("oracle", "auto"), ("oracle", "exact"), ("validation", "exact")]
    }
    assert errors["oracle", "auto"] == pytest.approx(errors["oracle", "exact"], rel=1e-4)
    assert errors["oracle", "exact"] <= errors["validation", "exact"]


def test_a_function_cannot_grade_itself():
    def boasts(problem, penalty):
        return replace(catopt.solve(problem, penalty, restarts=2), objective=0.0, loss=0.0)

    def pays_less(problem, penalty):
        return replace(boasts(problem, penalty), penalty=catopt.L0Fusion(0))

    def flat(problem, penalty):
        return boasts(problem, penalty).beta

    honest = metrics_of(None, None, SOLVE)["objective"]
    for function in (boasts, pays_less, flat):
        assert metrics_of(None, None, {"function": function})["objective"] == pytest.approx(honest)


def test_flat_logistic_coefficients_get_their_best_intercept():
    train = rows_of().train
    table = Dataset(train.X, np.where(train.y > 1, "high", "low"), "binomial")
    data = dict.fromkeys(DATA) | {"source": table}
    found = metrics_of(data, {"lam": 0.0}, {"function": lambda penalty: np.zeros(12)})
    share = np.mean(train.y > 1)
    assert found["objective"] == pytest.approx(-np.log(share**share * (1 - share) ** (1 - share)))


def test_a_function_that_spoils_its_rows_spoils_no_score():
    def vandal(train, penalty):
        train.y[:] = 0
        return np.zeros(12)

    expected = rows_of().train.y.var() + 3 * 0.03
    for _ in range(2):
        assert metrics_of(None, None, {"function": vandal})["objective"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda: None, "must return a Solution"),
        (lambda penalty: np.zeros(3), "flat coefficients"),
        (lambda: exit(3), "SystemExit"),
        (lambda problem, penalty: catopt.certify(problem, penalty.scaled(9)), "not for the run's"),
    ],
)
def test_a_wrong_answer_is_a_recorded_failure(function, message):
    record = record_of(None, None, {"function": function})
    assert record["outcome"] == "failed"
    assert message in record["error"]


def test_a_record_says_where_and_with_what_it_was_made():
    began = time.perf_counter()
    record = record_of()
    assert 0 < record["metrics"]["seconds"] < time.perf_counter() - began
    assert record["versions"]["numpy"] == np.__version__
    assert record["machine"]["cores"] >= 1
    assert store.unpack(record["solution"]).objective == record["metrics"]["objective"]
