"""`MipModel`: added constraints."""

import numpy as np
import pandas as pd
import pytest
from pyomo import core as pyo

import catopt
from catopt import InputError, MipModel, SolverError
from tests.exact.mip.helpers import EVERY_SOLVER, PENALTY, SOLVERS, small_problem, table
from tests.oracles import brute_force


@pytest.mark.parametrize("solver", EVERY_SOLVER)
def test_with_no_constraint_it_is_the_problem(solver):
    problem = small_problem((3, 2))
    result = MipModel(problem, PENALTY).solve(solver, presolve=False)
    optimum = brute_force(problem, PENALTY)[0]
    assert (result.status, result.solver) == ("optimal_given_m", solver)
    assert result.lower_bound <= optimum == pytest.approx(result.solution.objective)
    assert "this model" in repr(result)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_zero_and_a_tie_equal_a_baseline_and_merged_levels(solver):
    X, y = table((4, 2))
    penalty = catopt.L0Fusion(0.05, 0)
    mip = MipModel(catopt.Problem(X, y, categorical="all"), penalty)
    mip.model.tie = pyo.Constraint(expr=mip.apart("f0", 0, 1) == 0)
    mip.nonzero("f0", 3).fix(0)
    result = mip.solve(solver)
    merged = catopt.Problem(X.replace({"f0": {1: 0}}), y, categorical="all", baseline={"f0": 3})
    optimum = brute_force(merged, penalty)[0]
    coef = result.solution.coef["f0"]
    assert (coef[0], coef[3], result.status) == (coef[1], 0, "optimal_given_m")
    assert result.lower_bound <= optimum == pytest.approx(result.solution.objective, rel=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("scale", [1, 1e-6, 1e9])
def test_a_constraint_on_coefficients_is_not_refitted_away(solver, scale):
    problem = catopt.Problem(pd.DataFrame({"f": list("aabb")}), scale * np.array([0, 0, 2, 2.0]))
    mip = MipModel(problem, PENALTY.scaled(scale**2))
    mip.model.cap = pyo.Constraint(expr=mip.coef("f", "b") - mip.coef("f", "a") <= scale)
    result = mip.solve(solver)
    assert np.ptp(result.solution.beta) == pytest.approx(scale, rel=1e-4)
    # Each row is out by a half; two clusters; one nonzero.
    assert result.upper_bound == pytest.approx((0.25 + 0.1 + 0.02) * scale**2, rel=1e-4)
    assert result.status == "optimal_given_m"


def test_constraints_may_rule_out_a_zero_cluster():
    problem = small_problem((3,))
    mip = MipModel(problem, PENALTY)
    mip.model.floor = pyo.Constraint(range(3), rule=lambda _, k: mip.coef("f0", k) >= 0.5)
    mip.model.few = pyo.Constraint(expr=mip.n_clusters("f0") <= 1)
    result = mip.solve("highs")
    assert result.solution.n_clusters == 1
    assert result.solution.beta.min() >= 0.5 - 1e-6
    assert result.upper_bound == pytest.approx(np.var(problem.y) + 0.05 + 3 * 0.02)


def test_added_variables_and_objective_terms():
    problem = small_problem((3, 2))
    mip = MipModel(problem, PENALTY)
    model = mip.model
    model.bought = pyo.Var(domain=pyo.Binary)
    model.buy = pyo.Constraint(range(2), rule=lambda m, k: mip.nonzero("f1", k) <= m.bought)
    model.objective.expr += 10 * model.bought
    result = mip.solve("highs")
    assert (result.status, model.bought.value) == ("optimal_given_m", 0)
    assert not result.solution.coef["f1"].any()
    assert result.solution.coef["f0"].any()


@pytest.mark.parametrize("solver", EVERY_SOLVER)
def test_impossible_constraints_are_reported(solver):
    mip = MipModel(small_problem((3,)), PENALTY, big_m=2)
    mip.model.far = pyo.Constraint(expr=mip.coef("f0", 0) >= 3)
    with pytest.raises(SolverError, match=r"infeasible.*M = 2"):
        mip.solve(solver)


def test_no_time_gives_the_start_only_if_it_is_feasible():
    mip = MipModel(small_problem(), PENALTY)
    result = mip.solve("highs", time_limit=0)
    assert result.status == "time_limit"
    assert result.solution.objective == pytest.approx(mip.start.objective)
    mip.model.far = pyo.Constraint(expr=mip.coef("f0", 0) == 0.123)
    result = mip.solve("highs", time_limit=0)
    assert (result.solution, result.status) == (None, "time_limit")


def test_what_cannot_be_done_is_refused(tmp_path):
    problem = small_problem(unpenalized=["f1"])
    mip = MipModel(problem, PENALTY)
    for call, message in [
        (lambda: MipModel(problem, catopt.Scope(0.1)), "L0Fusion"),
        (lambda: MipModel(problem, PENALTY, big_m=-1), "big_m"),
        (lambda: MipModel(problem, PENALTY, big_m=1e7), "too large"),
        (lambda: mip.coef("f0", 9), "no level"),
        (lambda: mip.nonzero("f1", 0), "unpenalised"),
        (lambda: mip.apart("f0", 1, 1), "two different"),
        (lambda: mip.write(tmp_path / "model.txt"), r"\.lp or \.mps"),
        (lambda: mip.solve("cplexx"), "unknown solver"),
        (lambda: mip.solve(time_limit=-1), "time_limit"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    mip.model.curved = pyo.Constraint(expr=mip.coef("f0", 0) ** 3 <= 1)
    with pytest.raises(InputError, match="curved is not linear or convex quadratic"):
        mip.solve()
    mip.model.curved.deactivate()
    mip.model.sos = pyo.SOSConstraint(var=mip.model.beta, sos=3)
    with pytest.raises(InputError, match="SOS constraint sos must be of type 1 or 2"):
        mip.solve()
