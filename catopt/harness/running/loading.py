"""Loads a run's rows where the study was read, so that a cluster's workers need no data."""

from dataclasses import replace

from threadpoolctl import threadpool_limits

from catopt.harness.describing.sources import Loaded, Source
from catopt.harness.describing.study import Run
from catopt.harness.running.execute import caught_warnings, failure, seeded


class LoadingError(Exception):
    """A data function raised for one seed. That fails the seed's runs, and not the study."""

    def __init__(self, error: BaseException) -> None:
        self.record = failure(error) | {"elapsed": 0.0}


class Loader:
    """Runs on the same rows are neighbours, so only the last rows are kept."""

    def __init__(self) -> None:
        self._last: dict[tuple[str, int], Source] = {}

    def with_rows(self, run: Run) -> Run:
        """The same run, with no need of its data function or of the files that this reads."""
        if not run.source.may_read_files:
            return run
        which = run.source.key, run.seed
        if which not in self._last:
            self._last = {which: _loaded(run)}
        return replace(run, source=self._last[which])


def _loaded(run: Run) -> Source:
    """Under a worker's seeds and threads, so that the rows are those that it would have made."""
    with seeded(run.seed), threadpool_limits(run.threads), caught_warnings() as caught:
        try:
            rows = run.source.split(run.seed)
        except (Exception, SystemExit) as error:
            raise LoadingError(error) from error
    origin = Loaded(rows, [str(warning.message) for warning in caught])
    return replace(run.source, origin=origin, arguments={})
