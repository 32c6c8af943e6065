"""A multi-state model for states that are seen only at interviews."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, count, few
from ipcsurv._help import shared_help
from ipcsurv._types import Bools, Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import ModelFrame, Spec
from ipcsurv.inference import DegreesOfFreedom, Inputs, Needs, Prepared, Variance, cluster_by, keyed
from ipcsurv.models.markov import _plots, _predict
from ipcsurv.models.markov._chain import FittedChain
from ipcsurv.models.markov._predict import TOTAL, Profiles
from ipcsurv.models.markov._rates import CLOCK, Formulas, RateTerms, known_terms
from ipcsurv.models.markov._selection import question_selection
from ipcsurv.models.markov._states import ALIVE, MoveRows, Moves, question_survivors
from ipcsurv.regression import (
    Covariates,
    Effect,
    EffectModel,
    effect,
    label_constraint,
)
from ipcsurv.report import TestResult, carrying, labelled
from ipcsurv.tables import as_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@shared_help
class IntervalMultiState(EffectModel):
    """Rates of moving between states that are seen only at interviews, and the years expected in each.

    People move at any time, as in a Markov chain, and may move several times between two interviews. The log
    of each move's rate is linear in the covariates. A coefficient is named for its move, as in
    ``sexmale_well:ill``.

    Parameters
    ----------
    formula : str or dict
        ``Surv(start, stop, to) ~ covariates`` on the rows of :meth:`SurveyPanel.moves`, with any
        ``cluster()`` and ``offset()``. ``t`` is the clock, which runs on within a row. A row whose ``to`` is
        ``"alive"`` ended in some living state. A dict such as ``{"well -> ill": "~ t + sex", ...}`` gives
        each move its own terms, and a move that it lacks has a constant rate.
    id : str
        The column that names the person.
    state : str
        The column with the state at the start of the row.
    moves : list of str, optional
        The direct moves that can happen, such as ``["well -> ill", "ill -> well"]``. By default they are the
        keys of a dict of formulas, or else every change that some row shows.
    exact : state or list, optional
        The absorbing states, such as ``"dead"``, whose rows end on the very date. If the rows have a column
        ``death_dated``, a death where it is false is known only to lie within its row.
    step : float
        Rates are held constant between the multiples of ``step`` on the clock, with ``t`` at the middle.
    shared : str or list of str, optional
        Terms that have one coefficient for all moves.
    variance, conf_level, df, context

    Attributes
    ----------
    states_ : list
        The states, in the order of the tables.
    moves_ : list of str
        The moves, in the order of the coefficients.
    n_events_ : int
        The number of rows that end in another state than they start in.
    coef_, se_, cov_, loglik_, converged_, n_, df_, warnings_

    Examples
    --------
    >>> rows = {
    ...     "id": range(8), "start": [0] * 8, "stop": [1] * 8,
    ...     "from": ["well"] * 8, "to": ["well"] * 6 + ["dead"] * 2,
    ... }
    >>> fit = IntervalMultiState("Surv(start, stop, to) ~ 1", id="id", state="from").fit(rows)
    >>> fit.life_expectancy(at=0)[["state", "estimate"]].round(2)
       state  estimate
    0   well      3.48
    1  total      3.48
    """

    _title = "Multi-state model for states seen at interviews"

    def __init__(
        self,
        formula: str | Mapping[str, str],
        *,
        id: Any,
        state: str,
        moves: Any = None,
        exact: Any = None,
        step: float = 1,
        shared: Any = None,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)  # type: ignore[arg-type]
        self.id = id
        self.state = state
        self.moves = moves
        self.exact = exact
        self.step = step
        self.shared = shared

    def _check_options(self) -> None:
        super()._check_options()
        check_number("step", self.step)

    def _reading(self, table: pd.DataFrame, inputs: Inputs) -> tuple[str, Needs, dict[str, Any]]:
        """The rows are chosen by a formula without the clock, which has a value only within a step."""
        options = self._fitted
        formulas = Formulas.of(
            options.formula, table, [*inputs.columns(), options.id, options.state, "death_dated"]
        )
        listed = (
            list(options.formula) if options.moves is None and len(formulas.rights) > 1 else options.moves
        )
        moves = Moves.of(table, formulas.left.args[2], options, listed)
        if isinstance(options.formula, Mapping):
            options.formula = "; ".join(f"{move}: {text}" for move, text in options.formula.items())
        self._read: tuple[Formulas, Moves] = formulas, moves
        columns = [*table.columns, *([] if inputs.design is None else inputs.design._roster.data.columns)]
        needs = Needs(rows="moves", deaths=moves.deaths(table, inputs.dropout), id=options.id)
        settings = {"multistate": True, "censored": moves.no_death()}
        return formulas.for_rows(set(map(str, columns))), needs, settings

    @contextmanager
    def _fitting(self, data: Any, y: Any, inputs: Inputs) -> Iterator[Prepared]:
        with super()._fitting(data, y, inputs) as prepared:
            frame, sample, moves, id = prepared.frame, prepared.sample, self._read[1], self._fitted.id
            (response,) = frame.responses
            self._rows = MoveRows.of(
                moves, frame.data, frame.rows, np.asarray(response.start), response.stop, id
            )
            if sample.freq_weights is None:
                self._rows.check_histories(frame.rows)
                cluster_by(self._rows.people, sample)
            question_selection(moves, self._rows, frame)
            if inputs.dropout is None:
                question_survivors(moves, frame.data, frame.rows, id)
            yield prepared

    def _fit(self, frame: ModelFrame) -> None:
        (formulas, _), rows = self._read, self._rows
        del self._read, self._rows
        named = {name for node in formulas.variables if not node.calls("cluster") for name in node.names()}
        columns = {
            str(name): values.array.take(frame.rows)
            for name, values in frame.data.items()
            if str(name) in named - {CLOCK}
        }
        data = pd.DataFrame(columns, index=range(len(frame.rows)))
        if (
            CLOCK in named
            and CLOCK in frame.data
            and not np.array_equal(frame.data[CLOCK].iloc[frame.rows], rows.start)
        ):
            warn(f"In the formula, {CLOCK} is the clock and not the data's column. To use that, rename it.")
        terms = RateTerms.of(formulas, rows.states, frame, data, self._fitted)
        self._found = chain = FittedChain.fit(rows, data, terms, self._sample.weights)
        self._clock_name: str = frame.data.attrs.get("clock", "Time")
        self.states_, self.moves_ = list(rows.states.names), rows.states.moves(" -> ")
        self.n_events_ = self._count((rows.targets != rows.origins) & (rows.targets < len(self.states_)))
        chain.warn_of_rates()
        self._store(chain.coefficients, terms.names, chain.estimable, terms.terms)

    def _aliased(self) -> Bools:
        return self._found.aliased

    @property
    def _chain(self) -> FittedChain:
        self._check_fitted()
        return self._found

    @property
    def _spec(self) -> Spec:
        return max(self._chain.terms.specs, key=lambda spec: len(spec.names))

    def _likelihood_kind(self) -> tuple[str, dict[str, Any]]:
        return type(self).__name__, {"exact": bool(self._chain.rows.dated.any())}

    def _rows_fitted(self) -> tuple[None, Floats]:
        rows = self._chain.rows
        return None, np.column_stack([rows.stop - rows.start, rows.origins, rows.targets])

    def _restatements(self, smaller: "IntervalMultiState") -> Iterator[tuple[Floats, Floats]]:
        return self._chain.restated(smaller._chain)

    def _describe_rows(self) -> str:
        noun = "row" if self._sample.freq_weights is None else "case"
        return f"{count(self.n_, noun)}, {count(self.n_events_, 'change')} of state"

    def _summary_facts(self) -> dict[str, str]:
        chain, facts = self._chain, {"Moves": ", ".join(self.moves_)}
        if deaths := self._count(~np.append(chain.states.living, True)[chain.rows.targets]):
            facts["Deaths"] = f"{deaths:,}, of which {self._count(chain.rows.dated):,} are dated exactly"
        if chain.terms.step:
            first, last = chain.rows.start.min(), chain.rows.stop.max()
            facts["Clock"] = f"t from {first:.5g} to {last:.5g}, in steps of {chain.terms.step:g}"
        return facts

    def transitions(self, *, weighted: bool = False) -> pd.DataFrame:
        """Count the rows by ``from_state`` and ``to_state``, those that stay put included.

        ``n`` is their number, or with ``weighted`` their total weight, and ``share`` is its part of all the
        rows from that state. These are changes between interviews, which need not be single moves.
        """
        rows = self._chain.rows
        counts = rows.table(self._sample.weights * self._sample._scale if weighted else self._sample._cases)
        shown = (counts.sum(axis=1) > 0)[:, None] & np.append(
            np.ones(len(counts), dtype=bool), counts[:, -1].any()
        )
        origins, targets = np.nonzero(shown)
        names = pd.Series([*self.states_, *[ALIVE] * int(counts[:, -1].any())]).to_numpy()
        n = counts[shown].astype(float if weighted else int)
        table = keyed(pd.DataFrame(), origins, from_state=names[origins], to_state=names[targets], n=n)
        return table.assign(share=n / counts.sum(axis=1)[origins])

    def by_move(self, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return the summary's table keyed by ``from_state``, ``to_state`` and ``term``, shared terms too."""
        chain, table = self._chain, self._inference(variance).table()
        states, (move, column) = chain.states, np.nonzero(chain.terms.places >= 0)
        keys = keyed(
            pd.DataFrame(),
            move,
            from_state=states.values(states.graph.origins[move]),
            to_state=states.values(states.graph.targets[move]),
            term=np.array(chain.terms.columns, dtype=object)[column],
        )
        found = keys.join(table.iloc[chain.terms.places[move, column]].reset_index(drop=True))
        return self._state.recorded(carrying(found, keys), "linear")

    def equal_across_moves(self, terms: Any = None, *, variance: Variance | None = None) -> TestResult:
        """Test that the terms that are not ``shared``, or just ``terms``, act alike on all their moves."""
        layout, rows = self._chain.terms, dict[str, list[Floats]]()
        for term, spec in layout.spec_by_term.items():
            for column in (layout.columns.index(spec.names[j]) for j in spec.coding.terms[term]):
                places = np.unique(layout.places[self._chain.made, column])
                unit = np.eye(len(layout.names))[places[places >= 0]]
                if len(unit) > 1:
                    rows.setdefault(term, []).append(unit[:-1] - unit[-1])
        if not rows:
            raise InputError(
                "No coefficient varies by move. It takes two moves, and a term that is not shared."
            )
        chosen = known_terms("terms", terms, rows) or list(rows)
        matrix = np.vstack([block for term in chosen for block in rows[term]])
        labels = [label_constraint(row, layout.names) for row in matrix]
        title = f"Wald test that the effects of {', '.join(chosen)} are equal across moves"
        return self._inference(variance).test(title, matrix, np.zeros(len(matrix)), labels)

    def _effect(
        self, variable: Any, at: Any, reference: Any, by: Any, band: str, variance: Variance | None
    ) -> Effect:
        chain, wald, found = self._chain, self._inference(variance), []
        terms, data = chain.terms, chain.data.assign(**{CLOCK: (chain.rows.start + chain.rows.stop) / 2})
        specs = list({id(spec): spec for spec in terms.specs}.values())
        for spec in [
            spec for spec in specs if isinstance(variable, str) and variable in spec.memory.columns
        ] or [self._spec]:
            places = terms.places[:, [terms.columns.index(name) for name in spec.names]]
            blocks = {
                move: own
                for move, own, each in zip(chain.states.moves(":"), places, terms.specs, strict=True)
                if each is spec
            }
            columns = {name: data[name] for name in spec.memory.columns}
            covariates = Covariates(
                spec, next(iter(blocks.values())), columns, np.arange(len(data)), None, None
            )
            found.append(
                effect(
                    wald, covariates, variable, at, reference, by, exponentiate=True, band=band, blocks=blocks
                )
            )
        tables = [each.table for each in found]
        return replace(found[0], table=carrying(pd.concat(tables, ignore_index=True), *tables))

    def hazard(
        self,
        data: Any = None,
        times: Any = None,
        *,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return each move's rate, for each row of ``data`` with ``t`` at each of ``times``.

        The table is keyed by ``row``, ``from_state``, ``to_state`` and ``time``. A model with no covariates
        needs no ``data``, and by default the times span the rows.
        """
        return _predict.hazard_table(self._chain, self._state, data, times, band=band, variance=variance)

    def transition_matrix(
        self,
        data: Any,
        start: float,
        stop: float,
        *,
        conf_type: str = "log-log",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the chance of each ``to_state`` at ``stop``, for someone in ``from_state`` at ``start``.

        The table is long, with a block for each ``row`` of ``data``. That may be ``None`` if the model has no
        covariates.
        """
        return _predict.matrix_table(
            self._chain, self._state, data, start, stop, conf_type=conf_type, variance=variance
        )

    @shared_help
    def predict_occupancy(
        self,
        data: Any = None,
        times: Any = None,
        *,
        start: float | None = None,
        initial: Any = None,
        by: Any = None,
        conf_type: str = "log-log",
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the chance of being in each state at each time.

        Parameters
        ----------
        data, initial, by
            As in :meth:`life_expectancy`.
        times : float or list, optional
            Times on the clock. By default they run from ``start`` to the end of the rows.
        start : float, optional
            When people are in their ``initial`` state. By default, when the earliest row starts.
        conf_type, band
        variance : str or engine, optional
            An engine other than the fit's.

        Returns
        -------
        DataFrame
            A long table keyed by ``row`` or the ``by`` columns, by ``state`` and by ``time``.
        """
        profiles = Profiles.of(self._chain, self._state, data, initial, by)
        options = {"conf_type": conf_type, "band": band, "variance": variance}
        return _predict.occupancy_table(profiles, self._state, times, start, **options)

    @shared_help
    def life_expectancy(
        self,
        data: Any = None,
        *,
        at: Any,
        until: float | None = None,
        initial: Any = None,
        contrast: str | None = None,
        by: Any = None,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the years that someone alive at a given age can expect in each living state, and in total.

        Parameters
        ----------
        data : DataFrame, optional
            Covariates, which are held fixed while ``t`` moves. Without it, the expectancies are the
            population's: they are averaged over the people in the sample who are near that age.
        at : float or list
            The age, or other time on the clock, from which to count.
        until : float, optional
            The age at which to stop. By default, when no one is left.
        initial : state or dict, optional
            The state at that age, or shares by state. By default it is each row's own, if ``data`` has the
            ``state`` column. Otherwise the shares are those that the sample shows near that age, and their
            sampling error counts too. They are the same for all rows of ``data``.
        contrast : {None, "difference", "ratio"}
            Compare each row of ``data``, or each group of ``by``, with the first.
        by : str or list of str, optional
            Covariates whose groups to report, in place of ``data``. Each group has its own starting shares,
            and its own mix of the other covariates.
        band
            A simultaneous band holds across the ages in ``at``.
        variance : str or engine, optional
            An engine other than the fit's.

        Returns
        -------
        DataFrame
            A long table keyed by ``row`` or the ``by`` columns, by ``at`` and by ``state``. If the years run
            past the end of the rows, ``attrs["note"]`` says what share is still alive there, and above 10% a
            warning does too.
        """
        profiles = Profiles.of(self._chain, self._state, data, initial, by)
        return _predict.expectancy_table(profiles, self._state, at, until, contrast, band, variance)

    @labelled
    def plot_occupancy(
        self,
        data: Any = None,
        ax: "Axes | None" = None,
        *,
        times: Any = None,
        start: float | None = None,
        state: Any = None,
        initial: Any = None,
        by: Any = None,
        conf_int: bool = True,
        band: str = "pointwise",
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot :meth:`predict_occupancy` for every state, or for ``state``, and return the axes."""
        profiles, states = Profiles.of(self._chain, self._state, data, initial, by), self._chain.states
        shown = [states.names[states.position(each, "state")] for each in as_list(state)] or states.names
        options = {"conf_type": "log-log", "band": band, "variance": variance if conf_int else False}
        table = _predict.occupancy_table(profiles, self._state, times, start, **options)
        ylabel = f"Chance of being in {shown[0] if len(shown) == 1 else 'state'}"
        look = {"ax": ax, "ylabel": ylabel, "xlabel": self._clock_name, "bands": conf_int}
        return _plots.plot_by_state(table, profiles.names, shown, "time", label, **look)

    @labelled
    def plot_life_expectancy(
        self,
        data: Any = None,
        ax: "Axes | None" = None,
        *,
        at: Any = None,
        until: float | None = None,
        state: Any = None,
        initial: Any = None,
        contrast: str | None = None,
        by: Any = None,
        conf_int: bool = True,
        band: str = "pointwise",
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot :meth:`life_expectancy` by age, for all states or for ``state``, and return the axes.

        By default the ages are those at which most of the rows start.
        """
        profiles, states = Profiles.of(self._chain, self._state, data, initial, by), self._chain.states
        if at is None:
            low, high = np.quantile(self._chain.rows.start, [0.01, 0.97])
            at = np.linspace(low, high, 15)
            at = at if until is None else at[at < check_number("until", until, at[0])]
        table = _predict.expectancy_table(
            profiles, self._state, at, until, contrast, band, variance if conf_int else False
        )
        shown = [
            TOTAL if each == TOTAL else states.names[states.position(each, "state")]
            for each in as_list(state)
        ]
        if dead := [each for each in shown if each not in table["state"].tolist()]:
            raise InputError(
                f"state has {few(dead)}, in which no years are lived. Name a living state, or {TOTAL!r}."
            )
        shown = shown or table["state"].unique().tolist()
        years = "years expected" + (f" in {shown[0]}" if len(shown) == 1 else "")
        ylabel = f"{contrast} in {years}" if contrast else years
        look = {
            "ax": ax,
            "ylabel": ylabel[0].upper() + ylabel[1:],
            "xlabel": self._clock_name,
            "bands": conf_int,
        }
        return _plots.plot_by_state(
            table, profiles.names[bool(contrast) :], shown, "at", label, probability=False, **look
        )

    def observed_expected(self, groups: int = 10) -> pd.DataFrame:
        """Compare the share of rows that end in each state with the share that the model expects.

        The rows are put in ``groups`` by the time at which they start, and each is predicted from its own
        first state and covariates. The table has each group's mean ``start`` and its number of rows, and for
        each ``state`` the weighted shares ``observed`` and ``expected``.
        """
        return _plots.observed_and_expected(self._chain, self._sample.weights, self._sample._cases, groups)

    @labelled
    def plot_fit(self, ax: "Axes | None" = None, *, groups: int = 10, label: str | None = None) -> "Axes":
        """Plot :meth:`observed_expected`, and return the axes. Stray points call for more terms in ``t``."""
        table = self.observed_expected(groups)
        return _plots.plot_fit(table, ax, f"{self._clock_name} at the earlier interview", label)
