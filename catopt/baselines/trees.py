"""CART and random forests, from scikit-learn, with the defaults of R's rpart and randomForest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from catopt.baselines.fit import BaselineFit, Rows, one_hot, problem_of
from catopt.baselines.selection import Candidate, Selector, given_values, ladder
from catopt.data.schema import Encoded, Schema
from catopt.errors import InputError, check_count
from catopt.heuristics.tuning.aggregation import count_observations
from catopt.heuristics.tuning.scoring import CRITERIA
from catopt.model.families import Family, Vector
from catopt.model.layout import SPREAD
from catopt.model.problem import Problem


@dataclass(frozen=True, eq=False)
class _Encoder:
    """scikit-learn splits only on numbers, so a level becomes its mean response, or a dummy."""

    schema: Schema
    means: list[Vector] | None  # per factor, with the overall mean last, for unseen levels
    # scikit-learn splits in single precision and not below 1e-7, so numbers are standardised.
    centres: Vector
    deviations: Vector

    @classmethod
    def learn(cls, problem: Problem, encoding: str) -> "_Encoder":
        if encoding not in ("ordered", "onehot"):
            raise InputError(f"unknown encoding {encoding!r}: choose from ordered, onehot")
        if problem.offset is not None or problem.family.link_name == "log":
            raise InputError("trees take the gaussian and binomial families, with no offset")
        scales = problem.layout.standard_scales[problem.layout.n_levels :]
        standard = problem.design.centres, scales / SPREAD
        if encoding == "onehot":
            return cls(problem.schema, None, *standard)
        layout, (centred, _) = problem.layout, problem.target
        sums = problem.design.transposed_times(problem.weights * centred)[: layout.n_levels]
        means = sums / layout.level_weights / (np.abs(centred).max() or 1.0)
        spans = map(layout.span, range(layout.n_factors))
        return cls(problem.schema, [np.append(means[span], 0.0) for span in spans], *standard)

    def __call__(self, data: Encoded) -> Any:
        numeric = (data.numeric - self.centres[:, None]) / self.deviations[:, None]
        data = Encoded(data.codes, numeric)
        if self.means is None:
            return one_hot(self.schema, data)
        columns = [means[codes] for means, codes in zip(self.means, data.codes, strict=True)]
        return np.array([*columns, *data.numeric]).T


@dataclass(frozen=True, eq=False)
class TreeFit(BaselineFit):
    """A scikit-learn regressor. On 0 and 1 its squared error is the Gini index."""

    model: Any
    encoder: _Encoder = field(repr=False)
    family: Family

    converged = True

    @classmethod
    def of(cls, problem: Problem, model: Any, encoder: _Encoder, **chosen: float) -> "TreeFit":
        # A forest draws as many rows as the weights add up to.
        model.fit(encoder(problem.data), problem.y, problem.weights * problem.n_rows)
        return cls(model, encoder, problem.family, chosen=chosen)

    def predict(self, X: Any, offset: Any = None) -> Vector:
        if offset is not None:
            raise InputError("trees take no offset")
        return self.model.predict(self.encoder(self.encoder.schema.encode(X)))

    def linear_predictor(self, data: Encoded) -> Vector:
        mean, (low, high) = self.model.predict(self.encoder(data)), self.family.limits
        return self.family.link(mean.clip(low + 1e-9, high - 1e-9))

    @property
    def dimension(self) -> float:
        """The number of leaves, over all the trees."""
        return float(
            sum(t.get_n_leaves() for t in getattr(self.model, "estimators_", [self.model]))
        )


def cart(
    train: Rows,
    validation: Rows | None = None,
    seed: int = 0,
    *,
    cp: Any = None,
    encoding: str = "ordered",
    tune: str = "auto",
    folds: int = 10,
    one_se: bool = True,
) -> BaselineFit:
    """Fit one tree, pruned until each split explains at least the share `cp` of the variance.

    It takes the Gaussian and binomial families, with no offset.

    Parameters
    ----------
    train : Dataset
        The rows to fit.
    validation : Dataset, optional
        The rows to tune on.
    seed : int, default 0
        Shuffles the folds, and breaks ties between splits.
    cp : float or sequence of float, optional
        A number is fixed and a sequence is searched. By default, a grid from 1 down to 0.01.
    encoding : {"ordered", "onehot"}, default "ordered"
        Whether a level becomes its mean response in the training rows, or a dummy.
    tune : {"auto", "validation", "cv"}, default "auto"
        How to choose. "auto" is "validation" if there are such rows, or else "cv".
    folds : int, default 10
        The number of cross-validation folds.
    one_se : bool, default True
        Take the smallest tree that scores within one standard error of the best.

    Returns
    -------
    BaselineFit
        The tree at the chosen `cp`. Its `coef` is None.
    """
    from sklearn.tree import DecisionTreeRegressor

    if tune in CRITERIA:
        raise InputError(f"a tree has no degrees of freedom for {tune}: tune by cv or validation")

    def walk(part: Problem, candidates: Sequence[Candidate]) -> Iterator[TreeFit]:
        encoder = _Encoder.learn(part, encoding)
        variance = float(part.target[0] ** 2 @ part.weights)
        sizes: dict[str, float] = {"min_samples_split": 20, "min_samples_leaf": 7}
        if observations > problem.n_rows:
            sizes = {"min_weight_fraction_leaf": min(7 / observations, 0.5)}
        for candidate in candidates:
            tree = DecisionTreeRegressor(
                **sizes,
                ccp_alpha=candidate["cp"] * variance,
                random_state=seed,
            )
            yield TreeFit.of(part, tree, encoder, **candidate)

    problem = problem_of(train)
    observations = count_observations(problem)
    candidates = [{"cp": value} for value in given_values("cp", cp) or ladder(1.0, 0.01, 15)]
    scoring = "misclassification" if problem.family.is_probability else "deviance"
    selector = Selector(validation, seed, tune, folds)
    return selector.select(problem, [candidates], walk, one_se=one_se, scoring=scoring)


def random_forest(
    train: Rows,
    validation: Rows | None = None,
    seed: int = 0,
    *,
    trees: int = 500,
    encoding: str = "ordered",
) -> BaselineFit:
    """Fit a random forest, with the defaults of R's randomForest.

    Each split tries a third of the columns, or for the binomial family their square root. It takes
    the Gaussian and binomial families, with no offset.

    Parameters
    ----------
    train : Dataset
        The rows to fit.
    validation : Dataset, optional
        Not used.
    seed : int, default 0
        Seeds the draws of rows and columns.
    trees : int, default 500
        The number of trees.
    encoding : {"ordered", "onehot"}, default "ordered"
        Whether a level becomes its mean response in the training rows, or a dummy.

    Returns
    -------
    BaselineFit
        The forest. Its `coef` is None.
    """
    from sklearn.ensemble import RandomForestRegressor

    check_count("trees", trees)
    problem = problem_of(train)
    columns, split = ("sqrt", 2) if problem.family.is_probability else (1 / 3, 6)
    forest = RandomForestRegressor(
        trees, max_features=columns, min_samples_split=split, random_state=seed
    )
    return TreeFit.of(problem, forest, _Encoder.learn(problem, encoding))
