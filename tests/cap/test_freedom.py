import numpy as np
import pytest

from catopt import Problem
from catopt.cap import CAP, degrees_of_freedom, exact_path, solve
from tests.cap.oracle import DISJOINT, NESTED, OVERLAPPING, make_case


def test_the_papers_count_agrees_with_monte_carlo():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 12)) + rng.normal(size=(20, 1))
    mean, penalty = X[:, :4] @ [0.5, 0.5, 0.2, 0], CAP(0.25, np.arange(12).reshape(3, 4), np.inf)
    centre, differences = solve(Problem(X, mean), penalty).predict(X), []
    for noise in rng.normal(size=(300, 20)):
        problem = Problem(X, mean + noise)
        fit = solve(problem, penalty)
        sizes = np.abs(fit.beta).reshape(3, 4)
        largest = sizes.max(axis=1, keepdims=True)
        df = degrees_of_freedom(problem, fit)
        assert df == 1 + (largest > 0).sum() + (sizes < largest).sum()
        differences.append(df - noise @ (fit.predict(X) - centre))  # the covariance of fit and y
    error = np.std(differences) / np.sqrt(len(differences))
    assert abs(np.mean(differences)) < 3 * error < 0.7


@pytest.mark.parametrize(
    ("groups", "norm"),
    [
        (None, 1),
        (None, 2),
        (DISJOINT, 1.5),
        (OVERLAPPING, 4),
        (OVERLAPPING, np.inf),
        (NESTED, np.inf),
    ],
)
def test_it_is_the_divergence_of_the_fit(groups, norm):
    case, penalty = make_case(5, n=16), CAP(0.07, groups, norm, standardize=groups is NESTED)
    problem = case.problem()
    fit, divergence = solve(problem, penalty, tol=1e-12), 0
    for row, nudge in enumerate(1e-5 * np.eye(16)):
        nudged = Problem(case.X, case.y + nudge, None, "gaussian", case.weights, case.offset)
        moved = solve(nudged, penalty, fit, tol=1e-12).linear_predictor(problem.data)
        divergence += (moved - fit.linear_predictor(problem.data))[row] / 1e-5
    assert degrees_of_freedom(problem, solve(problem, penalty)) == pytest.approx(
        divergence, abs=2e-3
    )


def test_it_runs_from_one_to_the_rank():
    case = make_case(0)
    path = exact_path(case.problem(), CAP(0, DISJOINT, np.inf))
    ends = [degrees_of_freedom(case.problem(), path.at(lam)) for lam in (path.lams[0], 0)]
    assert ends == [1, np.linalg.matrix_rank(case.dense()[0])]


def test_a_squared_euclidean_norm_is_the_ridge():
    case = make_case(0, levels=(), plain=True)
    problem, X = case.problem(), case.X.to_numpy()
    variances = np.linalg.eigvalsh(np.cov(X.T, bias=True))
    fit = solve(problem, CAP(0.5, [range(5)], overall_norm=2))
    assert degrees_of_freedom(problem, fit) == pytest.approx(1 + sum(variances / (variances + 1)))
