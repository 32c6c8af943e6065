"""From formulas and a dropout table to the regressions that make the weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ipcsurv._checks import count, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout._binary_regression import Basis, BinaryFit, BinaryModel, orthogonal_basis
from ipcsurv.dropout._covariates import DropoutCovariates, Table
from ipcsurv.dropout._follow_up import FollowUp
from ipcsurv.dropout._process import DropoutProcess
from ipcsurv.dropout._stack import Block, Stack
from ipcsurv.dropout._suitability import SURELY_SOME
from ipcsurv.exceptions import ConvergenceWarning, FormulaError, InputError
from ipcsurv.formula import model_frame

POOLED = "pooled"
_NEAR_ZERO = 0.01
_SURE = 10.0


@dataclass(frozen=True)
class DropoutPlan:
    """The options that decide which regressions are fitted, and how."""

    formula: str | Mapping[Any, str]
    pooled: bool
    link: str
    balanced: bool
    numerator: str | None


@dataclass(frozen=True)
class WaveRows:
    """The rows of one regression: those of a wave, or of all. People who rejoin have their own."""

    wave: Any
    after_miss: bool
    rows: Ints

    @property
    def label(self) -> Any:
        return f"{self.wave} after a miss" if self.after_miss else self.wave


@dataclass(frozen=True)
class WaveFit:
    """One regression, its ``position`` in the stack, and the way back from its basis to the user's terms."""

    group: WaveRows
    covariates: DropoutCovariates
    basis: Basis
    block: Block
    #: The coefficients that are infinite.
    separated: Bools
    position: int = -1

    @property
    def label(self) -> Any:
        return self.group.label

    def coefficients(self) -> Floats:
        """Return the coefficients, missing for a term that earlier ones explain."""
        return np.where(self.basis.kept, self.basis.transform @ self.block.coefficients, np.nan)


def fit_waves(table: Table, plan: DropoutPlan, person_weights: Floats | None) -> tuple[list[WaveFit], Stack]:
    """Fit every wave in which some people were lost and some were not, in time order."""
    follow_up, formula = table.follow_up, plan.formula
    by_wave = _groups(follow_up)
    if isinstance(formula, Mapping):
        _check_keys(formula, follow_up.order.labels.tolist(), [group.wave for group in by_wave])
    if not by_wave:
        # There is nothing to fit, but a misspelt column is still an error.
        for text in [*(formula.values() if isinstance(formula, Mapping) else [formula]), plan.numerator]:
            model_frame(text or "~ 1", table.data, context=table.context, exclude=table.excluded)
        return [], Stack(follow_up, [], person_weights)
    groups = _pool(by_wave, follow_up) if plan.pooled else by_wave
    texts = [formula[group.wave] if isinstance(formula, Mapping) else formula for group in groups]
    history = {"prior": "history", "in_history": True} if plan.balanced else {}
    fits = _set_up(table, groups, texts, plan.link, plan.balanced, **history)
    # Path weights are far from one until their numerators are in, so balancing must start from both.
    above = {"power": 1, "in_history": plan.balanced and follow_up.rejoins}
    if plan.numerator is not None:
        fits += _set_up(table, groups, [plan.numerator] * len(groups), plan.link, False, **above)
    elif follow_up.rejoins:
        fits += _set_up(table, by_wave, ["~ 1"] * len(by_wave), "logit", False, **above)
    fits.sort(key=lambda fit: (follow_up.wave[fit.block.rows].min(), fit.block.power))
    stack, solutions = solved(Stack(follow_up, [fit.block for fit in fits], person_weights))
    models = [
        replace(fit, block=stack.blocks[k], position=k, separated=_separated(fit, solutions[k]))
        for k, fit in enumerate(fits)
        if fit.block.power < 0
    ]
    _report(models, [fit for fit, found in zip(fits, solutions, strict=True) if not found.converged[0]])
    return models, stack


def solved(stack: Stack) -> tuple[Stack, list[BinaryFit]]:
    """Return the stack at its solution, and how the solver fared with each block."""
    solutions = stack.solve(np.ones((1, len(stack.follow_up.ids))))
    blocks = [
        replace(b, coefficients=s.coefficients[0]) for b, s in zip(stack.blocks, solutions, strict=True)
    ]
    return replace(stack, blocks=blocks), solutions


