"""What the soundness tests share. `make soundness` runs them on many more seeds."""

import os

from catopt.exact.tracker import Tracker

SEEDS = range(int(os.environ.get("CATOPT_TINY_PROBLEMS", "120")))


def ceiling(problem, penalty, optimum):
    """The optimum, with room for the rounding of brute force itself."""
    floor = penalty.floor(problem.layout)
    variance = (problem.y - problem.y @ problem.weights) ** 2 @ problem.weights
    return optimum + 1e-9 * (optimum - floor) + 1e-14 * floor + 1e-24 * variance


class FrozenTracker(Tracker):
    """Keeps a poor incumbent, so that a bound cannot hide behind a good one."""

    def offer(self, beta):
        return self.best
