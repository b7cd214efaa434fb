"""Families. Each owns its loss, its derivatives, its valid responses and its null fit."""

from catopt.model.families.base import FAMILIES, Family, Mask, Vector, as_family, deal
from catopt.model.families.binomial import Binomial, regression_family
from catopt.model.families.gaussian import Gaussian
from catopt.model.families.poisson import Poisson
from catopt.model.families.tweedie import Gamma, Tweedie

__all__ = [
    "FAMILIES",
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "Mask",
    "Poisson",
    "Tweedie",
    "Vector",
    "as_family",
    "deal",
    "regression_family",
]
