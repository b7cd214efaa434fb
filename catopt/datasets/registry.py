"""Every generator and loader by name, for study files."""

import inspect
from collections.abc import Callable
from typing import Any

from catopt.datasets import fusion, grouped, real, semisynthetic
from catopt.datasets.dataset import Dataset, choose

#: Those with an argument `n` draw that many fresh rows. The others have a fixed set of rows.
DATASETS: dict[str, Callable[..., Dataset]] = {
    "clusterlearn": fusion.make_clusterlearn,
    "scope": fusion.make_scope,
    "scope_univariate": fusion.make_scope_univariate,
    "cap_grouping": grouped.make_cap_grouping,
    "cap_wavelet": grouped.make_cap_wavelet,
    "cap_anova": grouped.make_cap_anova,
    "split_levels": semisynthetic.make_split_levels,
    "insurance": semisynthetic.make_insurance,
    "adult": real.load_adult,
    "amazon": real.load_amazon,
    "bike": real.load_bike,
    "flare": real.load_flare,
    "prudential": real.load_prudential,
}


def get_dataset(name: str, seed: int = 0, **arguments: Any) -> Dataset:
    """Call a generator or loader by its name.

    Parameters
    ----------
    name : str
        A key of `DATASETS`: the function's name without `make_` or `load_`.
    seed : int, default 0
        Reaches only the functions that draw at random.
    **arguments
        The function's other arguments.

    Returns
    -------
    Dataset
        What the function returns.
    """
    source = choose("the data set", name, DATASETS)
    accepted = dict(inspect.signature(source).parameters)
    for argument in arguments:
        choose(f"an argument of {name!r}", argument, {"seed": None} | accepted)
    return source(**arguments, **({"seed": seed} if "seed" in accepted else {}))
