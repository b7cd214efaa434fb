"""Proximal Newton steps on a GLM's loss, where the penalty is not convex.

About the present predictor, row i's loss is replaced by a parabola with its true slope gᵢ and some
curvature hᵢ > 0. With weights w, a change d in the predictor then changes the loss by

    Σ wᵢ·(gᵢ·dᵢ + hᵢ·dᵢ²/2)  =  ½·Σ wᵢhᵢ·(dᵢ + gᵢ/hᵢ)²  −  a constant.

That is least squares with weights wᵢhᵢ, so `Descent` lowers it together with the penalty. The
intercept is left out of that, since for any change Δ in β its best change is known:

    −(Σ wᵢgᵢ + Δ·Xᵀ(wh)) / Σ wᵢhᵢ.

The true objective then decides. A step that raises it is never taken. One that only refits the
values is halved. One that changes the partition cannot be shortened, since half of it has the
clusters of both ends, so it is solved again with larger hᵢ.

The hᵢ need not be exact: they change the steps, but not where the steps can end. `Damping` owns
their choice, `Curvature` the least-squares model that they give, and `Evaluation` the pass over
the rows. This class owns the iterates, and knows which of them each of those three is about.
"""

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t
from libcpp.vector cimport vector

from catopt.kernels.clock cimport expired
from catopt.kernels.fusion.curvature cimport Curvature
from catopt.kernels.fusion.damping cimport Damping
from catopt.kernels.fusion.descent cimport Descent, Effort
from catopt.kernels.likelihood cimport Evaluation, Likelihood
from catopt.kernels.one_factor.block_penalty cimport BlockPenalty
from catopt.kernels.vectorised cimport dot

cdef enum:
    MAX_STEPS = 200
    MAX_FAILURES = 17
    MAX_HALVINGS = 40
    # A step that overshoots to where the loss is flat can still lower it, and is never undone.
    MAX_LEAP = 30


cdef struct Iterate:
    vector[double] beta
    double intercept
    double loss
    double objective
    double spread
    int64_t number  # of its evaluation


