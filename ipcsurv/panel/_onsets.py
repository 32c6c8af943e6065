"""Interval-censored times, from a status that is asked at each interview."""

from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import count, few
from ipcsurv._types import Bools, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.panel._fieldwork import condition
from ipcsurv.panel._tables import Tables
from ipcsurv.tables._frames import key_index


def onset_intervals(tables: Tables, event: str, origin: Any) -> pd.DataFrame:
    """Bracket each person's first event by the last interview without it and the first with it."""
    grid, taking_part, times, clock = tables.grid, tables.participation, tables.times, tables.fieldwork.clock
    if taken := [name for name in ("left", "right") if name in (*tables.persons.columns, *tables.varying)]:
        raise InputError(f"intervals adds columns named {few(taken)}, which the file has too. Rename yours.")
    after, before = (
        condition(grid, event, "event", tables.context, value) & taking_part.used for value in (True, False)
    )
    if not after.any():
        remedy = "Check its values."
        if condition(grid, event, "event", tables.context).any():
            remedy = (
                "It is true at other waves. To study a death, let responded= be true wherever the status "
                "is known, and give the death as last_wave=, not as out_of_scope=."
            )
        warn(f"event={event!r} is not true at any interview, so every interval is open. {remedy}")
    before &= ~np.logical_or.accumulate(after, axis=1)
    everyone, happened, clear = np.arange(len(times)), after.any(axis=1), before.any(axis=1)
    first, last = after.argmax(axis=1), _last(before)
    if origin is None:
        zero = times[everyone, taking_part.entry]
    else:
        at_entry = tables.table(everyone, taking_part.entry, {}, taking_part.entry)
        zero = tables.written.origin(at_entry, origin, clock, "the panel")
    length = clock.unit_length(tables.unit)
    left = np.where(clear, np.maximum(times[everyone, last] - zero, 0.0), 0.0) / length
    right = np.where(happened, times[everyone, first] - zero, np.inf) / length

    keep = np.ones(len(times), dtype=bool)
    for unusable, reason in (
        (~(happened | clear), f"never answered whether {event}"),
        (np.isnan(zero), "have no origin"),
        (right <= 0, "had the event by " + ("their first interview" if origin is None else "the origin")),
    ):
        if (unusable := unusable & keep).any():
            remedy = " To keep them, give an earlier origin=." * reason.startswith("had")
            ids = few(key_index(grid.ids[unusable]))
            warn(f"{count(unusable.sum(), 'person', 'people')} ({ids}) {reason}, and are left out.{remedy}")
        keep &= ~unusable
    # An open interval is known to be open only for those who stay, so it takes the person's last weight.
    wave = np.where(happened, taking_part.period_of(everyone, first), _last(taking_part.at_risk))
    # Someone never at risk of loss is not in the dropout table, but the first wave has weight one.
    wave = np.where(taking_part.at_risk.any(axis=1), wave, 0)
    own = {"left": left[keep], "right": right[keep], "wave": grid.labels.take(wave[keep])}
    return tables.table(everyone[keep], taking_part.entry[keep], own, taking_part.entry[keep])


def _last(marks: Bools) -> Ints:
    return marks.shape[1] - 1 - marks[:, ::-1].argmax(axis=1)
