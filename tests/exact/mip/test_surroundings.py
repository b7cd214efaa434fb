"""What the solvers' process takes from around it: settings, variables and broken packages."""

import os

import pytest

from catopt import InputError, MipModel, MipOptions, SolverError
from tests.exact.mip.helpers import CPLEX, PENALTY, by_mip, empty, small_problem
from tests.oracles import brute_force

PROBLEM = small_problem((3,))


def at_start_up(monkeypatch, folder, code):
    (folder / "sitecustomize.py").write_text(code)
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)


@pytest.mark.parametrize(
    "setting",
    ["SolutionLimit 1", "BestObjStop 1e9", "WorkLimit 0", "SoftMemLimit 1e-9", "NodeLimit 0"],
)
def test_a_limit_in_gurobi_env_is_a_graceful_stop(monkeypatch, tmp_path_factory, setting):
    folder = tmp_path_factory.getbasetemp() / "gurobi"  # one folder, so that the process is kept
    folder.mkdir(exist_ok=True)
    monkeypatch.chdir(folder)
    (folder / "gurobi.env").write_text(setting)
    problem = small_problem((5, 4))
    optimum = brute_force(problem, PENALTY)[0]
    whole = MipModel(problem, PENALTY).solve("gurobi", presolve=False)
    for found in by_mip(problem, solver="gurobi"), whole:
        assert found.status == "gap_remains"
        assert found.lower_bound <= optimum <= found.upper_bound + 1e-12
        assert any(setting.split()[0] in note for note in found.notes)


def test_gurobi_env_cannot_spoil_the_bound(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gurobi.env").write_text(
        "Cutoff 0.5\nMIPGap 0.9\nOptimalityTol 0.01\nObjScale 1e12\n"
    )
    found = by_mip(PROBLEM, solver="gurobi", start=empty(PROBLEM))
    assert found.status == "optimal_given_m"
    assert found.lower_bound <= brute_force(PROBLEM, PENALTY)[0] == pytest.approx(found.upper_bound)


def test_pyomos_interfaces_to_gurobi_refuse_such_a_gurobi_env(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gurobi.env").write_text("# mine\nMIPGap 0.9\nSeed 2\nObjScale 1e12\n")
    with pytest.raises(InputError, match=r"gurobi\.env sets ObjScale"):
        by_mip(PROBLEM, solver="gurobi_direct")


@pytest.mark.parametrize("solver", [CPLEX])
def test_cplexs_parameter_file_is_ignored(monkeypatch, tmp_path, solver):
    path = tmp_path / "mine.prm"
    path.write_text(
        "CPLEX Parameter File Version 22.1.0\nCPXPARAM_MIP_Tolerances_ObjDifference 90\n"
    )
    monkeypatch.setenv("ILOG_CPLEX_PARAMETER_FILE", str(path))
    found = by_mip(PROBLEM, solver=solver, start=empty(PROBLEM), big_m=3)
    assert found.lower_bound <= brute_force(PROBLEM, PENALTY)[0] == pytest.approx(found.upper_bound)


def test_a_corrected_licence_path_counts_at_once(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setenv("GRB_LICENSE_FILE", str(tmp_path / "absent.lic"))
        with pytest.raises(SolverError, match="no usable licence"):
            by_mip(PROBLEM, solver="gurobi")
    assert by_mip(PROBLEM, solver="gurobi").status == "optimal_given_m"


def test_one_gurobi_environment_serves_a_solve_and_is_disposed_of(monkeypatch, tmp_path):
    log = tmp_path / "log"
    code = f"""
import gurobipy

def log(word):
    with open({str(log)!r}, "a") as file:
        print(word, file=file)

class Env(gurobipy.Env):
    def __init__(self, **options):
        log("open")
        super().__init__(**options)

    def dispose(self):
        if vars(self).setdefault("_first", token := object()) is token:  # __del__ may call it too
            log("dispose")
        super().dispose()

gurobipy.Env = Env
"""
    at_start_up(monkeypatch, tmp_path, code)
    problem = small_problem()
    options = MipOptions.paper()
    assert by_mip(problem, solver="gurobi", mip=options, start=empty(problem)).rounds > 1
    assert log.read_text().split() == ["open", "dispose"]
    MipModel(PROBLEM, PENALTY).solve("gurobi", presolve=False)
    assert log.read_text().split() == ["open", "dispose"] * 2


@pytest.mark.parametrize(
    "code", ["raise OSError('no libgurobi')", "raise SystemExit('no libgurobi')"]
)
def test_a_package_that_cannot_be_imported(monkeypatch, tmp_path, code):
    (tmp_path / "gurobipy.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    found = by_mip(PROBLEM, solver="auto")
    assert (found.solver, found.status) == ("highs", "optimal_given_m")
    assert any("fell back" in note and "no libgurobi" in note for note in found.notes)
    with pytest.raises(SolverError, match=r"(?s)gurobipy could not be imported.*no libgurobi"):
        by_mip(PROBLEM, solver="gurobi")


def test_output_at_start_up_does_no_harm(monkeypatch, tmp_path, capfd):
    code = "import sys; print('hello' * 10**5, flush=True); print('hello' * 10**5, file=sys.stderr)"
    at_start_up(monkeypatch, tmp_path, code + "; sys.stdin.read()")
    assert by_mip(PROBLEM).status == "optimal_given_m"
    assert capfd.readouterr() == ("", "")


def test_a_crash_shows_the_end_of_stderr(monkeypatch, tmp_path):
    code = """
import os, highspy

def crash(self):
    os.write(2, b"noise " * 10**4 + b"last words")
    os._exit(3)

highspy.Highs.run = crash
"""
    at_start_up(monkeypatch, tmp_path, code)
    with pytest.raises(SolverError, match=r"(?s)died with the exit code 3.*last words$") as raised:
        by_mip(PROBLEM)
    assert len(str(raised.value)) < 3000
