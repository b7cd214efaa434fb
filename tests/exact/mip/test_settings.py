"""A solver's own parameters, and its log."""

from dataclasses import replace

import numpy as np
import pytest

from catopt import InputError, MipModel, MipOptions, SolverError
from tests.exact.mip.helpers import (
    ALONE,
    CBC,
    CPLEX,
    EVERY_SOLVER,
    PENALTY,
    XPRESS,
    by_mip,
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
    ],
)
def test_what_the_bound_rests_on_cannot_be_set(solver, name):
    with pytest.raises(InputError, match=f"{name}' cannot be set.*`gap`"):
        by_mip(SMALL, solver=solver, mip=MipOptions(solver_options={name: 0.5}))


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
