"""Problems and starts for the MIP's tests."""

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt.exact.mip.solvers.catalogue import DIALECTS
from catopt.exact.mip.solvers.session import Session
from catopt.model.objective import score


def _if_installed(solver):
    reason = f"{solver} is absent: {DIALECTS[solver].install}"
    return pytest.param(
        solver, marks=pytest.mark.skipif(not DIALECTS[solver].is_installed, reason=reason)
    )


SOLVERS = ["highs", "gurobi", "scip"]
CBC, GLPK, CPLEX, XPRESS = THROUGH_PYOMO = list(
    map(_if_installed, ["cbc", "glpk", "cplex", "xpress"])
)
EVERY_SOLVER = [*SOLVERS, *THROUGH_PYOMO]
PENALTY = catopt.L0Fusion(0.05, 0.02)
ALONE = catopt.MipOptions(presolve=False)


def table(sizes=(4, 3), n=60, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({f"f{j}": rng.permutation(n) % size for j, size in enumerate(sizes)})
    y = 0.4 * rng.normal(size=n)
    for j, column in enumerate(X.columns[:3]):
        y += np.resize([0.0, 1.5, 0.0, -1.0], sizes[j])[X[column]]
    return X, y


def small_problem(sizes=(4, 2), n=60, seed=0, **options):
    return catopt.Problem(*table(sizes, n, seed), categorical="all", **options)


def empty(problem, penalty=PENALTY):
    return score(problem, penalty, np.zeros(problem.layout.size))


def closed_status(certificate):
    """Of a run that was given no M."""
    return "optimal" if certificate.big_m is None else "optimal_given_m"


def by_mip(problem, penalty=PENALTY, solver="highs", mip=ALONE, **arguments):
    return catopt.certify(problem, penalty, "mip", solver=solver, mip=mip, **arguments)


def events_of(job, solver, note=print, **options):
    with Session(solver, note, catopt.MipOptions(**options)) as session:
        return list(session.solve(job))
