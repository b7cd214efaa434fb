"""A Gram matrix whose rows' weights keep changing.

Each pair of factors costs a pass over the rows, so small factors are tabulated as one. The table of
their combinations is folded into that of their levels when the matrix is wanted.
"""

cimport cython
from libc.stdint cimport uint16_t
from libc.string cimport memcpy

from catopt.kernels.gram cimport add_products, add_transpose, centre_products
from catopt.kernels.likelihood cimport Likelihood
from catopt.kernels.rows cimport add_sums
from catopt.kernels.vectorised cimport add_multiple, add_up, fill

ctypedef fused Column:
    uint16_t
    int
    double

ctypedef fused Taken:
    int
    double

cdef enum:
    BATCH = 8192


@cython.final
cdef class CrossTables:
    """CrossTables(likelihood)."""

    def __init__(self, Likelihood source):
        self.rows, self.merged = source.rows, source.merged
        self.n_levels, self.size = source.n_levels, source.size
        if self.merged is None:
            self.starts.assign(self.rows.starts, self.rows.starts + self.rows.n_factors + 1)
        else:
            self.starts.assign(self.merged.narrow_starts.begin(), self.merged.narrow_starts.end())
            self.starts.push_back(self.merged.n_cells)
        self.n_cells = self.starts.back()
        for _ in range(self.rows.n_numeric):
            self.starts.push_back(self.starts.back() + 1)
        self.width = self.starts.back()
        self.has_margins = self.merged is not None and self.merged.packs.size() > 1
        self.line.resize(self.width)
        batch = min(BATCH, self.rows.count)
        self.codes.resize(batch * (self.starts.size() - 1 - self.rows.n_numeric))
        self.numeric.resize(batch * self.rows.n_numeric)

    cdef int start(self, const double* weights) except -1 nogil:
        """Tabulate all rows anew."""
        self.sums.assign(self.width, 0)
        self.products.assign(self.width * self.width, 0)
        return self.add(NULL, weights, self.rows.count)

    cdef int add(
        self, const ptrdiff_t* which, const double* weights, Py_ssize_t count
    ) except -1 nogil:
        """Add to the weights of the rows `which`, or of all if that is NULL."""
        cdef Py_ssize_t begin = 0
        cdef Rows part = self.rows
        while begin < count:
            if which != NULL or self.merged is not None:
                part = self.take(which, begin, min(BATCH, count - begin))
            if not self.has_margins:
                add_sums(part, weights + begin, self.sums.data())
            add_products(part, weights + begin, self.products.data())
            begin += part.count
        return 0

    cdef Rows take(self, const ptrdiff_t* which, Py_ssize_t begin, Py_ssize_t count) noexcept nogil:
        cdef Rows rows = self.rows
        cdef Py_ssize_t k, n_factors = self.starts.size() - 1 - rows.n_numeric
        for k in range(n_factors):
            if self.merged is None:
                copy_rows(rows.codes + k * rows.stride, which, begin, count, &self.codes[k * count])
            else:
                copy_rows(self.merged.narrow_codes[k], which, begin, count, &self.codes[k * count])
        for k in range(rows.n_numeric):
            copy_rows(rows.numeric + k * rows.stride, which, begin, count, &self.numeric[k * count])
        return Rows(
            count, count, n_factors, rows.n_numeric, self.starts.data(), self.codes.data(),
            self.numeric.data(),
        )

    cdef void write(self, double total, double* sums, double* gram) noexcept nogil:
        """Xᵀ·weights, and XᵀWX about the means. `total` is the sum of the weights."""
        cdef Py_ssize_t k
        cdef Member member
        cdef const double* own
        cdef double* line = self.line.data()
        if self.merged is None:
            memcpy(sums, self.sums.data(), self.size * sizeof(double))
            centre_products(self.rows, self.products.data(), sums, total, gram)
            return
        if self.has_margins:
            self.sum_margins()
        memcpy(line, self.sums.data(), self.width * sizeof(double))
        self.fold(sums)
        for member in self.merged.members:
            for k in range(member.count):
                self.add_level(member, k)
                self.fold(gram + (member.first + k) * self.size)
        for k in range(self.rows.n_numeric):
            own = &self.products[(self.n_cells + k) * self.width]
            memcpy(line, own, self.width * sizeof(double))
            self.fold(gram + (self.n_levels + k) * self.size)
        # Each pair is now on one side of the diagonal or the other, or half on each.
        add_transpose(gram, self.size)
        centre_products(self.rows, gram, sums, total, gram)

    cdef void sum_margins(self) noexcept nogil:
        """The cells' own sums are the margins of their tables with the first pack."""
        cdef Py_ssize_t cell, count = self.starts[1]
        cdef double* sums = self.sums.data()
        fill(sums, 0, count)
        for cell in range(count, self.width):
            sums[cell] = add_up(&self.products[cell * self.width], count)
            if cell < self.starts[2]:
                add_multiple(sums, &self.products[cell * self.width], 1, count)

    cdef void add_level(self, Member member, Py_ssize_t level) noexcept nogil:
        """Set `line` to the sum of the table's lines that are of this level."""
        cdef Py_ssize_t run, cell, first = self.starts[member.pack]
        cdef Py_ssize_t period = member.stride * member.count
        cdef double* line = self.line.data()
        fill(line, 0, self.width)
        for run in range((self.starts[member.pack + 1] - first) // period):
            run = first + run * period + level * member.stride
            for cell in range(run, run + member.stride):
                add_multiple(line, &self.products[cell * self.width], 1, first)
                line[cell] = self.sums[cell] / 2

    cdef void fold(self, double* sums) noexcept nogil:
        """`line`, by level."""
        self.merged.fold(self.line.data(), sums)
        memcpy(
            sums + self.n_levels, self.line.data() + self.n_cells,
            self.rows.n_numeric * sizeof(double),
        )


cdef inline void copy_rows(
    const Column* column, const ptrdiff_t* which, Py_ssize_t begin, Py_ssize_t count, Taken* out
) noexcept nogil:
    cdef Py_ssize_t k
    if which == NULL:
        for k in range(count):
            out[k] = <Taken>column[begin + k]
    else:
        for k in range(count):
            out[k] = <Taken>column[which[begin + k]]
