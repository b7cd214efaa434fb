from libcpp.utility cimport pair
from libcpp.vector cimport vector


# A point joins a centre between `left` and `right`, and otherwise pays `opt_out`. The sweep fills
# in the last run of the best solution that ends here: it begins at `start`, and has a `centre`
# or, if that is NaN, opts out.
cdef struct Point:
    double mean
    double weight
    double opt_out
    double left
    double right
    double centre
    Py_ssize_t start

# From `low` to the next piece's, a last centre c costs cost + weight·(c − mean)², and its run
# begins at point `start`.
cdef struct Piece:
    double low
    double weight
    double mean
    double cost
    Py_ssize_t start


cdef class Sweep:
    cdef vector[Piece] pieces, batch
    cdef vector[pair[double, Py_ssize_t]] edges
    cdef Point* points
    cdef double lam, top, best, outside, outside_fee
    cdef Py_ssize_t outside_start, work

    cdef int solve(
        self, Py_ssize_t count, Point* points, double lam, bint charge_outside
    ) except -1 nogil
    cdef Py_ssize_t read(self, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t head) except -1 nogil
    cdef Py_ssize_t read_point(self, Py_ssize_t k, Py_ssize_t head) except -1 nogil
    cdef int read_block(
        self, Py_ssize_t first, Py_ssize_t stop, Py_ssize_t head, Py_ssize_t base
    ) except -1 nogil
    cdef int sum_block(
        self, Py_ssize_t first, Py_ssize_t stop, double low, double high, bint rising
    ) except -1 nogil
    cdef int add_block(self, Py_ssize_t first, Py_ssize_t stop) except -1 nogil
