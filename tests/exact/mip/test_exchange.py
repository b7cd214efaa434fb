"""Exported models, their starts, and solutions read back from real solvers."""

import ctypes.util
import re
import shutil
import subprocess
import warnings

import gurobipy
import highspy
import numpy as np
import pandas as pd
import pyscipopt
import pytest
from pyomo import environ as pyo

import catopt
from catopt import CatoptWarning, InputError, MipModel
from tests.exact.mip.helpers import empty, small_problem
from tests.oracles import brute_force

PROBLEM, PENALTY = small_problem((3, 2)), catopt.L0Fusion(0.05, 0.02, 0.01)
OPTIMUM = brute_force(PROBLEM, PENALTY)[0]


def by_scip(model, start, out):
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(model))
    assert scip.checkSol(scip.readSolFile(str(start)), original=True)
    scip.readProblem(str(start))
    scip.optimize()
    scip.writeBestSol(str(out))
    return scip.getObjVal()


def by_gurobi(model, start, out):
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.read(str(model), env) as read:
        read.read(str(start))
        read.update()
        assert all(variable.Start != gurobipy.GRB.UNDEFINED for variable in read.getVars())
        read.optimize()
        read.write(str(out))
        return read.ObjVal


def by_cplex(model, start, out):
    cplex = pytest.importorskip("cplex").Cplex(str(model))
    cplex.MIP_starts.read(str(start))
    assert cplex.MIP_starts.get_num() == 1
    cplex.solve()
    cplex.solution.write(str(out))
    return cplex.solution.get_objective_value()


@pytest.fixture(autouse=True)
def precision():
    """Xpress rounds the whole process's long doubles to 53 bits, which other tests would see."""
    libm, saved = ctypes.CDLL(ctypes.util.find_library("m")), ctypes.create_string_buffer(64)
    libm.fegetenv(saved)
    yield
    libm.fesetenv(saved)


def by_xpress(model, start, out):
    xpress, said = pytest.importorskip("xpress"), []
    with warnings.catch_warnings(action="ignore"):  # of its community licence
        problem = xpress.problem()
    problem.addMessageCallback(lambda _, __, text, ___: said.append(text or ""))
    problem.readProb(str(model))
    problem.readSlxSol(str(start))
    problem.optimize()
    assert any("Solution loaded" in text for text in said)
    problem.writeSlxSol(str(out))
    return problem.attributes.objval


@pytest.mark.parametrize("name", ["model.lp", "model.mps"])
@pytest.mark.parametrize("which", ["empty", "best"])
def test_scip_and_gurobi_begin_with_the_start(tmp_path, name, which):
    mip = MipModel(PROBLEM, PENALTY, 3, empty(PROBLEM, PENALTY) if which == "empty" else None)
    mip.write(model := tmp_path / name)
    scip = pyscipopt.Model()
    scip.readProblem(str(model))
    scip.readProblem(start := str(tmp_path / "model.start.sol"))
    scip.setParam("limits/solutions", 1)
    scip.optimize()
    assert scip.getObjVal() == pytest.approx(mip.start.objective)
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.read(str(model), env) as read:
        read.read(start)
        read.Params.SolutionLimit = 1
        read.optimize()
        assert read.ObjVal <= mip.start.objective + 1e-9
        mip.write(model, tmp_path / "start.mst")
        with pytest.raises(gurobipy.GurobiError):
            read.read(str(tmp_path / "start.mst"))


@pytest.mark.parametrize("name", ["model.lp", "model.mps"])
def test_highs_solves_only_a_linear_objective(tmp_path, name):
    mip, highs = MipModel(PROBLEM, PENALTY, big_m=3), highspy.Highs()
    mip.write(tmp_path / name, start=False)
    highs.readModel(str(tmp_path / name))
    assert highs.getNumCol() and highs.run() == highspy.HighsStatus.kError
    mip.model.objective.expr = -mip.coef("f0", 1) + sum(mip.model.nonzero.values())
    mip.write(tmp_path / name, start=False)
    highs.readModel(str(tmp_path / name))
    highs.run()
    highs.writeSolution(str(tmp_path / "out"), 0)
    assert mip.read(tmp_path / "out").beta.tolist() == [0, 3, 0, 0, 0]


@pytest.mark.parametrize(
    ("command", "refusal"),
    [("cbc m.lp solve", "model not valid"), ("glpsol --lp m.lp", "processing error")],
)
def test_cbc_and_glpk_cannot_read_the_squares(tmp_path, command, refusal):
    if not shutil.which(command.split()[0]):
        pytest.skip("the program is absent")
    MipModel(PROBLEM, PENALTY).write(tmp_path / "m.lp", start=False)
    run = subprocess.run(command.split(), cwd=tmp_path, capture_output=True, text=True, check=False)
    assert refusal in run.stdout


@pytest.mark.parametrize("name", ["model.lp", "model.mps"])
@pytest.mark.parametrize(
    ("solve", "start"),
    [(by_scip, "a.sol"), (by_gurobi, "a.sol"), (by_cplex, "a.mst"), (by_xpress, "a.slx")],
)
def test_a_round_trip_through_another_program(tmp_path, name, solve, start):
    MipModel(PROBLEM, PENALTY, 3, empty(PROBLEM, PENALTY)).write(tmp_path / name, tmp_path / start)
    assert solve(tmp_path / name, tmp_path / start, tmp_path / "out.sol") == pytest.approx(
        OPTIMUM, 1e-4
    )
    mip = MipModel(PROBLEM, PENALTY, 3, empty(PROBLEM, PENALTY))
    assert mip.read(tmp_path / "out.sol").objective == pytest.approx(OPTIMUM, rel=1e-4)
    assert mip.solve("highs", time_limit=0).upper_bound == pytest.approx(OPTIMUM, rel=1e-4)


