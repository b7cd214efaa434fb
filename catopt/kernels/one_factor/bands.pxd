from libcpp.vector cimport vector

from catopt.kernels.one_factor.block_penalty cimport Shape


cdef struct Cost:  # of some levels: value + weight·(x − mean)² if they are free, and `at_zero`
    double weight
    double mean
    double value
    double at_zero
    double rebate  # off the free cost, wherever x may be zero

cdef struct Origin:  # of a band that is still open
    int start
    int before  # the `Band` that was closed last, or -1
    bint has_missing

cdef struct Piece:  # from the end of the piece before: value + weight·(x − mean)²
    double end
    double weight
    double mean
    double value
    Origin origin

cdef struct Band:
    Origin origin
    double value  # NaN at zero

cdef struct Step:  # a band may follow `band`, at this cost, if its value is at least `least`
    double least
    double cost
    int band

cdef struct State:
    vector[Piece] free  # the least cost so far, by the value of the open band
    double at_zero  # the same if that band is at zero
    Origin zero_origin

cdef struct Sums:
    long double share
    long double weight
    long double linear
    long double square
    long double at_zero
    long double rebate
    int n_zero  # runs that must be at zero
    int n_nonzero
    int n_open  # runs that the missing level may join


cdef class Bands:
    cdef const Shape* shape
    cdef vector[Cost] costs  # of each run, and then of the missing level
    cdef vector[int] labels  # the band of each of those
    cdef vector[double] values  # of each band
    cdef double lam, low, high, zero_low, zero_high
    cdef int n_layers, n_flags
    cdef bint is_capped
    cdef vector[State] states
    cdef vector[Band] bands
    cdef vector[Step] steps, before_zero
    cdef vector[size_t] step_ends
    cdef vector[Sums] sums
    cdef vector[Piece] other, merged

    cdef double solve(self, const Shape* shape, double lam, double zero_low, double zero_high) \
        except? -1 nogil
    cdef int prepare(self) except -1 nogil
    cdef Cost cost_of(self, int first, int last) noexcept nogil
    cdef int open(self, int start, Cost cost) except -1 nogil
    cdef int pay_back(self, vector[Piece]& function, double rebate) except -1 nogil
    cdef int absorb_missing(self) except -1 nogil
    cdef int lower(self, vector[Piece]& function) except -1 nogil
    cdef int close(self, State* state) except -1 nogil
    cdef double finish(self) except? -1 nogil
