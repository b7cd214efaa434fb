import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression

import catopt
from catopt import CatoptWarning, InputError, Problem
from catopt.cap import CAP, CAPSolution, lam_grid, lam_max, solve, solve_path
from catopt.cap.objective import CAPObjective
from tests.cap.oracle import DISJOINT, NESTED, OVERLAPPING, Case, make_case

FAMILIES = ["gaussian", "binomial"]
TALL, WIDE = {"n": 120}, {"n": 25, "levels": (14, 20, 3)}


def assert_optimal(case, solution):
    optimum = case.optimum(solution.penalty)
    assert solution.converged
    assert solution.objective == pytest.approx(case.value(solution), rel=1e-10)
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert solution.objective - solution.duality_gap <= optimum * (1 + 1e-12)
    assert solution.duality_gap <= 1.001e-8 * solution.objective


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("norm", [1, 1.5, 2, 4, np.inf])
@pytest.mark.parametrize("groups", [DISJOINT, OVERLAPPING], ids=["disjoint", "overlapping"])
def test_objective_matches_cvxpy(family, norm, groups):
    shape = TALL if (family == "gaussian") ^ (groups is DISJOINT) ^ (norm in (1.5, 4)) else WIDE
    case = make_case(1, family, **shape)
    problem, penalty = case.problem(), CAP(1, groups, norm)
    assert problem.is_tall == (shape is TALL)
    assert_optimal(case, solve(problem, penalty.at(0.05 * lam_max(problem, penalty))))


def random_penalty(case, rng):
    """Any groups, which usually leave a numeric column unpenalised."""
    names = [name for name in case.X if name != "x4"]
    groups = [list(rng.choice(names, rng.integers(1, 5), replace=False)) for _ in range(5)]
    groups += [[name] for name in names if name.startswith("f")]
    norms = rng.choice([1, 1.5, 2, 3, np.inf], len(groups))
    weights = rng.uniform(0.3, 2, len(groups))
    return CAP(10 ** rng.uniform(-2.5, -1), groups, norms, weights, bool(rng.integers(2)))


@pytest.mark.parametrize("seed", range(8))
def test_mixed_norms_weights_and_unpenalised_columns(seed):
    case = make_case(seed, FAMILIES[seed % 2], n=80)
    assert_optimal(case, solve(case.problem(), random_penalty(case, np.random.default_rng(seed))))


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_far_from_the_optimum(seed):
    rng, case = np.random.default_rng(seed), make_case(seed, FAMILIES[seed % 2], n=80)
    problem, penalty = case.problem(), random_penalty(case, rng)
    best, objective = solve(problem, penalty), CAPObjective(problem, penalty)
    centre, optimum = objective.point(best), case.optimum(penalty)
    for spread in [3, 0.3, 0.03, 1e-3, 1e-6]:
        beta = centre.beta + spread * rng.normal(size=len(centre.beta))
        point = objective.loss.at(beta, centre.intercept + spread)
        lower = objective.bound(point, penalty.lam, 1e-9).value
        assert lower <= optimum * (1 + 1e-12)
    assert lower > 0.9 * optimum


@pytest.mark.parametrize("norm", [2, 4])
def test_separating_unpenalised_levels_warn_and_stay_finite(norm):
    case = make_case(2, "binomial", n=20, levels=(12, 20, 3))
    with pytest.warns(CatoptWarning, match="separate the classes"):
        assert_optimal(case, solve(case.problem(), CAP(0.0055, NESTED, norm)))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("groups", "norm"), [(None, 2), (OVERLAPPING, 2), (NESTED, np.inf)])
def test_lam_max_is_where_the_first_group_enters(family, groups, norm):
    problem, penalty = make_case(3, family, n=150).problem(), CAP(1, groups, norm)
    top, penalised = lam_max(problem, penalty), CAPObjective(problem, penalty).groups.members
    assert not solve(problem, penalty.at(top)).beta[penalised].any()
    assert solve(problem, penalty.at(0.999 * top)).beta[penalised].any()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("groups", [None, OVERLAPPING])
