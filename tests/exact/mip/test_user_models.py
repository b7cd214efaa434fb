"""`MipModel` honours all that a user's model says, or refuses it by name."""

import itertools

import numpy as np
import pandas as pd
import pytest
from pyomo import environ as pyo
from pyomo import gdp

import catopt
from catopt import InputError, MipModel, SolverError
from tests.exact.mip.helpers import (
    EVERY_SOLVER,
    GLPK,
    PENALTY,
    SOLVERS,
    empty,
    small_problem,
    table,
)
from tests.oracles import brute_force

X, Y = table((3,))
PROBLEM = catopt.Problem(X, Y, categorical="all")
OPTIMUM = brute_force(PROBLEM, PENALTY)[0]
every_solver = pytest.mark.parametrize("solver", SOLVERS)


def objective(beta, y=Y, penalty=PENALTY):
    beta = np.array(beta, dtype=float)
    paid = penalty.lam * len(set(beta)) + penalty.lam0 * np.count_nonzero(beta)
    return np.var(y - beta[X.f0]) + paid


def assert_optimal(result, optimum, status="optimal_given_m"):
    """The status is "optimal" if M was given, or if the bound of presolve suffices."""
    assert result.status == status
    assert result.lower_bound <= optimum + 1e-9 * abs(optimum)
    assert result.upper_bound == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("solver", [*SOLVERS, GLPK])
@pytest.mark.parametrize(
    ("domain", "values"),
    [
        (pyo.Integers, range(-3, 4)),
        (pyo.Binary, [0, 1]),
        (pyo.NegativeIntegers, [-3, -2, -1]),
        (pyo.RangeSet(-1, 0), [-1, 0]),
    ],
    ids=["integers", "binary", "negative", "range"],
)
def test_whole_coefficients(solver, domain, values):
    mip = MipModel(PROBLEM, PENALTY, big_m=3.5)
    for variable in mip.model.beta.values():
        variable.domain = domain
    result = mip.solve(solver)
    assert_optimal(result, min(map(objective, itertools.product(values, repeat=3))), "optimal")
    assert set(result.solution.beta) <= set(values)
    assert objective(result.solution.beta) == pytest.approx(result.upper_bound)


@every_solver
def test_large_whole_coefficients_are_solved_or_refused(solver):
    def solved(scale):
        problem = catopt.Problem(X, scale * Y, categorical="all")
        mip = MipModel(problem, PENALTY.scaled(scale**2))
        mip.model.beta.domain = pyo.Integers
        return mip.solve(solver)

    result = solved(1e4)
    assert_optimal(result, 1e8 * OPTIMUM, "optimal")
    assert np.array_equal(result.solution.beta, result.solution.beta.round())
    with pytest.raises(InputError, match=r"beta\[0\] is an integer, and too large"):
        solved(1e9)


@every_solver
@pytest.mark.parametrize("how", ["fixed", "bounded", "integer"])
def test_a_cluster_takes_the_exact_value_of_its_restricted_member(solver, how):
    mip = MipModel(PROBLEM, PENALTY)
    mip.model.one = pyo.Constraint(expr=mip.n_clusters("f0") <= 1)
    member, value = mip.coef("f0", 1), 1 if how == "integer" else 0.1
    member.bounds = (0.1, 0.1 if how == "bounded" else 1.5)
    if how == "fixed":
        member.fix(value)
    elif how == "integer":
        member.domain = pyo.Integers
    result = mip.solve(solver)
    assert result.solution.beta.tolist() == [value] * 3
    assert_optimal(result, objective([value] * 3))


def test_a_start_that_breaks_a_domain_is_not_returned():
    mip = MipModel(PROBLEM, PENALTY)
    mip.model.count = pyo.Var(domain=pyo.Integers)
    mip.model.count.set_value(0.5, skip_validation=True)
    assert mip.solve("highs", time_limit=0).solution is None


