"""Compares paths on the same held-out rows, where most of the noise cancels."""

import numpy as np

from catopt.heuristics.tuning.scoring import HeldOutScorer, Score
from catopt.model.families import Vector

# A path is dropped unless it may well beat the favourite by this fraction of the score.
SLIGHT = 2e-4


def favourite(scores: Vector, errors: Vector, dimensions: Vector) -> int:
    """The best path, unless an earlier one has as small a model and is within a standard error.

    Earlier paths shrink less. A fold has fewer rows than the final fit, which flatters shrinkage.
    `errors` are the standard errors of the differences between each two scores.
    """
    best = int(np.nan_to_num(scores, nan=np.inf).argmin())
    close = np.flatnonzero((scores <= scores[best] + errors[best])[: best + 1])
    return int(close[np.round(dimensions[close]).argmin()]) if len(close) else best


class Race:
    """Drops the paths that are plainly no better than the favourite, each at its best on a fold."""

    def __init__(self, n_paths: int) -> None:
        self.running = list(range(n_paths))
        self._scores, self._dimensions = np.zeros((2, n_paths))
        self._variances, self._n_folds = np.zeros((n_paths, n_paths)), 0

    def judge(self, scorer: HeldOutScorer, bests: list[tuple[Score, Vector]]) -> None:
        """Take a fold's best score, and its rows' losses, for each path that is running."""
        running, self._n_folds = self.running, self._n_folds + 1
        for path, (score, losses) in zip(running, bests, strict=True):
            self._scores[path] += score.value
            self._dimensions[path] += score.dimension
            with np.errstate(invalid="ignore"):  # a loss may be infinite
                errors = np.array([scorer.mean(losses - other)[1] for _, other in bests])
            self._variances[path, running] += errors**2
        scores, dimensions = self._scores[running], self._dimensions[running] / self._n_folds
        errors = np.sqrt(self._variances[np.ix_(running, running)])
        first = favourite(scores, errors, dimensions)
        # Each has the benefit of one standard error, or of two if it needs only to come close.
        has_priority = (dimensions <= dimensions[first]) & (np.arange(len(running)) < first)
        hopes = scores[first] - scores + errors[first] * (1 + has_priority)
        is_out = hopes <= SLIGHT * abs(scores[first])
        self.running = [path for k, path in enumerate(running) if k == first or not is_out[k]]
