"""Methods that set one-hot coefficients to zero: lasso, elastic net and hard thresholding."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from catopt.baselines import reweighting
from catopt.baselines.fit import BaselineFit, LinearFit, Rows, design_matrix, problem_of
from catopt.baselines.selection import Candidate, Selector, given_values, ladder
from catopt.baselines.unpenalized import apart, fit_partition
from catopt.errors import InputError
from catopt.heuristics.descent import Point
from catopt.model.families import Vector
from catopt.model.objective import coefficients_for
from catopt.model.problem import Problem

#: Gives what each coefficient is multiplied by before it is penalised.
Scaling = Callable[[Problem], Vector]

MAX_SWEEPS = 2000
# Of the duality gap. Fits that are only scored need less accuracy than those that are kept.
TOLERANCE, TUNING_TOLERANCE = 1e-7, 1e-4
MAX_THRESHOLDINGS = 1000


def lasso(
    train: Rows,
    validation: Rows | None = None,
    seed: int = 0,
    *,
    lam: Any = None,
    standardize: bool | None = None,
    tune: str = "auto",
    folds: int = 5,
    one_se: bool = False,
    path: bool = False,
) -> BaselineFit:
    """Fit the lasso, with a coefficient for every level.

    Minimises loss + lam·‖β‖₁. The loss is half the mean squared error, or the family's mean loss.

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
    standardize : bool, optional
        Penalise each column at unit variance, as glmnet does. By default the numeric columns alone
        are standardised, and only if `lam` is None.
    tune : {"auto", "validation", "cv", "aic", "aicc", "bic", "ebic"}, default "auto"
        How to choose. "auto" is "validation" if there are such rows, or else "cv".
    folds : int, default 5
        The number of cross-validation folds.
    one_se : bool, default False
        Take the largest `lam` that scores within one standard error of the best.
    path : bool, default False
        Also keep the fit at every candidate.

    Returns
    -------
    BaselineFit
        The chosen fit, with its tuned values in `chosen`.

    Examples
    --------
    >>> from catopt import baselines, datasets
    >>> data = datasets.make_clusterlearn(n=300, q=2, q_s=1, r1=1, r2=2, sigma=1.0)
    >>> train, validation, test = data.split(100, 100)
    >>> fit = baselines.lasso(train, validation, lam=[1.0, 0.01])
    >>> fit.chosen["lam"]
    0.01
    >>> fit.predict(test.X).shape
    (100,)
    """
    problem, selector = problem_of(train), Selector(validation, seed, tune, folds, path)
    return _select_net(problem, lam, [0.0], _scaling(standardize, lam), selector, one_se)


def elastic_net(
    train: Rows,
    validation: Rows | None = None,
    seed: int = 0,
    *,
    lam: Any = None,
    ridge: Any = None,
    standardize: bool | None = None,
    tune: str = "auto",
    folds: int = 5,
    path: bool = False,
) -> BaselineFit:
    """Fit the elastic net, with a coefficient for every level.

    Minimises loss + lam·‖β‖₁ + ½·ridge·‖β‖².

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
    ridge : float or sequence of float, optional
        Like `lam`, for the squared term.
    standardize : bool, optional
        As for `lasso`.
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
    scaling = _scaling(standardize, lam)
    typical = float(np.median(_deviations(problem) / scaling(problem)) ** 2)
    ridges = given_values("ridge", ridge) or ladder(3 * typical, length=4)
    return _select_net(problem, lam, ridges, scaling, selector)


def _scaling(standardize: bool | None, lam: Any) -> Scaling:
    def scales(problem: Problem) -> Vector:
        is_automatic = standardize is None and lam is None
        return problem.layout.standard_scales if is_automatic else np.ones(problem.layout.size)

    if not isinstance(standardize, bool | np.bool_ | None):
        raise InputError(f"standardize must be True, False or None, not {standardize!r}")
    return _deviations if standardize else scales


def _select_net(
    problem: Problem,
    lam: Any,
    ridges: list[float],
    scaling: Scaling,
    selector: Selector,
    one_se: bool = False,
) -> BaselineFit:
    slopes = reweighting.slopes(problem, reweighting.empty_model(problem))
    top = np.abs(slopes / scaling(problem)).max(initial=0)
    lams = given_values("lam", lam) or ladder(top * (1 + 1e-9))
    paths = [[{"lam": value, "ridge": ridge} for value in lams] for ridge in ridges]

    def polish(candidate: Candidate, fit: LinearFit) -> LinearFit:
        start = Point(*coefficients_for(problem, fit.solution))
        return next(_walk_net(scaling, problem, [candidate], start=start))

    if selector.keep_path:
        return selector.select(problem, paths, partial(_walk_net, scaling), one_se=one_se)
    walk = partial(_walk_net, scaling, tolerance=TUNING_TOLERANCE)
    return selector.select(problem, paths, walk, polish, one_se=one_se)


