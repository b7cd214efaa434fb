"""A weighted least-squares loss with the intercept minimised out, as a Gram matrix or as rows."""

from libc.stdint cimport int64_t

from catopt.kernels.passes cimport gather_add, scatter_add


cdef class Quadratic:
    """Tracks the gradient as coefficients move, one term at a time."""

    def __init__(
        self, const int64_t[::1] starts, Py_ssize_t n_factors, const double[::1] diagonal,
        double total_weight, double loss_at_zero,
    ):
        self.n_factors, self.n_terms, self.size = n_factors, len(starts) - 1, len(diagonal)
        self.starts.assign(&starts[0], &starts[0] + len(starts))
        if self.size:
            self.diagonal.assign(&diagonal[0], &diagonal[0] + self.size)
        self.pulls.resize(self.size)
        self.total_weight, self.loss_at_zero = total_weight, loss_at_zero

    cdef void reset(self) noexcept nogil:
        """Put every coefficient at zero."""

    cdef const double* pull(self, Py_ssize_t term) noexcept nogil:
        """XᵀW·residual for the term's columns."""
        return &self.pulls[self.starts[term]]

    cdef void move(self, Py_ssize_t term, const double* change) noexcept nogil:
        """Add `change` to the term's coefficients."""

    cdef void multiply(
        self, vector[int]& terms, const double* direction, double* product
    ) noexcept nogil:
        """The Gram matrix times `direction`, both restricted to `terms` (which ascend)."""


cdef inline void add_multiple(
    double* total, const double* values, double factor, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(count):
        total[k] += factor * values[k]


cdef class GramQuadratic(Quadratic):
    """For many rows and few levels: after the cross-tabulation, the rows are never read again."""

    cdef const double[:, ::1] gram
    cdef const double[::1] cross

    def __init__(self, starts, n_factors, diagonal, total_weight, loss_at_zero, gram, cross):
        super().__init__(starts, n_factors, diagonal, total_weight, loss_at_zero)
        self.gram, self.cross = gram, cross

    cdef void reset(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.size):
            self.pulls[k] = self.cross[k]

    cdef void move(self, Py_ssize_t term, const double* change) noexcept nogil:
        cdef Py_ssize_t k, first = self.starts[term]
        for k in range(self.starts[term + 1] - first):
            if change[k] != 0:
                add_multiple(self.pulls.data(), &self.gram[first + k, 0], -change[k], self.size)

    cdef void multiply(
        self, vector[int]& terms, const double* direction, double* product
    ) noexcept nogil:
        cdef Py_ssize_t k, first = self.starts[terms.front()], end = self.starts[terms.back() + 1]
        cdef int term
        for k in range(first, end):
            product[k] = 0
        for term in terms:
            for k in range(self.starts[term], self.starts[term + 1]):
                if direction[k] != 0:
                    add_multiple(product + first, &self.gram[k, first], direction[k], end - first)


cdef class RowQuadratic(Quadratic):
    """For many levels: keeps the weighted residual, which always sums to zero."""

    cdef const int[:, ::1] codes
    cdef const double[:, ::1] numeric  # centred by the weights
    cdef const double[::1] weights, weighted_target
    cdef vector[double] residual, fitted, effects
    cdef vector[int64_t] pulled_at  # per term: the number of moves when its pulls were collected
    cdef int64_t moves

    def __init__(
        self, starts, n_factors, diagonal, total_weight, loss_at_zero, codes, numeric, weights,
        weighted_target,
    ):
        super().__init__(starts, n_factors, diagonal, total_weight, loss_at_zero)
        self.codes, self.numeric = codes, numeric
        self.weights, self.weighted_target = weights, weighted_target
        self.residual.resize(len(weights))
        self.fitted.resize(len(weights))
        self.effects.resize(self.size)
        self.pulled_at.assign(self.n_terms, -1)

    cdef void reset(self) noexcept nogil:
        cdef size_t row
        self.moves += 1
        for row in range(self.residual.size()):
            self.residual[row] = self.weighted_target[row]

    cdef void collect(self, Py_ssize_t term, const double* values, double* sums) noexcept nogil:
        """Xᵀ·values for the term's columns."""
        cdef Py_ssize_t row, n_rows = self.residual.size()
        cdef const int* codes
        cdef const double* column
        cdef double even = 0, odd = 0
        if term >= self.n_factors:
            column = &self.numeric[term - self.n_factors, 0]
            for row in range(n_rows // 2):
                even += column[2 * row] * values[2 * row]
                odd += column[2 * row + 1] * values[2 * row + 1]
            sums[0] = even + odd + (column[n_rows - 1] * values[n_rows - 1] if n_rows % 2 else 0)
            return
        codes = &self.codes[term, 0]
        for row in range(self.starts[term + 1] - self.starts[term]):
            sums[row] = 0
        scatter_add(codes, values, n_rows, sums)

    cdef const double* centred(self, Py_ssize_t term, const double* values) noexcept nogil:
        """A factor's values less their weighted mean, which the intercept takes."""
        cdef Py_ssize_t k, first = self.starts[term], count = self.starts[term + 1] - first
        cdef double mean = 0
        for k in range(count):
            mean += self.diagonal[first + k] * values[k]
        mean /= self.total_weight
        for k in range(count):
            self.effects[k] = values[k] - mean
        return self.effects.data()

    cdef const double* pull(self, Py_ssize_t term) noexcept nogil:
        if self.pulled_at[term] != self.moves:
            self.pulled_at[term] = self.moves
            self.collect(term, self.residual.data(), &self.pulls[self.starts[term]])
        return &self.pulls[self.starts[term]]

    cdef void move(self, Py_ssize_t term, const double* change) noexcept nogil:
        cdef Py_ssize_t row, n_rows = self.residual.size()
        cdef double* residual = self.residual.data()
        cdef const double* weights = &self.weights[0]
        cdef const double* values
        cdef const int* codes
        cdef double step = change[0]
        self.moves += 1
        if term >= self.n_factors:
            values = &self.numeric[term - self.n_factors, 0]
            for row in range(n_rows):
                residual[row] -= weights[row] * values[row] * step
        else:
            values, codes = self.centred(term, change), &self.codes[term, 0]
            for row in range(n_rows):
                residual[row] -= weights[row] * values[codes[row]]

    cdef void multiply(
        self, vector[int]& terms, const double* direction, double* product
    ) noexcept nogil:
        cdef Py_ssize_t row, n_rows = self.residual.size()
        cdef double* fitted = self.fitted.data()
        cdef const double* values
        cdef const int* codes
        cdef int term
        for row in range(n_rows):
            fitted[row] = 0
        for term in terms:
            values = direction + self.starts[term]
            if term >= self.n_factors:
                add_multiple(fitted, &self.numeric[term - self.n_factors, 0], values[0], n_rows)
            else:
                values, codes = self.centred(term, values), &self.codes[term, 0]
                gather_add(codes, values, n_rows, fitted)
        values = &self.weights[0]
        for row in range(n_rows):
            fitted[row] *= values[row]
        for term in terms:
            self.collect(term, fitted, product + self.starts[term])
