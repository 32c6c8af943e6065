"""Linear recurrences through a long chain of small matrices, with no loop over the chain."""

from functools import cached_property

import numpy as np

from ipcsurv._types import Floats, Ints

_TAYLOR_TERMS = 10
_TAYLOR_RADIUS = 0.125


class Chain:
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
        return self._reversed.run(inputs[::-1])[::-1]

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

    @cached_property
    def _reversed(self) -> "Chain":
        return Chain(np.ascontiguousarray(np.roll(self.steps, -1, axis=0)[::-1].swapaxes(-1, -2)))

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
