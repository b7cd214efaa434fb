"""Structures that are one move from a fit. They give the search a low cutoff to start with."""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from catopt.model.families import Vector
from catopt.model.objective import coefficients_for
from catopt.model.penalties import FusionPenalty
from catopt.model.problem import Problem
from catopt.model.solution import Solution

#: Some coefficients, and the value that they are to share.
Move = tuple[NDArray[np.intp], float]


def neighbours(problem: Problem, fit: Solution, count: int) -> list[Vector]:
    """The most promising, each judged by a parabola while all else is held still."""
    layout, penalty, family = problem.layout, FusionPenalty.require(fit.penalty), problem.family
    beta, intercept = coefficients_for(problem, fit)
    mean, ridges = family.mean(problem.predictor(beta, intercept)), penalty.ridges(layout)
    scale = 2 * penalty.squared_error_scale if family.is_least_squares else 1.0
    bends = problem.design.squares(problem.weights * family.curvature(problem.y, mean))
    bends = np.maximum(scale * bends / 2 + ridges, 1e-100)
    slopes = scale * problem.design.transposed_times(problem.gradient(mean)) + 2 * ridges * beta
    targets = beta - slopes / (2 * bends)

    def cost(move: Move, is_priced: bool) -> float:
        own, value = move
        rise = bends[own] @ ((value - targets[own]) ** 2 - (beta[own] - targets[own]) ** 2)
        if not is_priced:
            return float(rise)
        other = moved(move)
        return float(rise + penalty.value(layout, other) - ridges @ other**2)

    def moved(move: Move) -> Vector:
        other = beta.copy()
        other[move[0]] = move[1]
        return other

    moves: list[Move] = []
    for term in np.flatnonzero(layout.penalized).tolist():
        own = np.arange(layout.starts[term], layout.starts[term + 1])
        if term >= layout.n_factors:
            moves += [(own, 0.0 if beta[own[0]] else targets[own[0]])]
            continue
        is_ordered = term in layout.shapes and layout.shapes[term].is_ordered
        own = own if is_ordered else own[np.lexsort((targets[own], beta[own]))]
        clusters = np.split(own, 1 + np.flatnonzero(np.diff(beta[own])))
        for kind in (_splits(clusters, targets, bends), _joins(clusters, beta, bends)):
            moves += sorted(kind, key=lambda move: cost(move, False))[:count]
    costs = np.array([cost(move, True) for move in moves])
    return [moved(moves[k]) for k in costs.argsort()[:count] if costs[k] < np.inf]


def _splits(clusters: list[NDArray[np.intp]], targets: Vector, bends: Vector) -> Iterator[Move]:
    for own in clusters:
        for cut in np.unique(np.linspace(1, len(own) - 1, min(len(own) - 1, 30)).astype(int)):
            part = min(own[:cut], own[cut:], key=len)
            yield part, float(np.average(targets[part], weights=bends[part]))


def _joins(clusters: list[NDArray[np.intp]], beta: Vector, bends: Vector) -> Iterator[Move]:
    """Two neighbouring clusters merge, or levels near their border cross it."""
    for lower, upper in itertools.pairwise(clusters):
        both = np.append(lower, upper)
        yield both, float(np.average(beta[both], weights=bends[both]) * beta[both].all())
        for crossing, value in ((lower[::-1], beta[upper[0]]), (upper, beta[lower[0]])):
            for place in range(min(len(crossing), 30) * (len(crossing) > 1)):
                yield crossing[place : place + 1], value
