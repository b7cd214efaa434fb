"""Lists the rows whose curvature has drifted from the one that a Gram matrix was made with."""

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
        Index count, const double* wanted, const double* used, double tolerance,
        unsigned char* __restrict flags, int* __restrict changed
    ) {
        Index found = 0;
        for (Index k = 0; k < count; ++k) {
            flags[k] = (wanted[k] > tolerance * used[k]) | (used[k] > tolerance * wanted[k]);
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

    cdef int clear(self) except -1 nogil:
        self.count = 0
        self.rows.resize(self.most + CHUNK)
        self.wanted.resize(self.most + CHUNK)
        return 0

    cdef bint scan(
        self, const double* wanted, const double* used, double tolerance, Py_ssize_t begin,
        Py_ssize_t count,
    ) noexcept nogil:
        """List those of the next rows, at most `CHUNK`, that are off by a factor over `tolerance`.

        Returns whether the list is still short. If it is not, it has no room for another scan.
        """
        cdef unsigned char[CHUNK + 8] flags
        cdef int[CHUNK + 8] changed
        cdef Py_ssize_t k
        cdef ptrdiff_t* rows = &self.rows[self.count]
        cdef double* own = &self.wanted[self.count]
        count = list_changed(count, wanted, used, tolerance, &flags[0], &changed[0])
        for k in range(count):
            rows[k], own[k] = begin + changed[k], wanted[changed[k]]
        self.count += count
        return self.count <= self.most
