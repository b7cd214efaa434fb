"""What a list of best fits says, how it is stored, and what `verify` refuses."""

import base64
import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import catopt
from catopt import BestFits, InputError, L0Fusion, Problem, datasets
from catopt.exact.fingerprint import digest
from tests.shaped_oracles import tiny_shaped_problem
from tests.structures import structure, structure_costs

SHOPS = Problem({"shop": list("aabbcc")}, [1.0, 1.2, 1.1, 1.3, 5.0, 5.2])


@pytest.fixture(scope="module")
def case():
    data = datasets.make_clusterlearn(n=200, q=2, q_s=2, r1=1, r2=2, sigma=2.0, rho=0.7)
    X = data.X.assign(price=np.random.default_rng(0).normal(50, 20, 200))
    problem, penalty = Problem(X, data.y), L0Fusion(0.05, 0.02, 0.01, standardize=True)
    return problem, penalty, catopt.best_fits(problem, penalty, k=6)


def test_each_fit_is_the_refit_of_its_own_clusters(case):
    problem, penalty, fits = case
    assert (len(fits), fits.is_proved, fits.is_unique) == (6, True, True)
    assert fits[0].objective == pytest.approx(catopt.certify(problem, penalty, gap=0).upper_bound)
    assert fits.margin == fits[1].objective - fits[0].objective
    for fit in fits:
        levels = fit.table().query("column != 'price'").groupby("column")["levels"]
        clusters = levels.agg(list).to_dict() | {"price": bool(fit.coef["price"])}
        assert catopt.refit(problem, penalty, clusters).objective == pytest.approx(fit.objective)
    assert catopt.verify(fits, problem).complete


def test_levels_are_together_if_no_listed_fit_parts_them(case):
    fits = case[2]
    for column, sets in fits.together.items():
        for first, second in itertools.combinations(fits[0].coef[column].index, 2):
            is_together = all(fit.coef[column][first] == fit.coef[column][second] for fit in fits)
            assert is_together == any({first, second} <= set(own) for own in sets)
    table = fits.table()
    assert table["in_clusters"].tolist() == pytest.approx(list(table["excess"] / 0.05))
    assert table["changes"].astype(bool).tolist() == [False] + [True] * 5
    assert "nothing better is missing" in repr(fits) and "moved" in fits._repr_html_()


def test_a_copied_column_makes_a_tie():
    shops = list("aabbcc")
    problem = Problem({"shop": shops, "copy": shops}, SHOPS.y)
    optima = catopt.best_fits(problem, L0Fusion(0.05), within=0)
    assert (len(optima), optima.margin, optima.is_unique, optima.is_proved) == (2, 0, False, True)
    one = catopt.best_fits(problem, L0Fusion(0.05), k=1, within=0)
    assert (len(one), one.is_cut_short, optima.is_cut_short) == (1, True, False)
    assert "tied" in repr(one) and "more lie within" in repr(one)


def test_it_says_when_there_are_no_more_structures():
    fits = catopt.best_fits(SHOPS, L0Fusion(0.05))
    assert (len(fits), fits.lower_bound, fits.is_proved) == (5, math.inf, True)
    assert catopt.verify(fits, SHOPS).complete and "no others" in repr(fits)
    assert not catopt.verify(replace(fits, held=fits.held[:-1]), SHOPS).ok
    alone = catopt.best_fits(Problem({"shop": list("aaaa")}, [1.0, 2, 3, 4]), L0Fusion(0.05))
    assert (len(alone), alone.margin, alone.is_unique) == (1, math.inf, True)


def test_a_wide_gap_hides_no_structure_from_a_whole_list():
    y = np.random.default_rng(0).normal(size=400)
    problem = Problem({"shop": list("abcde") * 80}, y)
    fits = catopt.best_fits(problem, L0Fusion(1e-4), k=60, gap=0.05)
    assert (len(fits), fits.lower_bound) == (52, math.inf) and "net gap of 0.05" in repr(fits)
    assert catopt.verify(fits, problem).complete


@pytest.mark.parametrize("seed", range(4))
def test_perfect_fits_tie(seed):
    a, b = np.random.default_rng(seed).normal(size=2)
    problem = Problem({"shop": list("abcd") * 3}, [a, a, b, b] * 3)
    fits = catopt.best_fits(problem, L0Fusion(0), within=0)
    assert (len(fits), fits.margin, fits.is_unique) == (4, 0, False)


def test_a_tie_cannot_be_forged_into_a_margin():
    problem = Problem({"shop": list("aabbcc"), "copy": list("aabbcc")}, SHOPS.y)
    fits = catopt.best_fits(problem, L0Fusion(0.05), k=2)
    higher = fits[0].objective + 5e-9 * (fits[0].objective - 0.1)
    for held in ((fits[0],), (fits[0], replace(fits[1], objective=higher))):
        forged = replace(fits, held=held, lower_bound=higher)
        assert forged.is_unique and not catopt.verify(forged, problem).complete


def test_a_constant_column_is_never_in_use():
    problem = Problem({"shop": list("aabbcc"), "one": [1.0] * 6}, SHOPS.y)
    start = {"shop": {"a": 0, "b": 0, "c": 3.95}, "one": 2.0}
    assert catopt.best_fits(problem, L0Fusion(0.05), start=start).is_unique


def test_a_structure_that_breaks_a_direction_pays_for_its_idle_cut():
    problem = Problem({"age": [1, 1, 2, 2]}, [3.0, 3.2, 1.0, 1.2], monotone={"age": "increasing"})
    flat, cut = catopt.best_fits(problem, L0Fusion(0.05))
    assert (cut.n_clusters, cut.objective - flat.objective) == (2, pytest.approx(0.05))
    assert 0 < np.diff(cut.beta)[0] < 1e-11


