"""Numbers the distinct keys among very many, for pooling rows."""

from libc.stdint cimport int64_t, uint64_t

from catopt.kernels.passes cimport prefetch

import numpy as np

cdef enum:
    # The table is far larger than the cache, so each slot is asked for this many rows early.
    AHEAD = 16


cdef inline size_t slot_of(uint64_t key, int bits) noexcept nogil:
    return ((key ^ key >> 32) * 0x9E3779B97F4A7C15ULL) >> (64 - bits)


def number_keys(const int64_t[::1] keys):
    """Each key's place among the distinct ones, in the order in which they first appear."""
    cdef Py_ssize_t row, count = 0, n_rows = keys.shape[0]
    cdef int bits = (3 * len(keys) // 2 + 1).bit_length()
    cdef size_t slot, mask = (<size_t>1 << bits) - 1
    cdef Py_ssize_t[::1] firsts = np.full(mask + 1, -1, np.intp), places = np.empty(n_rows, np.intp)
    with nogil:
        for row in range(n_rows):
            prefetch(&firsts[slot_of(keys[min(row + AHEAD, n_rows - 1)], bits)], 1)
            slot = slot_of(keys[row], bits)
            while firsts[slot] >= 0 and keys[firsts[slot]] != keys[row]:
                slot = (slot + 1) & mask
            if firsts[slot] < 0:
                firsts[slot], places[row] = row, count
                count += 1
            else:
                places[row] = places[firsts[slot]]
    return np.asarray(places)