def _groups(follow_up: FollowUp) -> list[WaveRows]:
    groups = []
    for label, every in zip(follow_up.order.labels.tolist(), follow_up.by_wave, strict=True):
        rows = every[follow_up.asked[every]]
        missed = follow_up.after_miss[rows]
        for group in WaveRows(label, False, rows[~missed]), WaveRows(label, True, rows[missed]):
            if 0 < follow_up.lost[group.rows].sum() < len(group.rows):
                groups.append(group)
        if len(rows) and follow_up.lost[rows].all():
            later = "there" if follow_up.rejoins else "from then on"
            warn(f"Everyone at risk is lost at wave {label!r}, so no weight can stand for them {later}.")
    return groups


def _pool(groups: list[WaveRows], follow_up: FollowUp) -> list[WaveRows]:
    """Waves before the first loss are quiet by design. Later ones may be quiet by chance."""
    first = follow_up.wave[groups[0].rows[0]]
    quiet = [k for k, rows in enumerate(follow_up.by_wave) if k > first and not follow_up.lost[rows].any()]
    if quiet:
        warn(
            f"No one is lost at wave {few(follow_up.order.labels[quiet])}, so the pooled model leaves out "
            f"{count(sum(len(follow_up.by_wave[k]) for k in quiet), 'row')} there, where the chance of being "
            "seen is 1. Its coefficients then differ from those of a glm on the whole table. To avoid that, "
            "merge short waves."
        )
    parts = {state: [group.rows for group in groups if group.after_miss == state] for state in (False, True)}
    return [WaveRows(POOLED, state, np.sort(np.concatenate(rows))) for state, rows in parts.items() if rows]


def _check_keys(formulas: Mapping[Any, Any], labels: list[Any], modelled: list[Any]) -> None:
    unknown = [key for key in formulas if key not in labels]
    if unknown:
        raise InputError(f"There are formulas for {few(unknown)}, but the table's waves are {few(labels)}.")
    lacking = [label for label in dict.fromkeys(modelled) if label not in formulas]
    if lacking:
        raise InputError(f"People are lost at wave {few(lacking)}, for which there is no formula. Add one.")


def _set_up(
    table: Table, groups: list[WaveRows], texts: list[str], link: str, balanced: bool, **role: Any
) -> list[WaveFit]:
    fits = {}
    for text in dict.fromkeys(texts):
        sharing = [k for k, own in enumerate(texts) if own == text]
        for k, found in zip(sharing, table.covariates(text, [groups[k].rows for k in sharing]), strict=True):
            basis = orthogonal_basis(found.x)
            if not basis.kept.any():
                raise FormulaError(
                    f"{_naming([groups[k]])} has no terms. For a constant chance of being lost, write '~ 1'."
                )
            model = BinaryModel(basis.columns, table.follow_up.lost[found.rows], found.offset, link, balanced)
            block = Block(found.rows, model, model.start(), **role)
            fits[k] = WaveFit(groups[k], found, basis, block, np.zeros_like(basis.kept))
    return [fits[k] for k in range(len(groups))]


def _separated(fit: WaveFit, solution: BinaryFit) -> Bools:
    directions = fit.block.model.unbounded_directions(solution) if solution.converged[0] else np.empty(0)
    if not directions.size:
        return np.zeros(len(fit.basis.kept), dtype=bool)
    drift = np.abs(fit.basis.transform @ directions) * np.ptp(fit.covariates.x, axis=0)[:, None]
    return np.asarray((drift >= 0.01 * drift.max(axis=0)).any(axis=1))


def _tells_the_lost(fit: WaveFit) -> Bools:
    """Mark the fewest columns that single out a group in which everyone is lost.

    A group with no losses has an infinite coefficient too, but its weight of one is right.
    """
    blamed, x = fit.separated.copy(), fit.covariates.x
    if not blamed.any() or not (doomed := _surely_lost(fit, fit.basis.kept)):
        return np.zeros_like(blamed)
    if fit.group.after_miss and doomed * np.mean(~fit.block.model.y) < SURELY_SOME:
        # Few come back at any one wave, so that none of a small group did is only chance.
        return np.zeros_like(blamed)
    constant = np.ptp(x, axis=0) == 0
    for j in np.flatnonzero(blamed)[::-1]:
        blamed[j] = False
        blamed[j] = _surely_lost(fit, blamed | constant) < doomed
    return blamed if blamed.any() else fit.separated


