"""The weighted nonparametric maximum likelihood estimate from censored intervals.

It maximises Pantoja-Galicia's (2007) equation (2.79), with weights. Each round takes an iterative convex
minorant step, which finds the cells that need mass, a self-consistency step, and a Newton step on those
cells, which gives the last digits. Every step costs time in proportion to observations plus cells.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ipcsurv._types import Bools, Floats
from ipcsurv.models.intervals._innermost import Ranges, innermost
from ipcsurv.numerics import divide, sum_by

TOLERANCE = 1e-9
MAX_ROUNDS = 200
_BANDED_WORK = 3000
_MAX_PIVOTS = 5


@dataclass(frozen=True)
class Masses:
    """An estimate, with the Kuhn-Tucker conditions of Gentleman and Geyer (1994).

    ``gradient`` is the derivative of the log-likelihood in each mass, over the total weight. At the maximum
    it is one where there is mass and at most one elsewhere, and ``violation`` is the largest breach.
    """

    masses: Floats
    loglik: float
    gradient: Floats
    violation: float
    rounds: int

    @property
    def converged(self) -> bool:
        return self.violation <= TOLERANCE


@dataclass(frozen=True)
class _State:
    masses: Floats
    covered: Floats
    loglik: float


def npmle(ranges: Ranges, weights: Floats, start: Floats | None = None) -> Masses:
    """Maximise the likelihood. The cells must be innermost intervals, and the weights positive."""
    total = weights.sum()
    weights = weights / total
    if ((ranges.high == ranges.low + 1) | (ranges.high == ranges.n)).all():
        start = _product_limit(ranges, weights)
    state = _state(ranges, weights, _first_guess(ranges, weights) if start is None else start)
    for rounds in range(MAX_ROUNDS + 1):
        gradient = ranges.covering(weights / state.covered)
        held = state.masses > 0
        outside = gradient[~held].max(initial=1.0) - 1
        violation = max(outside, np.abs(gradient[held] - 1).max())
        if violation <= TOLERANCE or rounds == MAX_ROUNDS:
            break
        if outside > TOLERANCE or violation > 0.01:
            state = _advance(ranges, weights, state, _convex_minorant(ranges, weights, state))
            state = _state(ranges, weights, state.masses * ranges.covering(weights / state.covered).clip(0))
        state = _advance(ranges, weights, state, _newton(ranges, weights, state))
    return Masses(state.masses, float(total * state.loglik), gradient, float(violation), rounds)


def reweighted(ranges: Ranges, weights: Floats, masses: Floats) -> Floats | None:
    """Estimate again from ``masses`` under weights that may be zero, or return ``None`` if that fails.

    With observations gone, an innermost interval can span several cells. The likelihood is then silent on
    how they share its mass, so they share it as they do in ``masses``, or evenly if they have none there.
    """
    kept = np.flatnonzero(weights > 0)
    if not len(kept) or (weights < 0).any():
        return None
    ranges = Ranges(ranges.low[kept], ranges.high[kept], ranges.n)
    runs = innermost(ranges)
    n, cells = len(runs.first), np.arange(ranges.n)
    found = npmle(ranges.restricted(runs.first), weights[kept], sum_by(runs.home, masses, n))
    if not found.converged:
        return None
    inside = ((runs.first[runs.home] <= cells) & (cells <= runs.last[runs.home])).astype(float)
    shares = inside * np.where(sum_by(runs.home, inside * masses, n)[runs.home] > 0, masses, 1.0)
    return found.masses[runs.home] * divide(shares, sum_by(runs.home, shares, n)[runs.home])


def _product_limit(ranges: Ranges, weights: Floats) -> Floats:
    """Return the maximum when each observation covers one cell, or all those from some cell on."""
    ended = ranges.high < ranges.n
    events = sum_by(ranges.low, weights * ended, ranges.n)[:-1]
    staying = np.cumsum(sum_by(ranges.low, weights, ranges.n)[:0:-1])[::-1]
    survival = np.append(1.0, np.cumprod(staying / (staying + events)))
    return survival * np.append(events / (staying + events), 1.0)


def _first_guess(ranges: Ranges, weights: Floats) -> Floats:
    """Put mass on few cells, as the maximum does: the fewest that meet every observation, and a grid."""
    soonest_end = np.full(ranges.n + 1, ranges.n + 1)
    np.minimum.at(soonest_end, ranges.low, ranges.high)
    following = np.minimum.accumulate(soonest_end[::-1])[::-1].tolist()
    needed, border = [], 0
    while (border := following[border]) <= ranges.n:
        needed.append(border - 1)
    chosen = np.zeros(ranges.n, dtype=bool)
    chosen[needed] = chosen[np.linspace(0, ranges.n - 1, int(2 * ranges.n ** (1 / 3))).astype(np.intp)] = True
    cells = np.flatnonzero(chosen)
    few, masses = ranges.restricted(cells), np.zeros(ranges.n)
    guess = np.full(few.n, 1 / few.n)
    for _ in range(3):
        guess = np.maximum(guess * few.covering(weights / few.totals(guess)), 1e-12 * guess)
    masses[cells] = guess
    return masses


def _state(ranges: Ranges, weights: Floats, masses: Floats) -> _State:
    masses = masses / masses.sum()
    covered = ranges.totals(masses)
    return _State(masses, covered, float(weights @ np.log(covered)) if covered.min() > 0 else -np.inf)


def _advance(ranges: Ranges, weights: Floats, state: _State, target: Floats) -> _State:
    """Move towards ``target``, halving the step until the likelihood does not fall."""
    for _ in range(30):
        trial = _state(ranges, weights, target)
        # Newton's method takes many rounds to rebuild a probability that one step has all but removed.
        if trial.loglik >= state.loglik - 1e-14 and (trial.covered > 0.05 * state.covered).all():
            return trial
        target = (state.masses + target) / 2
    return state


def _convex_minorant(ranges: Ranges, weights: Floats, state: _State) -> Floats:
    """Take Newton's step in the distribution function with a diagonal Hessian, and make it increasing."""
    from scipy.optimize import isotonic_regression

    curvature = weights / state.covered**2
    diagonal = (sum_by(ranges.low, curvature, ranges.n + 1) + sum_by(ranges.high, curvature, ranges.n + 1))[
        1:-1
    ]
    target = np.cumsum(state.masses[:-1]) + ranges.net(weights / state.covered)[1:-1] / diagonal
    return np.diff(np.concatenate([[0], isotonic_regression(target, weights=diagonal).x.clip(0, 1), [1]]))


