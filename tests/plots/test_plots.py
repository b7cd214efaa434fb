from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import catopt
from catopt import plots
from catopt.errors import InputError
from catopt.exact.certificate import TracePoint
from catopt.heuristics.tuning import l0_grid, tune
from tests.plots.reading import drawn, legend

LEVELS = ["$\\bad{$", "_b", "c", "d"]
PENALTY = catopt.L0Fusion(0.05, 0.01)


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(0)
    codes = np.arange(80) % 4
    X = pd.DataFrame({"_f$x^$": np.array(LEVELS)[codes], "z": rng.normal(size=80)})
    return catopt.Problem(X, np.array([3, 0, 0, 3])[codes] + 0.1 * rng.normal(size=80))


@pytest.fixture(scope="module")
def certificate(problem):
    return catopt.certify(problem, PENALTY)


@pytest.fixture
def ax():
    """Axes that are drawn afterwards, which fails if a name is read as mathematics."""
    figure = Figure((6, 4), dpi=30)
    yield figure.add_subplot()
    figure.draw_without_rendering()


def test_fused_levels_share_a_height_and_a_colour(certificate, ax):
    assert plots.fused_levels(certificate, reference=certificate.solution, ax=ax) is ax
    dots = drawn(ax, "fused")
    assert dots.get_offsets()[:, 1].tolist() == certificate.solution.coef["_f$x^$"].tolist()
    colours = list(map(tuple, dots.get_facecolors()))
    assert colours[0] == colours[3] != colours[1] == colours[2]
    assert ax.get_title() == "4 levels in 2 clusters"


def test_without_axes_a_new_figure_is_made(certificate):
    pyplot.switch_backend("agg")
    figure = plots.bounds_over_time(certificate).figure
    assert pyplot.fignum_exists(figure.number)
    pyplot.close(figure)


def test_paths_follow_the_parameter_that_varies(problem, ax):
    path = catopt.solve_path(problem, [catopt.L0Fusion(0.01, lam0) for lam0 in (10, 0.1, 0.001)])
    plots.coefficient_paths(path, ax=ax)
    lines = np.array([line.get_ydata() for line in ax.lines])
    np.testing.assert_array_equal(lines.T, [solution.beta for solution in path[::-1]])
    assert (ax.get_xlabel(), ax.get_xscale()) == ("lam0", "log")
    ends = {text.get_text().split(" and ")[0]: text.xy[1] for text in ax.texts}
    assert ends[r"_f\$x^\$: \$\bad{\$"] == path[-1].coef["_f$x^$"][LEVELS[0]]
    assert sorted(ends.values()) == np.unique(path[-1].beta).tolist()


@pytest.mark.parametrize("lam0", [0.01, [0.001, 0.01, 0.1, 1]])
def test_the_star_marks_the_chosen_penalty(problem, ax, lam0):
    lams = [0.001, 0.01, 0.1, 10]
    tuned = tune(problem, l0_grid(problem, lams, lam0, 0), criterion="bic", patience=None)
    x, y = plots.tuning(tuned, ax=ax).lines[-1].get_xydata()[0]
    if ax.images:
        assert (lams[int(x)], lam0[int(y)]) == (tuned.best.lam, tuned.best.lam0)
        y = ax.images[0].get_array()[int(y), int(x)]
    else:
        assert x == tuned.best.lam
    assert y == pytest.approx(tuned.table["score"].min())
    assert bool(ax.images) == isinstance(lam0, list)


def test_a_bound_that_assumes_m_is_drawn_apart_and_says_so(ax):
    trace = [
        TracePoint(0, 0, 5, 1, None),
        TracePoint(1, 2, 4, 0.5, None),
        TracePoint(2, 3, 4, 0, 7),
    ]
    plots.bounds_over_time({"_mip": trace}, show="bounds", ax=ax)
    assert legend(ax) == [
        "_mip: net gap 0% (assumes M = 7)",
        "lower bound",
        "lower bound, if M holds",
    ]
    dotted = next(line for line in ax.lines if line.get_linestyle() == ":")
    np.testing.assert_array_equal(dotted.get_ydata()[1::3], [np.nan, np.nan, 3])


