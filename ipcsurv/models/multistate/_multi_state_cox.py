"""A Cox model for each move between states."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_size, few, suggest
from ipcsurv._help import shared_help
from ipcsurv._limits import MAX_SCORES
from ipcsurv.exceptions import InputError
from ipcsurv.formula import ModelFrame, Spec
from ipcsurv.inference import (
    DegreesOfFreedom,
    Inputs,
    Needs,
    Prepared,
    Variance,
    analysis_table,
    keyed,
)
from ipcsurv.models.curves import Points
from ipcsurv.models.duration import DurationEstimator, concordance_table, times_of
from ipcsurv.models.multistate._move_fits import MoveCoefficients, MoveFits
from ipcsurv.models.multistate._move_formulas import MoveFormulas
from ipcsurv.models.multistate._moves_likelihood import StackedCoefficients, moves_likelihood
from ipcsurv.models.multistate._occupancies import count_moves, describe_moves
from ipcsurv.models.multistate._predict_occupancy import occupancy_table, plot_occupancy
from ipcsurv.models.multistate._states import origins_of_all, read_states
from ipcsurv.numerics import centre_by_stratum, independent_columns, maximize
from ipcsurv.regression import Covariates, Effect, EffectModel, label_constraint
from ipcsurv.report import TestResult, carrying, labelled
from ipcsurv.tables import as_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@shared_help
class MultiStateCox(DurationEstimator, EffectModel):
    """A Cox model for each move between states, with a baseline hazard of its own.

    A coefficient is named for its move, as in ``age_idle:work``.

    Parameters
    ----------
    formula : str or dict
        ``Surv(start, stop, event) ~ covariates``, with any ``strata()``, ``cluster()`` and ``offset()``.
        A dict gives each move its own terms: ``{"idle -> job": "Surv(start, stop, to) ~ age", "job -> *":
        "~ wage"}``. ``*`` is any state. A move takes the key that names it, else its origin, else its target,
        else ``"* -> *"``, and otherwise has no covariates. A value may be missing in a state whose moves do
        not use it. ``strata()``, ``cluster()`` and ``offset()`` apply to all moves.
    id, state, censored
        As in :class:`MultiState`.
    ties : {"breslow", "efron"}
        The handling of tied moves. Breslow's is the default, as in R's multi-state fits.
    shared : str or list of str, optional
        Terms that have one coefficient for all the moves that have them.
    variance, conf_level, df, context

    Attributes
    ----------
    states_ : list
        The states, in the order of the tables.
    coef_, se_, cov_, loglik_, converged_, n_, n_events_, df_, warnings_

    Examples
    --------
    >>> rows = {
    ...     "weeks": [1, 2, 3, 4, 5, 6, 7, 8], "x": [1, 0, 1, 1, 0, 0, 1, 0],
    ...     "to": ["job", "job", "study", "job", "study", "none", "study", "job"],
    ... }
    >>> MultiStateCox("Surv(weeks, to) ~ x", censored="none").fit(rows).coef_.round(2).to_dict()
    {'x_(s0):job': 0.93, 'x_(s0):study': 1.1}
    """

    _title = "Multi-state Cox model"
    _formulas: MoveFormulas | None

    def __init__(
        self,
        formula: str | Mapping[Any, str],
        *,
        id: Any = None,
        state: str | None = None,
        censored: Any = None,
        ties: str = "breslow",
        shared: Any = None,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)  # type: ignore[arg-type]
        self.id = id
        self.state = state
        self.censored = censored
        self.ties = ties
        self.shared = shared

    def _check_options(self) -> None:
        super()._check_options()
        check_option("ties", self.ties, ("breslow", "efron"))

    @property
    def _needs(self) -> Needs:
        return Needs(rows="histories", id=self.id)

    def _frame_options(self) -> dict[str, Any]:
        return {"baseline": True, "multistate": True, "censored": self.censored}

    def _reading(self, table: pd.DataFrame, inputs: Inputs) -> tuple[str, Needs, dict[str, Any]]:
        options, self._formulas = self._fitted, None
        if isinstance(options.formula, list | tuple):
            raise InputError(
                "Give a formula for each move as a dict, such as "
                "{'idle -> job': 'Surv(start, stop, to) ~ age', 'job -> idle': '~ wage'}."
            )
        if not isinstance(options.formula, Mapping):
            return super()._reading(table, inputs)
        skipped = [
            *inputs.columns(),
            *(name for name in (options.id, options.state) if isinstance(name, str)),
        ]
        self._formulas = formulas = MoveFormulas.of(options.formula, table, skipped, options.context)
        options.formula = formulas.whole
        needless = formulas.needless(*origins_of_all(table, formulas.left, options))
        return options.formula, self._needs, self._frame_options() | {"needless": needless}

    @contextmanager
    def _fitting(self, data: Any, y: Any, inputs: Inputs) -> Iterator[Prepared]:
        with super()._fitting(data, y, inputs) as prepared:
            self._one_response(prepared.frame)
            _terms_named("shared", self.shared, prepared.frame.terms)
            table = analysis_table(data, y, inputs.design)
            self._row_states = read_states(table, prepared.frame, prepared.sample, self._fitted)
            yield prepared

    def _fit(self, frame: ModelFrame) -> None:
        (response,), states, weights, counts = frame.responses, self._row_states, self._sample.weights, None
        self._count_events(response.status > 0, response)
        strata = (
            (np.zeros(len(weights), np.intp), 1)
            if frame.strata is None
            else (frame.strata.codes, frame.strata.n)
        )
        data = states.histories(response, *strata)
        shared = [term for term in _as_list(self._fitted.shared) if term in frame.terms]
        layout = MoveCoefficients.of(states, data.moves, frame.spec, shared, self._formulas)
        remedy = "Share some terms among the moves with shared=, or merge states."
        check_size("The table of rows by coefficients", len(weights) * len(layout.names), MAX_SCORES, remedy)
        filled = np.bincount(data.cells, minlength=data.n_groups * data.n_states) > 0
        cells = np.maximum(np.cumsum(filled) - 1, 0)
        x, offset, centring = centre_by_stratum(
            frame.pop_matrix(3 + 3 * len(data.moves)), frame.offset, cells[data.cells], filled.sum()
        )
        if self._fitted.ties == "efron":
            counts = self._sample._cases

        likelihood = moves_likelihood(data, x, offset, layout.places, counts)
        null = likelihood.evaluate(np.zeros(len(layout.names)), weights)
        estimable = independent_columns(null.information, null.sizes())
        if not estimable.all():
            places = np.append(np.where(estimable, np.cumsum(estimable) - 1, -1), -1)[layout.places]
            likelihood = moves_likelihood(data, x, offset, places, counts)
            null = likelihood.evaluate(np.zeros(estimable.sum()), weights)
        maximum = maximize(lambda at: likelihood.evaluate(at, weights), np.zeros(estimable.sum()), null)

        scales = np.empty(len(estimable))
        used = layout.places >= 0
        scales[layout.places[used]] = centring.scales[np.nonzero(used)[1]]
        covariates, cells = Covariates.of(frame, layout.places[0]), cells.reshape(data.n_groups, -1)
        self._moves = MoveFits(states, data, layout, covariates, frame.strata, centring, cells)
        self.states_ = list(states.names)
        coefficients = StackedCoefficients(likelihood, weights, maximum, np.diag(1 / scales[estimable]))
        self._store(coefficients, layout.names, estimable, layout.terms, null.loglik)

    @property
    def _fits(self) -> MoveFits:
        self._check_fitted()
        return self._moves

    @property
    def _spec(self) -> Spec:
        return self._fits.spec

    def _likelihood_kind(self) -> tuple[str, dict[str, Any]]:
        return type(self).__name__, {"strata": sorted(self._spec.strata_columns), "ties": self._fitted.ties}

    def _same_coefficients(self, smaller: "MultiStateCox") -> dict[str, str]:
        layout = self._fits.layout
        return {
            f"{name}_{move}": name
            for name in self._spec.names
            if name in smaller.coef_
            for move, place in zip(layout.moves, layout.places[:, self._spec.names.index(name)], strict=True)
            if place >= 0
        }

    def _loglik_at_face_value(self, loglik: float) -> float:
        scale, events = self._sample._scale, self._sample.weights[self._fits.states.targets >= 0].sum()
        return float(scale * (loglik - events * np.log(scale)))

    def transitions(self, *, weighted: bool = False) -> pd.DataFrame:
        """Count each move, and the time spent in its ``from_state``, in each stratum."""
        fits = self._fits
        keys = pd.DataFrame() if fits.strata is None else fits.strata.keys
        return count_moves(fits.histories, fits.states, keys, self._sample, weighted)

    def _effect(
        self, variable: str, at: Any, reference: Any, by: Any, band: str, variance: Variance | None
    ) -> Effect:
        return self._fits.effect(self._inference(variance), variable, at, reference, by, band)

    def by_move(self, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return the summary's table keyed by ``from_state``, ``to_state`` and ``term``, shared terms too."""
        fits, table = self._fits, self._inference(variance).table()
        origins, targets = fits.histories.moves.repeat(len(fits.spec.names), axis=0).T
        keys = {"from_state": fits.states.values(origins), "to_state": fits.states.values(targets)}
        frame = pd.DataFrame(keys | {"term": fits.spec.names * len(fits.layout.moves)})
        places = fits.layout.places.ravel()
        frame, rows = (
            part.reset_index(drop=True) for part in (frame[places >= 0], table.iloc[places[places >= 0]])
        )
        return carrying(frame.join(rows), table)

    def equal_across_moves(self, terms: Any = None, *, variance: Variance | None = None) -> TestResult:
        """Test that the terms not ``shared``, or just ``terms``, act alike on the moves that have them."""
        layout, known = self._fits.layout, self._fits.spec.coding.terms
        free = {
            term: columns
            for term, columns in known.items()
            if term not in layout.terms and (layout.places[:, columns] >= 0).any(axis=1).sum() > 1
        }
        if not free:
            raise InputError(
                "No coefficient varies by move. It takes two moves, and a term that is not shared."
            )
        chosen = _terms_named("terms", terms, free) or list(free)
        places = layout.places[:, [j for term in chosen for j in free[term]]]
        # Each move is compared with the last that has the term.
        last, unit = places.max(axis=0), np.eye(len(layout.names))
        moves, columns = np.nonzero((places >= 0) & (places != last))
        matrix = unit[places[moves, columns]] - unit[last[columns]]
        labels = [label_constraint(row, layout.names) for row in matrix]
        title = f"Wald test that the effects of {', '.join(chosen)} are equal across moves"
        return self._inference(variance).test(title, matrix, np.zeros(len(matrix)), labels)

    def concordance(self, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return the concordance, with pairs formed within each move. See :meth:`CoxPH.concordance`."""
        return concordance_table(self._state, self._fits.pairs(self.coef_.to_numpy()), variance)

    def baseline_hazard(
        self,
        times: Any = None,
        *,
        extend: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return each move's cumulative hazard at covariates of zero. See :meth:`CoxPH.baseline_hazard`."""
        fits = self._fits
        moves, at = Points.of(fits.histories.risk, times).by_series(len(fits.layout.moves))
        zero, (origins, targets) = np.zeros(len(fits.spec.names)), fits.histories.moves[moves].T
        statistic = fits.hazards(self._coefficients, zero, at.groups, moves, at.slots, extend | at.followed)
        names = {"from_state": fits.states.values(origins), "to_state": fits.states.values(targets)}
        keys = keyed(
            pd.DataFrame() if fits.strata is None else fits.strata.keys, at.groups, **names, time=at.times
        )
        return self._estimates(keys, statistic, "positive", variance, band=band, trend=1)

    @shared_help
    def predict_occupancy(
        self,
        data: Any,
        times: Any = None,
        *,
        initial: Any = None,
        id: Any = None,
        conf_type: str = "log-log",
        extend: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the chance of being in each state, for each row of ``data``, or along each path of rows.

        Moves are taken to depend only on the covariates, the present state and the time since zero.

        Parameters
        ----------
        data : DataFrame
            Covariates, and any ``strata()`` and ``offset()`` columns.
        times : float or list, optional
            By default, the time of every move.
        initial : state or dict, optional
            The state to start from, or shares by state. By default, each row's own if ``data`` has the
            ``state`` column, and otherwise the shares that :class:`MultiState` starts from.
        id : str, optional
            A column that joins rows into paths along which the covariates change. Each row then needs the
            formula's start and stop. A path has shares from its first start, where ``initial`` or its first
            row's state holds, to its last stop. Without ``id``, a row's covariates stay fixed.
        extend : bool
            Carry the last estimate on past the end of follow-up, where it is otherwise missing.
        conf_type, band
        variance : str or engine, optional
            An engine other than the fit's.

        Returns
        -------
        DataFrame
            A long table keyed by ``row``, the position in ``data``, by ``state`` and by ``time``. Any other
            index of ``data`` follows in a last column. With ``id``, that column takes the place of ``row``.
        """
        options = {"id": id, "conf_type": conf_type, "extend": extend, "band": band, "variance": variance}
        return occupancy_table(self._fits, self._coefficients, self._state, data, times, initial, **options)

    @labelled
    def plot_occupancy(
        self,
        data: Any,
        ax: "Axes | None" = None,
        *,
        state: Any = None,
        initial: Any = None,
        id: Any = None,
        conf_int: bool = True,
        band: str = "pointwise",
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot :meth:`predict_occupancy` for every state, or for ``state``. Rows go by their index."""
        table, shown = as_frame(data), self._fits.states.chosen(state)
        options = {"initial": initial, "id": id, "band": band, "variance": variance if conf_int else False}
        times = np.unique(self._fits.histories.risk.times)
        if id is not None:
            ends = np.concatenate(times_of(self._fits.covariates, table, "A path"))
            times = np.union1d(times, ends[np.isfinite(ends)])
        predicted = self.predict_occupancy(table, times, **options)
        predicted = predicted if id is None else predicted.dropna(subset="estimate")
        predicted["time"] = predicted["time"].clip(lower=self._fits.histories.since)
        return plot_occupancy(predicted, table, shown, ax, label, conf_int, id)

    def _summary_facts(self) -> dict[str, str]:
        strata = {} if self._fits.strata is None else {"Strata": f"{self._fits.strata.n:,}"}
        terms = {} if self._formulas is None else {"Terms by move": self._formulas.describe()}
        moves = describe_moves(self.transitions())
        return {**terms, "Moves": moves, "Ties": self._fitted.ties.capitalize(), **strata}


def _as_list(terms: Any) -> list[Any]:
    return [] if terms is None else list(terms) if isinstance(terms, list | tuple) else [terms]


def _terms_named(role: str, terms: Any, known: Mapping[str, Any]) -> list[str]:
    for term in _as_list(terms):
        if not isinstance(term, str) or term not in known:
            raise InputError(
                f"{role} has {term!r}, which is not among the terms {few(known)}. Give one of them, or a "
                f"list.{suggest(term, known)}"
            )
    return _as_list(terms)
