"""What every formulation of `L0Fusion` as a Pyomo model shares, and what each must say itself."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from pyomo import core as pyo

from catopt.exact.mip.components import check_time, linear, set_unless_fixed
from catopt.exact.mip.cuts import Cuts
from catopt.exact.mip.limits import Limits
from catopt.exact.mip.loss import Loss
from catopt.exact.mip.objective import Objective
from catopt.model.families import Vector
from catopt.model.fuse import with_shapes
from catopt.model.layout import Layout
from catopt.model.penalties import L0Fusion


class Variable(NamedTuple):
    """A variable of a formulation, and what it is about."""

    component: Any
    kind: str  # the start of its name in exported files
    term: int
    levels: tuple[int, ...] = ()  # as positions among all coefficients


class Formulation(ABC):
    """The model, in the data's own units, and the way between its variables and flat β.

    This class writes the coefficients, their zeros and the objective. A subclass writes how a
    factor's clusters are counted. That count is exact for the factors in `fused`, and for those
    with a shape. Any other's may be too low, which makes the model a relaxation.
    """

    def __init__(
        self,
        layout: Layout,
        penalty: L0Fusion,
        loss: Loss,
        limits: Limits,
        net: float,
        fused: Collection[int],
        strengthened: bool,
        deadline: float = np.inf,
        cuts: Iterable[Cuts] = (),
    ) -> None:
        self.layout, self.loss, self.limits, self.net = layout, loss, limits, net
        self.terms, self.fused = penalty.terms(layout), {*fused, *layout.shapes}
        self.strengthened, self.deadline = strengthened, deadline
        self.factors: list[int] = np.flatnonzero(layout.penalized[: layout.n_factors]).tolist()
        self._ridges = penalty.ridges(layout) * penalty.units(layout) ** 2
        self.model = model = pyo.ConcreteModel(name="catopt")
        model.beta = pyo.Var(range(layout.size))
        model.nonzero, model.support = binaries(), pyo.ConstraintList()
        self.betas: list[Any] = list(model.beta.values())
        for k, beta in enumerate(self.betas):
            beta.bounds = float(limits.lower[k]), float(limits.upper[k])
        for k in np.flatnonzero(layout.counted).tolist():
            check_time(deadline)
            self.link(model.support, k, model.nonzero[k], model.nonzero[k])
            if limits.lower[k] == limits.upper[k] and limits.has_zero is not None:
                model.nonzero[k].fix(0)
        self.add_factors()
        self.objective = self.write_objective(model, loss, cuts, deadline)

    @abstractmethod
    def add_factors(self) -> None:
        """Write the variables and rows of each of `factors`."""

    @abstractmethod
    def n_clusters(self, factor: int) -> Any:
        """A linear expression: the clusters that the factor pays for."""

    @abstractmethod
    def assign_factor(self, factor: int, beta: Vector) -> None:
        """Set the factor's own variables to their values at `beta`."""

    @abstractmethod
    def read_factors(self, beta: Vector, is_zero: Any) -> Vector:
        """`beta`, with the exact ties that the variables claim, and 0 wherever `is_zero`."""

    @abstractmethod
    def factor_variables(self) -> Iterator[Variable]:
        """All that `add_factors` wrote."""

    def apart(self, first: int, second: int) -> Any:
        """The binary that lets two levels differ, if there is one. `first` is the lower."""
        return None

    def levels(self, term: int) -> range:
        return range(int(self.layout.starts[term]), int(self.layout.starts[term + 1]))

    def nonzero(self, k: int) -> Any:
        return self.model.nonzero[k]

    def link(self, rows: Any, k: int, if_positive: Any, if_negative: Any) -> None:
        """βₖ is positive, or negative, only if the binary for that is one."""
        beta, low, high = self.betas[k], self.limits.lower[k], self.limits.upper[k]
        if 0 < high < np.inf:
            rows.add(linear((1.0, -float(high)), (beta, if_positive)) <= 0)
        if -np.inf < low < 0:
            rows.add(linear((1.0, -float(low)), (beta, if_negative)) >= 0)

    def paid(self, term: int) -> Any:
        """What a term pays for its clusters and its nonzeros."""
        if not (own := self.terms[term]).is_charged:
            return 0.0
        paid = own.costs.lam0 * pyo.quicksum(map(self.nonzero, self.levels(term)))
        return paid + own.costs.lam * self.n_clusters(term) if own.is_factor else paid

    def write_objective(
        self, block: Any, loss: Loss, cuts: Iterable[Cuts], deadline: float
    ) -> Objective:
        """Into the model, or into a block of its own that is to stand in for the model's."""
        paid = [self.paid(term) for term in range(self.layout.n_terms)]
        objective = Objective(block, self.betas, self._ridges, paid, loss, self.net, deadline)
        for own in cuts:
            objective.add_cuts(own, self.levels(own.term))
        return objective

    def variables(self) -> Iterator[Variable]:
        """The coefficients, and then all that is about them. The objective's are left out."""
        term_of = self.layout.term_of.tolist()
        for kind, component in ("coef", self.model.beta), ("nonzero", self.model.nonzero):
            yield from (Variable(v, kind, term_of[k], (k,)) for k, v in component.items())
        yield from self.factor_variables()

    def assign(self, beta: Vector) -> None:
        """Set every variable that is not fixed to its value at `beta`."""
        for k, nonzero in self.model.nonzero.items():
            set_unless_fixed(nonzero, beta[k] != 0)
        for factor in self.factors:
            self.assign_factor(factor, beta)
        self.assign_continuous(beta)

    def assign_continuous(self, beta: Vector) -> None:
        for variable, value in zip(self.betas, beta, strict=True):
            set_unless_fixed(variable, value)
        self.objective.assign(beta)

    def coefficients(self) -> Vector:
        return np.array([variable.value for variable in self.betas], dtype=np.float64)

    def partition(self) -> Vector:
        """The variables' β, with the exact ties and zeros that the binaries claim."""
        is_zero, limits = np.zeros(self.layout.size, dtype=np.bool_), self.limits
        is_zero[[k for k, nonzero in self.model.nonzero.items() if nonzero.value == 0]] = True
        is_zero = (is_zero & limits.linked) | (limits.lower == limits.upper)
        return with_shapes(self.layout, self.read_factors(self.coefficients(), is_zero))


def binaries() -> Any:
    """Yes-or-no variables, each made when its index is first used."""
    return pyo.Var(pyo.Any, domain=pyo.Binary, dense=False)
