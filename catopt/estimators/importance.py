"""How much each input column matters."""

import numpy as np

from catopt.model.families import Vector
from catopt.model.solution import Solution


def importances(solution: Solution) -> Vector:
    """The standard deviation of each input column's effect over the training rows.

    A version 1 file holds no deviations of numeric columns, and then they count as 1. A derived
    factor counts for all its sources.
    """
    schema, layout = solution.schema, solution.layout
    found = dict.fromkeys(schema.columns, 0.0)
    for term, factor in enumerate(schema.factors):
        values, level_weights = (
            solution.beta[layout.span(term)],
            layout.level_weights[layout.span(term)],
        )
        values = values - values[0]  # so that one cluster gives exactly zero
        for column in factor.sources or (factor.name,):
            found[column] += float(np.sqrt((values - values @ level_weights) ** 2 @ level_weights))
    slopes = np.abs(solution.beta[layout.n_levels :])
    deviations = 1.0 if layout.deviations is None else layout.deviations
    found.update(zip(schema.numeric, slopes * deviations, strict=True))
    return np.array(list(found.values()))
