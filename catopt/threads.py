"""Pools of threads, for folds and for a tree's nodes."""

import numbers
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from catopt.errors import InputError


def count_threads(n_jobs: Any) -> int:
    """What `n_jobs` asks for, as in scikit-learn: None is one, and -1 is one for each core."""
    if n_jobs is None:
        return 1
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be a nonzero whole number or None, not {n_jobs!r}")
    from joblib import cpu_count

    count = int(n_jobs)
    return count if count > 0 else max(cpu_count() + 1 + count, 1)


@contextmanager
def thread_pool(count: int) -> Iterator[ThreadPoolExecutor | None]:
    """None for one thread. Leaving drops the tasks that have not begun, and waits for none."""
    if count == 1:
        yield None
        return
    pool = ThreadPoolExecutor(count)
    try:
        # BLAS's own threads would compete with these.
        with _libraries(len(sys.modules)).limit(limits=1):
            yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@lru_cache(maxsize=1)
def _libraries(n_modules: int) -> Any:
    """Finding them takes milliseconds, and only an import brings more."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
