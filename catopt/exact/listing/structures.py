"""A structure is a partition of each penalised factor, and the set of numeric columns in use."""

import numpy as np
from numpy.typing import NDArray

from catopt.exact.tree.choice import NONZERO, ZERO, Choice, Node
from catopt.model.families import Vector
from catopt.model.layout import Layout
from catopt.model.problem import Problem

#: For each coefficient, the first level of its cluster. For a numeric column, 1 if it is in use.
Structure = NDArray[np.intp]
# Of the coefficients' size. It parts two values, and moves no objective by more than rounding.
_NUDGE = 1e-13


def structure_of(layout: Layout, beta: Vector) -> Structure:
    found = (beta != 0).astype(np.intp)
    for factor in range(layout.n_factors):
        labels = layout.labels(factor, beta)
        found[layout.span(factor)] = np.unique(labels, return_index=True)[1][labels]
    return found * layout.counted


def structure_at(layout: Layout, node: Node) -> Structure | None:
    """That of all the node's solutions, or None if they have several."""
    if not all(_has_one(choice) for choice in node if choice.term.is_charged):
        return None
    return structure_of(layout, np.concatenate([np.zeros(0), *map(_example, node)]))


def _has_one(choice: Choice) -> bool:
    """The missing level is in the first band that has its value, which may turn on the zeros."""
    banding, group = choice.banding, int(choice.groups[-1])
    if not (choice.has_structure and banding and banding.shape.has_missing):
        return choice.has_structure
    if banding.missing >= 0 or not choice.term.costs.lam0 or choice.states[group] == NONZERO:
        return True
    earlier = set(banding.groups[: banding.groups.index(group)]) - choice.rivals()[group]
    return all(choice.states[other] == NONZERO for other in earlier)


def _example(choice: Choice) -> Vector:
    return choice.groups + 1.0 - choice.is_off


def realised(problem: Problem, node: Node, beta: Vector) -> Vector:
    """The best fit of a decided node, with its baselines at zero and exactly its clusters.

    Two clusters can be best at one value, by a tie or because a direction binds. They are then
    nudged apart, so that the fit pays for both.
    """
    layout, beta = problem.layout, beta.copy()
    unit = float(problem.null_deviance**0.5 or 1) if problem.family.is_least_squares else 1.0
    for term, choice in enumerate(node):
        values = beta[layout.span(term)]
        if not choice.is_factor:
            if choice.term.is_charged and not (choice.is_off or values[0]):
                values += _NUDGE**10 * unit
            continue
        is_zero, pinned = choice.level_states == ZERO, layout.pinned[term]
        if pinned >= 0 or is_zero.any():
            values -= values[pinned if pinned >= 0 else is_zero.argmax()]
        shape = choice.term.shape
        labels = shape.labels(_example(choice))
        pairs = np.unique([labels, shape.labels(values)], axis=1)
        if not choice.term.is_charged or len(set(pairs[1])) == labels.max() + 1 == len(pairs[1]):
            continue
        sizes = np.bincount(labels)[labels] * (values == 0)
        kept = pinned if pinned >= 0 else is_zero.argmax() if is_zero.any() else sizes.argmax()
        steps = (labels - labels[kept]) * ~is_zero * (shape.direction or 1)
        values += _NUDGE * (unit + np.abs(values).max()) * steps
    return beta
