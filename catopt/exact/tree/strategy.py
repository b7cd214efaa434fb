"""Divides the time between the search that assumes nothing and the one that assumes M."""

import time

from catopt.exact.big_m import MAX_DOUBLINGS, assumed_m, seconds_for_larger_m
from catopt.exact.bounds.block_bound import BlockBound
from catopt.exact.bounds.box_bound import BoxBound
from catopt.exact.bounds.relaxation import Hint
from catopt.exact.bounds.root import block_bound_for, bound_root
from catopt.exact.tracker import Tracker
from catopt.exact.tree.search import ENOUGH_CURVATURE, TreeSearch

# With this few free values, the partitions can be searched with no curvature at all.
_ENUMERABLE = 30
# A wider net gap than this has some other cause than rounding.
_ROUNDING_GAP = 1e-6


def branch_and_bound(tracker: Tracker, big_m: float | None, n_threads: int) -> None:
    block = block_bound_for(tracker)
    dimension, rows = block.blocks.dimension(block.blocks.root()), tracker.problem.n_rows
    needs_box = (
        dimension > ENOUGH_CURVATURE * rows and BoxBound.fits(tracker) and block.blocks.is_counting
    )
    seconds = tracker.remaining
    if needs_box and dimension <= _ENUMERABLE:
        seconds *= 0.8
    elif needs_box:
        # The nearer the values come to the rows in number, the less hope there is without M.
        seconds = min(0.3 * seconds, 20) * max(0.02, 1 - dimension / rows) ** 2
        seconds *= 1 if big_m is None else 0.2
    switch = time.monotonic() + seconds

    root = bound_root(block, switch, thorough=not block.blocks.is_counting)
    if tracker.closed:
        return
    free = TreeSearch(block, root.hint, None, n_threads)
    is_spent = free.run(switch)
    if is_spent and not tracker.closed and not tracker.lacked_time:
        tracker.note(_why_spent(free))
    if is_spent or not needs_box:
        return
    while not tracker.closed and tracker.remaining > 0:
        if big_m is not None and big_m < tracker.largest_coefficient():
            tracker.note(f"M = {big_m:.6g} was enlarged, since the best solution lies outside it")
            big_m = None
        boxed = _boxed(block, big_m or assumed_m(tracker.problem, tracker.best), n_threads)
        assert boxed.box is not None
        is_spent = _race(free, boxed, boxed.box)
        if is_spent and tracker.closed and big_m is None:
            _weaken_assumption(block, free, n_threads)
        if is_spent and not boxed.box.is_outgrown():
            return


def _race(free: TreeSearch, boxed: TreeSearch, box: BoxBound) -> bool:
    """Give each search a trial, and the rest of the time to the one that leads."""
    tracker = free.tracker
    trial = 0.08 * tracker.remaining
    if (is_spent := boxed.run(time.monotonic() + trial)) or box.is_outgrown():
        return is_spent
    # The block bound starts lower, but gains curvature with each term that is decided.
    behind = tracker.upper - boxed.bound
    if tracker.upper - free.bound < 2 * behind and free.run(time.monotonic() + trial):
        if tracker.closed:
            return True
    elif tracker.upper - free.bound < 1.1 * behind:
        return free.run(tracker.deadline)
    return boxed.run(tracker.deadline)


def _why_spent(search: TreeSearch) -> str:
    if search.obstacle and search.tracker.net_gap > _ROUNDING_GAP:
        return search.obstacle
    return "the search is complete, but cannot prove more in the face of rounding"


def _boxed(block: BlockBound, big_m: float, n_threads: int) -> TreeSearch:
    box = BoxBound(block.tracker, block.blocks, big_m)
    return TreeSearch(block, Hint(block.tracker.best.beta), box, n_threads)


def _weaken_assumption(block: BlockBound, free: TreeSearch, n_threads: int) -> None:
    """A guessed M can cut off the optimum, so try to close the gap under larger ones, and none."""
    tracker = block.tracker
    began, seconds = time.monotonic(), seconds_for_larger_m(tracker.began, tracker.remaining)
    for _ in range(MAX_DOUBLINGS):
        if tracker.big_m is None or not tracker.closed:
            return
        big_m = 2 * tracker.big_m
        boxed = _boxed(block, big_m, n_threads)
        if not boxed.run(began + 0.7 * seconds, report=False) or boxed.bound < tracker.cutoff:
            break
        tracker.raise_bound(boxed.bound, big_m, boxed.proof)
    if tracker.big_m is not None and tracker.closed:
        free.run(began + seconds)
