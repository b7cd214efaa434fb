"""Offsets, in fitting and in prediction.

Under a log or logit link an offset is a logarithm, such as that of an exposure. A row with no
exposure has the offset log(0) = -inf, and can have no events.
"""

from typing import Any

import numpy as np

from catopt.data import vectors
from catopt.errors import InputError, option
from catopt.model.families import Family, Vector

# Exposures do not differ by a factor of e^25, and none is e^50 of any unit.
_WIDEST_LOGS, _LARGEST_LOG = 25, 50
# Even for the sizes of towns or firms, the logarithm's standard deviation is below this.
_LARGEST_DEVIATION = 2.7


def read_offset(
    values: Any, family: Family, n_rows: int, keep: vectors.Keep = None, name: str = "offset"
) -> Vector:
    """One number for each row, or one for all. Rows outside `keep` get 0."""
    if np.isscalar(values):
        values = np.full(n_rows, values)
    takes_logs = family.exposure_role is not None
    return vectors.numeric_vector(values, name, n_rows, keep, allow_log_zero=takes_logs)


def exposed_weights(weights: Vector, offset: Vector, y: Vector, name: str = "offset") -> Vector:
    """The weights, with 0 for the rows that have no exposure."""
    is_unexposed = offset == -np.inf
    if (is_faulty := is_unexposed & (y != 0)).any():
        raise InputError(
            f"{name} is -inf, which means no exposure, in {vectors.first_of(is_faulty)}, but there "
            "are events there: correct the exposure, or drop such rows"
        )
    weights = np.where(is_unexposed, 0.0, weights)
    if not weights.any():
        raise InputError(f"{name} is -inf in every row: at least one must have an exposure")
    return weights


def check_logarithm(
    family: Family, y: Vector, weights: Vector, offset: Vector, name: str | None = None
) -> None:
    """Refuse an exposure that was given in place of its logarithm."""
    if family.exposure_role and _is_exposure(family, y, weights / weights.sum(), offset):
        raise InputError(
            f"{_not_a_logarithm(name or option('offset'), offset, family)}. If it is meant as it "
            "is, subtract its mean, which changes only the intercept"
        )


def check_exposure(family: Family, advice: str | None = None) -> None:
    """Refuse an exposure under this family, if it has no meaning there."""
    if family.exposure_role is None:
        advice = advice or f"use {option('family')} poisson"
        raise InputError(
            "an exposure multiplies an expected count, so it does not suit a Gaussian model: "
            f"{advice}, or add a column to the mean with {option('offset')}"
        )


def add_offset(eta: Vector, values: Any, family: Family, is_needed: bool) -> Vector:
    """The whole linear predictor of new rows."""
    if values is None:
        if is_needed:
            raise InputError(
                "the model was fitted with an offset, so it needs one to predict: give that of "
                "these rows, or offset=0 for the rate. scikit-learn's named scorers pass none"
            )
        return eta
    offset = read_offset(values, family, len(eta))
    eta = eta + offset
    is_absurd = (np.minimum(offset, eta) > _LARGEST_LOG).any()
    if family.exposure_role and is_absurd and _could_be_exposure(offset):
        raise InputError(_not_a_logarithm(option("offset"), offset, family))
    return eta


def name_a_column() -> str:
    """The refusal of a fit that has an offset, where that has to come from a table."""
    return (
        f"the model was fitted with an offset: name its column with {option('offset')} or "
        f"{option('exposure')}, or give {option('offset')} 0 for the rate"
    )


def expected(family: Family, eta: Vector) -> Vector:
    """The family's mean, which is exactly 0 where there is no exposure."""
    return np.where(eta == -np.inf, 0.0, family.mean(eta))


def stored_solution(document: dict[str, Any], key: str) -> dict[str, Any]:
    """The solution in a model or certificate. Before version 3, only those knew of an offset."""
    table = document.get("metadata", document).get("table")
    roles = table.get("roles", {}) if isinstance(table, dict) else {}
    had_one = document.get("has_offset") or roles.get("offset") or roles.get("exposure")
    return ({"has_offset": True} if had_one else {}) | document[key]


def _not_a_logarithm(name: str, offset: Vector, family: Family) -> str:
    return (
        f"{name} runs from {offset.min():.4g} to {offset.max():.4g} and looks like an exposure, "
        f"but it is added on the {family.link_name} scale: give its logarithm, or name a file's "
        f"column with {option('exposure')}"
    )


def _could_be_exposure(offset: Vector) -> bool:
    """An exposure is not negative, but for a few errors."""
    return bool((offset < 0).mean() <= 0.05)


def _is_exposure(family: Family, y: Vector, weights: Vector, offset: Vector) -> bool:
    """Logarithms can be positive too, so this needs one of three signs. The weights sum to one."""
    if not _could_be_exposure(offset) or np.ptp(offset) == 0:
        return False

    def deviances(candidate: Vector) -> Vector:
        return family.deviances(y, candidate + family.null_intercept(y, weights, candidate))

    # 1. Full terms pile up at a whole number, such as 1 year or 12 months.
    values, counts = np.unique(offset, return_counts=True)
    mode = values[counts.argmax()]
    if len(values) > 50 and counts.max() > 0.1 * len(y) and mode > 0 and mode % 1 == 0:
        return True

    # 2. Days, people or money are wider or rounder than logarithms, and fit worse than no offset.
    is_varied = len(values) > 3 and values[-1] > 0
    is_wide = np.ptp(values.clip(min=0)) > _WIDEST_LOGS
    if is_wide or (is_varied and (values % 1 == 0).all()):
        return bool((deviances(offset) - deviances(0 * offset)) @ weights > 0)
    if not is_varied:
        return False

    # 3. The responses grow in proportion to it, so that its logarithm fits clearly better.
    logged = deviances(np.log(offset.clip(min=values[values > 0][0])))

    def is_beaten(candidate: Vector) -> bool:
        gains = deviances(candidate) - logged
        gain = gains @ weights
        return bool(gain > 3 * np.linalg.norm(weights * (gains - gain)) + 1e-9 * (logged @ weights))

    if not is_beaten(offset):
        return False
    if offset.std() > _LARGEST_DEVIATION:
        return is_beaten(0 * offset)
    from scipy.optimize import minimize_scalar

    # Responses often grow more slowly than a true exposure, so no multiple of it may do as well.
    scaled = (offset - offset.mean()) / offset.std()
    best = minimize_scalar(lambda slope: deviances(slope * scaled) @ weights, bounds=(-3, 3))
    return is_beaten(best.x * scaled)
