"""Time limits, Ctrl-C, licences, faults and oversize models."""

import re
import signal
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

import catopt
from catopt import InputError, MipOptions, SolverError
from catopt.exact.mip import limits, loss
from catopt.exact.mip.solvers import session
from catopt.exact.mip.solvers.program import Job, Monitor, Program
from catopt.exact.mip.solvers.session import Session
from tests.exact.mip.helpers import (
    ALONE,
    EVERY_SOLVER,
    PENALTY,
    SOLVERS,
    by_mip,
    empty,
    events_of,
    small_problem,
)
from tests.oracles import brute_force


def one_variable_job(start=(0.0, 0.0)):
    """Minimise x² − 2.8x + 3z, with x ≤ 5z: the optimum is 0, and the relaxation is below it."""
    program = Program(
        cost=np.array([-2.8, 3.0]),
        squares=np.array([1.0, 0.0]),
        lower=np.zeros(2),
        upper=np.array([5.0, 1.0]),
        integer=np.array([False, True]),
        row_starts=np.array([0, 2], dtype=np.int32),
        columns=np.array([0, 1], dtype=np.int32),
        values=np.array([1.0, -5.0]),
        row_lower=np.array([-np.inf]),
        row_upper=np.zeros(1),
    )
    return Job(program, np.array(start), 0.0, 120.0)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("start", "accepted"), [([1.4, 1.0], True), ([1.4, 0.0], False)])
def test_whether_the_start_was_accepted_is_reported(solver, start, accepted):
    notes = []
    events_of(one_variable_job(start), solver, notes.append)
    assert notes == [f"the solver {solver!r} did not accept the warm start"] * (not accepted)


NODES_IN_THE_LOG = {
    "highs": r"Nodes +(\d+)\n",
    "gurobi": r"Explored (\d+) nodes",
    "scip": r"Solving Nodes +: (\d+)",
    "cbc": r"Enumerated nodes: +(\d+)",
    "glpk": r"tree is empty.*; (\d+)\)",
    "xpress": r"solutions found / nodes +: +\d+ / +(\d+)",
}


@pytest.mark.parametrize("solver", EVERY_SOLVER)
def test_the_nodes_are_those_in_the_solvers_log(solver, tmp_path):
    """A knapsack whose weights all but tie, with a square so that some solvers run twice."""
    weights = np.random.default_rng(0).uniform(100, 200, 12)
    program = Program(
        cost=np.append(-weights, 0),
        squares=np.append(np.zeros(12), 0.1),
        lower=np.append(np.zeros(12), 0),
        upper=np.append(np.ones(12), 50),
        integer=np.arange(13) < 12,
        row_starts=np.array([0, 13], dtype=np.int32),
        columns=np.arange(13, dtype=np.int32),
        values=np.append(weights + 5, -1),
        row_lower=np.array([-np.inf]),
        row_upper=np.array([weights.sum() / 2]),
    )
    log = tmp_path / "log"
    events = events_of(Job(program, None, 0, 60), solver, log=log)
    counts = [value for kind, value in events if kind == "nodes"]
    assert counts == sorted(counts) and counts[-1] > 0
    if solver in NODES_IN_THE_LOG:  # CPLEX prints no total
        assert counts[-1] == sum(map(int, re.findall(NODES_IN_THE_LOG[solver], log.read_text())))


def test_a_slow_start_of_the_process_counts_against_the_solvers_time():
    job = replace(one_variable_job(), seconds=60, began=time.monotonic() - 50)
    assert 5 < Monitor(job, print, threading.Event()).remaining <= 10


@pytest.mark.parametrize("solver", SOLVERS)
def test_solvers_print_nothing(solver, capfd):
    assert by_mip(small_problem((3,)), solver=solver).status == "optimal_given_m"
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("time_limit", [0, 1e-3])
def test_no_time_gives_the_start_and_a_trivial_bound(time_limit):
    problem = small_problem()
    start = catopt.solve(problem, PENALTY)
    certificate = by_mip(problem, start=start, time_limit=time_limit)
    assert (certificate.status, certificate.big_m) == ("time_limit", None)
    assert certificate.upper_bound == pytest.approx(start.objective)
    assert certificate.lower_bound == 2 * PENALTY.lam


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs job control")
def test_a_solver_that_hangs_is_killed_at_the_time_limit(monkeypatch):
    worker = session.Worker()
    worker.process.send_signal(signal.SIGSTOP)
    monkeypatch.setattr(session, "_take_worker", lambda: worker)
    job = replace(one_variable_job([0.0, 0.0]), seconds=0.1)
    assert events_of(job, "highs") == []
    assert worker.process.wait(60) == -signal.SIGKILL


