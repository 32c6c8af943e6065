"""Several regressions in one table."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._warn import keeping_warnings
from ipcsurv.analysis._fit_record import FitRecord
from ipcsurv.analysis._saved_fit import SavedFit, record_of
from ipcsurv.exceptions import InputError
from ipcsurv.regression import Regression, n_parameters
from ipcsurv.report import Effects, Summary, carrying, interval_texts, journal_p, number_column, p_text

_TEST = "p against previous"


def compare_fits(fits: Mapping[Any, Any] | Sequence[Any], *, exponentiate: bool = False) -> Summary:
    """Set the coefficients of several regressions side by side.

    Beneath each fit stand its AIC, its concordance, and its likelihood ratio test against the fit before it,
    if one of the two is nested in the other. All three allow for the design.

    Parameters
    ----------
    fits : dict or list
        Fitted regressions, or saved ones, between which there is no test. A dict's keys head the columns; a
        list is numbered from 1.
    exponentiate : bool
        Show ``exp(coef)`` with its interval, in place of the coefficient with its standard error.

    Returns
    -------
    Summary
        Its ``table`` has a row for each fit and term, always on the scale of the coefficients.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> data = {"time": [1, 2, 3, 4, 5, 6], "x": [1, 3, 0, 2, 0, 1], "z": [1, 0, 1, 1, 0, 0]}
    >>> fits = {f: ip.CoxPH(f"Surv(time) ~ {f}").fit(data) for f in ("x", "x + z")}
    >>> ip.compare_fits(fits).table["estimate"].round(2).tolist()
    [0.33, 0.26, 1.31]
    """
    named = _named(fits)
    records = {name: record_of(fit) for name, fit in named.items()}
    effects = {name: r.coefficients.effects for name, r in records.items() if r.coefficients is not None}
    if exponentiate and (plain := [name for name, each in effects.items() if not each.ratio]):
        raise InputError(f"exp(coef) has no meaning for {few(plain)}. Use exponentiate=False.")
    tables = {name: each.table for name, each in effects.items()}
    table = carrying(pd.concat(tables, names=["fit", "term"]), *tables.values())
    cells = pd.Series(_cells(table, exponentiate), table.index)
    terms = sorted(table.index.unique("term"), key=lambda term: term.startswith("Log(scale)"))
    facts = _all_facts(named, records)
    printed = {
        name: {"Model": r.estimator, "Variance": r.engine} | _written(facts[name], p_text)
        for name, r in records.items()
    }
    shown = pd.DataFrame(
        {
            name: [*(cells.get((name, term), "") for term in terms), "", *printed[name].values()]
            for name in named
        },
        index=[*terms, "", *next(iter(printed.values()))],
    )
    for name, record in records.items():
        method = {"Model": record.title, "Standard errors": record.variance}
        effects[name] = replace(effects[name], facts=method | _written(facts[name], journal_p))
    formulas = {name: record.formula for name, record in records.items()}
    head = formulas if len(set(formulas.values())) > 1 else {"Formula": next(iter(formulas.values()))}
    return Summary(
        "Comparison of fits",
        table,
        facts=head | (_caution(named, records) if "AIC" in shown.index[len(terms) :] else {}),
        shown=shown,
        effects=effects,
        notes=[_legend(effects) if exponentiate else "Coefficients, with standard errors in brackets."],
        warnings=[f"{name}: {text}" for name, record in records.items() for text in record.warnings],
        labels={name: text for record in records.values() for name, text in record.labels.items()},
    )


def _named(fits: Any) -> dict[str, Any]:
    if not isinstance(fits, Mapping | list | tuple) or not len(fits):
        raise InputError(
            "fits must be a list or a dict of fitted regressions: compare_fits([first, second])."
        )
    pairs = fits.items() if isinstance(fits, Mapping) else ((f"({k})", fit) for k, fit in enumerate(fits, 1))
    named = {str(name): fit for name, fit in pairs}
    if len(named) < len(fits):
        raise InputError("Two fits have names that read the same. Give each its own.")
    for name, fit in named.items():
        saved = record_of(fit) if isinstance(fit, SavedFit) else None
        if not isinstance(fit, Regression) and (saved is None or saved.coefficients is None):
            raise InputError(
                f"{name} is a {type(fit).__name__ if saved is None else saved.estimator}, which has no "
                "coefficients to compare. Pass fitted regressions, such as CoxPH or AFT."
            )
    return named


def _cells(table: pd.DataFrame, exponentiate: bool) -> list[str]:
    if exponentiate:
        with np.errstate(over="ignore"):
            return interval_texts(np.exp(table[["estimate", "conf_low", "conf_high"]].to_numpy()).tolist())
    values = table[["estimate", "std_error"]].to_numpy()
    text = np.reshape(number_column(values.ravel().tolist(), 3), values.shape)
    return ["NA" if estimate == "NA" else f"{estimate} ({error})" for estimate, error in text]


def _all_facts(named: dict[str, Any], records: dict[str, FitRecord]) -> dict[str, dict[str, Any]]:
    """Return the lines beneath each fit, less those that no fit has."""
    facts = {
        name: _facts(fit, records[name], before)
        for (name, fit), before in zip(named.items(), [None, *named.values()], strict=False)
    }
    used = [line for line in next(iter(facts.values())) if any(own[line] != "" for own in facts.values())]
    return {name: {line: own[line] for line in used} for name, own in facts.items()}


def _facts(fit: Any, record: FitRecord, before: Any) -> dict[str, Any]:
    facts = {"Rows": f"{record.n:,}", "Events": "" if record.n_events is None else f"{record.n_events:,}"}
    reports: dict[str, Any] = {"AIC": _aic, "Concordance": _concordance, _TEST: partial(_against, before)}
    for line, report in reports.items():
        facts[line] = ""
        # A report that this fit refuses stays blank, and the summary repeats the fit's own warnings.
        with suppress(InputError), keeping_warnings(list(record.warnings)):
            facts[line] = report(fit)
    return facts


def _written(facts: dict[str, Any], write_p: Callable[[float], str]) -> dict[str, str]:
    return {line: fact if isinstance(fact, str) else write_p(fact) for line, fact in facts.items()}


def _aic(fit: Regression) -> str:
    return f"{fit.aic():.1f}"


def _concordance(fit: Regression) -> str:
    if not hasattr(fit, "concordance") or len(table := fit.concordance()) != 1:
        return ""
    estimate, std_error = table[["estimate", "std_error"]].iloc[0]
    return f"{estimate:.3f}" + f" ({std_error:.3f})" * bool(np.isfinite(std_error))


def _against(before: Any, fit: Any) -> float | str:
    if not (isinstance(before, Regression) and isinstance(fit, Regression)):
        return ""
    small, large = sorted((before, fit), key=n_parameters)
    return large.anova(small).p_value


def _caution(named: dict[str, Any], records: dict[str, FitRecord]) -> dict[str, str]:
    """Return a line for the head, which every export keeps, if the AICs do not all compare."""
    (first, fit), *others = named.items()
    unchecked = False
    for name, other in others:
        fault = ""
        if isinstance(fit, Regression) and isinstance(other, Regression):
            with suppress(InputError):
                fault = fit._fitted_likelihood().incomparable(other._fitted_likelihood())
        else:
            unchecked, sizes = True, {(records[each].n, records[each].n_events) for each in (first, name)}
            fault = "The fits use different rows or responses." * (len(sizes) > 1)
        if fault:
            return {"Note": f"The AICs of {first} and {name} cannot be compared. {fault}"}
    caution = "AICs compare only for the same rows, weights and kind of likelihood, which was not checked."
    return {"Note": caution} if unchecked else {}


def _legend(effects: dict[str, Effects]) -> str:
    kinds: dict[str, list[str]] = {}
    for name, each in effects.items():
        kinds.setdefault(f"{each.ratio}s with {100 * each.conf_level:g}% intervals", []).append(name)
    if len(kinds) == 1:
        return f"{next(iter(kinds))}."
    return " ".join(f"{kind}: {', '.join(names)}." for kind, names in kinds.items())
