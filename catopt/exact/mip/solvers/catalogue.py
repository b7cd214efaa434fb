"""What catopt knows of each solver: how to find it, and its own words for catopt's settings."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

from catopt.errors import InputError, SolverError, option
from catopt.exact.mip.solvers import parameters
from catopt.exact.mip.solvers.program import FEASIBILITY

# These have adapters of their own, and "auto" tries them in this order. Pyomo drives all others.
NATIVE = ("gurobi", "highs", "scip")


@dataclass(frozen=True)
class Dialect:
    """One solver's names for its parameters. None stands for a parameter that it lacks."""

    install: str
    package: str | None = None
    executable: str | None = None
    time_limit: str | None = None
    threads: str | None = None
    absolute_gap: str | None = None
    #: The tolerances and other settings on which the bound rests.
    tolerances: Mapping[str, Any] = field(default_factory=dict)
    whole_seconds: bool = False
    #: Whether a variable with no bounds must be written as a difference of two that are positive.
    splits_free: bool = False
    #: Whether Pyomo's bound is the solver's own when a limit has ended the search.
    bounds_early: bool = True
    #: Patterns for lines of its log that Pyomo overlooks.
    says_unknown: str | None = None
    says_no_threads: str | None = None
    says_unbounded: str | None = None
    #: Part of its error when the model is too large for its licence.
    says_too_large: str | None = None

    @property
    def own(self) -> list[str]:
        """The parameters that catopt sets."""
        return [*filter(None, [self.time_limit, self.threads, self.absolute_gap]), *self.tolerances]

    @property
    def is_installed(self) -> bool:
        try:
            has_package = self.package is not None and find_spec(self.package) is not None
        except (ImportError, ValueError):
            has_package = False
        return has_package or bool(self.executable and shutil.which(self.executable))


DIALECTS = {
    "gurobi": Dialect(
        'run pip install ".[gurobi]" in catopt\'s folder',
        "gurobipy",
        time_limit="TimeLimit",
        threads="Threads",
        absolute_gap="MIPGapAbs",
        tolerances={
            "MIPGap": 0.0,
            "FeasibilityTol": FEASIBILITY,
            "IntFeasTol": FEASIBILITY,
            # The defaults, which the bound relies on whatever gurobi.env says.
            "Cutoff": 1e100,
            "OptimalityTol": 1e-6,
            "BarConvTol": 1e-8,
            "BarQCPConvTol": 1e-6,
        },
    ),
    "highs": Dialect(
        "run pip install highspy",
        "highspy",
        time_limit="time_limit",
        threads="threads",
        absolute_gap="mip_abs_gap",
        tolerances={
            "mip_rel_gap": 0.0,
            "mip_feasibility_tolerance": FEASIBILITY,
            "small_matrix_value": 1e-12,
        },
    ),
    "scip": Dialect(
        'run pip install ".[scip]" in catopt\'s folder',
        "pyscipopt",
        time_limit="limits/time",
        threads="lp/threads",
        absolute_gap="limits/absgap",
        tolerances={"limits/gap": 0.0, "numerics/feastol": FEASIBILITY},
    ),
    "cplex": Dialect(
        "run pip install cplex",
        "cplex",
        "cplex",
        says_too_large="Problem size limits exceeded",
        time_limit="timelimit",
        threads="threads",
        absolute_gap="mip_tolerances_absmipgap",
        tolerances={
            "mip_tolerances_mipgap": 0.0,
            "mip_tolerances_integrality": FEASIBILITY,
            "simplex_tolerances_feasibility": FEASIBILITY,
        },
    ),
    "xpress": Dialect(
        "run pip install xpress",
        "xpress",
        time_limit="timelimit",
        threads="threads",
        absolute_gap="mipabsstop",
        says_too_large="too many rows and columns",
        tolerances={
            "miprelstop": 0.0,
            "miprelcutoff": 0.0,
            "mipaddcutoff": 0.0,
            "feastol": FEASIBILITY,
            "miptol": FEASIBILITY,
            # With either on, Xpress 9.9 loses the optimum of some quadratic programs.
            "presolve": 0,
            "mippresolve": 0,
        },
    ),
    "mosek": Dialect(
        "run pip install Mosek",
        "mosek",
        time_limit="dparam.optimizer_max_time",
        threads="iparam.num_threads",
        absolute_gap="dparam.mio_tol_abs_gap",
        tolerances={
            "dparam.mio_tol_rel_gap": 0.0,
            "dparam.mio_tol_abs_relax_int": FEASIBILITY,
            "dparam.mio_tol_feas": FEASIBILITY,
        },
        # Pyomo reads mio_obj_bound without asking whether it is defined yet.
        bounds_early=False,
    ),
    "cbc": Dialect(
        "install the program cbc, such as Debian's coinor-cbc or conda-forge's coin-or-cbc",
        executable="cbc",
        time_limit="sec",
        threads="threads",
        absolute_gap="allowableGap",
        tolerances={
            "ratioGap": 0.0,
            "increment": 1e-9,
            "integerTolerance": FEASIBILITY,
            "timeMode": "elapsed",
        },
        # A build with no threads passes over that parameter and its number, and goes on.
        says_unknown=r"No match for (?!threads |\d+ )",
        says_no_threads="No match for threads ",
        # CBC 2.10 misjudges some linear programs with free variables, and loses the optimum.
        splits_free=True,
    ),
    "glpk": Dialect(
        "install the program glpsol, such as Debian's glpk-utils or conda-forge's glpk",
        executable="glpsol",
        time_limit="tmlim",
        # Pyomo calls GLPK's result optimal only if it ends with no gap at all.
        tolerances={"mipgap": 0.0},
        whole_seconds=True,
        says_unbounded="LP HAS UNBOUNDED",
    ),
}


