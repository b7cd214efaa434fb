"""Indicator, SOS and convex quadratic constraints in a `MipModel`, against cvxpy."""

import itertools
from functools import cache

import cvxpy as cp
import numpy as np
import pyomo.core as pyo
import pytest
from pyomo.gdp import Disjunction

import catopt
from catopt.exact.mip.quadratic import cone_of
from tests.exact.mip.helpers import CBC, CPLEX, SOLVERS

NAMES, LAM0, BIG_M = ["a", "b", "c"], 0.05, 10.0
X = np.random.default_rng(0).normal(size=(40, 3))
Y = X @ [1.5, -1.0, 0.8] + np.random.default_rng(1).normal(size=40)
pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")


def ball(model, b):
    model.own = pyo.Constraint(expr=(b[0] - 0.2) ** 2 + (b[1] - b[2]) ** 2 <= 1 + 0.1 * b[2])


def nearly_linear(model, b):
    model.own = pyo.Constraint(expr=1e-7 * (b[0] ** 2 + b[1] ** 2) + b[0] - b[1] <= 0.5)


def cone(model, b):
    b[0].setlb(0)
    model.own = pyo.Constraint(expr=0.25 * b[0] ** 2 >= (b[1] + 0.1) ** 2 + b[2] ** 2 + 0.01)


def rotated(model, b):
    b[0].setlb(0)
    b[2].setlb(0)
    model.own = pyo.Constraint(expr=4 * b[1] ** 2 <= b[0] * b[2])


def sos(width):
    def add(model, b):
        model.own = pyo.SOSConstraint(rule=lambda _: ([b[0], b[2], b[1]], [1, 2, 3]), sos=width)

    return add


def either(model, b):
    model.own = Disjunction(expr=[[b[0] + 3 * b[1] >= 4.5], [b[0] == 0.5, b[2] <= 0.3]])


#: How to add it in Pyomo, and the convex pieces of what it allows.
CASES = {
    "ball": (ball, lambda b: [[(b[0] - 0.2) ** 2 + (b[1] - b[2]) ** 2 <= 1 + 0.1 * b[2]]]),
    "nearly linear": (
        nearly_linear,
        lambda b: [[1e-7 * cp.sum_squares(b[:2]) + b[0] - b[1] <= 0.5]],
    ),
    "cone": (cone, lambda b: [[cp.norm(cp.hstack([b[1] + 0.1, b[2], 0.1])) <= 0.5 * b[0]]]),
    "rotated": (rotated, lambda b: [[cp.quad_over_lin(2 * b[1], b[0]) <= b[2]]]),
    "sos1": (sos(1), lambda b: [[b[np.arange(3) != k] == 0] for k in range(3)]),
    "sos2": (sos(2), lambda b: [[b[0] == 0], [b[1] == 0]]),
    "either": (either, lambda b: [[b[0] + 3 * b[1] >= 4.5], [b[0] == 0.5, b[2] <= 0.3]]),
}
CONVEX, LOGICAL = list(CASES)[:4], list(CASES)[4:]


@cache
def optimum(name, family="gaussian"):
    b, values = cp.Variable(3), []
    eta = X @ b + cp.Variable()
    loss = (
        cp.sum_squares(Y - eta)
        if family == "gaussian"
        else cp.sum(cp.logistic(eta)) - (Y > 0) @ eta
    )
    for rows, used in itertools.product(CASES[name][1](b), itertools.product([0, 1], repeat=3)):
        program = cp.Problem(
            cp.Minimize(loss / len(Y)), [*rows, cp.abs(b) <= BIG_M * np.array(used)]
        )
        values.append(program.solve(cp.CLARABEL) + LAM0 * sum(used))
    return min(values)


def model_with(add, family="gaussian"):
    y = Y if family == "gaussian" else Y > 0
    problem = catopt.Problem(dict(zip(NAMES, X.T, strict=True)), y, family=family)
    mip = catopt.MipModel(problem, catopt.L0Fusion(0, LAM0), big_m=BIG_M)
    add(mip.model, [mip.coef(name) for name in NAMES])
    return mip


def assert_solves(name, solver, family="gaussian"):
    result = model_with(CASES[name][0], family).solve(solver)
    assert result.status == "optimal", result.notes
    assert result.lower_bound <= optimum(name, family) * (1 + 1e-6)
    assert result.solution.objective == pytest.approx(optimum(name, family), rel=2e-4)
    assert result.unconstrained_bound < 0.999 * result.lower_bound


