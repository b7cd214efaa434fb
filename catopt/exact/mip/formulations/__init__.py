"""The built-in formulations, to subclass or to give options. See docs/formulations.md."""

from catopt.exact.mip.formulation import Formulation, Term
from catopt.exact.mip.formulations.assignment import Assignment
from catopt.exact.mip.formulations.pairs import Indicator, Pairs
from catopt.exact.mip.formulations.perspective import Perspective

__all__ = ["Assignment", "Indicator", "Pairs", "Perspective", "Term"]


def chosen(formulation: str | Formulation) -> Formulation:
    kinds = {kind.__name__.lower(): kind for kind in (Pairs, Assignment, Indicator, Perspective)}
    return kinds[formulation]() if isinstance(formulation, str) else formulation
