import _thread
import threading

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import catopt
from catopt import L0Fusion, Scope, datasets
from catopt.exact import budget, larger_m
from catopt.exact.tree import search
from catopt.heuristics import search as local_search
from catopt.model.objective import score
from tests.enumeration import awkward_problem
from tests.oracles import brute_force, tiny_problem


def simulated(n, q, levels, seed=0):
    return datasets.make_clusterlearn(n, q, 3, 2, levels - 4, 1.0, 0.2, seed).problem()


def test_the_block_bound_alone_closes_a_tall_problem():
    certificate = catopt.certify(simulated(2000, 20, 18), L0Fusion(0.03, 0.01), gap=1e-6)
    assert (certificate.status, certificate.method, certificate.big_m) == ("optimal", "bound", None)
    upper, lower = certificate.upper_bound, certificate.lower_bound
    assert certificate.net_gap == pytest.approx((upper - lower) / (upper - 20 * 0.03))


def test_branching_on_fusion_closes_what_the_bound_leaves():
    problem, penalty = simulated(70, 3, 7), L0Fusion(0.004)  # no lam0: support decides nothing
    root = catopt.certify(problem, penalty, "bound")
    tree = catopt.certify(problem, penalty, "branch", root, gap=1e-9)
    assert (root.status, tree.status, tree.big_m) == ("gap_remains", "optimal", None)
    assert root.lower_bound < tree.lower_bound <= root.upper_bound


def test_with_more_levels_than_rows_it_assumes_m_and_says_so():
    problem = simulated(300, 30, 12)
    certificate = catopt.certify(problem, L0Fusion(0.15, 0.15), time_limit=120)
    assert certificate.status == "optimal_given_m"
    ratio = certificate.big_m / np.abs(certificate.solution.beta).max()
    assert any(1 < ratio / 2**doublings < 1.3 for doublings in range(6))
    assert 30 * 0.15 <= certificate.unconditional_bound < certificate.lower_bound
    assert "conditional on M" in repr(certificate)
    recheck = catopt.verify(certificate, problem)
    assert (recheck.complete, len(recheck.unchecked)) == (True, 1)
    assert "assumes" in recheck.unchecked[0]


def test_a_full_heap_turns_the_search_depth_first(monkeypatch):
    monkeypatch.setattr(search, "MAX_TREE_BYTES", 1)
    problem, penalty = tiny_problem(56)
    certificate = catopt.certify(problem, penalty)
    assert (certificate.status, certificate.nodes > 10) == ("optimal", True)
    assert certificate.lower_bound <= brute_force(problem, penalty)[0] * (1 + 1e-9)


def test_no_time_gives_the_start_and_a_trivial_bound():
    problem, penalty = simulated(200, 4, 8), L0Fusion(0.05, 0.01)
    start = catopt.solve(problem, L0Fusion(0.5, 0.1))
    certificate = catopt.certify(problem, penalty, start=start, time_limit=0)
    assert (certificate.status, certificate.lower_bound) == ("time_limit", pytest.approx(0.2))
    assert np.array_equal(certificate.solution.beta, start.beta)


def test_ctrl_c_returns_the_best_so_far():
    problem, penalty = simulated(300, 12, 18), L0Fusion(0.002, 0.0005)
    timer = threading.Timer(0.3, _thread.interrupt_main)

    def interrupt_once_bounded(point):
        if point.lower_bound > 12 * 0.002 + 1e-6 and timer.ident is None:
            timer.start()

    certificate = catopt.certify(problem, penalty, progress=interrupt_once_bounded)
    assert (certificate.status, catopt.verify(certificate, problem).complete) == (
        "interrupted",
        True,
    )
    assert 12 * 0.002 < certificate.lower_bound < certificate.upper_bound


def test_nearly_collinear_columns_do_not_overstate_the_bound():
    rng = np.random.default_rng(0)
    x, hidden = rng.normal(size=(2, 60))
    X = pd.DataFrame({"f": rng.choice(list("abc"), 60), "x": x, "twin": x + 1e-9 * hidden})
    problem, penalty = catopt.Problem(X, hidden + 0.1 * rng.normal(size=60)), L0Fusion(0.01, 0.01)
    optimum = brute_force(problem, penalty)[0]
    assert optimum < 0.1  # only the difference of the twins explains y
    certificate = catopt.certify(problem, penalty)
    assert certificate.lower_bound <= optimum * (1 + 1e-6)
    assert any("collinear" in note for note in certificate.notes)


