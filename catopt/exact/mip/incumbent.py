"""The best point of a `MipModel`, checked against all that the model says."""

import math

import numpy as np

from catopt.exact.mip.components import allowed_range
from catopt.exact.mip.formulation import Formulation
from catopt.exact.mip.solvers.program import Array
from catopt.exact.mip.translation import Translation
from catopt.heuristics.solve import refit_values
from catopt.model.families import Vector
from catopt.model.penalties import L0Fusion
from catopt.model.problem import Problem

# How far, in scaled units, a solution may break a constraint once its ties are made exact.
_VIOLATION = 2e-6
# More than a solver's tolerances can move a variable, in scaled units, under the largest M.
_DRIFT = 0.01


class Incumbent:
    """The best point that has exact ties and zeros, and meets every constraint and domain."""

    def __init__(self, problem: Problem, penalty: L0Fusion, formulation: Formulation) -> None:
        self._problem, self._penalty, self._formulation = problem, penalty, formulation
        self._betas = list(formulation.model.beta.values())
        self.objective = math.inf
        self.x: Array | None = None
        self.beta: Vector | None = None

    def take_start(self, translation: Translation, beta: Vector) -> None:
        """Try `beta`, with the user's own variables as they stand."""
        self._formulation.assign(self._within_ranges(beta))
        self._check(translation)

    def take_point(self, translation: Translation, x: Array) -> None:
        """Try a solver's point, as it is and refitted."""
        formulation = self._formulation
        translation.load(x)
        exact = self._within_ranges(formulation.partition())
        refitted = self._within_ranges(refit_values(self._problem, self._penalty, exact).beta)
        formulation.assign_continuous(exact)
        if np.abs(translation.point() - x).max(initial=0) > _DRIFT:
            # The user has switched off rows that tie the coefficients to the other variables.
            translation.load(x)
            self._check(translation)
        # First with no binary at 1 that need not be, then with the solver's binaries.
        for assign in (formulation.assign, formulation.assign_continuous):
            translation.load(x)
            for beta in (exact, refitted):
                assign(beta)
                self._check(translation)

    def restore(self, translation: Translation) -> None:
        """Leave the best point in the model's variables."""
        assert self.x is not None and self.beta is not None
        translation.load(self.x)
        for variable, value in zip(self._betas, self.beta.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)  # scaling can break an exact tie

    def _within_ranges(self, beta: Vector) -> Vector:
        """`beta` with each cluster moved, as one, to a value that all of its variables allow."""
        keys = np.column_stack([self._problem.layout.term_of, beta + 0.0])  # −0 becomes 0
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

    def _check(self, translation: Translation) -> None:
        """Keep the variables' values if they are feasible, and the best so far."""
        x = translation.point()
        objective = translation.objective(x)
        if objective < self.objective and translation.program.violation(x) <= _VIOLATION:
            beta = np.array([variable.value for variable in self._betas], dtype=np.float64)
            self.x, self.beta, self.objective = x, beta, objective
