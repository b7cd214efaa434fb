"""The solvers' process: takes jobs, and sends back what the solver finds."""

import gc
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any

from catopt.errors import SolverError
from catopt.exact.mip.solvers.program import Job, LoadError, Monitor, UnavailableError

# The requests, besides a `Job`: end the present job, and give back any licence that is held.
STOP, RELEASE = "stop", "release"


def main(inbox: "queue.SimpleQueue[Job | str]", send: Callable[[Any], None]) -> None:
    tasks: queue.SimpleQueue[Job | str] = queue.SimpleQueue()
    stop = threading.Event()

    def listen() -> None:
        while True:
            request = inbox.get()
            if request == STOP:
                stop.set()
            else:
                stop.clear()
                tasks.put(request)

    def report(kind: str, value: Any) -> None:
        send((kind, value))

    threading.Thread(target=listen, daemon=True).start()
    used: set[ModuleType] = set()
    while True:
        task = tasks.get()
        if not isinstance(task, Job):
            _release(used)
            report("end", None)
            continue
        try:
            used.add(adapter := _load(task.solver))
            report("loaded", None)
            report("end", adapter.solve(task, Monitor(task, report, stop)))
        except (UnavailableError, SolverError) as error:
            report("error", error)
        except Exception as error:
            report("error", SolverError(f"the solver {task.solver!r} failed: {error!r}"))
        del task
        gc.collect()  # callbacks tie a solver's model into a cycle


def _load(solver: str) -> ModuleType:
    try:
        return import_module(f"catopt.exact.mip.solvers.{solver}")
    except Exception as error:
        raise LoadError(f"{type(error).__name__}: {error}") from None


def _release(adapters: set[ModuleType]) -> None:
    while adapters:
        # The result is in, and a licence server that does not answer cannot change it.
        with suppress(Exception):
            getattr(adapters.pop(), "release", lambda: None)()
