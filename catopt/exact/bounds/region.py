"""Where a node's good solutions lie: an interval for each row's predictor.

docs/certificates.md derives it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from catopt.exact.bounds.block_problem import Blocks
from catopt.exact.bounds.elimination import IllConditionedError
from catopt.exact.bounds.frame import Frame
from catopt.exact.bounds.likelihood import Likelihood
from catopt.exact.bounds.squares import Squares
from catopt.exact.tree.choice import Node
from catopt.model import newton
from catopt.model.families import Mask, Vector
from catopt.model.newton import Coefficients

Codes = NDArray[np.uint8]

# A proof holds each radius in one byte. The last code drops the row.
_STEPS_PER_DOUBLING, _DROPPED = 12, 255
_RADII = np.append(2 ** (np.arange(_DROPPED) / _STEPS_PER_DOUBLING - 8), 0)
# No parabola touches further out, where the families' exponentials are near their caps.
_MAX_PREDICTOR = 250.0
# Taken off each parabola's curvature, for the rounding of its formula.
_SAFETY = 1 - 1e-9
_MAX_WIDENINGS = 60
_NOTHING = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Region:
    """Holds each solution of the node whose loss and ridge are at most `budget`."""

    loss: Likelihood
    node: Node
    centre: Coefficients
    budget: float
    codes: Codes
    #: What a solution outside costs at least, if that is not the budget plus the least penalty.
    outside: float | None = None

    def ceiling(self, paid: float) -> float:
        return self.budget + paid if self.outside is None else self.outside

    @property
    def dropped(self) -> Mask:
        """The rows that have no interval, and count as their infimum."""
        return self.codes == _DROPPED

    @property
    def _middle(self) -> Vector:
        return self.loss.predictor(self.centre)

    def inside(self, point: Coefficients | None) -> Vector:
        """The point's predictor, or the centre's, with each row's moved into its interval."""
        eta, radii = self._middle, _RADII[self.codes]
        if point is not None:
            eta = self.loss.predictor(point).clip(eta - radii, eta + radii)
        return eta.clip(-_MAX_PREDICTOR, _MAX_PREDICTOR)

    def parabolas(self, tangent: Coefficients | None = None) -> Squares:
        """Squares below the loss in the region, which touch it at the centre or at `tangent`."""
        loss, radii, eta = self.loss, _RADII[self.codes], self.inside(tangent)
        moved = eta - self._middle
        curvatures = loss.family.parabola(loss.y, eta, radii + moved, radii - moved)
        return loss.model(eta, _SAFETY * curvatures, self.dropped)


def fit_node(
    blocks: Blocks,
    loss: Likelihood,
    node: Node,
    near: Coefficients,
    tolerance: float,
    is_late: Callable[[], bool],
) -> tuple[Coefficients, float]:
    """The plain fit with the node's merges and zeros, and its loss and ridge.

    A region is valid around any such point, so this may stop early.
    """

    def propose(point: Coefficients) -> Coefficients:
        if is_late():
            raise TimeoutError
        squares = loss.model(loss.predictor(point).clip(-_MAX_PREDICTOR, _MAX_PREDICTOR))
        frame = Frame(blocks.under(squares), node, [], False, confirms=False)
        return loss.best_point(squares, frame.scatter(_NOTHING))

    def evaluate(beta: Vector, intercept: float) -> tuple[Coefficients, float]:
        point = Coefficients(beta, intercept)
        return point, loss.total(loss.predictor(point)) + float(beta**2 @ blocks.ridges)

    start, value = evaluate(*propose(near))  # `near` need not be in the node
    if not value <= loss.null_loss:
        start, value = loss.null, loss.null_loss
    return evaluate(*newton.minimise(start, value, propose, evaluate, tolerance)[0])


def find_region(
    blocks: Blocks, guess: Region, negligible: float, is_late: Callable[[], bool]
) -> Region:
    """Widen the guess until it provably holds every solution within its budget.

    A separated row's predictor has no limit, so the row is dropped. It is recognised by a fitted
    loss that is almost its infimum.
    """
    loss = guess.loss
    eta = loss.predictor(guess.centre)
    excess = loss.weights * (loss.family.losses(loss.y, eta) - loss.least)
    codes = np.where(guess.dropped, 0, guess.codes).astype(np.uint8)
    codes[np.abs(eta) >= _MAX_PREDICTOR] = _DROPPED
    # When a mean is this near a nonzero limit, such as a probability of 1, the row's slope has too
    # few correct digits to set a radius.
    codes[loss.is_at_limit & (np.abs(loss.family.mean(eta) - loss.y) < 3e-14 * loss.y)] = _DROPPED
    for most in negligible / len(eta) * np.array([1, 1e2, 1e4, 1e6, 1e9]):
        codes[loss.is_at_limit & (excess <= most)] = _DROPPED
        try:
            return _widened(blocks, replace(guess, codes=codes), eta, is_late)
        except IllConditionedError:  # rows that are nearly separated can be the cause
            if not (loss.is_at_limit & (codes != _DROPPED)).any():
                break
    raise IllConditionedError


def _widened(blocks: Blocks, region: Region, eta: Vector, is_late: Callable[[], bool]) -> Region:
    for _ in range(_MAX_WIDENINGS):
        if region.dropped.all():
            return region
        if is_late():
            raise TimeoutError
        needed = _reach(blocks, region, eta)
        if ((1.01 * needed < _RADII[region.codes]) | region.dropped).all():
            # Shrink to what is needed. That only raises the parabolas, so the proof still holds.
            codes = np.minimum(region.codes, _code_of(1.01 * needed))
            return replace(region, codes=np.where(region.dropped, region.codes, codes))
        region = replace(region, codes=np.maximum(region.codes, _code_of(1.1 * needed)))
    raise IllConditionedError


def _reach(blocks: Blocks, region: Region, eta: Vector) -> Vector:
    """How far each predictor can get from the centre, while the parabolas stay under the budget."""
    loss, squares = region.loss, region.parabolas()
    frame, design = Frame(blocks.under(squares), region.node, [], False), loss.rows.design
    least = float(frame.form[-1, -1]) + squares.constant - frame.rounding(_NOTHING)
    lowest = loss.predictor(loss.best_point(squares, frame.scatter(_NOTHING)))
    axes = frame.axes()
    spread, means = axes.T @ axes, design.transposed_times(squares.weights)
    pulled = spread @ means
    leverages = design.quadratic_forms(spread) - 2 * design.times(pulled) + means @ pulled
    # Those terms can nearly cancel, so allow for rounding in proportion to their size.
    sizes = design.quadratic_forms(np.diag(spread.diagonal())) + means**2 @ spread.diagonal()
    leverages += 1e-14 * len(design.starts) * sizes + 1 / squares.scale
    return np.abs(lowest - eta) + np.sqrt(max(region.budget - least, 0) * leverages)


def _code_of(radii: Vector) -> Codes:
    """The code of each radius, rounded up. One that is too large, or NaN, drops its row."""
    codes = np.ceil(_STEPS_PER_DOUBLING * (np.log2(np.maximum(radii, _RADII[0])) + 8))
    return np.fmin(codes, _DROPPED).astype(np.uint8)
