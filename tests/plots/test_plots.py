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
    figure = Figure((3, 2), dpi=30)
    yield figure.add_subplot()
    figure.draw_without_rendering()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_fused_levels_share_a_height_and_a_colour(certificate, ax):
    assert plots.fused_levels(certificate, reference=certificate.solution, ax=ax) is ax
    dots = ax.collections[1]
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
    drawn = np.array([line.get_ydata() for line in ax.lines])
    np.testing.assert_array_equal(drawn.T, [solution.beta for solution in path[::-1]])
    assert (ax.get_xlabel(), ax.get_xscale()) == ("lam0", "log")
    assert legend(ax) == [r"_f\$x^\$", "z"]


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
    plots.bounds_over_time({"_mip": trace}, ax=ax)
    assert legend(ax) == ["_mip (assumes M = 7)", "lower bound", "lower bound, if M holds"]
    dotted = next(line for line in ax.lines if line.get_linestyle() == ":")
    np.testing.assert_array_equal(dotted.get_ydata(), [np.nan, np.nan, 3])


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
