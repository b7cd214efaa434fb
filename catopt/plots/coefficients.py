"""The coefficients of whatever kind of fit a figure is given."""

from collections.abc import Hashable, Mapping
from typing import Any

from catopt.errors import InputError
from catopt.model.named import solution_of


def coefficients_of(fit: Any) -> Mapping[Hashable, Any]:
    """The `coef` of a solution, or of the one that a certificate or an estimator holds."""
    coef = getattr(solution_of(fit), "coef", None)
    if not isinstance(coef, Mapping):
        raise InputError(
            f"expected a Solution, a Certificate or a fitted estimator, not {type(fit).__name__}"
        )
    return coef
