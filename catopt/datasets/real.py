"""The papers' real data sets, with the columns and rows that the papers use."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from catopt.datasets.dataset import Dataset, choose, generator
from catopt.datasets.files import kaggle_file, uci_file
from catopt.errors import InputError

_BIKE_FACTORS = ["season", "yr", "mnth", "hr", "holiday", "weekday", "workingday", "weathersit"]
_BIKE_NUMERIC = ["temp", "atemp", "hum", "windspeed"]
_ADULT_COLUMNS = [
    *("age", "workclass", "fnlwgt", "education", "education_num", "marital_status", "occupation"),
    *("relationship", "race", "sex", "capital_gain", "capital_loss", "hours_per_week"),
    *("native_country", "income"),
]
_ADULT_FACTORS = [
    *("workclass", "education", "marital_status", "occupation", "relationship", "race", "sex"),
    "native_country",
]
_FLARE_FACTORS = [
    *("zurich_class", "spot_size", "spot_distribution", "activity", "evolution"),
    *("previous_activity", "historically_complex", "became_complex", "area", "largest_spot_area"),
]
_PRUDENTIAL_NUMERIC = ["Product_Info_4", "Ins_Age", "Ht", "Wt", "BMI"]


def load_bike(features: Sequence[str] | None = None) -> Dataset:
    """UCI Bike Sharing: hourly rentals, from eight factors and four numeric columns.

    The data come from the folder that the environment variable CATOPT_DATA names, or else are
    downloaded and cached.

    Parameters
    ----------
    features : sequence of str, optional
        The columns to keep. By default, all.

    Returns
    -------
    Dataset
        17,379 rows, of the Gaussian family.
    """
    columns = _BIKE_FACTORS + _BIKE_NUMERIC
    table = _read(uci_file("bike/hour.csv"), [*columns, "cnt"])
    dataset = _assemble(table, _BIKE_FACTORS, _BIKE_NUMERIC, table["cnt"])
    if features is None:
        return dataset
    features = [features] if isinstance(features, str) else list(features)
    for feature in features:
        choose("a feature", feature, dict.fromkeys(columns))
    return replace(dataset, X=dataset.X[features])


def load_adult() -> Dataset:
    """UCI Adult: whether income exceeds $50,000, from eight factors, age and hours of work.

    The data come from the folder that the environment variable CATOPT_DATA names, or else are
    downloaded and cached.

    Returns
    -------
    Dataset
        The 45,222 complete rows of both files, of the binomial family.
    """
    numeric, text = ["age", "hours_per_week"], [*_ADULT_FACTORS, "income"]
    # As strings, the cells would take more memory than a fit does.
    dtypes = dict.fromkeys(text, "category") | dict.fromkeys(numeric, "float64")
    options = {"names": _ADULT_COLUMNS, "skipinitialspace": True, "na_values": "?", "comment": "|"}
    parts = []
    for path in (uci_file("adult/adult.data"), uci_file("adult/adult.test")):
        parts.append(_read(path, [], dtype=dtypes, **options).dropna())
        if parts[-1].empty:
            raise InputError(f"{path} is not the expected file: it has no complete row")
    table = pd.concat([part[numeric] for part in parts], ignore_index=True)
    for name in text:
        both = union_categoricals([part[name] for part in parts], sort_categories=True)
        table[name] = both.remove_unused_categories()
    rich = table["income"].str.startswith(">")
    return _assemble(table, _ADULT_FACTORS, numeric, rich, "binomial")


def load_flare() -> Dataset:
    """UCI Solar Flare: the number of common flares in a day, from ten factors.

    The data come from the folder that the environment variable CATOPT_DATA names, or else are
    downloaded and cached.

    Returns
    -------
    Dataset
        The 1,389 rows of both files, of the Gaussian family.
    """
    options = {"names": [*_FLARE_FACTORS, "common", "moderate", "severe"], "sep": r"\s+"}
    parts = [_read(uci_file(f"flare/flare.data{n}"), [], skiprows=1, **options) for n in (1, 2)]
    table = pd.concat(parts)
    return _assemble(table, _FLARE_FACTORS, [], table["common"])


def load_amazon(balanced: bool = False, seed: int = 0) -> Dataset:
    """Kaggle's Amazon Employee Access: whether access is granted, from nine factors.

    Get the file from Kaggle, and save it as amazon/train.csv in the folder that the environment
    variable CATOPT_DATA names.

    Parameters
    ----------
    balanced : bool, default False
        Sample the larger class down to the size of the smaller.
    seed : int, default 0
        Seeds that sample.

    Returns
    -------
    Dataset
        Of the binomial family. It has 32,769 rows before balancing.
    """
    table = _read(kaggle_file("Amazon Employee Access Challenge", "amazon/train.csv"), ["ACTION"])
    factors = list(table.columns.drop("ACTION"))
    dataset = _assemble(table, factors, [], table["ACTION"], "binomial")
    return _balance(dataset, seed) if balanced else dataset


def load_prudential(keywords: bool = True, balanced: bool = False, seed: int = 0) -> Dataset:
    """Kaggle's Prudential Life Insurance: whether the risk is in the top four of eight levels.

    Columns with missing values are left out, which leaves 108 factors and five numeric columns. Get
    the file from Kaggle, and save it as prudential/train.csv in the folder that the environment
    variable CATOPT_DATA names.

    Parameters
    ----------
    keywords : bool, default True
        Keep the 48 medical keywords.
    balanced : bool, default False
        Sample the larger class down to the size of the smaller.
    seed : int, default 0
        Seeds that sample.

    Returns
    -------
    Dataset
        Of the binomial family. The full file has 59,381 rows before balancing.
    """
    names = "prudential/train.csv", "prudential/prudential_subset.csv.gz"
    path = kaggle_file("Prudential Life Insurance Assessment", *names)
    table = _read(path, [*_PRUDENTIAL_NUMERIC, "Response"])
    factors = [
        name
        for name in table.dropna(axis="columns")
        if name not in ("Id", "Response", *_PRUDENTIAL_NUMERIC)
        and (keywords or not name.startswith("Medical_Keyword"))
    ]
    dataset = _assemble(table, factors, _PRUDENTIAL_NUMERIC, table["Response"] > 4, "binomial")
    return _balance(dataset, seed) if balanced else dataset


def _read(path: Path, required: list[str], **options: Any) -> pd.DataFrame:
    try:
        table = pd.read_csv(path, **options)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read {path}: {error}") from error
    if missing := [name for name in required if name not in table]:
        raise InputError(f"{path} is not the expected file: it has no column {missing[0]!r}")
    return table


def _assemble(
    table: pd.DataFrame,
    factors: list[str],
    numeric: list[str],
    y: pd.Series,
    family: str = "gaussian",
) -> Dataset:
    dtypes = dict.fromkeys(factors, "category") | dict.fromkeys(numeric, "float64")
    X = table[factors + numeric].astype(dtypes).reset_index(drop=True)
    return Dataset(X, y.to_numpy(np.float64, copy=True), family)


def _balance(dataset: Dataset, seed: int) -> Dataset:
    smaller, larger = sorted((np.flatnonzero(dataset.y == label) for label in (0, 1)), key=len)
    sample = generator(seed).choice(larger, len(smaller), replace=False)
    return dataset.take(np.sort(np.concatenate([smaller, sample])))
