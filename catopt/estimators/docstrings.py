"""The estimators' parameters and attributes, written once and shown in each one's docstring."""

import inspect
import textwrap
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T", bound=type)

# An entry is a name and its type, and then its description. Attributes end in an underscore.
_SHARED = """
family : str or Tweedie
    "gaussian", "poisson", "gamma", "tweedie", or "binomial" for proportions with their trials as
    weights.
categorical : list or "all"
    More columns to treat as factors, by name or position.
baseline : mapping
    {factor: level}, for levels whose coefficient is held at zero.
unseen : {"mean", "error"}
    A new level gets its factor's mean effect, with a warning, or raises `InputError`.
cv : int, splitter or iterable
    A number of shuffled folds, a scikit-learn splitter, or (train, test) pairs.
criterion : {"aic", "aicc", "bic", "ebic"}
    Select by this instead of by `cv`.
scoring : {"deviance", "absolute_error", "misclassification"}
    The held-out loss.
one_se : bool
    Take the most penalised candidate within a standard error of the best.
patience : int or None
    End a path that is clearly worse this many fits after its best. None never does.
n_jobs : int
    Threads for tuning; -1 is one per core.
random_state : int
    Seeds the folds and the search.
solution_ : Solution
    The fit.
penalty_, intercept_ : as in Solution
    Its penalty and intercept.
best_params_ : dict
    The penalty's parameters, fixed or chosen, any columns that became factors, and any pairs and
    directions that were chosen. They can be given to a new estimator.
tuning_results_ : pandas.DataFrame or None
    One row for each candidate, as in `Tuning.table`. None if nothing was tuned.
tuning_measure_ : str or None
    What that table's `score` holds.
metadata_ : dict
    What was passed to `save`, on a loaded model.
"""
FUSION_ENTRIES = """
lam : float, sequence or None
    The main penalty. The larger it is, the fewer the clusters.
lam0 : float, sequence or None
    The price of each level, or numeric column, whose coefficient is not zero.
ridge : float, sequence, None or "auto"
    The price of a squared coefficient. "auto" is 0 if `lam` and `lam0` are both fixed, and is tuned
    otherwise, with a multiplier for each column.
gamma : float, sequence, None or "auto"
    The concavity: the smaller it is, the less large gaps are shrunk. "auto" is 8. When `lam` is
    tuned, it is divided by the loss's curvature for Tweedie responses and for summed counts.
lasso : float, sequence or None
    Numeric columns pay this times the size of their coefficient.
grid : int
    Solve factors of more levels than this approximately, on this many values.
nested : mapping
    {child: parent}, for factors whose levels subdivide another's.
numeric : list
    Columns of whole numbers that are to keep a slope. In a tuned fit with no `categorical`, any
    other becomes a factor if it plainly acts as one.
unpenalized : list
    Columns that no penalty applies to.
crossed : list of lists
    Sets of columns, each replaced by one factor "a:b" of their combinations.
ordered : list or mapping
    Columns whose levels fuse only with their neighbours, into bands. Numbers, dates and categories
    have their own order, and blanks are the missing level. For text, give {column: its levels}.
multipliers : mapping
    Gives columns their own prices, as in `L0Fusion`.
monotone : mapping or "auto"
    {column: "increasing", "decreasing" or "auto"}. These columns are ordered too. "auto" chooses
    the direction, and alone it does so for every ordered column.
special : mapping
    {column: values that stand outside its order}, such as -9 for "no record". These columns are
    ordered.
interactions : list or "auto"
    Pairs of columns, whose cells become one more factor "a:b" beside them. An ordered column enters
    by its bands in an additive fit. "auto" finds the pairs that predict held-out rows better.
prefixes : mapping
    {column: numbers of leading characters}, each of which adds a factor, such as "zip[:2]".
max_clusters : int or mapping
    The most clusters, or bands, of every penalised factor or of those that are named.
min_share : float or mapping
    The least share of the weight in each band, of every ordered factor or of those that are named.
algorithm : {"auto", "search", "descent", "paper", "exact"}
    That of `solve`, for the final fit. "auto" is "search" at fixed parameters, and after tuning
    keeps the clusters of the path's fit. Paths use descent, or else "paper". "exact" certifies
    every fit, of the folds too.
time_limit : float or None
    In seconds, for all the searches of "exact" together.
n_unclosed_ : int or None
    With "exact", how many fits were not proved optimal. It is not saved.
certificate_ : Certificate or None
    With "exact", that of the final fit. It is not saved.
n_lams : int
    The length of each automatic path. By default it follows from the data.
standardize : bool or None
    Charge each numeric coefficient times twice its column's standard deviation. None does so if
    the values of the ridge or the lasso are picked here.
coef_ : dict
    {column: a Series by level, or a float}.
"""
CAP_ENTRIES = """
lam : float, sequence or None
    The penalty's strength.
groups : list of lists, or mapping
    Column names or positions. A factor stands for all its levels. Groups may overlap, and a column
    in no group is unpenalised.
norm : float, sequence or mapping
    From 1 to inf: one for all groups, one for each, or {group name: norm}.
group_weights : float, sequence, mapping or "sqrt"
    Given like `norm`, and 1 by default. "sqrt" is the root of each group's size.
standardize : bool, "numeric" or None
    Charge each coefficient times its column's standard deviation. "numeric" scales the numeric
    columns alone, by two deviations. None is "numeric" if `lam` is None, and otherwise False.
overall_norm : float
    The power of each group's norm. Above 1 no group is exactly zero.
algorithm : {"auto", "descent", "exact", "blasso"}
    As for `catopt.cap.solve_path`.
tol : float
    The final fit ends at a duality gap of this share of the objective.
n_lams : int
    The number of automatic values, from the least `lam` that empties the model.
lam_ratio : float
    The last automatic value over the first. Tuning stops earlier once the score has turned.
align : {"lam", "penalty"}
    What the folds' fits share in cross-validation: `lam`, or the penalty's value as in the paper.
coef_ : ndarray
    In the order of the input's columns. A factor has an entry for each of its levels, in sorted
    order. `solution_.coef` has the same numbers by name.
lam_ : float
    The strength that was fitted.
duality_gap_ : float
    The objective is at most this far above the optimum.
"""


def documented(entries: str) -> Callable[[T], T]:
    """Add the sections Parameters and Attributes to a class's docstring, before its examples."""
    known: dict[str, list[str]] = {}
    for line in (_SHARED + entries).split("\n"):
        if line.startswith(" "):
            known[next(reversed(known))].append(line)
        elif line:
            known[line.partition(" : ")[0]] = [line]

    def add_sections(cls: T) -> T:
        lines = ["Parameters", "----------"]
        for name, parameter in inspect.signature(cls).parameters.items():
            heading, *description = known[name]
            lines += [f"{heading}, default {parameter.default!r}", *description]
        lines += ["", "Attributes", "----------"]
        lines += [line for name, entry in known.items() if name.endswith("_") for line in entry]
        opening, marker, examples = inspect.cleandoc(cls.__doc__ or "").partition("Examples\n")
        text = opening + "\n".join(lines) + f"\n\n{marker}{examples}\n"
        cls.__doc__ = textwrap.indent(text, "    ").lstrip()
        return cls

    return add_sections