def _walk_net(
    scaling: Scaling,
    problem: Problem,
    candidates: Sequence[Candidate],
    tolerance: float = TOLERANCE,
    start: Point | None = None,
) -> Iterator[LinearFit]:
    from sklearn import config_context
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import ElasticNet

    scales = scaling(problem)
    matrix = design_matrix(problem).multiply(1 / scales).tocsc()

    def least_squares(weights: Vector, target: Vector, start: Vector) -> tuple[Vector, bool]:
        # scikit-learn divides the loss by the total weight.
        alpha, share = (lam + ridge) / weights.sum(), lam / (lam + ridge)
        model = ElasticNet(
            alpha, l1_ratio=share, tol=tolerance, max_iter=MAX_SWEEPS, warm_start=True
        )
        model.coef_ = start * scales
        # Its input checks would take several times as long as the fit.
        with warnings.catch_warnings(), config_context(skip_parameter_validation=True):
            warnings.simplefilter("ignore", ConvergenceWarning)
            model.fit(matrix, target.copy(), sample_weight=weights.copy(), check_input=False)
        return model.coef_ / scales, model.n_iter_ < MAX_SWEEPS

    def penalty(beta: Vector) -> float:
        return float(lam * np.abs(beta) @ scales + ridge / 2 * beta**2 @ scales**2)

    point = start or reweighting.empty_model(problem)
    for candidate in candidates:
        lam, ridge = candidate["lam"], candidate["ridge"]
        if lam + ridge == 0:
            yield fit_partition(problem, apart(problem), **candidate)
            continue
        point = reweighting.minimise(problem, least_squares, penalty, point, tolerance)
        yield LinearFit.of(problem, point, **candidate)


def iht(
    train: Rows,
    validation: Rows | None = None,
    seed: int = 0,
    *,
    lam: Any = None,
    tune: str = "auto",
    folds: int = 5,
    path: bool = False,
) -> BaselineFit:
    """Select coefficients by iterative hard thresholding (Blumensath and Davies).

    Finds a fixed point for loss + lam·‖β‖₀, where ‖β‖₀ counts the nonzero coefficients. It takes
    the Gaussian and binomial families.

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
    problem, selector = problem_of(train), Selector(validation, seed, tune, folds, path)
    if problem.family.max_curvature == np.inf:
        raise InputError("iht needs a loss of bounded curvature: gaussian or binomial")
    gains = reweighting.slopes(problem, reweighting.empty_model(problem)) ** 2 / (
        2 * _majorant(problem)
    )
    lams = given_values("lam", lam) or ladder(1.01 * gains.max(initial=0), 1e-4)
    return selector.select(problem, [[{"lam": value} for value in lams]], _walk_iht)


def _walk_iht(problem: Problem, candidates: Sequence[Candidate]) -> Iterator[LinearFit]:
    """Refitting after each thresholding reaches the same fixed points in far fewer steps."""
    majorant = _majorant(problem)
    fit = fit_partition(problem, np.zeros(problem.layout.size))
    for candidate in candidates:
        for _ in range(MAX_THRESHOLDINGS):
            beta, numeric = fit.solution.beta, slice(problem.layout.n_levels, None)
            point = Point(beta, fit.intercept + float(problem.design.centres @ beta[numeric]))
            trial = beta + reweighting.slopes(problem, point) / majorant
            support = majorant * trial**2 > 2 * candidate["lam"]
            if settled := np.array_equal(support, beta != 0):
                break
            fit = fit_partition(problem, support * apart(problem))
        yield LinearFit.of(problem, point._replace(converged=settled), **candidate)


def _majorant(problem: Problem) -> Vector:
    """A diagonal that bounds the Hessian, in proportion to the columns' variances."""
    design, weights, deviations = problem.design, problem.weights, _deviations(problem)

    def correlate(vector: Vector) -> Vector:
        fitted = design.times(vector.ravel() / deviations)
        # Adding the identity keeps the operator nonzero when every column is constant.
        product = design.transposed_times(weights * (fitted - fitted @ weights)) / deviations
        return product + vector.ravel()

    size, largest = len(deviations), 1.0
    if size > 1:
        operator = LinearOperator((size, size), correlate, dtype=np.float64)
        start = np.random.default_rng(0).standard_normal(size)
        largest = eigsh(operator, 1, v0=start, tol=1e-6, return_eigenvectors=False)[0] - 1
    return 1.001 * problem.family.max_curvature * max(largest, 1.0) * deviations**2


def _deviations(problem: Problem) -> Vector:
    """Each column's standard deviation, or 1 where it is constant."""
    level_weights = problem.layout.level_weights
    variances = np.r_[
        np.where(level_weights < 1 - 1e-12, level_weights * (1 - level_weights), 0),
        problem.design.numeric**2 @ problem.weights,
    ]
    return np.sqrt(np.where(variances > 0, variances, 1.0))
