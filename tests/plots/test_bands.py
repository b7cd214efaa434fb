import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import catopt
from catopt import plots
from tests.plots.reading import drawn

pytestmark = pytest.mark.filterwarnings("ignore:.*cut at quantiles")


def test_an_ordered_factor_keeps_its_order():
    X = pd.DataFrame({"size": ["S", "M", "L", "XL", None] * 4})
    problem = catopt.Problem(X, [5, 5, 0, 5, 9] * 4, ordered={"size": ["S", "M", "L", "XL"]})
    fit = catopt.solve(problem, catopt.L0Fusion(0.01))
    ax = plots.fused_levels(fit, sort=True, ax=Figure().subplots())
    assert [t.get_text() for t in ax.get_xticklabels()] == ["S", "M", "L", "XL", "(missing)"]
    assert ax.get_title() == "5 levels in 4 bands"
    heights, edges, _ = drawn(ax, "bands").get_data()
    assert (heights - heights[2]).tolist() == pytest.approx(
        [5, 5, 0, 5]
    )  # the missing level is apart
    assert edges.tolist() == [-0.5, 0.5, 1.5, 2.5, 3.5]


@pytest.mark.parametrize("blanks", [0, 50])
def test_ranges_are_drawn_against_other_ranges(blanks):
    values = np.append(np.arange(2048.0), [np.nan] * blanks)
    X, y = pd.DataFrame({"v": values}), 1.0 * (values >= 1024)
    penalties = [catopt.L0Fusion(lam) for lam in (1, 0.01)]
    path = catopt.solve_path(catopt.Problem(X, y, ordered=["v"]), penalties)
    other = catopt.solve(catopt.Problem(X[::2], y[::2], ordered=["v"]), penalties[1])
    ax = plots.fused_levels(path[1], reference=other, ax=Figure().subplots())
    dots, rings = (drawn(ax, name).get_offsets() for name in ("fused", "reference"))
    np.testing.assert_allclose(rings, dots, atol=1e-9)
    assert ax.get_xticklabels()[0].get_text() == "[0, 7]"
    assert len(plots.coefficient_paths(path, ax=Figure().subplots()).lines) == len(dots)
