"""A weighted least-squares loss with the intercept minimised out, as a Gram matrix or as rows."""

from libc.stdint cimport int64_t

from catopt.kernels.packed cimport CHUNK, PackedCodes
from catopt.kernels.passes cimport gather_add, scatter_add
from catopt.kernels.vectorised cimport add_multiple, dot, fill, multiply_by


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
        self.flat.resize(self.size)

    cdef void reset(self) noexcept nogil:
        """Put every coefficient at zero."""

    cdef const double* neg_gradient(self, Py_ssize_t term) noexcept nogil:
        """XᵀW·residual for the term's columns: minus the gradient of half the loss."""
        return &self.state[self.starts[term]]

    cdef void move(self, Py_ssize_t term, const double* change) noexcept nogil:
        """Add `change` to the term's coefficients."""

    cdef int group(self, Clusters clusters, double* neg_gradients) except -1 nogil:
        """Set the clusters for `multiply` and `move_clusters`, and give their neg_gradients."""
        cdef Py_ssize_t index, k, first
        cdef const double* own
        self.clusters = clusters
        for k in range(clusters.firsts[clusters.n_terms]):
            neg_gradients[k] = 0
        for index in range(clusters.n_terms):
            first = self.starts[clusters.terms[index]]
            own = self.neg_gradient(clusters.terms[index])
            scatter_add(
                clusters.labels + first, own, self.starts[clusters.terms[index] + 1] - first,
                neg_gradients, clusters.firsts[index + 1],
            )
        return 0

    cdef int multiply(self, const double* direction, double* image) except -1 nogil:
        """The clusters' Gram matrix times `direction`."""
        return 0

    cdef int move_clusters(self, const double* change) except -1 nogil:
        """Add `change` to the clusters' values."""
        cdef Py_ssize_t index, term
        self.expand(change)
        for index in range(self.clusters.n_terms):
            term = self.clusters.terms[index]
            self.move(term, &self.flat[self.starts[term]])
        return 0

    cdef void expand(self, const double* values) noexcept nogil:
        """Give each coefficient its cluster's value, in `flat`."""
        cdef Py_ssize_t index, k, term
        for index in range(self.clusters.n_terms):
            term = self.clusters.terms[index]
            for k in range(self.starts[term], self.starts[term + 1]):
                self.flat[k] = values[self.clusters.labels[k]]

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


cdef void subtract_rows(
    double* total, const double* first_row, Py_ssize_t stride, const double* steps,
    Py_ssize_t n_rows, Py_ssize_t count,
) noexcept nogil:
    """Take multiples of a matrix's rows off `total`."""
    cdef Py_ssize_t k
    for k in range(n_rows):
        if steps[k] != 0:
            add_multiple(total, first_row + k * stride, -steps[k], count)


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
        cdef Py_ssize_t first = self.starts[term], count = self.starts[term + 1] - first
        subtract_rows(self.state.data(), &self.gram[first, 0], self.size, change, count, self.size)

    cdef int multiply(self, const double* direction, double* image) except -1 nogil:
        cdef const int* terms = self.clusters.terms
        cdef Py_ssize_t index, k, own, n_terms = self.clusters.n_terms
        cdef Py_ssize_t first = self.starts[terms[0]], end = self.starts[terms[n_terms - 1] + 1]
        self.expand(direction)
        self.product.assign(self.size, 0)
        for index in range(n_terms):
            own = self.starts[terms[index]]
            subtract_rows(
                &self.product[first], &self.gram[own, first], self.size, &self.flat[own],
                self.starts[terms[index] + 1] - own, end - first,
            )
        for k in range(self.clusters.firsts[n_terms]):
            image[k] = 0
        for index in range(n_terms):
            for k in range(self.starts[terms[index]], self.starts[terms[index] + 1]):
                image[self.clusters.labels[k]] -= self.product[k]
        return 0


