"""Rows of Hadamard matrices, computed on demand so that no whole matrix is stored."""

import math

import numpy as np

from ipcsurv._types import Floats, Ints


def hadamard_order(minimum: int) -> int:
    """Return the smallest order, at least ``minimum``, that :func:`hadamard_entries` can build."""
    order = 4 * math.ceil(max(minimum, 1) / 4)
    while _core(order) is None:
        order += 4
    return order


def hadamard_entries(order: int, rows: Ints, columns: Ints) -> Floats:
    """Return a block of a Hadamard matrix whose row 0 is all ones, so every other row sums to zero.

    The matrix is the Kronecker product of a Sylvester (1867) matrix and a Paley (1933) matrix.
    """
    core = _core(order)
    if core is None:
        raise ValueError(f"No construction for a Hadamard matrix of order {order}.")
    i, j = rows[:, None], columns[None, :]
    shared = (i // core) & (j // core)
    for shift in (16, 8, 4, 2, 1):
        shared ^= shared >> shift
    signs = 1.0 - 2.0 * (shared & 1)
    if core == 1:
        return signs
    return signs * _paley(core, i % core, j % core) * _paley(core, np.zeros((1, 1), dtype=int), j % core)


def _core(order: int) -> int | None:
    """Return the order of a Paley matrix that doubles up to ``order``, or 1 for a power of two."""
    if order & (order - 1) == 0:
        return 1
    while order % 4 == 0:
        if _is_prime(order - 1) or (order % 8 == 4 and _is_prime(order // 2 - 1)):
            return order
        order //= 2
    return None


def _is_prime(n: int) -> bool:
    return n > 1 and all(n % k for k in range(2, math.isqrt(n) + 1))


def _paley(order: int, i: Ints, j: Ints) -> Floats:
    if _is_prime(order - 1):
        return _conference(order - 1, i, j) + (i == j)
    off_diagonal = _conference(order // 2 - 1, i // 2, j // 2) * np.where(i & j & 1, -1.0, 1.0)
    return np.where(i // 2 == j // 2, np.where((i | j) & 1, -1.0, 1.0), off_diagonal)


def _conference(prime: int, i: Ints, j: Ints) -> Floats:
    """Return entries of the bordered matrix of quadratic characters modulo ``prime``."""
    character = np.full(prime, -1.0)
    character[np.arange(prime) ** 2 % prime] = 1.0
    character[0] = 0.0
    return np.where(i == 0, j != 0, np.where(j == 0, character[-1], character[(i - j) % prime]))
