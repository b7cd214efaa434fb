from libcpp.vector cimport vector

from catopt.kernels.bounds.variables cimport Part, Variables
from catopt.kernels.one_factor.block_penalty cimport Block, BlockPenalty


cdef struct Cluster:
    double curvature  # the sum of its levels' shares
    double inverse  # 1 / (that + the penalty's curvature), or 0 if it is held at zero
    double shrinkage  # the part of a shift that it does not follow
    double offset  # half the penalty's slope, in a model about zero
    double linear


cdef struct Atom:
    vector[double] values  # where its model was made
    vector[double] centred  # its best values at the last gradient, less its shift
    vector[int] labels
    vector[Cluster] clusters
    double quadratic  # its curvature in the shift
    double shift
    double constant
    double cost  # at the last gradient
    double weight
    bint is_frozen  # its values may not move
    int idle  # the rounds since it last had weight


cdef object as_array(vector[double]& values)


cdef class Atoms:
    cdef Variables variables
    cdef BlockPenalty penalty
    cdef vector[vector[Atom]] atoms
    cdef vector[double] shares, linear, out, distinct, sizes, slope, second, coupling
    cdef vector[int] order
    cdef double block_tolerance

    cdef Block block_of(self, Py_ssize_t j) noexcept nogil
    cdef void take_shape(self, Py_ssize_t j) noexcept nogil
    cdef double price(self, Py_ssize_t j, const double* values) except? -1 nogil
    cdef double loss_of(self, Py_ssize_t j, const double* values) noexcept nogil
    cdef double minimise(self, Py_ssize_t j, Block* block, double* paid) except? -1 nogil
    cdef bint search_near(self, Py_ssize_t j, Block* block, Atom* atom) except -1 nogil
    cdef int model(self, Py_ssize_t j, Atom* atom, bint is_frozen) except -1 nogil
    cdef double settle(self, Py_ssize_t j, Atom* atom, const double* linear) noexcept nogil
    cdef int move_values(self, Py_ssize_t j, Atom* atom) except -1 nogil
    cdef double add(self, Py_ssize_t j, const double* values) except? -1 nogil