def test_a_warm_path_has_the_objectives_and_exact_zeros_of_cold_fits(family, groups):
    problem = make_case(4, family, **WIDE).problem()
    grid = lam_grid(problem, CAP(1, groups), 12, 0.02)
    grid += [grid[3], CAP(grid[5].lam, groups, np.inf)]
    for warm, penalty in zip(solve_path(problem, grid), grid, strict=True):
        cold = solve(problem, penalty)
        assert warm.penalty == penalty
        assert warm.objective == pytest.approx(cold.objective, rel=2e-8)
        assert np.array_equal(problem.layout.used(warm.beta), problem.layout.used(cold.beta))
    assert len(solve_path(problem, grid, stop=lambda fits: len(fits) == 3)) == 3


def test_numeric_columns_get_the_lasso_by_default():
    case = make_case(0, n=30, n_numeric=60, levels=(), plain=True)
    lasso = Lasso(0.1, tol=1e-12, max_iter=10**5).fit(case.X, case.y)
    beta = solve(case.problem(), CAP(0.1)).beta
    np.testing.assert_allclose(beta, lasso.coef_, atol=1e-6)
    assert np.array_equal(beta == 0, lasso.coef_ == 0)


@pytest.mark.parametrize("penalty", [CAP(0), CAP(1, []), CAP(1, group_weights=0)])
def test_no_penalty_is_the_plain_fit(penalty):
    case = make_case(0, "binomial", n=300, plain=True)
    matrix = case.dense()[0]
    logistic = LogisticRegression(C=1e12, tol=1e-10, max_iter=5000).fit(matrix, case.y)
    fitted = solve(case.problem(), penalty).predict(case.X)
    np.testing.assert_allclose(fitted, logistic.predict_proba(matrix)[:, 1], atol=1e-4)
    fitted = solve(Problem(case.X, case.y), penalty).predict(case.X)
    np.testing.assert_allclose(fitted, LinearRegression().fit(matrix, case.y).predict(matrix))


def test_a_baseline_level_is_a_dropped_dummy():
    case = make_case(0, levels=(4,), n_numeric=1, plain=True)
    dummies = pd.get_dummies(case.X, drop_first=True, dtype=float)
    held = solve(case.problem(baseline={"f0": "level000"}), CAP(0.02))
    dropped = solve(Problem(dummies, case.y), CAP(0.02, [[0], [1, 2, 3]]))
    assert held.coef["f0"].iloc[0] == 0
    assert held.objective == pytest.approx(dropped.objective, rel=1e-8)


def test_the_problem_can_leave_columns_unpenalised():
    case = make_case(0)
    left_out = solve(case.problem(), CAP(0.1, [[name] for name in case.X if name != "f1"]))
    marked = solve(case.problem(unpenalized=["f1"]), CAP(0.1))
    assert marked.objective == pytest.approx(left_out.objective, rel=1e-8)


def test_groups_by_position_name_or_mapping_in_any_order():
    case = make_case(0)
    problem, names = case.problem(), list(case.X)
    sizes = [case.dense()[1].isin(group).sum() for group in OVERLAPPING]
    expected = solve(problem, CAP(0.05, OVERLAPPING, 2, np.sqrt(sizes))).objective
    positions = [[names.index(name) for name in reversed(group)] for group in OVERLAPPING[::-1]]
    named = dict(zip("abcde", OVERLAPPING, strict=True))
    weights = dict(zip("abcde", np.sqrt(sizes), strict=True))
    for penalty in (CAP(0.05, positions, 2, "sqrt"), CAP(0.05, named, {"a": 2}, weights)):
        assert solve(problem, penalty).objective == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e9, 0), (1, 1e9)])