@pytest.mark.parametrize(
    "domain",
    [
        lambda: pyo.Set(initialize=[-3, 0, 3]),
        lambda: pyo.Set(initialize=[0, 1, 3]),
        lambda: pyo.RangeSet(0.5, 2.5, 1),
        lambda: pyo.RangeSet(0, 0) | pyo.RangeSet(1, 3, 0),
        lambda: pyo.Set(initialize=[]),
    ],
)
@pytest.mark.parametrize("ours", [True, False])
def test_a_domain_with_steps_or_gaps_is_refused_by_name(domain, ours):
    mip = MipModel(PROBLEM, PENALTY)
    mip.model.allowed, mip.model.z = domain(), pyo.Var()
    (mip.coef("f0", 0) if ours else mip.model.z).domain = mip.model.allowed
    with pytest.raises(InputError, match=r"domain of beta\[0\]" if ours else "domain of z"):
        mip.solve("highs")


def test_impossible_fixed_values_and_bounds_are_named():
    def spoilt(change):
        mip = MipModel(PROBLEM, PENALTY)
        mip.model.z = pyo.Var(domain=pyo.Integers, bounds=(0, 5))
        change(mip.model.z)
        return mip.solve("highs")

    for change in [
        lambda z: z.fix(0.5, skip_validation=True),
        lambda z: z.fix(7, skip_validation=True),
        lambda z: z.setlb(6),
        lambda z: setattr(z, "bounds", (0.2, 0.8)),
    ]:
        with pytest.raises(SolverError, match=r"infeasible.* z"):
            spoilt(change)
    with pytest.raises(InputError, match="z is fixed at None"):
        spoilt(lambda z: z.fix())


@every_solver
@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers], ids=str)
@pytest.mark.parametrize("centre", [5, -1000.25])
def test_the_square_of_a_free_variable(solver, domain, centre):
    mip = MipModel(PROBLEM, PENALTY)
    mip.model.t = pyo.Var(domain=domain)
    mip.model.objective.expr += (mip.model.t - centre) ** 2
    nearest = centre if domain is pyo.Reals else round(centre)
    assert_optimal(mip.solve(solver), OPTIMUM + (nearest - centre) ** 2)
    assert mip.model.t.value == pytest.approx(nearest, abs=0.02)


@pytest.mark.parametrize("solver", EVERY_SOLVER)
def test_a_square_that_bounds_a_linear_term_through_a_constraint(solver):
    mip = MipModel(PROBLEM, PENALTY)
    model = mip.model
    model.t, model.s = pyo.Var(), pyo.Var()
    model.tie = pyo.Constraint(expr=model.s == model.t + 1)
    model.objective.expr += (model.t - 2) ** 2 - 40 * model.s  # least at t = 22
    assert_optimal(mip.solve(solver), OPTIMUM + 400 - 40 * 23)


@pytest.mark.parametrize("solver", EVERY_SOLVER)
def test_an_unbounded_model_is_called_that(solver):
    mip = MipModel(PROBLEM, PENALTY)
    mip.model.t = pyo.Var()
    mip.model.objective.expr += mip.model.t
    with pytest.raises(SolverError, match="the model is unbounded:"):
        mip.solve(solver)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda a, b: a * b, "squares of variables"),
        (lambda a, b: (a - b) ** 2, "set a new variable"),
        (lambda a, b: -(a**2), "positive"),
        (lambda a, b: abs(a), "squares of variables"),
        (lambda a, b: np.nan * a, "missing or infinite"),
    ],
)
def test_other_terms_in_the_objective_are_refused(term, message):
    mip = MipModel(PROBLEM, PENALTY)
    mip.model.objective.expr += term(mip.coef("f0", 0), mip.coef("f0", 1))
    with pytest.raises(InputError, match=message):
        mip.solve("highs")


def test_an_objective_that_was_replaced():
    mip = MipModel(PROBLEM, PENALTY)
    doubled = 2 * mip.model.objective.expr
    mip.model.del_component("objective")
    with pytest.raises(InputError, match="one objective"):
        mip.solve("highs")
    mip.model.objective = pyo.Objective(expr=doubled)
    assert_optimal(mip.solve("highs"), 2 * OPTIMUM)


