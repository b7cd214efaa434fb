"""`certify(method="mip")` from any start, and under an M that was guessed too small."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt import L0Fusion, MipOptions, SolverError
from catopt.exact import larger_m
from catopt.exact.mip.solvers.session import Session
from catopt.model.objective import score
from tests.exact.mip.helpers import (
    ALONE,
    PENALTY,
    SOLVERS,
    by_mip,
    closed_status,
    small_problem,
    table,
)
from tests.oracles import brute_force


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["scope", "shifted", "constant", "tiny", "huge", "cancelling"])
def test_any_start_leads_to_the_optimum(solver, kind):
    X, y = table((3, 2))
    problem = catopt.Problem(X.assign(copy=X.f1, constant=2.0), y, ["f0", "f1", "copy"])
    optimum, beta = brute_force(problem, PENALTY)
    beta[-1] = 0
    starts = {
        "scope": catopt.solve(problem, catopt.Scope(0.03)).beta,
        "shifted": beta + 0.3 * (problem.layout.term_of == 0),
        "constant": beta + (problem.layout.term_of == 3),
        "tiny": 1e-9 * beta,
        "huge": 1e7 * beta,
        "cancelling": beta + 1e5 * np.array([0, 0, 0, 0, 1, 0, -1, 0]),
    }
    start = score(problem, PENALTY, starts[kind])
    for warm_start in (True, False) if kind in ("shifted", "tiny") else (True,):
        options = MipOptions.paper(warm_start=warm_start)
        found = by_mip(problem, solver=solver, mip=options, start=start)
        assert found.status == closed_status(found)
        assert found.lower_bound <= optimum == pytest.approx(found.upper_bound)


@pytest.fixture(scope="module")
def hidden():
    """Two close columns fit y only together, with coefficients far beyond those of the start."""
    rng = np.random.default_rng(0)
    a, z, c, noise = rng.normal(size=(4, 40))
    X = pd.DataFrame({"a": a, "b": a + 0.01 * z, "c": c, "copy": c})
    y = 0.5 * z + c + 0.1 * noise
    problem, penalty = catopt.Problem(X.assign(f=["p", "q"] * 20), y), L0Fusion(0.04, 0.04)
    start = score(problem, penalty, np.array([0, 0, 0, 0, np.polyfit(c, y, 1)[0], 0]))
    return problem, penalty, start


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("options", [ALONE, replace(ALONE, warm_start=False), MipOptions()])
def test_a_guessed_m_that_hides_the_optimum_is_found_out(hidden, solver, options):
    problem, penalty, start = hidden
    optimum, beta = brute_force(problem, penalty)
    found = by_mip(problem, penalty, solver, options, start=start)
    assert found.status == closed_status(found)
    assert found.lower_bound <= optimum == pytest.approx(found.upper_bound)
    assert found.big_m is None or found.big_m > np.abs(beta).max()


def test_the_paper_and_a_given_m_try_no_other(hidden):
    problem, penalty, start = hidden
    paper = by_mip(problem, penalty, mip=MipOptions.paper(), start=start)
    given = by_mip(problem, penalty, start=start, big_m=2)
    assert (paper.status, given.status) == ("optimal_given_m", "optimal")
    assert paper.big_m < 2 == given.big_m
    assert min(paper.lower_bound, given.lower_bound) > brute_force(problem, penalty)[0]


def test_the_weakest_assumption_that_closed_is_reported():
    found = by_mip(small_problem((3,)))
    assert found.status == closed_status(found)
    assert found.big_m == pytest.approx(256 * 1.2 * np.abs(found.solution.beta).max())


@pytest.mark.parametrize("mishap", ["no time", SolverError("it broke"), KeyboardInterrupt()])
def test_a_trial_that_fails_leaves_the_certificate(monkeypatch, mishap):
    solve, jobs = Session.solve, []

    def fail_later(self, job):
        jobs.append(job)
        for event in solve(self, job):
            if len(jobs) > 1 and event[0] == "bound":
                raise mishap
            yield event

    if mishap == "no time":
        monkeypatch.setattr(larger_m, "extra_seconds", lambda *_: 0)
    monkeypatch.setattr(Session, "solve", fail_later)
    found = by_mip(small_problem((3,)))
    interrupted = isinstance(mishap, KeyboardInterrupt)
    assert found.status == ("interrupted" if interrupted else closed_status(found))
    assert found.net_gap <= 1e-4
    assert found.big_m == pytest.approx(1.2 * np.abs(found.solution.beta).max())
    assert interrupted or any("larger M" in note for note in found.notes)
