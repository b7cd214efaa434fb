"""The best point of a `MipModel`, checked against all that the model says."""

import math
from collections.abc import Callable

import numpy as np

from catopt.exact.mip.assembly import Assembly
from catopt.exact.mip.components import allowed_range
from catopt.exact.mip.solvers.program import Array
from catopt.exact.mip.translation import Translation
from catopt.heuristics.solve import refit_values
from catopt.model.families import Vector
from catopt.model.penalties import L0Fusion
from catopt.model.problem import Problem

# How far, in scaled units, a solution may break a constraint once its ties are made exact.
VIOLATION = 2e-6
# More than a solver's tolerances can move a variable, in scaled units, under the largest M.
DRIFT = 0.01


class Incumbent:
    """The best point that has exact ties and zeros, and meets every constraint and domain."""

    def __init__(
        self,
        problem: Problem,
        penalty: L0Fusion,
        assembly: Assembly,
        translation: Translation,
        on_better: Callable[[], None] = lambda: None,
    ) -> None:
        self.problem, self.penalty = problem, penalty
        self.assembly, self.translation, self._on_better = assembly, translation, on_better
        self._betas = assembly.betas
        self.objective = math.inf
        self.x: Array | None = None
        self.beta: Vector | None = None

    def take_start(self, beta: Vector) -> Vector:
        """Try `beta`, with the user's own variables as they stand. Returns what was tried."""
        self.assembly.assign(beta := self._within_ranges(beta))
        self._check()
        return beta

    def take_point(self, x: Array) -> None:
        """Try a solver's point, as it is and refitted."""
        assembly, translation = self.assembly, self.translation
        translation.load(x)
        exact = self._within_ranges(assembly.partition())
        refitted = self._within_ranges(refit_values(self.problem, self.penalty, exact).beta)
        assembly.assign_continuous(exact)
        if np.abs(translation.point() - x).max(initial=0) > DRIFT:
            # The user has switched off rows that tie the coefficients to the other variables.
            translation.load(x)
            self._check()
        # First with no binary at 1 that need not be, then with the solver's binaries.
        for assign in (assembly.assign, assembly.assign_continuous):
            translation.load(x)
            for beta in (exact, refitted):
                assign(beta)
                self._check()

    def follow(self, translation: Translation) -> None:
        """Go over to the same model with more rows, all of which the best point meets."""
        if self.x is not None:
            self.translation.load(self.x)
            self.x = translation.point()
        self.translation = translation

    def restore(self) -> None:
        """Leave the best point in the model's variables."""
        assert self.x is not None and self.beta is not None
        self.translation.load(self.x)
        for variable, value in zip(self._betas, self.beta.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)  # scaling can break an exact tie

    def _within_ranges(self, beta: Vector) -> Vector:
        """`beta` with each cluster moved, as one, to a value that all of its variables allow."""
        keys = np.column_stack([self.problem.layout.term_of, beta + 0.0])  # −0 becomes 0
        clusters = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        lows, highs = np.full(len(beta), -np.inf), np.full(len(beta), np.inf)
        for variable, value, cluster in zip(self._betas, beta, clusters, strict=True):
            if variable.fixed:
                low = high = variable.value
            else:
                low, high, integer = allowed_range(variable)
                if integer:
                    low = high = min(max(round(value), low), high)
            lows[cluster], highs[cluster] = max(lows[cluster], low), min(highs[cluster], high)
        return np.clip(beta, lows[clusters], highs[clusters])

    def _check(self) -> None:
        """Keep the variables' values if they are feasible, and the best so far."""
        x = self.translation.point()
        objective = self.translation.objective(x)
        if not (objective < self.objective and self.translation.program.violation(x) <= VIOLATION):
            return
        if next(self.assembly.violated_rows(), None) is None:
            self.x, self.beta, self.objective = x, self.assembly.coefficients(), objective
            self._on_better()
