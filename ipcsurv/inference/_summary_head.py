"""What a summary says of a fit's data and intervals."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import count
from ipcsurv.exceptions import InputError
from ipcsurv.inference._long_tables import value_text
from ipcsurv.inference._selection import describe_left_out
from ipcsurv.inference._state import FitState
from ipcsurv.report import Summary
from ipcsurv.variance import Statistic
from ipcsurv.variance._interface import EffectiveDf

# In a large design most estimates have under half its degrees of freedom, and it does no harm until they are
# so few that a normal interval covers less than 93.5%.
_LARGE_DESIGN, _HARMFUL = 100, 20


#: Gives the few estimates that stand for a fit, with their labels.
Headline = Callable[[], tuple[Statistic, pd.Index]]


def summarise(
    state: FitState,
    title: str,
    table: pd.DataFrame,
    used: str,
    facts: Mapping[str, str] | None,
    headline: Headline | None,
    **parts: Any,
) -> Summary:
    """Head a table with what was estimated and how. ``parts`` go to ``Summary``."""
    head = describe_data(state, used, facts) | describe_inference(state)
    parts["notes"] = [*parts.get("notes", ()), *(few_df_notes(state, headline, table) if headline else ())]
    return Summary(title, table, facts=head, **parts)


def describe_data(state: FitState, used: str, facts: Mapping[str, str] | None) -> dict[str, str]:
    """Return the formula, the outcome, ``facts``, and the rows used and left out."""
    head = {"Formula": state.options.formula, **state.outcome, **(facts or {})}
    head = {name: text for name, text in head.items() if text}
    people = int(np.count_nonzero(np.bincount(state.sample.persons)))
    head["Used"] = used + f", {count(people, 'person', 'people')}" * (people < len(state.sample.persons))
    total = count(sum(state.left_out.values()), "row")
    if len(state.left_out) == 1:
        head["Left out"] = f"{total} {next(iter(state.left_out))}"
    elif state.left_out:
        head["Left out"] = f"{total}: {describe_left_out(state.left_out)}"
    return head | dict(state.facts)


def describe_inference(state: FitState) -> dict[str, str]:
    """Return the engine, and the distribution that intervals come from."""
    source = "the given" if state.options.df is not None and not state.effective else "the design's"
    source = "the residual" if state.residual_df else source
    reference = "the normal" if np.isinf(state.df) else f"t on {source} {state.df:g} degrees of freedom"
    if state.effective and EffectiveDf.of(state.engine, state.sample) is not None:
        reference = "t on each estimate's effective degrees of freedom"
        reference += f", at most the design's {state.df:g}" * bool(np.isfinite(state.df))
    return {
        "Variance": f"{state.engine._describe(state.sample)} [{state.engine.name}]",
        "Intervals": f"{100 * state.options.conf_level:g}%, from {reference}",
    }


def few_df_notes(state: FitState, headline: Headline, table: pd.DataFrame) -> list[str]:
    """Say so if a main estimate has under half the degrees of freedom of the design or the clusters.

    It is named only by those of its keys that ``table`` shows.
    """
    sample = state.sample
    if state.options.df is not None or (sample.design is None and sample.clusters is None):
        return []
    rule = EffectiveDf.of(state.engine, sample)
    if rule is None:
        return []
    statistic, index = headline()
    if not len(index) or not rule.is_cheap(len(index)):
        return []
    try:
        own = state.own_df(statistic, state.engine, index.to_frame(index=False), [np.arange(len(index))])
    except InputError:
        # Replicates serve samples whose calibration or dropout models are too large to linearise.
        return []
    own = np.where(np.isfinite(statistic.estimate), own, np.inf)
    whole = min(state.df, len(rule.units.diagonal) - 1)
    if not own.min() < (whole / 2 if whole <= _LARGE_DESIGN else _HARMFUL):
        return []
    worst = index[own.argmin()]
    values = worst if isinstance(worst, tuple) else (worst,)
    shown = [
        str(value) if name in ("term", None) else f"{name}={value_text(value)}"
        for name, value in zip(index.names, values, strict=True)
        if name in ("term", None) or (name in table and (table[name] == value).any())
    ]
    which = (
        ("The" if len(shown) == len(values) else "An")
        + " estimate"
        + f" for {', '.join(shown)}" * bool(shown)
    )
    owner = "the clusters'" if sample.design is None else "the design's"
    return [
        f"{which} has {own.min():.1f} effective degrees of freedom, under half {owner} "
        f"{whole:g}, so intervals may be too short. Fit with df='effective' to allow for that."
    ]
