# The distinct values among many. Clusters are few, so hashing finds them faster than a sort would.

from libc.stdint cimport uint64_t
from libc.string cimport memcpy
from libcpp.algorithm cimport sort
from libcpp.vector cimport vector

from catopt.kernels.vectorised cimport are_all


cdef inline size_t slot_of(double value, vector[int]& slots, vector[double]& found) noexcept nogil:
    cdef uint64_t bits = 0
    memcpy(&bits, &value, sizeof(double))
    cdef size_t mask = slots.size() - 1, slot = (bits * 0x9E3779B97F4A7C15ULL) >> 36 & mask
    while slots[slot] >= 0 and found[slots[slot]] != value:
        slot = (slot + 1) & mask
    return slot


cdef inline int list_distinct(
    const double* values, Py_ssize_t count, vector[int]& slots, vector[double]& found, int* labels
) except -1 nogil:
    """List them as they first appear. `labels`, unless NULL, gets each value's place in the list.

    `slots` is a workspace. A NaN counts as zero, since it would send a sort out of bounds.
    """
    cdef Py_ssize_t k, known
    cdef size_t slot
    cdef double value
    found.clear()
    if labels == NULL and count and are_all(values, values[0], count):  # as most factors are
        found.push_back(values[0])
        return 0
    slots.assign(32 if count < 64 else 512, -1)
    for k in range(count):
        value = values[k] + 0.0 if values[k] == values[k] else 0
        slot = slot_of(value, slots, found)
        if slots[slot] < 0:
            if 4 * found.size() >= slots.size():
                slots.assign(4 * slots.size(), -1)
                for known in range(<Py_ssize_t>found.size()):
                    slots[slot_of(found[known], slots, found)] = known
                slot = slot_of(value, slots, found)
            slots[slot] = found.size()
            found.push_back(value)
        if labels != NULL:
            labels[k] = slots[slot]
    return 0


cdef inline int sort_distinct(
    const double* values, Py_ssize_t count, vector[int]& slots, vector[double]& found
) except -1 nogil:
    list_distinct(values, count, slots, found, NULL)
    sort(found.begin(), found.end())
    return 0
