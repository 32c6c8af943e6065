"""Tables that show whether dropout weights can be trusted."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
from scipy import special

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_ROW_VALUES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.dropout._follow_up import FollowUp
from ipcsurv.dropout._process import DropoutProcess
from ipcsurv.dropout._state import DropoutState
from ipcsurv.exceptions import InputError
from ipcsurv.numerics import divide
from ipcsurv.report import TestResult

_QUANTILES = {"min": 0.0, "q25": 0.25, "median": 0.5, "q75": 0.75, "q99": 0.99, "max": 1.0}
# Fitted chances that agree to this many digits come from the same covariates.
_DIGITS = 12


def retention(table: FollowUp) -> pd.DataFrame:
    """Count who was at risk, lost and seen at each wave."""
    n_waves = len(table.order.labels)
    at_risk = np.bincount(table.wave[table.asked], minlength=n_waves)
    lost = np.bincount(table.wave[table.lost], minlength=n_waves)
    loss_rate = lost / np.where(at_risk > 0, at_risk, np.nan)
    columns = {
        "at_risk": at_risk,
        "joined": np.bincount(table.wave[table.first], minlength=n_waves),
        "lost": lost,
        "seen": at_risk - lost,
        "loss_rate": loss_rate,
        "retention": 1.0 - loss_rate if table.rejoins else _share_retained(table),
    }
    return pd.DataFrame(columns, index=table.order.labels.rename("wave"))


def _share_retained(table: FollowUp) -> Floats:
    """Follow each cohort from its own first wave, and average those still in the field by their sizes."""
    n_waves = len(table.order.labels)
    cohort, leaves = table.wave[table.first_row], table.wave[table.last_row]
    if table.returners == "bridge":
        # Someone whose last gap ends at their last interview has no row in it, but has not left.
        if (until := table.last_interview) is None:
            ends = np.zeros(n_waves, dtype=np.intp)
            np.maximum.at(ends, cohort, leaves)
            until = ends[cohort]
        leaves = np.where(table.lost[table.last_row], leaves, np.maximum(until, leaves))
    left, lost = (
        np.bincount(cohort * n_waves + leaves, who, n_waves**2).reshape(n_waves, n_waves)
        for who in (None, table.lost[table.last_row])
    )
    present = np.triu(np.cumsum(left[:, ::-1], axis=1)[:, ::-1])
    retained = (1.0 - divide(lost, present)).cumprod(axis=1)
    sizes = left.sum(axis=1, keepdims=True) * ((present > 0) | (retained == 0))
    return divide((sizes * retained).sum(axis=0), sizes.sum(axis=0))


def weights_seen(process: DropoutProcess) -> list[Floats]:
    """Return the weights of those seen at each wave."""
    table = process.follow_up
    return [process.row_weights[rows[(table.asked & ~table.lost)[rows]]] for rows in table.by_wave]


def weight_summary(process: DropoutProcess) -> pd.DataFrame:
    """Describe each wave's weights, with the effective sample size of Kish (1965)."""
    lines = []
    for weights, rows in zip(weights_seen(process), process.follow_up.by_wave, strict=True):
        line: dict[str, float] = {"seen": len(weights), "capped": process.row_capped[rows].sum()}
        if len(weights):
            line |= dict(zip(_QUANTILES, np.quantile(weights, list(_QUANTILES.values())), strict=True))
            line |= {"mean": weights.mean(), "effective_n": weights.sum() ** 2 / (weights @ weights)}
        lines.append(line)
    columns = ["seen", "effective_n", "mean", *_QUANTILES, "capped"]
    return pd.DataFrame(lines, index=process.follow_up.order.labels.rename("wave"), columns=columns)


def deciles_of_risk(state: DropoutState, groups: int) -> pd.DataFrame:
    """List each model's groups of the fitted chance."""
    chances = state.process.loss_chance
    tables = {f.label: _risk_groups(chances[f.block.rows], f.block.model.y, groups) for f in state.fits}
    return pd.concat(tables, names=["wave"]).reset_index("wave").reset_index(drop=True)


def hosmer_lemeshow(state: DropoutState, groups: int) -> TestResult:
    """Add up the models' tests."""
    if not state.is_likelihood:
        raise InputError(
            "The Hosmer-Lemeshow test is for unweighted likelihood fits, and these are balanced or "
            "design-weighted. Check them with balance(), or test the ordinary fit of the same formula."
        )
    blocks, chances = [fit.block for fit in state.fits], state.process.loss_chance
    tests = [_one_test(chances[b.rows], b.model.y, groups, len(b.coefficients)) for b in blocks]
    table = pd.DataFrame(tests, pd.Index([fit.label for fit in state.fits], name="wave"), ["statistic", "df"])
    table["p_value"] = special.chdtrc(table["df"], table["statistic"])
    statistic, df = float(table["statistic"].sum(min_count=1)), int(table["df"].sum())
    p_value = float(special.chdtrc(df, statistic))
    name = "Hosmer-Lemeshow test of the dropout models"
    return TestResult(name=name, statistic=statistic, df=df, p_value=p_value, table=table)