@every_solver
def test_binaries_that_the_solution_does_not_use_get_a_note(solver):
    flat = catopt.Problem(pd.DataFrame({"f": list("aabbcc")}), [1.0, 2, 1, 2, 1, 2])
    mip = MipModel(flat, PENALTY, big_m=1)
    assert not mip.solve(solver).notes
    mip.model.three = pyo.Constraint(expr=mip.n_clusters("f") == 3)
    result = mip.solve(solver)
    assert_optimal(result, 0.25 + 3 * PENALTY.lam, "optimal")
    assert result.solution.objective == pytest.approx(0.25 + PENALTY.lam)
    assert "in 'f', n_clusters is 3, and the solution has 1" in result.notes[0]
    mip.model.three.deactivate()
    mip.model.tie = pyo.Constraint(expr=mip.coef("f", "a") == 0)
    mip.nonzero("f", "a").fix(1)
    assert "nonzero is 1" in mip.solve(solver).notes[0]


@every_solver
def test_logical_constraints_once_they_are_transformed(solver):
    mip = MipModel(PROBLEM, PENALTY)
    model = mip.model
    model.used, model.spare = pyo.BooleanVar(range(3)), pyo.BooleanVar()
    for k in range(3):
        model.used[k].associate_binary_var(mip.nonzero("f0", k))
    model.few = pyo.LogicalConstraint(expr=pyo.atmost(1, *model.used.values()))
    with pytest.raises(InputError, match=r"few.*core\.logical_to_linear"):
        mip.solve(solver)
    pyo.TransformationFactory("core.logical_to_linear").apply_to(model)
    assert mip.solve(solver).solution.beta.nonzero()[0].tolist() == [1]
    assert [each.value for each in model.used.values()] == [False, True, False]
    model.used[1].fix(False)
    assert mip.solve(solver).solution.beta[1] == 0


def test_a_disjunction_once_it_is_transformed():
    mip = MipModel(PROBLEM, PENALTY)
    first, second = mip.coef("f0", 0), mip.coef("f0", 1)
    mip.model.either = gdp.Disjunction(expr=[[first - second >= 0.5], [second - first >= 2.5]])
    with pytest.raises(InputError, match=r"gdp\.bigm"):
        mip.solve("highs")
    pyo.TransformationFactory("gdp.bigm").apply_to(mip.model)
    result = mip.solve("highs")
    assert result.status == "optimal_given_m"
    assert result.solution.beta[1] - result.solution.beta[0] == pytest.approx(2.5)


def test_what_is_deactivated_does_not_count():
    mip = MipModel(PROBLEM, PENALTY)
    block = mip.model.extra = pyo.Block()
    block.z = pyo.Var(domain=pyo.RangeSet(0, 6, 3))
    block.none = pyo.Constraint(expr=mip.n_clusters("f0") <= 1)
    block.deactivate()
    mip.model.sos = pyo.SOSConstraint(var=mip.model.beta, sos=1)
    mip.model.sos.deactivate()
    assert_optimal(mip.solve("highs"), OPTIMUM, "optimal")


@every_solver
def test_our_own_rows_and_fixed_values_can_be_switched_off(solver):
    mip = MipModel(PROBLEM, PENALTY, strengthened=False)
    for block in mip.model.term.values():
        block.fusion.deactivate()
    mip.model.support.deactivate()
    mip.model.term[0].new_value[0].unfix()
    within_levels = np.var(Y - pd.Series(Y).groupby(X.f0).transform("mean"))
    assert_optimal(mip.solve(solver), within_levels)


def test_a_floor_that_no_longer_holds_is_not_used():
    mip = MipModel(PROBLEM, catopt.L0Fusion(5.0), strengthened=False)
    mip.model.term[0].new_value[0].unfix()
    assert_optimal(mip.solve("highs"), np.var(Y))


def test_a_poor_start_does_not_coarsen_the_tolerances():
    X, y = table((3, 2))
    problem = catopt.Problem(X, y + 20 * X.f1, categorical="all")
    result = MipModel(problem, PENALTY, start=empty(problem)).solve("highs")
    assert_optimal(result, brute_force(problem, PENALTY)[0], "optimal")


def test_a_baseline_cannot_be_fixed_elsewhere():
    mip = MipModel(small_problem((3,), baseline={"f0": 1}), PENALTY)
    mip.coef("f0", 1).fix(1, skip_validation=True)
    with pytest.raises(SolverError, match=r"beta\[1\] is fixed at 1"):
        mip.solve("highs")
