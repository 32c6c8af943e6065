"""Cutting spells at the interviews, so that each row lies in one wave and can take that wave's weight."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_size, count, few
from ipcsurv._limits import MAX_SPELL_WAVES
from ipcsurv._types import Bools, Floats, Ints, Seed
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.panel._endings import Outcomes, as_indicator, holds_numbers, with_unlisted
from ipcsurv.panel._inexact_dates import Inexact
from ipcsurv.panel._sizes import check_cut
from ipcsurv.panel._spells import SpellColumns, Spells, read_spells
from ipcsurv.panel._take import with_columns
from ipcsurv.tables import as_frame, set_labels, value_labels, variable_labels


def split_spells(
    spells: Any,
    *,
    begin: str | tuple[str, str],
    end: str | tuple[str, str],
    interviews: Any,
    id: str | None = None,
    event: str | list[str] | None = None,
    censored: Any = None,
    waves: Any = None,
    unit: str | None = None,
    missing: Any = None,
    time_format: str | None = None,
    origin: Any = None,
    unknown_month: str | None = None,
    same_period: float | None = None,
    random_state: Seed = None,
    ongoing: bool | str = False,
) -> pd.DataFrame:
    """Cut spells at the interviews, into one row for each spell and wave.

    Wave t covers ``(interviews[t - 1], interviews[t]]``. A spell that began before the first interview
    enters late, and one that runs past the last is censored there.

    Parameters
    ----------
    spells : table
        One row for each spell.
    begin, end : str or pair of str
        Columns of calendar times: numbers, dates or periods. A pair names a year and a month column. A
        missing end means still running.
    interviews : list or table
        The times of the interviews, starting with the one that opens follow-up. A table gives each person's
        own: ``id`` and one column for each interview, or ``id``, a time and optionally ``wave`` in one row
        for each interview. Missing times at the start mean that the person joined late, and follow-up ends
        before any later one. Without ``wave``, a person's interviews are numbered from their own first.
    id : str, optional
        The column that names the person. Needed with a table of interviews.
    event : str or list of str, optional
        The columns that say whether or how the spell ended. Each is set to its censoring value on every
        row that stops before the spell's end, as is any other column that reads ``"censored"`` on exactly
        the censored spells. By default, a spell ended if it has an end.
    censored : scalar or dict, optional
        The value that means "did not end", or one for each column. By default it is 0, or the value that
        the spells known to be censored share, or ``"censored"``.
    waves : list, optional
        A label for each wave, in place of 1, 2, ... If ``interviews`` has a ``wave`` column, its labels in
        time order.
    unit : {"day", "week", "month", "year"}, optional
        The unit of duration, when times are dates or periods. A year is 365.25 days and a month a twelfth of
        that.
    missing : list or dict, optional
        Codes that mean "no answer", in every column but the id, or a dict of them by column. A coded end
        means still running, and a spell with a coded beginning is left out, with a warning. ``[]`` says that
        there are no codes.
    time_format : {"YYYYMM", "YYYYMMDD", "number"}, optional
        How the times are written, if as 200107 or 20010731. Durations between months are in months.
    origin : str or time, optional
        The time from which ``start`` and ``stop`` count, if not the spell's beginning: a column, such as the
        date of birth, or one time for all. A multi-state history needs one clock for all its episodes.
        Time before the origin is left out, with a warning.
    unknown_month : {"middle", "draw"}, optional
        The month for a date that has only a year. The possible months keep the spell's ends in order, and
        none comes after the last interview. ``"middle"`` takes the middle one, which is July for a whole
        year. ``"draw"`` takes one at random: cut the spells several times, and :func:`pool` the fits.
    same_period : float, optional
        The duration, as a share of one period such as 0.5, of a spell that begins and ends in the same one.
        With ``origin``, the person's next spell begins so much later.
    random_state : int or numpy.random.Generator, optional
        The seed for ``unknown_month="draw"``.
    ongoing : bool or str
        The spells that were running at the first interview, and whose beginning is unknown: ``True`` for
        those with no ``begin``, or a column such as ``"left_censored"``, or an R expression. Their clock
        starts at entry, and a new column ``ongoing`` marks their rows for an estimator's ``ongoing=``.

    Returns
    -------
    pandas.DataFrame
        Every column of ``spells``, and ``start``, ``stop`` (time since the spell began), ``event`` and
        ``wave``. ``event`` is 0 or 1, or the cause if the first event column holds causes.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> spells = {"id": [1, 2], "begin": [40, 90], "end": [70, None]}
    >>> ip.split_spells(spells, begin="begin", end="end", interviews=[0, 52, 104])
       id  begin   end  start  stop  event  wave
    0   1     40  70.0      0    12      0     1
    1   1     40  70.0     12    30      1     2
    2   2     90   NaN      0    14      0     2
    """
    frame, inexact = as_frame(spells, "spells"), Inexact(unknown_month, same_period, random_state, ongoing)
    columns = SpellColumns(begin, end, event, censored, origin, inexact)
    read = read_spells(
        frame, columns, interviews=interviews, id=id, waves=waves, missing=missing, time_format=time_format
    )
    return set_labels(split_rows(read, columns, id, unit).rows, variable_labels(frame), value_labels(frame))


@dataclass(frozen=True)
class WavePieces:
    """The part (lower, upper] of each spell in each wave. A ``final`` piece reaches the spell's own end."""

    spell: Ints
    wave: Ints
    lower: Floats
    upper: Floats
    final: Bools


