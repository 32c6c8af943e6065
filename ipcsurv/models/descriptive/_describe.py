"""Table 1: the means and shares of a sample's variables, under its design."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, count
from ipcsurv._help import shared_help
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout import dropout_state
from ipcsurv.exceptions import InputError
from ipcsurv.inference import DegreesOfFreedom, Inputs, Variance, describe_data, keyed, subset_mask
from ipcsurv.models.descriptive._comparisons import group_test, standardised_difference
from ipcsurv.models.descriptive._domains import Domains, domains, formula_of, table_for
from ipcsurv.models.descriptive._quantiles import Distributions
from ipcsurv.models.descriptive._survey_table import estimates_table, lacking_errors, with_counts
from ipcsurv.models.descriptive._table_one import QUARTILES, TableOne
from ipcsurv.models.descriptive._variables import Entries, SurveyVariable
from ipcsurv.report import Summary, carrying, records_in
from ipcsurv.tables import Labels, column, match_keys

_TITLE = "Description of the sample"
_BLOCK_CELLS = 2_000_000
_LEGENDS = {
    "sd": "Mean (SD) or count (%).",
    "se": "Mean or percentage, with its standard error.",
    "iqr": "Median [quartiles] or count (%).",
}


@shared_help
def describe(
    formula: str | list[str],
    data: Any = None,
    *,
    design: Any = None,
    dropout: Any = None,
    by: Any = None,
    wave: Any = None,
    spread: str = "sd",
    test: bool = False,
    smd: bool = False,
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    variance: Variance = "auto",
    conf_level: float = 0.95,
    df: DegreesOfFreedom = None,
    context: Mapping[str, Any] | None = None,
) -> Summary:
    """Describe a sample: the mean of each number, and the share of each level of a factor.

    Each variable uses the rows in which it is known, and the others are counted as missing.

    Parameters
    ----------
    formula : str or list of str
        The variables, as in ``"~ age + factor(race)"``, or the names of columns.
    data : DataFrame, optional
        One row a person. By default, the design's own table.
    design, dropout, weights, freq_weights, subset
    by : str or list of str, optional
        Columns, or a formula such as ``"~ I(age > 50)"``, whose groups each get a column.
    wave : optional
        With ``dropout``, describe those not lost by this wave, under its weights. Someone who died or left
        the scope earlier keeps their last weight. Rows that have a wave column are cut down to this wave.
    spread : {"sd", "se", "iqr"}
        Print means with standard deviations, means with standard errors, or medians with quartiles. The last
        adds the columns ``median``, ``lower_quartile`` and ``upper_quartile``.
    test : bool
        Test whether each variable differs between the groups, and add its ``p_value`` and the number of
        differences tested, ``test_df``. A factor has Rao and Scott's test, and a number a Wald test of its
        means, or with ``spread="iqr"`` of its mean ranks.
    smd : bool
        Add each variable's standardised difference, ``smd``: the distance between two groups in standard
        deviations. With more groups it is the average over all the pairs.
    variance, conf_level, df, context

    Returns
    -------
    Summary
        Its ``table`` has a row for each group and ``term``, under R's names, with the ``variable`` and its
        ``level``, the unweighted counts ``n`` and ``n_missing``, ``sd``, and the estimate with its interval.
        The interval of a share is on the logit scale, and one of 0 or 1 has none.

    Examples
    --------
    >>> people = {"age": [20, 30, 40, 50], "sex": ["F", "M", "M", "F"], "w": [3, 1, 1, 1]}
    >>> describe("~ age + sex", people, weights="w").table[["term", "n", "estimate"]].round(2)
       term  n  estimate
    0   age  4     30.00
    1  sexF  2      0.67
    2  sexM  2      0.33
    """
    check_option("spread", spread, tuple(_LEGENDS))
    check_option("test", test, (False, True))
    check_option("smd", smd, (False, True))
    inputs, notes = Inputs(design, dropout, weights, freq_weights, subset, wave), list[str]()
    if wave is not None and dropout is not None:
        table = table_for(formula_of(formula), data, inputs, context)
        if inputs.keys()[1] not in table:
            data, followed, notes = _at_wave(table, dropout, wave)
            if not followed.all():
                subset = followed if subset is None else followed & subset_mask(table, subset, context)
            inputs = replace(inputs, subset=subset, wave=None)
    options: dict[str, Any] = {"variance": variance, "conf_level": conf_level, "df": df}
    with domains("describe", formula, data, inputs, by, context, **options) as found:
        if (test or smd) and found.groups.n < 2:
            raise InputError("test= and smd= compare groups, so they need a by= that gives two or more.")
        if found.repeats_people:
            persons = found.sample.persons
            warn(
                f"The {count(len(persons), 'row')} belong to "
                f"{count(len(np.unique(persons)), 'person', 'people')}, so someone with "
                "more rows counts for more. To describe people, give a table with one row for each."
            )
        description = _Description(found, spread, test, smd)
    return description.summary(notes)


def _at_wave(table: pd.DataFrame, dropout: Any, wave: Any) -> tuple[pd.DataFrame, Bools, list[str]]:
    """Give each person the wave to be weighted at. Also mark those whom the dropout model follows."""
    own = dropout_state(dropout).table
    (id, name), follow_up = own.keys, own.follow_up
    labels, last = follow_up.order.labels, follow_up.last_row
    if not pd.api.types.is_scalar(wave) or wave not in labels:
        raise InputError(
            f"wave={wave!r} is not one of the dropout model's waves, {labels[0]} to {labels[-1]}. "
            "Choose one of those, or leave out dropout= to describe everyone."
        )
    ids = column(table, id, "The dropout model's id")
    person, k = match_keys(ids, follow_up.ids, "the data", "the dropout table"), labels.get_loc(wave)
    # Someone who died was not lost, and no one else is weighted up in their place.
    at = np.where(follow_up.lost[last], k, np.minimum(follow_up.wave[last], k))[person]
    notes = [f"Those not lost by wave {wave}, weighted to stand for the whole sample."]
    if absent := int((person < 0).sum()):
        notes.append(f"The dropout model does not follow {count(absent, 'person', 'people')}, left out here.")
    return table.assign(**{name: labels[at]}), person >= 0, notes


class _Description:
    """The rows of a Table 1, group by group. If there are groups, they are followed by one for everyone."""

    def __init__(self, found: Domains, spread: str, test: bool, smd: bool) -> None:
        self._found, self._spread, self._test, self._smd = found, spread, test, smd
        groups, variables = found.groups, found.variables()
        self._groupings: list[Ints] = [groups.codes]
        self._sizes = found.sizes
        if groups.parts:
            self._groupings.append(np.full(len(groups.codes), groups.n))
            self._sizes = np.r_[found.sizes, found.sizes.sum()]
        self._terms = [term for variable in variables for term in variable.terms]
        step = max(_BLOCK_CELLS // len(groups.codes), 1)
        tables = [self._rows(variables[first : first + step]) for first in range(0, len(variables), step)]
        self._whole = carrying(pd.concat(tables).sort_index(kind="stable").reset_index(drop=True), *tables)

    def _rows(self, variables: Sequence[SurveyVariable]) -> pd.DataFrame:
        """Estimate some of the variables. The index numbers the groups."""
        found, state = self._found, self._found.state
        entries = Entries(variables, self._groupings, len(self._sizes), found.sample)
        means, is_level, columns = entries.ratios, entries.is_level, entries.columns(self._sizes)
        sd = np.where(is_level, np.nan, np.sqrt(means.mean_squares() * entries.bessel))
        keys = keyed(pd.DataFrame(), entries.domain, **columns, sd=sd)
        labels = [*(f" in {label}" for label in found.groups.labels if found.groups.parts), ""]
        names = pd.Index(columns["term"] + np.array(labels, dtype=object)[entries.domain])
        self._shown = means, names
        scales, blank = np.where(is_level, "logit", "linear"), lacking_errors(entries, state, names)
        table = estimates_table(state, keys, means, scales, blank)
        shape = len(self._sizes), len(entries.terms)
        estimates, sds, own = means.estimate.reshape(shape), sd.reshape(shape), entries.variable[: shape[1]]
        extras = [self._extras(v, estimates[:, own == k], sds[:, own == k]) for k, v in enumerate(variables)]
        added = {name: np.array([each[name] for each in extras]) for name in extras[0]}
        table = with_counts(table, **{name: v[entries.variable, entries.domain] for name, v in added.items()})
        return table.set_axis(entries.domain)

    def _extras(self, variable: SurveyVariable, estimates: Floats, sds: Floats) -> dict[str, Floats]:
        """Return what the options add to one variable's rows, with a value for each group."""
        found, n, extras = self._found, len(self._sizes), dict[str, Floats]()
        if self._spread == "iqr":
            quartiles, shares = np.full((n, 3), np.nan), np.array(list(QUARTILES.values()))
            for codes in self._groupings * (not variable.is_factor):
                own = Distributions.of(variable, codes, n, found.sample.weights).at(shares)
                quartiles = np.fmax(quartiles, own)
            extras |= dict(zip(QUARTILES, quartiles.T, strict=True))
        if self._test:
            df, p_value = group_test(found, variable, by_rank=self._spread == "iqr")
            extras |= {"test_df": np.full(n, df), "p_value": np.full(n, p_value)}
        if self._smd:
            extras["smd"] = np.full(n, standardised_difference(estimates[:-1], sds[:-1], variable.is_factor))
        return extras

    def summary(self, notes: list[str]) -> Summary:
        found, state, whole = self._found, self._found.state, self._whole
        own = whole.iloc[: found.groups.n * len(self._terms)]
        keys = keyed(found.groups.keys, np.arange(len(own)) // len(self._terms), **own)
        layout = TableOne(whole, self._terms, [*found.parts(), []], self._sizes.tolist(), self._spread)
        note = _LEGENDS[self._spread]
        note += " Counts are unweighted, and the other figures weighted." * found.sample._weighted
        means = "mean ranks" if self._spread == "iqr" else "means"
        note += f" p is from a Wald test of the {means}, or Rao and Scott's test of the shares." * self._test
        note += " SMD is the standardised difference between the groups." * self._smd
        grouping = list(keys.columns[: -own.shape[1]])
        table = carrying(keys, *(replace(each, keys=[*grouping, *each.keys]) for each in records_in(whole)))
        facts = {"Formula": found.formula}
        shown = layout.printed(Labels.read(None, state.labels))
        parts: dict[str, Any] = {"shown": shown, "layout": layout, "notes": [*notes, note]}
        if self._spread == "se" or self._test:
            return found.rows.summary(_TITLE, table, facts, lambda: self._shown, **parts)
        # No standard error is printed, so neither is how they were made.
        head = describe_data(state, state.describe_rows(), facts)
        return Summary(_TITLE, table, facts=head, warnings=found.rows.warnings, **parts)
