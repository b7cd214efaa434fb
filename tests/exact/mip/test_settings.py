"""A solver's own parameters, and its log."""

import re
from dataclasses import replace

import highspy
import numpy as np
import pytest

from catopt import InputError, MipModel, MipOptions, SolverError
from catopt.exact.mip.solvers import parameters
from catopt.exact.mip.solvers.catalogue import check_options
from tests.exact.mip.helpers import (
    ALONE,
    CBC,
    CPLEX,
    EVERY_SOLVER,
    PENALTY,
    XPRESS,
    by_mip,
    empty,
    small_problem,
)
from tests.oracles import brute_force

SMALL, HARDER = small_problem((3,)), small_problem((5, 4))
NODE_LIMITS = {
    "highs": {"mip_max_nodes": 1},
    "gurobi": {"NodeLimit": 0},
    "scip": {"limits/nodes": 1},
    "cbc": {"maxNodes": 0},
    "cplex": {"mip_limits_nodes": 0},
    "xpress": {"maxnode": 1},
}
SIGNATURES = {"scip": "SCIP Status", "cplex": "CPXPARAM"}


@pytest.mark.parametrize("solver", ["highs", "gurobi", "scip", CBC, CPLEX, XPRESS])
def test_a_parameter_reaches_the_solver(solver):
    found = by_mip(HARDER, solver=solver, mip=replace(ALONE, solver_options=NODE_LIMITS[solver]))
    assert found.status == "gap_remains"
    assert found.lower_bound <= brute_force(HARDER, PENALTY)[0]
    assert any("stopped at" in note for note in found.notes)


@pytest.mark.parametrize("solver", EVERY_SOLVER)
def test_an_unknown_parameter_is_named(solver):
    with pytest.raises((InputError, SolverError), match="zzqq"):
        by_mip(SMALL, solver=solver, mip=replace(ALONE, solver_options={"zzqq": 1}))


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        ("highs", "mip_rel_gap"),
        ("gurobi", "mipgap"),
        ("gurobi_direct", "Cutoff"),
        ("scip", "limits/gap"),
        ("highs", "user_objective_scale"),
        ("highs", "user_bound_scale"),
        ("appsi_highs", "large_matrix_value"),
        ("highs", "a_parameter_of_the_next_release"),
        ("gurobi", "Obj_Scale"),
        ("gurobi", "Cut*Cuts"),
        ("gurobi", "OptimalityTarget"),
        ("scip", "numerics/infinity"),
        ("scip", "constraints/linear/eagerfreq"),
        ("cplex", "simplex_limits_upperobj"),
        ("xpress", "OBJSCALEFACTOR"),
        ("xpress", "defaultalg"),
        ("mosek", "MSK_DPAR_UPPER_OBJ_CUT"),
        *(("cbc", name) for name in ["reallyO", "OBJECTIVE", "fix", "tighten", "max", "direction"]),
        *(("cbc", name) for name in ["-cutoff", "cutoff=5", "cuto", "import", "environ", "log"]),
        *(("glpk", name) for name in ["max", "objbnd", "read", "interior"]),
    ],
)
def test_what_the_bound_rests_on_cannot_be_set(solver, name):
    with pytest.raises(InputError, match=f"{re.escape(name)}' cannot be set.*`gap`"):
        check_options(solver, {name: 0.5})


@pytest.mark.parametrize(
    ("solver", "given"),
    [("glpk", {"cuts": "--max"}), ("cbc", {"cuts": "-max"}), ("cplex", {"advance": "1\nset x"})],
)
def test_a_value_cannot_carry_another_option(solver, given):
    with pytest.raises(InputError, match="a number or one word"):
        check_options(solver, given)


TUNING = {
    "highs": {"presolve": "off", "random_seed": 3, "mip_heuristic_effort": 0.3},
    "gurobi": {"mip_focus": 3, "Cuts": 2, "SEED": 3, "Heuristics": 0.5, "Presolve": 0},
    "scip": {
        "presolving/maxrounds": 0,
        "heuristics/rins/freq": 1,
        "branching/pscost/priority": 99999,
    },
    "cbc": {"cuts": "off", "HEUR": "off", "randomC": 3, "passCuts": -5, "maxNodes": 10**6},
    "glpk": {"cuts": "", "pcost": "", "nointopt": ""},
    "cplex": {"emphasis_mip": 3, "mip_cuts_gomory": 2, "randomseed": 3},
    "xpress": {"CUTSTRATEGY": 0, "heuremphasis": 0, "randomseed": 3},
}


@pytest.mark.parametrize("solver", EVERY_SOLVER)
def test_tuning_works_and_leaves_every_bound_true(solver):
    problem, mip = small_problem((3, 2)), replace(ALONE, solver_options=TUNING[solver])
    found = by_mip(problem, solver=solver, mip=mip, start=empty(problem), big_m=3)
    assert found.status == "optimal"
    assert max(point.lower_bound for point in found.trace) <= brute_force(problem, PENALTY)[0]


def test_the_parameters_that_highs_is_allowed_exist():
    highs = highspy.Highs()
    for name in parameters._ALLOWED["highs"].split():
        assert "*" in name or highs.getOptionType(name)[0] == highspy.HighsStatus.kOk, name


def test_bad_options_are_refused(tmp_path):
    for call, message in [
        (lambda: MipOptions(solver_options=["a"]), "must map"),
        (lambda: MipOptions(solver_options={"a": [1]}), "numbers or text"),
        (lambda: MipOptions(log=3), "log must be"),
        (lambda: by_mip(SMALL, solver="auto", mip=MipOptions(solver_options={"a": 1})), "name one"),
        (
            lambda: by_mip(SMALL, mip=MipOptions(log=tmp_path / "no" / "log")),
            "cannot write the log",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_options_stay_hashable_and_do_not_follow_the_mapping():
    given = {"a": np.int64(1)}
    options = MipOptions(solver_options=given)
    given["a"] = 2
    assert {options: 0}[MipOptions(solver_options={"a": 1})] == 0


@pytest.mark.parametrize("solver", EVERY_SOLVER)
def test_the_log_is_shown_or_added_to_a_file(solver, tmp_path, capfd):
    word, path = SIGNATURES.get(solver, solver).lower(), tmp_path / "solver.log"
    path.write_text("earlier\n")
    assert by_mip(SMALL, solver=solver, mip=replace(ALONE, log=path), big_m=3).status == "optimal"
    assert path.read_text().startswith("earlier\n") and word in path.read_text().lower()
    assert capfd.readouterr() == ("", "")
    MipModel(SMALL, PENALTY).solve(solver, presolve=False, log=True)
    out, err = capfd.readouterr()
    assert out == "" and word in err.lower()
