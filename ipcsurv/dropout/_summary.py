"""A dropout model's summary, and its fits as statsmodels results."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import count, few
from ipcsurv.dropout import _diagnostics
from ipcsurv.dropout._state import DropoutState
from ipcsurv.dropout._wave_fits import WaveFit
from ipcsurv.numerics import critical_value, two_sided_p
from ipcsurv.report import Effects, Summary
from ipcsurv.tables import file_labels

_LEVEL = 0.95
_RATIOS = {"logit": "Odds ratio", "cloglog": "Hazard ratio"}


def summarise(state: DropoutState, warned: list[str]) -> Summary:
    """Set the coefficients above the retention and the weights by wave."""
    fits, retention = state.fits, _diagnostics.retention(state.process.follow_up)
    keys = [(fit.label, name) for fit in fits for name in fit.covariates.names]
    table = pd.DataFrame(index=pd.MultiIndex.from_tuples(keys, names=["wave", "term"]))
    table["estimate"] = np.concatenate([[], *(fit.coefficients() for fit in fits)])
    table["std_error"] = np.concatenate([[], *(state.std_errors(fit) for fit in fits)])
    infinite = np.concatenate([[], *(fit.separated for fit in fits)]).astype(bool)
    table["statistic"] = (table["estimate"] / table["std_error"]).mask(infinite)
    table["p_value"] = two_sided_p(table["statistic"].to_numpy(), state.df)
    weights = _diagnostics.weight_summary(state.process)[["effective_n", "median", "max", "capped"]]
    weights = weights.rename(columns={"median": "median_weight", "max": "max_weight"})
    by_wave = retention[["at_risk", "lost", "retention"]].join(weights.round({"effective_n": 0}))
    if state.process.max_weight is None:
        by_wave = by_wave.drop(columns="capped")
    facts = {"Model": state.process.description, "Data": describe_data(state)}
    if state.design is not None:
        facts["Design"] = state.design._describe()
        notes = [f"The standard errors follow the design, with {state.df:g} degrees of freedom."]
    else:
        kind = "a sandwich" if state.plan.balanced else "those of an unweighted fit"
        notes = [f"The standard errors are {kind} that takes people as independent."]
    if len(quiet := retention.index[retention["lost"] == 0]):
        notes.append(f"No one is lost at wave {few(quiet)}, so no model uses those rows.")
    if table["estimate"].isna().any():
        notes.append("A coefficient is missing where its column adds nothing to that wave's other terms.")
    if infinite.any():
        notes.append(
            "A coefficient has no test where it is infinite, as when a group has no losses. "
            "Such a group's weights are sound."
        )
    if state.process.follow_up.returners == "bridge":
        notes.append(
            "Bridging assumes that whether someone comes back does not depend on what happened in the gap, "
            "given the covariates."
        )
    letter = "z" if np.isinf(state.df) else "t"
    headings = dict(zip(table.columns, ("coef", "se(coef)", letter, f"Pr(>|{letter}|)"), strict=True))
    return Summary(
        "Dropout model: the chance of being lost",
        table,
        facts=facts,
        shown=table.rename(columns=headings),
        sections={"Retention and weights": by_wave},
        notes=notes,
        warnings=warned,
        effects=_effects(state, table),
        labels=file_labels(state.table.data),
    )


def _effects(state: DropoutState, table: pd.DataFrame) -> dict[Any, Effects]:
    """Give each model's coefficients with their limits, for publication."""
    margin = critical_value(_LEVEL, state.df) * table["std_error"].where(table["statistic"].notna())
    table = table.assign(conf_low=table["estimate"] - margin, conf_high=table["estimate"] + margin)
    ends, ratio = np.cumsum([len(fit.covariates.names) for fit in state.fits]), _RATIOS.get(state.plan.link)
    return {
        fit.label: Effects(
            table.iloc[end - len(fit.covariates.names) : end].droplevel("wave"),
            ratio,
            _LEVEL,
            fit.covariates.columns,
            fit.covariates.labels,
            {"At risk": f"{len(fit.block.model.y):,}", "Lost": f"{np.count_nonzero(fit.block.model.y):,}"},
        )
        for fit, end in zip(state.fits, ends, strict=True)
    }


def describe_data(state: DropoutState) -> str:
    """Count the people, waves, rows and losses."""
    table = state.process.follow_up
    unused = f" ({table.n_after_loss:,} more after a loss, left out)" * (table.n_after_loss > 0)
    losses = f"{table.lost.sum():,} lost"
    if table.rejoins:
        losses = f"{table.lost.sum():,} missed, {count((table.after_miss & ~table.lost).sum(), 'return')}"
    return (
        f"{count(len(table.ids), 'person', 'people')}, {count(len(table.order.labels), 'wave')}, "
        f"{count(len(table.person), 'row')} at risk{unused}, {losses}"
    )


def as_statsmodels(state: DropoutState, fit: WaveFit) -> Any:
    """Fit the same likelihood in statsmodels, from our solution."""
    from statsmodels.genmod import families, generalized_linear_model

    model, kept, table = fit.block.model, fit.basis.kept, state.table
    index = table.data.index[table.follow_up.source[fit.block.rows]]
    x = pd.DataFrame(fit.covariates.x, index, fit.covariates.names).loc[:, kept]
    links = {"logit": families.links.Logit, "probit": families.links.Probit}
    family = families.Binomial(links.get(model.link, families.links.CLogLog)())
    y = pd.Series(model.y.astype(float), index, name="lost")
    glm = generalized_linear_model.GLM(y, x, family, offset=model.offset if model.offset.any() else None)
    # fit() has already reported separation, by term.
    with warnings.catch_warnings(action="ignore"):
        return glm.fit(start_params=fit.coefficients()[kept])
