"""Chooses a solver and runs it in a child process.

Solvers overrun their limits, ignore Ctrl-C for long stretches, print, and can crash. A process can
be killed, and all that it found has been passed on by then.
"""

import atexit
import os
import queue
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, Self

from catopt.errors import InputError, SolverError
from catopt.exact.mip.solvers.program import Job, LoadError, UnavailableError
from catopt.exact.mip.solvers.worker import RELEASE, STOP
from catopt.processes import Child, Died

# In the order that "auto" tries them: the package, and how to install it.
SOLVERS = {
    "gurobi": ("gurobipy", 'pip install ".[gurobi]" in catopt\'s folder'),
    "highs": ("highspy", "pip install highspy"),
    "scip": ("pyscipopt", 'pip install ".[scip]" in catopt\'s folder'),
}
# How long a solver has to stop by itself before it is killed.
_GRACE = 0.25
# And to give its licence back, which can mean a call to a server.
_RELEASE_SECONDS = 2.0

#: ("point", x), ("bound", value), ("start", whether it was accepted) or ("end", outcome).
Event = tuple[str, Any]


class Worker(Child):
    """The solvers' process. One that ends its job in time is kept, as starting another is slow."""

    def __init__(self) -> None:
        try:
            super().__init__("catopt.exact.mip.solvers.worker")
        except OSError as error:
            raise SolverError(f"cannot start the solver's process: {error}") from error

    def obeys(self, request: str, seconds: float) -> bool:
        """Send STOP or RELEASE, and wait for the work in hand to end."""
        self.send(request)
        until = time.monotonic() + seconds
        with suppress(queue.Empty):
            while (left := until - time.monotonic()) > 0:
                message = self.inbox.get(timeout=left)
                if isinstance(message, Died):
                    break
                if message[0] in ("end", "error"):
                    return True
        return False


_idle: list[Worker] = []


def _take_worker() -> Worker:
    with suppress(IndexError):
        while not (worker := _idle.pop()).is_reusable:
            worker.kill()
        return worker
    return Worker()


@atexit.register
def _kill_idle() -> None:
    while _idle:
        worker = _idle.pop()
        worker.kill()
        worker.process.wait()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def _installed(package: str) -> bool:
    try:
        return find_spec(package) is not None
    except (ImportError, ValueError):
        return False


def check_solver(solver: str) -> None:
    if solver not in ("auto", *SOLVERS):
        raise InputError(f"unknown solver {solver!r}: choose from auto, {', '.join(SOLVERS)}")


def candidates(solver: str) -> list[str]:
    """The installed solvers that the user's choice allows, best first."""
    check_solver(solver)
    names = list(SOLVERS) if solver == "auto" else [solver]
    found = [name for name in names if _installed(SOLVERS[name][0])]
    if not found:
        package, command = SOLVERS["highs" if solver == "auto" else solver]
        raise SolverError(
            f"solver={solver!r} needs the package {package}, which is not installed: "
            f"run {command}, or choose another solver"
        )
    return found


class Session:
    """Solves one job after another, and falls back to the next solver if one cannot be used.

    The jobs of one `with` block share a process, and the licence that it holds.
    """

    def __init__(self, solver: str, note: Callable[[str], None]) -> None:
        self._names, self._note = candidates(solver), note
        self._worker: Worker | None = None
        self._is_open = self._has_solved = False
        if solver == "auto" and self.name == "scip":
            note("highspy is not installed, so the solver is SCIP")

    def __enter__(self) -> Self:
        self._is_open = True
        return self

    def __exit__(self, *_: object) -> None:
        self._is_open = False
        self._release()

    @property
    def name(self) -> str:
        return self._names[0]

    def warm_up(self) -> Worker:
        """Start the process, which can load while the model is being built."""
        if self._worker is None:
            self._worker, self._has_solved = _take_worker(), False
        return self._worker

    def solve(self, job: Job) -> Generator[Event, None, None]:
        """The events of a solve. With no "end", time ran out. Close the generator to stop."""
        deadline = time.monotonic() + job.seconds
        try:
            while True:
                try:
                    yield from self._events(replace(job, solver=self.name), deadline)
                    return
                except UnavailableError as refusal:
                    self._fall_back(refusal)
        finally:
            if not self._is_open:
                self._release()

    def _fall_back(self, refusal: UnavailableError) -> None:
        reason = str(refusal)
        advice = "use solver='highs' or solver='scip', or install a full licence"
        if isinstance(refusal, LoadError):
            package, command = SOLVERS[self.name]
            reason = f"{package} could not be imported ({refusal})"
            advice = f"remove it and run {command}, or choose another solver"
        if len(self._names) == 1:
            raise SolverError(f"{reason}: {advice}") from None
        self._names.pop(0)
        self._note(f"fell back to solver={self.name!r}: {reason}")

    def _events(self, job: Job, deadline: float) -> Generator[Event, None, None]:
        worker, busy, loaded, usable = self.warm_up(), True, False, True
        self._has_solved = True
        try:
            worker.send(replace(job, seconds=deadline - time.monotonic()))
            while busy and time.monotonic() < deadline + _GRACE:
                try:
                    # Short waits, because a long one cannot be interrupted on every platform.
                    message = worker.inbox.get(timeout=0.05)
                except queue.Empty:
                    continue
                if isinstance(message, Died):
                    usable = False
                    raise (SolverError if loaded else LoadError)(f"the solver's process {message}")
                kind, value = message
                busy = kind not in ("end", "error")
                if kind == "error":
                    raise value
                if kind == "loaded":
                    loaded = True
                elif kind == "note":
                    self._note(value)
                else:
                    if kind == "start" and not value:
                        self._note(f"the solver {self.name!r} did not accept the warm start")
                    yield kind, value
        finally:
            self._worker, kept = None, False
            try:
                in_time = time.monotonic() < deadline + _GRACE
                kept = usable and (not busy or (in_time and worker.obeys(STOP, _GRACE)))
            finally:
                if kept:
                    self._worker = worker
                else:
                    worker.kill()

    def _release(self) -> None:
        """Give back the licence, and keep the process for the next session if none is waiting."""
        worker, self._worker, kept = self._worker, None, False
        if worker is None:
            return
        try:
            kept = not self._has_solved or worker.obeys(RELEASE, _RELEASE_SECONDS)
        finally:
            if kept and not _idle:
                _idle.append(worker)
            else:
                worker.kill()