@pytest.mark.parametrize("seed", range(6))
def test_the_scope_bound_is_below_every_local_minimum(seed):
    rng = np.random.default_rng(seed)
    a, b, x = rng.integers(0, 4, 40), rng.integers(0, 3, 40), rng.normal(size=40)
    X, y = pd.DataFrame({"a": a, "b": b, "x": x}), (a > 1) + 0.3 * x + rng.normal(size=40)
    problem, penalty = (
        catopt.Problem(X, y, ["a", "b"]),
        Scope(0.05, 2 + 4 * seed, 0.05 * (seed % 2)),
    )
    certificate = catopt.certify(problem, penalty)
    for start in rng.normal(size=(3, 8)):
        local = optimize.minimize(lambda beta: score(problem, penalty, beta).objective, start)
        assert certificate.lower_bound <= local.fun
    assert certificate.gap == certificate.net_gap < 0.02
    recheck = catopt.verify(certificate, problem)
    assert (recheck.ok, recheck.unchecked) == (True, ())


def test_scope_with_nested_and_unpenalised_factors_is_certified():
    rng = np.random.default_rng(0)
    town = rng.integers(0, 12, 900)
    X = pd.DataFrame({"region": town // 4, "town": town, "year": rng.integers(0, 3, 900)})
    y = (town // 4 == 1) + (town == 2) + 0.2 * X.year + 0.5 * rng.normal(size=900)
    problem = catopt.Problem(X, y, "all", nested={"town": "region"}, unpenalized=["year"])
    certificate = catopt.certify(problem, Scope(0.02))
    recheck = catopt.verify(certificate, problem)
    assert (certificate.status, recheck.ok, recheck.unchecked) == ("optimal", True, ())


@pytest.mark.parametrize(
    ("family", "penalty", "options", "message"),
    [
        ("poisson", Scope(0.1), {"method": "mip"}, "needs L0Fusion"),
        ("gaussian", Scope(0.1), {"method": "mip"}, "needs L0Fusion"),
        ("gaussian", L0Fusion(0.1), {"method": "exact"}, "unknown method"),
        ("gaussian", L0Fusion(0.1), {"solver": "cplexx"}, "unknown solver"),
        ("gaussian", L0Fusion(0.1), {"n_jobs": 0}, "n_jobs must be"),
        ("gaussian", L0Fusion(0.1), {"gap": -1}, "gap must be"),
        ("gaussian", L0Fusion(0.1), {"big_m": 0}, "big_m must be"),
        ("gaussian", L0Fusion(0.1), {"time_limit": np.nan}, "time_limit must be"),
    ],
)
def test_refusals(family, penalty, options, message):
    problem = catopt.Problem(pd.DataFrame({"f": list("aabb")}), [0, 1, 0, 1], family=family)
    with pytest.raises(catopt.InputError, match=message):
        catopt.certify(problem, penalty, **options)


@pytest.mark.parametrize("seed", range(3))
def test_raw_powers_of_a_year_do_not_overstate_the_bound(seed):
    rng = np.random.default_rng(seed)
    year = rng.uniform(1990, 2020, 200)
    X = pd.DataFrame({f"year{power}": year**power for power in range(1, 6)})
    y = np.sin((year - 2005) / 4) + 0.05 * rng.normal(size=200)
    smooth = np.polynomial.Polynomial.fit(year, y, 5)(year)
    certificate = catopt.certify(catopt.Problem(X, y), L0Fusion(0.01))
    assert certificate.lower_bound <= np.mean((y - smooth) ** 2)


def test_an_m_that_the_solution_breaks_is_enlarged():
    certificate = catopt.certify(simulated(300, 30, 12), L0Fusion(0.15, 0.15), big_m=0.01)
    assert certificate.big_m > np.abs(certificate.solution.beta).max()
    assert "enlarged" in " ".join(certificate.notes)


def hidden_in_a_difference():
    """y needs two near copies, with coefficients far beyond any that a single column suggests."""
    rng = np.random.default_rng(11)
    n = int(rng.integers(30, 45))
    X = (rng.random((n, 32)) < 0.5) * 1.0
    X[:, 0] = rng.normal(size=n)
    X[:, 1] = X[:, 0] + 0.1 * rng.normal(size=n)
    y = 6 * (X[:, 0] - X[:, 1]) + X[:, 2] + 0.3 * rng.normal(size=n)
    frame = pd.DataFrame({f"v{j}": X[:, j] if j < 2 else X[:, j].astype(str) for j in range(32)})
    return catopt.Problem(frame, y), L0Fusion(0.04, 0.04)


def test_local_search_adds_correlated_columns_in_pairs():
    assert catopt.solve(*hidden_in_a_difference(), restarts=0).objective < 1.4307


def test_a_larger_m_finds_the_optimum_that_the_guess_cut_off(monkeypatch):
    monkeypatch.setattr(local_search, "promising_pairs", lambda *_: [])
    monkeypatch.setattr(larger_m, "extra_seconds", lambda *_: 600.0)
    problem, penalty = hidden_in_a_difference()

    def stop_once_found(point):
        if point.upper_bound < 1.4307:
            raise KeyboardInterrupt

    certificate = catopt.certify(problem, penalty, time_limit=20, progress=stop_once_found)
    assert certificate.heuristic_objective > 1.6
    assert certificate.lower_bound <= certificate.upper_bound < 1.4307


def test_a_given_m_is_not_enlarged_while_it_covers_the_solution():
    certificate = catopt.certify(simulated(300, 30, 12), L0Fusion(0.15, 0.15), big_m=3.0)
    assert (certificate.status, certificate.big_m) == ("optimal", 3.0)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("in_column", [False, True])
def test_a_nearly_weightless_outlier_counts_the_same_in_any_row(order, in_column):
    rng, group = np.random.default_rng(0), np.arange(41) % 2
    x, weights = rng.normal(size=41), np.ones(41)
    y = group + x + 0.1 * rng.normal(size=41)
    ordinary = catopt.Problem(pd.DataFrame({"g": group, "x": x})[1:], y[1:], ["g"])
    (x if in_column else y)[0], weights[0] = 1e17, 1e-44
    X = pd.DataFrame({"g": group, "x": x})[::order]
    problem = catopt.Problem(X, y[::order], ["g"], sample_weight=weights[::order])
    found = catopt.certify(problem, L0Fusion(0.01))
    assert found.upper_bound == pytest.approx(brute_force(ordinary, L0Fusion(0.01))[0])
    assert (found.status, catopt.verify(found, problem).failures) == ("optimal", ())


def test_a_bound_that_is_left_out_at_many_nodes_gives_one_note(monkeypatch):
    monkeypatch.setattr(budget, "MAX_ORDER", 3)
    certificate = catopt.certify(simulated(60, 3, 8), L0Fusion(0.01, 0.01), time_limit=0.5)
    assert certificate.nodes > 3
    assert sum("was left out" in note for note in certificate.notes) == 1


def test_the_gap_in_clusters_and_the_exact_optimum():
    problem, penalty = simulated(70, 3, 7), L0Fusion(0.004)
    root, exact = (catopt.certify(problem, penalty, method, gap=0) for method in ("bound", "auto"))
    assert root.cluster_gap == pytest.approx((root.upper_bound - root.lower_bound) / 0.004)
    assert root.summary()["cluster_gap"] == root.cluster_gap > 0.1
    assert f"cluster_gap={root.cluster_gap:.2g}" in repr(root)
    assert (exact.status, exact.big_m, exact.net_gap <= 1e-9) == ("optimal", None, True)
    assert catopt.certify(problem, L0Fusion(0, 0.1), "bound").cluster_gap is None


@pytest.mark.parametrize("penalty", [L0Fusion(0.004, 0.001), L0Fusion(0.3, 0.3)])
def test_threads_prove_the_same_optimum(penalty):
    problem = simulated(70, 3, 7) if penalty.lam < 0.1 else simulated(120, 7, 10)
    one, two = (catopt.certify(problem, penalty, big_m=4, gap=0, n_jobs=n) for n in (None, 2))
    assert (two.status, two.nodes > 3) == ("optimal", True)
    assert two.upper_bound == pytest.approx(one.upper_bound, rel=1e-8)
    assert catopt.verify(two, problem).complete


@pytest.mark.parametrize("ridge", [0, 1e-3])
def test_one_aliased_level_costs_the_other_levels_nothing(ridge):
    rng = np.random.default_rng(0)
    work, job = rng.integers(0, 8, (2, 4000))
    job = np.where(work == 0, 8, job)  # both are unknown together
    y = work % 2 + job % 3 + rng.normal(size=4000)
    problem = catopt.Problem(pd.DataFrame({"work": work, "job": job}), y, "all")
    assert catopt.certify(problem, L0Fusion(0.01, 0, ridge), "bound").cluster_gap < 0.5


def test_the_search_for_scope_ends_where_a_factor_has_too_many_orders():
    found = catopt.certify(simulated(150, 3, 20), Scope(0.02), gap=0, time_limit=600)
    assert found.status == "gap_remains"
    assert "orders" in " ".join(found.notes)


def test_a_weightless_level_does_not_upset_scope():
    problem = awkward_problem(1011)[0]
    assert problem.layout.level_weights.min() < 1e-24
    assert catopt.verify(catopt.certify(problem, Scope(0.0127, 0.1, 0.089)), problem).ok