def test_a_solver_that_crashes_is_a_fault(monkeypatch):
    worker = session.Worker()
    worker.process.kill()
    monkeypatch.setattr(session, "_take_worker", lambda: worker)
    with pytest.raises(SolverError, match="died"):
        events_of(one_variable_job([0.0, 0.0]), "highs")


@pytest.mark.parametrize("solver", SOLVERS)
def test_ctrl_c_keeps_the_bound_so_far(solver):
    problem, fired = small_problem((6, 5), n=100), []

    def press_ctrl_c(point):
        if point.big_m is not None and not fired:  # only the solver's bound assumes M
            fired.append(point.lower_bound)
            signal.raise_signal(signal.SIGINT)

    certificate = by_mip(problem, solver=solver, progress=press_ctrl_c)
    assert certificate.status == "interrupted"
    assert fired[0] <= certificate.lower_bound < certificate.upper_bound
    assert by_mip(small_problem((3,)), solver=solver).status == "optimal_given_m"


@pytest.mark.parametrize("event", [("end", "infeasible"), ("bound", 1e3)])
@pytest.mark.parametrize("warm_start", [True, False])
def test_an_impossible_answer_is_a_fault(monkeypatch, event, warm_start):
    monkeypatch.setattr(Session, "solve", lambda self, job: (each for each in [event]))
    with pytest.raises(SolverError, match="solver fault"):
        by_mip(small_problem(), mip=replace(ALONE, warm_start=warm_start))


def test_a_solver_that_finds_nothing_leaves_the_start(monkeypatch):
    monkeypatch.setattr(Session, "solve", lambda self, job: (each for each in []))
    problem = small_problem()
    certificate = by_mip(problem, start=empty(problem))
    assert certificate.status != "optimal"
    assert certificate.lower_bound <= brute_force(problem, PENALTY)[0]
    assert not certificate.solution.beta.any()


@pytest.mark.parametrize(
    ("solver", "package"), [("gurobi", "gurobipy"), ("scip", "pyscipopt"), ("highs", "highspy")]
)
def test_a_missing_solver_says_what_to_install(monkeypatch, solver, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(SolverError, match=f"{package}.*pip install"):
        by_mip(small_problem(), solver=solver)


def test_auto_falls_back_when_solvers_are_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    assert by_mip(small_problem((3,)), solver="auto").solver == "highs"
    monkeypatch.setitem(sys.modules, "highspy", None)
    certificate = by_mip(small_problem((3,)), solver="auto")
    assert (certificate.solver, certificate.status) == ("scip", "optimal_given_m")
    assert any("highspy" in note for note in certificate.notes)


def test_a_model_beyond_the_licence():
    problem = small_problem((22,), n=100)
    gap = 0.95 * by_mip(problem, gap=0.99).net_gap  # a little more than least squares can prove
    fallen = by_mip(problem, solver="auto", gap=gap)
    assert fallen.rounds == 1
    if fallen.solver == "gurobi":
        pytest.skip("this Gurobi licence has no size limit")
    assert (fallen.solver, fallen.status) == ("highs", "optimal_given_m")
    assert any("fell back" in note and "200" in note for note in fallen.notes)
    with pytest.raises(SolverError, match=r"200 variables.*solver='highs'"):
        by_mip(problem, solver="gurobi")


def test_oversize_models_are_refused_before_they_are_built(monkeypatch):
    problem = small_problem((2000,), n=4000)
    message = "1,999,000 pair variables, and the limit is 200,000: use method='branch'"
    with pytest.raises(InputError, match=message):
        by_mip(problem, mip=MipOptions(row_generation=False), start=empty(problem))
    with pytest.raises(InputError, match=message):
        catopt.MipModel(problem, PENALTY)
    monkeypatch.setattr(loss, "MAX_NONZEROS", 3_000)
    with pytest.raises(InputError, match=r"Gram matrix of 2,000 .* 1,500.*method='branch'"):
        by_mip(problem, start=empty(problem))


def test_row_generation_that_outgrows_the_limit_keeps_its_bound(monkeypatch):
    monkeypatch.setattr(limits, "MAX_PAIRS", 2)
    problem = small_problem()
    certificate = by_mip(problem, mip=MipOptions.paper(), start=empty(problem))
    assert certificate.status == "gap_remains"
    assert 2 * PENALTY.lam < certificate.lower_bound < brute_force(problem, PENALTY)[0]
    assert any("row generation stopped" in note for note in certificate.notes)
