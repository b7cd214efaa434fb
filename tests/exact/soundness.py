"""What the soundness tests share. `make soundness` runs them on many more seeds."""

import math
import os

from catopt.exact.bounds.block_relaxation import Hint
from catopt.exact.bounds.root import block_bound_for
from catopt.exact.strategy import stages_for
from catopt.exact.tracker import Tracker
from catopt.exact.verify.moments import Moments
from catopt.exact.verify.objective import DesignMatrix, Prices
from catopt.exact.verify.tree import Walk

SEEDS = range(int(os.environ.get("CATOPT_TINY_PROBLEMS", "72")))


def ceiling(problem, penalty, optimum):
    """The optimum, with room for the rounding of brute force itself."""
    floor = penalty.floor(problem.layout)
    variance = (problem.y - problem.y @ problem.weights) ** 2 @ problem.weights
    return optimum + 1e-9 * (optimum - floor) + 1e-14 * floor + 1e-24 * variance


class FrozenTracker(Tracker):
    """Keeps a poor incumbent, so that a bound cannot hide behind a good one."""

    def offer(self, beta):
        return self.best


def tree_arguments(tracker, start=None, big_m=None):
    """What a `TreeSearch` takes, with the stages that `certify` would choose."""
    block = block_bound_for(tracker)
    return tracker, block.blocks.root(), stages_for(block, big_m), None if big_m else Hint(start)


def assert_proved(tracker, most):
    """The verifier reaches each bound of a search, wherever that stopped, and none above `most`."""
    problem = tracker.problem
    data = DesignMatrix(problem, tracker.best)
    moments, prices = Moments(data), Prices(data, tracker.best)
    slack = 1e-8 * (tracker.upper - tracker.floor) + 1e-12 * problem.moments.total
    for tree in (tracker.proof() or {"trees": []})["trees"]:
        claim = tracker.unconditional if tree["big_m"] is None else tracker.conditional
        proved = Walk(moments, prices, tree["big_m"]).bound(tree, math.inf, slack / 10)
        assert min(claim, tracker.upper) - slack <= proved <= most
