"""Several small factors as one narrow code, so that a pass over the rows serves them all.

X·values is `spread` and then `gather`. Xᵀ·values is `scatter` and then `fold`. Between the two is
a table, with a cell for each combination of a pack's levels.
"""

cimport cython

from catopt.kernels.vectorised cimport add_multiple, add_up

cdef extern from * nogil:
    """
    #include <cstdint>

    namespace catopt {
    // Four rows at a time, which is faster than what compilers make of the plain loop.
    template <int N, class Code> static void gather_packs(
        const Code* const* all, const Py_ssize_t* starts, const double* table, Py_ssize_t begin,
        Py_ssize_t count, double* total
    ) {
        const Code* codes[N];
        const double* cells[N];
        for (int j = 0; j < N; ++j) codes[j] = all[j] + begin, cells[j] = table + starts[j];
        Py_ssize_t row = 0;
        for (; row + 4 <= count; row += 4) {
            double a = total[row], b = total[row + 1], c = total[row + 2], d = total[row + 3];
            for (int j = 0; j < N; ++j) {
                const Code* own = codes[j] + row;
                a += cells[j][own[0]], b += cells[j][own[1]];
                c += cells[j][own[2]], d += cells[j][own[3]];
            }
            total[row] = a, total[row + 1] = b, total[row + 2] = c, total[row + 3] = d;
        }
        for (; row < count; ++row) {
            for (int j = 0; j < N; ++j) total[row] += cells[j][codes[j][row]];
        }
    }

    // While one sum waits for its cell, those of other packs and lanes go on.
    template <int N, class Code> static void scatter_packs(
        const Code* const* all, const Py_ssize_t* starts, double* table, Py_ssize_t begin,
        Py_ssize_t count, const double* values, Py_ssize_t lane_stride
    ) {
        const Code* codes[N];
        double* cells[N];
        for (int j = 0; j < N; ++j) codes[j] = all[j] + begin, cells[j] = table + starts[j];
        for (Py_ssize_t row = 0; row < count && !lane_stride; ++row) {
            const double value = values[row];
            for (int j = 0; j < N; ++j) cells[j][codes[j][row]] += value;
        }
        for (Py_ssize_t row = 0; row < count && lane_stride; ++row) {
            const double value = values[row];
            const Py_ssize_t lane = (row & 3) * lane_stride;
            for (int j = 0; j < N; ++j) cells[j][lane + codes[j][row]] += value;
        }
    }

    #define CATOPT_BY_FOURS(name, loop) \\
    template <class Codes, class Starts, class... Rest> \\
    static void name(const Codes& codes, const Starts& starts, Rest... rest) { \\
        for (size_t j = 0; j < codes.size(); j += 4) switch (codes.size() - j) { \\
            case 1: loop<1>(&codes[j], &starts[j], rest...); break; \\
            case 2: loop<2>(&codes[j], &starts[j], rest...); break; \\
            case 3: loop<3>(&codes[j], &starts[j], rest...); break; \\
            case 5: loop<5>(&codes[j], &starts[j], rest...); return; \\
            default: loop<4>(&codes[j], &starts[j], rest...); \\
        } \\
    }
    CATOPT_BY_FOURS(gather_all, gather_packs)
    CATOPT_BY_FOURS(scatter_all, scatter_packs)
    }
    """
    void gather_all "catopt::gather_all"(...) noexcept
    void scatter_all "catopt::scatter_all"(...) noexcept

cdef enum:
    # A table should cost little beside the rows, and stay in the fastest cache or the next.
    NEAR_CELLS = 1024
    MOST_CELLS = 8192
    NARROW = 65536
    PAIRED_CELLS = 1024  # in all the packs that are tabulated against each other
    SAMPLED = 128  # rows, to see how often neighbours share a cell