@pytest.mark.parametrize("norm", [2, 4, np.inf])
def test_the_units_of_y_do_not_matter(scale, shift, norm):
    case = make_case(0, plain=True)
    plain = solve(case.problem(), CAP(0.1, OVERLAPPING, norm))
    moved = solve(Problem(case.X, scale * case.y + shift), CAP(0.1 * scale, OVERLAPPING, norm))
    assert moved.converged
    np.testing.assert_allclose(moved.beta / scale, plain.beta, atol=1e-5)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_constant_and_duplicated_columns(standardize, norm):
    case = make_case(0, plain=True)
    X = case.X.assign(x7=3.0, f7="same", x8=case.X["x0"], f8=case.X["f0"])
    case = Case(X, case.y, "gaussian", case.weights, None)
    penalty = CAP(0.03, None, norm, None, standardize)
    assert_optimal(case, solve(case.problem(), penalty))
    flat = solve(Problem(X, np.full(len(X), 2.5)), penalty)
    assert (flat.intercept, flat.objective, flat.beta.any()) == (2.5, 0, False)


def test_threads_share_a_problem():
    problem, penalty = make_case(0, "binomial").problem(), CAP(0.01, OVERLAPPING)
    with ThreadPoolExecutor(3) as pool:
        betas = list(pool.map(lambda _: solve(problem, penalty).beta, range(3)))
    assert all(np.array_equal(beta, solve(problem, penalty).beta) for beta in betas)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")
def test_the_kernel_answers_signals():
    problem = make_case(0, n=50, n_numeric=400, levels=()).problem()
    penalty = CAP(1e-7, [range(start, 400) for start in range(400)], 1.5)
    previous = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        # On a slow build, an early signal arrives while the groups are still being set up.
        for delay in (0.3, 1.0, 3.0):
            with pytest.raises(KeyboardInterrupt) as caught:
                signal.setitimer(signal.ITIMER_PROF, delay)
                solve(problem, penalty)
            if "cap_groups" in str(caught.traceback[-1].path):
                break
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
    assert "cap_groups" in str(caught.traceback[-1].path)


def test_a_solution_saves_and_loads(tmp_path):
    case = make_case(0, "binomial")
    solution = solve(case.problem(), CAP(0.02, DISJOINT, [np.inf, 2, 1, 4, np.inf], "sqrt"))
    solution.save(tmp_path / "fit.json")
    loaded = CAPSolution.load(tmp_path / "fit.json")
    assert (loaded.penalty, loaded.duality_gap) == (solution.penalty, solution.duality_gap)
    assert np.array_equal(loaded.predict(case.X, offset=0), solution.predict(case.X, offset=0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lam": -1}, "lam must be"),
        ({"groups": [["x0", "x11"]]}, "unknown column 'x11' in groups"),
        ({"groups": [[0, 99]]}, "position 99"),
        ({"groups": [0, 0, 1]}, "lists of column names"),
        ({"groups": [["x0"], []]}, "group 1 is empty"),
        ({"norm": 0.5}, "norm must be at least 1"),
        ({"norm": np.nan}, "norm must be at least 1"),
        ({"norm": [2, 2]}, "2 values, but there are 8 groups"),
        ({"group_weights": -1}, "group_weights must be"),
        ({"groups": {"a": ["x0"]}, "group_weights": {"b": 1}}, "unknown groups: 'b'"),
        ({"overall_norm": 0.5}, "overall_norm must be at least 1"),
    ],
)
def test_bad_penalties_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(make_case(0).problem(), CAP(**{"lam": 0.1, **arguments}))


def test_the_wrong_solver_is_named():
    case = make_case(0)
    with pytest.raises(InputError, match=r"catopt\.cap\.solve"):
        catopt.solve(case.problem(), CAP(0.1))
    with pytest.raises(InputError, match=r"must be CAP"):
        solve(case.problem(), catopt.Scope(0.1))


@pytest.mark.parametrize("standardize", [False, True, "numeric"])
def test_a_solution_can_be_rebased_and_priced(standardize):
    problem = make_case(0).problem()
    fit = solve(problem, CAP(0.02, standardize=standardize))
    assert fit.rebase({}).objective == pytest.approx(fit.objective)
    factor = problem.schema.factors[0]
    moved = fit.rebase({factor.name: factor.levels[1]})
    assert moved.coef[factor.name].iloc[1] == 0 and moved.objective > fit.objective
    assert moved.objective - moved.duality_gap == pytest.approx(fit.objective - fit.duality_gap)
    np.testing.assert_allclose(*(one.linear_predictor(problem.data) for one in (fit, moved)))
