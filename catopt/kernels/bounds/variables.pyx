"""A node's least-squares problem, with one variable for each group of levels.

The frame may come from an ancestor, with one entry for each group there. Entries that have been
merged since are added up into one variable.
"""

from catopt.kernels.one_factor.block_penalty cimport read_shape

import numpy as np


cdef class Variables:
    """Variables(frame, node), as `exact.bounds.frame` and `exact.tree.choice` define those."""

    def __init__(self, frame, node):
        cdef const double[:, ::1] form = frame.form, curved_form = frame.curved_form
        cdef const double[::1] weights = frame.weights
        cdef const signed char[::1] is_curved = frame.is_curved, states
        cdef const Py_ssize_t[::1] levels = frame.levels, groups, sizes
        cdef Py_ssize_t entry, first, end, k, n_entries = len(weights)
        cdef int group, variable, other
        cdef vector[int] local
        cdef Part part
        self.of_entry = np.empty(n_entries, dtype=np.intp)
        cdef Py_ssize_t[::1] of_entry = self.of_entry
        for kind, block, first, end, is_whole, place in frame.parts:
            choice = node[block]
            groups, states, sizes = choice.groups, choice.states, choice.sizes
            part.kind, part.block, part.first, part.reference = kind, block, self.size, -1
            part.must_split = kind == FACTOR and is_whole and choice.is_on
            local.assign(len(states), -1)
            for entry in range(first, end):
                group = groups[levels[entry]]
                if local[group] < 0:
                    local[group] = self.size
                    self.size += 1
                    self.groups.push_back(group)
                    self.sizes.push_back(sizes[group])
                    self.states.push_back(states[group])
                    self.is_curved.push_back(is_curved[entry])
                    self.weights.push_back(0)
                of_entry[entry] = local[group]
                self.variable_of.push_back(local[group])
                self.weights[local[group]] += weights[entry]
            part.count = self.size - part.first
            part.apart.clear()
            part.of_level.clear()
            part.shape.entries.clear()
            part.shape.max_clusters = part.shape.direction = 0
            for k in range(len(groups) if kind != GAP else 0):
                part.of_level.push_back(max(local[groups[k]] - part.first, -1))
            if kind == FACTOR:
                part.reference = part.first
                for k in range(part.first, self.size):
                    if self.is_curved[k] > self.is_curved[part.reference] or (
                        self.is_curved[k] == self.is_curved[part.reference]
                        and self.weights[k] > self.weights[part.reference]
                    ):
                        part.reference = k
                if choice.term.has_shape:
                    entries = np.maximum(np.subtract(local, part.first), -1)
                    read_shape(choice.runs(entries), &part.shape)
                    part.shape.must_split = part.must_split
                for variable, other in choice.pairs:
                    if local[variable] >= 0 and local[other] >= 0:
                        part.apart.push_back(local[variable] - part.first)
                        part.apart.push_back(local[other] - part.first)
            elif kind == GAP:
                part.low, part.high = choice.gaps[place]
                part.slope, part.gamma = frame.gap_costs[block]
            self.parts.push_back(part)
        self.constant = form[n_entries, n_entries]
        with nogil:
            self.cross.assign(self.size, 0)
            for entry in range(n_entries):
                self.cross[of_entry[entry]] += form[n_entries, entry]
            self.add_up(form, self.form)
            if &curved_form[0, 0] == &form[0, 0]:
                self.curved_form = self.form
            else:
                self.add_up(curved_form, self.curved_form)

    cdef int add_up(self, const double[:, ::1] form, vector[double]& out) except -1 nogil:
        cdef size_t entry, other, count = self.variable_of.size()
        cdef const int* variable_of = self.variable_of.data()
        cdef const double* source
        cdef double* row
        out.assign(self.size * self.size, 0)
        for entry in range(count):
            source, row = &form[entry, 0], &out[variable_of[entry] * self.size]
            for other in range(count):
                row[variable_of[other]] += source[other]
        return 0
