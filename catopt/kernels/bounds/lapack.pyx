"""SciPy's LAPACK, found when this is imported, so that building needs no SciPy.

Matrices are stored by rows. A Cholesky factor, and the inverse from it, are in the upper triangle.
"""

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer

from scipy.linalg import cython_blas, cython_lapack

ctypedef void (*Square)(char*, int*, double*, int*, int*) noexcept nogil
ctypedef void (*Solve)(char*, int*, int*, double*, int*, double*, int*, int*) noexcept nogil
ctypedef void (*Factor)(int*, int*, double*, int*, int*, int*) noexcept nogil
ctypedef void (*Pivoted)(char*, int*, int*, double*, int*, int*, double*, int*, int*) noexcept nogil
ctypedef void (*Triangle)(char*, char*, int*, double*, int*, int*) noexcept nogil
ctypedef void (*Triangular)(
    char*, char*, char*, char*, int*, int*, double*, double*, int*, double*, int*
) noexcept nogil
ctypedef void (*Product)(
    char*, char*, int*, int*, int*, double*, double*, int*, double*, int*, double*, double*, int*
) noexcept nogil


cdef void* routine(module, name) except NULL:
    capsule = module.__pyx_capi__[name]
    signature = <bytes>PyCapsule_GetName(capsule)
    if b"64" in signature or b"long" in signature:
        raise ImportError("catopt needs a SciPy whose LAPACK takes 32-bit integers")
    return PyCapsule_GetPointer(capsule, signature)


cdef Square dpotrf = <Square>routine(cython_lapack, "dpotrf")
cdef Square dlauum = <Square>routine(cython_lapack, "dlauum")
cdef Triangle dtrti2 = <Triangle>routine(cython_lapack, "dtrti2")
cdef Triangular dtrmm = <Triangular>routine(cython_blas, "dtrmm")
cdef Solve dpotrs = <Solve>routine(cython_lapack, "dpotrs")
cdef Factor dgetrf = <Factor>routine(cython_lapack, "dgetrf")
cdef Pivoted dgetrs = <Pivoted>routine(cython_lapack, "dgetrs")
cdef Product dgemm = <Product>routine(cython_blas, "dgemm")


cdef int cholesky(int order, double* matrix) noexcept nogil:
    cdef int info = 0
    if order:
        dpotrf(b"L", &order, matrix, &order, &info)
    return info


cdef int invert_cholesky(int order, double* factor) noexcept nogil:
    cdef int info = 0
    if order:
        invert_triangle(order, factor, order)
        dlauum(b"L", &order, factor, &order, &info)
    return info


cdef void invert_triangle(int order, double* matrix, int stride) noexcept nogil:
    """By halves, which is several times as fast as OpenBLAS's own routine at a few hundred rows."""
    cdef int info = 0, top = order // 2, bottom = order - top
    cdef double one = 1, minus = -1
    cdef double* corner = matrix + top * (stride + 1)
    if order <= 16:
        dtrti2(b"L", b"N", &order, matrix, &stride, &info)
        return
    invert_triangle(top, matrix, stride)
    invert_triangle(bottom, corner, stride)
    dtrmm(b"R", b"L", b"N", b"N", &bottom, &top, &minus, matrix, &stride, matrix + top, &stride)
    dtrmm(b"L", b"L", b"N", b"N", &bottom, &top, &one, corner, &stride, matrix + top, &stride)


cdef int solve_cholesky(int order, double* factor, double* right) noexcept nogil:
    cdef int info = 0, one = 1
    if order:
        dpotrs(b"L", &order, &one, factor, &order, right, &order, &info)
    return info


cdef int factor_lu(int order, double* matrix, int* pivots) noexcept nogil:
    cdef int info = 0
    if order:
        dgetrf(&order, &order, matrix, &order, pivots, &info)
    return info


cdef int solve_lu(int order, double* factor, int* pivots, int count, double* rights) noexcept nogil:
    """Solve for `count` right sides, which follow each other in memory."""
    cdef int info = 0
    if order and count:
        dgetrs(b"T", &order, &count, factor, &order, pivots, rights, &order, &info)
    return info


cdef void multiply(int order, double* symmetric, int count, double* rows, double* out) \
        noexcept nogil:
    """Each of `count` rows times the matrix."""
    cdef double one = 1, zero = 0
    if order and count:
        dgemm(
            b"N", b"N", &order, &count, &order, &one, symmetric, &order, rows, &order, &zero, out,
            &order,
        )
