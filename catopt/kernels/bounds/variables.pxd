from libcpp.vector cimport vector

from catopt.kernels.one_factor.block_penalty cimport Shape


cdef enum:
    FACTOR = 0
    NUMERIC = 1
    GAP = 2  # between neighbours in a factor whose order is decided


cdef struct Part:  # the variables of one block, or one gap
    int kind
    int block
    int first
    int count
    int reference  # the variable that a factor's others are measured from, or -1
    bint must_split
    vector[int] of_level  # each level's variable, counted from `first`, or -1
    vector[int] apart  # pairs, counted from `first`
    double low  # a gap lies in [low, high], and pays MCP(slope, gamma)
    double high
    double slope
    double gamma
    Shape shape  # with no runs and no cap, it is none


cdef class Variables:
    cdef readonly Py_ssize_t size
    cdef readonly object of_entry
    cdef vector[Part] parts
    cdef vector[int] variable_of, groups
    cdef vector[double] form, curved_form, cross, weights, sizes
    cdef vector[signed char] states, is_curved
    cdef double constant

    cdef int add_up(self, const double[:, ::1] form, vector[double]& out) except -1 nogil
