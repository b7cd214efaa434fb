# Loops over dense vectors. Each is compiled for AVX-512, AVX2 and the baseline, and the loader
# picks one, so wheels stay portable. No sum is reordered or fused: all give the same digits.

cdef extern from * nogil:
    """
    #include <cmath>
    #include <cstddef>
    #include <cstdlib>
    #if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) \\
        && !defined(__SANITIZE_ADDRESS__)
    #define CATOPT_VECTORISED __attribute__((target_clones("avx512f", "avx2", "default"))) inline
    #else
    #define CATOPT_VECTORISED inline
    #endif

    namespace catopt {
    using Index = std::ptrdiff_t;

    CATOPT_VECTORISED void fill(double* values, double value, Index count) {
        for (Index k = 0; k < count; ++k) values[k] = value;
    }

    CATOPT_VECTORISED void add_multiple(
        double* total, const double* values, double factor, Index count
    ) {
        for (Index k = 0; k < count; ++k) total[k] += factor * values[k];
    }

    CATOPT_VECTORISED void multiply_by(double* values, const double* factors, Index count) {
        for (Index k = 0; k < count; ++k) values[k] *= factors[k];
    }

    CATOPT_VECTORISED bool are_below(const int* codes, Index count, int limit) {
        int is_outside = 0;
        for (Index k = 0; k < count; ++k) is_outside |= (codes[k] < -1) | (codes[k] >= limit);
        return !is_outside;
    }

    // A stretch at a time: there is no branch within one, and most that differ do so early.
    template <class Test> static inline bool holds_for_all(Index count, Test test) {
        for (Index first = 0, length = 8; first < count; first += length, length = 256) {
            const Index stop = count - first < length ? count : first + length;
            Index fails = 0;
            for (Index k = first; k < stop; ++k) fails |= !test(k);
            if (fails) return false;
        }
        return true;
    }

    CATOPT_VECTORISED bool are_all(const double* values, double value, Index count) {
        return holds_for_all(count, [=](Index k) { return values[k] == value; });
    }

    CATOPT_VECTORISED bool are_equal(const double* left, const double* right, Index count) {
        return holds_for_all(count, [=](Index k) { return left[k] == right[k]; });
    }

    // Separate sums let the compiler use vector instructions without reordering any of them.
    template <class Term> static inline double sum_over(Index count, Term term) {
        double sums[8] = {}, total = 0;
        Index k = 0;
        for (; k + 8 <= count; k += 8) {
            #pragma GCC unroll 1
            for (int lane = 0; lane < 8; ++lane) sums[lane] += term(k + lane);
        }
        for (; k < count; ++k) total += term(k);
        for (double sum : sums) total += sum;
        return total;
    }

    CATOPT_VECTORISED double dot(const double* left, const double* right, Index count) {
        return sum_over(count, [=](Index k) { return left[k] * right[k]; });
    }

    CATOPT_VECTORISED double add_up(const double* values, Index count) {
        return sum_over(count, [=](Index k) { return values[k]; });
    }

    CATOPT_VECTORISED double add_sizes(const double* values, Index count) {
        return sum_over(count, [=](Index k) { return std::fabs(values[k]); });
    }

    CATOPT_VECTORISED double free_gain(const double* curvature, const double* linear, Index count) {
        return sum_over(count, [=](Index k) {
            const double gain = linear[k] * linear[k] / curvature[k];
            return curvature[k] > 0 ? gain : HUGE_VAL;
        });
    }

    CATOPT_VECTORISED double weighted_squares(
        const double* values, const double* weights, Index count
    ) {
        return sum_over(count, [=](Index k) { return weights[k] * values[k] * values[k]; });
    }

    CATOPT_VECTORISED double quadratic_form(
        const double* squares, const double* linear, const double* values, double from, Index count
    ) {
        return sum_over(count, [=](Index k) {
            return (values[k] - from) * (squares[k] * (values[k] - from) - 2 * linear[k]);
        });
    }

    CATOPT_VECTORISED void widen_range(const double* values, Index count, double* range) {
        double low[8], high[8];
        for (int lane = 0; lane < 8; ++lane) low[lane] = range[0], high[lane] = range[1];
        auto take = [&](int lane, double value) {
            low[lane] = value < low[lane] ? value : low[lane];
            high[lane] = value > high[lane] ? value : high[lane];
        };
        Index k = 0;
        for (; k + 8 <= count; k += 8) {
            #pragma GCC unroll 1
            for (int lane = 0; lane < 8; ++lane) take(lane, values[k + lane]);
        }
        for (; k < count; ++k) take(0, values[k]);
        for (double value : low) range[0] = value < range[0] ? value : range[0];
        for (double value : high) range[1] = value > range[1] ? value : range[1];
    }
    }
    """
    void fill "catopt::fill"(double* values, double value, Py_ssize_t count) noexcept
    void add_multiple "catopt::add_multiple"(
        double* total, const double* values, double factor, Py_ssize_t count
    ) noexcept
    void multiply_by "catopt::multiply_by"(
        double* values, const double* factors, Py_ssize_t count
    ) noexcept
    # And are at least -1, which is an unseen level.
    bint are_below "catopt::are_below"(const int* codes, Py_ssize_t count, int limit) noexcept
    bint are_all "catopt::are_all"(const double* values, double value, Py_ssize_t count) noexcept
    bint are_equal "catopt::are_equal"(
        const double* left, const double* right, Py_ssize_t count
    ) noexcept
    double dot "catopt::dot"(const double* left, const double* right, Py_ssize_t count) noexcept
    double add_up "catopt::add_up"(const double* values, Py_ssize_t count) noexcept
    double add_sizes "catopt::add_sizes"(const double* values, Py_ssize_t count) noexcept
    # Σ linear² / curvature: the most that any values take off a block's loss.
    double free_gain "catopt::free_gain"(
        const double* curvature, const double* linear, Py_ssize_t count
    ) noexcept
    double weighted_squares "catopt::weighted_squares"(
        const double* values, const double* weights, Py_ssize_t count
    ) noexcept
    # Σ squares·x² − 2·linear·x, where x is values − origin.
    double quadratic_form "catopt::quadratic_form"(
        const double* squares, const double* linear, const double* values, double origin,
        Py_ssize_t count,
    ) noexcept
    # `range` is the least and the greatest value so far.
    void widen_range "catopt::widen_range"(
        const double* values, Py_ssize_t count, double* range
    ) noexcept
