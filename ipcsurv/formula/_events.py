"""Reading the event argument of ``Surv()``: one kind of event, or several causes."""

from typing import Any

import numpy as np

from ipcsurv._checks import at_rows, few, suggest
from ipcsurv._limits import MAX_CAUSES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula._call import Site
from ipcsurv.formula._syntax import name_node, quote
from ipcsurv.formula._values import (
    Factor,
    Logical,
    Value,
    as_factor,
    as_numbers,
    collation_key,
    level_label,
    question_twins,
    take,
)
from ipcsurv.tables import means_no_answer

_MAX_MISSING_CODES = 5
_UNKNOWN = (97, 98, 99, 997, 998, 999, 9997, 9998, 9999)


def single_event(site: Site, name: str, event: Value, rows: Ints) -> tuple[Ints, str]:
    """Return 0/1 status from an event that is logical, 0/1 or 1/2, and how it was read."""
    # Labelled 1 and 2 are as often "yes" and "no" as "alive" and "dead", so only 0 and 1 will do.
    if isinstance(event, Factor) and event.file_codes is not None:
        coded = as_numbers(event)[rows]
        if np.isin(coded, (0, 1)).all() and "0" in event.by_code:
            return coded.astype(np.intp), f"{name} = {event.by_code.get('1', 1)}"
    if isinstance(event, Factor):
        seen = as_factor(take(event, rows)).compact().labels or ["dead"]
        endings = [label for label in seen if not _means_censored(label)] or seen
        choices = " or ".join(f"Surv(..., {_written(name)} == {quote(label)})" for label in endings[:3])
        raise InputError(
            f"The event {name!r} has the values {few(seen)}, and a model of one kind of event needs 0/1, 1/2 "
            f"or TRUE/FALSE. Say which value is the event, as in {choices}."
        )
    values = as_numbers(event, "the event")
    # The whole column decides: a subset in which everyone is censored holds only ones.
    shift = site.remember(lambda: int(_is_one_two(values)), "event")
    used = values if len(rows) == len(values) else values[rows]
    status = used == 1 + shift
    if (bad := ~status & (used != shift)).any():
        raise InputError(_why_not_an_event(site, name, values, rows, bad, shift))
    return status.astype(np.intp), f"{name} = {'TRUE' if isinstance(event, Logical) else 1 + shift}"


def _is_code(values: Floats) -> Bools:
    """Mark the values that agencies use for no answer, where the answers are 0, 1 and 2."""
    return ((values < 0) | (values >= 7)) & (values == np.floor(values))


def _is_one_two(values: Floats) -> bool:
    if not (values == 2).any():
        return False
    others = values[(values != 1) & (values != 2) & ~np.isnan(values)]
    return bool(_is_code(others).all())


def _written(name: str) -> str:
    """Write the event's label so that it can be pasted into a formula."""
    return name if set(name) & set("(+-*/=<>%`") else name_node(name).text


def _why_not_an_event(site: Site, name: str, values: Floats, rows: Ints, bad: Bools, shift: int) -> str:
    coding = "0/1, 1/2 or TRUE/FALSE" if site.fitting else f"{shift}/{shift + 1}, as in the fit"
    opening = (
        f"The event {name!r} has the values {few(as_factor(values).labels)}, and a model of one kind of "
        f"event needs {coding}."
    )
    used, text = values[rows], _written(name)
    if site.fitting and np.isin(used, (1, 2)).all():
        return (
            f"{opening} The rows used have only 1 and 2, but the whole column decides the coding. "
            f"Say which value is the event, as in Surv(..., {text} == 2)."
        )
    wrong = np.unique(used[bad])
    if len(wrong) <= _MAX_MISSING_CODES and _is_code(wrong).all() and not bad.all():
        listed = ", ".join(map(level_label, wrong))
        return (
            f"{opening} That fails in {at_rows(rows[bad])}. If {listed} means unknown, make it missing or "
            f'give subset="!({text} %in% c({listed}))". If it is a kind of exit, say which value is the '
            f"event, as in Surv(..., {text} == {1 + shift})."
        )
    answers = wrong[~_is_code(wrong)]
    likeliest = level_label((answers if len(answers) else wrong).max())
    return (
        f"{opening} That fails in {at_rows(rows[bad])}. Say which value is the event, as in "
        f"Surv(..., {text} == {likeliest}), or use CumulativeIncidence for several. DiscreteHazard takes "
        "several if censored= names the value that is no exit."
    )


