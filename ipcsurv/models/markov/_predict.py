"""The tables of a chain's predictions: rates, chances of the states, and life expectancies."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import check_number, check_option, check_points, check_size, few, suggest
from ipcsurv._limits import MAX_DERIVATIVES, MAX_PERSON_STEPS, MAX_PREDICTED_STEPS
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.inference import Derived, FitState, Variance, check_table_size, keyed, row_names, with_labels
from ipcsurv.models.markov._chain import FittedChain, alike
from ipcsurv.models.markov._projection import Mixture, ProjectedPaths, Projection
from ipcsurv.models.markov._rates import CLOCK, ClockSteps
from ipcsurv.numerics import CONF_TYPES, rows_by
from ipcsurv.regression import groups_of
from ipcsurv.tables import as_frame, as_list

TOTAL = "total"
# Starting shares come from the interviews within this part of the clock's range, and from at least so many.
_WINDOW, _NEAREST = 0.05, 30
# The share alive at which an expectancy is complete, and that at which going past the data matters.
_NONE_LEFT, _MANY_LEFT = 1e-7, 0.1


@dataclass(frozen=True, eq=False)
class Profiles:
    """Whom to predict for. ``keys`` has a row for each group, and ``data`` a row for each pattern.

    Groups are the rows of the user's data. For the sample's own people, ``patterns`` and ``groups`` give each
    fitted row's. ``starts`` is groups by states, or ``None`` for the shares that the sample shows.
    """

    chain: FittedChain
    keys: pd.DataFrame
    data: pd.DataFrame
    starts: Floats | None
    patterns: Ints | None = None
    groups: Ints | None = None

    @classmethod
    def of(cls, chain: FittedChain, state: FitState, data: Any, initial: Any, by: Any = None) -> Self:
        states, names, column = chain.states, as_list(by), state.options.state
        if stale := [name for name in chain.data if np.array_equal(chain.data[name], chain.rows.start)]:
            warn(
                f"The formula has {stale[0]!r}, which is the clock at the start of each row, and predictions "
                f"hold it fixed. For rates that change as time passes, write {CLOCK} in its place."
            )
        if data is not None:
            if names:
                raise InputError(
                    "by= averages over the sample's own people. Leave out data, or leave out by=."
                )
            table = as_frame(data)
            if not len(table):
                raise InputError("The data has no rows.")
            found = cls(chain, pd.DataFrame({"row": np.arange(len(table))}), table, None)
            if initial is None and column in table:
                shares = [states.shares(value, f"The column {column!r}") for value in table[column]]
                return replace(found, starts=np.array(shares))
        elif chain.data.shape[1] or names:
            found = cls._of_the_sample(chain, names)
        else:
            found = cls(chain, pd.DataFrame(index=range(1)), pd.DataFrame(index=range(1)), None)
        starts = None if initial is None else np.tile(states.shares(initial), (len(found.keys), 1))
        return replace(found, starts=starts)

    @classmethod
    def _of_the_sample(cls, chain: FittedChain, names: list[Any]) -> Self:
        data = chain.data
        for name in names:
            if not isinstance(name, str) or name not in data:
                raise InputError(
                    f"by has {name!r}, but the rates depend only on {few(data.columns) or 'the clock'}. "
                    f"Add it to the formula, so that its groups can differ.{suggest(name, data.columns)}"
                )
        patterns, first = alike([data[name] for name in data])
        keys, groups = pd.DataFrame(index=range(1)), np.zeros(len(data), dtype=np.intp)
        if names:
            groups = data.groupby(names, observed=True, dropna=False).ngroup().to_numpy()
            keys = data[names].take(np.unique(groups, return_index=True)[1]).reset_index(drop=True)
        return cls(chain, keys, data.take(first).reset_index(drop=True), None, patterns, groups)

    @property
    def names(self) -> list[str]:
        """The groups' names in a legend."""
        if self.groups is not None:
            return [name for name, _ in groups_of(self.keys, list(self.keys.columns))]
        return row_names(self.data) if len(self.data) > 1 else [""]

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        return with_labels(table, self.data.index) if "row" in self.keys and self.groups is None else table

    def mixture(self, ages: Floats) -> tuple[Mixture, Ints]:
        """Return where each group starts, with each mark's shares read at its age, and the patterns used."""
        rows, n_groups, n_marks = self.chain.rows, len(self.keys), len(ages)
        k, everyone = len(rows.states.names), np.arange(n_groups)
        check_table_size(n_groups * n_marks * k)
        if self.starts is not None and self.groups is None:
            group, mark = np.divmod(np.arange(n_groups * n_marks), n_marks)
            return Mixture(group * n_marks + mark, group, mark, self.starts[group]), everyone
        parts: list[tuple[Ints, Ints]] = [(np.arange(len(rows.start)), everyone)]
        if self.groups is not None:
            parts = list(zip(rows_by(self.groups, n_groups), everyone[:, None], strict=True))
        entries, members, window = [], [], list[int]()
        for age in np.unique(ages):
            for own, groups in parts:
                near, kernel = _near(rows.start, own, age)
                kinds = rows.origins[near] + (0 if self.patterns is None else k * self.patterns[near])
                kinds, classes = np.unique(kinds, return_inverse=True)
                grid = np.meshgrid(groups, np.flatnonzero(ages == age), np.arange(len(kinds)), indexing="ij")
                group, mark, kind = (values.ravel() for values in grid)
                entries.append((group, mark, kinds[kind], len(window) + kind))
                members.append((kernel, near, len(window) + classes))
                window += [len(entries) - 1] * len(kinds)
        group, mark, kinds, classes = map(np.concatenate, zip(*entries, strict=True))
        kernel, *places = map(np.concatenate, zip(*members, strict=True))
        used, pattern = np.unique(group if self.patterns is None else kinds // k, return_inverse=True)
        starts = np.eye(k)[kinds % k] if self.starts is None else self.starts[group]
        matrix = sparse.csc_array((kernel, tuple(places)), (len(rows.start), len(window)))
        return Mixture(group * n_marks + mark, pattern, mark, starts, classes, matrix, np.array(window)), used

    def paths(self, used: Ints, marks: Floats, other: float, years: bool) -> tuple[ProjectedPaths, Bools]:
        """Return the steps between ``marks`` and the ``other`` end, and the groups that are complete."""
        chain, step, edges = self.chain, self.chain.terms.step, np.unique(np.append(marks, other))
        if step and (edges[-1] - edges[0]) / step > MAX_PREDICTED_STEPS.most:
            raise InputError(
                f"From {edges[0]:g} to {edges[-1]:g} there are more than {MAX_PREDICTED_STEPS.most:,} "
                "steps, which is the limit. Ask for a shorter time."
            )
        steps = ClockSteps.of(edges[:-1], edges[1:], step)
        remedy = "Ask for fewer rows or times at once, or round the covariates."
        check_size("The table of people by steps", len(used) * len(steps.clock), MAX_PERSON_STEPS, remedy)
        width = len(chain.states.names) ** 2 * (1 + len(chain.coefficients.parameters))
        check_size("The predictions' derivatives", len(used) * len(marks) * width, MAX_DERIVATIVES, remedy)
        complete, x, offsets = chain.coded(self.data.take(used), steps.clock if len(edges) > 1 else edges)
        places = np.append(0, np.cumsum(steps.counts))[np.searchsorted(edges, marks)]
        n, living = len(steps.clock), chain.states.living if years else None
        paths = ProjectedPaths(
            chain.likelihood.graph,
            chain.likelihood.loadings,
            x[:, :n],
            offsets[:, :n],
            steps.lengths,
            places,
            living,
        )
        return paths, complete if self.groups is None else np.ones(len(self.keys), dtype=bool)


def _near(start: Floats, rows: Ints, age: float) -> tuple[Ints, Floats]:
    """Return those of some rows that start near an age, and their weights under a triangular kernel."""
    low, high, width = start[rows].min(), start[rows].max(), _WINDOW * np.ptp(start)
    if not low - width - 1e-9 <= age <= high + width + 1e-9:
        raise InputError(
            f"The sample shows no one at {age:g}: its rows start between {low:g} and {high:g}. Say where "
            "people start with initial=, and give their covariates as data."
        )
    distance = np.abs(start[rows] - age)
    nearest = min(_NEAREST, len(rows)) - 1
    kernel = 1 - distance / max(width, 1.5 * np.partition(distance, nearest)[nearest], 1e-9)
    return rows[kernel > 0], kernel[kernel > 0]


def _finite(name: str, values: Any) -> Floats:
    points = check_points(name, values)
    if not np.isfinite(points).all():
        raise InputError(f"{name} must be finite, not {few(points[~np.isfinite(points)])}.")
    return points


def first_time(chain: FittedChain) -> float:
    """Return when the earliest row starts, as a whole number if one is near."""
    low = float(chain.rows.start.min())
    return float(np.floor(low)) if low % 1 < _WINDOW * np.ptp(chain.rows.start) else low


def _require_data(chain: FittedChain, data: Any, report: str) -> None:
    if data is None and chain.data.shape[1]:
        raise InputError(
            f"{report} needs data: a table with a row for each person's {few(chain.data.columns)}."
        )


def _crossed(profiles: Profiles, known: Bools, *sizes: int) -> tuple[list[Ints], Bools]:
    """Number the entries of a table of groups by other things, and mark those of the ``known`` groups."""
    places: list[Ints] = list(np.indices((len(profiles.keys), *sizes)).reshape(len(sizes) + 1, -1))
    return places, known[places[0]]


def hazard_table(chain: FittedChain, state: FitState, data: Any, times: Any, **options: Any) -> pd.DataFrame:
    """Carry out ``hazard``."""
    _require_data(chain, data, "hazard")
    profiles, graph, step = Profiles.of(chain, state, data, None), chain.states.graph, chain.terms.step
    if times is None:
        times = np.linspace(first_time(chain), chain.rows.stop.max(), 21 if step else 1)
    times = _finite("times", times)
    check_table_size(len(profiles.keys) * len(times) * len(graph.origins))
    complete, x, offsets = chain.coded(profiles.data, times)
    (group, move, time), known = _crossed(profiles, complete, len(graph.origins), len(times))
    names = {
        "from_state": chain.states.values(graph.origins[move]),
        "to_state": chain.states.values(graph.targets[move]),
    }
    keys = keyed(profiles.keys, group, **names, time=times[time])
    group = group[known]
    time = time[known]
    made = chain.made[move[known]]
    place = np.cumsum(chain.made)[move[known]] - 1
    slopes = np.einsum("utc,mcp->umtp", x, chain.likelihood.loadings)[group, place, time]
    function = partial(_rates, slopes, np.where(made, offsets[group, time, place], -np.inf))
    statistic = Derived(
        chain.coefficients, function, function(chain.coefficients.parameters)[:, None] * slopes
    )
    errors = state.uncertainty(statistic, keys, known=known, **options)
    estimate = np.full(len(keys), np.nan)
    estimate[known] = statistic.estimate
    errors = replace(errors, std_error=np.where(chain.made[move], errors.std_error, np.nan))
    return profiles.labelled(state.table(keys, estimate, errors, "positive"))


def _rates(slopes: Floats, offsets: Floats, parameters: Floats) -> Floats:
    return np.exp(slopes @ parameters + offsets)


def _question_reach(chain: FittedChain, low: float, high: float) -> None:
    first, last = chain.rows.start.min(), chain.rows.stop.max()
    margin = _WINDOW * (last - first)
    if chain.terms.step and (low < first - margin or high < first - margin or low > last):
        warn(
            f"The prediction starts at {low:g}, but the rows run from {first:g} to {last:g}. Outside them, "
            "the rates are extrapolated. Check that the time is on the clock of start and stop."
        )


def matrix_table(
    chain: FittedChain, state: FitState, data: Any, start: Any, stop: Any, **options: Any
) -> pd.DataFrame:
    """Carry out ``transition_matrix``."""
    _require_data(chain, data, "transition_matrix")
    check_option("conf_type", scale := options.pop("conf_type"), CONF_TYPES)
    profiles, k = Profiles.of(chain, state, data, chain.states.names[0]), len(chain.states.names)
    start, stop = (check_number(name, v, -np.inf) for name, v in (("start", start), ("stop", stop)))
    if stop < start:
        raise InputError(f"stop={stop:g} is before start={start:g}. Both are times on the clock.")
    _question_reach(chain, start, stop)
    check_table_size(len(profiles.keys) * k * k)
    paths, complete = profiles.paths(np.arange(len(profiles.keys)), np.array([stop]), start, False)
    (group, origin, target), known = _crossed(profiles, complete, k, k)
    mixture = Mixture(
        np.arange(len(group) // k), group[::k], np.zeros_like(group[::k]), np.eye(k)[origin[::k]]
    )
    statistic = Projection(chain.coefficients, paths, mixture, chain.rows.people, known=known)
    keys = keyed(
        profiles.keys, group, from_state=chain.states.values(origin), to_state=chain.states.values(target)
    )
    return profiles.labelled(state.estimates(keys, _as_chances(statistic), scale, known=known, **options))


def _as_chances(statistic: Projection) -> Projection:
    statistic.estimate = np.clip(statistic.estimate, 0.0, 1.0)
    return statistic


def occupancy_table(
    profiles: Profiles, state: FitState, times: Any, start: Any, **options: Any
) -> pd.DataFrame:
    """Carry out ``predict_occupancy``."""
    check_option("conf_type", scale := options.pop("conf_type"), CONF_TYPES)
    chain, k = profiles.chain, len(profiles.chain.states.names)
    start = first_time(chain) if start is None else check_number("start", start, -np.inf)
    times = (
        np.linspace(start, max(chain.rows.stop.max(), start), 51)
        if times is None
        else _finite("times", times)
    )
    if (early := times < start).any():
        raise InputError(
            f"times has {few(times[early])}, before the start at {start:g}. They are times on the clock, and "
            "not lengths of time. Give later ones, or an earlier start=."
        )
    _question_reach(chain, start, times.max())
    mixture, used = profiles.mixture(np.full(len(times), start))
    paths, complete = profiles.paths(used, times, start, False)
    (group, time, code), known = _crossed(profiles, complete, len(times), k)
    statistic = Projection(chain.coefficients, paths, mixture, chain.rows.people, known=known)
    keys = keyed(profiles.keys, group, state=chain.states.values(code), time=times[time])
    table = state.estimates(keys, _as_chances(statistic), scale, known=known, **options)
    return profiles.labelled(table.take(np.lexsort((time, code, group))).reset_index(drop=True))


def expectancy_table(
    profiles: Profiles,
    state: FitState,
    at: Any,
    until: Any,
    contrast: Any,
    band: str,
    variance: Variance | None,
) -> pd.DataFrame:
    """Carry out ``life_expectancy``."""
    check_option("contrast", contrast, (None, "difference", "ratio"))
    chain, ages, n_groups = profiles.chain, _finite("at", at), len(profiles.keys)
    states = chain.states
    if profiles.starts is not None and profiles.starts[:, ~states.living].any():
        raise InputError(f"Years of life are for the living. Start in {few(states.of_the_living)}.")
    if contrast is not None and n_groups < 2:
        raise InputError("A contrast compares groups. Give two or more rows of data, or name columns in by=.")
    _question_reach(chain, ages.min(), ages.max())
    mixture, used = profiles.mixture(ages)

    def alive(end: float) -> float:
        """Return the largest share alive at a time, of those who start before it."""
        paths, complete = profiles.paths(used, np.minimum(ages, end), end, True)
        shares = Projection(chain.coefficients, paths, mixture, chain.rows.people, slice(-1, None)).estimate
        return float(shares.reshape(n_groups, -1)[complete].max(initial=0.0))

    whole = until is None or (np.ndim(until) == 0 and until == np.inf)
    end = _end_of_life(chain, ages.max(), alive) if whole else check_number("until", until, -np.inf)
    if end <= ages.max():
        raise InputError(
            f"until={end:g} must be after at={ages.max():g}. Both are times on the clock, such as ages."
        )
    paths, complete = profiles.paths(used, ages, end, True)
    names = pd.Series([*states.of_the_living, TOTAL], dtype=object).to_numpy()
    (group, age, code), known = _crossed(
        profiles, complete & (complete[0] or contrast is None), len(ages), len(names)
    )
    against = {}
    if contrast is not None:
        later = group > 0
        group, age, code, known = group[later], age[later], code[later], known[later]
        against = {"reference": 0 if profiles.groups is None else profiles.names[0]}
    statistic = Projection(
        chain.coefficients, paths, mixture, chain.rows.people, slice(-1), contrast, n_groups, known
    )
    keys = keyed(profiles.keys, group, **against, at=ages[age], state=names[code])
    errors = state.uncertainty(statistic, keys, variance, band=band, known=known, along="at")
    estimate = np.full(len(keys), np.nan)
    estimate[known] = statistic.estimate
    table = state.table(keys, estimate, errors, "linear" if contrast == "difference" else "positive")
    if contrast is not None:
        # A ratio is tested on the scale of its interval.
        table["p_value"] = errors.p_values(estimate * np.log(estimate) if contrast == "ratio" else estimate)
    if chain.terms.step and end > (last := float(chain.rows.stop.max())):
        left = alive(last)
        note = (
            f"The rows end at {last:.5g}, where up to {left:.1%} are still alive. After that the rates are "
            "extrapolated" + ("." if whole else f", and at {end:g} up to {alive(end):.1%} are alive.")
        )
        table.attrs["note"] = note
        if left > _MANY_LEFT:
            warn(f"{note} For years that the data can vouch for, give until={np.floor(last):g}.")
    return profiles.labelled(table)


def _end_of_life(chain: FittedChain, age: float, alive: Any) -> float:
    """Return a time by which no one is left."""
    states, step = chain.states, chain.terms.step
    if not chain.likelihood.graph.reaches[np.ix_(states.living, ~states.living)].any(axis=1).all():
        raise InputError(
            "Not everyone dies in this model, so the years have no end. Say when to stop with until=."
        )
    length = (chain.rows.stop.max() - chain.rows.start.min()) / 2
    for _ in range(40):
        if step and length > MAX_PREDICTED_STEPS.most * step / 2:
            break
        if alive(age + length) < _NONE_LEFT:
            return age + length
        length *= 1.5
    raise InputError(
        "At the rates that the formula extrapolates, some people never die. Say when to stop with until=."
    )