@pytest.mark.parametrize("n_points", [1, 3, 6, None])
def test_a_search_that_is_cut_short_bounds_the_rest(case, n_points, monkeypatch):
    problem, penalty = case[0], replace(case[1], standardize=False)
    monkeypatch.setattr("catopt.exact.record._TRACE_INTERVAL", 0)
    points = itertools.count()

    def interrupt(_):
        if next(points) == n_points:
            raise KeyboardInterrupt

    fits = catopt.best_fits(problem, penalty, 30, 60 if n_points else 0, progress=interrupt)
    held = {structure(problem, fit.beta) for fit in fits.held}
    costs = structure_costs(problem, penalty, fits.lower_bound)
    assert all(cost >= fits.lower_bound for own, cost in costs.items() if own not in held)
    assert not fits.is_proved and "not proved" in repr(fits)
    assert catopt.verify(fits, problem).complete


def test_many_levels_get_the_sparse_bound_and_some_rivals():
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 3000, 30_000)
    problem = Problem({"zip": codes}, rng.normal(size=3000)[codes] + rng.normal(size=30_000), "all")
    fits = catopt.best_fits(problem, L0Fusion(1e-4, 0, 1e-4), k=3, time_limit=2)
    assert (len(fits), fits.is_proved) == (3, False)
    assert 0.99 * fits[0].objective < fits.lower_bound <= fits[0].objective * (1 + 1e-9)


def edited(fits, path, edit):
    """As a forger would leave it, with every derived field and the checksum in order."""
    stored = json.loads(json.dumps(fits.to_dict()))
    edit(stored)
    body = BestFits.from_dict(stored).to_dict()
    envelope = {"format": "catopt-best-fits", "version": 1, "checksum": digest(body)}
    path.write_text(json.dumps(body | envelope))
    return path


def test_it_is_stored_whole(case, tmp_path):
    problem, _, fits = case
    fits.save(tmp_path / "fits.json")
    loaded = BestFits.load(tmp_path / "fits.json")
    pd.testing.assert_frame_equal(loaded.table(), fits.table())
    assert loaded.summary() == fits.summary()
    assert loaded[3].intercept == fits[3].intercept
    assert catopt.verify(tmp_path / "fits.json", problem).complete
    assert catopt.verify(edited(fits, tmp_path / "same.json", lambda _: None), problem).complete
    assert not catopt.verify(loaded, problem.revised(problem.y[::-1])).ok


def worsen(stored):
    stored["others"][1][0] += 1e-4


@pytest.mark.parametrize(
    "edit",
    [
        lambda stored: stored["others"].pop(0),
        lambda stored: stored["others"].insert(0, stored["others"][0]),
        lambda stored: stored["others"].reverse(),
        lambda stored: stored.update(lower_bound=stored["lower_bound"] + 0.02),
        lambda stored: stored.update(lower_bound=None),
        lambda stored: stored.update(proof=None),
        lambda stored: stored.update(gap=2.0),
        lambda stored: stored.update(rounding=1e-3),
        lambda stored: stored["proof"]["trees"][0]["nodes"].pop(),
        lambda stored: stored["proof"]["trees"][0]["nodes"][-1].update(inverted=""),
        worsen,
    ],
)
def test_a_forged_list_fails(case, tmp_path, edit):
    problem, _, fits = case
    assert not catopt.verify(edited(fits, tmp_path / "fits.json", edit), problem).ok


def test_a_fit_must_be_the_best_of_its_structure(case):
    problem, penalty, fits = case
    coef = {name: 1.001 * values for name, values in fits[0].coef.items()}
    worse = replace(catopt.score(problem, penalty, coef), layout=fits[0].layout)
    assert fits[0].objective < worse.objective < fits[1].objective
    [failure] = catopt.verify(replace(fits, held=(worse, *fits.held[1:])), problem).failures
    assert "that is proved" in failure


@pytest.mark.filterwarnings("ignore::catopt.CatoptWarning")
def test_forged_faces_raise_no_bound():
    tried = 0
    for seed in itertools.count():
        problem, penalty = tiny_shaped_problem(seed)
        fits = catopt.best_fits(problem, penalty, gap=1e-7)
        leaves = [node for node in fits.proof["trees"][0]["nodes"] if "faces" in node]
        if not (leaves and fits.is_proved and fits[-2].objective < 0.999 * fits[-1].objective):
            continue
        shorter = replace(fits, held=(*fits.held[:-2], fits.held[-1]))
        for change in (lambda beta: 3 * beta, np.negative, np.flip, np.zeros_like):
            for leaf in leaves:
                rows = np.frombuffer(base64.b64decode(leaf["faces"])).copy()
                rows = rows.reshape(-1, problem.layout.size + 1)
                rows[:, 1:] = change(rows[:, 1:])
                leaf["faces"] = base64.b64encode(rows.tobytes()).decode()
            assert not catopt.verify(shorter, problem).ok
        if (tried := tried + 1) == 2:
            break


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"penalty": catopt.Scope(0.1)}, "needs L0Fusion"),
        ({"k": 0}, "k must be"),
        ({"within": -1}, "within must be"),
        ({"gap": 1}, "gap must be"),
        ({"time_limit": "soon"}, "time_limit must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        catopt.best_fits(SHOPS, **{"penalty": L0Fusion()} | arguments)
