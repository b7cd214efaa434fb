"""`MipModel.solve` under constraints: repaired starts, what carries over, and the result."""

import itertools
import json
import os
import signal
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot
from pyomo import environ as pyo

import catopt
from catopt import InputError, MipModel, MipResult, datasets, plots
from catopt.exact.mip.editable import search
from catopt.exact.mip.editable.search import ModelSearch
from catopt.exact.mip.editable.state import ModelState
from catopt.exact.mip.solvers.session import Session
from tests.exact.mip.helpers import EVERY_SOLVER, PENALTY, empty, small_problem, table
from tests.oracles import brute_force, tiny_problem

PROBLEM = small_problem((4, 3))
FREE_OPTIMUM = brute_force(PROBLEM, PENALTY)[0]


def constrain(mip, kind, column="f0"):
    """Add a constraint. Returns the same in terms of flat coefficients."""
    term = mip.problem.schema.position(column)
    levels, span = mip.problem.schema.factors[term].levels, mip.problem.layout.span(term)
    rows = mip.model.user = pyo.ConstraintList()
    if kind == "cap":
        rows.add(mip.n_clusters(column) <= 2)
        return lambda beta: len(set(beta[span])) <= 2
    if kind == "tie":
        rows.add(mip.apart(column, levels[0], levels[-1]) == 0)
        return lambda beta: beta[span][0] == beta[span][-1]
    for before, after in itertools.pairwise(levels):
        rows.add(mip.coef(column, before) >= mip.coef(column, after))
    return lambda beta: (np.diff(beta[span]) <= 0).all()


@pytest.fixture
def no_search(monkeypatch):
    """Leaves the repair and the unconstrained bound to do all the work."""
    monkeypatch.setattr(ModelSearch, "solve_whole", lambda self, session: None)


@pytest.mark.parametrize("solver", EVERY_SOLVER)
@pytest.mark.parametrize("kind", ["cap", "monotone"])
def test_every_solver_reaches_the_constrained_optimum(solver, kind):
    mip = MipModel(PROBLEM, PENALTY)
    allows = constrain(mip, kind)
    result, optimum = mip.solve(solver), brute_force(PROBLEM, PENALTY, allows)[0]
    assert (result.status, allows(result.solution.beta)) == ("optimal_given_m", True)
    assert FREE_OPTIMUM < result.lower_bound <= optimum == pytest.approx(result.upper_bound)


def suits_the_mip(problem, penalty):
    try:
        MipModel(problem, penalty)
    except InputError:  # one M cannot serve columns of such different scales
        return False
    layout = problem.layout
    return layout.starts[1] > 1 and layout.size <= 9 and layout.penalized[0]


