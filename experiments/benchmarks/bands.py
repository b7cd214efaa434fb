"""Bands on the French motor claims, beside unordered levels and optbinning followed by a GLM.

Run as a script in the peer's environment, it fits the peer. So it imports catopt late.
"""

import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from claims import COLUMNS, ORDERED, default_fit, held_out_row, peer_row, read_claims, report
from tables import Row, claims_file, timed


def _peer(path: Path) -> Row:
    """Each column binned alone by its claim frequency, with optbinning's defaults."""
    from optbinning import ContinuousOptimalBinning
    from sklearn.linear_model import PoissonRegressor
    from sklearn.preprocessing import OneHotEncoder

    train, test = read_claims(path)
    began, exposure = time.perf_counter(), train["Exposure"].to_numpy()
    frequency, binnings = train["ClaimNb"].to_numpy() / exposure, {}
    for name in COLUMNS:
        binnings[name] = ContinuousOptimalBinning(
            dtype="numerical" if name in ORDERED else "categorical",
            monotonic_trend={"BonusMalus": "ascending"}.get(
                name, None if name in ORDERED else "auto"
            ),
        ).fit(train[name].to_numpy(), frequency, sample_weight=exposure)

    def bins(rows: pd.DataFrame) -> np.ndarray:
        return np.array([b.transform(rows[k].to_numpy(), "indices") for k, b in binnings.items()]).T

    encoder = OneHotEncoder(drop="first")
    glm = PoissonRegressor(alpha=0, solver="newton-cholesky")
    glm.fit(encoder.fit_transform(bins(train)), frequency, sample_weight=exposure)
    seconds = time.perf_counter() - began
    expected = glm.predict(encoder.transform(bins(test))) * test["Exposure"]
    return held_out_row("optbinning, then a GLM", seconds, len(glm.coef_) + 1, test, expected)


def claims_rows(peer_python: str | None) -> Iterator[Row]:
    import catopt

    train, test = read_claims(claims_file())
    rising = {"ordered": ORDERED, "monotone": {"BonusMalus": "increasing"}}
    for name, options in [
        ("unordered", {}),
        ("bands", {"ordered": ORDERED}),
        ("bands, BonusMalus increasing", rising),
    ]:
        yield default_fit(name, train, test, **options)
    # No model with that direction can do better on the test rows than the one fitted to them.
    offset = np.log(test["Exposure"])
    problem = catopt.Problem(
        test[COLUMNS], test["ClaimNb"], COLUMNS, "poisson", None, offset, **rising
    )
    seconds, best = timed(partial(catopt.solve, problem, catopt.L0Fusion(0)), repeats=1)
    expected = best.predict(test[COLUMNS], offset)
    yield held_out_row(
        "the same, unpenalised, fitted to the test rows", seconds, best.dimension, test, expected
    )
    yield peer_row("optbinning", peer_python, __file__)


def many_levels_rows() -> Iterator[Row]:
    """One factor of 100,000 levels with three rows each, whose effect rises in six steps."""
    import catopt

    x = np.arange(300_000) // 3
    y = np.floor(6 * x / 100_000) + np.random.default_rng(0).normal(size=len(x))
    for name, options in [
        ("ordered", {}),
        ("increasing", {"monotone": {0: "increasing"}}),
        ("at most 4 bands of 5% or more", {"max_clusters": 4, "min_share": 0.05}),
    ]:
        row: Row = {"constraints": name}
        problem = catopt.Problem(x[:, None], y, [0], ordered=[0], **options)
        for lam0, ridge in [(0, 0), (1e-7, 0), (0, 3e-6), (1e-7, 3e-6), (1e-7, 1e-8)]:
            fit = partial(catopt.solve, problem, catopt.L0Fusion(1e-4, lam0, ridge))
            row[f"{lam0:g}, {ridge:g}"] = timed(fit)[0]
        yield row


if __name__ == "__main__":
    report(_peer(Path(sys.argv[1])))
