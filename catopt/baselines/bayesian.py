"""Effect fusion under a sparse mixture prior (Malsiner-Walli, Pauger and Wagner, 2018)."""

import math
import numbers
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from catopt.baselines.fit import BaselineFit, Rows, problem_of
from catopt.baselines.posterior import Posterior
from catopt.baselines.unpenalized import apart, fit_partition
from catopt.errors import InputError, check_count
from catopt.model.families import Vector
from catopt.model.problem import Problem

Allocation = NDArray[np.intp]
# Of the Dirichlet prior on the weights. Far below 1, it leaves most components empty.
CONCENTRATION = 0.01
# The variance of a component's mean, in squared ranges of the unfused effects.
REACH = 10
PILOT_DRAWS = 200


def bayesian_effect_fusion(
    train: Rows,
    validation: Rows | None = None,
    seed: int = 0,
    *,
    resolution: float | None = None,
    samples: int = 1000,
    burn_in: int = 5000,
) -> BaselineFit:
    """Cluster each factor's levels under a mixture prior, and refit the clusters.

    The effects of a factor's levels, against its first, come from a mixture of narrow normal
    distributions. One of those is centred at zero. A Gibbs sampler allocates the levels to them,
    and each factor keeps the sampled partition of least expected Binder loss. It takes the Gaussian
    and binomial families.

    Parameters
    ----------
    train : Dataset
        The rows to fit.
    validation : Dataset, optional
        Not used.
    seed : int, default 0
        Seeds the sampler.
    resolution : float, optional
        The variance of a factor's unfused effects over that of one component. A larger value fuses
        less. By default 100, or 1,000 for the binomial family.
    samples : int, default 1000
        The number of draws to keep.
    burn_in : int, default 5000
        The number of draws to discard before those.

    Returns
    -------
    BaselineFit
        The unpenalised fit of the chosen clusters and of every numeric column.
    """
    problem = problem_of(train)
    if resolution is None:
        resolution = 1000.0 if problem.family.is_probability else 100.0
    if not (isinstance(resolution, numbers.Real) and 0 < resolution < math.inf):
        raise InputError(f"resolution must be a positive number, not {resolution!r}")
    check_count("samples", samples)
    check_count("burn_in", burn_in, least=0)

    layout, labels = problem.layout, apart(problem)
    posterior = Posterior(problem, np.random.default_rng(seed))
    if layout.n_factors and posterior.scale:
        pilot = np.mean([posterior.draw() for _ in range(2 * PILOT_DRAWS)][PILOT_DRAWS:], axis=0)
        chain = Mixture(problem, pilot, resolution).allocations(posterior)
        draws = np.array(list(islice(chain, burn_in, burn_in + samples)))
    else:
        draws = np.zeros((1, layout.size), dtype=np.intp)
    for span in map(layout.span, range(layout.n_factors)):
        labels[span] = least_binder_loss(draws[:, span]) + 1
    return fit_partition(problem, labels, resolution=float(resolution))


class Mixture:
    """The prior on the levels' effects, scaled to the `pilot` effects of the unfused model.

    A factor has as many components as levels. Its first level and first component stay at zero.
    """

    def __init__(self, problem: Problem, pilot: Vector, resolution: float) -> None:
        layout = problem.layout
        self.starts = layout.starts[: layout.n_factors + 1]
        self.pilot, sizes = pilot[: self.starts[-1]], np.diff(self.starts)
        effects = np.split(self.pilot, self.starts[1:-1])

        def by_level(values: list[float]) -> Vector:
            return np.repeat(values, sizes)

        # A lone level has no spread, and any will do for it.
        self.width = by_level([values.var() / resolution or 1.0 for values in effects])
        self.centre = by_level([values.mean() for values in effects])
        self.spread = by_level([REACH * np.ptp(values) ** 2 or 1.0 for values in effects])
        self.first = np.repeat(self.starts[:-1], sizes)
        self.is_free = np.arange(len(self.first)) != self.first
        # A row for each level, which lists its factor's components and pads them with the first.
        places = np.arange(sizes.max())
        self.is_padding = places >= np.repeat(sizes, sizes)[:, None]
        self.components = self.first[:, None] + places * ~self.is_padding

    def allocations(self, posterior: Posterior) -> Iterator[Allocation]:
        """Each level's component, draw after draw. They start all apart."""
        rng, size, free = posterior.rng, len(self.pilot), self.is_free
        allocation, means = np.arange(size), self.pilot
        while True:
            effects = posterior.draw(means[allocation], self.width)[:size]
            counts = np.bincount(allocation[free], minlength=size)
            precision = counts / self.width + 1 / self.spread
            pull = np.bincount(allocation, effects, size) / self.width + self.centre / self.spread
            means = free * (pull + rng.standard_normal(size) * np.sqrt(precision)) / precision
            # Unnormalised Dirichlet weights, of which most underflow to zero.
            with np.errstate(divide="ignore"):
                log_weights = np.log(rng.standard_gamma(CONCENTRATION + counts))
            distances = (effects[:, None] - means[self.components]) ** 2 / self.width[:, None]
            scores = np.where(
                self.is_padding, -np.inf, log_weights[self.components] - distances / 2
            )
            totals = np.exp(scores - scores.max(axis=1, keepdims=True)).cumsum(axis=1)
            chosen = (totals <= rng.random((size, 1)) * totals[:, -1:]).sum(axis=1)
            allocation = self.first + chosen * free
            yield allocation


def least_binder_loss(draws: Allocation) -> Allocation:
    """The draw that disagrees with the others on the fewest pairs of levels."""
    counts = Counter(map(tuple, draws.tolist()))
    distinct = np.array(list(counts))
    together = sum(
        n * np.equal.outer(row, row) for row, n in zip(distinct, counts.values(), strict=True)
    )
    cost_of_joining = len(draws) - 2 * np.asarray(together)
    return min(distinct, key=lambda row: cost_of_joining[np.equal.outer(row, row)].sum())
