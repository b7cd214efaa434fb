"""The rows whose curvature has left a band about the one that a Gram matrix was made with."""

cimport cython

from catopt.kernels.packed cimport CHUNK
from catopt.kernels.vectorised cimport dot  # no-cython-lint: this defines CATOPT_VECTORISED

cdef extern from * nogil:
    """
    #include <cstdint>
    #include <cstring>

    namespace catopt {
    constexpr unsigned as_bits(std::uint64_t flags) { return flags * 0x0102040810204080 >> 56; }

    // Which of eight flags are set. To look that up is faster than to guess at branches.
    static const struct Places {
        int of[256][8] = {};
        Places() {
            for (int bits = 0; bits < 256; ++bits) {
                unsigned char flags[8];
                std::uint64_t word;
                for (int k = 0; k < 8; ++k) flags[k] = bits >> k & 1;
                std::memcpy(&word, flags, 8);
                for (int k = 0, n = 0; k < 8; ++k) if (flags[k]) of[as_bits(word)][n++] = k;
            }
        }
    } PLACES;

    CATOPT_VECTORISED Index list_changed(
        Index count, const double* wanted, const double* used, double band,
        unsigned char* __restrict flags, int* __restrict changed
    ) {
        Index found = 0;
        for (Index k = 0; k < count; ++k) {
            flags[k] = (wanted[k] > band * used[k]) | (used[k] > band * wanted[k]);
        }
        std::memset(flags + count, 0, 8);
        for (Index first = 0; first < count; first += 8) {
            std::uint64_t any;
            std::memcpy(&any, flags + first, 8);
            const auto& places = PLACES.of[as_bits(any)];
            for (int k = 0; k < 8; ++k) changed[found + k] = first + places[k];
            found += any * 0x0101010101010101 >> 56;
        }
        return found;
    }
    }
    """
    Py_ssize_t list_changed "catopt::list_changed"(...) noexcept

cdef enum:
    # The Gram matrix is made anew if more than one row in so many has changed.
    FEW = 3


@cython.final
cdef class Drift:
    """Drift(n_rows)."""

    def __init__(self, Py_ssize_t n_rows):
        self.most = n_rows // FEW

    cdef int begin(self) except -1 nogil:
        self.count, self.is_complete = 0, self.used != NULL
        if self.is_complete:
            self.rows.resize(self.most + CHUNK)
            self.wanted.resize(self.most + CHUNK)
        return 0

    cdef void check(self, Py_ssize_t row, double wanted) noexcept nogil:
        """Compare one row. The list must have room for it."""
        self.rows[self.count], self.wanted[self.count] = row, wanted
        self.count += (wanted > self.band * self.used[row]) | (self.used[row] > self.band * wanted)

    cdef void scan(self, const double* wanted, Py_ssize_t begin, Py_ssize_t count) noexcept nogil:
        """Compare the next rows, of which there are at most `CHUNK`."""
        cdef unsigned char[CHUNK + 8] flags
        cdef int[CHUNK + 8] changed
        cdef Py_ssize_t k
        if not self.is_complete:
            return
        cdef ptrdiff_t* rows = &self.rows[self.count]
        cdef double* own = &self.wanted[self.count]
        count = list_changed(count, wanted, self.used + begin, self.band, &flags[0], &changed[0])
        for k in range(count):
            rows[k], own[k] = begin + changed[k], wanted[changed[k]]
        self.count += count
        self.is_complete = self.count <= self.most
