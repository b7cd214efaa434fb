"""Pools of threads, for folds and for a tree's nodes."""

import math
import numbers
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TypeVar

from catopt.errors import InputError

T = TypeVar("T")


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


class Turns:
    """Lets `count` tasks work at a time, in the order in which they come.

    Five tasks would leave one of two cores idle at the end, so the last three take turns.
    """

    def __init__(self, count: int, n_tasks: int) -> None:
        self.n_spare = n_tasks % count if n_tasks > count else 0
        self._free, self._to_come = count, n_tasks
        self._turn = 0.02  # seconds, until a task has shown how long one takes
        self._lock, self._own = threading.Lock(), threading.local()
        self._waiting: deque[threading.Event] = deque()
        self._extras: deque[threading.Event] = deque()

    def run(self, task: Callable[[], T]) -> T:
        """On one of `count + n_spare` threads. A task beyond `n_tasks` gets only an idle core."""
        with self._lock:
            self._to_come -= 1
            queue = self._waiting if self._to_come >= 0 else self._extras
        self._take(queue)
        begin = time.monotonic()
        try:
            return task()
        finally:
            # A change of turn can idle a core until the system's next tick, so there are few.
            self._turn = (time.monotonic() - begin) / 2
            self._leave()

    def give_way(self) -> None:
        """Let a waiting task work, if the one on this thread has had its turn."""
        is_due = time.monotonic() > getattr(self._own, "end", math.inf)
        if is_due and self._waiting and self._to_come <= 0:
            self._leave()
            self._take(self._waiting)

    def _take(self, queue: deque[threading.Event]) -> None:
        called = threading.Event()
        with self._lock:
            if self._free:
                self._free -= 1
                called.set()
            else:
                queue.append(called)
        called.wait()
        self._own.end = time.monotonic() + self._turn

    def _leave(self) -> None:
        with self._lock:
            if queue := self._waiting or self._extras:
                queue.popleft().set()
            else:
                self._free += 1


@lru_cache(maxsize=1)
def _libraries(n_modules: int) -> Any:
    """Finding them takes milliseconds, and only an import brings more."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
