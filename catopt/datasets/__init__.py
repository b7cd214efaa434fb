"""The papers' simulations and real data sets."""

from catopt.datasets.dataset import Dataset, Split
from catopt.datasets.fusion import make_clusterlearn, make_scope, make_scope_univariate
from catopt.datasets.grouped import make_cap_anova, make_cap_grouping, make_cap_wavelet
from catopt.datasets.library import Instance, get_instance, instances
from catopt.datasets.real import load_adult, load_amazon, load_bike, load_flare, load_prudential
from catopt.datasets.registry import DATASETS, get_dataset
from catopt.datasets.semisynthetic import make_insurance, make_split_levels

__all__ = [
    "DATASETS",
    "Dataset",
    "Instance",
    "Split",
    "get_dataset",
    "get_instance",
    "instances",
    "load_adult",
    "load_amazon",
    "load_bike",
    "load_flare",
    "load_prudential",
    "make_cap_anova",
    "make_cap_grouping",
    "make_cap_wavelet",
    "make_clusterlearn",
    "make_insurance",
    "make_scope",
    "make_scope_univariate",
    "make_split_levels",
]
