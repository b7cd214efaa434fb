"""What a `MipModel` keeps between calls: its Pyomo model, and the points and bounds it knows."""

import math
import operator
from contextlib import suppress
from typing import Any

import numpy as np
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from catopt.errors import InputError, SolverError
from catopt.exact.big_m import HEADROOM, marginal_reach
from catopt.exact.certificate import Certificate
from catopt.exact.fingerprint import fingerprint
from catopt.exact.mip import limits as ranges
from catopt.exact.mip.assembly import Assembly
from catopt.exact.mip.components import meets_its_rows
from catopt.exact.mip.curved_loss import loss_for
from catopt.exact.mip.cuts import split_evenly
from catopt.exact.mip.editable.carried import AsBuilt, Unconstrained
from catopt.exact.mip.editable.incumbent import Incumbent
from catopt.exact.mip.formulation import Formulation, check_shapes, overrides
from catopt.exact.mip.loss import OBJECTIVE_SIZE
from catopt.exact.mip.translation import Translation
from catopt.heuristics.advice import without_factor_warning
from catopt.heuristics.solve import Start, scored, solve, starting_points
from catopt.model.families import Vector
from catopt.model.penalties import L0Fusion
from catopt.model.problem import Problem


class ModelState:
    def __init__(
        self,
        problem: Problem,
        penalty: L0Fusion,
        big_m: float | None,
        start: Start,
        strengthened: bool,
        formulation: Formulation,
    ) -> None:
        self.problem, self.penalty = problem, penalty
        layout = problem.layout
        penalty.check(layout)
        check_shapes(formulation, problem)
        factors = np.flatnonzero(layout.penalized[: layout.n_factors]).tolist()
        ranges.check_size(layout, factors)
        loss = loss_for(problem, penalty)
        with without_factor_warning():  # `solve` gives it
            given = [scored(problem, penalty, point) for point in starting_points(problem, start)]
        fit = solve(problem, penalty)
        self.start = min(given or [fit], key=lambda solution: solution.objective)
        self.floor = penalty.floor(layout)
        least = 1e-5 * float(penalty.prices(layout)[:, :2].max(initial=problem.null_deviance))
        net = max(self.start.objective - self.floor, least) or 1.0
        self.is_m_guessed = big_m is None
        if big_m is None:
            terms = map(layout.span, np.flatnonzero(layout.penalized).tolist())
            spans = [np.ptp(np.append(self.start.beta[span], 0)) for span in terms]
            big_m = HEADROOM * max([marginal_reach(problem), *spans]) or math.sqrt(net)
        self.big_m = float(big_m)
        finer = max(fit.objective - self.floor, least) or 1.0
        loss = loss.near(fit.beta, finer)
        limits = ranges.box(problem, loss, self.big_m)
        if (limits.too_wide(loss, net) & limits.linked).any():
            raise InputError(
                f"M = {self.big_m:.6g} is too large for a solver's tolerances: give a smaller "
                "big_m, or rescale the numeric columns"
            )
        # The solver's tolerances are fractions of `net`, which a poor start would make too coarse.
        if finer < net and not (limits.too_wide(loss, finer) & limits.linked).any():
            net = finer
        limits.slack += loss.unseen(limits.reach, net)
        self.unit = net / OBJECTIVE_SIZE
        has_squares = overrides(formulation, "add_squares")
        loss, shares = split_evenly(problem, penalty, loss) if has_squares else (loss, [])
        self.assembly = Assembly(
            formulation, layout, penalty, loss, limits, net, factors, strengthened, cuts=shares
        )
        self.assembly.assign(self.start.beta)
        self.built, self._least_counts = AsBuilt(self.model), self._lowest_counts()
        self.lent_bound = _lent_bound(problem, penalty, start)
        self.unconstrained: Unconstrained | None = None
        self.latest: Vector | None = None  # the last solution that was found or read

    @property
    def model(self) -> Any:
        return self.assembly.model

    def known(self) -> list[Vector]:
        return [beta for beta in (self.latest, self.start.beta) if beta is not None]

    def take_known(self, best: Incumbent) -> None:
        if self.latest is not None:  # it may need more binaries than its coefficients show
            best.take_point(best.translation.point())
        for beta in self.known():
            best.take_start(beta)

    def assign_best_known(self) -> bool:
        """Set the variables to the best known point. Returns False if that is not feasible."""
        if (translation := self.translated_if_convex()) is not None:
            best = Incumbent(self.problem, self.penalty, self.assembly, translation)
            self.take_known(best)
            if best.beta is not None:
                best.restore()
                return True
        self.assembly.assign(self.known()[0])
        return translation is None and meets_its_rows(self.model)

    def translated_if_convex(self) -> Translation | None:
        """An export may hold what catopt cannot solve or check, such as a product of variables."""
        with suppress(InputError, SolverError):
            return self.translate(math.inf)
        return None

    def has_our_objective(self) -> bool:
        """Whether the objective is as it was built, and still cannot fall below lam·q."""
        if not self.built.has_its_objective:
            return False
        return all(map(operator.ge, self._lowest_counts(), self._least_counts))

    def _lowest_counts(self) -> list[float]:
        assembly, counted = self.assembly, np.flatnonzero(self.problem.layout.counted).tolist()
        counts = [*map(assembly.n_clusters, assembly.factors), *map(assembly.nonzero, counted)]
        lows = (compute_bounds_on_expr(count)[0] for count in counts)
        return [-math.inf if low is None else low for low in lows]

    def translate(self, deadline: float) -> Translation:
        objective = self.model.component("objective")
        if objective is not None:  # it may have been replaced
            self.model.scaling_factor.setdefault(objective, 1 / self.unit)
        translation = Translation(self.model, deadline, self.assembly.objective)
        if translation.contradiction:
            raise SolverError(
                f"the model is infeasible within M = {self.big_m:.6g}: {translation.contradiction}"
            )
        return translation


def _lent_bound(problem: Problem, penalty: L0Fusion, start: Start) -> float:
    """The best bound that assumes nothing, among the starts that certify this very problem."""
    starts = start if isinstance(start, list | tuple) else [start]
    bounds = (
        each.unconditional_bound
        for each in starts
        if isinstance(each, Certificate)
        and each.solution.penalty == penalty
        and each.solution.layout.has_roles_of(problem.layout)
        and each.fingerprint == fingerprint(problem)
    )
    return max(bounds, default=-math.inf)
