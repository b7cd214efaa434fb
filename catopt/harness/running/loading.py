"""Loads a run's rows where the study was read, so that a cluster's workers need no data."""

import random
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from catopt.harness.describing.sources import Loaded, Source
from catopt.harness.describing.study import Run


class LoadingError(Exception):
    """A data function raised for one seed. That fails the seed's runs, and not the study."""

    def __init__(self, error: BaseException) -> None:
        super().__init__(f"{type(error).__name__}: {error}"[:1000])
        details = "".join(traceback.format_exception(error))[-4000:]
        self.record = {"outcome": "failed", "error": str(self), "details": details, "elapsed": 0.0}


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
    with (
        _global_seed(run.seed),
        threadpool_limits(run.threads),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("default")
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            rows = run.source.split(run.seed)
        except (Exception, SystemExit) as error:
            raise LoadingError(error) from error
    origin = Loaded(rows, [str(warning.message) for warning in caught])
    return replace(run.source, origin=origin, arguments={})


@contextmanager
def _global_seed(seed: int) -> Iterator[None]:
    """This is the user's own process, so its generators are put back as they were."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
