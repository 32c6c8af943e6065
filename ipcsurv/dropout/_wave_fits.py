"""From formulas and a dropout table to one fitted regression for each wave, or one for all."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, count, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout._binary_regression import Basis, BinaryModel, orthogonal_basis
from ipcsurv.dropout._follow_up import FollowUp
from ipcsurv.dropout._process import Block, DropoutProcess
from ipcsurv.exceptions import ConvergenceWarning, FormulaError, InputError
from ipcsurv.formula._frame import ModelFrame, model_frame

POOLED = "pooled"
_LEFT_SIDE = re.compile(r"""((?:`[^`]*`|"[^"]*"|'[^']*'|[^~`"'])*)~""")
_NEAR_ZERO = 0.01


@dataclass(frozen=True)
class Covariates:
    """A formula's design matrix and offset on some rows of the follow-up."""

    rows: Ints
    x: Floats
    offset: Floats
    names: list[str]


@dataclass(frozen=True)
class WaveFit:
    """One regression: in the solver's basis (``block``), and with the way back to the user's terms."""

    label: Any
    covariates: Covariates
    basis: Basis
    block: Block

    def coefficients(self) -> Floats:
        """Return the coefficients, missing for a term that earlier ones explain."""
        return np.where(self.basis.kept, self.basis.transform @ self.block.coefficients, np.nan)

    def std_errors(self) -> Floats:
        """Return the standard errors from the expected information."""
        transform, covariance = self.basis.transform, self.block.model.covariance(self.block.coefficients)
        variances = np.einsum("ij,jk,ik->i", transform, covariance, transform)
        return np.where(self.basis.kept, np.sqrt(np.abs(variances)), np.nan)


def read_outcome(formulas: list[Any], data: pd.DataFrame, context: Any) -> tuple[Floats, str]:
    """Evaluate the left side, which all the formulas must share, with NaN where it is missing."""
    sides = {}
    for formula in formulas:
        match = _LEFT_SIDE.match(formula) if isinstance(formula, str) else None
        if match is None or not match[1].strip():
            raise FormulaError(f"A dropout formula is text such as 'dropout ~ age + jstat', not {formula!r}.")
        sides["".join(match[1].split())] = match[1].strip()
    if len(sides) != 1:
        raise FormulaError(
            f"The formulas must share one left side, but they have {few(sides.values()) or 'none'}."
        )
    (name,) = sides.values()
    frame = model_frame(f"{name} ~ 1", data, context=context)
    if frame.outcome is None:
        raise FormulaError(
            f"The left side of a dropout formula is 1 for a loss and 0 otherwise, which {name!r} is not."
        )
    outcome = np.full(len(data), np.nan)
    outcome[frame.rows] = frame.outcome
    return outcome, name


@dataclass(frozen=True)
class Table:
    """A checked dropout table, on which formulas can be evaluated. ``keys`` are its id and wave columns."""

    data: pd.DataFrame
    follow_up: FollowUp
    keys: tuple[Any, Any]
    context: Any

    def covariates(self, formula: str, groups: list[Ints]) -> Iterator[Covariates]:
        """Evaluate a formula once for several groups of rows, so that they share levels and knots."""
        source, keep = self.follow_up.source, np.zeros(len(self.data), dtype=bool)
        keep[source[np.concatenate(groups)]] = True
        frame = model_frame(formula, self.data, context=self.context, keep=keep, exclude=self.keys)
        if len(frame.incomplete):
            raise self._missing_covariate(frame, keep)
        if frame.strata is not None or frame.cluster is not None:
            raise FormulaError(
                "A dropout formula takes no strata() or cluster(). Use factor() for groups; give clusters "
                "to the survey design."
            )
        x, position = frame.matrix(), np.cumsum(keep) - 1
        for rows in groups:
            own = position[source[rows]]
            offset = np.zeros(len(own)) if frame.offset is None else frame.offset[own]
            yield Covariates(rows, x[own], offset, list(frame.names))

    def _missing_covariate(self, frame: ModelFrame, keep: Bools) -> InputError:
        lost, lacking = np.zeros((2, len(keep)), dtype=bool)
        lost[self.follow_up.source], lacking[frame.incomplete] = self.follow_up.lost, True
        name = max(frame.missing, key=frame.missing.__getitem__)
        if lacking[keep & lost].mean() > 0.9 and lacking[keep & ~lost].mean() < 0.5:
            remedy = (
                f"Those who were lost lack it, so {name} seems to come from the very interview that they "
                "missed. Use its value at the previous interview."
            )
        elif isinstance(frame.variables.get(name), pd.Categorical):
            remedy = f"Fill in these values, or make missing a level of its own with addNA({name})."
        else:
            column = name if name in self.data else "x"
            remedy = f"Fill in these values, or add an indicator for them with withNA({column})."
        return InputError(
            f"{few(frame.missing)} is missing in {at_rows(frame.incomplete)} of the dropout table, and "
            f"everyone at risk needs a chance of being lost. {remedy}"
        )