cdef class Newton(Descent):
    """Newton(likelihood, layout, is_tall, null_intercept, negligible, noise).

    A loss below `negligible` counts as none, and `noise` is the rounding error of one.
    """

    cdef Evaluation at
    cdef Curvature local
    cdef Damping damping
    cdef Iterate null, now, trial, refitted
    cdef int64_t evaluations, evaluated
    cdef int64_t modelled  # the iterate that the model is about, with no floors, or zero
    cdef double negligible, noise, drift_tolerance, enough, worthwhile

    def __init__(
        self, Likelihood likelihood, layout, bint is_tall, double null_intercept,
        double negligible, double noise,
    ):
        self.at = Evaluation(likelihood, is_tall)
        self.local = Curvature(self.at)
        # Safeguards slow the values down, and nested factors have no refit to make up for it.
        self.damping = Damping(self.at, negligible, not is_tall and not layout.parents)
        super().__init__(self.local.model, layout)
        self.null.beta, self.null.intercept = self.beta, null_intercept
        self.negligible, self.noise = negligible, noise

    def improve(
        self, const double[::1] beta, double intercept, BlockPenalty penalty, effort,
        double seconds, frozen,
    ):
        """Returns the coefficients, the intercept, the objective, if it converged, and the loss."""
        cdef Effort own = self.prepare(penalty, 0.5, effort, seconds, frozen)
        cdef bint converged
        if len(beta) != self.model.size:
            raise ValueError("the start has the wrong length")
        if self.damping.start(effort.remembers) or self.drift_tolerance != drift_tolerance(own):
            self.modelled, self.drift_tolerance = 0, drift_tolerance(own)
        with nogil:
            self.start_at(&beta[0], intercept)
            converged = self.iterate(own)
            self.beta = self.now.beta
        return self.coefficients, self.now.intercept, self.now.objective, converged, self.now.loss

    cdef int start_at(self, const double* beta, double intercept) except -1 nogil:
        self.beta.assign(beta, beta + self.model.size)
        if not (self.now.number and intercept == self.now.intercept and self.beta == self.now.beta):
            self.now.beta, self.now.intercept, self.now.number = self.beta, intercept, 0
        self.adopt(&self.now)
        if self.now.number == 0:
            self.visit(&self.now)
        self.set_objective(&self.now)
        return 0

    cdef int adopt(self, Iterate* point) except -1 nogil:
        """Price the point and write it in the usual form, which changes no prediction."""
        cdef Py_ssize_t k
        self.beta = point.beta
        self.price()
        for k in range(self.model.size):
            point.intercept += self.level_weights[k] * (point.beta[k] - self.beta[k])
        point.beta = self.beta
        return 0

    cdef int iterate(self, Effort effort) except -1 nogil:
        cdef int failures = 0
        cdef double before, net
        cdef Iterate* best
        for _ in range(MAX_STEPS):
            if expired(&self.watch) or failures > MAX_FAILURES:
                return False
            before = self.now.objective
            net = fabs((before - self.floor) if before < INFINITY else self.now.loss)
            self.enough = effort.newton * (net + self.negligible) + self.noise
            # The tighter the tolerance, the more a last small step is wanted for its digits.
            self.worthwhile = 100 * effort.newton * self.enough
            best = &self.trial
            if not effort.rounds:
                if not self.refit_values(&self.now, best, effort):
                    return True
            elif not self.take_step(&self.now, best, effort):
                if failures == 0 or not self.refit_values(&self.now, best, effort):
                    return True
            elif self.damping.is_on() and best.objective <= before + 0.01 * net:
                # Damping slows the values down, so they get a step of their own.
                if self.refit_values(best, &self.refitted, effort):
                    best = &self.refitted
            if not best.objective <= before + self.enough:
                failures += 1
                self.damp(failures)
                continue
            if best.objective <= before:
                self.now, failures = best[0], 0
                self.damping.relax()
            # With no loss left, the classes are separated and the steps would never end.
            if before - self.now.objective <= self.enough or fabs(self.now.loss) < self.negligible:
                return True
        return False

    cdef int take_step(self, Iterate* start, Iterate* end, Effort effort) except -1 nogil:
        """Descend on the quadratic model. Returns whether that promised enough to be evaluated."""
        cdef bint is_plain = effort.rounds > 0 and not self.damping.has_floors()
        if not (is_plain and self.modelled == start.number):
            self.expand_at(start, effort.rounds > 0)
        if self.beta != start.beta:
            self.adopt(start)
        self.loss = self.model.loss_at_zero = 2 * fabs(start.loss)
        # The next step replaces this model, so it is not worth solving to the end.
        cdef bint is_rough = self.damping.is_safeguarded and not effort.exact
        effort.rounds = min(effort.rounds, 1 if is_rough else 3)
        effort.precision = 0.1 * effort.newton
        cdef double gain = self.objective(), total = self.model.total_weight
        cdef int64_t changes = self.changes + 1  # `work` counts one itself
        cdef Py_ssize_t k
        self.modelled = 0
        self.work(effort)
        if is_plain and self.changes == changes:
            self.modelled = start.number
        gain += self.at.slope * self.at.slope / (2 * total) - self.objective()
        # `objective` counts no loss below zero, where a flat parabola can go.
        gain -= self.scale * min(self.loss, 0.0)
        if not gain > self.worthwhile:
            return False
        self.price()
        end.beta, end.intercept = self.beta, start.intercept - self.at.slope / total
        for k in range(self.model.size):
            self.change[k] = end.beta[k] - start.beta[k]
        end.intercept -= dot(self.local.sums.data(), self.change.data(), self.model.size) / total
        self.try_out(start, end)
        return True

    cdef int expand_at(self, Iterate* point, bint moves_levels) except -1 nogil:
        self.visit(point)
        cdef double least = 1e-9 * self.damping.typical()
        if self.damping.set_curvatures(moves_levels):
            return self.local.expand(self.damping.curvatures, least, self.drift_tolerance)
        return self.local.expand(self.at.curvatures, least, self.drift_tolerance)

    cdef int refit_values(self, Iterate* start, Iterate* end, Effort effort) except -1 nogil:
        """Returns whether it found a point that is no worse."""
        cdef Py_ssize_t k
        effort.rounds, effort.refit_first, effort.exact = 0, True, False
        if not self.take_step(start, end, effort):
            return False
        for _ in range(MAX_HALVINGS):
            if end.objective <= start.objective + self.noise or expired(&self.watch):
                break
            for k in range(self.model.size):
                end.beta[k] = (start.beta[k] + end.beta[k]) / 2
            end.intercept = (start.intercept + end.intercept) / 2
            self.adopt(end)
            self.try_out(start, end)
            # Under a concave penalty no length may do.
            if start.objective < end.objective <= start.objective + 0.1 * self.enough:
                break
        return end.objective <= start.objective

    cdef int damp(self, int failures) except -1 nogil:
        """Learn from the rejected `trial`."""
        if self.at.has_gradient:  # then `visit` has kept no rows
            self.at.evaluate(self.trial.beta.data(), self.trial.intercept, True)
        else:
            self.visit(&self.trial)
        self.damping.note_overshoot()
        if self.damping.needs_null():
            self.at.evaluate(self.null.beta.data(), self.null.intercept, True)
            self.damping.note_null()
        self.evaluated = self.modelled = 0
        self.at.evaluate(self.now.beta.data(), self.now.intercept, True)
        self.evaluated = self.now.number
        return self.damping.raise_floors(failures)

    cdef int try_out(self, Iterate* start, Iterate* end) except -1 nogil:
        """Evaluate a new point, which has just been priced."""
        end.number = 0
        self.visit(end)
        self.set_objective(end)
        if not end.spread <= 2 * start.spread + MAX_LEAP:
            end.objective = INFINITY
        return 0

    cdef void set_objective(self, Iterate* point) noexcept nogil:
        self.loss = 0
        point.objective = point.loss + self.objective()

    cdef int visit(self, Iterate* point) except -1 nogil:
        """Make this point the last evaluation."""
        if point.number == 0:
            self.evaluations += 1
            point.number = self.evaluations
        if self.evaluated != point.number:
            self.evaluated = self.modelled = 0
            self.at.evaluate(point.beta.data(), point.intercept, not self.at.has_gradient)
            point.loss, point.spread, self.evaluated = self.at.loss, self.at.spread, point.number
        return 0


cdef inline double drift_tolerance(Effort effort) noexcept nogil:
    """By what factor a row's curvature may be out of date. A step's error is in proportion."""
    return 1 + 50 * sqrt(effort.newton)
