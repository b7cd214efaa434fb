"""What the MIP takes from a start, which may have been fitted under any penalty."""

import numpy as np

from catopt.exact.mip.limits import normalised
from catopt.exact.mip.loss import Loss
from catopt.exact.tracker import ROUNDING
from catopt.model.objective import score
from catopt.model.penalties import L0Fusion
from catopt.model.problem import Problem
from catopt.model.solution import Solution


def tidied(problem: Problem, loss: Loss, solution: Solution) -> Solution:
    """`solution`, without the nonzeros that do nothing for its fit.

    One that is worse than the empty model gives way to that: it would spoil both M and the scale.
    """
    penalty, layout = L0Fusion.require(solution.penalty), problem.layout
    beta = normalised(problem, penalty, solution.beta, np.zeros(layout.n_factors, dtype=np.bool_))
    beta[loss.spreads == 0] = 0
    for candidate in (beta, np.zeros(layout.size)):
        scored = score(problem, penalty, candidate)
        if scored.objective < (1 - ROUNDING) * solution.objective:
            solution = scored
    return solution
