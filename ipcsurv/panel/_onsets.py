"""Interval-censored times, from a status that is asked at each interview."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, count, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.panel._conditions import condition, question_hidden_codes, question_undeclared_codes
from ipcsurv.panel._tables import Tables
from ipcsurv.panel._times import is_pair
from ipcsurv.tables import as_list, key_index


@dataclass(frozen=True)
class _Onset:
    """For each person, the time of the last interview without the event and of the first with it, or NaN."""

    clear: Floats
    happened: Floats
    wave: Ints


def onset_intervals(tables: Tables, event: Any, origin: Any, retracted: str | None) -> pd.DataFrame:
    """Bracket each person's first event of each kind between two interviews."""
    grid, taking_part, clock = tables.grid, tables.participation, tables.fieldwork.clock
    if retracted is not None:
        check_option("retracted", retracted, ("keep", "ignore"))
    events = {f"{name}_": text for name, text in event.items()} if isinstance(event, Mapping) else {"": event}
    if not events or (pd.api.types.is_list_like(event) and not isinstance(event, Mapping)):
        raise InputError(
            "event must be an R expression, or a dict of them by name, such as "
            "{'job': 'employed == 0', 'divorce': 'married == 0'}."
        )
    names = [prefix + side for prefix in events for side in ("left", "right")]
    if taken := [name for name in names if name in tables.names]:
        raise InputError(f"intervals adds columns named {few(taken)}, which the file has too. Rename yours.")
    everyone = np.arange(len(tables.times))
    if origin is None:
        zero = tables.times[everyone, taking_part.entry]
    else:
        only = as_list(origin) if is_pair(origin) or origin in tables.names else None
        at_entry = tables.table(everyone, taking_part.entry, {}, taking_part.entry, only)
        zero = tables.written.origin(at_entry, origin, clock, "the panel")
    length, keep = clock.unit_length(tables.unit), np.ones(len(everyone), dtype=bool)
    own, wave = {}, np.zeros(len(everyone), dtype=int)
    for prefix, text in events.items():
        onset = _bracket(tables, text, retracted)
        own[f"{prefix}left"] = np.fmax(onset.clear - zero, 0.0) / length
        own[f"{prefix}right"] = np.where(np.isnan(onset.happened), np.inf, onset.happened - zero) / length
        # A row is complete once its later event is seen.
        wave = np.maximum(wave, onset.wave)
        early = f"had the event ({text}) by " + ("their first interview" if origin is None else "the origin")
        for unusable, reason in (
            (np.isnan(onset.clear) & np.isnan(onset.happened), f"never answered whether {text}"),
            (np.isnan(zero), "have no origin"),
            (onset.happened <= zero, early),
        ):
            if (unusable := unusable & keep).any():
                remedy = " To keep them, give an earlier origin=." * (reason == early)
                people = f"{count(unusable.sum(), 'person', 'people')} ({few(key_index(grid.ids[unusable]))})"
                warn(f"{people} {reason}, and are left out.{remedy}")
            keep &= ~unusable
    # Someone never at risk of loss is not in the dropout table, but the first wave has weight one.
    wave = np.where(taking_part.at_risk.any(axis=1), wave, 0)
    columns = {name: values[keep] for name, values in own.items()} | {"wave": grid.labels.take(wave[keep])}
    return tables.table(everyone[keep], taking_part.entry[keep], columns, taking_part.entry[keep])


def _bracket(tables: Tables, event: str, retracted: str | None) -> _Onset:
    grid, taking_part, times = tables.grid, tables.participation, tables.times
    question_hidden_codes(event, "event", tables.written.missing)
    question_undeclared_codes(grid, event, taking_part.used, tables.written.missing)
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
    denied = after & np.logical_or.accumulate(before[:, ::-1], axis=1)[:, ::-1]
    if retracted is None and (people := denied.any(axis=1)).any():
        warn(
            f"For {count(people.sum(), 'person', 'people')} ({few(key_index(grid.ids[people]))}), "
            f"event={event!r} is true at one interview and false at a later one. The first report counts. "
            "Pass retracted='keep' if the status can end, or retracted='ignore' if a report that is taken "
            "back was a mistake."
        )
    if retracted == "ignore":
        after &= ~denied
    before &= ~np.logical_or.accumulate(after, axis=1)
    everyone, happened, first = np.arange(len(times)), after.any(axis=1), after.argmax(axis=1)
    return _Onset(
        np.where(before.any(axis=1), times[everyone, _last(before)], np.nan),
        np.where(happened, times[everyone, first], np.nan),
        # An open interval is known to be open only for those who stay, so it takes the person's last weight.
        np.where(happened, taking_part.period_of(everyone, first), _last(taking_part.at_risk)),
    )


def _last(marks: Bools) -> Ints:
    return marks.shape[1] - 1 - marks[:, ::-1].argmax(axis=1)
