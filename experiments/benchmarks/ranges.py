"""What the ranges of `stability` cover, on simulated data whose truth is known."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from tables import Row

import catopt
from catopt.heuristics.tuning.stability import SURE
from catopt.model.partitions import moved

N_LEVELS = 24
STEPS = np.repeat([-1.0, 0.0, 1.0], N_LEVELS // 3)


class Setting(NamedTuple):
    name: str
    effects: np.ndarray
    rows_per_level: int = 25
    rows_per_customer: int = 1
    gives_groups: bool = False


SETTINGS = [
    Setting("Three clusters, 1.5 apart", 1.5 * STEPS),
    Setting("Three clusters, 0.5 apart", 0.5 * STEPS),
    Setting("The same, with 5 rows a level", 0.5 * STEPS, 5),
    Setting("No clusters: evenly spread", np.linspace(-1, 1, N_LEVELS)),
    Setting("0.5 apart, 5 rows a customer", 0.5 * STEPS, 50, 5),
    Setting("The same, with `groups`", 0.5 * STEPS, 50, 5, True),
]


def _draw(
    setting: Setting, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """A customer has one level, and half of the noise's variance."""
    levels = np.repeat(np.arange(N_LEVELS), setting.rows_per_level)
    customers = np.arange(len(levels)) // setting.rows_per_customer
    noise = rng.normal(size=len(levels))[customers] + rng.normal(size=len(levels))
    y = setting.effects[levels] + noise / 2**0.5
    return pd.DataFrame({"level": pd.Categorical(levels)}), y, customers


def _one_table(setting: Setting, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    X, y, customers = _draw(setting, rng)
    groups = customers if setting.gives_groups else None
    model = catopt.ClusterLearnRegressor().fit(X, y, groups=groups)
    levels = model.stability(groups=groups, random_state=seed).levels("level")
    again = catopt.solve(catopt.Problem(*_draw(setting, rng)[:2]), model.penalty_)
    stays = ~moved(levels["cluster"].to_numpy(), again.labels(0), np.ones(N_LEVELS))
    is_sure = levels["stays"].to_numpy() >= SURE
    covered = ((levels["low"] <= setting.effects) & (setting.effects <= levels["high"])).mean()
    return [covered, is_sure.mean(), (stays & is_sure).mean(), (stays & ~is_sure).mean()]


def rows(n_tables: int = 100) -> Iterator[Row]:
    for setting in SETTINGS:
        found = np.array([_one_table(setting, seed) for seed in range(n_tables)])
        covered, sure, kept, kept_loose = found.mean(axis=0)
        error = found[:, 0].std(ddof=1) / n_tables**0.5
        yield {
            "truth": setting.name,
            "range holds the true effect": f"{covered:.0%} ({error:.1%})",
            "sure": f"{sure:.0%}",
            "sure, and stays in new data": f"{kept / sure:.0%}",
            "not sure, and stays": f"{kept_loose / (1 - sure):.0%}",
        }
