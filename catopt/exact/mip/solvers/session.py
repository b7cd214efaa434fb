"""Chooses a solver and runs it in a child process.

Solvers overrun their limits, ignore Ctrl-C for long stretches, print, and can crash. A process can
be killed, and all that it found has been passed on by then.
"""

import atexit
import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

from catopt.errors import InputError, SolverError
from catopt.exact.mip.solvers.program import Job, LicenceError
from catopt.exact.mip.solvers.worker import read_messages, write_message

# In the order that "auto" tries them: the package, and how to install it.
SOLVERS = {
    "gurobi": ("gurobipy", 'pip install ".[gurobi]" in catopt\'s folder'),
    "highs": ("highspy", "pip install highspy"),
    "scip": ("pyscipopt", 'pip install ".[scip]" in catopt\'s folder'),
}
# How long a solver has to stop by itself before it is killed.
_GRACE = 0.25

#: ("point", x), ("bound", value), ("start", whether it was accepted) or ("end", outcome).
Event = tuple[str, Any]


class Worker:
    """A child process. One that ends its job in time is kept, as starting another is slow."""

    def __init__(self) -> None:
        launch = "import sys; sys.path[:] = sys.argv[1:]; "
        launch += "from catopt.exact.mip.solvers.worker import main; main()"
        try:
            self.process = subprocess.Popen(
                [sys.executable, "-c", launch, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        except OSError as error:
            raise SolverError(f"cannot start the solver's process: {error}") from error
        self.events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.send = self._outbox.put
        # Pipes block, so the caller's thread, which keeps the time, touches neither.
        for target in (self._read, self._write):
            threading.Thread(target=target, daemon=True).start()

    def _read(self) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as pipe:
            read_messages(pipe, self.events.put)
        fault = f"the solver's process died with the exit code {self.process.wait()}"
        self.events.put(("error", SolverError(fault)))

    def _write(self) -> None:
        assert self.process.stdin is not None
        with suppress(OSError), self.process.stdin as pipe:
            for message in iter(self._outbox.get, self):
                write_message(pipe, message)

    def kill(self) -> None:
        self.process.kill()
        self.send(self)

    def release(self, busy: bool) -> None:
        """Stop the job, if it still runs. Keep the process only if that is prompt."""
        try:
            if busy:
                self.send(None)
            until = time.monotonic() + _GRACE
            with suppress(queue.Empty):
                while busy and time.monotonic() < until:
                    busy = self.events.get(timeout=_GRACE)[0] not in ("end", "error")
        finally:
            if busy or _idle:
                self.kill()
            else:
                _idle.append(self)


_idle: list[Worker] = []


def _take_worker() -> Worker:
    with suppress(IndexError):
        while (worker := _idle.pop()).process.poll() is not None:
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


def candidates(solver: str) -> list[str]:
    """The installed solvers that the user's choice allows, best first."""
    if solver not in ("auto", *SOLVERS):
        raise InputError(f"unknown solver {solver!r}: choose from auto, {', '.join(SOLVERS)}")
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
    """Solves one job after another, and falls back to the next solver if a licence refuses."""

    def __init__(self, solver: str, note: Callable[[str], None]) -> None:
        self._names, self._note = candidates(solver), note
        if solver == "auto" and self.name == "scip":
            note("highspy is not installed, so the solver is SCIP")

    @property
    def name(self) -> str:
        return self._names[0]

    @staticmethod
    def warm_up() -> None:
        """Let the process start while the model is being built."""
        _take_worker().release(busy=False)

    def solve(self, job: Job) -> Generator[Event, None, None]:
        """The events of a solve. With no "end", time ran out. Close the generator to stop."""
        deadline = time.monotonic() + job.seconds
        while True:
            try:
                yield from self._events(replace(job, solver=self.name), deadline)
                return
            except LicenceError as refusal:
                if len(self._names) == 1:
                    advice = "use solver='highs' or solver='scip', or install a full licence"
                    raise SolverError(f"{refusal}: {advice}") from None
                self._names.pop(0)
                self._note(f"fell back to solver={self.name!r}: {refusal}")

    def _events(self, job: Job, deadline: float) -> Generator[Event, None, None]:
        worker, busy = _take_worker(), True
        try:
            worker.send(replace(job, seconds=deadline - time.monotonic()))
            while busy and time.monotonic() < deadline + _GRACE:
                try:
                    # Short waits, because a long one cannot be interrupted on every platform.
                    kind, value = worker.events.get(timeout=0.05)
                except queue.Empty:
                    continue
                busy = kind not in ("end", "error")
                if kind == "error":
                    raise value
                if kind == "start" and not value:
                    self._note(f"the solver {self.name!r} did not accept the warm start")
                yield kind, value
        finally:
            if busy and time.monotonic() >= deadline + _GRACE:
                worker.kill()
            else:
                worker.release(busy)
