from libcpp.utility cimport pair
from libcpp.vector cimport vector

from catopt.kernels.vectorised cimport add_up, dot, quadratic_form

cdef enum:
    FREE = 0
    ZERO = 1
    NONZERO = 2


# One factor with a free shift c:  min over β, c of  Σ curvature·(β − c)² − 2·linear·β + penalty(β).
# An entry is a level, or a group of levels that a search has merged.
cdef struct Block:
    Py_ssize_t count
    const double* curvature  # positive, though any may be zero if the penalty has a ridge
    const double* linear  # sums to zero
    const double* sizes  # levels per entry
    const signed char* states  # FREE, ZERO or NONZERO per entry
    int* order  # a permutation, kept between solves because it stays nearly sorted
    bint must_split  # the entries may not all share one cluster
    Py_ssize_t n_apart
    const int* apart  # pairs of entries that may not share a cluster
    const double* near  # a solution to start from, or NULL


# As `model.shapes.Runs` describes it.
cdef struct Shape:
    int max_clusters
    int direction
    double min_share
    vector[int] entries
    vector[double] shares
    vector[signed char] is_cut
    vector[signed char] is_next
    vector[signed char] is_rival
    int n_cuts
    int missing
    bint may_stand_alone
    bint is_whole
    bint must_split  # these two repeat the block's, for pricing a solution on its own
    const signed char* states


cdef int read_shape(runs, Shape* shape) except -1


cdef class BlockPenalty:
    cdef const Shape* shape  # of the factor in hand, or NULL. Whoever sets it clears it again
    cdef Shape own_shape
    cdef double deadline  # if not zero, a search over the shift returns the bound it has by then
    cdef bint holds_zero
    cdef bint is_quadratic  # on a given partition
    cdef vector[double] sorted_means
    cdef vector[pair[double, int]] keyed, spare
    cdef vector[int] bucket_ends, slots

    cdef void turn_to(self, Py_ssize_t term) noexcept nogil
    cdef int sort_entries(self, Py_ssize_t count, const double* keys, int* order) except -1 nogil
    cdef double value(
        self, Py_ssize_t count, const double* values, const double* sizes
    ) except? -1 nogil
    cdef double improve(self, Block* block, const double* current, double* out) except? -1 nogil
    cdef double minimise(
        self, Block* block, double tolerance, double* out, double* paid
    ) except? -1 nogil
    cdef double minimise_near(self, Block* block, double* out) except? -1 nogil
    cdef void differentiate(
        self,
        Py_ssize_t count,
        const double* values,
        const double* sizes,
        double* slope,
        double* second,
        double* coupling,
    ) noexcept nogil
    cdef double origin(
        self, Py_ssize_t count, const double* values, const double* weights
    ) except? -1 nogil
    cdef double minimise_scalar(self, double curvature, double linear) noexcept nogil
    cdef double scalar_value(self, double value) noexcept nogil
    cdef void differentiate_scalar(
        self, double value, double* slope, double* second
    ) noexcept nogil


cdef inline double block_loss(Block* block, const double* values) noexcept nogil:
    """The block's objective at the best shift, less the penalty."""
    cdef double total = add_up(block.curvature, block.count)
    cdef double centre = dot(block.curvature, values, block.count) / total if total > 0 else 0
    return quadratic_form(block.curvature, block.linear, values, centre, block.count)
