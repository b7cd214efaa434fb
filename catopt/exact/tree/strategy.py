"""Divides the time between the search that assumes nothing and the one that assumes M."""

import time

from catopt.exact.big_m import assumed_m
from catopt.exact.bounds.block import BlockBound
from catopt.exact.bounds.box import BoxBound
from catopt.exact.bounds.relaxation import Hint
from catopt.exact.bounds.root import bound_root
from catopt.exact.tracker import Tracker
from catopt.exact.tree.search import ENOUGH_CURVATURE, TreeSearch

# With this few free values, the partitions can be searched with no curvature at all.
_ENUMERABLE = 30


def branch_and_bound(tracker: Tracker, big_m: float | None) -> None:
    block = BlockBound(tracker)
    dimension, rows = block.blocks.dimension(block.blocks.root()), tracker.problem.n_rows
    needs_box = dimension > ENOUGH_CURVATURE * rows and BoxBound.fits(tracker)
    seconds = tracker.remaining
    if needs_box and dimension <= _ENUMERABLE:
        seconds *= 0.8
    elif needs_box:
        # The nearer the values come to the rows in number, the less hope there is without M.
        seconds = min(0.3 * seconds, 20) * max(0.02, 1 - dimension / rows) ** 2
        seconds *= 1 if big_m is None else 0.2
    switch = time.monotonic() + seconds

    root = bound_root(block, switch, thorough=False)
    if tracker.closed:
        return
    free = TreeSearch(block, root.hint)
    if free.run(switch) or not needs_box:
        return
    while not tracker.closed and tracker.remaining > 0:
        if big_m is not None and big_m < tracker.largest_coefficient():
            tracker.note(f"M = {big_m:.6g} was enlarged, since the best solution lies outside it")
            big_m = None
        box = BoxBound(tracker, block.blocks, big_m or assumed_m(tracker.problem, tracker.best))
        boxed = TreeSearch(block, Hint(tracker.best.beta), box)
        if boxed.run(time.monotonic() + 0.25 * tracker.remaining):
            return
        if not box.is_outgrown():
            # Neither has closed the gap: the rest of the time goes to the one that leads.
            leader = free if tracker.big_m is None else boxed
            if leader.run(tracker.deadline):
                return
