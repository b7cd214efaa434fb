"""The MIP as a Pyomo model: what all formulations share, around what one of them writes."""

from collections.abc import Collection, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyomo import core as pyo

from catopt.errors import InputError
from catopt.exact.mip.components import binaries, check_time, linear, set_unless_fixed
from catopt.exact.mip.cuts import Cuts
from catopt.exact.mip.formulation import Formulation, Level, Term, name_of, overrides
from catopt.exact.mip.limits import Limits
from catopt.exact.mip.loss import OBJECTIVE_SIZE, Loss
from catopt.exact.mip.objective import Objective
from catopt.exact.mip.switches import Switches
from catopt.model.families import Vector
from catopt.model.fuse import with_shapes
from catopt.model.layout import Layout
from catopt.model.penalties import L0Fusion

# A term that explains more, as a multiple of upper − lam·q, keeps its share as squared residuals.
# Written around zero, the share would be a difference of numbers too large for a solver.
_MOST_EXPLAINED = 30


class Variable(NamedTuple):
    """A variable of the model, and what it is about."""

    component: Any
    kind: str  # the start of its name in exported files
    term: int
    key: tuple[Any, ...] = ()  # its index, less the term


class Assembly:
    """The model, in the data's own units, and the way between its variables and flat β.

    The formulation counts the clusters of the factors in `fused`, and of those with a shape. Any
    other's count may be too low, which makes the model a relaxation.
    """

    def __init__(
        self,
        formulation: Formulation,
        layout: Layout,
        penalty: L0Fusion,
        loss: Loss,
        limits: Limits,
        net: float,
        fused: Collection[int],
        strengthened: bool,
        deadline: float = np.inf,
        cuts: Collection[Cuts] = (),
    ) -> None:
        self.formulation, self.layout, self.loss, self.limits = formulation, layout, loss, limits
        self.net, self.fused = net, sorted({*fused, *layout.shapes})
        self.penalties, self.has_own_squares = (
            penalty.terms(layout),
            overrides(formulation, "add_squares"),
        )
        penalized = np.flatnonzero(layout.penalized).tolist()
        self.factors: list[int] = [term for term in penalized if term < layout.n_factors]
        self._ridges = penalty.ridges(layout) * penalty.units(layout) ** 2
        #: The coefficients that their binaries can hold at zero.
        self._linked = limits.linked | (not formulation.uses_m)
        self.model = model = pyo.ConcreteModel(name="catopt")
        model.beta = pyo.Var(range(layout.size))
        model.nonzero, model.positive, model.negative = binaries(), binaries(), binaries()
        model.more_clusters = pyo.Var(pyo.Any, domain=pyo.Integers, bounds=(0, 2), dense=False)
        for name in ("support", "signs", "caps", "generated"):
            model.add_component(name, pyo.ConstraintList())
        model.term = pyo.Block(penalized)
        self.betas: list[Any] = list(model.beta.values())
        for k, beta in enumerate(self.betas):
            beta.bounds = float(limits.lower[k]), float(limits.upper[k])
        self._switches, self._generated = Switches(model, formulation.uses_m, deadline), set[str]()
        shared = {own.term: own for own in cuts if self._may_rewrite(own)}
        self.terms = {term: self._term(term, shared.get(term)) for term in penalized}
        for k in np.flatnonzero(layout.counted).tolist():
            self._add_support(k)
        self._counts = {factor: self._count(factor, strengthened) for factor in self.factors}
        for factor in self.factors if strengthened else ():
            self._add_signs(factor)
        self._squares = self._add_squares(shared) if self.has_own_squares else {}
        self.objective = self.write_objective(model, loss, cuts, deadline)
        self._declare_scales()

    def levels(self, term: int) -> range:
        return range(int(self.layout.starts[term]), int(self.layout.starts[term + 1]))

    def nonzero(self, k: int) -> Any:
        return self.model.nonzero[k]

    def n_clusters(self, factor: int) -> Any:
        """A linear expression: the clusters that the factor pays for."""
        return self._counts[factor]

    def apart(self, first: int, second: int) -> Any:
        """The binary that lets two levels differ, if there is one. `first` is the lower."""
        term = int(self.layout.term_of[first])
        apart, start = self.model.term[term].component("apart"), self.levels(term).start
        index = first - start, second - start
        return apart[index] if apart is not None and index in apart else None

    def _may_rewrite(self, cuts: Cuts) -> bool:
        return float(np.sum(self.loss.target[cuts.residuals] ** 2)) <= _MOST_EXPLAINED * self.net

    def _term(self, term: int, cuts: Cuts | None) -> Term:
        span, own, limits = self.layout.span(term), self.penalties[term], self.limits
        count = span.stop - span.start
        most = min(count, own.shape.max_clusters or count)
        if limits.has_zero is not None and own.costs.lam > 0:  # only an optimum need be held
            most = int(min(most, 1 + max(limits.room, 0) / own.costs.lam))
        return Term(
            self.layout.names[term],
            list(map(Level, range(count))),
            own.is_factor,
            self.betas[span],
            [self.nonzero(k) for k in self.levels(term)],
            limits.lower[span].copy(),
            limits.upper[span].copy(),
            own.weights,
            most,
            own.shape,
            float(self._ridges[span.start]),
            np.zeros(count) if cuts is None else cuts.shares,
            self.net / OBJECTIVE_SIZE,
            partial(limits.differences, term, span),
            partial(self._switches.zero_unless, span.start),
        )

    def _add_support(self, k: int) -> None:
        if self.limits.lower[k] == self.limits.upper[k] and self.limits.has_zero is not None:
            self.nonzero(k).fix(0)
        self._link(self.model.support, k, self.nonzero(k), self.nonzero(k))

    def _link(self, rows: Any, k: int, if_positive: Any, if_negative: Any) -> None:
        """βₖ is positive, or negative, only if the binary for that is one."""
        beta, low, high = self.betas[k], self.limits.lower[k], self.limits.upper[k]
        if if_positive is if_negative and low < 0 < high:
            return self._switches.zero_unless(k, rows, if_positive, beta, low, high)
        if high > 0:
            self._switches.positive_only_if(k, rows, if_positive, beta, high)
        if low < 0:
            self._switches.positive_only_if(k, rows, if_negative, -beta, -low)

    def _count(self, factor: int, strengthened: bool) -> Any:
        model, term = self.model, self.terms[factor]
        if factor not in self.fused:
            if len(term.levels) == 1 or not (strengthened or self.has_own_squares):
                return 1
            return 1 + model.more_clusters[factor]
        count = self.formulation.add_factor(model.term[factor], term)
        self._require_linear(count, "add_factor")
        if term.shape.max_clusters and not self.formulation.takes_shapes:
            self._add_row(model.caps, count <= term.shape.max_clusters)
        return count

    def _require_linear(self, returned: Any, method: str) -> None:
        degree = returned.polynomial_degree() if hasattr(returned, "polynomial_degree") else None
        if degree not in (0, 1) and not isinstance(returned, int | float):
            raise InputError(
                f"{method} of the formulation {name_of(self.formulation)!r} must return a linear "
                f"Pyomo expression, not {returned}"
            )

    @staticmethod
    def _add_row(rows: Any, row: Any) -> None:
        if row is not True:  # as when a count is a constant
            rows.add(row)

    def _add_signs(self, factor: int) -> None:
        model, has_zero, clusters = self.model, self.limits.has_zero, self._counts[factor]
        positive, negative = model.positive[factor], model.negative[factor]
        certain = has_zero is not None and has_zero[factor]
        for k in self.levels(factor):
            self._link(model.signs, k, positive, negative)
            if not certain:
                model.signs.add(clusters >= 1 - model.nonzero[k] + positive + negative)
        if certain:
            model.signs.add(clusters >= 1 + positive + negative)
        elif has_zero is not None:
            # At an optimum no factor need be a nonzero constant.
            model.signs.add(clusters >= 1 + positive)
            model.signs.add(clusters >= 1 + negative)

    def _add_squares(self, shared: dict[int, Cuts]) -> dict[int, tuple[Any, range]]:
        """For each term, what stands for its ridge and its own residuals, and which those are."""
        found = {}
        for index, term in self.terms.items():
            check_time(self._switches.deadline)
            total = self.formulation.add_squares(
                self.model.term[index], term, self._counts.get(index)
            )
            if total is None:
                continue
            self._require_linear(total, "add_squares")
            rows = shared[index].residuals if index in shared else range(0)
            if rows:  # ‖Aβ − t‖² = ‖Aβ‖² − 2tᵀAβ + ‖t‖²
                target = self.loss.target[rows]
                slopes = (target @ self.loss.matrix[rows.start : rows.stop])[
                    self.layout.span(index)
                ]
                total = total + linear((-2 * slopes).tolist(), term.beta) + float(target @ target)
            found[index] = total, rows
        return found

    def _paid(self, term: int) -> Any:
        """What a term pays for its clusters and nonzeros, and for squares that it has written."""
        if not (own := self.penalties[term]).is_charged:
            return 0.0
        paid = own.costs.lam0 * pyo.quicksum(map(self.nonzero, self.levels(term)))
        paid = paid + self._squares[term][0] if term in self._squares else paid
        return paid + own.costs.lam * self.n_clusters(term) if own.is_factor else paid

    def write_objective(
        self, block: Any, loss: Loss, cuts: Iterable[Cuts], deadline: float
    ) -> Objective:
        """Into the model, or into a block of its own that is to stand in for the model's."""
        paid = [self._paid(term) for term in range(self.layout.n_terms)]
        ridges = self._ridges * ~np.isin(self.layout.term_of, list(self._squares))
        written = {row for _, rows in self._squares.values() for row in rows}
        objective = Objective(block, self.betas, ridges, paid, loss, self.net, deadline, written)
        for own in cuts:
            objective.add_cuts(own, self.levels(own.term))
        return objective

    def _declare_scales(self) -> None:
        """Solvers' tolerances are absolute, and a formulation's variables may be in y's units."""
        scales, root = self.model.scaling_factor, (self.net / OBJECTIVE_SIZE) ** 0.5
        spreads = np.sqrt(self.loss.spreads**2 + self._ridges)
        for beta, spread in zip(self.betas, spreads.tolist(), strict=True):
            scales[beta] = (spread or 1.0) / root
        for slack, k in self._switches.slacks():
            scales[slack] = scales[self.betas[k]]
        for index, term in self.terms.items():
            widest = float(term.upper.max() - term.lower.min())
            for variable in self.model.term[index].component_data_objects(pyo.Var):
                low, high = variable.bounds
                if variable.is_continuous() and None not in (low, high) and low < high:
                    as_beta = scales[term.beta[0]] * widest if 0 < widest < np.inf else 1.0
                    scales[variable] = (as_beta if (low, high) != (0, 1) else 1.0) / (high - low)
                elif variable.is_continuous() and index in self._squares:
                    scales[variable] = 1.0  # it is in the term's `unit` already

    def variables(self) -> Iterator[Variable]:
        """The coefficients, and then all that is about them. The objective's are left out."""
        model, term_of, starts = self.model, self.layout.term_of.tolist(), self.layout.starts
        for kind, component in ("coef", model.beta), ("nonzero", model.nonzero):
            for k, own in component.items():
                is_level = k < self.layout.n_levels
                yield Variable(own, kind, term_of[k], (Level(k - starts[term_of[k]]),) * is_level)
        for kind in ("positive", "negative", "more_clusters"):
            yield from (
                Variable(own, kind, factor) for factor, own in model.component(kind).items()
            )
        for term, block in model.term.items():
            for component in block.component_objects(pyo.Var):
                for index, own in component.items():
                    index = index if isinstance(index, tuple) else (index,) * (index is not None)
                    yield Variable(own, component.local_name, term, index)

    def assign(self, beta: Vector) -> None:
        """Set every variable that is not fixed to its value at `beta`."""
        model = self.model
        for k, nonzero in model.nonzero.items():
            set_unless_fixed(nonzero, beta[k] != 0)
        for factor, more in model.more_clusters.items():
            set_unless_fixed(more, min(self.layout.labels(factor, beta).max(), 2))
        for factor in model.positive:
            set_unless_fixed(model.positive[factor], beta[self.layout.span(factor)].max() > 0)
            set_unless_fixed(model.negative[factor], beta[self.layout.span(factor)].min() < 0)
        for factor in self.fused:
            self._start(self.formulation.set_start, factor, beta)
        self.assign_continuous(beta)

    def assign_continuous(self, beta: Vector) -> None:
        """Leave the binaries, and the variables of `add_factor`, as they are."""
        for variable, value in zip(self.betas, beta, strict=True):
            set_unless_fixed(variable, value)
        for term in self._squares:
            self._start(self.formulation.start_squares, term, beta)
        self._switches.assign()
        self.objective.assign(beta)

    def _start(self, method: Any, term: int, beta: Vector) -> None:
        """A formulation need not mind which of its variables a user has fixed."""
        block = self.model.term[term]
        fixed = [(own, own.value) for own in block.component_data_objects(pyo.Var) if own.fixed]
        method(block, self.terms[term], beta[self.layout.span(term)].copy())
        for variable, value in fixed:
            variable.set_value(value, skip_validation=True)

    def violated_rows(self) -> Iterator[Any]:
        """Those that the formulation has left out, and that the variables' values break."""
        for factor in self.fused:
            rows = self.formulation.violated_rows(self.model.term[factor], self.terms[factor])
            # One that is in the model already can only be broken within a solver's tolerance.
            yield from (row for row in rows if str(row) not in self._generated)

    def add_violated_rows(self) -> bool:
        """Returns whether there were any."""
        rows = list(self.violated_rows())
        if any(pyo.value(row, exception=False) for row in rows):  # or the rounds would never end
            raise InputError(
                f"violated_rows of the formulation {name_of(self.formulation)!r} gave a row that "
                "the point meets"
            )
        for row in rows:
            self.model.generated.add(row)
            self._generated.add(str(row))
        return bool(rows)

    def coefficients(self) -> Vector:
        return np.array([variable.value for variable in self.betas], dtype=np.float64)

    def partition(self) -> Vector:
        """The variables' β, with the exact ties and zeros that the binaries claim."""
        model, layout, beta = self.model, self.layout, self.coefficients()
        is_zero, clusters = np.zeros(layout.size, dtype=np.bool_), np.arange(layout.size)
        is_zero[[k for k, nonzero in model.nonzero.items() if nonzero.value == 0]] = True
        for factor in model.positive:
            signs = (model.positive[factor].value, model.negative[factor].value)
            is_zero[layout.span(factor)] |= np.where(beta[layout.span(factor)] > 0, *signs) == 0
        is_zero = (is_zero & self._linked) | (self.limits.lower == self.limits.upper)
        for factor in self.fused:
            clusters[layout.span(factor)] = layout.starts[factor] + self._labels(factor)
        means = np.bincount(clusters, beta) / np.maximum(np.bincount(clusters), 1)
        means[clusters[is_zero]] = 0
        return with_shapes(layout, means[clusters])

    def _labels(self, factor: int) -> Any:
        term = self.terms[factor]
        given = self.formulation.read_partition(self.model.term[factor], term)
        if not pd.api.types.is_list_like(given) or len(given := list(given)) != len(term.levels):
            raise InputError(
                f"read_partition of the formulation {name_of(self.formulation)!r} must return a "
                f"label for each of the {len(term.levels)} levels of {term.name!r}, not {given!r}"
            )
        return pd.factorize(pd.Series(given, dtype=object), use_na_sentinel=False)[0]
