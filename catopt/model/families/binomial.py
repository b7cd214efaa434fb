"""Logistic loss, for two classes or for proportions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from catopt.data import vectors
from catopt.errors import InputError
from catopt.kernels.losses import LogisticLoss, RowLoss
from catopt.model.families.base import LEAST_REACH, Family, Mask, Vector, as_family, deal, xlogx


@dataclass(frozen=True, kw_only=True)
class Binomial(Family):
    """The negative log-likelihood of one trial. A proportion has its trials as its weight."""

    #: Whether the responses are class labels, or None to tell from their values.
    has_classes: bool | None = None

    key = "binomial"
    link_name = "logit"
    limits = (0.0, 1.0)
    max_curvature = 0.25

    def mean(self, eta: Vector) -> Vector:
        return 1 / (1 + np.exp(np.minimum(-eta, 700)))

    def link(self, mean: Any) -> Any:
        return np.log(mean / (1 - mean))

    def losses(self, y: Vector, eta: Vector) -> Vector:
        return np.maximum(eta, 0) - y * eta + np.log1p(np.exp(-np.abs(eta)))

    def curvature(self, y: Vector, mean: Vector) -> Vector:
        return mean * (1 - mean)

    def parabola(self, y: Vector, eta: Vector, below: Vector, above: Vector) -> Vector:
        return logistic_parabola(eta, below, above)

    def deviances(self, y: Vector, eta: Vector) -> Vector:
        losses, mixed = self.losses(y, eta), np.flatnonzero((y > 0) & (y < 1))
        losses[mixed] += xlogx(y[mixed]) + xlogx(1 - y[mixed])
        return 2 * losses

    def conjugate(self, y: Vector, gradient: Vector) -> Vector:
        return xlogx(y + gradient) + xlogx(1 - y - gradient)

    def kernel(self) -> RowLoss:
        return LogisticLoss()

    def classes_of(
        self, y: Any, n_rows: int, keep: Mask | None = None, is_weighted: bool = False
    ) -> tuple[Vector, tuple[Any, ...]] | None:
        has_classes = self.has_classes
        if has_classes is None:
            has_classes = not _are_proportions(y, n_rows, keep, is_weighted)
        return vectors.binary_vector(y, n_rows, keep) if has_classes else None

    def may_be_totals(self, y: Vector, weights: Vector) -> bool:
        return bool(weights.mean() >= 2 and ((y > 0) & (y < 1)).any())

    def split_totals(
        self, y: Vector, weights: Vector, dispersion: float, n_parts: int, rng: np.random.Generator
    ) -> tuple[Vector, Vector]:
        # Overdispersed trials come in bunches, which must stay together.
        successes, failures = (deal(weights * p, dispersion, n_parts, rng) for p in (y, 1 - y))
        trials = successes + failures
        return successes / np.where(trials > 0, trials, 1), trials


def logistic_parabola(eta: Vector, below: Vector, above: Vector) -> Vector:
    """`Family.parabola` for log(1 + e^eta). Its curvature has one peak, so only the ends bind."""
    # Mirrored to eta ≤ 0, where the mean keeps its digits.
    mean, is_mirrored = 1 / (1 + np.exp(np.abs(eta))), eta > 0
    down = np.maximum(np.where(is_mirrored, above, below), LEAST_REACH)
    up = np.maximum(np.where(is_mirrored, below, above), LEAST_REACH)
    at_low = np.log1p(mean * np.expm1(-down)) + mean * down
    # Beyond 600, where the exponential would soon overflow, the loss is straight.
    at_high = np.log1p(mean * np.expm1(np.minimum(up, 600))) + np.maximum(up - 600, 0) - mean * up
    return 2 * np.minimum(at_low / down**2, at_high / up**2)


def regression_family(family: str | Family) -> Family:
    """The family for responses that are numbers, even if those are all 0 or 1."""
    family = as_family(family)
    return Binomial(has_classes=False) if isinstance(family, Binomial) else family


def _are_proportions(y: Any, n_rows: int, keep: Mask | None, is_weighted: bool) -> bool:
    """Numbers with a fraction among them. Just two values are labels, unless there are trials."""
    if not vectors.holds_fractions(y):
        return False
    try:
        values = vectors.numeric_vector(y, "y", n_rows, keep)
    except InputError:
        return False
    values = values if keep is None else values[keep]
    is_inside = (values > 0) & (values < 1)
    if len(np.unique(values)) > 2:
        return bool(is_inside.any())
    return bool(is_weighted and is_inside.any() and values.min() >= 0 and values.max() <= 1)
