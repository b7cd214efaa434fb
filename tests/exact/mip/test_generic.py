"""Solvers that Pyomo drives: real ones against brute force, and stand-ins that tell half-truths."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from pyomo import environ as pyo

import catopt
from catopt import InputError, MipOptions, SolverError
from catopt.exact.mip.solvers import catalogue
from tests.exact.mip.helpers import (
    ALONE,
    CBC,
    CPLEX,
    GLPK,
    PENALTY,
    THROUGH_PYOMO,
    XPRESS,
    by_mip,
    empty,
    small_problem,
)
from tests.oracles import brute_force, tiny_problem

PROBLEM = small_problem()
OPTIMUM = brute_force(PROBLEM, PENALTY)[0]


@pytest.mark.parametrize("solver", [*THROUGH_PYOMO, "gurobi_persistent", "appsi_highs"])
@pytest.mark.parametrize(
    "options", [ALONE, MipOptions.paper(warm_start=False)], ids=["ours", "paper"]
)
def test_the_optimum_is_reached_from_nothing_and_silently(solver, options, capfd):
    found = by_mip(PROBLEM, solver=solver, mip=options, start=empty(PROBLEM), big_m=3)
    assert (found.status, found.solver) == ("optimal", solver)
    assert found.lower_bound <= OPTIMUM == pytest.approx(found.upper_bound)
    assert not any("did not accept" in note for note in found.notes)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", [CPLEX, XPRESS])
@pytest.mark.parametrize("seed", [4, 45, 289, 447, 576])
def test_problems_on_which_the_solvers_defaults_lose_the_optimum(solver, seed):
    problem, penalty = tiny_problem(seed)
    optimum, beta = brute_force(problem, penalty)
    start, big_m = empty(problem, penalty), 1.5 * np.abs(beta).max() or 1
    found = by_mip(problem, penalty, solver, start=start, big_m=big_m)
    assert found.status == "optimal"
    assert max(point.lower_bound for point in found.trace) <= optimum * (1 + 1e-12)


@pytest.mark.parametrize("solver", [CBC, GLPK, CPLEX])
def test_a_search_that_runs_out_of_time_keeps_a_true_bound(solver):
    problem = small_problem((14, 12, 10), n=200)
    best = catopt.certify(problem, PENALTY, gap=0)
    found = by_mip(problem, solver=solver, mip=MipOptions.paper(), time_limit=3)
    assert found.status == "time_limit"
    assert found.lower_bound < best.lower_bound
    assert found.big_m is not None  # only the solver's bound assumes M


def test_absent_and_unsuitable_solvers_are_named(monkeypatch):
    with pytest.raises(InputError, match="unknown solver 'cpelx': did you mean 'cplex'"):
        by_mip(PROBLEM, solver="cpelx")
    if shutil.which("baron") is None:
        with pytest.raises(SolverError, match="'baron' could not be loaded"):
            by_mip(PROBLEM, solver="baron")
    monkeypatch.setattr(catalogue.shutil, "which", lambda name: None)
    with pytest.raises(
        SolverError, match=r"cbc, which is not installed.*conda-forge's coin-or-cbc"
    ):
        by_mip(PROBLEM, solver="cbc")


@pytest.fixture
def register():
    """A user's own plug-in: HiGHS, with its answer edited."""

    def make(edit, capabilities=("integer",), mip=ALONE):
        class Mine:
            def available(self, exception_flag):
                return True

            def has_capability(self, name):
                return name in capabilities

            def solve(self, model, **arguments):
                results = pyo.SolverFactory("appsi_highs").solve(model, **arguments)
                edit(results)
                return results

        pyo.SolverFactory.register("mine")(Mine)
        return by_mip(PROBLEM, solver="mine", mip=mip, start=empty(PROBLEM), big_m=3, gap=1e-3)

    yield make
    pyo.SolverFactory.unregister("mine")


def test_a_plug_in_works_and_its_gap_is_allowed_for(register):
    found = register(lambda results: None)
    assert (found.status, found.solver) == ("optimal", "mine")
    assert found.lower_bound < OPTIMUM * (1 - 1e-5)
    assert any("cannot set the gap" in note for note in found.notes)


def test_the_bound_of_a_plug_in_with_parameters_is_not_used(register):
    found = register(lambda results: None, mip=replace(ALONE, solver_options={"mip_rel_gap": 0.5}))
    assert found.status == "gap_remains"
    assert found.lower_bound <= OPTIMUM and found.upper_bound < empty(PROBLEM).objective
    assert any("only its solutions are used" in note for note in found.notes)


def no_bound(value):
    return lambda results: setattr(results.problem, "lower_bound", value)


def copies_its_objective_when_stopped():
    def edit(results):
        results.solver.termination_condition = pyo.TerminationCondition.maxEvaluations
        results.problem.lower_bound = results.problem.upper_bound

    return edit


@pytest.mark.parametrize(
    "edit",
    [*map(no_bound, [None, -np.inf, np.nan, 1e50]), copies_its_objective_when_stopped()],
    ids=["none", "infinite", "nan", "placeholder", "copy"],
)
def test_no_bound_is_made_up(register, edit):
    found = register(edit)
    assert (found.status, found.big_m) == ("gap_remains", None)
    assert found.upper_bound < empty(PROBLEM).objective
    assert any("no bound" in note for note in found.notes)


def test_a_solver_without_integers_is_refused(register):
    with pytest.raises(InputError, match="'mine' takes no integer variables"):
        register(lambda results: None, capabilities=())


def test_moseks_parameters_exist():
    mosek = pytest.importorskip("mosek", reason="Mosek is absent; this test needs no licence")
    dialect = catalogue.DIALECTS["mosek"]
    for name in [dialect.time_limit, dialect.threads, dialect.absolute_gap, *dialect.tolerances]:
        kind, _, member = name.partition(".")
        assert hasattr(getattr(mosek, kind), member)


@pytest.mark.parametrize("solver", [CBC])
def test_no_file_is_left_behind(solver, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert by_mip(small_problem((3,)), solver=solver, mip=replace(ALONE, threads=2)).rounds
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("solver", [CPLEX, XPRESS])
def test_a_model_beyond_a_community_licence(solver):
    whole = MipOptions.paper(row_generation=False)
    try:
        by_mip(small_problem((70,), n=200), solver=solver, mip=whole, time_limit=10)
    except SolverError as error:
        assert "too many for this licence" in str(error)
    else:
        pytest.skip("this licence has no size limit")
