"""Resampled fits, against the standard errors that theory gives."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import catopt
from catopt import ClusterLearnRegressor, InputError, L0Fusion, Problem, plots

pytestmark = pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")
# A range of 90% is so many standard errors wide.
WIDTH = 3.29


def shops(effects, rows=200, seed=0):
    X = pd.DataFrame({"shop": np.repeat(list("abcdefgh")[: len(effects)], rows)})
    noise = np.random.default_rng(seed).normal(size=(len(effects), rows))
    return X, (noise - noise.mean(axis=1, keepdims=True) + np.c_[effects]).ravel()


def width(problem, **options):
    """Of the first level's range, with no fusion."""
    found = catopt.stability(problem, catopt.solve(problem, L0Fusion(0)), 200, **options)
    return found.high[0] - found.low[0], found.unit


def test_a_level_between_two_clusters_is_not_sure():
    X, y = shops([0, 0, 0, 0.25, 0.5, 0.5, 0.5])
    model = ClusterLearnRegressor(lam=0.02, lam0=0).fit(X, y)
    seen = []
    found = model.stability(X, y, n_draws=60, progress=lambda *step: seen.append(step))
    levels = found.levels("shop")
    assert 0.3 < levels["stays"]["d"] < 0.7 and levels["stays"].drop("d").min() > 0.9
    assert levels["low"]["d"] < -0.1 and levels["high"]["d"] > 0.1
    assert found.table().loc["shop", ["levels", "clusters", "sure"]].tolist() == [7, 2, 6]
    assert seen == [(done, 60) for done in range(1, 61)] and "6 of 7 levels" in repr(found)
    threaded = model.stability(n_draws=60, n_jobs=2, progress=True)
    pd.testing.assert_frame_equal(threaded.levels("shop"), levels)

    ax = plots.fused_levels(model, stability=found, ax=Figure().subplots())
    drawn = {artist.get_label(): artist for artist in ax.collections}
    heights = np.array(drawn["90% of the draws"].get_segments())[:, :, 1]
    assert np.diff(heights).ravel() == pytest.approx(list(levels["high"] - levels["low"]))
    assert drawn["stays in under 80%"].get_offsets()[:, 0].tolist() == [3]
    with pytest.raises(InputError, match="this very fit"):
        plots.fused_levels(catopt.solve(Problem(X, y), L0Fusion(9)), stability=found)


def test_the_range_of_a_plain_mean_is_that_of_theory():
    X, y = shops([0, 3])
    assert width(Problem(X, y)) == (pytest.approx(WIDTH * 0.05, rel=0.2), "rows")
    # Each row five times over says no more, if the groups tell of it.
    copies, groups = Problem(pd.concat([X] * 5), np.tile(y, 5)), np.tile(np.arange(400), 5)
    assert width(copies, groups=groups) == (pytest.approx(WIDTH * 0.05, rel=0.2), "groups")
    assert width(copies)[0] < WIDTH * 0.03


def test_a_model_keeps_the_groups_of_its_fit():
    X, y = shops([0, 3])
    model = ClusterLearnRegressor(lam=0.05, lam0=0).fit(X, y, groups=np.arange(400) // 5)
    assert model.stability(n_draws=2).unit == "groups"
    with pytest.raises(InputError, match="not of this problem's rows"):
        catopt.stability(Problem(X, -y), model)


def test_weights_and_offsets_count():
    rng = np.random.default_rng(0)
    X, exposure = shops([0, 0], 500)[0], rng.uniform(0.1, 1, 1000)
    claims, kept = rng.poisson(exposure), np.arange(1000) % 2
    problem = Problem(X, claims, None, "poisson", kept, np.log(exposure))
    error = 0.5 * np.sqrt((1 / (claims * kept).reshape(2, -1).sum(axis=1)).sum())
    assert width(problem, groups=np.arange(1000))[0] == pytest.approx(WIDTH * error, rel=0.2)


@pytest.mark.parametrize("as_counts", [True, False])
def test_an_aggregated_table_varies_as_its_observations_would(as_counts):
    X = pd.DataFrame({"shop": list("abcdefgh")})
    problem = Problem(X, np.full(8, 0.5), None, "binomial", np.full(8, 400))
    if as_counts:
        counts = np.arange(192, 208)
        problem = Problem(pd.concat([X, X]), np.repeat([0, 1], 8), None, "binomial", counts)
    assert width(problem) == (pytest.approx(WIDTH * 0.1 * (7 / 8) ** 0.5, rel=0.2), "observations")


def test_scope_bands_and_slopes_have_it_too():
    X, y = shops([0, 0, 2, 2])
    X["price"], X["noise"] = np.random.default_rng(1).normal(size=(2, 800))
    y = y + X["price"]
    order = {"ordered": {"shop": list("abcd")}, "monotone": {"shop": "increasing"}}
    for model in (catopt.ScopeRegressor(0.1), ClusterLearnRegressor(0.05, 0.02, **order)):
        found = model.fit(X, y).stability(n_draws=10)
        assert found.levels("shop")["stays"].min() == 1
        assert found.slopes.loc["price", "low"] < 1 < found.slopes.loc["price", "high"]
    assert found.slopes.loc["noise"].tolist() == [1, 0, 0, 0]


def test_bad_requests_are_named(tmp_path):
    X, y = shops([0, 1])
    model = ClusterLearnRegressor(lam=0.05, lam0=0).fit(X, y)
    for options, message in [
        ({"n_draws": 1}, "n_draws"),
        ({"coverage": 90}, "coverage"),
        ({"groups": [1, 2]}, "400 labels"),
        ({"groups": [1] * 400}, "1 group"),
        ({"X": X, "y": -y}, "not the rows"),
    ]:
        with pytest.raises(InputError, match=message):
            model.stability(**options)
    model.save(tmp_path / "model.json")
    with pytest.raises(InputError, match=r"call stability\(X, y\)"):
        catopt.load_model(tmp_path / "model.json").stability()
    with pytest.raises(InputError, match="other levels"):
        catopt.stability(Problem(*shops([0, 1, 2])), model)
