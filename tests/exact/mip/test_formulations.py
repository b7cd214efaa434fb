"""Every formulation against brute force, and what a user's own gets."""

import copy
import itertools
import json
import os
from dataclasses import replace
from functools import cache

import numpy as np
import pyomo.core as pyo
import pytest

import catopt
from catopt import L0Fusion, MipOptions
from catopt.exact.mip.formulation import FORMULATIONS
from catopt.exact.mip.formulations import Assignment, Perspective
from tests.exact.mip import own_formulations as own
from tests.exact.mip.helpers import (
    ALONE,
    CBC,
    CPLEX,
    PENALTY,
    SOLVERS,
    XPRESS,
    by_mip,
    empty,
    small_problem,
)
from tests.exact.test_multipliers import with_multipliers
from tests.glm_oracles import glm_brute_force, tiny_glm_problem
from tests.oracles import brute_force, tiny_problem
from tests.shaped_oracles import shaped_brute_force, tiny_shaped_problem

pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")
COUNT = max(int(os.environ.get("CATOPT_TINY_PROBLEMS", 0)) // 25, 1)
RIDGE = replace(PENALTY, ridge=0.01)
TAKERS = [
    pair for pair in itertools.product(FORMULATIONS, SOLVERS) if pair != ("indicator", "highs")
]


def shaped_optimum(problem, penalty):
    """That oracle gives no coefficients, so the tree's are taken once they reach its objective."""
    optimum, best = shaped_brute_force(problem, penalty), catopt.certify(problem, penalty, gap=0)
    assert best.upper_bound == pytest.approx(optimum, rel=1e-8)
    return optimum, best.solution.beta


KINDS = {
    "plain": (tiny_problem, brute_force),
    "multipliers": (lambda seed: with_multipliers(*tiny_problem(seed), seed), brute_force),
    "shaped": (tiny_shaped_problem, shaped_optimum),
    "poisson": (lambda seed: tiny_glm_problem("poisson", seed), glm_brute_force),
}


def using(formulation, **changes):
    return replace(ALONE, formulation=formulation, **changes)


@cache
def case(kind, place):
    """The small ones, which fit Gurobi's bundled licence."""
    make, solve = KINDS[kind]
    drawn = (make(seed) for seed in itertools.count())
    small = (c for c in drawn if 4 <= c[0].layout.size <= 7 and c[0].pooled().n_rows <= 60)
    problem, penalty = next(itertools.islice(small, place, None))
    return problem, penalty, *solve(problem, penalty)[:2]


@cache
def optimum_of(sizes, penalty):
    return brute_force(small_problem(sizes), penalty)[0]


def assert_at_optimum(found, optimum):
    assert found.status in ("optimal", "optimal_given_m"), found.notes
    assert found.rounds >= 1
    assert found.lower_bound <= optimum * (1 + 1e-9)
    assert found.upper_bound == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize(("formulation", "solver"), TAKERS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("place", range(COUNT))
def test_each_reaches_brute_force_from_nothing(formulation, solver, kind, place):
    problem, penalty, optimum, beta = case(kind, place)
    options = using(formulation, warm_start=bool(place % 2), row_generation=bool(place % 3))
    arguments = {"solver": solver, "mip": options, "start": empty(problem, penalty)}
    if formulation == "assignment" and any(s.is_ordered for s in problem.layout.shapes.values()):
        with pytest.raises(catopt.InputError, match="'assignment' takes no ordered factor"):
            by_mip(problem, penalty, **arguments)
        return
    largest = np.abs(beta[problem.layout.counted]).max(initial=0)
    big_m = None if formulation == "indicator" else 1.5 * largest or 1.0
    found = by_mip(problem, penalty, big_m=big_m, **arguments)
    net = optimum - penalty.floor(problem.layout)
    rounding = 1e-7 * net + 1e-13 * (optimum + problem.null_deviance)
    assert found.unconditional_bound <= optimum + rounding
    assert found.assumes is None
    assert catopt.verify(found, problem).ok
    if (found.big_m or np.inf) < largest:
        return
    assert found.lower_bound <= optimum + rounding
    if found.mip and found.mip.root_bound and (found.mip.big_m or np.inf) >= largest:
        assert found.mip.root_bound <= optimum + rounding
    # The notes say where the data are beyond a solver's tolerances, for every formulation alike.
    if not any(word in " ".join(found.notes) for word in ("tolerances", "collinear")):
        assert found.upper_bound <= optimum + 1e-4 * net + rounding
        assert found.net_gap <= (1e-4 if kind != "poisson" else 1e-3), found.notes


@pytest.mark.parametrize(
    "arguments",
    [("pairs", "gurobi", "multipliers", 3), ("indicator", "scip", "shaped", 23)],
    ids=["a slight square", "cuts from SOS1 sets"],
)
def test_what_leads_a_solver_to_a_false_bound(arguments):
    test_each_reaches_brute_force_from_nothing(*arguments)


@pytest.mark.parametrize(
    ("formulation", "solver"),
    [
        pytest.param(name, solver.values[0], marks=solver.marks)
        for name, solver in [
            ("indicator", CPLEX),
            ("indicator", XPRESS),
            ("perspective", CPLEX),
            ("perspective", CBC),
        ]
    ],
)
def test_solvers_that_pyomo_drives_get_sets_and_cones(formulation, solver):
    problem = small_problem((3, 2))
    found = by_mip(problem, RIDGE, solver, using(formulation, fixed_m=True), start=empty(problem))
    assert_at_optimum(found, optimum_of((3, 2), RIDGE))


def test_the_indicator_formulation_needs_no_m_even_with_aliased_factors():
    X = {"a": list("aabbccdd") * 3, "b": list("xxxxyyyy") * 3}
    problem = catopt.Problem(X, np.random.default_rng(0).normal(size=24) + [0, 0, 2, 2] * 6)
    found = by_mip(problem, solver="scip", mip=using("indicator"), start=empty(problem))
    assert (found.status, found.big_m, found.mip.big_m) == ("optimal", None, None)
    assert found.unconditional_bound == found.lower_bound
    assert_at_optimum(found, brute_force(problem, PENALTY)[0])


def test_a_solver_without_sets_is_refused_by_name_or_passed_over(monkeypatch):
    with pytest.raises(catopt.InputError, match=r"'highs' .* SOS constraint switch.*'scip'"):
        by_mip(small_problem(), mip=using("indicator"))
    monkeypatch.setattr("catopt.exact.mip.solvers.catalogue.NATIVE", ("highs", "scip"))
    assert by_mip(small_problem(), solver="auto", mip=using("indicator")).solver == "scip"


def test_the_perspective_takes_the_cuts_too():
    problem = small_problem((4, 4, 3), n=25)
    penalty, options = L0Fusion(0.01, 0.01, 0.001), MipOptions(formulation="perspective")
    found = by_mip(problem, penalty, "scip", options, gap=1e-5)
    assert_at_optimum(found, catopt.certify(problem, penalty, gap=0).upper_bound)


@pytest.mark.parametrize("formulation", ["pairs", "assignment", "perspective"])
def test_the_root_bound_and_the_size_are_those_of_the_exported_model(formulation, tmp_path):
    gurobipy = pytest.importorskip("gurobipy")
    mip = catopt.MipModel(small_problem((4, 2)), RIDGE, big_m=4.0, formulation=formulation)
    mip.write(path := tmp_path / "model.lp")
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.read(str(path), env) as model:
        relaxed = model.relax()
        relaxed.optimize()
        expected, binaries = relaxed.ObjVal, model.NumBinVars
        rows = model.NumConstrs + model.NumQConstrs
    result = mip.solve("highs", presolve=False)
    assert result.mip.root_bound == pytest.approx(expected, rel=1e-5)
    assert (result.mip.formulation, result.mip.binaries) == (formulation, binaries)
    assert result.mip.rows == rows
    assert 0 < result.mip.solver_seconds < result.seconds
    assert result.upper_bound == pytest.approx(optimum_of((4, 2), RIDGE), rel=1e-4)


def test_the_perspective_takes_fixed_coefficients():
    found = []
    for formulation in ("pairs", "perspective"):
        mip = catopt.MipModel(small_problem(), RIDGE, formulation=formulation)
        mip.coef("f0", 1).fix(0), mip.coef("f0", 3).fix(0)
        found.append(mip.solve("scip").upper_bound)
    assert found[1] == pytest.approx(found[0], rel=1e-4)


def test_the_perspective_has_the_higher_root():
    def root(formulation):
        options = using(formulation, fixed_m=True, row_generation=False)
        return by_mip(small_problem(), RIDGE, mip=options, big_m=4.0).mip.root_bound

    assert root("pairs") < root("perspective")
    assert root(Perspective()) <= optimum_of((4, 2), RIDGE)


@pytest.mark.parametrize("formulation", [*FORMULATIONS, own.Leaders()])
@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_each_is_exported_with_a_start_that_comes_back(formulation, suffix, tmp_path):
    pyscipopt = pytest.importorskip("pyscipopt")
    mip = copy.deepcopy(catopt.MipModel(small_problem((3, 2)), RIDGE, formulation=formulation))
    mip.write(path := tmp_path / f"model{suffix}")
    assert mip.read(tmp_path / "model.start.sol").objective == pytest.approx(mip.start.objective)
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.optimize()
    assert model.getObjVal() == pytest.approx(optimum_of((3, 2), RIDGE), rel=1e-4)
    assert ("follows(f0_2_1)" in path.read_text()) == isinstance(formulation, own.Leaders)


@pytest.mark.parametrize("formulation", [*FORMULATIONS, own.Lazy()])
def test_each_takes_a_user_s_constraint(formulation):
    mip = catopt.MipModel(small_problem((4, 2)), RIDGE, formulation=formulation)
    mip.model.few = pyo.Constraint(expr=mip.n_clusters("f0") <= 2)
    capped = small_problem((4, 2), max_clusters={"f0": 2})
    result = mip.solve("scip")
    assert result.status == "optimal_given_m"
    assert result.upper_bound == pytest.approx(shaped_brute_force(capped, RIDGE), rel=1e-4)
    assert result.solution.objective == pytest.approx(result.upper_bound)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("warm_start", [True, False])
def test_one_s_own_gets_every_solver_and_is_said_to_be_assumed(solver, warm_start, tmp_path):
    problem, options = small_problem(), using(own.Leaders(), warm_start=warm_start, fixed_m=True)
    found = by_mip(problem, solver=solver, mip=options, start=empty(problem), big_m=3.0)
    assert_at_optimum(found, optimum_of((4, 2), PENALTY))
    assert found.assumes == "the formulation 'Leaders' is right"
    assert "assuming that the formulation 'Leaders' is right" in repr(found)
    assert not any("start" in note for note in found.notes)
    found.save(path := tmp_path / "certificate.json")
    loaded = catopt.Certificate.load(path)
    assert (loaded.assumes, loaded.mip) == (found.assumes, found.mip)
    assert catopt.verify(path, problem).ok


def test_one_s_own_never_gives_a_bound_with_no_assumption():
    problem = small_problem()
    found = by_mip(problem, solver="scip", mip=using(own.WithoutM()))
    assert (found.status, found.big_m) == ("optimal", None)
    assert found.unconditional_bound < 0.9 * found.lower_bound
    checked = catopt.verify(found, problem)
    assert checked.ok and not checked.complete
    assert any("'WithoutM' is right" in line for line in checked.unchecked)
    assert not catopt.verify(replace(found, assumes=None), problem).ok
    ends = [L0Fusion(0.05, 0.02), L0Fusion(0.04, 0.02)]
    path = catopt.certify_path(
        problem, ends, solver="scip", mip=using(own.WithoutM()), breakpoints=True
    )
    assert [piece.is_optimal for piece in path.pieces] == [False]


def test_violated_rows_are_added_between_rounds():
    problem = small_problem()
    options = using(own.Lazy(), row_generation=False, strengthened=False)
    found = by_mip(problem, mip=options, big_m=3.0)
    assert_at_optimum(found, optimum_of((4, 2), PENALTY))
    assert found.rounds > 1


@pytest.mark.parametrize("formulation", [own.Overcharging(), own.AtMostTwo(), Assignment(2)])
@pytest.mark.parametrize("is_cold", [False, True])
def test_a_bound_above_a_known_solution_is_the_formulation_s_fault(formulation, is_cold):
    options = using(formulation, warm_start=not is_cold, row_generation=False)
    with pytest.raises(catopt.SolverError, match=r"formulation fault: the lower bound .* assumed"):
        by_mip(small_problem(), L0Fusion(0.01, 0.001), mip=options)


def test_a_stated_number_of_values_is_an_assumption():
    found = by_mip(small_problem(), mip=using(Assignment(max_values=3), fixed_m=True))
    assert_at_optimum(found, optimum_of((4, 2), PENALTY))
    assert found.assumes == "some optimum has at most 3 values in each factor"


@pytest.mark.parametrize(
    ("method", "returned", "message"),
    [
        ("add_factor", None, "add_factor of the formulation 'Faulty' must return a linear"),
        ("read_partition", [0], "a label for each of the 4 levels of 'f0'"),
        ("violated_rows", "met", "gave a row that the point meets"),
    ],
)
def test_a_method_that_returns_the_wrong_thing_is_named(method, returned, message):
    def wrong(self, block, factor):
        return [factor.beta[0] <= 100] if returned == "met" else returned

    faulty = type("Faulty", (own.Lazy,), {method: wrong})()
    with pytest.raises(catopt.InputError, match=message):
        by_mip(
            small_problem(),
            mip=using(faulty, strengthened=False, warm_start=False, row_generation=False),
        )


@pytest.mark.parametrize(
    ("given", "message"),
    [("pair", "did you mean 'pairs'"), (own.Leaders, r"write Leaders\(\)"), (3, "a name or a")],
)
def test_a_bad_choice_is_named(given, message):
    with pytest.raises(catopt.InputError, match=message):
        MipOptions(formulation=given)
    with pytest.raises(catopt.InputError, match=message):
        catopt.MipModel(small_problem(), PENALTY, formulation=given)


def test_a_fixed_m_is_never_enlarged():
    problem = small_problem()
    guessed = by_mip(problem, mip=using("pairs", fixed_m=True))
    assert (
        guessed.big_m
        == guessed.mip.big_m
        == pytest.approx(1.2 * np.abs(guessed.solution.beta).max())
    )
    assert by_mip(problem).big_m > guessed.big_m
    small = by_mip(problem, mip=using("pairs", fixed_m=True), big_m=0.5)
    assert (small.mip.big_m, small.big_m, small.status) == (0.5, None, "gap_remains")
    assert any("outside M = 0.5" in note for note in small.notes)
    assert by_mip(problem, big_m=0.5).mip.big_m > 0.5


def test_the_primal_integral_is_the_area_under_the_incumbent():
    found = catopt.certify(small_problem(), PENALTY)
    assert found.mip is None
    best, point = found.upper_bound, found.trace[0]
    steps = [(1.0, 4 * best), (3.0, 2 * best), (4.0, best)]
    trace = tuple(point._replace(seconds=at, upper_bound=upper) for at, upper in steps)
    drawn = replace(found, trace=trace, seconds=9.0)
    assert drawn.primal_integral == pytest.approx(1 + 2 * 0.75 + 0.5)
    assert json.loads(json.dumps(drawn.summary()))["primal_integral"] == drawn.primal_integral
