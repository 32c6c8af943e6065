"""Which start-stop rows open a spell, and which carry one on."""

import numpy as np

from ipcsurv._types import Bools, Floats, Ints


def continuations(start: Floats, stop: Floats, ended: Bools, person: Ints) -> Bools:
    """Mark the rows that begin just where a row of the same person stopped without an event.

    One row is carried on by one other. Of several that could, the next in the table has the first claim.
    """
    times, ranks = np.unique(np.concatenate([start, stop]), return_inverse=True)
    _, places = np.unique(np.tile(person, 2).astype(np.int64) * len(times) + ranks, return_inverse=True)
    begins, ends = np.split(places, 2)
    open_ends = np.bincount(ends[~ended], minlength=len(places))
    is_next = np.append(False, (begins[1:] == ends[:-1]) & ~ended[:-1])
    order = np.lexsort((~is_next, begins))
    claim = np.empty(len(order), dtype=np.intp)
    claim[order] = np.arange(len(order)) - np.searchsorted(begins[order], begins[order])
    return claim < open_ends[begins]
