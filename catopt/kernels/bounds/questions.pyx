"""Scores the branching questions on which a relaxation's atoms disagree.

Draw one atom from each mixture, and the expected objective exceeds the relaxed one by the atoms'
variance, measured by R. A question sorts the atoms into yes and no. Its score is the variance
between those two groups, as in an analysis of variance.
"""

from libc.stdint cimport uint64_t
from libcpp.unordered_map cimport unordered_map
from libcpp.vector cimport vector

from catopt.kernels.bounds.atoms cimport Atom
from catopt.kernels.bounds.block_dual cimport BlockDual
from catopt.kernels.bounds.variables cimport FACTOR, GAP, Part
from catopt.kernels.one_factor.block_penalty cimport FREE
from catopt.kernels.vectorised cimport add_multiple


cdef enum:
    USE = 0
    IS_ZERO = 1
    MERGE = 2
    ORDER = 3

KINDS = ("use", "zero", "merge", "order")

ctypedef Atom* AtomPointer


cdef struct Question:
    int kind
    int first
    int second
    double reach  # the weight at stake: it breaks ties among questions that divide atoms alike


def rank_questions(BlockDual dual, terms):
    """(score, kind, block, group, group), for each way to divide atoms. `terms` are by block.

    If a term's penalty is not quadratic, each mixed part gives one question of the kind "order".
    """
    cdef bint is_quadratic, zero_matters
    cdef size_t j, t, s
    cdef Py_ssize_t k, n = dual.variables.size
    cdef Part* part
    cdef vector[AtomPointer] atoms
    cdef vector[double] offsets, mean, image, products
    cdef unordered_map[uint64_t, Question] found
    cdef double yes, between
    cdef uint64_t answers
    cdef Question question
    ranked = []
    for j in range(dual.atoms.size()):
        part = &dual.variables.parts[j]
        atoms.clear()
        for t in range(dual.atoms[j].size()):
            if dual.atoms[j][t].weight > 1e-9:
                atoms.push_back(&dual.atoms[j][t])
        if atoms.size() < 2:
            continue
        is_quadratic, zero_matters = terms[part.block].is_quadratic, terms[part.block].zero_matters
        with nogil:
            mean.assign(part.count, 0)
            offsets.clear()
            for t in range(atoms.size()):
                add_multiple(mean.data(), atoms[t].centred.data(), atoms[t].weight, part.count)
            for t in range(atoms.size()):
                for k in range(part.count):
                    offsets.push_back(atoms[t].weight * (atoms[t].centred[k] - mean[k]))
            products.assign(atoms.size() * atoms.size(), 0)
            for t in range(atoms.size()):
                image.assign(part.count, 0)
                for k in range(part.count):
                    add_multiple(
                        image.data(), &dual.remainder[(part.first + k) * n + part.first],
                        offsets[t * part.count + k], part.count,
                    )
                for s in range(atoms.size()):
                    for k in range(part.count):
                        products[t * atoms.size() + s] += image[k] * offsets[s * part.count + k]
            found.clear()
            if is_quadratic:
                list_questions(dual, part, atoms, zero_matters, found)
        if not is_quadratic:
            between = 0
            for t in range(atoms.size()):
                between += products[t * (atoms.size() + 1)] / atoms[t].weight
            group = dual.variables.groups[part.first] if part.kind == GAP else -1
            ranked.append((between, KINDS[ORDER], part.block, group, 0))
        for entry in found:
            answers, question, yes, between = entry.first, entry.second, 0, 0
            for t in range(atoms.size()):
                if answers >> t & 1:
                    yes += atoms[t].weight
                    for s in range(atoms.size()):
                        between += (answers >> s & 1) * products[t * atoms.size() + s]
            if 1e-9 < yes < 1 - 1e-9:
                ranked.append((
                    between / (yes * (1 - yes)), KINDS[question.kind], part.block,
                    dual.variables.groups[part.first + question.first],
                    dual.variables.groups[part.first + question.second],
                ))
    return ranked


cdef int list_questions(
    BlockDual dual, Part* part, vector[AtomPointer]& atoms, bint zero_matters,
    unordered_map[uint64_t, Question]& found,
) except -1 nogil:
    """For each set of atoms, the best question to which just those say yes."""
    cdef Py_ssize_t a, b
    cdef size_t t
    cdef uint64_t answers = 0
    cdef const double* weights = &dual.variables.weights[part.first]
    for t in range(atoms.size()):
        if atoms[t].clusters.size() == 1 and (part.kind == FACTOR or atoms[t].values[0] == 0):
            answers |= <uint64_t>1 << t
    if not part.must_split:
        consider(found, answers, atoms.size(), Question(USE, 0, 0, 1e300))
    for a in range(part.count if part.kind == FACTOR else 0):
        if zero_matters and dual.variables.states[part.first + a] == FREE:
            answers = 0
            for t in range(atoms.size()):
                answers |= <uint64_t>(atoms[t].values[a] == 0) << t
            consider(found, answers, atoms.size(), Question(IS_ZERO, a, a, weights[a]))
        for b in range(a if part.shape.entries.empty() else 0):
            consider_merge(found, atoms, weights, b, a)
    # In an ordered factor, only neighbours and the missing level can be merged.
    for t in range(part.shape.entries.size()):
        a = part.shape.entries[t]
        if t and part.shape.is_next[t] and not part.shape.is_cut[t]:
            consider_merge(found, atoms, weights, part.shape.entries[t - 1], a)
        if part.shape.missing >= 0 and not part.shape.is_rival[t]:
            consider_merge(found, atoms, weights, a, part.shape.missing)
    return 0


cdef inline int consider_merge(
    unordered_map[uint64_t, Question]& found, vector[AtomPointer]& atoms, const double* weights,
    int a, int b,
) except -1 nogil:
    cdef size_t t
    cdef uint64_t answers = 0
    for t in range(atoms.size()):
        answers |= <uint64_t>(atoms[t].labels[a] == atoms[t].labels[b]) << t
    return consider(
        found, answers, atoms.size(), Question(MERGE, a, b, 1 / (1 / weights[a] + 1 / weights[b]))
    )


cdef inline int consider(
    unordered_map[uint64_t, Question]& found, uint64_t answers, size_t n_atoms, Question question
) except -1 nogil:
    if answers == 0 or answers + 1 == <uint64_t>1 << n_atoms:
        return 0
    if not found.count(answers) or found[answers].reach < question.reach:
        found[answers] = question
    return 0
