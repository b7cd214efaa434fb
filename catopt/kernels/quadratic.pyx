"""A weighted least-squares loss with the intercept minimised out, as a Gram matrix or as rows."""

from libc.stdint cimport int64_t

from catopt.kernels.passes cimport add_multiple, gather_add, scatter_add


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
        self.total_weight, self.loss_at_zero = total_weight, loss_at_zero

    cdef void reset(self) noexcept nogil:
        """Put every coefficient at zero."""

    cdef const double* neg_gradient(self, Py_ssize_t term) noexcept nogil:
        """XᵀW·residual for the term's columns: minus the gradient of half the loss."""
        return &self.state[self.starts[term]]

    cdef void move(self, Py_ssize_t term, const double* change) noexcept nogil:
        """Add `change` to the term's coefficients."""

    cdef void multiply(
        self, vector[int]& terms, const double* direction, double* product
    ) noexcept nogil:
        """The Gram matrix times `direction`, both restricted to `terms` (which ascend)."""

    cdef void save(self) noexcept nogil:
        self.saved = self.state

    cdef void restore(self) noexcept nogil:
        """Undo the moves since `save`."""
        self.moves += 1
        self.state = self.saved

    cdef double curvature(
        self, const double* change, const int64_t* at, Py_ssize_t count
    ) noexcept nogil:
        """δᵀ·Gram·δ for the moves since `save`, which were `change` at the positions `at`."""
        cdef Py_ssize_t k
        cdef double total = 0
        for k in range(count):
            total += change[at[k]] * (self.saved[at[k]] - self.state[at[k]])
        return total


cdef inline void subtract_four(
    double* total, const double** rows, const double* steps, Py_ssize_t count
) noexcept nogil:
    # In locals, which the compiler knows that a store to `total` cannot change.
    cdef const double* first = rows[0]
    cdef const double* second = rows[1]
    cdef const double* third = rows[2]
    cdef const double* fourth = rows[3]
    cdef double a = steps[0], b = steps[1], c = steps[2], d = steps[3]
    cdef Py_ssize_t k
    for k in range(count):
        total[k] -= a * first[k] + b * second[k] + c * third[k] + d * fourth[k]


