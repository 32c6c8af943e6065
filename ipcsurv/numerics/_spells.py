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


def resumptions(
    start: Floats, stop: Floats, ended: Bools, person: Ints, carried: Bools, turn: Ints | None
) -> Bools:
    """Mark the rows that take up a spell after a gap: they enter late, next after a row that was left open.

    ``carried`` marks the continuations, and ``turn`` puts a person's rows in order, if that is known.
    """
    resumes, late = np.zeros(len(start), dtype=bool), np.flatnonzero(~carried & (start > 0))
    loose = np.flatnonzero(~ended & np.isin(person, person[late]))
    # Complex numbers pair a person with a time.
    loose = loose[~np.isin(person[loose] + 1j * stop[loose], person[carried] + 1j * start[carried])]
    rows, times = np.append(loose, late), np.append(stop[loose], start[late])
    order = np.lexsort((times, person[rows]) if turn is None else (times, turn[rows], person[rows]))
    one, two = order[:-1], order[1:]
    takes_up = (one < len(loose)) & (two >= len(loose)) & (times[one] <= times[two])
    if turn is not None:
        takes_up &= turn[rows[one]] < turn[rows[two]]
    resumes[rows[two[takes_up & (person[rows[one]] == person[rows[two]])]]] = True
    return resumes