def competing_events(
    site: Site, name: str, event: Value, rows: Ints, censored: Any
) -> tuple[Ints, tuple, str]:
    """Return status 0 for censored and k for the k-th cause, the causes as the data have them, and a note."""
    states = as_factor(event)
    used = take(states, rows).compact()

    def learn() -> tuple[str, Factor]:
        label = _censoring_label(name, event, states, censored)
        causes = used.select([i for i, other in enumerate(used.labels) if other != label])
        fractional = isinstance(event, np.ndarray) and bool((event[rows] != np.floor(event[rows])).any())
        if fractional or len(causes.levels) > MAX_CAUSES.most:
            raise InputError(
                f"The event {name!r} has the values {few(causes.labels)}. Causes are labels or whole "
                f"numbers, up to a limit of {MAX_CAUSES.most} of them. Check the order of Surv()'s arguments."
            )
        _question_coding(name, event, states, used, censored)
        question_twins(used, f"The event {name!r}")
        return label, causes.template()

    label, causes = site.remember(learn, "event")
    table = used.positions_in([label, *causes.labels])
    if (table < 0).any():
        raise InputError(f"The event {name!r} has a new value, {used.labels[table.argmin()]!r}.")
    listed = ", ".join(causes.labels[:8]) + ", ..." * (len(causes.labels) > 8)
    read = f"{name} = {listed or 'nothing'} (censored: {label})"
    return table[used.codes], tuple(causes.levels.tolist()), read


def _question_coding(name: str, event: Value, states: Factor, used: Factor, censored: Any) -> None:
    """Warn where the default for censoring may be an accident of how the column was stored."""
    labels = states.labels
    if isinstance(event, np.ndarray):
        if censored is None and "0" not in labels:
            warn(
                f"The event {name!r} is never 0, so no row is censored and {few(labels)} are all causes. "
                "Name the value that means no event with censored=, or give censored=0 if that is right."
            )
        unknown = [v for v in used.levels.tolist() if v < 0 or v in _UNKNOWN]
        if codes := [label for label in map(level_label, unknown) if label != level_label(censored)]:
            warn(
                f"The event {name!r} has the {'negative ' * (unknown[0] < 0)}code {few(codes)}, which "
                "counts as a cause. If it means unknown, make it missing; if it is a cause, write factor() "
                "around the column."
            )
    elif states.file_codes is not None:
        label = _censoring_label(name, event, states, censored)
        if censored is None and "0" not in states.by_code and not _means_censored(label):
            warn(
                f"The event {name!r} has no code 0, so it is taken as censored at {label!r}, the first of "
                f"{few(used.labels)}. Name the one that means no event with censored=."
            )
        unanswered = [level for level in used.levels.tolist() if means_no_answer(level) and level != label]
        if unanswered and states.column:
            warn(
                f"The event {name!r} has the value {few(unanswered)}, which counts as a cause. If it means "
                "unknown, leave its rows out with subset=; if it is a cause, write factor() around it."
            )
    elif censored is None and isinstance(event, Factor) and not (event.text or _means_censored(labels[0])):
        alphabetical = labels in (sorted(labels), sorted(labels, key=collation_key))
        if likelier := [label for label in labels if _means_censored(label)]:
            warn(
                f"The event {name!r} is taken as censored at {labels[0]!r}, its first level, though it also "
                f"has {likelier[0]!r}. Name the one that means no event with censored=."
            )
        elif alphabetical and event.column and not event.ordered:
            warn(
                f"The event {name!r} is taken as censored at {labels[0]!r}, which is only the first of its "
                f"levels in alphabetical order ({few(labels)}). "
                "Name the one that means no event with censored=."
            )


def _means_censored(label: str) -> bool:
    return label.casefold() in ("0", "false") or label.casefold().startswith("cens")


def _censoring_label(name: str, event: Value, states: Factor, censored: Any) -> str:
    is_text = isinstance(event, Factor) and event.text
    if censored is None:
        if states.file_codes is not None:
            said = [label for label in states.labels if _means_censored(label)]
            answers = [str(level) for level in states.levels.tolist() if not means_no_answer(level)]
            return said[0] if said else states.by_code.get("0", (answers or states.labels)[0])
        if isinstance(event, Logical | Factor) and not is_text:
            return states.labels[0]
        if is_text and "0" not in states.labels:
            said = [label for label in states.labels if label.casefold().startswith("cens")]
            if len(said) == 1 and said[0].casefold() in ("censored", "censor"):
                return said[0]
            raise InputError(
                f"The event {name!r} is text, with the values {few(states.labels)}. "
                "Name the one that means no event with censored=."
            )
        return "0"
    label = level_label(bool(censored) if isinstance(event, Logical) and censored in (0, 1) else censored)
    label = states.named(label) if isinstance(censored, str) else states.by_code.get(label, label)
    holds_numbers = not isinstance(event, Factor) or states.file_codes is not None
    if label not in states.labels and not (holds_numbers and label == "0"):
        raise InputError(
            f"censored={censored!r} is not a value of {name}, which has {few(states.labels)}."
            f"{suggest(label, states.labels)} If no row is censored, make it an empty level of a categorical."
        )
    return label
