"""A fit against rows that it has not seen."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.data import frames
from catopt.errors import InputError, check_count
from catopt.heuristics.tuning.held_out import HeldOut, read_rows
from catopt.model.families import Family, Vector, as_family
from catopt.model.named import solution_of
from catopt.model.solution import Solution
from catopt.model.summary import NOTEBOOK_ROWS, facts_html
from catopt.numerals import number, percent

UNSEEN_LABEL = "(unseen)"
# With fewer spare rows, the dispersion is the family's own, or unknown.
_LEAST_FREEDOM = 20


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """What `validate` found.

    Both tables have the `rows`, their `weight` (or `exposure`), and the totals of the response that
    are `actual` and `expected`. `ratio` is the first over the second, and `z` their difference in
    standard errors.

    Parameters
    ----------
    deviance, null_deviance : float
        The rows' mean deviance under the fit, and under the constant that suits them best.
    total : pandas.Series
        The same columns, for all the rows.
    deciles : pandas.DataFrame
        Tenths of the weight, by rising prediction. Equal predictions stay together, so there can be
        fewer. `observed` and `predicted` are means, and `lift` is `observed` over that of all rows.
    clusters : pandas.DataFrame
        One row for each `column` and `cluster` that has rows, with its `label`. Unseen levels are
        the cluster -1.
    """

    deviance: float
    null_deviance: float
    total: pd.Series
    deciles: pd.DataFrame
    clusters: pd.DataFrame

    @property
    def deviance_explained(self) -> float:
        """1 less `deviance` over `null_deviance`. For squared loss it is R²."""
        return 1 - self.deviance / self.null_deviance if self.null_deviance else np.nan

    def factor(self, column: Hashable) -> pd.DataFrame:
        """The rows of `clusters` for one factor.

        Parameters
        ----------
        column : hashable
            The factor.

        Returns
        -------
        pandas.DataFrame
            As `clusters`.
        """
        is_own = np.array([name == column for name in self.clusters["column"]], dtype=np.bool_)
        if not is_own.any():
            raise frames.unknown_column(column, list(dict.fromkeys(self.clusters["column"])))
        return self.clusters[is_own]

    def facts(self) -> dict[str, str]:
        """The main results, in words.

        Returns
        -------
        dict
            A line of text for each heading.
        """
        total, (low, high) = self.total, self.deciles["observed"].iloc[[0, -1]]
        n_off = np.count_nonzero(self.clusters["z"].abs() > 3)
        return {
            "Held-out rows": f"{total['rows']:,.0f}",
            "Deviance": f"{number(self.deviance, 5)}; {percent(self.deviance_explained)} explained",
            "Actual, expected": f"{number(total['actual'], 5)}, {number(total['expected'], 5)}",
            "Observed mean": f"{number(low)} in the lowest decile, {number(high)} in the highest",
            "Clusters": f"{n_off:,} of {len(self.clusters):,} are off by over 3 standard errors",
        }

    def _repr_html_(self) -> str:
        table = self.deciles.to_html(max_rows=NOTEBOOK_ROWS, float_format=number)
        return facts_html("Validation", self.facts().items()) + table

    def __repr__(self) -> str:
        facts = (f"{name}: {text}" for name, text in self.facts().items())
        return "\n".join([*facts, self.deciles.to_string(float_format=number)])


def validate(
    fit: Any, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, *, n_bins: int = 10
) -> Validation:
    """Score a fit on other rows: the deviance explained, calibration and lift, and each cluster.

    Parameters
    ----------
    fit : Solution, Certificate or fitted estimator
        In any family.
    X, y, sample_weight, offset : as for Problem
        The rows. They need an offset if the fit had one.
    n_bins : int, default 10
        The number of `deciles`.

    Returns
    -------
    Validation
        Shows as text, or as HTML. `plots.calibration` and `plots.actual_against_expected` draw it.

    Examples
    --------
    >>> import catopt
    >>> fit = catopt.solve(catopt.Problem({"shop": list("aabb")}, [1, 1, 5, 5]), catopt.L0Fusion())
    >>> found = catopt.validate(fit, {"shop": list("aabb")}, [1, 2, 4, 5])
    >>> round(found.deviance_explained, 2), found.clusters["ratio"].round(2).tolist()
    (0.8, [1.5, 0.9])
    """
    if not isinstance(solution := solution_of(fit), Solution):
        raise InputError(f"fit must be a Solution or hold one, not a {type(fit).__name__}")
    check_count("n_bins", n_bins)
    family = as_family(solution.family)
    rows = read_rows(solution, family, solution.has_offset, X, y, sample_weight, offset)
    shift = 0.0 if rows.offset is None else rows.offset
    shares, eta = rows.weights / rows.weights.sum(), solution.linear_predictor(rows.data) + shift
    if family.is_least_squares:
        level = float((rows.y - shift) @ shares)
    else:
        level = family.null_intercept(rows.y, shares, rows.offset, 1e-15)
    deviance, null = (
        family.deviances(rows.y, own) @ shares for own in (eta, level + shift + 0 * eta)
    )

    null *= np.ptp(rows.y) > 0 or (np.ptp(shift) > 0 and rows.y[0] not in family.limits)
    parts = _by_row(solution, rows, family.mean(eta))
    volumes = parts.iloc[:, 1].to_numpy()
    # Per unit of exposure, so that a long policy does not pass for a risky one.
    deciles = _totals(
        parts, _bins(eta - shift * (family.link_name == "log"), volumes, n_bins), family
    )
    total = _totals(parts, np.zeros(len(eta), np.intp), family).iloc[0]
    deciles["observed"], deciles["predicted"] = (
        deciles[name] / deciles[parts.columns[1]] for name in ("actual", "expected")
    )
    deciles["lift"] = deciles["observed"] * volumes.sum() / (total["actual"] or np.nan)
    deciles = deciles.set_axis(pd.RangeIndex(1, len(deciles) + 1, name="decile"))
    return Validation(
        float(deviance), float(null), total, deciles, _by_cluster(solution, rows, parts)
    )


def _by_row(fit: Solution, rows: HeldOut, means: Vector) -> pd.DataFrame:
    family, weights, tallies = as_family(fit.family), rows.weights, fit.layout.tallies
    is_exposure = rows.offset is not None and family.link_name == "log"
    volumes = weights * np.exp(rows.offset) if is_exposure and rows.offset is not None else weights
    name = "exposure" if is_exposure or (tallies and tallies.weights_are_exposure) else "weight"
    slopes = family.gradient(0 * means, means) - family.gradient(0 * means + 1, means)
    variances = weights * family.curvature(means, means) / np.maximum(slopes**2, 1e-300)
    totals = {"actual": weights * rows.y, "expected": weights * means, "variance": variances}
    return pd.DataFrame({"rows": 1, name: volumes} | totals)


def _totals(parts: pd.DataFrame, keys: NDArray[np.intp], family: Family) -> pd.DataFrame:
    """The dispersion is measured within the groups, or a gross miss would pass for noise."""
    groups, misses = parts.groupby(keys), parts["actual"] - parts["expected"]
    shares = parts["variance"] / groups["variance"].transform("sum").clip(1e-300)
    within = float(((misses - shares * misses.groupby(keys).transform("sum")) ** 2).sum())
    dispersion = family.dispersion or np.nan
    if len(parts) - groups.ngroups >= _LEAST_FREEDOM:
        dispersion = within / (float(parts["variance"] @ (1 - shares)) or np.nan)
    sums = groups.sum()
    errors = np.sqrt(dispersion * sums.pop("variance"))
    sums["ratio"] = sums["actual"] / sums["expected"].where(sums["expected"] != 0)
    return sums.assign(z=(sums["actual"] - sums["expected"]) / errors.where(errors > 0))


def _bins(scores: Vector, volumes: Vector, count: int) -> NDArray[np.intp]:
    places = np.unique(scores.round(12), return_inverse=True)[1]
    sizes = np.bincount(places, volumes)
    return (
        ((sizes.cumsum() - sizes / 2) * count / sizes.sum())
        .astype(np.intp)
        .clip(0, count - 1)[places]
    )


def _by_cluster(fit: Solution, rows: HeldOut, parts: pd.DataFrame) -> pd.DataFrame:
    table, found = fit.table(), []
    names = dict(
        zip(zip(table["column"], table["cluster"], strict=True), table["label"], strict=True)
    )
    for term, (factor, codes) in enumerate(zip(fit.schema.factors, rows.data.codes, strict=True)):
        sums = _totals(parts, np.append(fit.labels(term), -1)[codes], as_family(fit.family))
        labels = [names.get((factor.name, cluster), UNSEEN_LABEL) for cluster in sums.index]
        first = {"column": [factor.name] * len(sums), "cluster": sums.index, "label": labels}
        found.append(pd.DataFrame(first, sums.index).join(sums))
    empty = pd.DataFrame(columns=["column", "cluster", "label", *parts.columns[:-1], "ratio", "z"])
    return pd.concat(found, ignore_index=True) if found else empty
