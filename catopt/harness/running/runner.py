"""Does the runs that a folder lacks, on this machine or on a Dask cluster."""

import uuid
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import cloudpickle
import filelock
import joblib

from catopt.data.storage import PathLike
from catopt.errors import InputError, option
from catopt.harness import store
from catopt.harness.describing.study import Run, Study
from catopt.harness.reporting.results import Results, remove_outputs
from catopt.harness.reporting.stored import write_manifest
from catopt.harness.running import worker
from catopt.harness.running.loading import Loader, LoadingError
from catopt.harness.running.references import references

CONNECT_SECONDS = 10
MakeJob = Callable[[Run], worker.Job]
Keep = Callable[[Run, store.Record], None]
Steps = Generator[None, None, None]
#: Does some runs, and yields after each.
Perform = Callable[[list[Run]], Steps]


def run_study(
    study: Study | Mapping[str, Any] | PathLike,
    out: PathLike,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    retry: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Do the runs that `out` does not hold yet, and write the tables and the report there.

    Parameters
    ----------
    study : Study, mapping, str or path-like
        A `Study`, its description, or the path of a study file.
    out : str or path-like
        The folder for the runs and the report. It is made if need be. While one study runs in
        it, another is refused.
    jobs : int, default 1
        Runs at a time on this machine, at most as many as its cores allow. -1 is that many.
    scheduler : str, optional
        The address of a Dask scheduler, to run on its workers instead.
    retry : bool, default False
        Repeat the runs that failed, crashed or timed out.
    progress : callable, optional
        Called with (runs finished, runs in all). The second grows at the end if tuned runs need
        certificates at their own penalties.

    Returns
    -------
    Results
        Every run of the study, those done earlier included.
    """
    if not isinstance(study, Study):
        study = Study(study) if isinstance(study, Mapping) else Study.load(study)
    if not isinstance(jobs, int) or not (jobs >= 1 or jobs == -1):
        raise InputError(f"jobs must be a positive whole number, or -1, not {jobs!r}")
    folder, timeout, session = Path(out), study.timeout, uuid.uuid4().hex
    final = ["ok"] if retry else [outcome for outcome in store.OUTCOMES if outcome != "killed"]

    def record_of(run: Run) -> store.Record:
        return store.read_run(folder, run.key, timeout) or {}

    def missing(runs: dict[str, Run]) -> list[Run]:
        return [run for run in runs.values() if record_of(run).get("outcome") not in final]

    def make_job(run: Run) -> worker.Job:
        try:
            return worker.Job(session, cloudpickle.dumps(run), timeout, run.threads)
        except Exception as error:  # pickling can raise anything
            raise InputError(f"{run.method.where} cannot be sent to a worker: {error}") from error

    def keep(run: Run, record: store.Record) -> None:
        store.write_run(folder, run.key, {"seed": run.seed, "timeout": timeout, **record})

    def finish(pending: list[Run], total: int) -> None:
        report = progress or (lambda done, total: None)
        report(total - len(pending), total)
        with closing(perform(pending)) as steps:
            for done, _ in enumerate(steps, total - len(pending) + 1):
                report(done, total)

    cores = max(1, joblib.cpu_count() // study.threads)
    if scheduler is None:
        workers = _locally(make_job, keep, session, cores if jobs < 0 else min(jobs, cores))
    else:
        workers = _on_cluster(make_job, keep, session, scheduler)
    with _sole_use(folder):
        runs = {run.key: run for run in study.runs}
        pending = missing(runs)
        with workers as perform:  # connects first, so that a wrong address changes no file
            write_manifest(folder, study, {})
            remove_outputs(folder, Results.FILES)  # in case this study is cut short
            finish(pending, len(runs))
            if needed := references(study.runs, record_of):
                write_manifest(folder, study, {key: run.key for key, run in needed.items()})
                more = {run.key: run for run in needed.values()}
                if pending := missing(more):
                    finish(pending, len(runs) + len(more))
        results = Results(folder)
        results.write()
    return results


@contextmanager
def _sole_use(folder: Path) -> Iterator[None]:
    """The system drops the lock when its process ends, so a crash leaves none behind."""
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        (folder / "runs").mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"another study is running in {folder}: wait for it, or choose another {option('out')}"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror or error}") from error
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _locally(make_job: MakeJob, keep: Keep, session: str, jobs: int) -> Iterator[Perform]:
    def perform_one(run: Run) -> None:
        keep(run, worker.supervise(make_job(run)))

    # The threads only wait, each on a child process. A pool of processes would lose every run
    # under way when one crashed, and could not stop a single one.
    pool = joblib.Parallel(jobs, backend="threading", batch_size=1, return_as="generator_unordered")
    try:
        yield lambda pending: pool(map(joblib.delayed(perform_one), pending))
    finally:
        worker.end_session(session)


@contextmanager
def _on_cluster(make_job: MakeJob, keep: Keep, session: str, address: str) -> Iterator[Perform]:
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            'a scheduler needs Dask: run pip install ".[dask]" in catopt\'s folder'
        ) from error
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from error

    loader = Loader()
    under_way: dict[Any, Run] = {}
    finished = distributed.as_completed(loop=client.loop)

    def top_up(waiting: Iterator[Run]) -> Steps:
        """Send more runs. One whose rows cannot be loaded ends here, which is a step."""
        # Enough to keep a growing cluster busy, without every run's rows in its memory at once.
        room = 2 * sum(client.nthreads().values()) + 8 - len(under_way)
        while room > 0 and (run := next(waiting, None)) is not None:
            try:
                job = make_job(loader.with_rows(run))
            except LoadingError as error:
                keep(run, error.record)
                yield
                continue
            future = client.submit(worker.supervise, job, key=f"run-{session}-{run.key}")
            under_way[future] = run
            finished.add(future)
            room -= 1

    def perform(pending: list[Run]) -> Steps:
        waiting = iter(pending)
        yield from top_up(waiting)
        for future in finished:
            try:
                record = future.result()
            except distributed.KilledWorker:
                cause = "every Dask worker that took the run died"
                record = {"outcome": "killed", "error": cause, "elapsed": 0.0}
            except Exception as fault:  # not the run's: those come back as records
                raise InputError(f"the Dask cluster at {address} failed: {fault!r}") from fault
            keep(under_way.pop(future), record)
            yield
            yield from top_up(waiting)

    try:
        yield perform
    finally:
        with suppress(Exception), client:  # the cluster may be gone by now
            client.cancel(list(under_way))
            client.run(worker.end_session, session)