cdef class RowQuadratic(Quadratic):
    """For many levels: the state is the weighted residual, which always sums to zero."""

    cdef const int[:, ::1] codes
    cdef const double[:, ::1] numeric
    cdef const double[::1] means  # of the numeric columns, under the weights
    cdef const double[::1] weights, weighted_target
    cdef vector[double] neg_gradients, effects, cells, sums
    cdef vector[int64_t] collected_at  # per term: `moves` when its neg_gradients were collected
    cdef PackedCodes packed  # of the clusters, which are few however many the levels are
    cdef bint is_packed
    cdef bint is_even  # the weights are equal and stay so, and `effects` include them

    def __init__(
        self, starts, n_factors, diagonal, total_weight, loss_at_zero, codes, numeric, means,
        weights, weighted_target, bint is_even=False,
    ):
        super().__init__(starts, n_factors, diagonal, total_weight, loss_at_zero)
        self.codes, self.numeric, self.means = codes, numeric, means
        self.weights, self.weighted_target, self.is_even = weights, weighted_target, is_even
        self.state.resize(len(weights))
        self.neg_gradients.resize(self.size)
        self.effects.resize(self.size)
        self.collected_at.assign(self.n_terms, -1)
        self.packed = PackedCodes()

    cdef void reset(self) noexcept nogil:
        cdef size_t row
        self.moves += 1
        for row in range(self.state.size()):
            self.state[row] = self.weighted_target[row]

    cdef const double* neg_gradient(self, Py_ssize_t term) noexcept nogil:
        cdef Py_ssize_t k, n_rows = self.state.size(), first = self.starts[term]
        cdef Py_ssize_t count = self.starts[term + 1] - first
        cdef double* sums = &self.neg_gradients[first]
        if self.collected_at[term] == self.moves:
            return sums
        self.collected_at[term] = self.moves
        for k in range(count):
            sums[k] = 0
        if term >= self.n_factors:
            sums[0] = dot(&self.numeric[term - self.n_factors, 0], self.state.data(), n_rows)
        else:
            scatter_add(&self.codes[term, 0], self.state.data(), n_rows, sums, count)
        return sums

    cdef void move(self, Py_ssize_t term, const double* change) noexcept nogil:
        cdef Py_ssize_t k, n_rows = self.state.size(), first = self.starts[term]
        cdef Py_ssize_t count = self.starts[term + 1] - first
        cdef double* residual = self.state.data()
        cdef double* effects = self.effects.data()
        cdef const double* weights = &self.weights[0]
        cdef const double* values
        cdef double mean, step = change[0], weight = weights[0] if self.is_even else 1
        cdef const int* codes
        self.moves += 1
        if term >= self.n_factors:
            values = &self.numeric[term - self.n_factors, 0]
            mean = self.means[term - self.n_factors]
            for k in range(n_rows):
                residual[k] -= weights[k] * (values[k] - mean) * step
            return
        codes, mean = &self.codes[term, 0], dot(&self.diagonal[first], change, count)
        mean /= self.total_weight
        for k in range(count):
            effects[k] = (mean - change[k]) * weight  # the intercept takes the mean
        if self.is_even:
            gather_add(codes, effects, n_rows, residual)
        else:
            for k in range(n_rows):
                residual[k] += effects[codes[k]] * weights[k]

    cdef int group(self, Clusters clusters, double* neg_gradients) except -1 nogil:
        cdef Py_ssize_t index, n_rows = self.state.size(), n_stale = 0
        self.clusters, self.is_packed = clusters, False
        for index in range(clusters.n_terms):
            n_stale += self.collected_at[clusters.terms[index]] != self.moves
        if 2 * n_stale <= clusters.n_terms:
            return Quadratic.group(self, clusters, neg_gradients)
        self.pack()
        self.begin_sums(neg_gradients)
        self.add_sums(self.state.data(), 0, n_rows, neg_gradients)
        self.packed.fold(self.sums.data(), neg_gradients)
        return 0

    cdef int pack(self) except -1 nogil:
        cdef Py_ssize_t index, term, first
        if self.is_packed:
            return 0
        self.packed.clear(self.state.size())
        for index in range(self.clusters.n_terms):
            term, first = self.clusters.terms[index], self.clusters.firsts[index]
            if term < self.n_factors:
                self.packed.add(
                    &self.codes[term, 0], self.starts[term + 1] - self.starts[term],
                    self.clusters.labels + self.starts[term], first,
                    self.clusters.firsts[index + 1] - first,
                )
        self.packed.pack()
        self.cells.resize(self.packed.n_cells)
        self.is_packed = True
        return 0

    cdef int begin_sums(self, double* totals) except -1 nogil:
        cdef Py_ssize_t index
        self.sums.assign(self.packed.n_sums, 0)
        for index in range(self.packed.members.size(), self.clusters.n_terms):
            totals[self.clusters.firsts[index]] = 0
        return 0

    cdef void add_sums(
        self, const double* values, Py_ssize_t begin, Py_ssize_t count, double* totals
    ) noexcept nogil:
        """Some rows' part of Xᵀ·values: the factors' in `sums`, and the rest in `totals`."""
        cdef Py_ssize_t index
        self.packed.scatter(values, begin, count, self.sums.data())
        for index in range(self.packed.members.size(), self.clusters.n_terms):
            totals[self.clusters.firsts[index]] += dot(self.column(index) + begin, values, count)

    cdef inline const double* column(self, Py_ssize_t index) noexcept nogil:
        return &self.numeric[self.clusters.terms[index] - self.n_factors, 0]

    cdef int multiply(self, const double* direction, double* image) except -1 nogil:
        """With no `image`, this moves the clusters instead."""
        cdef double[CHUNK] fitted
        cdef Py_ssize_t index, k, count, begin = 0, n_rows = self.state.size()
        cdef const int* firsts = self.clusters.firsts
        self.pack()
        cdef Py_ssize_t n_factors = self.packed.members.size()
        cdef double mean = dot(self.clusters.weights, direction, firsts[n_factors])
        mean /= self.total_weight
        for index in range(n_factors, self.clusters.n_terms):
            k = self.clusters.terms[index] - self.n_factors
            mean += self.means[k] * direction[firsts[index]]
        self.packed.spread(direction, self.cells.data())
        if image != NULL:
            self.begin_sums(image)
        while begin < n_rows:
            count = min(CHUNK, n_rows - begin)
            fill(fitted, -mean, count)
            self.packed.gather(self.cells.data(), begin, count, fitted)
            for index in range(n_factors, self.clusters.n_terms):
                add_multiple(fitted, self.column(index) + begin, direction[firsts[index]], count)
            multiply_by(fitted, &self.weights[0 if self.is_even else begin], count)
            if image == NULL:
                add_multiple(&self.state[begin], fitted, -1, count)
            else:
                self.add_sums(fitted, begin, count, image)
            begin += count
        if image != NULL:
            self.packed.fold(self.sums.data(), image)
        return 0

    cdef int move_clusters(self, const double* change) except -1 nogil:
        self.moves += 1
        return self.multiply(change, NULL)

    cdef double curvature(
        self, const double* change, const int64_t* at, Py_ssize_t count
    ) noexcept nogil:
        cdef size_t row
        cdef double total = 0
        for row in range(self.state.size()):
            total += (self.saved[row] - self.state[row]) ** 2 / self.weights[row]
        return total
