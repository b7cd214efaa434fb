"""What solving the block relaxation at a node tells the search."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from catopt.exact.bounds.elimination import Matrix
from catopt.kernels.bounds.block_dual import BlockDual
from catopt.model.families import Vector


class Hint(NamedTuple):
    """What a node passes to its children. Any values give a valid bound."""

    point: Vector  # flat coefficients
    shares: Vector | None = None  # per block
    importance: Vector | None = None


@dataclass
class Relaxation:
    bound: float
    hint: Hint
    flat: list[int] = field(default_factory=list)  # undecided blocks that were minimised out
    mixtures: dict[int, tuple[Vector, Matrix]] = field(default_factory=dict)
    spread: dict[int, float] = field(default_factory=dict)  # each mixture's variance
    rounded: Vector | None = None  # a solution near the relaxed one
    dual: BlockDual | None = None
    offset: float = 0.0  # the part of the bound that is not the dual's

    def bounds_if(self, trials: list[tuple[int, int, float]]) -> list[float]:
        """The bound after each single change. See `BlockDual.bounds_if`."""
        if self.dual is None or not trials:
            return []
        place = {block: index for index, block in enumerate(self.mixtures)}
        found = self.dual.bounds_if([(place[block], k, state) for block, k, state in trials])
        return [bound + self.offset for bound in found]

    def proof(self) -> dict[str, Any] | None:
        """At the root, all that is needed to compute the bound again."""
        if self.hint.shares is None:
            return None
        shares = self.hint.shares.tolist()
        return {
            "point": self.hint.point.tolist(),
            "shares": [share if b in self.mixtures else None for b, share in enumerate(shares)],
        }
