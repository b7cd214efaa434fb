"""What a formulation of `L0Fusion` must write, and what it is told. It loads no Pyomo."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from catopt.data import labels
from catopt.errors import InputError
from catopt.model.families import Vector
from catopt.model.problem import Problem
from catopt.model.shapes import Shape

#: The names of the built-in ones.
FORMULATIONS = ("pairs", "assignment", "indicator", "perspective")


class Level(int):
    """A level's place in its factor. In an index, it puts the level's label in exported names."""


@dataclass(frozen=True, eq=False)
class Term:
    """A factor or a numeric column, as a formulation sees it.

    Parameters
    ----------
    name : hashable
        The column.
    levels : list of int
        0, 1, … in the order of the factor's levels. A numeric column has just the first.
    is_factor : bool
        False for a numeric column.
    beta, nonzero : list of Pyomo variables
        Each level's coefficient, and the binary that holds it at zero unless it is 1.
    lower, upper : ndarray
        The coefficients' ranges, which are the M of a big-M row.
    weights : ndarray
        Each level's share of the rows.
    most_clusters : int
        No optimum has more.
    shape : object
        Its `is_ordered`, `direction`, `max_clusters` and `min_share`.
    ridge, shares : float, ndarray
        For `add_squares`.
    unit : float
        The part of the objective that a solver sees as 1.
    differences : callable
        Gives three matrices: the least and the greatest `beta[i] - beta[k]` when that is not
        zero, and whether the two levels are sure to differ.
    zero_unless : callable
        `zero_unless(rows, binary, expression, low, high)` holds the expression at zero unless the
        binary is 1, when it lies between `low` and `high`. It adds to the `ConstraintList` `rows`.
    """

    name: Hashable
    levels: list[int]
    is_factor: bool
    beta: list[Any] = field(repr=False)
    nonzero: list[Any] = field(repr=False)
    lower: Vector
    upper: Vector
    weights: Vector
    most_clusters: int
    shape: Shape
    ridge: float
    shares: Vector
    unit: float
    differences: Callable[[], Any] = field(repr=False)
    zero_unless: Callable[..., None] = field(repr=False)


class Formulation(ABC):
    """How a MIP counts a factor's clusters. Subclass it, and give an instance to `MipOptions`.

    catopt writes the coefficients, their zeros and the loss, and gives each factor a Pyomo block.
    Keep all state in that block, since one instance serves many models.

    The rows must allow any coefficients within their ranges, at their true number of clusters.
    Nothing checks that, so a certificate states it as an assumption.

    Attributes
    ----------
    uses_m : bool
        If False, `zero_unless` writes SOS1 constraints, and no M is guessed where none is needed.
    takes_shapes : bool
        Whether `add_factor` keeps to a factor's `shape`. If not, catopt adds any cap on its
        clusters, and refuses an ordered factor.
    assumption : str or None
        What else the rows take for granted, in words that can follow "assuming that".
    """

    uses_m = True
    takes_shapes = False
    assumption: str | None = None

    @abstractmethod
    def add_factor(self, block: Any, factor: Term) -> Any:
        """Write a factor's variables and rows.

        Parameters
        ----------
        block : Pyomo block
            Empty, and this factor's own.
        factor : Term
            Its coefficients and their ranges.

        Returns
        -------
        Pyomo expression
            Linear: the number of clusters that the factor pays for.
        """

    @abstractmethod
    def set_start(self, block: Any, factor: Term, values: Vector) -> None:
        """Give the block's variables their values for a solution.

        Parameters
        ----------
        block : Pyomo block
            As `add_factor` left it.
        factor : Term
            As in `add_factor`.
        values : ndarray
            The solution's coefficient for each level. Those of a cluster are exactly equal.
        """

    @abstractmethod
    def read_partition(self, block: Any, factor: Term) -> Sequence[Hashable]:
        """Read the clusters from a solver's point.

        Parameters
        ----------
        block : Pyomo block
            Its variables hold the point, with the integers rounded.
        factor : Term
            As in `add_factor`.

        Returns
        -------
        sequence
            A label for each level. Levels with equal labels are fused.
        """

    def violated_rows(self, block: Any, factor: Term) -> Iterable[Any]:
        """Find rows that `add_factor` left out, and that a point breaks.

        They are added, and the model is solved again, until there are none.

        Parameters
        ----------
        block : Pyomo block
            Its variables hold the point.
        factor : Term
            As in `add_factor`.

        Returns
        -------
        iterable of Pyomo inequalities
            By default, none.
        """
        return ()

    def add_squares(self, block: Any, term: Term, n_clusters: Any) -> Any:
        """Write a term's part of the curvature in a form of your own. Most formulations do not.

        That part is ridge·Σβ² + Σ shares·(β − m)², where m is zero for a numeric column, and for a
        factor the mean of β under the shares. This is called for every penalised term.

        Parameters
        ----------
        block : Pyomo block
            The term's. `add_factor` has written to it only if solutions have reached the factor.
        term : Term
            With its `ridge` and `shares`.
        n_clusters : Pyomo expression or None
            What a factor pays for. It may be too low, but can be 2 whenever the factor is split.

        Returns
        -------
        Pyomo expression or None
            Linear, and at its least equal to that part. None leaves the squares to catopt.
        """
        return None

    def start_squares(self, block: Any, term: Term, values: Vector) -> None:  # noqa: B027
        """As `set_start`, for the variables of `add_squares`.

        Parameters
        ----------
        block : Pyomo block
            The term's.
        term : Term
            As in `add_squares`.
        values : ndarray
            The solution's coefficients.
        """


def name_of(formulation: "str | Formulation") -> str:
    if isinstance(formulation, str):
        return formulation
    name = type(formulation).__name__
    return name.lower() if _is_ours(formulation) else name


def _is_ours(formulation: Formulation) -> bool:
    return type(formulation).__module__.startswith("catopt.")


def overrides(formulation: Formulation, method: str) -> bool:
    return getattr(type(formulation), method) is not getattr(Formulation, method)


def premise_of(formulation: Formulation) -> str | None:
    """What a bound from it assumes. Only catopt's own classes are tested against brute force."""
    own = None if _is_ours(formulation) else f"the formulation {name_of(formulation)!r} is right"
    return " and that ".join(filter(None, [own, formulation.assumption])) or None


def check_choice(formulation: Any) -> None:
    if isinstance(formulation, str) and formulation not in FORMULATIONS:
        hint = labels.suggestion(formulation, FORMULATIONS)
        raise InputError(f"unknown formulation {formulation!r}: {hint}")
    if isinstance(formulation, type) and issubclass(formulation, Formulation):
        raise InputError(f"formulation must be an instance: write {formulation.__name__}()")
    if not isinstance(formulation, str | Formulation):
        raise InputError(f"formulation must be a name or a Formulation, not {formulation!r}")


def check_shapes(formulation: Formulation, problem: Problem) -> None:
    for factor, shape in problem.layout.shapes.items():
        if shape.is_ordered and not formulation.takes_shapes:
            raise InputError(
                f"the formulation {name_of(formulation)!r} takes no ordered factor, such as "
                f"{problem.schema.names[factor]!r}: use 'pairs', 'indicator' or 'perspective'"
            )