def test_a_gap_that_briefly_assumed_m_is_never_drawn_solid(ax):
    trace = [TracePoint(t, 0, 1, gap, m) for t, gap, m in [(0, 1, None), (1, 0.1, 7), (2, 1, None)]]
    across, up = drawn(plots.bounds_over_time({"a": trace}, ax=ax), "a").get_data()
    is_low = (up[:-1] == 0.1) & (up[1:] == 0.1)
    assert not (is_low & (np.diff(across) > 0)).any() and (up == 1).any()


def test_exact_against_approximate_is_in_percent_of_the_best(certificate, ax):
    best = certificate.upper_bound
    loose = replace(certificate, heuristic_objective=1.1 * best, lower_bound=0.8 * best, big_m=2.0)
    plots.exact_against_approximate([loose], ax=ax)
    assert ax.collections[0].get_offsets()[0, 1] == pytest.approx(10)
    assert ax.patches[0].get_height() == pytest.approx(-20)
    assert "if M holds" in legend(ax)[-1]


def test_a_profile_counts_unsolved_problems_against_a_method(ax):
    costs = pd.DataFrame({"a": [1, 4, 3, np.nan], "b": [2, 1, np.inf, np.nan]})
    a, b = (dict(line.get_xydata()[:-1]) for line in plots.performance_profile(costs, ax=ax).lines)
    assert (a, b) == ({1: 0.5, 4: 0.75}, {1: 0.25, 2: 0.5})


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: plots.fused_levels(fit, "z"), "numeric"),
        (lambda fit: plots.fused_levels(fit, "w"), "unknown column 'w'"),
        (lambda fit: plots.fused_levels("fit"), "expected a Solution"),
        (lambda fit: plots.coefficient_paths([]), "no solutions"),
        (lambda fit: plots.coefficient_paths([fit, fit]), "one path of a grid at a time"),
        (plots.tuning, "no scores"),
        (plots.bounds_over_time, "expected a Certificate"),
        (lambda fit: plots.exact_against_approximate([fit]), "certificates"),
    ],
)
def test_bad_input_is_named(certificate, draw, message):
    with pytest.raises(InputError, match=message):
        draw(certificate.solution)


def test_a_closed_gap_falls_to_the_foot_of_a_log_axis(certificate, ax):
    trace = [TracePoint(0, 0, 4, 1, None), TracePoint(1, 3, 4, 0.25, None)]
    closed = replace(certificate, trace=(*trace, TracePoint(2, 4, 4, 0, None)))
    stopped = replace(certificate, trace=tuple(trace), status="time_limit")
    plots.bounds_over_time({"a": closed, "b": stopped}, colors={"b": "red"}, ax=ax)
    foot = {text.get_text(): text.get_position()[1] for text in ax.get_yticklabels()}["closed"]
    assert drawn(ax, "a").get_ydata()[1::3].tolist() == [1, 0.25, foot]
    assert (ax.get_yscale(), drawn(ax, "b").get_color()) == ("log", "red")
    assert legend(ax) == ["a: optimal, net gap 0%", "b: time limit, net gap 25%"]


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({}, "exact"),
        ({"big_m": 2.0}, "exact, if M holds"),
        ({"big_m": 2.0, "status": "optimal_given_m"}, "exact, if M holds"),
        ({"status": "near_optimal"}, "best found, not proved"),
        ({"status": "time_limit"}, "best found, not proved"),
    ],
)
def test_only_a_proved_optimum_is_called_exact(certificate, ax, changes, name):
    plots.exact_against_approximate([replace(certificate, **changes)], ax=ax)
    assert legend(ax)[1:-1] == [name]


