"""Child processes, so that a run can crash or be stopped without harming any other.

A child serves one run at a time, and lives on for the next. Its numerical libraries get the same
number of threads however many children there are, so results do not depend on that number.
"""

import contextlib
import faulthandler
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from typing import IO, Any, NamedTuple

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
_LOG_TAIL = 4000


class Job(NamedTuple):
    session: str  # one call of `run_study`: children are not shared, since users edit their code
    run: bytes  # pickled
    timeout: float | None
    threads: int


class _Child:
    def __init__(self, job: Job) -> None:
        self.session, self.is_busy = job.session, True
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        environment = os.environ | dict.fromkeys(_THREAD_VARIABLES, str(job.threads))
        environment |= {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as worker; worker.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=environment | {"MPLBACKEND": "agg"},
            # Out of Ctrl-C's reach: a solver would catch it, and pass off its work as finished.
            start_new_session=True,
        )

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def ask(self, job: Job) -> dict[str, Any]:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests is not None and replies is not None
        self._log.seek(0)
        self._log.truncate()
        expired = threading.Event()

        def expire() -> None:
            expired.set()
            self.kill()

        timer = threading.Timer(min(job.timeout or 0, threading.TIMEOUT_MAX), expire)
        began = time.monotonic()
        try:
            _send(requests, job.run)
            pickle.load(replies)  # the imports are done, and the clock starts
            began = time.monotonic()
            if job.timeout is not None:
                timer.start()
            record = pickle.load(replies)
        except (OSError, EOFError, pickle.UnpicklingError):
            record = self._obituary(job, expired.is_set())
        finally:
            timer.cancel()
        if expired.is_set():
            self._process.wait()
        return record | {"elapsed": time.monotonic() - began}

    def _obituary(self, job: Job, expired: bool) -> dict[str, Any]:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        self.kill()
        code = self._process.wait()
        self._log.seek(max(0, self._log.seek(0, os.SEEK_END) - _LOG_TAIL))
        details = self._log.read().decode(errors="replace")
        if expired:
            error = f"stopped at the timeout of {job.timeout:g} s"
            return {"outcome": "timeout", "error": error, "details": details}
        cause = next((s.name for s in signal.Signals if s == -code), f"exit code {code}")
        outcome = "killed" if cause in _OUTSIDE_SIGNALS else "crashed"
        return {"outcome": outcome, "error": f"the process ended with {cause}", "details": details}

    def kill(self) -> None:
        if self.is_alive and hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)  # with any solver that it started
        self._process.kill()

    def close(self) -> None:
        self.kill()
        with contextlib.suppress(OSError), self._log, self._process:
            pass


class Stopped(Exception):
    """The session ended while a run was under way."""


_lock = threading.Lock()
_children: list[_Child] = []
_ended: set[str] = set()


def supervise(job: Job) -> dict[str, Any]:
    """Do a run in a child of this process, and return its record however it ends."""
    with _lock:
        if job.session in _ended:
            raise Stopped
        _retire([c for c in _children if c.session != job.session or not c.is_alive])
        child = next((c for c in _children if not c.is_busy), None)
        if child is None:
            _children.append(child := _Child(job))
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


def _retire(children: list[_Child]) -> None:
    for child in children:
        if not child.is_busy:
            _children.remove(child)
            child.close()


def serve() -> None:
    """The child's loop."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Whatever a method reads or prints must stay out of the two pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    faulthandler.enable()
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()

    from catopt.harness.execute import execute

    while True:
        _send(replies, execute(inbox.get(), ready=lambda: _send(replies, None)))


def _listen(requests: IO[bytes], inbox: queue.SimpleQueue[bytes]) -> None:
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        # The parent is gone, perhaps by kill -9, and nobody would store this run.
        if hasattr(os, "killpg"):
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(1)


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()
