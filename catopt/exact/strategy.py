"""Chooses a tree's bounds and branching rules, and divides the time between its searches.

One search assumes nothing. With about as many levels as rows, a second assumes an M.
"""

import time

from catopt.exact.big_m import assumed_m
from catopt.exact.bounds.block_bound import BlockBound
from catopt.exact.bounds.box_bound import ENOUGH_CURVATURE, BoxBound
from catopt.exact.bounds.root import block_bound_for, bound_root
from catopt.exact.bounds.sparse_root import SparseRoot
from catopt.exact.branching.clusters import ClusterBranching
from catopt.exact.branching.order import OrderBranching
from catopt.exact.branching.signs import SignBranching
from catopt.exact.budget import affords
from catopt.exact.larger_m import LargerMs
from catopt.exact.tracker import Tracker
from catopt.exact.tree.plugins import Stage
from catopt.exact.tree.search import TreeSearch

# With this few free values, the partitions can be searched with no curvature at all.
_ENUMERABLE = 30
# An ascent of the dense bound takes about so many times its first evaluation.
_ASCENT = 10
# A wider net gap than this has some other cause than rounding.
_ROUNDING_GAP = 1e-6


def stages_for(block: BlockBound, big_m: float | None = None) -> list[Stage]:
    """Under an M the box bound comes first, until a node has few enough values for the blocks."""
    if block.tracker.penalty.branches_on == "order":
        return [Stage(block, OrderBranching(block))]
    last = Stage(block, ClusterBranching(block, assumes_m=big_m is not None))
    if big_m is None:
        return [last]
    box = BoxBound(block.tracker, block.blocks, big_m)
    return [Stage(box, SignBranching(box)), last]


def is_worth_starting(block: BlockBound, sparse: SparseRoot) -> bool:
    """Whether the dense bound fits. To beat the sparse one with shares, it must also ascend."""
    dimension = block.blocks.dimension(block.blocks.root())
    seconds = block.seconds_to_start(dimension) * (_ASCENT if sparse.had_shares else 1)
    return affords(block.tracker, dimension, seconds)


def branch_and_bound(
    block: BlockBound, sparse: SparseRoot, big_m: float | None, n_threads: int
) -> None:
    tracker, root, stages = block.tracker, block.blocks.root(), stages_for(block)
    dimension, seconds = block.blocks.dimension(root), tracker.remaining
    needs_box = dimension > ENOUGH_CURVATURE * tracker.problem.n_rows and BoxBound.suits(
        block.blocks, root, big_m or assumed_m(tracker.problem, tracker.best)
    )
    if not (needs_box or is_worth_starting(block, sparse)):
        return
    if needs_box and dimension <= _ENUMERABLE:
        seconds *= 0.8
    elif needs_box:
        # The nearer the values come to the rows in number, the less hope there is without M.
        seconds = min(0.3 * seconds, 20) * max(0.02, 1 - dimension / tracker.problem.n_rows) ** 2
        seconds *= 1 if big_m is None else 0.2
    switch = time.monotonic() + seconds

    hint = bound_root(block, switch, thorough=not stages[-1].branching.is_exhaustive)
    if tracker.closed:
        return
    free = TreeSearch(tracker, root, stages, hint, n_threads)
    is_spent = free.run(switch)
    if is_spent and not tracker.closed and not tracker.lacked_time:
        tracker.note(_why_spent(free))
    if needs_box and not is_spent:
        _search_under_m(block, free, big_m, n_threads)


def _search_under_m(
    block: BlockBound, free: TreeSearch, big_m: float | None, n_threads: int
) -> None:
    tracker = block.tracker

    def boxed(own: BlockBound, big_m: float) -> TreeSearch:
        return TreeSearch(own.tracker, own.blocks.root(), stages_for(own, big_m), None, n_threads)

    def try_under(trial: Tracker, big_m: float) -> None:
        try:
            boxed(block_bound_for(trial), big_m).run(trial.deadline)
        finally:
            tracker.count_nodes(trial.nodes or 0)

    while not tracker.closed and tracker.remaining > 0:
        if big_m is not None and big_m < tracker.largest_coefficient():
            tracker.note(f"M = {big_m:.6g} was enlarged, since the best solution lies outside it")
            big_m = None
        search = boxed(block, big_m or assumed_m(tracker.problem, tracker.best))
        is_spent = _race(free, search)
        if is_spent and tracker.closed and big_m is None:
            # The rest of the trials' time goes to the weakest assumption of all: none.
            larger = LargerMs(tracker, try_under, part=0.7)
            if larger.find_one_too_small() is not None:
                continue
            if tracker.big_m is not None and tracker.closed:
                free.run(larger.end)
            larger.explain()
        if is_spent and not search.is_outgrown:
            return


def _race(free: TreeSearch, boxed: TreeSearch) -> bool:
    """Give each search a trial, and the rest of the time to the one that leads."""
    tracker = free.tracker
    trial = 0.08 * tracker.remaining
    if (is_spent := boxed.run(time.monotonic() + trial)) or boxed.is_outgrown:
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
