"""Whether dense matrices of some order fit in the time and the memory that are left."""

import math
import os
import resource
from pathlib import Path

from catopt.exact.tracker import Tracker

MAX_ORDER = 8000
# A bound holds up to about sixteen matrices of doubles at once.
_BYTES_PER_ENTRY = 130
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def spare_bytes() -> float:
    """Half of the machine's or the container's memory, or what a limit on the process leaves."""
    page = os.sysconf("SC_PAGE_SIZE")
    spare = os.sysconf("SC_PHYS_PAGES") * page / 2
    if _CONTAINER_LIMIT.exists() and (limit := _CONTAINER_LIMIT.read_text().strip()).isdigit():
        spare = min(spare, int(limit) / 2)
    if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        spare = min(spare, most - int(Path("/proc/self/statm").read_text().split()[0]) * page)
    return spare


def affords(tracker: Tracker, order: int, seconds: float) -> bool:
    """If not, the certificate says so, in the same words each time."""
    needed = _BYTES_PER_ENTRY * order**2
    if order > MAX_ORDER or needed > (spare_bytes() if needed > 5e7 else math.inf):
        tracker.note("a tighter bound was left out, since its dense matrices need too much memory")
    elif seconds > max(tracker.remaining, 0) + 0.3:
        tracker.note("a tighter bound was left out, since it needed more time than was left")
        tracker.run_out_of_time()
    else:
        return True
    return False
