"""The child process: reads jobs from its standard input and writes back what the solver finds."""

import gc
import os
import pickle
import queue
import signal
import sys
import threading
from collections.abc import Callable
from importlib import import_module
from typing import IO, Any

from catopt.errors import SolverError
from catopt.exact.mip.solvers.program import Job, LicenceError, Monitor


def read_messages(stream: IO[bytes], receive: Callable[[Any], None]) -> None:
    """Pass on each message, until the other process closes the pipe or dies."""
    while True:
        try:
            message = pickle.load(stream)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            return
        receive(message)


def write_message(stream: IO[bytes], message: Any) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to answer
    # Solvers print from C whatever they are told, so the pipe cannot stay the standard output.
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    jobs: queue.SimpleQueue[Job] = queue.SimpleQueue()
    stop, lock = threading.Event(), threading.Lock()

    def receive(job: Job | None) -> None:
        if job is None:
            stop.set()
        else:
            stop.clear()
            jobs.put(job)

    def listen() -> None:
        read_messages(sys.stdin.buffer, receive)
        os._exit(0)  # the parent has gone, and a solver may be deep in its work

    def send(kind: str, value: Any) -> None:
        with lock:
            write_message(pipe, (kind, value))

    threading.Thread(target=listen, daemon=True).start()
    while True:
        job = jobs.get()
        try:
            adapter = import_module(f"catopt.exact.mip.solvers.{job.solver}")
            send("end", adapter.solve(job, Monitor(job, send, stop)))
        except (LicenceError, SolverError) as error:
            send("error", error)
        except Exception as error:
            send("error", SolverError(f"the solver {job.solver!r} failed: {error!r}"))
        del job
        gc.collect()  # callbacks tie a solver's model into a cycle
