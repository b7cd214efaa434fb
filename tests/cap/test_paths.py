import numpy as np
import pytest
from sklearn.linear_model import lars_path

from catopt import CatoptWarning, InputError, Problem
from catopt.cap import CAP, blasso_path, exact_path, lam_max, solve, solve_path, tree_groups
from tests.cap.oracle import DISJOINT, NESTED, OVERLAPPING, make_case


def knots_and_midpoints(path):
    return np.sort(np.concatenate([path.lams, (path.lams[1:] + path.lams[:-1]) / 2]))[::-1]


@pytest.mark.parametrize("groups", [None, DISJOINT, NESTED], ids=["columns", "disjoint", "nested"])
@pytest.mark.parametrize("shape", [{"n": 60}, {"n": 15, "levels": (12, 20, 3)}], ids=["n", "p"])
def test_the_exact_path_agrees_with_descent_at_and_between_its_knots(groups, shape):
    problem, penalty = make_case(1, **shape).problem(), CAP(1e-3, groups, np.inf)
    path = exact_path(problem, penalty)
    assert path.lams[0] == pytest.approx(lam_max(problem, penalty))
    assert len(path.lams) > 10 and (np.diff(path.lams) < 0).all()
    for fit in solve_path(problem, map(penalty.at, knots_and_midpoints(path))):
        exact = path.at(fit.penalty.lam)
        assert exact.objective == pytest.approx(fit.objective, rel=2e-8)
        np.testing.assert_allclose(
            exact.linear_predictor(problem.data), fit.linear_predictor(problem.data), atol=1e-4
        )


@pytest.mark.parametrize("seed", range(12))
def test_random_forests_have_no_duality_gap_even_with_ties(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.choice([8, 40]), 18
    X, y = rng.normal(size=(n, p)), rng.normal(size=n)
    if seed % 2:  # small integers and a repeated column make events coincide
        X, y = np.sign(X), np.round(y)
        X[:, 5] = X[:, 2]
    groups = tree_groups([rng.integers(max(node - 4, -1), node) for node in range(p)])
    weights = rng.integers(seed % 3 > 0, 3, p)
    penalty = CAP(0, groups, np.inf, weights, standardize=seed % 4 == 0)
    path = exact_path(Problem(X, y), penalty)
    assert path.lams[-1] == 0
    assert max(path.at(lam).duality_gap for lam in knots_and_midpoints(path)) < 1e-7


def test_norm_one_gives_the_knots_of_lars():
    case = make_case(0, n=20, n_numeric=30, levels=(), plain=True)
    X = case.X.to_numpy()
    lams, _, betas = lars_path(X - X.mean(axis=0), case.y - case.y.mean(), method="lasso")
    path = exact_path(case.problem(), CAP(0, [range(30)], norm=1))
    np.testing.assert_allclose(path.lams, lams, atol=1e-9)
    np.testing.assert_allclose(path.betas, betas.T, atol=1e-7)


@pytest.mark.parametrize(("groups", "end"), [(DISJOINT, 0.2), (NESTED, 0.03)])
def test_blasso_approaches_the_exact_path(groups, end):
    problem, penalty = make_case(1).problem(), CAP(end, groups, np.inf)
    exact, errors = exact_path(problem, penalty), []
    for step in (0.2, 0.05, 0.0125):
        path = blasso_path(problem, penalty, step)
        errors.append(max(path.at(x).objective - exact.at(x).objective for x in exact.lams))
    assert errors[2] < errors[1] / 3 < errors[0] / 9
    assert errors[2] < 1e-4


@pytest.mark.parametrize(
    ("family", "groups", "norm", "overall"),
    [
        ("gaussian", OVERLAPPING, 4, 2),
        ("gaussian", DISJOINT, np.inf, 1.2),
        ("binomial", OVERLAPPING, 2, 1),
        ("binomial", DISJOINT, 1, 3),
        ("binomial", DISJOINT, np.inf, 1.2),
    ],
)
def test_blasso_fits_any_convex_penalty(family, groups, norm, overall):
    case, penalty = make_case(1, family), CAP(0.05, groups, norm, overall_norm=overall)
    path = blasso_path(case.problem(), penalty, 0.04)
    for lam in (0.05, 0.2):
        fit, optimum = path.at(lam), case.optimum(penalty.at(lam))
        assert fit.objective == pytest.approx(case.value(fit))
        assert fit.objective == pytest.approx(optimum, abs=3e-4)
        assert (
            np.isnan(fit.duality_gap) if overall > 1 else fit.duality_gap >= fit.objective - optimum
        )


def test_paths_refuse_what_they_cannot_do():
    problem = make_case(0).problem()
    with pytest.raises(InputError, match="overlap in part"):
        exact_path(problem, CAP(0, OVERLAPPING, np.inf))
    with pytest.raises(InputError, match="norm=inf"):
        exact_path(problem, CAP(0, DISJOINT, 2))
    with pytest.raises(InputError, match="squared loss"):
        exact_path(make_case(0, "binomial").problem(), CAP(0, DISJOINT, np.inf))
    with pytest.raises(InputError, match="ends at lam"):
        exact_path(problem, CAP(0.1, DISJOINT, np.inf)).at(0.05)
    with pytest.raises(InputError, match="overall_norm=1"):
        solve_path(problem, [CAP(0.1, overall_norm=2)], algorithm="descent")
    with pytest.warns(CatoptWarning, match="after 3 steps"):
        blasso_path(problem, CAP(0), max_steps=3)


@pytest.mark.parametrize("algorithm", ["exact", "blasso"])
def test_paths_with_nothing_to_do(algorithm):
    case = make_case(0, plain=True)
    for y, penalty in [
        (0 * case.y, CAP(0.1, norm=1)),
        (case.y, CAP(99, norm=1)),
        (case.y, CAP(1, [])),
    ]:
        [fit] = solve_path(Problem(case.X, y), [penalty], algorithm=algorithm)
        assert fit.objective == pytest.approx(solve(Problem(case.X, y), penalty).objective)