def test_levels_show_their_exposure_and_observed_rate(ax):
    table = pd.DataFrame({"a": list("ppqqrrs"), "n": [1, 3, 9, 7, 2, 2, 0]})
    years = np.array([1, 1, 2, 2, 1, 3, 1.0])
    problem = catopt.Problem(table[["a"]], table["n"], family="poisson", offset=np.log(years))
    plots.fused_levels(catopt.solve(problem, catopt.L0Fusion(0.3)), ax=ax)
    places, heights = drawn(ax, "observed mean").get_offsets().T
    rate = ax.child_axes[0].yaxis.get_major_formatter()
    assert (places.tolist(), [rate(height) for height in heights]) == ([0, 1, 2], ["2", "4", "1"])
    assert drawn(ax, "mean below the view").get_offsets()[0, 0] == 3
    x, y = drawn(ax, "exposure").get_paths()[0].vertices.T
    tops = np.array([y[abs(x - place) < 0.5].max() for place in range(4)])
    np.testing.assert_allclose(tops / tops.max(), np.array([2, 4, 4, 1]) / 4)
    assert legend(ax)[-1] == "exposure, up to 4"


@pytest.mark.parametrize("layout", ["constrained", None])
def test_long_names_stay_apart_and_the_legend_hides_nothing(layout):
    names = [f"{'Occupation, as classified ' * 3}{k:02}{' (all contracts)' * 4}" for k in range(12)]
    problem = catopt.Problem(pd.DataFrame({"job" * 60: names * 3}), np.arange(36.0) % 12)
    figure = Figure((7.5, 4), layout=layout)
    ax = plots.fused_levels(catopt.solve(problem, PENALTY), ax=figure.add_subplot())
    figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_xticklabels()] == [f"…{k:02}…" for k in range(12)]
    assert ax.get_legend().get_window_extent().x0 > ax.bbox.x1 > 0.4 * figure.bbox.width


def test_a_legend_keeps_what_tells_long_names_apart(certificate):
    shared = "certify (method=mip, solver=highs, presolve=false, row_generation=false, "
    names = [f"{shared}strengthened={flag}, {shared})" for flag in ("true", "false")]
    for ax in (
        plots.bounds_over_time(dict.fromkeys(names, certificate), ax=Figure().add_subplot()),
        plots.performance_profile(pd.DataFrame([[1, 2]], columns=names), ax=Figure().add_subplot()),
    ):
        one, other = legend(ax)
        assert "strengthened=true" in one and "strengthened=false" in other


def test_names_along_an_axis_show_each_part_that_differs(certificate, ax):
    names = [f"{'x ' * 20}lam={a}{' y' * 20} n={b}{' z' * 20}" for a in (0.1, 0.15) for b in (1, 2)]
    plots.exact_against_approximate(dict.fromkeys([*names, "short"], certificate), ax=ax)
    assert [text.get_text() for text in ax.get_xticklabels()] == [
        *(f"…lam={a}…n={b}…" for a in (0.1, 0.15) for b in (1, 2)),
        "short",
    ]


def test_rounding_sets_no_axis(certificate, ax):
    trace = [TracePoint(t, 0, 1, gap, None) for t, gap in enumerate([1, 0.01, 2e-7, 3e-9])]
    assert plots.bounds_over_time({"a": trace}, ax=ax).get_ylim()[0] > 1e-5
    best = certificate.upper_bound
    noisy = replace(certificate, heuristic_objective=best + 1e-13, lower_bound=best - 1e-12)
    assert np.ptp(plots.exact_against_approximate(noisy, ax=Figure().gca()).get_ylim()) > 1e-3


def test_tuning_shows_the_region_of_the_least_score(problem, ax):
    lams = np.geomspace(30, 1e-6, 40)
    tuned = tune(problem, l0_grid(problem, lams, 0, 0), cv=4, patience=None)
    low, high = plots.tuning(tuned, ax=ax).get_ylim()
    scores = tuned.table["score"]
    assert low < scores.min() < high
    assert high < 0.1 * scores.max()


def test_many_methods_keep_their_own_lines_and_a_legend_that_fits():
    names = [f"a method of a long name, number {number}" for number in range(30)]
    costs = pd.DataFrame(np.random.default_rng(0).lognormal(size=(5, 30)), columns=names)
    ax = plots.performance_profile(costs)
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().y0 > 0
    assert ax.bbox.height > 0.7 * ax.figure.bbox.height
    lines = ax.get_legend().get_lines()
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 30