def maker_of(solver: str) -> str | None:
    """Pyomo's names for one solver differ by affixes, as in appsi_cplex and cplex_direct."""
    return next((part for part in solver.split("_") if part in DIALECTS), None)


def dialect_of(solver: str) -> Dialect | None:
    return DIALECTS.get(maker_of(solver) or "")


def check_solver(solver: str) -> None:
    if isinstance(solver, str) and solver in ("auto", *DIALECTS):
        return
    # Not at the top: the solvers' process would wait for both.
    from pyomo.environ import SolverFactory

    from catopt.data import labels

    names = ["auto", *DIALECTS, *(name for name in SolverFactory if not name.startswith("_"))]
    # Pyomo takes any other program for a solver with AMPL's interface.
    if not isinstance(solver, str) or not (solver in names or shutil.which(solver)):
        raise InputError(
            f"unknown solver {solver!r}: {labels.suggestion(str(solver), dict.fromkeys(names))}"
        )


def candidates(solver: str) -> list[str]:
    """The installed solvers that the user's choice allows, best first."""
    check_solver(solver)
    dialect = dialect_of("highs" if solver == "auto" else solver)
    if dialect is None:  # only trying it will tell
        return [solver]
    if solver == "auto" and (found := [name for name in NATIVE if DIALECTS[name].is_installed]):
        return found
    if not dialect.is_installed:
        raise SolverError(
            f"solver={solver!r} needs {dialect.package or dialect.executable}, which is not "
            f"installed: {dialect.install}, or choose another solver"
        )
    return [solver]


def check_options(solver: str, options: Mapping[str, Any]) -> None:
    """Refuse every parameter that is not known to leave the bound valid."""
    if options and solver == "auto":
        raise InputError(
            f"each solver has parameters of its own, so name one with {option('solver')}"
        )
    if (maker := maker_of(solver)) is None:  # its bound will not be used
        return
    for name, value in options.items():
        if not parameters.is_allowed(maker, name):
            raise InputError(
                f"the parameter {name!r} cannot be set: it is not one of those that only steer, "
                f"limit or log {solver}'s search, and any other could make the bound false. Use "
                f"{option('gap')}, {option('time_limit')} or {option('threads')} for those settings"
            )
        if DIALECTS[maker].executable and not parameters.is_one_word(value):
            raise InputError(f"the parameter {name!r} takes a number or one word, not {value!r}")