@pytest.mark.skipif(not shutil.which("cbc"), reason="needs the program cbc")
def test_cbcs_solution_to_a_linear_model(tmp_path):
    mip = MipModel(PROBLEM, PENALTY, big_m=3)
    mip.model.objective.expr = -mip.coef("f0", 1) + sum(mip.model.nonzero.values())
    mip.write(tmp_path / "m.lp", start=False)
    subprocess.run(
        ["cbc", "m.lp", "solve", "solu", "out"], cwd=tmp_path, capture_output=True, check=True
    )
    assert mip.read(tmp_path / "out").beta.tolist() == [0, 3, 0, 0, 0]


def test_names_tell_columns_and_levels_and_stay_distinct(tmp_path):
    levels = ["Zürich", "a b", "a-b", "東京", "大阪", None, "x" * 300]
    X = pd.DataFrame({"home town": levels * 2, "n": [-1, 1] * 7, "size": np.arange(14.0)})
    mip = MipModel(catopt.Problem(X, np.arange(14) % 7, categorical=["n"]), PENALTY)
    mip.write(tmp_path / "m.lp")
    names = [line.split()[0] for line in (tmp_path / "m.start.sol").read_text().splitlines()]
    assert {"coef(home_town_Zurich)", "coef(n_minus1)", "apart(n_minus1_1)", "coef(size)"} < set(
        names
    )
    assert sum(name.startswith("coef(") for name in set(names)) == 10
    assert all(re.fullmatch(r"[\w.()]{1,100}", name, re.ASCII) for name in names)
    assert np.array_equal(mip.read(tmp_path / "m.start.sol").beta, mip.start.beta)


def test_the_start_meets_the_constraints_or_there_is_a_warning(tmp_path):
    mip = MipModel(PROBLEM, PENALTY)
    mip.model.far = pyo.Constraint(expr=mip.coef("f0", 0) == 0.125)
    with pytest.warns(CatoptWarning, match="call solve first"):
        mip.write(tmp_path / "m.lp")
    with pytest.raises(InputError, match="breaks the constraint far"):
        mip.read(tmp_path / "m.start.sol")
    result = mip.solve("highs")
    mip.write(tmp_path / "m.lp")
    assert mip.read(tmp_path / "m.start.sol").objective == pytest.approx(result.upper_bound)


def test_a_model_that_only_other_programs_can_solve(tmp_path):
    mip = MipModel(PROBLEM, PENALTY)
    mip.model.ball = pyo.Constraint(expr=sum(each**2 for each in mip.model.beta.values()) <= 1)
    with pytest.warns(CatoptWarning, match="breaks"):
        mip.write(tmp_path / "m.lp")
    objective = by_gurobi(tmp_path / "m.lp", tmp_path / "m.start.sol", tmp_path / "out.sol")
    found = mip.read(tmp_path / "out.sol")
    assert (found.objective, found.beta @ found.beta) == pytest.approx((objective, 1), rel=1e-4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: "", "no value to any variable"),
        (lambda text: text + text, "twice"),
        (lambda text: text + "coef(f9_0) 1\n", r"another model.*coef\(f9_0\)"),
        (lambda text: re.sub(r"(coef.f0_1.) \S+", r"\1 nan", text), "not a finite number"),
        (lambda text: re.sub(r"(coef.f0_1.) \S+", r"\1 1,5", text), "not a finite number"),
        (lambda text: re.sub(r"apart.*", "", text), "incomplete"),
        (lambda text: "<CPLEXSolution><variables>", "truncated"),
    ],
)
def test_a_damaged_solution_is_refused_and_changes_nothing(tmp_path, spoil, message):
    mip, path = MipModel(PROBLEM, PENALTY), tmp_path / "m.start.sol"
    mip.write(tmp_path / "m.lp")
    path.write_text(spoil(path.read_text()))
    with pytest.raises(InputError, match=message):
        mip.read(path)
    assert pyo.value(mip.model.objective) == pytest.approx(mip.start.objective)


def test_what_cannot_be_solved_here_is_still_checked_and_rounded(tmp_path):
    mip, path = MipModel(PROBLEM, PENALTY), tmp_path / "m.start.sol"
    mip.model.C = pyo.Var(initialize=0.5)
    mip.model.ball = pyo.Constraint(["<5", ">5"], rule=lambda model, _: model.C**2 <= 1)
    mip.write(tmp_path / "m.lp")
    lines = [line.split() for line in path.read_text().splitlines()]
    noisy = (f"{name} {float(value) + 1e-10 * k} (obj:0)" for k, (name, value) in enumerate(lines))
    path.write_text("\n".join(noisy))
    assert mip.read(path).objective == pytest.approx(mip.start.objective)
    assert mip.model.C.value == pytest.approx(0.5)
    mip.model.one = pyo.Constraint(expr=mip.n_clusters("f0") <= 1)
    with pytest.warns(CatoptWarning, match="breaks the constraints"):
        mip.write(tmp_path / "m.lp")