def cut(spells: Spells) -> WavePieces:
    """Cut each spell into the waves that it overlaps, in the order of the spells and then of time."""
    opens, closes = spells.schedule.periods()
    begin, end, person = spells.begin, spells.end, spells.person
    if spells.schedule.ids is None:
        first = np.searchsorted(closes[0], begin, "right")
        sizes = np.where(end > begin, np.maximum(np.searchsorted(opens[0], end) - first, 0), 0)
        check_cut(sizes.sum(), spells.frame.shape[1])
        spell = np.repeat(np.arange(len(sizes)), sizes)
        wave = np.arange(len(spell)) + np.repeat(first - (np.cumsum(sizes) - sizes), sizes)
    else:
        remedy = "Cut the spells in parts and join them."
        check_size("The table of spells by waves", len(begin) * opens.shape[1], MAX_SPELL_WAVES, remedy)
        overlaps = np.empty((len(begin), opens.shape[1]), dtype=bool)
        for wave_at, (opening, closing) in enumerate(zip(opens.T, closes.T, strict=True)):
            overlaps[:, wave_at] = np.maximum(begin, opening[person]) < np.minimum(end, closing[person])
        check_cut(int(np.count_nonzero(overlaps)), spells.frame.shape[1])
        spell, wave = np.nonzero(overlaps)
    end, closing = end[spell], closes[person[spell], wave]
    lower = np.maximum(begin[spell], opens[person[spell], wave])
    return WavePieces(spell, wave, lower, np.minimum(end, closing), end <= closing)


@dataclass(frozen=True)
class Split:
    """Analysis rows, with the spells and the pieces that they came from."""

    rows: pd.DataFrame
    spells: Spells
    pieces: WavePieces


def split_rows(spells: Spells, columns: SpellColumns, id: Any, unit: str | None) -> Split:
    """Cut checked spells, and write a row for each piece."""
    frame, length = spells.frame, spells.clock.unit_length(unit)
    times, origin = columns.times(frame), columns.origin
    main = list(spells.outcomes.censored)[:1]
    _check_free(frame, times, main, columns.inexact.ongoing)
    if origin is not None and spells.ongoing is not None:
        raise InputError(
            "ongoing= starts a spell's clock at entry, and origin= starts it elsewhere. If the clock is "
            "known, as an age is, set the missing beginnings to the first interview and leave ongoing= out."
        )
    zero = spells.begin
    if origin is not None:
        zero = spells.written.origin(frame, origin, spells.clock, "the spells")
        spells = _from_origin(spells, zero)
    pieces = cut(spells)
    _report_losses(spells, pieces)

    outcomes = spells.outcomes
    if not pieces.final[outcomes.ended[pieces.spell]].all():
        others = [name for name in frame.columns if name not in (*times, id, *outcomes.censored)]
        outcomes = with_unlisted(outcomes, frame, others)
    added: dict[Any, Any] = {
        n: outcomes.reset(frame, n, pieces.spell, pieces.final) for n in outcomes.censored
    }
    durations = (np.array([pieces.lower, pieces.upper]) - zero[pieces.spell]) / length
    whole = frame[times[0]].dtype.kind in "iu" and (durations == np.round(durations)).all()
    added["start"], added["stop"] = durations.astype(np.int64) if whole else durations
    if main and _holds_causes(frame[main[0]], outcomes):
        added["event"] = added[main[0]].copy()
    else:
        added["event"] = (pieces.final & outcomes.ended[pieces.spell]).astype(np.int64)
    added["wave"] = spells.schedule.labels.take(pieces.wave)
    if spells.ongoing is not None:
        added["ongoing"] = spells.ongoing[pieces.spell]
    rows = with_columns(frame.take(pieces.spell).reset_index(drop=True), added)
    if spells.notes:
        rows.attrs["dates"] = "; ".join(spells.notes)
    outcomes.record(rows)
    return Split(rows, spells, pieces)