def _newton(ranges: Ranges, weights: Floats, state: _State) -> Floats:
    """Maximise the quadratic approximation on the cells with mass, giving up those that turn negative."""
    target = whole = _quadratic_maximum(ranges, weights, state, state.masses > 0)
    # A mass that is zero at the maximum, with a gradient of exactly one, only tends to zero.
    floor = 1e-4 * state.masses
    for _ in range(_MAX_PIVOTS):
        if not ((target != 0) & (target <= floor)).any():
            break
        target = _quadratic_maximum(ranges, weights, state, target > floor)
    target = target.clip(0) / target.clip(0).sum()
    if whole.min() >= 0 or weights @ (ranges.totals(target) / state.covered - 1) > 0:
        return target
    # Giving up many cells at once led downhill, so stop where the first of them empties.
    emptied = np.flatnonzero(whole < 0)
    reach = state.masses[emptied] / (state.masses - whole)[emptied]
    target = (state.masses + reach.min() * (whole - state.masses)).clip(0)
    target[emptied[reach.argmin()]] = 0
    return target


def _quadratic_maximum(ranges: Ranges, weights: Floats, state: _State, held: Bools) -> Floats:
    """Take Newton's step with mass allowed only on the cells ``held``, and with no bounds."""
    cells, target = np.flatnonzero(held), np.zeros(ranges.n)
    few, curvature = ranges.restricted(cells), weights / state.covered**2
    masses, residual = state.masses[cells], state.covered
    if len(cells) < np.count_nonzero(state.masses):
        masses = masses / masses.sum()
        residual = 2 * state.covered - few.totals(masses)
    step = np.zeros(few.n + 1)
    if few.n > 1:
        step[1:-1] = solve_at_borders(few, curvature, few.net(curvature * residual)[1:-1])
    target[cells] = masses + np.diff(step)
    return target


def solve_at_borders(ranges: Ranges, curvature: Floats, score: Floats, tolerance: float = 1e-3) -> Floats:
    """Solve for the step at the inner borders.

    The Hessian is the Laplacian of a graph whose nodes are borders and whose edges are observations.
    """
    size, border = ranges.n - 1, ranges.n + 1
    curvature = curvature * (ranges.low < ranges.high)
    diagonal = (sum_by(ranges.low, curvature, border) + sum_by(ranges.high, curvature, border))[1:-1]
    diagonal *= 1 + 1e-14
    inner = np.flatnonzero((ranges.low > 0) & (ranges.high < ranges.n) & (curvature > 0))
    low, high, curvature = ranges.low[inner] - 1, ranges.high[inner] - 1, curvature[inner]
    width = int((high - low).max(initial=0)) + 1
    if size * width**2 > _BANDED_WORK * (len(low) + size + 2000):
        links = sparse.csr_array((curvature, (low, high)), shape=(size, size))
        return _conjugate_gradients(diagonal, links, score, tolerance)
    bands = -sum_by(low * width + high - low, curvature, size * width).reshape(size, width).T
    bands[0] = diagonal
    _, step, failed = lapack.dpbsv(bands, score, lower=1, overwrite_ab=1)
    return score / diagonal if failed else step


def _conjugate_gradients(
    diagonal: Floats, links: sparse.csr_array, score: Floats, tolerance: float
) -> Floats:
    """Iterate, when long intervals span many exact times. Those give the tridiagonal preconditioner."""
    from scipy.sparse.linalg import LinearOperator, cg

    *factors, _ = lapack.dpttrf(diagonal, -links.diagonal(1))
    back = links.T
    hessian = LinearOperator(links.shape, lambda x: diagonal * x - links @ x - back @ x, dtype=float)
    inverse = LinearOperator(links.shape, lambda x: lapack.dpttrs(*factors, x)[0], dtype=float)
    return cg(hessian, score, rtol=tolerance, maxiter=round(-100 / 3 * np.log10(tolerance)), M=inverse)[0]
