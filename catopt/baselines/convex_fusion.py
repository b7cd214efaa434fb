"""CAS-ANOVA (Bondell and Reich, 2009) and the range penalty: convex penalties on differences."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from catopt import cap
from catopt.baselines import reweighting
from catopt.baselines.fit import BaselineFit, LinearFit, Rows, problem_of
from catopt.baselines.selection import Candidate, Selector, given_values, ladder
from catopt.errors import InputError
from catopt.heuristics.descent import Point
from catopt.kernels.convex.baseline_fusion import sweep
from catopt.model.families import Vector
from catopt.model.objective import coefficients_for
from catopt.model.problem import Problem

Matrix = NDArray[np.float64]

# CAS-ANOVA holds a weight and a flow for every pair of a factor's levels.
MAX_LEVELS = 1000
MAX_SWEEPS = 20_000
# A sweep that gains less than this share of the response's variance is the last.
TOLERANCE = 1e-15
# The number of sweeps that one extrapolation looks back on.
MEMORY = 6
PROHIBITIVE = 1e100


def cas_anova(
    train: Rows,
    validation: Rows | None = None,
    seed: int = 0,
    *,
    lam: Any = None,
    tune: str = "auto",
    folds: int = 5,
    path: bool = False,
) -> BaselineFit:
    """Fuse levels by a lasso penalty on all their differences (CAS-ANOVA).

    Minimises loss + lam·Σⱼ Σₖ<ₗ wₖₗ·abs(βⱼₖ − βⱼₗ), where wₖₗ = √(shareₖ + shareₗ) / (Kⱼ + 1).
    Factor j has Kⱼ levels, at most 1,000, and shareₖ is level k's share of the rows.
    Numeric columns are unpenalised.

    Parameters
    ----------
    train : Dataset
        The rows to fit.
    validation : Dataset, optional
        The rows to tune on.
    seed : int, default 0
        Shuffles the folds.
    lam : float or sequence of float, optional
        The penalty's strength. A sequence is searched; by default, a grid scaled to the data.
    tune : {"auto", "validation", "cv", "aic", "aicc", "bic", "ebic"}, default "auto"
        How to choose. "auto" is "validation" if there are such rows, or else "cv".
    folds : int, default 5
        The number of cross-validation folds.
    path : bool, default False
        Also keep the fit at every candidate.

    Returns
    -------
    BaselineFit
        The chosen fit, with its tuned values in `chosen`.
    """
    selector = Selector(validation, seed, tune, folds, path)
    return _select(problem_of(train), lam, selector)


def adaptive_cas_anova(
    train: Rows,
    validation: Rows | None = None,
    seed: int = 0,
    *,
    lam: Any = None,
    initial_lam: Any = None,
    tune: str = "auto",
    folds: int = 5,
    path: bool = False,
) -> BaselineFit:
    """CAS-ANOVA with each weight divided by the pair's difference in a first CAS-ANOVA fit.

    Levels that the first fit fuses stay fused. Each fold makes its own first fit, so that its
    held-out rows do not shape its weights.

    Parameters
    ----------
    train : Dataset
        The rows to fit.
    validation : Dataset, optional
        The rows to tune on.
    seed : int, default 0
        Shuffles the folds.
    lam : float or sequence of float, optional
        The penalty's strength. A sequence is searched; by default, a grid scaled to the data.
    initial_lam : float or sequence of float, optional
        Like `lam`, for the first fit. It is chosen before `lam`.
    tune : {"auto", "validation", "cv", "aic", "aicc", "bic", "ebic"}, default "auto"
        How to choose. "auto" is "validation" if there are such rows, or else "cv".
    folds : int, default 5
        The number of cross-validation folds.
    path : bool, default False
        Also keep the fit at every candidate.

    Returns
    -------
    BaselineFit
        The chosen fit, with its tuned values in `chosen`.
    """
    problem, selector = problem_of(train), Selector(validation, seed, tune, folds, path)
    first = _select(problem, initial_lam, replace(selector, keep_path=False))
    fit = _select(problem, lam, selector, first.chosen["lam"])
    return replace(fit, chosen=fit.chosen | {"initial_lam": first.chosen["lam"]})


def range_penalty(
    train: Rows,
    validation: Rows | None = None,
    seed: int = 0,
    *,
    lam: Any = None,
    tune: str = "auto",
    folds: int = 5,
    path: bool = False,
) -> BaselineFit:
    """Penalise the range of each factor's coefficients.

    Minimises loss + lam·Σⱼ (maxₖ βⱼₖ − minₖ βⱼₖ), over factors j and their levels k. Numeric
    columns are unpenalised.

    Parameters
    ----------
    train : Dataset
        The rows to fit.
    validation : Dataset, optional
        The rows to tune on.
    seed : int, default 0
        Shuffles the folds.
    lam : float or sequence of float, optional
        The penalty's strength. A sequence is searched; by default, a grid scaled to the data.
    tune : {"auto", "validation", "cv", "aic", "aicc", "bic", "ebic"}, default "auto"
        How to choose. "auto" is "validation" if there are such rows, or else "cv".
    folds : int, default 5
        The number of cross-validation folds.
    path : bool, default False
        Also keep the fit at every candidate.

    Returns
    -------
    BaselineFit
        The chosen fit, with its tuned values in `chosen`.
    """
    problem = problem_of(train)
    # At its best shift, a factor's largest coefficient is half its range.
    penalty = cap.CAP(1.0, [[factor.name] for factor in problem.schema.factors], np.inf, 2.0)

    def walk(part: Problem, candidates: Sequence[Candidate]) -> Iterator[LinearFit]:
        fit = None
        for candidate in candidates:
            fit = cap.solve(part, penalty.at(candidate["lam"]), fit)
            point = Point(*coefficients_for(part, fit), converged=fit.converged)
            yield LinearFit.of(part, _centred(part, point), **candidate)

    lams = given_values("lam", lam) or ladder(1.01 * cap.lam_max(problem, penalty), 1e-4)
    selector = Selector(validation, seed, tune, folds, path)
    return selector.select(problem, [[{"lam": value} for value in lams]], walk)


def _select(
    problem: Problem, lam: Any, selector: Selector, initial_lam: float | None = None
) -> BaselineFit:
    def walk(part: Problem, candidates: Sequence[Candidate]) -> Iterator[LinearFit]:
        solver, point = _AllPairs(part, initial_lam), reweighting.empty_model(part)
        for candidate in candidates:
            point = solver.solve(candidate["lam"], point)
            yield LinearFit.of(part, point, **candidate)

    lams = given_values("lam", lam) or ladder(_AllPairs(problem, initial_lam).largest_lam(), 1e-4)
    return selector.select(problem, [[{"lam": value} for value in lams]], walk)


def _centred(problem: Problem, point: Point) -> Point:
    """These penalties ignore shifts, so take the effects that average zero over the rows."""
    layout, beta, intercept = problem.layout, point.beta.copy(), point.intercept
    for span in map(layout.span, range(layout.n_factors)):
        values = beta[span]
        shift = values @ layout.level_weights[span] if np.ptp(values) else values[0]
        values -= shift
        intercept += float(shift)
    return point._replace(beta=beta, intercept=intercept)


class _AllPairs:
    """CAS-ANOVA, by block descent on the Gram matrix."""

    def __init__(self, problem: Problem, initial_lam: float | None = None) -> None:
        self.problem = problem
        self.spans = [problem.layout.span(f) for f in range(problem.layout.n_factors)]
        self.weights: list[Matrix] = []
        for factor, span in zip(problem.schema.factors, self.spans, strict=True):
            if len(factor.levels) > MAX_LEVELS:
                raise InputError(
                    f"CAS-ANOVA takes up to {MAX_LEVELS:,} levels in a factor, and "
                    f"{factor.name!r} has {len(factor.levels):,}"
                )
            level_weights = problem.layout.level_weights[span]
            self.weights.append(
                np.sqrt(np.add.outer(level_weights, level_weights)) / (len(level_weights) + 1)
            )
        if initial_lam is not None:
            first = _AllPairs(problem).solve(initial_lam, reweighting.empty_model(problem)).beta
            with np.errstate(divide="ignore"):
                for weights, span in zip(self.weights, self.spans, strict=True):
                    weights /= _distances(first[span])
        numeric = np.zeros(len(problem.schema.numeric))
        self._flat = np.concatenate([*(weights.ravel() for weights in self.weights), numeric])
        self._flow = np.zeros_like(self._flat)

    def largest_lam(self) -> float:
        fused = self.solve(PROHIBITIVE, reweighting.empty_model(self.problem))
        slopes = reweighting.slopes(self.problem, fused)
        # Each pair carries 1/K of the difference in its slopes.
        lams = [
            (_distances(slopes[span]) / weights).max() / len(weights)
            for weights, span in zip(self.weights, self.spans, strict=True)
        ]
        return 1.01 * float(max(lams, default=0.0))

    def solve(self, lam: float, start: Point) -> Point:
        self.lam, self._capacity = lam, self._flat.copy()
        self._capacity[np.isfinite(self._capacity)] *= lam
        np.clip(self._flow, -self._capacity, self._capacity, out=self._flow)
        point = reweighting.minimise(self.problem, self._least_squares, self._penalty, start)
        return _centred(self.problem, point)

    def _penalty(self, beta: Vector) -> float:
        total = 0.0
        for weights, span in zip(self.weights, self.spans, strict=True):
            distances = _distances(beta[span])
            total += float(weights[distances > 0] @ distances[distances > 0]) / 2
        return self.lam * total

    def _least_squares(self, weights: Vector, target: Vector, start: Vector) -> tuple[Vector, bool]:
        problem, design = self.problem, self.problem.design
        gram = problem.moments.gram if weights is problem.weights else design.gram(weights)
        centred = target - np.average(target, weights=weights)
        cross = design.transposed_times(weights * centred)
        # A level's uncentred mass moves the intercept along with its factor.
        mass = design.transposed_times(weights)
        mass[design.n_levels :] = gram.diagonal()[design.n_levels :]
        enough = TOLERANCE * float(centred**2 @ weights)

        def objective(beta: Vector) -> float:
            return float(beta @ (gram @ beta / 2 - cross)) + self._penalty(beta)

        beta = start.copy()
        for _ in range(MAX_SWEEPS // MEMORY):
            gradient, iterates = gram @ beta - cross, [beta.copy()]
            for _ in range(MEMORY):
                moved = sweep(gram, mass, design.starts, beta, gradient, self._capacity, self._flow)
                if moved <= enough:
                    return beta, True
                iterates.append(beta.copy())
            beta = min(beta, _extrapolate(np.array(iterates), mass), key=objective)
        return iterates[-1], False


def _extrapolate(iterates: Matrix, mass: Vector) -> Vector:
    """Anderson's estimate of the limit. Coefficients that are equal throughout stay equal."""
    steps = np.diff(iterates, axis=0) * np.sqrt(mass)
    products = steps @ steps.T
    products += 1e-12 * products.trace() * np.eye(len(steps))
    mix = np.linalg.solve(products, np.ones(len(steps)))
    return (iterates[1:] * (mix / mix.sum())[:, None]).sum(axis=0)


def _distances(values: Vector) -> Matrix:
    return np.abs(np.subtract.outer(values, values))