def _from_origin(spells: Spells, zero: Floats) -> Spells:
    """Keep the part of each spell that comes after its origin."""
    listed = np.isfinite(spells.begin)
    unknown, early = listed & ~np.isfinite(zero), listed & np.isfinite(zero) & (spells.begin < zero)
    if unknown.any():
        warn(f"origin is missing in {at_rows(unknown)} of the spells, which are left out.")
    if early.any():
        warn(
            f"The spells in {at_rows(early)} begin before their origin. Only the time after it counts, and "
            f"those over by then ({(early & (spells.end <= zero)).sum():,}) are left out."
        )
    out = unknown | (early & (spells.end <= zero))
    return replace(
        spells,
        begin=np.where(out, np.inf, np.where(early, zero, spells.begin)),
        end=np.where(out, np.inf, spells.end),
        outcomes=replace(spells.outcomes, ended=spells.outcomes.ended & ~out),
    )


def _holds_causes(values: pd.Series, outcomes: Outcomes) -> bool:
    if as_indicator(values) is not None:
        return False
    return not holds_numbers(values) or values[outcomes.ended].nunique() > 1


def _check_free(frame: pd.DataFrame, times: list[Any], main: list[Any], ongoing: bool | str) -> None:
    """A column that is being translated may give up its name, but no other is overwritten."""
    yielding = {"start": times, "stop": times, "event": main, "wave": []}
    yielding |= {"ongoing": [ongoing]} if ongoing else {}
    taken = [name for name, sources in yielding.items() if name in frame.columns and name not in sources]
    if taken:
        hint = " If 'event' says whether the spell ended, pass event='event', or list it first." * (
            "event" in taken
        )
        raise InputError(
            f"split_spells adds columns named {few(taken)}, which the spells have too. Rename yours.{hint}"
        )


def _report_losses(spells: Spells, pieces: WavePieces) -> None:
    """Count the endings and the spells that no row shows.

    Censoring at the study's close is expected, and a spell that is censored as it begins, or is first seen
    at the person's last interview, has no time at risk to lose.
    """
    if not len(pieces.spell):
        raise InputError(
            "No spell overlaps the time between the first and the last interview. "
            "Check that the spells and the interviews are on the same calendar."
        )
    times, ended = spells.schedule.times, spells.outcomes.ended
    enters, leaves = (extreme.reduce(times, axis=1)[spells.person] for extreme in (np.fmin, np.fmax))
    shown, counted = np.zeros((2, len(ended)), dtype=bool)
    shown[pieces.spell], counted[pieces.spell[pieces.final]] = True, True
    cut_off = ended & ~counted & (spells.end > enters)
    if (ended & counted).any():
        early = spells.schedule.left_early()[spells.person] & (spells.end <= np.nanmax(times))
        cut_off &= early | (spells.end < leaves)
    at_exit = (spells.begin <= leaves) & (leaves <= spells.end)
    unseen = ~shown & (spells.end > spells.begin) & (ended | ~at_exit)
    if (last_answer := spells.schedule.last_answer) is not None:
        # The user chose a rule for returners, and so to do without the time that it sets aside.
        answered = last_answer[spells.person]
        cut_off &= ~(spells.end <= answered)
        unseen &= ~((spells.end > enters) & (spells.begin < answered))
        unseen &= ended | (spells.begin != answered)
    messages = []
    if cut_off.any():
        gap = " or in a gap in it" * bool((cut_off & (spells.end < leaves)).any())
        messages.append(
            f"{cut_off.sum():,} of the {count(ended.sum(), 'known ending')} came after the person's "
            f"follow-up had stopped{gap}, and {'is' if cut_off.sum() == 1 else 'are'} not counted: "
            f"{at_rows(cut_off)} of the spells. That is right if only a missed interview could have revealed "
            "them. If a later one did, use SurveyPanel with returners='bridge'. If every ending is known "
            "without one, as deaths may be, use split_spells with interviews that run to the end of the "
            "study."
        )
    if unseen.any():
        messages.append(
            f"The spells in {at_rows(unseen)} lie wholly outside the time that the person's interviews "
            "cover, and are left out."
        )
    if messages:
        warn(" ".join(messages))
