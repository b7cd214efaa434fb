"""The paths that the ClusterLearn estimators choose among.

The credibility path suits many small effects, and the sparse paths a few clear clusters.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from catopt.heuristics.separation import can_separate
from catopt.heuristics.tuning import credibility
from catopt.heuristics.tuning.grids import ProblemScale
from catopt.model.families import Vector
from catopt.model.penalties import L0Fusion, grids
from catopt.model.penalties.multipliers import Multipliers, applied, merged
from catopt.model.problem import Problem
from catopt.model.solution import Solution

# The least price of a cluster, in multiples of what a useless parameter gains. Folds would always
# go lower, to a mixed model with no fusion, for a gain that is too slight to be worth its size.
LEAST_PRICE = 1.5
# A cut is the best of many places, so it gains more by chance than a cluster of shrunken levels.
BAND_PRICE = 4.0
# The data set the ridges' ratios, and the folds their common scale. The estimate runs high for
# rare events in tiny levels.
SCALES = (0.6, 0.35, 0.2)
_NEAR = 16


class Contest:
    """The candidates for `lam`, `lam0` and `ridge`, which are given as for `l0_grid`.

    Only a price that is chosen here gets multipliers from here, and the user's come first.
    """

    def __init__(
        self,
        problem: Problem,
        prices: dict[str, Any],
        n_lams: int | None,
        standardize: bool | None,
        multipliers: Multipliers | None,
    ) -> None:
        self._problem, self._prices, self._n_lams = problem, prices, n_lams
        given = L0Fusion(0.0, multipliers=multipliers).multipliers
        automatic = {name: own for name, own in _for_bands(problem).items() if prices[name] is None}
        self._multipliers = merged(automatic, given)
        self._scale, self._standardize = grids.in_units(
            ProblemScale(problem), standardize, prices["ridge"]
        )
        self._credible: list[list[L0Fusion]] = []
        self._by_fold: WeakKeyDictionary[Problem, Multipliers] = WeakKeyDictionary()

    @cached_property
    def paths(self) -> list[list[L0Fusion]]:
        fixed = {"standardize": self._standardize, "multipliers": self._multipliers}
        return L0Fusion.paths(self._scale, n_lams=self._n_lams, **self._prices, **fixed)

    def add_credibility(self, alone: bool = False) -> bool:
        """Enter its path, if the ridge is to be chosen and a factor may have an effect.

        It runs `alone` if a fit near its least price is already known to predict well.
        """
        problem, layout, scale = self._problem, self._problem.layout, self._scale
        sizes = (np.diff(layout.starts) * layout.penalized)[: layout.n_factors]
        if self._prices["ridge"] is not None or sizes.max(initial=0) < 2:
            return False
        multiples = applied(self._multipliers, layout, np.ones((layout.n_terms, 3)))[:, 0]
        top = grids.price_range(scale, L0Fusion.squared_error_scale, multiples)[0]
        if not top > 0:
            return False
        self._unit = grids.loss_scale(problem.family, L0Fusion.squared_error_scale)
        self._ridge = L0Fusion.ridges_for(scale)[1]
        self._estimate = found = credibility.estimate(problem, self._penalty_at)
        least = self._penalty_at(found.ridges, found.noise)

        lams, lam0s = (grids.as_values(name, self._prices[name]) for name in ("lam", "lam0"))
        if alone:
            self.paths, top = [], min(top, _NEAR * least.lam)
        elif not (lams or lam0s):
            # A large lam0 stood in for credibility. The weakest ridge goes first, and so wins ties.
            styles = [path[0] for path in self.paths[::-1] if path[0].lam0 < path[0].lam]
            # Where many slight steps are real, as on rating scales, bands must get cheaper too.
            has_bands = any(shape.is_ordered for shape in layout.shapes.values())
            bottom = least.lam / (BAND_PRICE if has_bands else 1)
            ladder = _ladder(top, bottom, grids.STEP, self._n_lams)
            self.paths = [[own.scaled(lam / own.lam) for lam in ladder] for own in styles]
        # With a given length, up to a third of the path is for the ridges' scale.
        scales = SCALES[: None if lams or not self._n_lams else self._n_lams // 3]
        lams = lams or _ladder(top, least.lam, 2.0, self._n_lams and self._n_lams - len(scales))
        steps = [(lam, 1.0) for lam in lams] + [(lams[-1], times) for times in scales]
        choices: Sequence[float | None] = [*lam0s] or [None]
        self._credible = [
            [
                replace(least, lam=lam, lam0=self._lam0(lam, lam0), ridge=times * self._ridge)
                for lam, times in steps
            ]
            for lam0 in choices
        ]
        self.paths += self._credible
        return True

    def fitter(self, solve_path: Callable[..., Any]) -> Callable[..., Any]:
        """A fold estimates its own ridges, or its held-out rows would help to pick the factors."""

        def fit_path(part: Problem, candidates: Sequence[L0Fusion], **options: Any) -> Any:
            if part is not self._problem and any(candidates[0] is p[0] for p in self._credible):
                if part not in self._by_fold:
                    ridges = self._estimate.within(part, part.total_weight / whole)
                    self._by_fold[part] = self._multipliers_for(ridges)
                candidates = [replace(own, multipliers=self._by_fold[part]) for own in candidates]
            return solve_path(part, candidates, **options)

        whole = self._problem.total_weight
        return fit_path

    def _penalty_at(self, ridges: Vector, noise: float) -> L0Fusion:
        lam, multipliers = LEAST_PRICE * self._unit * noise, self._multipliers_for(ridges)
        options: dict[str, Any] = {"standardize": self._standardize, "multipliers": multipliers}
        return L0Fusion(lam, self._lam0(lam, None), self._ridge, **options)

    def _lam0(self, lam: float, given: float | None) -> float:
        """By default a numeric column pays as a cluster does, and a level pays nothing."""
        return lam * bool(self._problem.schema.numeric) if given is None else given

    def _multipliers_for(self, ridges: Vector) -> Multipliers:
        layout = self._problem.layout
        if self._standardize:
            ridges = ridges / layout.standard_scales[layout.starts[:-1]] ** 2
        multiples = map(_rounded, self._unit * ridges / self._ridge)
        pairs = zip(layout.names, multiples, layout.penalized, strict=True)
        own = {"ridge": {name: multiple for name, multiple, is_charged in pairs if is_charged}}
        if self._problem.schema.numeric and self._prices["lam0"] is None:
            own["lam0"] = dict.fromkeys(layout.names[: layout.n_factors], 0.0)
        return merged(own, self._multipliers)


def untuned_fit(problem: Problem, start: Solution | None = None) -> Solution:
    """A quick fit under the estimated ridges, for choices that come before the tuning."""
    layout, bands = problem.layout, _for_bands(problem)

    def penalty_at(ridges: Vector, noise: float) -> L0Fusion:
        ridges = ridges.copy()
        for name, rows in bands["ridge"].items():
            ridges[layout.positions[name]] = rows * noise
        plain = credibility.plain_penalty(problem, ridges, noise)
        return replace(plain, multipliers=merged({"lam": bands["lam"]}, plain.multipliers))

    return credibility.estimate(problem, penalty_at, start).fit


def _for_bands(problem: Problem) -> Multipliers:
    """An ordered factor pays for its bands, and not for how many values they hold.

    A band with no events needs some ridge to stay finite. All the values share one level's.
    """
    layout = problem.layout
    ordered = [factor for factor, shape in layout.shapes.items() if shape.is_ordered]
    sizes = {layout.names[factor]: np.diff(layout.starts)[factor] for factor in ordered}
    ridge = float(bool(sizes) and can_separate(problem))
    return {
        "lam": {name: _rounded(min(BAND_PRICE, (size - 1) ** 0.5)) for name, size in sizes.items()},
        "lam0": dict.fromkeys(sizes, 0.0),
        "ridge": {name: _rounded(ridge / size) for name, size in sizes.items()},
    }


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _ladder(top: float, least: float, step: float, length: int | None) -> list[float]:
    """Far above the least price, fits only lead the way down, so the steps are longer there."""
    if length is not None:
        return np.geomspace(max(top, 2 * least), least, length).tolist()
    prices = [least]
    while prices[-1] < top:
        prices.append(prices[-1] * (step if prices[-1] < 15 * least else 4))
    return prices[::-1]
