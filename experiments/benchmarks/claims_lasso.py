"""A default Poisson fit of the French motor claims, beside glum's cross-validated lasso.

Run as a script in the peer's environment, it fits the peer. So it imports catopt late.
"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from claims import COLUMNS, default_fit, held_out_row, peer_row, read_claims, report
from tables import Row, claims_file


def _peer(path: Path) -> Row:
    """Five folds of a path of 100, on the same eight factors."""
    from glum import GeneralizedLinearRegressorCV

    train, test = read_claims(path)
    kinds = train[COLUMNS].astype("category").dtypes
    X, held = (rows[COLUMNS].astype(kinds) for rows in (train, test))
    model = GeneralizedLinearRegressorCV(
        family="poisson", l1_ratio=1, n_alphas=100, cv=5, cat_missing_method="zero"
    )
    began = time.perf_counter()
    model.fit(X, train["ClaimNb"], offset=np.log(train["Exposure"]))
    seconds = time.perf_counter() - began
    expected = model.predict(held, offset=np.log(test["Exposure"]))
    return held_out_row("glum", seconds, np.count_nonzero(model.coef_) + 1, test, expected)


def rows(peer_python: str | None) -> Iterator[Row]:
    ours = default_fit("catopt", *read_claims(claims_file()))
    yield ours | {"ratio": 1}
    theirs = peer_row("glum", peer_python, __file__)
    yield theirs | {"ratio": theirs["seconds"] / ours["seconds"] if "seconds" in theirs else None}


if __name__ == "__main__":
    report(_peer(Path(sys.argv[1])))
