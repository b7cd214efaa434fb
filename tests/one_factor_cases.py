"""Awkward one-factor problems, and their minima by enumeration in exact arithmetic."""

import _thread
import threading
import traceback
from fractions import Fraction
from itertools import pairwise, product

import numpy as np


def draw_levels(rng, count):
    """Ascending means and positive weights: ties, lattices, outliers and very uneven weights."""
    noise = rng.normal(size=count)
    means = [
        noise,
        noise.round(1),
        np.arange(count) / count,
        rng.standard_cauchy(count),
        noise / 10 + rng.integers(3, size=count),
        noise + 1e6 * rng.integers(2, size=count),
        noise.round() + 1e-9 * rng.normal(size=count),
        rng.exponential(size=count),
    ][rng.integers(8)]
    weights = [
        np.ones(count),
        rng.integers(1, 9, count),
        10 ** rng.uniform(-3, 0, count),
        10 ** rng.uniform(-12, 0, count),
        np.where(rng.random(count) < 0.3, 1e-12, 1),
        np.where(rng.random(count) < 0.2, 1e12, 1),
    ][rng.integers(6)]
    return np.sort(means), weights / count


def draw_opt_out_problem(rng, count):
    means, weights = draw_levels(rng, count)
    typical = rng.choice(weights)
    spread = weights * 10 ** rng.uniform(-4, 1, count)
    opt_out = [
        np.full(count, np.inf),
        weights * means**2 - typical * 10 ** rng.uniform(-3, 0),
        spread,
        np.full(count, typical * 10 ** rng.uniform(-3, 1)),
        spread * rng.choice([-1, 0, 1, 1, 1, np.inf], count),
    ][rng.integers(5)]
    lam = typical * count * 10 ** rng.uniform(-5, 0.5) * (rng.random() > 0.03)
    return means, weights, opt_out, lam


def draw_scope_problem(rng, count):
    means, weights = draw_levels(rng, count)
    typical = rng.choice(weights)
    slope = typical * count * 10 ** rng.uniform(-3.5, 0) * (rng.random() > 0.03)
    gamma = [
        10 ** rng.uniform(0, 3.5) / (typical * count),
        10 ** rng.uniform(0, 2) / (typical * count),
        # A cluster's curvature then cancels the penalty's exactly.
        rng.choice([1, 2, 4]) / (typical * rng.integers(1, 5)),
        10 ** rng.uniform(-12, 15),
    ][rng.integers(4)]
    return means, weights, slope, gamma


def scope_objective(means, weights, slope, gamma, values):
    """Exact when given fractions."""
    gaps = [min(b - a, gamma * slope) for a, b in pairwise(sorted(values))]
    loss = sum(w * (b - m) ** 2 for m, w, b in zip(means, weights, values, strict=True))
    return loss / 2 + sum(gap * (slope - gap / (2 * gamma)) for gap in gaps)


def enumerate_scope(means, weights, slope, gamma):
    """Call each gap closed, short or long, and score the stationary point of each such choice."""
    m, w = [Fraction(x) for x in means], [Fraction(x) for x in weights]
    slope, gamma = Fraction(slope), Fraction(gamma)

    def shoot(kinds, value):
        """Follow stationarity from a first value. Returns the values and the force left over."""
        values, force = [], 0
        for k, kind in kinds:
            values.append(value)
            force += w[k] * (value - m[k])
            if kind == "short":
                value += gamma * (slope - force)
        return values, force

    scores = []
    for kinds in product(["closed", "short", "long"], repeat=len(m) - 1):
        values, chain = [], []
        for k, kind in enumerate([*kinds, "long"]):
            chain.append((k, kind))
            if kind == "long":
                at_zero, at_one = shoot(chain, 0)[1], shoot(chain, 1)[1]
                values += shoot(chain, at_zero / (at_zero - at_one) if at_zero != at_one else 0)[0]
                chain = []
        scores.append(scope_objective(m, w, slope, gamma, values))
    return float(min(scores))


def enumerate_opt_out(means, weights, opt_out, lam, in_runs=False):
    """Try every way for each point to opt out, join the last cluster or open a new one."""
    m, w = [Fraction(x) for x in means], [Fraction(x) for x in weights]
    scores = []
    for moves in product(["out", "join", "open"], repeat=len(m)):
        clusters, cost, last = [], 0, None
        for k, move in enumerate(moves):
            if move == "open":
                clusters.append([k])
            elif move == "join" and clusters and not (in_runs and last == "out"):
                clusters[-1].append(k)
            elif move == "out" and opt_out[k] < np.inf:
                cost += Fraction(opt_out[k]) + Fraction(lam) * (in_runs and last != "out")
            else:
                break
            last = move
        else:
            for members in clusters:
                centre = sum(w[k] * m[k] for k in members) / sum(w[k] for k in members)
                cost += Fraction(lam) + sum(w[k] * (m[k] - centre) ** 2 for k in members)
            scores.append(cost)
    return float(min(scores))


def scope_rounding(means, weights, slope, gamma, minimum):
    """How far the minimum can move when every value moves by a few units in its last place."""
    ulps = 32 * np.spacing(np.abs(means).max())
    loss = weights.sum() * ulps**2
    return 1e-12 * abs(minimum) + loss + min(slope * ulps * len(means), (minimum * loss) ** 0.5)


def interrupted_early(solve):
    """Whether Ctrl-C stops `solve`, a call of several seconds, from inside its kernel."""
    timer = threading.Timer(0.2, _thread.interrupt_main)
    timer.start()
    try:
        solve()
    except KeyboardInterrupt as interrupt:
        # A kernel that ignored the signal would return first, and leave no frame of its own.
        frames = traceback.extract_tb(interrupt.__traceback__)
        return any("answer_interrupt" in frame.name for frame in frames)
    finally:
        timer.cancel()
    return False
