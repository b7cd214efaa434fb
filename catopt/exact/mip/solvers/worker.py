"""The solvers' process: takes jobs, and sends back what the solver finds."""

import gc
import io
import queue
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from importlib import import_module
from types import ModuleType
from typing import Any

from catopt.errors import InputError, SolverError
from catopt.exact.mip.solvers.catalogue import NATIVE
from catopt.exact.mip.solvers.outer import root_bound
from catopt.exact.mip.solvers.program import Job, KilledError, LoadError, Monitor, UnavailableError
from catopt.processes import guarded_folder

# The requests, besides a `Job`: end the present job, and give back any licence that is held.
STOP, RELEASE = "stop", "release"


def main(inbox: "queue.SimpleQueue[Job | str]", send: Callable[[Any], None]) -> None:
    def report(kind: str, value: Any) -> None:
        send((kind, value))

    used: set[ModuleType] = set()
    while True:
        if (task := inbox.get()) == STOP:  # the job has ended meanwhile
            continue
        if not isinstance(task, Job):
            _release(used)
            report("end", None)
            continue
        try:
            used.add(adapter := _load(task.solver))
            report("loaded", None)
            report("end", _solve(adapter, Monitor(task, report, lambda: not inbox.empty()), report))
        except (KilledError, UnavailableError, SolverError, InputError) as error:
            report("error", error)
        except Exception as error:
            given = f" with the parameters {task.options}" if task.options else ""
            report("error", SolverError(f"the solver {task.solver!r} failed{given}: {error!r}"))
        del task
        gc.collect()  # callbacks tie a solver's model into a cycle


def _solve(adapter: ModuleType, monitor: Monitor, report: Callable[[str, Any], None]) -> Any:
    job = monitor.job
    with ExitStack() as stack:
        stack.callback(monitor.send_nodes)
        if job.folder is not None:
            stack.enter_context(guarded_folder(job.folder))
        if job.log:
            stack.enter_context(_log_sent(report))
        if job.wants_root:
            report("root", _root_bound(monitor))
        return adapter.solve(job, monitor)


def _root_bound(monitor: Monitor) -> float | None:
    """HiGHS finds it for every solver, so that it depends on the model alone."""
    with suppress(ImportError):
        return root_bound(monitor.job, monitor)
    return None


def _log_sent(report: Callable[[str, Any], None]) -> AbstractContextManager[Any]:
    """Pass on all that is printed, whether by Python, by C or by a program."""
    from pyomo.common.tee import capture_output

    class Sender(io.StringIO):
        def write(self, text: str) -> int:
            report("log", text)
            return len(text)

    return capture_output(Sender(), capture_fd=True)


def _load(solver: str) -> ModuleType:
    try:
        return import_module(f"{__package__}.{solver if solver in NATIVE else 'generic'}")
    except Exception as error:
        raise LoadError(f"{type(error).__name__}: {error}") from None


def _release(adapters: set[ModuleType]) -> None:
    while adapters:
        # The result is in, and a licence server that does not answer cannot change it.
        with suppress(Exception):
            getattr(adapters.pop(), "release", lambda: None)()
