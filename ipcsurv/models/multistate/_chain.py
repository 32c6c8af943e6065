"""Linear recurrences through a long chain of small matrices, with no loop over the chain."""

import numpy as np
from scipy import special

from ipcsurv._types import Floats, Ints

_TAYLOR_TERMS = 10
_TAYLOR_RADIUS = 0.125
# A derivative's series serves up to this norm, where it needs this many terms.
_SERIES_RADIUS, _SERIES_TERMS = 2.0, 24
_BLOCK_CELLS = 250_000
_TINY = 1e-30


class Recurrence:
    """The recurrence x[s] = x[s - 1] @ steps[s] + inputs[s]. A step of zero starts it afresh.

    Neighbouring steps are multiplied in pairs, then the pairs in pairs, and so on. Nothing is inverted, so a
    step may be singular, as it is when everyone leaves a state.
    """

    def __init__(self, steps: Floats) -> None:
        self.steps = steps
        self._levels = [steps]
        while len(steps) > 1:
            steps = steps[:-1:2] @ steps[1::2]
            self._levels.append(steps)

    def run(self, inputs: Floats, squared: bool = False) -> Floats:
        """Solve for rows of inputs, slots by rows by states. ``squared`` carries a covariance matrix."""
        return self._solve(0, inputs, squared)

    def run_back(self, inputs: Floats) -> Floats:
        """Solve the adjoint recurrence, y[s] = y[s + 1] @ steps[s + 1]' + inputs[s]."""
        return self._solve_back(0, inputs)

    def between(self, first: Ints, last: Ints) -> Floats:
        """Multiply the steps after each ``first``, up to and with its ``last``."""
        size = len(self.steps)
        pairs, places = np.unique(first * size + last, return_inverse=True)
        low, high = pairs // size + 1, pairs % size + 1
        left, right = np.tile(np.eye(self.steps.shape[-1]), (2, len(pairs), 1, 1))
        for steps in self._levels:
            odd = np.flatnonzero((low < high) & (low & 1 == 1))
            left[odd] = left[odd] @ steps[low[odd]]
            low[odd] += 1
            odd = np.flatnonzero((low < high) & (high & 1 == 1))
            right[odd] = steps[high[odd] - 1] @ right[odd]
            low, high = low >> 1, high >> 1
        return (left @ right)[places]

    def _solve_back(self, level: int, inputs: Floats) -> Floats:
        """Take the steps of ``_solve`` transposed and in reverse."""
        if len(inputs) == 1:
            return inputs
        steps, result = self._levels[level].swapaxes(-1, -2), np.array(inputs)
        result[1:-1:2] += inputs[2::2] @ steps[2::2]
        result[1::2] = odd = self._solve_back(level + 1, result[1::2])
        result[:-1:2] += odd @ steps[1::2]
        return result

    def _solve(self, level: int, inputs: Floats, squared: bool) -> Floats:
        if len(inputs) == 1:
            return inputs

        def carry(values: Floats, steps: Floats) -> Floats:
            return steps.swapaxes(-1, -2) @ values @ steps if squared else values @ steps

        steps, result = self._levels[level], np.array(inputs)
        odd = self._solve(level + 1, carry(inputs[:-1:2], steps[1::2]) + inputs[1::2], squared)
        result[1::2] = odd
        result[2::2] += carry(odd[: (len(inputs) - 1) // 2], steps[2::2])
        return result


def exponentials(matrices: np.ndarray) -> np.ndarray:
    """Return the exponential of each of many small matrices, by Taylor's series, scaled and squared."""
    sizes = np.abs(matrices).sum(axis=-1).max(axis=-1)
    halvings = np.maximum(np.frexp(sizes / _TAYLOR_RADIUS)[1], 0)
    scaled, unit = matrices * 0.5 ** halvings[:, None, None], np.eye(matrices.shape[-1])
    result = unit + scaled / _TAYLOR_TERMS
    for term in range(_TAYLOR_TERMS - 1, 0, -1):
        result = unit + scaled @ result / term
    for done in range(halvings.max(initial=0)):
        more = np.flatnonzero(halvings > done)
        result[more] = result[more] @ result[more]
    return result


def exponential_slopes(shares: Floats, generators: Floats, slots: Ints, moves: Ints) -> Floats:
    """Return the derivative of ``shares @ exp(generator)`` in the rate of some moves, each in its slot.

    ``moves`` has an origin and a target in each row. In a direction D the derivative of exp(A) is the sum of
    A^a D A^b / (a + b + 1)!, and a slot's powers serve all its moves.
    """
    sizes, unit = np.abs(generators).sum(axis=-1).max(axis=-1, initial=0.0), np.eye(shares.shape[1])
    is_small, (origins, targets), orders = sizes <= _SERIES_RADIUS, moves.T, np.arange(_SERIES_TERMS)
    orders = orders[sizes[is_small].max(initial=0.0) ** orders > 1e-16 * special.factorial(orders)]
    small, before = np.where(is_small[:, None, None], generators, 0.0), [shares]
    for _ in orders[1:]:
        before.append(np.einsum("sj,sjk->sk", before[-1], small))
    factors = np.tensordot(1 / special.factorial(orders[:, None] + orders + 1), before, 1)
    slopes, power = np.zeros((len(slots), len(unit))), np.broadcast_to(unit, small.shape)
    for factor in factors:
        slopes += factor[slots, origins, None] * (power[slots, targets] - power[slots, origins])
        power = power @ small
    large, step = np.flatnonzero(~is_small[slots]), max(_BLOCK_CELLS // unit.size, 1)
    for some in np.split(large, range(step, len(large), step)):
        directions = unit[origins[some], :, None] * (unit[targets[some]] - unit[origins[some]])[:, None]
        # An imaginary step gives the exponential's derivative with no cancellation.
        moved = exponentials(generators[slots[some]] + 1j * _TINY * directions).imag / _TINY
        slopes[some] = np.einsum("sj,sjk->sk", shares[slots[some]], moved)
    return slopes