cdef inline double dot(const double* left, const double* right, Py_ssize_t count) noexcept nogil:
    # Separate sums let the compiler use vector instructions without reordering any of them.
    cdef double[8] sums = [0, 0, 0, 0, 0, 0, 0, 0]
    cdef Py_ssize_t k, lane
    cdef double total = 0
    for k in range(count // 8):
        for lane in range(8):
            sums[lane] += left[8 * k + lane] * right[8 * k + lane]
    for k in range(count - count % 8, count):
        total += left[k] * right[k]
    for lane in range(8):
        total += sums[lane]
    return total


cdef class GramQuadratic(Quadratic):
    """For many rows and few levels: after the cross-tabulation, the rows are never read again."""

    cdef const double[:, ::1] gram
    cdef const double[::1] cross

    def __init__(self, starts, n_factors, diagonal, total_weight, loss_at_zero, gram, cross):
        super().__init__(starts, n_factors, diagonal, total_weight, loss_at_zero)
        self.gram, self.cross = gram, cross
        self.state.resize(self.size)

    cdef void reset(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.size):
            self.state[k] = self.cross[k]

    cdef void move(self, Py_ssize_t term, const double* change) noexcept nogil:
        cdef Py_ssize_t k, held = 0, first = self.starts[term]
        cdef double* state = self.state.data()
        cdef const double* rows[4]
        cdef double steps[4]
        for k in range(self.starts[term + 1] - first):
            if change[k] == 0:
                continue
            rows[held], steps[held] = &self.gram[first + k, 0], change[k]
            held += 1
            if held == 4:  # four rows at once save loads and stores of the state
                subtract_four(state, rows, steps, self.size)
                held = 0
        for k in range(held):
            add_multiple(state, rows[k], -steps[k], self.size)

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
    """For many levels: the state is the weighted residual, which always sums to zero."""

    cdef const int[:, ::1] codes
    cdef const double[:, ::1] numeric
    cdef const double[::1] means  # of the numeric columns, under the weights
    cdef const double[::1] weights, weighted_target
    cdef vector[double] neg_gradients, fitted, effects
    cdef vector[int64_t] collected_at  # per term: `moves` when its neg_gradients were collected

    def __init__(
        self, starts, n_factors, diagonal, total_weight, loss_at_zero, codes, numeric, means,
        weights, weighted_target,
    ):
        super().__init__(starts, n_factors, diagonal, total_weight, loss_at_zero)
        self.codes, self.numeric, self.means = codes, numeric, means
        self.weights, self.weighted_target = weights, weighted_target
        self.state.resize(len(weights))
        self.neg_gradients.resize(self.size)
        self.effects.resize(self.size)
        self.collected_at.assign(self.n_terms, -1)

    cdef void reset(self) noexcept nogil:
        cdef size_t row
        self.moves += 1
        for row in range(self.state.size()):
            self.state[row] = self.weighted_target[row]

    cdef void collect(self, Py_ssize_t term, const double* values, double* sums) noexcept nogil:
        """Xᵀ·values for the term's columns. The values sum to zero."""
        cdef Py_ssize_t row, n_rows = self.state.size()
        cdef const int* codes
        if term >= self.n_factors:
            sums[0] = dot(&self.numeric[term - self.n_factors, 0], values, n_rows)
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

    cdef const double* neg_gradient(self, Py_ssize_t term) noexcept nogil:
        if self.collected_at[term] != self.moves:
            self.collected_at[term] = self.moves
            self.collect(term, self.state.data(), &self.neg_gradients[self.starts[term]])
        return &self.neg_gradients[self.starts[term]]

    cdef void move(self, Py_ssize_t term, const double* change) noexcept nogil:
        cdef Py_ssize_t row, n_rows = self.state.size()
        cdef double* residual = self.state.data()
        cdef const double* weights = &self.weights[0]
        cdef const double* values
        cdef const int* codes
        cdef double mean, step = change[0]
        self.moves += 1
        if term >= self.n_factors:
            values = &self.numeric[term - self.n_factors, 0]
            mean = self.means[term - self.n_factors]
            for row in range(n_rows):
                residual[row] -= weights[row] * (values[row] - mean) * step
        else:
            values, codes = self.centred(term, change), &self.codes[term, 0]
            for row in range(n_rows):
                residual[row] -= weights[row] * values[codes[row]]

    cdef void multiply(
        self, vector[int]& terms, const double* direction, double* product
    ) noexcept nogil:
        cdef Py_ssize_t row, n_rows = self.state.size()
        self.fitted.assign(n_rows, 0)
        cdef double* fitted = self.fitted.data()
        cdef double mean = 0
        cdef const double* values
        cdef const int* codes
        cdef int term
        for term in terms:
            values = direction + self.starts[term]
            if term >= self.n_factors:
                add_multiple(fitted, &self.numeric[term - self.n_factors, 0], values[0], n_rows)
                mean += self.means[term - self.n_factors] * values[0]
            else:
                values, codes = self.centred(term, values), &self.codes[term, 0]
                gather_add(codes, values, n_rows, fitted)
        values = &self.weights[0]
        for row in range(n_rows):
            fitted[row] = (fitted[row] - mean) * values[row]
        for term in terms:
            self.collect(term, fitted, product + self.starts[term])

    cdef double curvature(
        self, const double* change, const int64_t* at, Py_ssize_t count
    ) noexcept nogil:
        cdef size_t row
        cdef double total = 0
        for row in range(self.state.size()):
            total += (self.saved[row] - self.state[row]) ** 2 / self.weights[row]
        return total