def _risk_groups(chance: Floats, lost: Bools, groups: int) -> pd.DataFrame:
    """Compare losses with their expectation in quantile groups of the fitted chance, ties kept together."""
    rounded = np.round(chance, _DIGITS)
    distinct = np.unique(rounded)
    # Quantiles that are themselves fitted values give the same groups as interpolated ones, without rounding.
    ranks = np.arange(1, groups + 1) * (len(chance) - 1) // groups
    tops = distinct if len(distinct) <= groups else np.unique(np.sort(rounded)[ranks])
    group = np.searchsorted(tops, rounded)
    columns = {
        "group": np.arange(1, len(tops) + 1),
        "max_chance": tops,
        "at_risk": np.bincount(group),
        "lost": np.bincount(group[lost], minlength=len(tops)),
        "expected": np.bincount(group, chance),
    }
    return pd.DataFrame(columns)


def _one_test(chance: Floats, lost: Bools, groups: int, n_terms: int) -> tuple[float, int]:
    """Return the statistic of Hosmer and Lemeshow (1980) and its degrees of freedom, which may be none.

    With a group for each distinct chance it is Pearson's statistic, which loses one degree for each term.
    """
    table = _risk_groups(chance, lost, groups)
    n, observed, expected = (table[name].to_numpy() for name in ("at_risk", "lost", "expected"))
    variance = np.maximum(expected * (1.0 - expected / n), 10.0**-_DIGITS)
    exact = len(np.unique(np.round(chance, _DIGITS))) == len(table)
    df = len(table) - (n_terms if exact else 2)
    return (float(np.sum((observed - expected) ** 2 / variance)), df) if df > 0 else (np.nan, 0)


def balance(state: DropoutState, covariates: str | None, products: bool) -> pd.DataFrame:
    """Compare those seen with those at risk, in each wave of each model."""
    process, table = state.process.for_whole_spells, state.process.follow_up
    models = [fit.covariates for fit in state.fits]
    if covariates is not None:
        models = list(state.table.covariates(covariates, [model.rows for model in models], gaps=True))
    tables = []
    for fit, model in zip(state.fits, models, strict=True):
        for wave in np.unique(table.wave[model.rows]):
            own = table.wave[model.rows] == wave
            x, names = model.x[own], model.names
            if products:
                x, names = _with_products(x, names, model.columns)
            part = _balance_at(process, model.rows[own], x, names)
            label = table.order.labels[wave]
            tables.append(part.assign(wave=f"{label} after a miss") if fit.group.after_miss else part)
    return pd.concat([part for part in tables if len(part)] or tables, ignore_index=True)


def _with_products(x: Floats, names: list[str], terms: dict[str, list[int]]) -> tuple[Floats, list[str]]:
    """Add squares, and products of two terms. Numbers are centred, or a square would only repeat its term."""
    term = {j: name for name, columns in terms.items() for j in columns if _varies(x[:, [j]])[0]}
    is_number = {j: not np.isin(x[:, j][~np.isnan(x[:, j])], (0, 1)).all() for j in term}
    centred = {j: x[:, j] - np.nanmean(x[:, j]) * is_number[j] for j in term}
    pairs = [
        (j, k)
        for j, k in combinations_with_replacement(term, 2)
        if (is_number[j] if j == k else term[j] != term[k])
    ]
    check_size("The squares and products", len(x) * len(pairs), MAX_ROW_VALUES, "Name fewer covariates.")
    labels = [f"{names[j]}^2" if j == k else f"{names[j]}:{names[k]}" for j, k in pairs]
    new = [centred[j] * centred[k] for j, k in pairs]
    kept = [k for k, label in enumerate(labels) if label not in names]
    return np.column_stack([x, *(new[k] for k in kept)]), [*names, *(labels[k] for k in kept)]


def _varies(x: Floats) -> Bools:
    return np.fmax.reduce(x, axis=0) > np.fmin.reduce(x, axis=0)


def _balance_at(process: DropoutProcess, rows: Ints, x: Floats, names: list[str]) -> pd.DataFrame:
    """All at risk carry the previous wave's weights. Each column uses the people in whom it is known."""
    table, varies = process.follow_up, _varies(x)
    x, seen = x[:, varies], ~table.lost[rows]
    known = ~np.isnan(x)

    def mean(values: Floats, weights: Floats) -> Floats:
        totals = weights @ known
        return weights @ np.where(known, values, 0.0) / np.where(totals > 0, totals, np.nan)

    sizes = (
        np.ones(len(rows)) if process.person_weights is None else process.person_weights[table.person[rows]]
    )
    before = sizes * np.where(table.first[rows], 1.0, process.row_weights[rows - 1])
    target = mean(x, before)
    x = x - target
    spread = np.sqrt(mean(x * x, before))
    unweighted, weighted = (mean(x, seen * sizes * w) for w in (1.0, process.row_weights[rows]))
    columns = {
        "wave": table.order.labels[table.wave[rows[:1]]].repeat(len(target)),
        "term": [name for name, kept in zip(names, varies, strict=True) if kept],
        "target": target,
        "unweighted": target + unweighted,
        "weighted": target + weighted,
        "smd_unweighted": unweighted / spread,
        "smd_weighted": weighted / spread,
    }
    return pd.DataFrame(columns)
