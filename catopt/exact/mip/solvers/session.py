"""Chooses a solver and runs it in a child process.

Solvers overrun their limits, ignore Ctrl-C for long stretches, print, and can crash. A process can
be killed, and all that it found has been passed on by then.
"""

import atexit
import os
import queue
import secrets
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Generator
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, Self

from catopt.errors import InputError, SolverError
from catopt.exact.mip.options import MipOptions
from catopt.exact.mip.solvers.catalogue import (
    DIALECTS,
    NATIVE,
    candidates,
    check_options,
    dialect_of,
)
from catopt.exact.mip.solvers.program import (
    Job,
    KilledError,
    LoadError,
    UnavailableError,
    UnsupportedError,
)
from catopt.exact.mip.solvers.worker import RELEASE, STOP
from catopt.processes import Child, Died, signal_name

# How long a solver has to stop by itself before it is killed.
_GRACE = 0.25
# And to give its licence back, which can mean a call to a server.
_RELEASE_SECONDS = 2.0

#: ("point", x), ("bound", value), ("nodes", how many so far in this job) or ("end", outcome).
#: If it was asked for, ("root", value or None) comes first.
#: A solver that does not tell its nodes sends no count.
Event = tuple[str, Any]


class Worker(Child):
    """The solvers' process. One that ends its job in time is kept, as starting another is slow."""

    def __init__(self) -> None:
        try:
            super().__init__("catopt.exact.mip.solvers.worker")
        except OSError as error:
            raise SolverError(f"cannot start the solver's process: {error}") from error

    def obeys(self, request: str, seconds: float, log: Callable[[str], None]) -> bool:
        """Send STOP or RELEASE, and wait for the work in hand to end."""
        self.send(request)
        until = time.monotonic() + seconds
        with suppress(queue.Empty):
            while (left := until - time.monotonic()) > 0:
                message = self.inbox.get(timeout=left)
                if isinstance(message, Died):
                    break
                if message[0] == "log":
                    log(message[1])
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


def _plugin(solver: str) -> bytes | None:
    """The class of a solver that was registered with Pyomo in this process alone."""
    if solver in DIALECTS:
        return None
    import cloudpickle
    from pyomo.environ import SolverFactory

    kind = SolverFactory.get_class(solver) if solver in SolverFactory else None
    is_own = kind is None or kind.__module__.startswith("pyomo.")
    return None if is_own else cloudpickle.dumps(kind)


class Session:
    """Solves one job after another, and falls back to the next solver if one cannot be used.

    Use it in a `with` block. Its jobs share a process, and the licence that this holds.
    """

    def __init__(
        self, solver: str, note: Callable[[str], None], options: MipOptions | None = None
    ) -> None:
        self._names, self._note = candidates(solver), note
        self._options = options or MipOptions()
        check_options(solver, self._options.solver_options)
        self._log("")  # a file that cannot be written is refused before any work
        self._worker: Worker | None = None
        self._has_solved = self._has_loaded = False
        if solver == "auto" and self.name == "scip":
            note("highspy is not installed, so the solver is SCIP")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Give back the licence, and keep the process for the next session if none is waiting."""
        worker, self._worker, kept = self._worker, None, False
        if worker is None:
            return
        try:
            kept = not self._has_solved or worker.obeys(RELEASE, _RELEASE_SECONDS, self._log)
        finally:
            if kept and not _idle:
                _idle.append(worker)
            else:
                worker.kill()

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
        given = self._options
        job = replace(job, threads=int(given.threads), options=given.solver_options)
        with ExitStack() as stack:
            if self.name not in NATIVE:
                # The worker makes it, so that it never exists without a guard.
                folder = os.path.join(tempfile.gettempdir(), f"catopt-{secrets.token_hex(8)}")
                stack.callback(shutil.rmtree, folder, ignore_errors=True)
                job = replace(job, folder=folder, plugin=_plugin(self.name))
            while True:
                try:
                    named = replace(job, solver=self.name, log=bool(given.log))
                    yield from self._events(named)
                    return
                except UnavailableError as refusal:
                    self._fall_back(refusal)
                except KilledError as death:
                    self._note(
                        f"the solver {self.name!r} was killed by {signal_name(death.args[0])}, so "
                        "the bounds are those that it had reported"
                    )
                    yield "end", "killed"
                    return

    def _log(self, text: str) -> None:
        if (log := self._options.log) is True:
            print(text, end="", file=sys.stderr, flush=True)
        elif log:
            try:
                with open(log, "a", encoding="utf-8", errors="replace") as file:
                    file.write(text)
            except OSError as error:
                raise InputError(f"cannot write the log {log}: {error.strerror}") from error

    def _fall_back(self, refusal: UnavailableError) -> None:
        reason = str(refusal)
        advice = "use solver='highs' or solver='scip', or install a full licence"
        if isinstance(refusal, LoadError):
            dialect = dialect_of(self.name)
            reason = f"the solver {self.name!r} could not be loaded ({refusal})"
            advice = f"{dialect.install if dialect else 'install it'}, or choose another solver"
            if self.name in NATIVE:
                reason = f"{DIALECTS[self.name].package} could not be imported ({refusal})"
                advice = f"remove it and {advice}"
        if len(self._names) == 1 and isinstance(refusal, UnsupportedError):
            raise InputError(f"{reason}: use solver='scip' or solver='gurobi'") from refusal
        if len(self._names) == 1:
            raise SolverError(f"{reason}: {advice}") from refusal
        self._names.pop(0)
        self._has_loaded = False
        self._note(f"fell back to solver={self.name!r}: {reason}")

    def _events(self, job: Job) -> Generator[Event, None, None]:
        deadline = job.began + job.seconds
        worker, busy, loaded, usable = self.warm_up(), True, False, True
        self._has_solved = True
        try:
            worker.send(job)
            while busy and time.monotonic() < deadline + _GRACE:
                try:
                    # Short waits, because a long one cannot be interrupted on every platform.
                    message = worker.inbox.get(timeout=0.05)
                except queue.Empty:
                    continue
                if isinstance(message, Died):
                    usable = False
                    if self._has_loaded and message.code < 0:  # perhaps between two jobs
                        self._log(message.output and f"{message.output}\n")
                        raise KilledError(-message.code)
                    raise (SolverError if loaded else LoadError)(f"the solver's process {message}")
                kind, value = message
                busy = kind not in ("end", "error")
                if kind == "error":
                    raise value
                if kind == "loaded":
                    loaded = self._has_loaded = True
                elif kind == "log":
                    self._log(value)
                elif kind == "note":
                    self._note(value)
                else:
                    yield kind, value
            if busy and loaded and self.name not in NATIVE:
                self._note(
                    f"the solver {self.name!r} overran the time limit and was stopped, so what it "
                    "had not yet reported is lost"
                )
        finally:
            self._worker, kept = None, False
            try:
                in_time = time.monotonic() < deadline + _GRACE
                kept = usable and (not busy or (in_time and worker.obeys(STOP, _GRACE, self._log)))
            finally:
                if kept:
                    self._worker = worker
                else:
                    worker.kill()
