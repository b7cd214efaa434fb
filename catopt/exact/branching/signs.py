"""Branching under the box bound, on the signs that a term's values take and on their zeros."""

import numpy as np

from catopt.exact.bounds.box_bound import BoxBound, BoxRelaxation
from catopt.exact.tree.choice import FREE, Ask, Node, Question
from catopt.exact.tree.plugins import Branching, Division

_MOST_AT_ONCE = 6
# Forcing a small value to be nonzero raises the box bound by about this fraction of its price.
_LIKELY_RISE = 0.7


class SignBranching(Branching):
    """Asks whether a level is nonzero, or whether a term has values of some sign.

    The relaxation charges a value only |β|/M of its price. A yes makes it pay the rest, and a no
    loses its fit, so a good question has much at stake both ways. If a yes is likely to finish its
    node at once, several terms are asked about together, to save bounding each no.
    """

    def __init__(self, box: BoxBound) -> None:
        self._box = box

    def divide(self, node: Node, relaxation: BoxRelaxation) -> Division:
        box, beta = self._box, relaxation.point
        layout, lam0 = box.layout, box.lam0s[box.layout.term_of]
        starts, fit = layout.starts[:-1], box.blocks.weights * beta**2
        unpaid = lam0 * (1 - np.abs(beta) / box.big_m)
        levels = np.minimum(fit, 3 * lam0) * unpaid * (relaxation.states == FREE)
        sides = np.zeros((layout.n_terms, 2))
        for side, values in enumerate([beta.clip(0), (-beta).clip(0)]):
            unpaid = box.side_cost * (1 - np.maximum.reduceat(values, starts) / box.big_m)
            sides[:, side] = np.add.reduceat(fit * (values > 0), starts) * unpaid
        sides *= relaxation.sides == FREE
        best_levels, questions = np.maximum.reduceat(levels, starts), list[Question]()
        scores = np.maximum(best_levels, sides.max(axis=1))
        gap = box.tracker.cutoff - relaxation.bound
        for term in np.argsort(-scores, kind="stable")[:_MOST_AT_ONCE].tolist():
            if scores[term] <= 0:
                break
            if best_levels[term] < scores[term]:
                questions.append(Question(Ask.SIDE, term, int(sides[term].argmax())))
                price = box.side_cost[term]
            else:
                level = levels[layout.span(term)].argmax()
                questions.append(Question(Ask.ZERO, term, int(node[term].groups[level])))
                price = box.lam0s[term]
            if gap > _LIKELY_RISE * price or np.abs(beta[layout.span(term)]).max() > box.big_m / 4:
                break
        return Division(questions)
