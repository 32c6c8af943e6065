"""Several regressions in one table."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._warn import keeping_warnings
from ipcsurv.exceptions import FormulaError, InputError, VarianceError
from ipcsurv.inference import state_of
from ipcsurv.regression import (
    Regression,
    coefficient_table,
    effects_of,
    incomparable,
    n_parameters,
    ratio_name,
)
from ipcsurv.report import Summary, interval_texts, number_column, p_text


def compare_fits(fits: Mapping[Any, Any] | Sequence[Any], *, exponentiate: bool = False) -> Summary:
    """Set the coefficients of several regressions side by side.

    Beneath each fit stand its AIC, its concordance, and its likelihood ratio test against the fit before it,
    if one of the two is nested in the other. All three allow for the design.

    Parameters
    ----------
    fits : dict or list
        Fitted regressions. A dict's keys head the columns; a list is numbered from 1.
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
    if exponentiate and (plain := [name for name, fit in named.items() if not ratio_name(fit)]):
        raise InputError(f"exp(coef) has no meaning for {few(plain)}. Use exponentiate=False.")
    tables = {name: coefficient_table(fit) for name, fit in named.items()}
    table = pd.concat(tables, names=["fit", "term"])
    cells = pd.Series(_cells(table, exponentiate), table.index)
    terms = sorted(table.index.unique("term"), key=lambda term: term.startswith("Log(scale)"))
    facts = _all_facts(named)
    shown = pd.DataFrame(
        {
            name: [*(cells.get((name, term), "") for term in terms), "", *facts[name].values()]
            for name in named
        },
        index=[*terms, "", *next(iter(facts.values()))],
    )
    formulas = {name: state_of(fit).options.formula for name, fit in named.items()}
    head = formulas if len(set(formulas.values())) > 1 else {"Formula": next(iter(formulas.values()))}
    return Summary(
        "Comparison of fits",
        table,
        facts=head | _caution(named),
        shown=shown,
        effects={name: effects_of(fit, tables[name], facts[name]) for name, fit in named.items()},
        notes=[_legend(named) if exponentiate else "Coefficients, with standard errors in brackets."],
        warnings=[f"{name}: {text}" for name, fit in named.items() for text in fit.warnings_],
    )


def _named(fits: Any) -> dict[str, Regression]:
    if not isinstance(fits, Mapping | list | tuple) or not len(fits):
        raise InputError(
            "fits must be a list or a dict of fitted regressions: compare_fits([first, second])."
        )
    pairs = fits.items() if isinstance(fits, Mapping) else ((f"({k})", fit) for k, fit in enumerate(fits, 1))
    named = {str(name): fit for name, fit in pairs}
    if len(named) < len(fits):
        raise InputError("Two fits have names that read the same. Give each its own.")
    for name, fit in named.items():
        if not isinstance(fit, Regression):
            raise InputError(
                f"{name} is a {type(fit).__name__}, which has no coefficients to compare. Pass fitted "
                "regressions, such as CoxPH or AFT."
            )
        state_of(fit)
    return named


def _cells(table: pd.DataFrame, exponentiate: bool) -> list[str]:
    if exponentiate:
        with np.errstate(over="ignore"):
            return interval_texts(np.exp(table[["estimate", "conf_low", "conf_high"]].to_numpy()).tolist())
    values = table[["estimate", "std_error"]].to_numpy()
    text = np.reshape(number_column(values.ravel().tolist(), 3), values.shape)
    return ["NA" if estimate == "NA" else f"{estimate} ({error})" for estimate, error in text]


def _all_facts(named: dict[str, Regression]) -> dict[str, dict[str, str]]:
    """Return the lines beneath each fit, less those that no fit has."""
    fits = list(named.values())
    facts = {
        name: _facts(fit, before) for (name, fit), before in zip(named.items(), [None, *fits], strict=False)
    }
    used = [line for line in next(iter(facts.values())) if any(own[line] for own in facts.values())]
    return {name: {line: own[line] for line in used} for name, own in facts.items()}


def _facts(fit: Regression, before: Regression | None) -> dict[str, str]:
    facts = {
        "Model": type(fit).__name__,
        "Variance": state_of(fit).engine.name,
        "Rows": f"{fit.n_:,}",
        "Events": f"{fit.n_events_:,}",
    }
    reports: dict[str, Any] = {
        "AIC": _aic,
        "Concordance": _concordance,
        "p against previous": partial(_against, before),
    }
    for line, report in reports.items():
        facts[line] = ""
        # A report that this fit refuses stays blank, and the summary repeats the fit's own warnings.
        with suppress(InputError, FormulaError, VarianceError), keeping_warnings(list(fit.warnings_)):
            facts[line] = report(fit)
    return facts


def _aic(fit: Regression) -> str:
    return f"{fit.aic():.1f}"


def _concordance(fit: Regression) -> str:
    if not hasattr(fit, "concordance") or len(table := fit.concordance()) != 1:
        return ""
    estimate, std_error = table[["estimate", "std_error"]].iloc[0]
    return f"{estimate:.3f}" + f" ({std_error:.3f})" * bool(np.isfinite(std_error))


def _against(before: Regression | None, fit: Regression) -> str:
    if before is None:
        return ""
    small, large = sorted((before, fit), key=n_parameters)
    return p_text(large.anova(small).p_value)


def _caution(named: dict[str, Regression]) -> dict[str, str]:
    """Return a line for the head, which every export keeps, if the AICs do not all compare."""
    (first, fit), *others = named.items()
    for name, other in others:
        if fault := incomparable(fit, other):
            return {"Note": f"The AICs of {first} and {name} cannot be compared. {fault}"}
    return {}


def _legend(named: dict[str, Regression]) -> str:
    kinds: dict[str, list[str]] = {}
    for name, fit in named.items():
        kinds.setdefault(
            f"{ratio_name(fit)}s with {100 * state_of(fit).options.conf_level:g}% intervals", []
        ).append(name)
    if len(kinds) == 1:
        return f"{next(iter(kinds))}."
    return " ".join(f"{kind}: {', '.join(names)}." for kind, names in kinds.items())
