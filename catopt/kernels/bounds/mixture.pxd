from libcpp.vector cimport vector

from catopt.kernels.bounds.atoms cimport Atom, Atoms


ctypedef Atom* AtomPointer


cdef class Mixture(Atoms):
    cdef vector[double] remainder, x
    cdef size_t first_part, end_part  # those that are being optimised
    cdef Py_ssize_t begin, end  # their variables
    cdef int n_cells
    cdef vector[int] cell_of, examples, cell_starts, pivots, mixed_starts, mixed_parts
    cdef vector[double] cell_form, cell_cross, cell_x, compliance, system, cell_linear
    cdef vector[double] steps, solved, images, hessian, slopes, before
    cdef vector[AtomPointer] mixed

    cdef int find_cells(self) except -1 nogil
    cdef double solve_values(self) except? -1 nogil
    cdef double step_weights(self) except? -1 nogil
    cdef double optimise(self, size_t first_part, size_t end_part, int steps, double enough) \
        except? -1 nogil
