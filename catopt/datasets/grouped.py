"""The simulations of section 5 of the CAP paper (Zhao, Rocha and Yu): groups and hierarchies."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import block_diag, toeplitz
from scipy.special import ndtri

from catopt.cap.hierarchy import hierarchy_groups
from catopt.datasets.dataset import Dataset, choose, generator, with_noise
from catopt.errors import check_count

Matrix = NDArray[np.float64]


def make_cap_grouping(
    n: int = 50, experiment: int = 1, seed: int = 0, *, snr: float | None = None
) -> Dataset:
    """Simulate numeric columns in groups, as in section 5.1 of Zhao, Rocha and Yu.

    Parameters
    ----------
    n : int, default 50
        The number of rows.
    experiment : {1, 2, 3}, default 1
        Experiment 1 has pairs of dummies for 15 three-level factors. In 2 and 3 the groups are
        noisy measurements of hidden variables.
    seed : int, default 0
        Seeds the random draws.
    snr : float, optional
        Sets the noise instead, as the signal's variance over these rows divided by the noise's.

    Returns
    -------
    Dataset
        With its truth, `covariance` and `groups`. All have the grouping "correct"; 2 and 3 also
        have "incorrect", which moves a noise column into each of the first two groups.
    """
    check_count("n", n)
    rng = generator(seed)
    choose("experiment", experiment, dict.fromkeys((1, 2, 3)))
    if experiment == 1:
        values, covariance = _tercile_dummies(n, rng)
        beta = np.r_[1.8, -1.2, 0, 0, 1, 0.5, 0, 0, 1, 1, np.zeros(20)]
        sigma, sizes, strays = 1.476, [2] * 15, []
    else:
        if experiment == 2:
            # The paper omits the measurement variance; 0.01 gives its SNR of 3.
            covariance = block_diag(*[np.ones((5, 5)) + 0.01 * np.eye(5)] * 3, np.eye(25))
            beta = np.repeat([3.0, 0.0], [15, 25])
            sigma, sizes, strays = 15.0, [5] * 3 + [1] * 25, [15, 16]
        else:
            hidden = np.kron(np.eye(5), np.ones((10, 10)))
            covariance = 0.05**2 * hidden + (1 - 0.05**2) * _halving(50)
            beta = np.repeat([7.0, 2.0, 1.0, 0.0, 0.0], 10)
            sigma, sizes, strays = 19.22, [10] * 5, [30, 40]
        values = _normals(n, covariance, rng)
    labels = {"correct": np.repeat(np.arange(len(sizes)), sizes)}
    if strays:
        labels["incorrect"] = labels["correct"].copy()
        labels["incorrect"][strays] = [0, 1]
    names = np.array([f"x{column + 1}" for column in range(len(beta))])
    groups = {
        grouping: [names[group_of == group].tolist() for group in np.unique(group_of)]
        for grouping, group_of in labels.items()
    }
    return _linear_model(values, names.tolist(), beta, sigma, covariance, rng, snr, groups=groups)


def make_cap_wavelet(n: int = 64, seed: int = 0, *, snr: float | None = None) -> Dataset:
    """Simulate a response on 15 Haar wavelets in a binary tree.

    Parameters
    ----------
    n : int, default 64
        The number of rows. They cycle through the 16 positions.
    seed : int, default 0
        Seeds the random draws.
    snr : float, optional
        Sets the noise instead, as the signal's variance over these rows divided by the noise's.

    Returns
    -------
    Dataset
        With its truth, `covariance` and `hierarchy`, and the grouping "hierarchy" in `groups`.
    """
    check_count("n", n)
    nodes = [(level, place) for level in range(4) for place in range(2**level)]
    basis = np.zeros((16, len(nodes)))
    for column, (level, place) in enumerate(nodes):
        width = 16 >> level
        basis[place * width : (place + 1) * width, column] = np.repeat([-1.0, 1.0], width // 2)
    names = [f"w{level}_{place}" for level, place in nodes]
    hierarchy = {name: [names[(node - 1) // 2]] for node, name in enumerate(names) if node}
    beta = [15, 7, 8, -4, 6, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0]
    values, covariance = basis[np.arange(n) % 16], basis.T @ basis / 16
    structure = _structure(names, hierarchy)
    return _linear_model(values, names, beta, 17.18, covariance, generator(seed), snr, **structure)


# The interactions x1:x2, x1:x3, x1:x4, x2:x3, x2:x4 and x3:x4, and then σ.
_ANOVA_CASES = {
    1: ((0, 0, 0, 0, 0, 0), 3.7081),
    2: ((0.5, 0, 0, 0.1, 0.1, 0), 3.7353),
    3: ((1, 0, 0, 0.5, 0.4, 0.1), 3.8490),
    4: ((5, 0, 0, 4, 2, 0), 6.8920),
    5: ((7, 7, 7, 2, 2, 1), 11.4346),
}


def make_cap_anova(
    n: int = 200,
    case: int = 1,
    seed: int = 0,
    *,
    paper_weights: bool = False,
    snr: float | None = None,
) -> Dataset:
    """Simulate a response on ten normal columns and their 45 products.

    Parameters
    ----------
    n : int, default 200
        The number of rows.
    case : {1, 2, 3, 4, 5}, default 1
        The interactions grow from none in case 1 to their largest in case 5.
    seed : int, default 0
        Seeds the random draws.
    paper_weights : bool, default False
        A product has variance 1, but the σ and model errors of Zhao, Rocha and Yu take it to be 3.
        True does the same in `covariance`, and leaves the data alone.
    snr : float, optional
        Sets the noise instead, as the signal's variance over these rows divided by the noise's.

    Returns
    -------
    Dataset
        With its truth, `covariance` and `hierarchy`, and the grouping "hierarchy" in `groups`.
    """
    check_count("n", n)
    interactions, sigma = choose("case", case, _ANOVA_CASES)
    rng = generator(seed)
    mains = rng.standard_normal((10, n))
    pairs = list(combinations(range(10), 2))
    values = np.array([*mains, *(mains[a] * mains[b] for a, b in pairs)]).T
    hierarchy = {f"x{a + 1}:x{b + 1}": [f"x{a + 1}", f"x{b + 1}"] for a, b in pairs}
    names = [f"x{column + 1}" for column in range(10)] + list(hierarchy)
    active = dict(zip(combinations(range(4), 2), interactions, strict=True))
    covariance = np.diag(np.repeat([1.0, 3.0 if paper_weights else 1.0], [10, 45]))
    beta = [7, 2, 1, 1, *[0] * 6, *(active.get(pair, 0) for pair in pairs)]
    return _linear_model(
        values, names, beta, sigma, covariance, rng, snr, **_structure(names, hierarchy)
    )


def _structure(names: list[str], hierarchy: dict[str, list[str]]) -> dict[str, Any]:
    groups = list(hierarchy_groups(hierarchy, names).values())
    return {"groups": {"hierarchy": groups}, "hierarchy": hierarchy}


def _linear_model(
    values: Matrix,
    names: list[str],
    beta: Sequence[float] | Matrix,
    sigma: float,
    covariance: Matrix,
    rng: np.random.Generator,
    snr: float | None,
    **structure: Any,
) -> Dataset:
    X = pd.DataFrame(values, columns=names, copy=False)
    coef = dict(zip(names, map(float, beta), strict=True))
    labelled = pd.DataFrame(covariance, index=names, columns=names)
    return with_noise(X, coef, sigma, rng, snr, covariance=labelled, **structure)


def _halving(size: int) -> Matrix:
    return toeplitz(0.5 ** np.arange(size))


def _normals(n: int, covariance: Matrix, rng: np.random.Generator) -> Matrix:
    return (np.linalg.cholesky(covariance) @ rng.standard_normal((len(covariance), n))).T


def _tercile_dummies(n: int, rng: np.random.Generator) -> tuple[Matrix, Matrix]:
    """Indicators of the top and middle thirds of 15 correlated normals, and their covariance."""
    correlation, cut = _halving(15), ndtri(2 / 3)
    latent = _normals(n, correlation, rng)
    values = np.stack([latent > cut, np.abs(latent) <= cut], axis=2).reshape(n, 30)

    # Cov(Z > a, Z' > b) is the bivariate normal density at (a, b), integrated over the
    # correlation. Writing that as sin(angle) removes the singularity at 1.
    nodes, weights = np.polynomial.legendre.leggauss(64)
    cuts = np.tile([cut, -cut], 15)
    a, b = cuts[:, None, None], cuts[None, :, None]
    half = np.arcsin(np.kron(correlation, np.ones((2, 2))))[:, :, None] / 2
    angle = half * (nodes + 1)
    density = np.exp(-(a**2 - 2 * a * b * np.sin(angle) + b**2) / (2 * np.cos(angle) ** 2))
    exceedances = (half * density) @ weights / (2 * np.pi)
    to_dummies = np.kron(np.eye(15), [[1, 0], [-1, 1]])
    return values.astype(np.float64), to_dummies @ exceedances @ to_dummies.T
