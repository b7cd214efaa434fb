"""A table and a response, encoded once for every solver."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from catopt.data import frames, vectors
from catopt.data.derived import DerivedKeywords
from catopt.data.learning import learn_schema
from catopt.data.schema import Encoded, Factor, Schema
from catopt.errors import InputError, option
from catopt.kernels import rows
from catopt.model import offsets
from catopt.model.design import Design, Moments, centre
from catopt.model.families import Family, Vector, as_family
from catopt.model.layout import SPREAD, Layout
from catopt.model.pooling import Patterns, find_patterns, patterns_of_part, pool
from catopt.model.shapes import ShapeKeywords
from catopt.model.tallies import tally

# Squares of the data, and products of those, must neither overflow nor vanish.
MAX_MAGNITUDE = 1e60
# Left out of copies and pickles.
_CACHED = ("moments", "target", "standardized", "unshaped", "null_deviance", "_patterns", "_pooled")


class Problem:
    """The data of a fit, encoded once for every solver.

    Parameters
    ----------
    X : data frame or array
        From pandas, polars or NumPy. Text, category and boolean columns are factors.
    y : array-like
        The response, matched to the rows by position.
    categorical : list or "all", optional
        More columns to treat as factors, by name or position.
    family : str or Tweedie, default "gaussian"
        "gaussian", "binomial", "poisson", "gamma" or "tweedie". A binomial response is two
        classes, or proportions whose trials are the weights.
    sample_weight : array-like, optional
        Non-negative weights. Rows of weight zero are dropped.
    offset : array-like, optional
        Added to the linear predictor, such as the log of an exposure. Under a log or logit link,
        rows at log(0) = -inf must have no events, and are dropped.
    baseline : mapping, optional
        {factor: level}, for levels whose coefficient is held at zero.
    unpenalized : list, optional
        Columns that no penalty applies to.
    nested : mapping, optional
        {child: parent}, for factors whose levels subdivide another's. Only `Scope` takes
        them.
    crossed : list of lists, optional
        Sets of columns, each replaced by one factor "a:b" of their combinations.
    ordered : list or mapping, optional
        Columns whose levels fuse only with their neighbours, into bands. Numbers, dates and
        categories have their own order. For text, give {column: its levels in order}.
    monotone : mapping, optional
        {column: "increasing" or "decreasing"}. These columns are ordered too.
    max_clusters : int or mapping, optional
        The most clusters, or bands, of every penalised factor or of those that are named.
    min_share : float or mapping, optional
        The least share of the weight in each band, of every ordered factor or of those that
        are named.
    interactions : list, optional
        Pairs of columns, whose cells become one more factor "a:b". An ordered column enters by four
        even bands, unless a pair is given as {column: the values where its bands start, or True}.
    prefixes : mapping, optional
        {column: numbers of leading characters}, each of which becomes one more factor.
    special : mapping, optional
        {column: values that stand outside its order}. These columns are ordered.

    Examples
    --------
    >>> import catopt
    >>> shops, sales = [["a"], ["a"], ["b"], ["b"], ["c"], ["c"]], [1.0, 1.2, 1.1, 1.3, 5.0, 5.2]
    >>> problem = catopt.Problem(shops, sales)
    >>> problem
    Problem(6 rows, 1 factors with 3 levels, 0 numeric columns, family='gaussian')
    """

    #: The columns as they were given, if these are scaled. Scaling can make two values equal.
    _given: Encoded | None = None
    _scales: Vector | float = 1.0
    #: What the table calls the weights. The reader of a file marks its frame if they are.
    _weights_are_exposure = False

    def __init__(
        self,
        X: Any,
        y: Any,
        categorical: Any = None,
        family: str | Family = "gaussian",
        sample_weight: Any = None,
        offset: Any = None,
        *,
        baseline: Mapping[Any, Any] | None = None,
        unpenalized: Sequence[Hashable] | None = None,
        nested: Mapping[Any, Hashable] | None = None,
        crossed: Sequence[Sequence[Hashable]] | None = None,
        ordered: Any = None,
        monotone: Mapping[Any, str] | None = None,
        max_clusters: int | Mapping[Any, int] | None = None,
        min_share: float | Mapping[Any, float] | None = None,
        interactions: Sequence[Any] | None = None,
        prefixes: Mapping[Any, Any] | None = None,
        special: Mapping[Any, Any] | None = None,
    ) -> None:
        self.family = as_family(family)
        directions = monotone.values() if isinstance(monotone, Mapping) else [monotone]
        if any(isinstance(own, str) and own == "auto" for own in directions):
            raise InputError(
                f"{option('monotone')} 'auto' is for a tuned model: give the direction"
            )
        for name, given in (("baseline", baseline), ("nested", nested), ("monotone", monotone)):
            if given is not None and not isinstance(given, Mapping):
                raise InputError(f"{name} must be a dict keyed by column, not {given!r}")
        self.baseline, self.nested = dict(baseline or {}), dict(nested or {})
        self.shape_keywords = ShapeKeywords(
            *map(copy.copy, (ordered, monotone, max_clusters, min_share))
        )
        names: Any = () if unpenalized is None else unpenalized
        self.unpenalized = tuple(names) if pd.api.types.is_list_like(names) else (names,)

        if isinstance(X, pd.DataFrame) and sample_weight is not None:
            self._weights_are_exposure = bool(X.attrs.get("weights_are_exposure"))
        n_rows = vectors.count_rows(X := frames.as_table(X))
        weights = np.broadcast_to(1.0, n_rows)
        if sample_weight is not None:
            weights = vectors.weight_vector(sample_weight, n_rows)
        #: Which rows of the input have a positive weight and exposure, or None if all do.
        self.kept = None if weights.all() else weights > 0
        labelled = self.family.classes_of(y, n_rows, self.kept, sample_weight is not None)
        if offset is not None:
            offset = offsets.read_offset(offset, self.family, n_rows, self.kept)
            if offset.min() == -np.inf:
                events = (
                    labelled[0] if labelled else vectors.numeric_vector(y, "y", n_rows, self.kept)
                )
                weights = offsets.exposed_weights(weights, offset, events)
                self.kept = weights > 0
        keep = slice(None) if self.kept is None else self.kept
        #: The labels that are coded 0 and 1, if the responses are classes.
        self.classes: tuple[Any, ...] | None
        y, self.classes = labelled or (self.family.read(y, n_rows, self.kept), None)
        derived = DerivedKeywords(crossed or None, interactions, prefixes, special)._asdict()
        monotone_names = [*(monotone or ())]
        schema, data = learn_schema(X, categorical, self.kept, ordered, monotone_names, **derived)
        # Copies, so that a later change to the caller's arrays cannot stale the cached moments.
        offset = None if offset is None else np.array(offset[keep])
        weights = weights[keep] if sample_weight is None else np.array(weights[keep])
        self._bind(schema, data, np.array(y[keep]), weights, offset)
        if offset is not None:
            offsets.check_logarithm(self.family, self.y, weights, offset)

    def _bind(
        self,
        schema: Schema,
        data: Encoded,
        y: Vector,
        weights: Vector,
        offset: Vector | None,
    ) -> None:
        self.schema, self.data, self.y, self.offset = schema, data, y, offset
        self._given, self._scales = None, 1.0
        self.raw_weights, self.total_weight = weights, float(weights.sum())
        #: The rows' weights, scaled to sum to one.
        self.weights = weights / self.total_weight
        for name, values in [("y", y), *zip(schema.numeric, data.numeric, strict=True)]:
            check_magnitude(name, values)
        if offset is not None:
            check_magnitude("offset", offset)
        if self.weights.min() < 1 / MAX_MAGNITUDE:
            raise InputError(f"sample_weight spans more than a factor of {MAX_MAGNITUDE:g}")
        layout = self._lay_out()
        self.design = Design.centred(data, layout.starts, self.weights)
        variances = np.einsum("ji,ji,i->j", self.design.numeric, self.design.numeric, self.weights)
        shares = layout.level_weights
        per_row = y, weights, offset, self._weights_are_exposure
        tallies = tally(data.codes, layout.starts, shares, self.family, *per_row)
        self.layout = replace(layout, deviations=np.sqrt(variances), tallies=tallies)

    def _lay_out(self) -> Layout:
        schema, n_factors = self.schema, len(self.schema.factors)
        sizes = [len(factor.levels) for factor in schema.factors] + [1] * len(schema.numeric)
        starts = np.cumsum([0, *sizes], dtype=np.int64)
        level_weights = np.zeros(starts[n_factors])
        rows.level_sums(self.data.codes, starts, self.weights, level_weights)
        penalized = np.ones(len(sizes), dtype=np.bool_)
        penalized[[schema.position(column) for column in self.unpenalized]] = False
        pinned = np.full(n_factors, -1, dtype=np.int64)
        for column, level in self.baseline.items():
            factor = factor_position(schema, column, "baseline")
            pinned[factor] = schema.factors[factor].code(level)
        parents = dict(self._parent_codes(child) for child in self.nested)
        if any(pinned[child] >= 0 for child in parents):
            raise InputError("a nested factor sums to zero within each parent: it has no baseline")
        shapes = self.shape_keywords.decode(schema, penalized)
        return Layout(
            schema.names, starts, n_factors, level_weights, penalized, pinned, parents, None, shapes
        )

    def _parent_codes(self, child: Hashable) -> tuple[int, NDArray[np.int64]]:
        ancestor = parent = self.nested[child]
        for _ in self.nested:
            if ancestor == child:
                raise InputError(f"nested has a cycle through {child!r}")
            ancestor = self.nested.get(ancestor)
        inner, outer = (factor_position(self.schema, c, "nested") for c in (child, parent))
        codes, levels = self.data.codes, self.schema.factors[inner].levels
        parent_codes = np.zeros(len(levels), dtype=np.int64)
        parent_codes[codes[inner]] = codes[outer]
        strays = np.flatnonzero(parent_codes[codes[inner]] != codes[outer])
        if len(strays):
            raise InputError(
                f"{child!r} is not nested in {parent!r}: its level "
                f"{levels[codes[inner, strays[0]]]!r} occurs under several levels of {parent!r}"
            )
        return inner, parent_codes

    @property
    def n_rows(self) -> int:
        """The number of rows with a positive weight."""
        return len(self.y)

    def split(self, train: NDArray[Any], test: NDArray[Any]) -> tuple["Problem", Encoded]:
        """The problem on the rows `train`, and the rows `test` encoded for its solutions."""
        inside, outside = self.data.take(train), self.data.take(test)
        schema, recodings = self.schema.narrowed(inside)
        for factor, (whole, kept) in enumerate(
            zip(self.schema.factors, schema.factors, strict=True)
        ):
            if whole is kept:
                continue
            recoding = recodings[factor] if whole.order is None else kept.place(whole.levels)
            for codes in (inside.codes[factor], outside.codes[factor]):
                codes[:] = recoding[codes]
        part = copy.copy(self)
        part.kept = None
        # A fold that loses a baseline level cannot hold it at zero.
        part.baseline = {
            schema.factors[factor].name: self.schema.factors[factor].levels[level]
            for factor, level in enumerate(self.layout.pinned)
            if level >= 0 and recodings[factor][level] >= 0
        }
        offset = None if self.offset is None else self.offset[train]
        part._bind(schema, inside, self.y[train], self.raw_weights[train], offset)
        if "_patterns" in vars(self):
            part._patterns = patterns_of_part(self._patterns, train)
        return part, outside

    def revised(self, y: Vector | None = None, weights: Vector | None = None) -> "Problem":
        """The same rows and levels, with other responses or positive weights."""
        other = copy.copy(self)
        y, weights = self.y if y is None else y, self.raw_weights if weights is None else weights
        other._bind(self.schema, self.data, y, weights, self.offset)
        return other

    def with_factors(self, factors: Sequence[Factor], codes: Any) -> "Problem":
        """The same rows and numeric columns. A factor that is gone takes its roles with it."""
        other, schema = copy.copy(self), replace(self.schema, factors=tuple(factors))
        data = Encoded(np.ascontiguousarray(codes, np.int32), self.data.numeric)
        other.unpenalized = tuple(name for name in self.unpenalized if name in schema.names)
        gone = set(self.schema.names) - set(schema.names)
        other.baseline = _without(gone, self.baseline)
        other.shape_keywords = ShapeKeywords(*(_without(gone, own) for own in self.shape_keywords))
        other._bind(schema, data, self.y, self.raw_weights, self.offset)
        return other

    @cached_property
    def data(self) -> Encoded:
        """The encoded columns. Scaled ones are made on request: descent needs only `design`."""
        assert self._given is not None
        return Encoded(self._given.codes, (self._given.numeric.T / self._scales).T)

    @cached_property
    def standardized(self) -> "Problem":
        """The problem whose numeric coefficients are those that a standardising penalty sees."""
        layout, design, other = self.layout, self.design, copy.copy(self)
        scales = layout.standard_scales[layout.n_levels :]
        other._given, other._scales = self._given or self.data, self._scales * scales
        vars(other).pop("data", None)
        # Centred first, or a column far from zero would lose digits.
        numeric = design.numeric / scales[:, None]
        other.design = replace(design, numeric=numeric, centres=design.centres / scales)
        other.layout = replace(
            layout, deviations=np.where(design.numeric.any(axis=1), 1 / SPREAD, 0)
        )
        return other

    @cached_property
    def unshaped(self) -> "Problem":
        """The problem in which any levels may fuse, in any way. It is for fits to start from."""
        if not self.layout.shapes:
            return self
        other = copy.copy(self)
        other.shape_keywords = ShapeKeywords()
        factors = tuple(replace(factor, order=None) for factor in self.schema.factors)
        other.schema = replace(self.schema, factors=factors)
        other.layout = replace(self.layout, shapes={})
        return other

    @cached_property
    def _patterns(self) -> Patterns:
        data = self._given or self.data
        return find_patterns([*data.codes, *data.numeric], self.n_rows)

    @cached_property
    def _pooled(self) -> "Problem | None":
        pools = pool(self._patterns, self.family, self.y, self.raw_weights, self.offset)
        if pools is None:
            return None
        part, design = copy.copy(self), self.design
        part._given = self._given and self._given.take(pools.examples)
        part.data, part.y, part.offset = self.data.take(pools.examples), pools.y, pools.offset
        part.raw_weights, part.weights = pools.weights, pools.weights / self.total_weight
        numeric = design.numeric.take(pools.examples, axis=1)
        part.design = replace(design, codes=part.data.codes, numeric=numeric)
        return part

    def pooled(self) -> "Problem":
        """One row for each distinct row, with the same layout. Its loss differs by a constant."""
        return self._pooled or self

    @cached_property
    def target(self) -> tuple[Vector, float]:
        """For squared loss: y − offset with its mean removed, and that mean."""
        values = self.y if self.offset is None else self.y - self.offset
        centred, mean = centre(values, self.weights)
        return centred, float(mean)

    @cached_property
    def moments(self) -> Moments:
        """For squared loss: all that the solvers need of the rows."""
        centred = self.target[0]
        weighted = self.weights * centred
        sums = np.append(self.layout.level_weights, self.design.numeric @ self.weights)
        gram = self.design.gram(self.weights, sums)
        return Moments(gram, self.design.transposed_times(weighted), float(weighted @ centred))

    def loss(self, eta: Vector) -> float:
        """The family's mean loss at these linear predictors."""
        return float(self.family.losses(self.y, eta) @ self.weights)

    def with_offset(self, eta: Vector) -> Vector:
        return eta if self.offset is None else eta + self.offset

    def predictor(self, beta: Vector, intercept: float) -> Vector:
        """Each row's linear predictor, with the offset. `intercept` is for centred columns."""
        return self.with_offset(self.design.times(beta) + intercept)

    def gradient(self, mean: Vector) -> Vector:
        """The derivative of the mean loss in each row's predictor, at these expected responses."""
        return self.weights * self.family.gradient(self.y, mean)

    def best_intercept(self, beta: Vector | None = None, margin: float = 1e-9) -> float:
        """For centred numeric columns. See `Family.null_intercept`."""
        if self.family.is_least_squares:
            layout = self.layout
            shift = (
                0.0 if beta is None else float(layout.level_weights.dot(beta[: layout.n_levels]))
            )
            return self.target[1] - shift
        offset = self.offset if beta is None else self.predictor(beta, 0.0)
        return self.family.null_intercept(self.y, self.weights, offset, margin)

    @cached_property
    def null_deviance(self) -> float:
        """The mean deviance of the intercept alone."""
        eta = self.with_offset(np.full(self.n_rows, self.best_intercept()))
        return float(self.family.deviances(self.y, eta) @ self.weights)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _CACHED}

    @property
    def is_tall(self) -> bool:
        """Whether a product with the Gram matrix is cheaper than a pass over the rows."""
        size, n_numeric = self.layout.size, len(self.design.numeric)
        # Making it takes as long as one pass for every two numeric columns.
        return (
            size <= 4000 and n_numeric <= 500 and size**2 <= 2 * self.n_rows * self.layout.n_terms
        )

    def __repr__(self) -> str:
        layout = self.layout
        return (
            f"Problem({self.n_rows:,} rows, {layout.n_factors} factors with {layout.n_levels:,} "
            f"levels, {len(self.schema.numeric)} numeric columns, family={self.family.name!r})"
        )


def _without(columns: set[Hashable], given: Any) -> Any:
    return (
        {k: v for k, v in given.items() if k not in columns}
        if isinstance(given, Mapping)
        else given
    )


def factor_position(schema: Schema, column: Hashable, argument: str) -> int:
    position = schema.position(column)
    if position >= len(schema.factors):
        raise InputError(f"{argument} names {column!r}, which is numeric: list it in categorical")
    return position


def check_magnitude(name: Hashable, values: Vector) -> None:
    largest = max(values.max(), -values.min())
    if largest > MAX_MAGNITUDE or 0 < largest < 1 / MAX_MAGNITUDE:
        raise InputError(
            f"{name!r} has magnitude {largest:.3g}, outside {1 / MAX_MAGNITUDE:g} to "
            f"{MAX_MAGNITUDE:g}: rescale it"
        )


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a catopt.Problem, not {type(problem).__name__}")
