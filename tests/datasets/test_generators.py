import inspect

import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr

from catopt import InputError, datasets
from catopt.datasets import (
    DATASETS,
    get_dataset,
    make_cap_anova,
    make_cap_grouping,
    make_cap_wavelet,
    make_clusterlearn,
    make_insurance,
    make_scope,
    make_scope_univariate,
    make_split_levels,
)

GENERATORS = [name for name, f in DATASETS.items() if "n" in inspect.signature(f).parameters]


def power_ratio(data):
    return np.mean(data.signal**2) / data.sigma**2


def test_the_registry_names_every_generator_and_loader():
    public = {name for name in datasets.__all__ if name.startswith(("make_", "load_"))}
    assert {name.split("_", 1)[1]: getattr(datasets, name) for name in public} == DATASETS


@pytest.mark.parametrize("name", GENERATORS)
def test_the_truth_explains_the_response_and_the_seed_fixes_the_draw(name):
    data = get_dataset(name, seed=3, n=4000)
    terms = [
        data.X[column].map(effect).astype(float)
        if column in data.categorical
        else data.X[column] * effect
        for column, effect in data.coef.items()
    ]
    np.testing.assert_allclose(data.signal, sum(terms), atol=1e-9)
    assert np.std(data.y - data.signal) == pytest.approx(data.sigma, rel=0.04)
    again, other = (get_dataset(name, seed=seed, n=4000) for seed in (3, 4))
    assert again.X.equals(data.X) and np.array_equal(again.y, data.y)
    assert not np.array_equal(other.y, data.y)


@pytest.mark.parametrize(
    ("arguments", "stated"),
    [
        ({"sigma": 2}, 1.23),
        ({"sigma": 1.5}, 2.20),
        ({"sigma": 2.5}, 0.79),
        ({"pattern": "H.1", "q_s": 5, "sigma": 2}, 5.38),
        ({"pattern": "H.2", "q_s": 5, "sigma": 3}, 4.86),
    ],
)
def test_clusterlearn_with_shuffled_levels_has_the_stated_snr(arguments, stated):
    draws = [
        make_clusterlearn(1000, 5, seed=s, shuffle_levels=True, **arguments) for s in range(30)
    ]
    assert np.mean([power_ratio(data) for data in draws]) == pytest.approx(stated, rel=0.05)


def test_clusterlearn_bins_correlated_normals_evenly():
    data = make_clusterlearn(40_000, q=3, q_s=2, r1=2, r2=46, rho=0.6)
    assert data.X["x1"].value_counts().between(680, 920).all()
    correlation = spearmanr(data.X["x1"].cat.codes, data.X["x3"].cat.codes).statistic
    assert correlation == pytest.approx(6 / np.pi * np.arcsin(0.3), abs=0.015)
    assert data.coef["x2"].tolist() == [-2] * 2 + [0] * 46 + [2] * 2
    assert not data.coef["x3"].any()


# High-dimensional setting 3 is absent: its stated effects give 0.82, not the stated 1.0.
@pytest.mark.parametrize(
    ("dimension", "setting", "stated"),
    [
        *[("low", 1, 4.7), ("low", 2, 4.2), ("low", 3, 7.3), ("high", 1, 0.6), ("high", 2, 1.0)],
        *[("high", 4, 0.64), ("high", 5, 12), ("high", 6, 36), ("high", 7, 0.87), ("high", 8, 1.0)],
    ],
)
def test_scope_has_the_stated_snr(dimension, setting, stated):
    data = make_scope(10_000, setting, dimension)
    assert data.X.shape[1] == {"low": 10, "high": 100}[dimension]
    assert data.signal.std() / data.sigma == pytest.approx(stated, rel=0.05)


def test_scope_states_the_correlation_of_the_uniforms():
    codes = make_scope(100_000, 3).X.apply(lambda column: column.cat.codes)
    assert codes.corr().iloc[0, 1:].mean() == pytest.approx(0.8, abs=0.005)


def test_scope_univariate_has_one_row_per_level():
    data = make_scope_univariate()
    assert data.X["x1"].is_unique
    assert pd.Series(data.signal).value_counts().to_dict() == {-6: 4, -2.5: 6, 2.5: 6, 6: 4}


@pytest.mark.parametrize(("experiment", "stated"), [(1, 1.8), (2, 3.0), (3, 4.0)])
def test_cap_grouping_has_the_stated_snr_and_its_covariance(experiment, stated):
    data = make_cap_grouping(40_000, experiment)
    assert power_ratio(data) == pytest.approx(stated, rel=0.035)
    tolerance = 0.006 if experiment == 1 else 0.03
    np.testing.assert_allclose(data.X.cov(), data.covariance, atol=tolerance)
    for groups in data.groups.values():
        assert sorted(name for group in groups for name in group) == sorted(data.X)


def test_the_incorrect_groupings_add_one_noise_column_to_two_groups():
    second, third = (make_cap_grouping(5, e).groups["incorrect"] for e in (2, 3))
    assert [group[-1] for group in second[:4]] == ["x16", "x17", "x15", "x18"]
    assert [(group[0], group[-1]) for group in third] == [
        *[("x1", "x31"), ("x11", "x41"), ("x21", "x30"), ("x32", "x40"), ("x42", "x50")]
    ]