def _surely_lost(fit: WaveFit, columns: Bools) -> int:
    """Count those whose chance of being lost runs to one, under a logit on some of the columns."""
    if not columns.any():
        return 0
    lost = fit.block.model.y
    model = BinaryModel(
        orthogonal_basis(fit.covariates.x[:, columns]).columns, lost, np.zeros(len(lost)), "logit"
    )
    found = model.fit()
    # The log odds of such people are either past all doubt, or still rising by about one at each step.
    odds, rise = model.x @ found.coefficients[0], model.x @ found.last_step[0]
    return int(np.count_nonzero(lost & (odds > _SURE) & ((rise > 0.01) | (odds > 2 * _SURE))))


def _naming(groups: Sequence[WaveRows]) -> str:
    if groups[0].wave is POOLED:
        return "The pooled dropout model" + " after a miss" * all(group.after_miss for group in groups)
    return f"The dropout model for wave {few(dict.fromkeys(group.label for group in groups))}"


def _report(fits: list[WaveFit], failed: list[WaveFit]) -> None:
    """Say each trouble once, with all the waves that have it."""
    if unbalanced := [fit.group for fit in failed if fit.block.model.balanced]:
        raise InputError(
            f"{_naming(unbalanced[:1])} cannot be balanced: no weights make those who stayed match those who "
            "were lost, as when everyone of some kind is lost. Merge levels, drop terms, or use "
            "method='likelihood'."
        )
    if failed:
        warn(
            f"{_naming([fit.group for fit in failed])} did not converge. Use fewer terms.", ConvergenceWarning
        )
    # A level, or a missing value, that no one has in some waves is no fault of the model.
    known = [name for fit in fits for name in compress(fit.covariates.names, fit.basis.kept)]
    aliased = [~fit.basis.kept for fit in fits]
    for fit, marks in zip(fits, aliased, strict=True):
        marks[marks] = ~np.isin(fit.covariates.names, known)[marks] | fit.covariates.x[:, marks].any(axis=0)
    for names, groups in _by_names(fits, aliased).items():
        warn(
            f"{_naming(groups)} cannot estimate {few(names)}, which is constant or collinear with earlier "
            "terms there. The coefficient is reported as missing."
        )
    for names, groups in _by_names(fits, [_tells_the_lost(fit) for fit in fits]).items():
        warn(
            f"{_naming(groups)} shows separation: {few(names)} tells for sure that some people are lost, "
            "so no one who stayed can stand for them. Merge levels, drop terms or pool the waves.",
            ConvergenceWarning,
        )


def _by_names(fits: list[WaveFit], marks: list[Any]) -> dict[tuple[str, ...], list[WaveRows]]:
    found: dict[tuple[str, ...], list[WaveRows]] = {}
    for fit, marked in zip(fits, marks, strict=True):
        if marked.any():
            found.setdefault(tuple(np.array(fit.covariates.names)[marked].tolist()), []).append(fit.group)
    return found


def warn_of_small_chances(process: DropoutProcess) -> None:
    """The lost count too: if people like them are never seen, no weight makes up for them."""
    follow_up, largest = process.follow_up, process.row_weights.max()
    if follow_up.rejoins:
        # Any long path is unlikely, so only the weights can tell.
        chances = 1.0 / np.maximum(process.row_weights, 1.0)
    elif np.prod([1 - process.loss_chance[rows].max(initial=0) for rows in follow_up.by_wave]) >= _NEAR_ZERO:
        return
    else:
        modelled = np.array([not follow_up.lost[rows].all() for rows in follow_up.by_wave])
        chances = np.where(modelled[follow_up.wave], process.seen_chance, 1.0)
    # A cap is the remedy, unless it is people like the lost who are never seen.
    small = (chances < _NEAR_ZERO) & (follow_up.lost | ~process.row_capped)
    if small.any():
        people = np.unique(follow_up.person[small])
        remedy = "Simplify the model" + ", or cap the weights with max_weight" * bool(
            largest * _NEAR_ZERO > 1
        )
        warn(
            f"The chance of being seen is near zero (below {_NEAR_ZERO:g}) for "
            f"{count(len(people), 'person', 'people')} ({few(process.ids[people])}) at wave "
            f"{few(follow_up.order.labels[np.unique(follow_up.wave[small])])}; the smallest is "
            f"{chances[small].min():.2g} and the largest weight {largest:.4g}. "
            f"Estimates may be unstable. {remedy}."
        )
