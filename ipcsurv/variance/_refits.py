"""The replicates' coefficients, kept so that a fit's later reports need not find them again.

A worker's memory does not outlast its task. So the engine lends each task what is known, and the task sends
back what it has learnt.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from ipcsurv._types import Floats

#: The bytes of some parameters, under those of a model's token and the fingerprint of its weights.
Refits = dict[bytes, bytes]
Owner = TypeVar("Owner")
_MAX_BYTES, _ENTRY_BYTES = 50_000_000, 200
_LENT: ContextVar[tuple[Refits, Refits] | None] = ContextVar("lent", default=None)


@contextmanager
def _lending(lent: tuple[Refits, Refits] | None) -> Iterator[None]:
    token = _LENT.set(lent)
    try:
        yield
    finally:
        _LENT.reset(token)


@contextmanager
def recalling(known: Refits) -> Iterator[Refits]:
    """Let the ``remembered`` methods of a block draw on ``known``, and yield what they add to it."""
    learnt: Refits = {}
    with _lending((known, learnt)):
        yield learnt


def keep(known: Refits, learnt: Refits) -> None:
    """Add to what is known, while there is room."""
    if learnt and len(known) * (_ENTRY_BYTES + len(next(iter(learnt.values())))) < _MAX_BYTES:
        known.update(learnt)


def remembered(refit: Callable[[Owner, Floats], Floats]) -> Callable[[Owner, Floats], Floats]:
    """Have a method that gives a row for each column of weights solve only the columns that are new.

    Its object needs a ``token`` that no other model shares, and that its pickles do.
    """

    @wraps(refit)
    def recall(self: Any, weights: Floats) -> Floats:
        if (lent := _LENT.get()) is None or not weights.shape[1]:
            return refit(self, weights)
        known, learnt = lent
        keys = [self.token + mark.tobytes() for mark in _fingerprints(weights)]
        if new := [b for b, key in enumerate(keys) if key not in known and key not in learnt]:
            # A method that calls its parent's must not find that one's answers under its own keys.
            with _lending(None):
                found = refit(self, weights if len(new) == len(keys) else weights.take(new, axis=1))
            learnt.update((keys[b], row.tobytes()) for b, row in zip(new, found, strict=True))
        return np.array([np.frombuffer(known[key] if key in known else learnt[key]) for key in keys])

    return recall


def _fingerprints(weights: Floats) -> np.ndarray:
    """Return two random combinations of each column's bits, which cost far less than a digest.

    Whole numbers total alike in any order. Round weights differ only in their high bits, so those come down.
    """
    bits = np.asarray(weights, dtype=float).view(np.uint64)
    folded = bits >> np.uint64(32)
    folded ^= bits
    probes = np.random.PCG64(0).random_raw((2, len(weights)))
    return np.column_stack([np.einsum("i,ib->b", probe, folded) for probe in probes])