@cython.final
cdef class PackedCodes:
    """Once packed it is only read, so threads may share it."""

    cdef void clear(self, Py_ssize_t n_rows) noexcept nogil:
        self.n_rows = n_rows
        self.most_cells = max(min(n_rows // 8, NEAR_CELLS), min(n_rows // 32, MOST_CELLS))
        self.members.clear()
        self.packs.clear()

    cdef int add(
        self, const int* codes, Py_ssize_t n_levels, const int* labels, Py_ssize_t first,
        Py_ssize_t count,
    ) except -1 nogil:
        """Put a factor in the first of the last few packs that has room for it."""
        cdef Py_ssize_t n_packs = self.packs.size(), place = max(n_packs - 8, 0)
        while place < n_packs and self.packs[place].n_cells * count > self.most_cells:
            place += 1
        if place == n_packs:
            self.packs.push_back(Pack(0, 1, 0))
        self.members.push_back(
            Member(codes, labels, n_levels, first, count, place, self.packs[place].n_cells)
        )
        self.packs[place].n_cells *= count
        if count > NARROW:
            self.packs[place].n_cells, self.packs[place].column = n_levels, -1
        return 0

    cdef int pack(self) except -1 nogil:
        cdef Py_ssize_t k, n_narrow = 0
        cdef Member member
        cdef Pack* pack
        cdef vector[uint16_t] steps
        self.n_cells = 0
        for k in range(<Py_ssize_t>self.packs.size()):
            pack = &self.packs[k]
            pack.start, self.n_cells = self.n_cells, self.n_cells + pack.n_cells
            if pack.column >= 0:
                pack.column, n_narrow = n_narrow, n_narrow + 1
        self.narrow.assign(n_narrow * self.n_rows, 0)
        self.narrow_codes.resize(n_narrow)
        self.narrow_starts.resize(n_narrow)
        self.own_codes.clear()
        self.own_starts.clear()
        for member in self.members:
            pack = &self.packs[member.pack]
            if pack.column < 0:
                self.own_codes.push_back(member.codes)
                self.own_starts.push_back(pack.start)
                continue
            steps.resize(member.n_levels)
            for k in range(member.n_levels):
                steps[k] = (entry(&member, k) - member.first) * member.stride
            k = pack.column
            add_steps(member.codes, steps.data(), self.n_rows, &self.narrow[k * self.n_rows])
            self.narrow_codes[k], self.narrow_starts[k] = &self.narrow[k * self.n_rows], pack.start
        self.lane_stride = self.n_cells if self.is_crowded() else 0
        self.n_sums = self.n_cells + 3 * self.lane_stride
        return 0

    cdef bint is_crowded(self) noexcept nogil:
        """Whether neighbouring rows so often share a cell that four tables of sums would pay."""
        cdef Py_ssize_t row, shared
        cdef const uint16_t* codes
        if self.n_rows <= SAMPLED or 8 * self.n_cells > self.n_rows * self.narrow_codes.size():
            return False
        for codes in self.narrow_codes:
            shared = 0
            for row in range(SAMPLED):
                shared += codes[row] == codes[row + 1]
            if 4 * shared > SAMPLED:
                return True
        return False

    cdef void spread(self, const double* values, double* table) noexcept nogil:
        """Give each cell the sum of its members' values."""
        cdef Py_ssize_t k, cell
        cdef Member member
        cdef double value
        cdef double* cells
        cdef double* part
        for k in range(<Py_ssize_t>self.packs.size()):
            table[self.packs[k].start] = 0
        for member in self.members:
            cells = table + self.packs[member.pack].start
            if self.packs[member.pack].column < 0:
                for k in range(member.n_levels):
                    cells[k] = values[entry(&member, k)]
            elif member.stride == 1:
                value = cells[0]
                for k in range(member.count):
                    cells[k] = value + values[member.first + k]
            else:
                for k in range(member.count - 1, -1, -1):
                    value, part = values[member.first + k], cells + k * member.stride
                    for cell in range(member.stride):
                        part[cell] = cells[cell] + value

    cdef void gather(
        self, const double* table, Py_ssize_t begin, Py_ssize_t count, double* total
    ) noexcept nogil:
        """Add their cells to the totals of `count` rows."""
        gather_all(self.narrow_codes, self.narrow_starts, table, begin, count, total)
        gather_all(self.own_codes, self.own_starts, table, begin, count, total)

    cdef void scatter(
        self, const double* values, Py_ssize_t begin, Py_ssize_t count, double* table
    ) noexcept nogil:
        """Add the values of `count` rows to their cells, in a table of `n_sums` entries."""
        cdef Py_ssize_t stride = self.lane_stride
        scatter_all(self.narrow_codes, self.narrow_starts, table, begin, count, values, stride)
        scatter_all(self.own_codes, self.own_starts, table, begin, count, values, stride)

    cdef void fold(self, double* table, double* sums) noexcept nogil:
        """Set each entry to the sum of its cells. This spoils the table."""
        cdef Py_ssize_t k, cell, index
        cdef Member member
        cdef double* cells
        cdef double* part
        for k in range(1, 4):
            add_multiple(table, table + k * self.lane_stride, 1, self.lane_stride)
        for index in range(<Py_ssize_t>self.members.size() - 1, -1, -1):
            member = self.members[index]
            cells = table + self.packs[member.pack].start
            if self.packs[member.pack].column < 0:
                for k in range(member.count):
                    sums[member.first + k] = 0
                for k in range(member.n_levels):
                    sums[entry(&member, k)] += cells[k]
            elif member.stride == 1:
                for k in range(member.count):
                    sums[member.first + k] = cells[k]
                for k in range(1, member.count):
                    cells[0] += cells[k]
            else:
                sums[member.first] = add_up(cells, member.stride)
                for k in range(1, member.count):
                    part = cells + k * member.stride
                    sums[member.first + k] = add_up(part, member.stride)
                    for cell in range(member.stride):
                        cells[cell] += part[cell]


cdef PackedCodes pack_for_passes(Rows rows):
    cdef PackedCodes packed = arranged(rows, 0)
    with nogil:
        packed.pack()
    return packed


cdef PackedCodes pack_for_pairs(Rows rows):
    """The packs whose cross-tables cost least to update, or None if the factors' own do."""
    cdef PackedCodes packed, best = None
    cdef Py_ssize_t n_cells, n_packs
    cdef Pack pack
    # An update adds a fair share of the rows to every table, and then folds all their cells.
    cdef double cost, per_table = rows.count / 4.0
    cdef double least = per_table * rows.n_factors * (rows.n_factors + 3) / 2
    for most_cells in (4, 8, 16, 24, 32, 48, 64, 96, 160):
        packed, n_cells = arranged(rows, most_cells), rows.n_numeric
        for pack in packed.packs:
            n_cells += pack.n_cells
        n_packs = packed.packs.size()
        cost = per_table * n_packs * (n_packs + 3) / 2 + n_cells * n_cells
        if cost < least and n_cells <= PAIRED_CELLS:
            best, least = packed, cost
    if best is not None:
        with nogil:
            best.pack()
        best.lane_stride, best.n_sums = 0, best.n_cells
    return best


cdef PackedCodes arranged(Rows rows, Py_ssize_t most_cells):
    """Every factor, yet to be packed. With no `most_cells`, the rows decide that."""
    cdef PackedCodes packed = PackedCodes()
    cdef Py_ssize_t factor, count
    packed.clear(rows.count)
    packed.most_cells = most_cells or packed.most_cells
    # The largest first, so that the small ones fill the room that those leave.
    counts = [rows.starts[factor + 1] - rows.starts[factor] for factor in range(rows.n_factors)]
    for factor in sorted(range(rows.n_factors), key=counts.__getitem__, reverse=True):
        count = counts[factor]
        packed.add(rows.codes + factor * rows.stride, count, NULL, rows.starts[factor], count)
    return packed


cdef inline Py_ssize_t entry(const Member* member, Py_ssize_t level) noexcept nogil:
    return member.first + level if member.labels == NULL else member.labels[level]


cdef inline void add_steps(
    const int* codes, const uint16_t* steps, Py_ssize_t n_rows, uint16_t* narrow
) noexcept nogil:
    cdef Py_ssize_t row
    for row in range(n_rows):
        narrow[row] += steps[codes[row]]