@pytest.mark.parametrize("seed", range(int(os.environ.get("CATOPT_TINY_PROBLEMS", 45)) // 3))
def test_no_bound_passes_a_constrained_optimum(seed, monkeypatch):
    problem, penalty = tiny_problem(seed)
    if not suits_the_mip(problem, penalty):
        problem, penalty = small_problem((4, 3), seed=seed), PENALTY
    monkeypatch.setattr(ModelState, "known", lambda self: [empty(problem, penalty).beta])
    mip = MipModel(problem, penalty)
    optimum, beta = brute_force(problem, penalty, constrain(mip, ["cap", "tie", "order"][seed % 3]))
    result, rounding = mip.solve("highs"), 1e-9 * optimum + 1e-13 * problem.moments.total
    assert result.upper_bound >= optimum * (1 - 1e-6) - rounding
    assert result.unconstrained_bound <= brute_force(problem, penalty)[0] + rounding
    if np.abs(beta).max() <= mip.big_m:
        assert result.lower_bound <= optimum + rounding
        assert result.upper_bound <= optimum * (1 + 2e-4) + rounding


@pytest.mark.parametrize("kind", ["cap", "tie", "monotone"])
def test_the_repair_alone_reaches_the_optimum_and_says_so(kind, no_search):
    mip = MipModel(PROBLEM, PENALTY)
    allows = constrain(mip, kind)
    result = mip.solve("highs")
    assert result.upper_bound == pytest.approx(brute_force(PROBLEM, PENALTY, allows)[0])
    assert result.lower_bound == pytest.approx(FREE_OPTIMUM, rel=1e-5)
    assert "the start breaks 'user', so it was repaired by freeing 'f0'," in result.notes[0]


def test_a_repair_follows_the_users_variables_to_their_terms(no_search):
    mip = MipModel(PROBLEM, PENALTY)
    mip.model.count = pyo.Var(bounds=(0, 1))
    mip.model.counts = pyo.Constraint(expr=mip.model.count == mip.n_clusters("f1"))
    result = mip.solve("highs")
    optimum = brute_force(PROBLEM, PENALTY, lambda beta: np.ptp(beta[4:]) == 0)[0]
    assert result.upper_bound == pytest.approx(optimum)
    assert "freeing 'f1'," in result.notes[0]


@pytest.mark.parametrize(
    "loosen",
    [
        lambda model: model.term[0].fusion.deactivate(),
        lambda model: [model.term[0].counting.__delitem__(k) for k in list(model.term[0].counting)],
        lambda model: [row.set_value(model.nonzero[0] >= 0) for row in model.support.values()],
        lambda model: setattr(model.term[0].apart, "domain", pyo.UnitInterval),
        lambda model: (
            [each.fix(0) for each in model.term[0].new_value.values()]
            and model.term[0].counting.clear()
        ),
        lambda model: setattr(model.objective, "expr", 0.5 * model.objective.expr),
    ],
    ids=["deactivated", "deleted", "replaced", "relaxed", "fixed", "objective"],
)
def test_nothing_carries_over_to_a_model_that_was_loosened(loosen):
    mip = MipModel(PROBLEM, PENALTY, start=catopt.certify(PROBLEM, PENALTY), strengthened=False)
    mip.solve("highs")
    loosen(mip.model)
    result = mip.solve("highs")
    assert (result.status, result.unconstrained_bound) == ("optimal_given_m", None)
    assert result.upper_bound < FREE_OPTIMUM - 1e-3
    assert any("do not carry over" in note for note in result.notes)


def test_only_a_certificate_of_the_same_problem_lends_its_bound(no_search):
    marked = replace(catopt.certify(PROBLEM, PENALTY), unconditional_bound=FREE_OPTIMUM + 1e-3)
    X, y = table((4, 3))
    for problem, penalty, is_lent in [
        (PROBLEM, PENALTY, True),
        (PROBLEM, PENALTY.scaled(0.9), False),
        (catopt.Problem(X, 0.9 * y, categorical="all"), PENALTY, False),
        (small_problem((4, 3), unpenalized=["f1"]), PENALTY, False),
    ]:
        mip = MipModel(problem, penalty, start=marked)
        constrain(mip, "monotone")
        assert (mip.solve("highs").unconstrained_bound == marked.unconditional_bound) == is_lent


@pytest.mark.parametrize("standardize", [False, True])
def test_cuts_hold_at_the_optimum_with_a_ridge_on_a_wide_column(standardize, monkeypatch):
    X, y = table((4, 3))
    X["x"] = 0.02 * (y + np.random.default_rng(0).normal(size=len(y)))
    penalty = catopt.L0Fusion(0.05, 0.02, 0.05, standardize=standardize)
    problem, cuts = catopt.Problem(X, y, categorical=["f0", "f1"]), []
    split = search.split_loss
    monkeypatch.setattr(search, "split_loss", lambda *a: cuts.append(split(*a)) or cuts[-1])
    mip = MipModel(problem, penalty)
    allows = constrain(mip, "monotone")
    seen = problem.standardized if standardize else problem
    result, optimum = mip.solve("highs"), brute_force(seen, penalty, allows)[0]
    assert (len(cuts[0][1]), result.status) == (3, "optimal_given_m")
    assert result.lower_bound <= optimum == pytest.approx(result.upper_bound)


def test_the_users_model_is_left_as_it_was():
    mip = MipModel(PROBLEM, PENALTY)
    constrain(mip, "cap")
    before = [each.name for each in mip.model.component_objects()], mip.model.objective.expr
    result = mip.solve("highs")
    assert [each.name for each in mip.model.component_objects()] == before[0]
    assert mip.model.objective.expr is before[1]
    assert pyo.value(mip.model.objective) == pytest.approx(result.upper_bound)


def test_the_death_of_the_repairs_solver_does_not_end_the_search(monkeypatch):
    solve, sessions = Session.solve, []

    def die_first(self, job):
        sessions.append(self)
        yield from solve(self, job) if len(sessions) > 1 else [("end", "killed")]

    mip = MipModel(small_problem((4,)), catopt.L0Fusion(0.002, 0.001), big_m=5)
    mip.model.cap = pyo.Constraint(expr=mip.n_clusters("f0") <= 2)
    monkeypatch.setattr(Session, "solve", die_first)
    assert mip.solve("highs").status == "optimal"
    assert sessions[0] is not sessions[-1]


def test_ctrl_c_keeps_the_result_so_far():
    mip, seen = MipModel(PROBLEM, PENALTY), []
    constrain(mip, "monotone")

    def press_ctrl_c(point):
        if point.upper_bound < np.inf and not seen:
            seen.append(point)
            signal.raise_signal(signal.SIGINT)

    result = mip.solve("highs", progress=press_ctrl_c)
    assert (result.status, result.upper_bound) == ("interrupted", seen[0].upper_bound)


@pytest.mark.parametrize("time_limit", [0, 60])
def test_a_result_is_summarised_saved_and_plotted(tmp_path, time_limit):
    mip = MipModel(PROBLEM, PENALTY)
    constrain(mip, "monotone")
    result = mip.solve("highs", time_limit)
    assert result.trace[-1][1:3] == (result.lower_bound, result.upper_bound)
    json.dumps(result.summary(), allow_nan=False)
    result.save(tmp_path / "result.json")
    loaded = MipResult.load(tmp_path / "result.json")
    assert (loaded.summary(), loaded.trace) == (result.summary(), result.trace)
    assert plots.bounds_over_time(loaded).lines
    if time_limit:
        assert np.array_equal(loaded.solution.beta, result.solution.beta)
        assert plots.fused_levels(loaded) is not None
    pyplot.close("all")
    with pytest.raises(InputError, match="not a catopt certificate"):
        catopt.Certificate.load(tmp_path / "result.json")


@pytest.mark.skipif("CATOPT_DATA" not in os.environ, reason="needs the bike sharing data")
@pytest.mark.parametrize(
    ("kind", "column", "known"), [("monotone", "weathersit", 14_913.1), ("three", "hr", 15_488.1)]
)
def test_the_bike_model(kind, column, known, monkeypatch, no_search):
    monkeypatch.setattr("catopt.exact.mip.editable.repair.Repair.search_terms", lambda *_: None)
    problem = datasets.load_bike(["hr", "weekday", "weathersit", "temp"]).problem()
    mip = MipModel(problem, catopt.L0Fusion(150, 15))
    if kind == "three":
        mip.model.few = pyo.Constraint(expr=mip.n_clusters(column) <= 3)
    else:
        constrain(mip, kind, column)
    result = mip.solve("highs")
    assert 14_899 <= result.lower_bound < result.upper_bound <= known


def test_the_model_cannot_be_swapped_for_one_that_the_bounds_do_not_know():
    mip = MipModel(PROBLEM, PENALTY)
    with pytest.raises(InputError, match="cannot be replaced"):
        mip.model = mip.model.clone()


def test_a_fixed_coefficient_under_a_ridge():
    results = []
    for presolve in (True, False):
        mip = MipModel(PROBLEM, catopt.L0Fusion(0.02, 0.01, 0.001))
        mip.coef("f0", 0).fix(0.3)
        results.append(mip.solve("highs", presolve=presolve))
    assert [result.status for result in results] == ["optimal_given_m"] * 2
    assert results[0].upper_bound == pytest.approx(results[1].upper_bound, rel=1e-4)


def test_a_point_with_a_binary_that_it_does_not_need_is_kept():
    mip = MipModel(PROBLEM, PENALTY)
    mip.model.paid = pyo.Constraint(expr=mip.apart("f1", 0, 2) + mip.nonzero("f1", 0) == 2)
    mip.model.tied = pyo.Constraint(expr=mip.coef("f1", 0) == mip.coef("f1", 2))
    found = mip.solve("highs").upper_bound
    assert mip.solve("highs", time_limit=0).upper_bound == pytest.approx(found)


def test_the_extremes_of_the_gap():
    mip = MipModel(PROBLEM, PENALTY)
    assert mip.solve("highs", gap=0).status == "optimal"
    mip.model.far = pyo.Constraint(expr=mip.coef("f0", 0) == 0.123)
    assert mip.solve("highs", gap=np.inf).solution.beta[0] == pytest.approx(0.123)
