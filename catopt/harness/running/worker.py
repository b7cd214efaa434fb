"""Child processes, so that a run can crash or be stopped without harming any other.

A child serves one run at a time, and lives on for the next. Its numerical libraries get the same
number of threads however many children there are, so results do not depend on that number.
"""

import os
import queue
import signal
import sys
import threading
import time
from typing import Any, NamedTuple

from catopt.processes import Child, Died

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "POLARS_MAX_THREADS",
    "LOKY_MAX_CPU_COUNT",
)
# Sent by someone else, such as a batch system: they say nothing about the run itself.
_OUTSIDE_SIGNALS = ("SIGKILL", "SIGTERM", "SIGHUP", "SIGINT")


class Job(NamedTuple):
    session: str  # one call of `run_study`: children are not shared, since users edit their code
    run: bytes  # pickled
    timeout: float | None
    threads: int


class _Worker(Child):
    def __init__(self, job: Job) -> None:
        self.session, self.is_busy = job.session, True
        variables = dict.fromkeys(_THREAD_VARIABLES, str(job.threads)) | {"MPLBACKEND": "agg"}
        # For the processes that a user's method may start.
        variables["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        super().__init__("catopt.harness.running.execute", variables)

    def ask(self, job: Job) -> dict[str, Any]:
        self.forget_output()
        self.send(job.run)
        reply, expired = self.inbox.get(), False
        began = time.monotonic()  # the imports are done
        if not isinstance(reply, Died):
            limit = None if job.timeout is None else min(job.timeout, threading.TIMEOUT_MAX)
            try:
                reply = self.inbox.get(timeout=limit)
            except queue.Empty:
                expired = True
                self.kill()
                while not isinstance(reply, Died):
                    reply = self.inbox.get()
        if isinstance(reply, Died):
            reply = _record_of_death(reply, job.timeout if expired else None)
        return reply | {"elapsed": time.monotonic() - began}


def _record_of_death(death: Died, timeout: float | None) -> dict[str, Any]:
    if timeout is not None:
        error = f"stopped at the timeout of {timeout:g} s"
        return {"outcome": "timeout", "error": error, "details": death.output}
    cause = next((s.name for s in signal.Signals if s == -death.code), f"exit code {death.code}")
    outcome = "killed" if cause in _OUTSIDE_SIGNALS else "crashed"
    return {"outcome": outcome, "error": f"the process ended with {cause}", "details": death.output}


class Stopped(Exception):
    """The session ended while a run was under way."""


_lock = threading.Lock()
_children: list[_Worker] = []
_ended: set[str] = set()


def supervise(job: Job) -> dict[str, Any]:
    """Do a run in a child of this process, and return its record however it ends."""
    with _lock:
        if job.session in _ended:
            raise Stopped
        _retire([c for c in _children if c.session != job.session or c.process.poll() is not None])
        child = next((c for c in _children if not c.is_busy), None)
        if child is None:
            _children.append(child := _Worker(job))
        child.is_busy = True
    try:
        record = child.ask(job)
    except BaseException:
        child.kill()
        raise
    finally:
        with _lock:
            child.is_busy = False
            if has_ended := job.session in _ended:
                _retire([child])
    if has_ended and record["outcome"] != "ok":
        raise Stopped
    return record


def end_session(session: str) -> None:
    """Stop the session's children. Runs that are under way leave no record."""
    with _lock:
        _ended.add(session)
        own = [child for child in _children if child.session == session]
        for child in own:
            child.kill()
        _retire(own)


def _retire(children: list[_Worker]) -> None:
    for child in children:
        if not child.is_busy:
            _children.remove(child)
            child.kill()
            child.process.wait()
