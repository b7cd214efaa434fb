"""Block descent with active sets, for any penalty on a quadratic loss."""

from libc.stdint cimport int64_t

from catopt.kernels.one_factor.block_penalty cimport (
    FREE, ZERO, Block, BlockPenalty, block_loss, read_shape,
)
from catopt.kernels.clock cimport expired, start_watch
from catopt.kernels.quadratic cimport Quadratic
from catopt.kernels.fusion.refit cimport NESTED, PENALIZED, UNPENALIZED
from catopt.kernels.vectorised cimport add_multiple, add_up, are_equal, dot, quadratic_form

import numpy as np


cdef inline void scale_into(double* out, const double* values, double factor, Py_ssize_t count) \
        noexcept nogil:
    cdef Py_ssize_t k
    for k in range(count):
        out[k] = factor * values[k]


cdef class Descent(Fit):
    """Descent(model, layout): holds coefficients between runs, for warm starts."""

    def __init__(self, Quadratic model, layout):
        cdef Py_ssize_t term, k, first
        self.no_penalty = self.penalty = BlockPenalty()
        self.kinds = np.where(layout.penalized, PENALIZED, UNPENALIZED).tolist()
        self.pinned = layout.pinned.tolist()
        self.states.assign(model.size, FREE)
        self.order.resize(model.size)
        self.members.resize(model.size)
        self.level_weights.resize(model.size)
        cdef const double[::1] level_weights = layout.level_weights
        for term in range(model.n_factors):
            first = model.starts[term]
            for k in range(first, model.starts[term + 1]):
                self.order[k], self.level_weights[k] = k - first, level_weights[k]
            if self.pinned[term] >= 0:
                self.states[first + self.pinned[term]] = ZERO
            self.first_block.push_back(self.block_ends.size())
            if term in layout.parents and self.kinds[term] == PENALIZED:
                self.nest(term, first, layout.parents[term])
        self.first_block.push_back(self.block_ends.size())
        self.shapes.resize(model.n_terms)
        for term, shape in layout.shapes.items():
            read_shape(shape.runs(layout.level_weights[layout.span(term)]), &self.shapes[term])
        self.frozen.assign(model.n_terms, False)
        self.paid.assign(model.n_terms, 0)
        self.stalled_at.assign(model.n_terms, -1)
        self.ones.assign(model.size + 1, 1)
        self.cluster_of.resize(model.size)
        self.beta.assign(model.size, 0)
        self.change = self.flat = self.proposal = self.beta
        self.curvature = self.linear = self.current = self.candidate = self.beta
        self.model = model
        model.reset()
        self.loss = model.loss_at_zero

    cdef nest(self, Py_ssize_t term, Py_ssize_t first, parents):
        """List a nested factor's levels parent by parent."""
        cdef Py_ssize_t k, begin = first
        self.kinds[term] = NESTED
        for k, level in enumerate(np.argsort(parents, kind="stable")):
            self.members[first + k] = level
        for count in np.unique(parents, return_counts=True)[1]:
            for k in range(count):
                self.order[begin + k] = k
            begin += count
            self.block_ends.push_back(begin)

    def load(self, const double[::1] beta, bint fresh=False):
        """Start from `beta`. If `fresh`, no rounding is carried over from earlier moves."""
        cdef Py_ssize_t term, first, count
        if len(beta) != <Py_ssize_t>self.beta.size():
            raise ValueError("the start has the wrong length")
        with nogil:
            if fresh:
                self.model.reset()
                self.beta.assign(self.model.size, 0)
                self.loss = self.model.loss_at_zero
            for term in range(self.model.n_terms):
                first = self.model.starts[term]
                count = self.model.starts[term + 1] - first
                if not are_equal(&beta[first], &self.beta[first], count):
                    self.assign(term, &beta[first], self.model.neg_gradient(term))

    def run(self, BlockPenalty penalty, double scale, effort, double seconds, frozen):
        """Descend until the effort's tolerance is met, and return whether it was.

        The `frozen` terms do not move.
        """
        cdef Effort own = self.prepare(penalty, scale, effort, seconds, frozen)
        cdef bint converged
        with nogil:
            self.price()
            converged = self.work(own)
            self.rewrite()
        return converged

    cdef Effort prepare(self, BlockPenalty penalty, double scale, effort, double seconds, frozen) \
            except *:
        self.penalty, self.scale, self.watch = penalty, scale, start_watch(seconds)
        self.frozen.assign(self.model.n_terms, False)
        for term in frozen:
            self.frozen[range(self.model.n_terms)[term]] = True
        return Effort(
            effort.tolerance, effort.precision, effort.newton, effort.exact, effort.rounds,
            effort.refit_first,
        )

    cdef int work(self, Effort effort) except -1 nogil:
        self.changes += 1
        if effort.refit_first:
            self.refit(effort.precision * self.reference(), 0)
        return self.descend(effort) if effort.rounds else 1

    @property
    def coefficients(self):
        result = np.empty(self.beta.size())
        cdef double[::1] view = result
        cdef size_t k
        for k in range(self.beta.size()):
            view[k] = self.beta[k] + 0.0
        return result

    @property
    def estimate(self):
        """The running objective. It guides searches, and is never reported."""
        return self.objective()

    cdef double reference(self) noexcept nogil:
        """What tolerances are relative to. The second term is the rounding error of the loss."""
        return max(self.objective() - self.floor, 0.0) + 1e-7 * self.scale * self.model.loss_at_zero

    cdef int descend(self, Effort effort) except -1 nogil:
        """A round has one sweep of the used terms, at least."""
        cdef double enough
        cdef bint is_coupled = True  # whether refits gain what the sweeps do not
        self.exact = effort.exact and effort.rounds == 1
        self.slight = 0.1 * effort.tolerance / max(self.model.n_terms, 1)
        self.sweep(EVERY_TERM)
        if self.exact and self.model.n_terms == 1:
            return not expired(&self.watch)
        for _ in range(effort.rounds - 1):
            if expired(&self.watch):
                return False
            enough = effort.tolerance * self.reference()
            # While the partition still changes, a rough refit is as good as an exact one.
            if is_coupled and not self.has_stalled():
                is_coupled = self.refit(0.1 * enough, 0.02) > 0.1 * enough
            if self.sweep(USED_TERMS) > enough or self.sweep(UNUSED_TERMS) > enough:
                continue
            if self.refit(effort.precision * self.reference(), 0) > enough:
                is_coupled = True
                continue
            self.exact = effort.exact
            if not self.exact or self.sweep(EVERY_TERM) <= enough:
                return True
            self.exact = False
        return False

    cdef bint has_stalled(self) noexcept nogil:
        cdef Py_ssize_t term
        for term in range(self.model.n_terms):
            if not self.frozen[term] and self.stalled_at[term] != self.changes:
                return False
        return True

    cdef double sweep(self, Terms scope) except? -1 nogil:
        cdef Py_ssize_t term
        cdef int64_t before
        cdef double gain = 0, least = 1e-13 * self.reference()
        cdef double worthwhile = least if self.exact else max(least, self.slight * self.reference())
        cdef bint is_slow = self.exact or self.model.size > 1000 * self.model.n_terms
        for term in range(self.model.n_terms):
            before = self.changes
            if self.frozen[term] or (self.stalled_at[term] == before and not self.exact):
                continue
            if scope != EVERY_TERM and self.is_used(term) != (scope == USED_TERMS):
                continue
            if (is_slow or term % 16 == 15) and expired(&self.watch):
                break
            self.penalty.turn_to(term)
            if term >= self.model.n_factors:
                gain += self.update_numeric(term, least)
            elif self.kinds[term] == NESTED:
                gain += self.update_nested(term, least)
            else:
                gain += self.update_factor(term, worthwhile)
            self.stalled_at[term] = before
        return gain

    cdef void assign(self, Py_ssize_t term, const double* values, const double* neg_gradients) \
            noexcept nogil:
        """Give the term new coefficients, and bring the gradient and the loss up to date."""
        cdef Py_ssize_t k, first = self.model.starts[term]
        cdef Py_ssize_t count = self.model.starts[term + 1] - first
        cdef double* change = self.change.data()
        cdef double* beta = &self.beta[first]
        cdef const double* diagonal = &self.model.diagonal[first]
        cdef double mean = 0
        for k in range(count):
            change[k] = values[k] - beta[k]
            beta[k] = values[k]
        if term < self.model.n_factors:
            mean = dot(diagonal, change, count) / self.model.total_weight
        self.loss += quadratic_form(diagonal, neg_gradients, change, mean, count)
        self.model.move(term, change)
        self.changes += 1

    cdef double update_numeric(self, Py_ssize_t term, double least) noexcept nogil:
        cdef Py_ssize_t k = self.model.starts[term]
        cdef const double* neg_gradients = self.model.neg_gradient(term)
        cdef double curvature = self.scale * self.model.diagonal[k]
        cdef double neg_gradient = self.scale * neg_gradients[0]
        cdef double value, step, gain, paid = 0, linear = neg_gradient + curvature * self.beta[k]
        if self.kinds[term] == UNPENALIZED:
            value = self.no_penalty.minimise_scalar(curvature, linear)
        else:
            value = self.penalty.minimise_scalar(curvature, linear)
            paid = self.penalty.scalar_value(value)
        step = value - self.beta[k]
        gain = step * (2 * neg_gradient - curvature * step) + self.paid[term] - paid
        if not (gain > least or value == 0 and step != 0):
            return 0
        self.assign(term, &value, neg_gradients)
        self.paid[term] = paid
        return max(gain, 0.0)

    cdef Block block_at(self, Py_ssize_t first, Py_ssize_t count, const double* values) \
            noexcept nogil:
        """The block problem, given `curvature` and the neg_gradients in `linear`."""
        cdef Py_ssize_t k
        cdef double* curvature = self.curvature.data()
        cdef double* linear = self.linear.data()
        for k in range(count):
            linear[k] += curvature[k] * values[k]
        add_multiple(linear, curvature, -add_up(linear, count) / add_up(curvature, count), count)
        return Block(
            count, self.curvature.data(), self.linear.data(), self.ones.data(),
            &self.states[first], &self.order[first], False, 0, NULL, NULL,
        )

    cdef double update_factor(self, Py_ssize_t term, double least) except? -1 nogil:
        cdef Py_ssize_t first = self.model.starts[term]
        cdef Py_ssize_t count = self.model.starts[term + 1] - first
        cdef const double* neg_gradients = self.model.neg_gradient(term)
        cdef const double* values = &self.beta[first]
        cdef double* out = self.candidate.data()
        cdef double gain, paid = 0
        if count == 1:
            return 0
        scale_into(self.curvature.data(), &self.model.diagonal[first], self.scale, count)
        scale_into(self.linear.data(), neg_gradients, self.scale, count)
        cdef Block block = self.block_at(first, count, values)
        self.take_shape(term)
        if self.kinds[term] == UNPENALIZED:
            self.no_penalty.improve(&block, values, out)
        elif self.exact:
            self.penalty.minimise(&block, 1e4 * least, out, &paid)
        else:
            paid = self.penalty.improve(&block, values, out)
        self.penalty.shape = NULL
        if are_equal(out, values, count):
            return 0
        gain = block_loss(&block, values) + self.paid[term] - block_loss(&block, out) - paid
        if not gain > least:
            return 0
        self.assign(term, out, neg_gradients)
        self.paid[term] = paid
        return gain

    cdef double update_nested(self, Py_ssize_t term, double least) except? -1 nogil:
        """Update each set of siblings, keeping their weighted sum at zero.

        With curvature proportional to the weights the DP keeps that sum by itself. For squared
        loss that is the true curvature; otherwise the least such multiple that covers it.
        """
        cdef Py_ssize_t index, k, level, count, first = self.model.starts[term], begin = first
        cdef const double* neg_gradients = self.model.neg_gradient(term)
        cdef double ratio, gain = self.paid[term], paid = 0
        cdef double* out = self.candidate.data()
        cdef Block block
        for index in range(self.first_block[term], self.first_block[term + 1]):
            count, ratio = self.block_ends[index] - begin, 0
            for k in range(count):
                level = first + self.members[begin + k]
                ratio = max(ratio, self.model.diagonal[level] / self.level_weights[level])
            for k in range(count):
                level = first + self.members[begin + k]
                self.curvature[k] = self.scale * ratio * self.level_weights[level]
                self.linear[k] = self.scale * neg_gradients[level - first]
                self.current[k] = self.beta[level]
            block = self.block_at(begin, count, self.current.data())
            paid += self.penalty.improve(&block, self.current.data(), out)
            gain += block_loss(&block, self.current.data()) - block_loss(&block, out)
            ratio = self.no_penalty.origin(count, out, block.curvature)
            for k in range(count):
                self.proposal[self.members[begin + k]] = out[k] - ratio
            begin += count
        if not gain - paid > least:
            return 0
        self.assign(term, self.proposal.data(), neg_gradients)
        gain, self.paid[term] = gain - paid, paid
        return gain

    cdef int price(self) except -1 nogil:
        """Put the coefficients in the usual form, and record what each term pays."""
        cdef Py_ssize_t term, index, k, first, begin
        cdef double zero = 0
        self.floor = 0
        self.rewrite()
        for term in range(self.model.n_terms):
            first = begin = self.model.starts[term]
            self.paid[term] = 0
            self.penalty.turn_to(term)
            if self.kinds[term] == NESTED:
                for index in range(self.first_block[term], self.first_block[term + 1]):
                    for k in range(begin, self.block_ends[index]):
                        self.current[k - begin] = self.beta[first + self.members[k]]
                    self.paid[term] += self.penalty.value(
                        self.block_ends[index] - begin, self.current.data(), self.ones.data()
                    )
                    begin = self.block_ends[index]
            elif self.kinds[term] == PENALIZED and term >= self.model.n_factors:
                self.paid[term] = self.penalty.scalar_value(self.beta[first])
            elif self.kinds[term] == PENALIZED:
                self.floor += self.penalty.value(1, &zero, self.ones.data())
                self.take_shape(term)
                self.paid[term] = self.penalty.value(
                    self.model.starts[term + 1] - first, &self.beta[first], self.ones.data()
                )
                self.penalty.shape = NULL
        return 0

    cdef int rewrite(self) except -1 nogil:
        """Shift each factor to its baseline or the penalty's origin. The loss does not change."""
        cdef Py_ssize_t term, k, first, count
        cdef double origin
        for term in range(self.model.n_factors):
            first = self.model.starts[term]
            count = self.model.starts[term + 1] - first
            if self.kinds[term] == NESTED or not self.is_used(term):
                continue
            if self.pinned[term] >= 0 or count == 1:
                origin = self.beta[first + max(self.pinned[term], 0)]
            elif self.kinds[term] == UNPENALIZED:
                origin = self.no_penalty.origin(
                    count, &self.beta[first], &self.level_weights[first]
                )
            else:
                self.penalty.turn_to(term)
                origin = self.penalty.origin(count, &self.beta[first], &self.level_weights[first])
            for k in range(first, first + count):
                self.beta[k] -= origin
        return 0