def fit_waves(table: Table, formula: Any, pooled: bool, link: str) -> list[WaveFit]:
    """Fit every wave in which some people were lost and some were not, in time order."""
    follow_up = table.follow_up
    labels = follow_up.order.labels.tolist()
    waves = {}
    for label, rows in zip(labels, follow_up.by_wave, strict=True):
        n_lost = follow_up.lost[rows].sum()
        if 0 < n_lost < len(rows):
            waves[label] = rows
        elif n_lost:
            warn(f"Everyone at risk is lost at wave {label!r}, so no weight can stand for them from then on.")
    if isinstance(formula, Mapping):
        _check_keys(formula, labels, list(waves))
    if not waves:
        # There is nothing to fit, but a misspelt column is still an error.
        for text in formula.values() if isinstance(formula, Mapping) else [formula]:
            model_frame(text, table.data, context=table.context, exclude=table.keys)
        if not follow_up.lost.any():
            warn(
                "No one in the dropout table is lost, so every weight is 1 and nothing is adjusted. If it "
                "holds respondents only, add a row for each person at the first wave that they missed, with "
                "the left side 1."
            )
        return []
    if pooled:
        _warn_of_quiet_waves(follow_up, labels.index(next(iter(waves))))
        waves = {POOLED: np.sort(np.concatenate(list(waves.values())))}
    texts = {label: formula[label] if isinstance(formula, Mapping) else formula for label in waves}
    covariates: dict[Any, Covariates] = {}
    for text in dict.fromkeys(texts.values()):
        sharing = [label for label in waves if texts[label] == text]
        covariates.update(zip(sharing, table.covariates(text, [waves[w] for w in sharing]), strict=True))
    return [_fit(label, covariates[label], follow_up, link, pooled) for label in waves]


def _warn_of_quiet_waves(follow_up: FollowUp, first: int) -> None:
    """Waves before the first loss are quiet by design. Later ones may be quiet by chance."""
    quiet = [k for k, rows in enumerate(follow_up.by_wave) if k > first and not follow_up.lost[rows].any()]
    if quiet:
        warn(
            f"No one is lost at wave {few(follow_up.order.labels[quiet])}, so the pooled model leaves out "
            f"{count(sum(len(follow_up.by_wave[k]) for k in quiet), 'row')} there, where the chance of being "
            "seen is 1. Its coefficients then differ from those of a glm on the whole table. To avoid that, "
            "merge short waves."
        )


def _check_keys(formulas: Mapping[Any, Any], labels: list[Any], modelled: list[Any]) -> None:
    unknown = [key for key in formulas if key not in labels]
    if unknown:
        raise InputError(f"There are formulas for {few(unknown)}, but the table's waves are {few(labels)}.")
    lacking = [label for label in modelled if label not in formulas]
    if lacking:
        raise InputError(f"People are lost at wave {few(lacking)}, for which there is no formula. Add one.")


def _fit(label: Any, covariates: Covariates, follow_up: FollowUp, link: str, pooled: bool) -> WaveFit:
    where = "The pooled dropout model" if pooled else f"The dropout model for wave {label!r}"
    names, basis = np.array(covariates.names, dtype=object), orthogonal_basis(covariates.x)
    if not basis.kept.any():
        raise FormulaError(f"{where} has no terms. For a constant chance of being lost, write '~ 1'.")
    if not basis.kept.all():
        warn(
            f"{where} cannot estimate {few(names[~basis.kept])}, which is constant or collinear with earlier "
            "terms there. The coefficient is reported as missing."
        )
    model = BinaryModel(basis.columns, follow_up.lost[covariates.rows], covariates.offset, link)
    fit = model.fit()
    if not fit.converged[0]:
        warn(f"{where} did not converge. Use fewer terms.", ConvergenceWarning)
    elif (directions := model.unbounded_directions(fit)).size:
        drift = np.abs(basis.transform @ directions) * np.ptp(covariates.x, axis=0)[:, None]
        moved = (drift >= 0.01 * drift.max(axis=0)).any(axis=1)
        warn(
            f"{where} shows separation: {few(names[moved])} tells for sure whether "
            "some people are lost, so a coefficient is infinite. Merge levels, drop terms or pool the waves.",
            ConvergenceWarning,
        )
    return WaveFit(label, covariates, basis, Block(covariates.rows, model, fit.coefficients[0]))


def warn_of_small_chances(process: DropoutProcess) -> None:
    """The lost count too: if people like them are never seen, no weight makes up for them."""
    follow_up = process.follow_up
    modelled = np.array([not follow_up.lost[rows].all() for rows in follow_up.by_wave])
    small = (process.seen_chance < _NEAR_ZERO) & modelled[follow_up.wave]
    if small.any():
        people = np.unique(follow_up.person[small])
        warn(
            f"The chance of being seen is near zero (below {_NEAR_ZERO:g}) for "
            f"{count(len(people), 'person', 'people')} ({few(process.ids[people])}) at wave "
            f"{few(follow_up.order.labels[np.unique(follow_up.wave[small])])}; the smallest is "
            f"{process.seen_chance[small].min():.2g} and the largest weight {process.row_weights.max():.4g}. "
            "Estimates may be unstable. Simplify the model, or cap the weights with max_weight."
        )
