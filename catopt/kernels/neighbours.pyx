"""Which points of a grid of penalties start from which."""

from libc.math cimport INFINITY, fabs


def earlier_neighbours(const double[:, :] places):
    """For each row, the closest earlier one with the same first entry, and the closest without.

    The closer comes first. Ties go to the later one, since a workspace may still hold its fit.
    """
    cdef Py_ssize_t own, other, k, kind
    cdef Py_ssize_t[2] closest = [0, 0]
    cdef double[2] least
    cdef double distance
    found = []
    for own in range(places.shape[0]):
        least[0] = least[1] = INFINITY
        for other in range(own - 1, -1, -1):
            distance = 1e-9 * (own - other)
            for k in range(places.shape[1]):
                distance += fabs(places[own, k] - places[other, k])
            kind = places[own, 0] != places[other, 0]
            if distance < least[kind]:
                least[kind], closest[kind] = distance, other
        kinds = (0, 1) if least[0] < least[1] else (1, 0)
        found.append([closest[kind] for kind in kinds if least[kind] < INFINITY])
    return found
