"""A fit as one SQL expression."""

from collections.abc import Hashable

import numpy as np

from catopt.data.schema import Schema
from catopt.errors import InputError, option
from catopt.model.families import Family, Vector
from catopt.model.layout import Layout
from catopt.model.offsets import check_exposure
from catopt.model.sql.dialects import case, double, indented, writer_for
from catopt.model.sql.factors import factor_effect, numeric_value

_MEANS = {"identity": "{}", "log": "EXP{}", "logit": "(1 / (1 + EXP(-{})))"}
# Past this, PostgreSQL and MySQL stop the whole query for an overflow or an underflow.
_MOST_EXPONENT = 700.0
# Databases limit the depth of an expression, and each term of a plain sum adds one to it.
_MOST_TERMS = 100


def expression(
    schema: Schema,
    layout: Layout,
    beta: Vector,
    intercept: float,
    family: Family,
    linear: bool,
    offset: Hashable | None,
    exposure: Hashable | None,
    dialect: str | None,
) -> str:
    """As `Solution.sql`."""
    _check(family, linear, offset, exposure)
    sql = writer_for(dialect)
    effects, products = [sql.cast(double(intercept))], []
    reach = abs(intercept)  # the most that the intercept and the factors can add up to
    for term in np.flatnonzero(layout.used(beta)):
        span = layout.span(term)
        if term < layout.n_factors:
            factor, weights = schema.factors[term], layout.level_weights[span]
            effects.append(factor_effect(sql, schema, factor, beta[span], weights))
            reach += np.abs(beta[span]).max()
        else:
            value = numeric_value(sql, schema.names[term], schema.spellings)
            products.append(f"{double(beta[span].item())} * {value}")
    if offset is not None:
        products.append(sql.quantity(offset))
    logs = [] if exposure is None else [f"LN(NULLIF({sql.quantity(exposure)}, 0))"]
    terms = effects + products + logs
    if linear or family.link_name == "identity":
        return sql.finish(_sum(terms))

    low, high = _exponents(family)
    if products or reach > min(-low, high):
        terms = [sql.clamp(_sum(terms), low, high)]
        if products + logs and sql.clamp_hides_null:
            # This adds 0, unless a number is NULL or NaN. ATAN keeps an infinite one finite.
            terms.append(f"0 * ATAN{_sum(products + logs)}")
    mean = _MEANS[family.link_name].format(_sum(terms))
    if exposure is not None:
        mean = case([(f"{sql.quantity(exposure)} = 0", double(0))], mean)
    return sql.finish(mean)


def _check(
    family: Family, linear: bool, offset: Hashable | None, exposure: Hashable | None
) -> None:
    for name, column in (("offset", offset), ("exposure", exposure)):
        if not isinstance(column, str | None):
            raise InputError(f"{name} must be a column's name, not {type(column).__name__}")
    if exposure is not None:
        check_exposure(family, "fit the model again as poisson")
    if not linear and family.link_name not in _MEANS:
        raise InputError(f"the {family.link_name} link has no SQL: ask for {option('linear')}")


def _exponents(family: Family) -> list[float]:
    """The range to hold the linear predictor in. A family's own mean may level off sooner."""
    ends = np.array([-_MOST_EXPONENT, _MOST_EXPONENT])
    return (np.log(family.mean(ends)).round() if family.link_name == "log" else ends).tolist()


def _sum(terms: list[str]) -> str:
    if len(terms) > _MOST_TERMS:
        return _sum([_sum(terms[k : k + _MOST_TERMS]) for k in range(0, len(terms), _MOST_TERMS)])
    return "(\n  " + indented("\n+ ".join(terms)) + "\n)"
