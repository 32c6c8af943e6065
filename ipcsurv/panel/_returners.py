"""One panel under each rule for the people who come back, and the differences that the rules make."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option
from ipcsurv._warn import keeping_warnings, warn
from ipcsurv.exceptions import InputError
from ipcsurv.inference import Estimator, differences, keeping_ids
from ipcsurv.panel._fieldwork import reopenings
from ipcsurv.panel._response import RULES
from ipcsurv.panel._tables import Tables
from ipcsurv.regression import Regression
from ipcsurv.report import RESULT_COLUMNS, Result, recording
from ipcsurv.tables import key_index


def under_rule(tables: Tables, rule: str) -> Tables:
    """Return the tables as another rule would make them."""
    own = tables.fieldwork
    participation, reopens = replace(own.participation, rule=rule), own.reopens if rule == "rejoin" else None
    if rule == "rejoin" and reopens is None and own.times is not None:
        reopens = reopenings(tables.grid, own.times, participation, own.clock, None, tables.unit)
    return replace(
        tables, fieldwork=replace(own, participation=participation, reopens=reopens, rule_chosen=True)
    )


def last_interviews(tables: Tables) -> pd.Series:
    """Return the wave of each person's last interview, by id."""
    seen = tables.participation.seen
    last = seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    return pd.Series(tables.grid.labels.take(last), key_index(tables.grid.ids))


def members(tables: Tables) -> pd.DataFrame:
    """Mark who has entered and is still in scope, by id and wave."""
    taking_part = tables.participation
    inside = (taking_part.entered | taking_part.seen) & ~taking_part.gone
    return pd.DataFrame(inside, key_index(tables.grid.ids), tables.grid.labels)


def compare_returners(
    panel_under: Callable[[str], Any], id: Any, analysis: Any, rules: Sequence[str], variance: Any
) -> pd.DataFrame:
    """Give each estimate under each rule, and then the differences between the rules."""
    if not callable(analysis):
        raise InputError(
            "analysis must be a function that takes a panel and returns a fit or a table of estimates, "
            f"not {type(analysis).__name__}."
        )
    if isinstance(rules, str) or len(set(rules)) < max(len(rules), 2):
        raise InputError(
            f"rules must list two or three different rules, such as {list(RULES)}, not {rules!r}."
        )
    for rule in rules:
        check_option("rules", rule, RULES)
    results: dict[str, Result] = {}
    for rule in rules:
        try:
            results[rule] = _result(analysis, panel_under(rule), id)
        except InputError as error:
            if results and len(others := [each for each in rules if each != rule]) > 1:
                error.add_note(f"That was under {rule!r}. To compare the other rules, give rules={others}.")
            raise
    names = [name for name in results[rules[0]].keys if name != "returners"]
    keys = pd.concat([result.table[names] for result in results.values()], ignore_index=True)
    codes = (
        keys.groupby(names, sort=False, dropna=False, observed=True).ngroup().to_numpy() if names else None
    )
    ends = np.cumsum([len(result.table) for result in results.values()])
    lines = dict(
        zip(rules, np.split(np.zeros(len(keys), int) if codes is None else codes, ends[:-1]), strict=True)
    )
    if any(len(np.unique(own)) < len(own) for own in lines.values()):
        raise InputError("The analysis's table has rows that no column tells apart. Add one that does.")
    parts = [
        result.table[[*names, *RESULT_COLUMNS]].assign(returners=rule).set_axis(lines[rule])
        for rule, result in results.items()
    ]
    with keeping_warnings([]):
        for first, second in combinations(rules, 2):
            shared, *pairs = np.intersect1d(lines[second], lines[first], return_indices=True)
            if not len(shared):
                raise InputError(
                    f"The analysis gives no estimate that {first!r} and {second!r} share. Have it return a "
                    "table at the same points under each, as in fit.survival([26, 52])."
                )
            found = differences(results[second], results[first], (pairs[0], pairs[1]), variance)
            _question(found, results[second].table["std_error"].to_numpy()[pairs[0]], variance)
            own = results[second].table[names].iloc[pairs[0]].reset_index(drop=True)
            parts.append(own.join(found).assign(returners=f"{second} - {first}").set_axis(shared))
    table = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    table.attrs = {}
    gaps = table.loc[~table["returners"].isin(rules), "estimate"]
    if "drop" in rules and (gaps == 0).all() and panel_under("drop")._tables.participation.returned.any():
        warn(
            "Every rule gives exactly the same estimates, though some people came back. Check that analysis "
            "makes its rows and its dropout model from the panel that it is given."
        )
    return table[[*names, "returners", *RESULT_COLUMNS, "p_value"]]


def _result(analysis: Callable[[Any], Any], panel: Any, id: Any) -> Result:
    with recording(sources=True) as made, keeping_ids(id):
        found = analysis(panel)
        if isinstance(found, Regression):
            found = found._inference().table()
        elif isinstance(found, Estimator):
            statistic, index = found._headline()
            found = found._state.estimates(index.to_frame(index=False), statistic, "linear")
    table = getattr(found, "table", found)
    if not isinstance(table, pd.DataFrame) or not set(RESULT_COLUMNS) <= set(table.columns):
        raise InputError(
            "analysis must return a fit, or a table with estimate, std_error, conf_low and conf_high, "
            f"such as fit.survival(52). It returned {type(found).__name__}."
        )
    return Result.of(table.reset_index(drop=all(name is None for name in table.index.names)), made)


def _question(found: pd.DataFrame, own_errors: np.ndarray, variance: Any) -> None:
    lacking = found["std_error"].isna() & found["estimate"].notna() & np.isfinite(own_errors)
    if lacking.any() and variance is not False:
        warn(
            "Some differences have no standard error. There is none for quantiles, for Turnbull's curve, or "
            "for numbers that were changed after they were made. Compare a regression's coefficients or "
            "predictions, or a Kaplan-Meier curve at given times."
        )