def test_wavelets_are_orthogonal_and_nested_as_their_supports_are():
    data = make_cap_wavelet()
    assert power_ratio(data) == pytest.approx(1, rel=1e-3)
    np.testing.assert_allclose(np.diag(data.X.var(ddof=0)), data.covariance)
    support = data.X != 0
    for name, group in zip(data.X, data.groups["hierarchy"], strict=True):
        assert group == [other for other in data.X if (support[other] <= support[name]).all()]


@pytest.mark.parametrize("case", [1, 2, 3, 4, 5])
def test_the_anova_snr_of_four_needs_the_papers_weights(case):
    data = make_cap_anova(10, case, paper_weights=True)
    beta = pd.Series(data.coef)
    assert beta @ data.covariance @ beta / data.sigma**2 == pytest.approx(4, rel=1e-4)


def test_anova_products_have_unit_variance_and_sit_under_both_parents():
    data = make_cap_anova(40_000)
    np.testing.assert_allclose(data.X.cov(), data.covariance, atol=0.06)
    np.testing.assert_array_equal(data.X["x2:x7"], data.X["x2"] * data.X["x7"])
    assert [group[0] for group in data.groups["hierarchy"] if "x2:x7" in group] == [
        *("x2", "x7", "x2:x7")
    ]


def test_split_levels_only_subdivides():
    base = make_clusterlearn(2000, q=3, r1=1, r2=2)
    split = make_split_levels(3, base=base)
    for name in base.X:
        assert split.X[name].nunique() == 12
        assert (split.X[name].str.split("-").str[0] == base.X[name].astype(str)).all()
    assert np.array_equal(split.y, base.y) and base.X["x1"].nunique() == 4


def test_insurance_has_ten_clustered_factors_and_unit_variances():
    base = make_scope(5000, dimension="high")
    base.X["age"] = np.linspace(0, 1, 5000)
    data = make_insurance(base=base)
    clusters = [data.coef[name].nunique() for name in data.categorical if data.coef[name].any()]
    assert clusters == [3] * 10 and data.coef["age"] != 0
    assert data.signal.var() == pytest.approx(1) and data.y.var() == pytest.approx(2, rel=0.06)


def test_split_partitions_the_rows_and_can_drop_unseen_levels():
    data = make_clusterlearn(300, q=3)
    train, validation, test = data.split(40, 60)
    assert np.array_equal(np.r_[train.y, validation.y, test.y], data.y)
    shuffled = data.split(40, 60, seed=1)
    assert sorted(np.concatenate([part.y for part in shuffled])) == sorted(data.y)
    assert not np.array_equal(shuffled.train.y, train.y)
    seen = test.X.apply(lambda column: column.isin(train.X[column.name])).all(axis=1)
    assert not seen.all()
    assert np.array_equal(data.split(40, 60, drop_unseen=True).test.signal, test.signal[seen])
    assert train.problem().n_rows == 40


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make_clusterlearn(0), "n must be"),
        (lambda: make_clusterlearn(q=2, q_s=3), "q_s = 3"),
        (lambda: make_clusterlearn(r1=0, r2=0), "number of levels"),
        (lambda: make_clusterlearn(rho=1.5), "rho"),
        (lambda: make_clusterlearn(sigma=np.nan), "sigma"),
        (lambda: make_clusterlearn(pattern="H.3"), "'H.1'"),
        (lambda: make_clusterlearn(seed=-1), "seed"),
        (lambda: make_scope(setting=4), "setting must be one of 1, 2, 3,"),
        (lambda: make_scope(sigma2=-1), "sigma2"),
        (lambda: make_cap_grouping(experiment=0), "experiment"),
        (lambda: make_insurance(base=make_scope_univariate()), "10 factors"),
        (lambda: make_scope_univariate().split(15, 15), "from 20"),
        (lambda: get_dataset("bikes"), "'bike'"),
        (lambda: get_dataset("scope", rows=5), "not 'rows'"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    "name",
    ["clusterlearn", "scope", "scope_univariate", "cap_grouping", "cap_wavelet", "cap_anova"],
)
def test_a_signal_to_noise_ratio_sets_the_noise_and_nothing_else(name):
    data, plain = (datasets.get_dataset(name, n=20_000, **more) for more in ({"snr": 3}, {}))
    assert np.array_equal(data.signal, plain.signal)
    assert data.signal.var() / (data.y - data.signal).var() == pytest.approx(3, rel=0.04)
    assert data.sigma**2 == pytest.approx(data.signal.var() / 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"snr": 0}, "positive"),
        ({"snr": 1, "sigma2": 1}, "not both"),
        ({"n_levels": 1}, "n_levels"),
    ],
)
def test_a_bad_ratio_or_number_of_levels_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        datasets.make_scope(**arguments)


def test_scope_s_clusters_keep_their_shares_of_more_levels():
    data = datasets.make_scope(n=5000, n_levels=240)
    assert data.coef["x1"].value_counts().sort_index().tolist() == [100, 40, 100]
    assert data.X["x10"].nunique() == 240