@pytest.mark.parametrize("solver", [*SOLVERS, CPLEX, CBC])
@pytest.mark.parametrize("name", CONVEX)
def test_every_solver_takes_a_convex_quadratic_constraint(name, solver):
    assert_solves(name, solver)


@pytest.mark.parametrize("solver", ["scip", "gurobi", CPLEX])
@pytest.mark.parametrize("name", LOGICAL)
def test_sets_and_disjunctions_reach_the_solvers_that_take_them(name, solver):
    assert_solves(name, solver)


@pytest.mark.parametrize(
    ("name", "solver"), [("ball", "highs"), ("sos1", "scip"), ("either", "gurobi")]
)
def test_they_go_with_the_tangents_of_another_family(name, solver):
    assert_solves(name, solver, "binomial")


@pytest.mark.parametrize("solver", ["highs", CBC])
@pytest.mark.parametrize(("name", "kind"), [("sos1", "SOS"), ("either", "indicator")])
def test_another_solver_names_the_constraint_and_one_that_would_do(name, kind, solver):
    with pytest.raises(catopt.InputError, match=f"{solver}.* the {kind} constraint own.*'scip'"):
        model_with(CASES[name][0]).solve(solver)


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_a_disjunct_holds_when_its_binary_is_squared_in_the_objective(solver):
    mip = model_with(either)
    mip.model.objective.expr += 50 * (1 - mip.model.own.disjuncts[0].binary_indicator_var) ** 2
    a, b, _ = mip.solve(solver).solution.beta
    assert a + 3 * b == pytest.approx(4.5, abs=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("power", [1, 2])
def test_a_variable_in_a_cone_needs_no_scale_of_the_user_s(solver, unit, power):
    problem = catopt.Problem(dict(zip(NAMES, X.T, strict=True)), unit * Y)
    mip = catopt.MipModel(problem, catopt.L0Fusion(0, LAM0 * unit**2))
    mip.model.t = t = pyo.Var(bounds=(0, unit ** (2 / power)))
    mip.model.own = pyo.Constraint(expr=sum(mip.coef(name) ** 2 for name in NAMES) <= t**power)
    assert np.linalg.norm(mip.solve(solver).solution.beta) == pytest.approx(unit, rel=1e-3)


def test_a_fixed_member_of_a_set_keeps_its_place_or_is_refused(tmp_path):
    def add(model, b):
        sos(1)(model, b)
        b[2].fix(0.5)

    assert model_with(add).solve("scip").solution.beta.tolist() == [0, 0, 0.5]
    with pytest.raises(catopt.InputError, match=r"SOS constraint own while beta\[2\] is fixed"):
        model_with(add).write(tmp_path / "model.lp")


@pytest.mark.parametrize(
    "row",
    [
        lambda b: b[0] ** 2 >= 1,
        lambda b: b[0] ** 2 == 1,
        lambda b: b[0] * b[1] <= 1,
        lambda b: b[1] ** 2 <= b[0] ** 2,  # two cones, since b[0] may be negative
        lambda b: b[1] ** 2 <= b[0] * b[2],
    ],
)
def test_a_constraint_that_is_not_convex_is_refused(row):
    mip = model_with(lambda model, b: model.add_component("own", pyo.Constraint(expr=row(b))))
    with pytest.raises(catopt.InputError, match="the constraint own is quadratic, but not convex"):
        mip.solve("gurobi")


@pytest.mark.parametrize("seed", range(60))
def test_a_cone_holds_just_the_points_that_its_quadratic_does(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(rng.integers(1, 5), 5)) * 10.0 ** rng.integers(-2, 3, 5)
    root[:, : seed % 3] = 0
    shift = rng.normal(size=len(root))
    form, slopes, constant = root.T @ root, 2 * shift @ root, shift @ shift + rng.random()
    if seed % 3:
        form[0, seed % 3 - 1] = form[seed % 3 - 1, 0] = -20
    else:
        slopes, constant = slopes + rng.normal(size=5), constant - 5
    matrix, offsets = cone_of(form, slopes, constant, np.zeros(5))
    x = rng.random((20, 5))
    *r, u, v = (x @ matrix.T + offsets).T
    given, found = ((x @ form + slopes) * x).sum(axis=1) + constant, np.square(r).sum(0) - u * v
    assert (multiple := given @ found / (found @ found)) > 0
    assert multiple * found == pytest.approx(given, rel=1e-6, abs=1e-6)
