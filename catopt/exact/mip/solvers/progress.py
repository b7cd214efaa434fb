"""What Pyomo does not pass on: bounds and nodes, from a program's log or a library's callback."""

import math
import os
import re
import subprocess
import threading
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

from catopt.exact.mip.solvers.program import Monitor

# An unfinished search's bound may come from a log, rounded to six digits or to two decimals.
_PRINTED_FRACTION, _PRINTED_PLACES = 1e-5, 5e-3

# The lines that give a bound on the whole problem, the best objective, or the count of nodes.
LINES = {
    "cbc": (
        r"^Continuous objective value is (?P<lower>\S+) - ",
        r"^Cbc0010I After (?P<nodes>\d+) nodes, \d+ on tree, (?P<upper>\S+) best solution, "
        r"best possible (?P<lower>\S+) \(",
        r"^Cbc00\d\dI Integer solution of (?P<upper>\S+) ",
        r"^Enumerated nodes: +(?P<nodes>\d+)",
    ),
    "glpk": (
        r"^\* *\d+: obj = +(?P<lower>\S+) inf = .*\nOPTIMAL LP SOLUTION FOUND",
        r"^\+ *\d+: (mip =|>>>>>) +(?P<upper>not found yet|\S+) >= +(?P<lower>tree is empty|\S+) "
        r".*\(\d+; (?P<nodes>\d+)\)",
    ),
}


def number(reported: Any) -> float | None:
    """Solvers write infinity as 1e20 or more."""
    try:
        value = float(reported)
    except (TypeError, ValueError):
        return None
    return value if abs(value) < 1e19 else None


def less_rounding(printed: float) -> float:
    return printed - _PRINTED_FRACTION * abs(printed) - _PRINTED_PLACES


class Watcher:
    """Passes on one run's bounds as they come, so that they outlive a solver that is killed.

    The solver prunes whatever is within `gap` of its best objective.
    """

    def __init__(self, maker: str | None, monitor: Monitor, gap: float) -> None:
        self._maker, self._monitor, self._gap = maker, monitor, gap
        self._last, self._upper, self._lock = "", math.inf, threading.Lock()

    def read(self, line: str) -> None:
        """Take a line of a program's log."""
        if self._monitor.job.log:
            print(line, end="", flush=True)
        text, self._last = self._last + line, line
        for pattern in LINES[self._maker or ""]:
            for match in re.finditer(pattern, text, re.MULTILINE):
                self._report(**match.groupdict())

    def attach(self, model: Any) -> None:
        """Follow a library's model, which is about to be solved."""
        # CPLEX refuses to solve a model with no integers if it has this callback.
        if self._maker == "cplex" and _has_integers(model.variables):
            from cplex.callbacks import Context

            model.set_callback(SimpleNamespace(invoke=self._on_cplex), Context.id.global_progress)
        elif self._maker == "xpress" and hasattr(model, "addMipLogCallback"):
            model.addMipLogCallback(self._on_xpress, None, 0)

    def count(self, model: Any) -> None:
        """Ask a library's model for its nodes, once it has been solved."""
        with suppress(Exception):  # each raises its own kind if there was no tree
            if self._maker == "cplex":
                self._report(nodes=model.solution.progress.get_num_nodes_processed())
            elif self._maker == "xpress":
                self._report(nodes=model.attributes.nodes)
            elif self._maker == "gurobi":
                self._report(nodes=model.NodeCount)

    def _on_cplex(self, context: Any) -> None:
        ask, info = context.get_double_info, context.info
        nodes = context.get_long_info(info.node_count)
        self._report(ask(info.best_bound), ask(info.best_solution), nodes)

    def _on_xpress(self, model: Any, _: None) -> int:
        found = model.attributes
        self._report(found.bestbound, found.mipbestobjval, found.nodes)
        return 0

    def _report(self, lower: Any = None, upper: Any = None, nodes: Any = None) -> None:
        with self._lock:
            if nodes is not None:
                self._monitor.nodes(int(nodes))
            if (upper := number(upper)) is not None:
                self._upper = min(self._upper, upper)
            if (lower := number(lower)) is not None:
                self._monitor.bounds(less_rounding(min(lower, self._upper - self._gap)), math.inf)


def _has_integers(variables: Any) -> bool:
    return bool(variables.get_num_binary() + variables.get_num_integer())


def run_program(command: Any, read: Callable[[str], None]) -> tuple[int, str]:
    """Run one of Pyomo's commands, and `read` each line at once. Returns the exit code and the log.

    It gets a terminal, because CBC holds back what it prints to a pipe.
    """
    try:
        ours, theirs = os.openpty()
    except (AttributeError, OSError):
        ours, theirs = os.pipe()
    lines = []
    with open(ours, errors="replace") as output:
        try:
            process = subprocess.Popen(command.cmd, stdout=theirs, stderr=theirs, env=command.env)
        finally:
            os.close(theirs)
        with suppress(OSError):  # how a terminal ends on Linux
            for line in output:
                lines.append(line)
                read(line)
    return process.wait(), "".join(lines)
