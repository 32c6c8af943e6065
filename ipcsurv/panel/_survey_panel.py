"""``SurveyPanel``: a survey's own file, as the tables that designs, dropout models and estimators take."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from ipcsurv._checks import count, few
from ipcsurv._pickling import versioned
from ipcsurv._types import Seed
from ipcsurv._warn import keeping_warnings
from ipcsurv.dropout import DropoutModel, distinct_labels
from ipcsurv.exceptions import InputError
from ipcsurv.files import read
from ipcsurv.panel._column_patterns import Naming
from ipcsurv.panel._endings import USUAL_OUTCOMES
from ipcsurv.panel._fieldwork import Options, read_fieldwork
from ipcsurv.panel._grid import Grid, Identity, files_grid, long_grid, wide_grid
from ipcsurv.panel._inexact_dates import Inexact
from ipcsurv.panel._moves import state_moves
from ipcsurv.panel._onsets import onset_intervals
from ipcsurv.panel._response import RULES
from ipcsurv.panel._response_report import person_outcomes, plot_response, response_summary, response_table
from ipcsurv.panel._returners import compare_returners, last_interviews, members, under_rule
from ipcsurv.panel._seams import seam_test
from ipcsurv.panel._spells import SpellColumns
from ipcsurv.panel._tables import Tables
from ipcsurv.panel._times import TimeCoding
from ipcsurv.panel._wave_labels import file_order
from ipcsurv.panel._wide import file_columns, wide_columns
from ipcsurv.report import Summary, TestResult
from ipcsurv.tables import Missing, as_frame, as_list, column_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@versioned
class SurveyPanel:
    """A panel survey's file: who was interviewed when, who was lost, and what was known before each wave.

    A wave is missed if its row is absent, its ``time`` is missing, or ``responded`` is not true. A person's
    first interview is their entry. For a file with one row for each person, use :meth:`from_wide`, and
    for one file a wave :meth:`from_files`.

    Parameters
    ----------
    data : table or path
        One row for each person and wave. A path is read with :func:`read`.
    id : str or list of str
        The column that names the person. Several, such as a cohort and a number within it, make a new one.
    wave : str
        The column of wave labels.
    time : str, pair of str or dict, optional
        The column of interview times (numbers, dates or periods), a year and a month column, or one time for
        each wave. By default the wave labels are the times.
    responded : str, optional
        An R expression on the wave's own row, true for an interview.
    out_of_scope : str, optional
        An R expression on the wave's own row, true for a death, an emigration or the like. Follow-up ends at
        the interview before, and the person is left out of that wave's dropout model.
    missing : list or dict, optional
        Codes that mean "no answer", in every column but the id and the wave, or a dict of them by column.
        They are read before the expressions are evaluated.
    returners : {"drop", "bridge", "rejoin"}, optional
        What to do with people who miss a wave and come back. ``"drop"`` loses them at the first miss, as the
        default does with a warning. ``"bridge"`` lets the next interview cover the gap. ``"rejoin"`` leaves
        the gap unseen, and counts the later waves again. Bridging assumes that, given the dropout model's
        covariates, coming back does not depend on what happened in the gap: see :meth:`compare_returners`.
    recall : float or timedelta, optional
        With ``"rejoin"``, how long before the interview a returner's period opens. By default it opens at
        the previous wave's median time. It never opens before their own last interview.
    last_wave : str, optional
        A column with the label of each person's last scheduled wave, or an R expression that is true at it.
        No one is lost after it.
    unit : {"day", "week", "month", "year"}, optional
        The unit of duration, when times are dates or periods.
    time_format : {"YYYYMM", "YYYYMMDD", "number"}, optional
        How times are written here and in the spells, if as 200107 or 20010731.
    waves : list, optional
        The wave labels in time order, if it cannot be told from them.
    fixed : list of str, optional
        Columns to take from the first interview though they vary, such as a sex that was once miscoded.
    context : dict, optional
        Functions and constants for the expressions.
    not_fielded : str, optional
        An R expression such as ``"senior & wave == 2"``, true where the design did not ask for an interview.
        The person is neither lost nor out of scope, and keeps their weight. Where the wave has no value,
        the latest earlier interview's is used. The next interview covers the gap, except under ``"rejoin"``.

    Attributes
    ----------
    persons : pandas.DataFrame
        One row for each person, with the columns that never differ from their value at the first interview.
    waves : pandas.DataFrame
        The dropout table: a row for each person and ``wave`` at risk, with ``dropout`` 1 for a loss. A column
        that varies holds its value at the latest earlier interview, so no covariate comes from the future.
    interviews : pandas.DataFrame
        One row for each interview that is used, with the varying columns as they were at that interview.
    id : str
        The name of the column that names the person in all the tables.
    warnings_ : list of str
        What the reading of the file warned of.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> long = {"id": [1, 1, 1, 2, 2, 3], "year": [1, 2, 3, 1, 3, 1], "pay": [5, 6, 7, 3, 4, 9]}
    >>> ip.SurveyPanel(long, id="id", wave="year", returners="bridge").waves
       id  wave  dropout  year  pay
    0   1     2        0     2    5
    1   1     3        0     3    6
    2   2     2        0     2    3
    3   3     2        1     2    9
    """

    def __init__(
        self,
        data: Any,
        *,
        id: str | list[str],
        wave: str,
        time: Any = None,
        responded: str | None = None,
        out_of_scope: str | None = None,
        missing: Any = None,
        returners: str | None = None,
        recall: Any = None,
        last_wave: str | None = None,
        unit: str | None = None,
        time_format: str | None = None,
        waves: Any = None,
        fixed: Any = None,
        context: Mapping[str, Any] | None = None,
        not_fielded: str | None = None,
    ) -> None:
        frame = _read(data)
        try:
            wave = column_name(frame, wave, "wave")
        except InputError as error:
            raise InputError(
                f"{error} If each wave has its own columns, use SurveyPanel.from_wide."
            ) from None
        options = Options(
            time, responded, out_of_scope, not_fielded, returners, recall, last_wave, unit, fixed, context
        )
        written, kept = TimeCoding.of(Missing.of(missing, frame.columns), time_format, time), list[str]()
        with keeping_warnings(kept):
            self._start(
                long_grid(frame, Identity.of(frame, id), wave, waves, written, time), options, written, kept
            )

    @classmethod
    def from_wide(
        cls,
        data: Any,
        *,
        id: str | list[str],
        pattern: str | list[str] | None = None,
        names: Mapping[str, Mapping[Any, Any]] | None = None,
        time: Any = None,
        responded: str | None = None,
        out_of_scope: str | None = None,
        missing: Any = None,
        returners: str | None = None,
        recall: Any = None,
        last_wave: str | None = None,
        unit: str | None = None,
        time_format: str | None = None,
        waves: Any = None,
        fixed: Any = None,
        context: Mapping[str, Any] | None = None,
        not_fielded: str | None = None,
    ) -> Self:
        """Read a file with one row for each person, and a column for each variable and wave.

        The waves are those of the columns that ``time``, or else ``responded``, uses. A column that fits the
        pattern with none of them, such as ``birth_y``, belongs to the person.

        Parameters
        ----------
        data : table or path
            One row for each person.
        pattern : str or list of str, optional
            How the columns are named: ``"{name}_{wave}"`` for ``income_1998``, ``"r{wave}{name}"`` for
            ``r3income``, ``"{wave}_{name}"`` for ``c_income``. Give a list if the file mixes several.
        names : dict, optional
            The columns that follow no pattern, by variable and wave: ``{"income": {1968: "V81", 1969:
            "V529"}}``.
        id, time, responded, out_of_scope, not_fielded, missing, returners, recall, last_wave
            As for the class, with each variable named without its wave.
        unit, time_format, fixed, context
            As for the class.
        waves : list, optional
            The waves to read, in time order.

        Examples
        --------
        >>> import ipcsurv as ip
        >>> wide = {"id": [1, 2], "week_1": [0, 3], "week_2": [51, -5], "pay_1": [5, 3], "pay_2": [6, -5]}
        >>> ip.SurveyPanel.from_wide(wide, id="id", pattern="{name}_{wave}", time="week", missing=[-5]).waves
           id  wave  dropout  week  pay
        0   1     2        0   0.0  5.0
        1   2     2        1   3.0  3.0
        """
        frame = _read(data)
        options = Options(
            time, responded, out_of_scope, not_fielded, returners, recall, last_wave, unit, fixed, context
        )
        identity = Identity.of(frame, id)
        naming = Naming.of(pattern, names, options.anchors(), options.names())
        # Which variables the file has is not known until its waves are in order.
        written = TimeCoding.of(
            Missing.of(missing, missing if isinstance(missing, Mapping) else ()), time_format, time
        )
        panel, kept = cls.__new__(cls), list[str]()
        with keeping_warnings(kept):
            layout = wide_columns(
                [name for name in frame.columns if name not in identity.parts],
                naming,
                _listed_waves(waves, time),
                waves is None,
                lambda columns: written.typical({name: frame[c] for name, c in columns.items()}, time),
            )
            Missing.of(missing, [*frame.columns, *layout.columns])
            panel._start(wide_grid(frame, identity, layout, written.missing), options, written, kept)
        return panel

    @classmethod
    def from_files(
        cls,
        files: Mapping[Any, Any],
        *,
        id: str | list[str],
        names: Mapping[str, Mapping[Any, Any]] | None = None,
        pattern: str | list[str] | None = None,
        time: Any = None,
        responded: str | None = None,
        out_of_scope: str | None = None,
        missing: Any = None,
        returners: str | None = None,
        recall: Any = None,
        last_wave: str | None = None,
        unit: str | None = None,
        time_format: str | None = None,
        waves: Any = None,
        fixed: Any = None,
        context: Mapping[str, Any] | None = None,
        not_fielded: str | None = None,
    ) -> Self:
        """Read one file for each wave. Someone who is absent from a file missed that wave.

        Columns with the same name in several files are one variable.

        Parameters
        ----------
        files : dict
            Each wave's label, and its table or the path of a file that :func:`read` can open.
        names : dict, optional
            The variables whose name changes, the id included: ``{"income": {1968: "V81", 1969: "V529"}}``.
        pattern : str or list of str, optional
            How the names carry the wave, if they do: ``"{wave}_{name}"`` for ``a_age`` in the file ``"a"``.
        id, time, responded, out_of_scope, not_fielded, missing, returners, recall, last_wave
            As for the class, with each variable named without its wave.
        unit, time_format, fixed, context
            As for the class.
        waves : list, optional
            The waves to read, in time order.

        Examples
        --------
        >>> import ipcsurv as ip
        >>> files = {1: {"id": [1, 2], "pay": [5, 3]}, 2: {"id": [1], "wage": [6]}}
        >>> ip.SurveyPanel.from_files(files, id="id", names={"pay": {2: "wage"}}).interviews
           id  wave  pay
        0   1     1    5
        1   1     2    6
        2   2     1    3
        """
        if not isinstance(files, Mapping) or len(files) < 2:
            raise InputError(
                "files must be a dict of two or more tables or paths by wave, such as "
                "{1: 'first.dta', 2: 'second.dta'}."
            )
        options = Options(
            time, responded, out_of_scope, not_fielded, returners, recall, last_wave, unit, fixed, context
        )
        labels = distinct_labels(files, "files") if waves is None else distinct_labels(waves, "waves")
        if absent := [label for label in labels if label not in files]:
            raise InputError(
                f"waves= lists {few(absent)}, for which there is no file. They are for {few(files)}."
            )
        frames = [_read(files[label], f"The file of wave {label!r}") for label in labels]
        naming = Naming.of(pattern, names, options.anchors(), [*options.names(), *as_list(id)])
        panel, kept = cls.__new__(cls), list[str]()
        with keeping_warnings(kept):
            variables = file_columns([list(frame.columns) for frame in frames], labels, naming, waves is None)
            known = [*variables, *(name for frame in frames for name in frame.columns)]
            written = TimeCoding.of(Missing.of(missing, known), time_format, time)
            grid = files_grid(frames, labels, variables, id, written.missing)
            if waves is None:
                grid = grid.reordered(
                    file_order(labels, time, lambda k: written.typical(grid.wave(k, naming.anchors), time))
                )
            panel._start(grid, options, written, kept)
        return panel

    def _start(self, grid: Grid, options: Options, written: TimeCoding, kept: list[str]) -> None:
        options.check()
        self._tables = Tables.of(grid, read_fieldwork(grid, options, written), options, written)
        self.id, self.warnings_, self._dates = grid.identity.name, kept, list[str]()
        # A copy, so that the user's edits of it reach neither the file nor the other tables.
        self.persons = self._tables.persons.copy()

    @cached_property
    def waves(self) -> pd.DataFrame:
        return self._tables.waves()

    @cached_property
    def interviews(self) -> pd.DataFrame:
        return self._tables.interviews()

    def __repr__(self) -> str:
        taking_part = self._tables.participation
        return (
            f"SurveyPanel: {count(len(self.persons), 'person', 'people')}, "
            f"{count(taking_part.seen.shape[1], 'wave')}, {count(taking_part.used.sum(), 'interview')}, "
            f"returners={taking_part.rule!r}"
        )

    def response(self) -> pd.DataFrame:
        """Return the counts of each ``wave``.

        ``at_risk`` and ``lost`` total the dropout table, and ``out_of_scope`` counts those left out of it.
        ``returned`` counts the interviews that follow a miss, whether or not they are used, ``joined`` the
        first interviews, and ``interviewed`` all of them. With ``not_fielded=``, a column of that name counts
        those who would else have been at risk.
        """
        return response_table(self._tables)

    def outcomes(self) -> pd.DataFrame:
        """Return how follow-up went for each person who gave an interview.

        Returns
        -------
        pandas.DataFrame
            The id; the ``first_wave`` and the ``last_wave`` whose interviews are used; whether follow-up
            ended because the person was ``lost`` or went ``out_of_scope``; whether they ever ``returned``
            after a miss; and the file's columns as at the first interview. So
            ``describe("~ age + income", panel.outcomes(), by="lost")`` compares the lost with the rest.

        Examples
        --------
        >>> import ipcsurv as ip
        >>> long = {"id": [1, 1, 2, 2], "wave": [1, 3, 1, 2], "pay": [5, 7, 3, 4]}
        >>> ip.SurveyPanel(long, id="id", wave="wave", returners="bridge").outcomes()
           id  first_wave  last_wave   lost  returned  out_of_scope  pay
        0   1           1          3  False      True         False    5
        1   2           1          2   True     False         False    3
        """
        return person_outcomes(self._tables)

    def summary(self) -> Summary:
        """Return who answered, left, came back and went out of scope, and how each column was read.

        It also counts the dates that the latest :meth:`split` filled in or moved.
        """
        return response_summary(self._tables, self.warnings_, self._dates)

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Draw the patterns of response, with people sorted by their entry and their last interview.

        ``label`` is the title.
        """
        return plot_response(self._tables.participation, self._tables.grid.labels, ax, label)

    def dropout(
        self, formula: str | Mapping[Any, str], *, of: str = "histories", design: Any = None, **options: Any
    ) -> DropoutModel:
        """Fit a :class:`DropoutModel` to ``waves``, under this panel's rule for returners.

        Parameters
        ----------
        formula : str or dict
            Such as ``"dropout ~ age + withNA(income)"``.
        of : {"histories", "interviews"}
            What the weights are for: spells, or the answers in ``interviews``. Those who answered at a wave
            then stand for everyone in scope at it, so every miss is modelled, as under ``"rejoin"``.
        design : SurveyDesign, optional
            Passed to the model's ``fit``.
        **options
            Passed to :class:`DropoutModel`.
        """
        own = {"id": self.id, "wave": "wave", "waves": list(self._tables.grid.labels)}
        own["returners"] = self._tables.participation.rule
        own["not_fielded"] = "not_fielded" if self._tables.has_unfielded else None
        if taken := [name for name in options if name in own]:
            raise InputError(
                f"{taken[0]}= is set by the panel. Give it to SurveyPanel, and leave it out here."
            )
        tables = under_rule(self._tables, "rejoin") if of == "interviews" else self._tables
        waves = tables.lazy_waves() if of == "interviews" else tables.lazy_waves(vars(self).get("waves"))
        waves = replace(waves, members=members(tables))
        if own["returners"] == "bridge":
            waves = replace(waves, last_interviews=last_interviews(self._tables))
        return DropoutModel(formula, of=of, **own, **options).fit(waves, design=design)

    def compare_returners(
        self, analysis: Callable[[Self], Any], *, rules: Sequence[str] = RULES, variance: Any = None
    ) -> pd.DataFrame:
        """Run one analysis under each rule for returners, and test the differences between them.

        The rules estimate the same thing if their assumptions hold, so a clear difference means one fails.

        Parameters
        ----------
        analysis : function
            Given this panel under some rule, it makes the rows and the dropout model from that panel, and
            returns a fit or a table of estimates.
        rules : list of str
            Those to compare. Leave out ``"bridge"`` for states seen at interviews.
        variance : str or engine, optional
            For the differences. By default it is the analysis's own.

        Returns
        -------
        pandas.DataFrame
            The analysis's keys and ``returners``, which names a rule or a difference such as
            ``"bridge - drop"``. A difference has a ``p_value``, and its standard error allows for the two
            estimates' resting on the same people. One of quantiles or Turnbull curves has none.

        Examples
        --------
        >>> import ipcsurv as ip
        >>> raw = ip.datasets.jobless_survey()
        >>> panel = ip.SurveyPanel.from_wide(raw, id="id", pattern="{name}_{wave}", time="week",
        ...     missing=[-1, -2, -4, -5], out_of_scope="outcome == 4", returners="drop")
        >>> def analysis(panel):
        ...     rows = panel.split(raw.query("begin > 0"), begin="begin", end="end")
        ...     cox = ip.CoxPH("Surv(start, stop, event) ~ sex")
        ...     return cox.fit(rows, dropout=panel.dropout("dropout ~ age + jobless"))
        >>> panel.compare_returners(analysis)["returners"].tolist()
        ['drop', 'bridge', 'rejoin', 'bridge - drop', 'rejoin - drop', 'rejoin - bridge']
        """
        return compare_returners(self._under, self.id, analysis, rules, variance)

    def _under(self, rule: str) -> Self:
        twin = copy.copy(self)
        twin._tables, twin.persons, twin._dates = under_rule(self._tables, rule), self.persons.copy(), []
        for made in ("waves", "interviews"):
            vars(twin).pop(made, None)
        return twin

    def split(
        self,
        spells: Any,
        *,
        begin: str | tuple[str, str],
        end: str | tuple[str, str],
        event: str | list[str] | None = None,
        censored: Any = None,
        origin: Any = None,
        current: str | list[str] | None = None,
        unit: str | None = None,
        missing: Any = None,
        unknown_month: str | None = None,
        same_period: float | None = None,
        random_state: Seed = None,
        ongoing: bool | str = False,
        columns: str | list[str] | None = None,
    ) -> pd.DataFrame:
        """Cut spells at each person's interviews, into rows whose waves match the dropout model's.

        Parameters
        ----------
        spells : table
            One row for each spell, with the panel's id.
        begin, end, event, censored, origin, unknown_month, same_period, random_state, ongoing
            As for :func:`split_spells`. If the spells are dated by month and the interviews by day, the
            interviews are counted by month too.
        current : str or list of str, optional
            Columns to take from the interview that closes a row's period, such as the agency's weight for
            that wave. They lie in the row's future, so they are unfit to be covariates.
        unit, missing : optional
            As for :func:`split_spells`. By default they are the panel's.
        columns : list of str, optional
            The columns of the spells and of the panel to keep, besides those that the other arguments name.
            By default all are kept, which is slow for a file with thousands.

        Returns
        -------
        pandas.DataFrame
            What :func:`split_spells` gives, and the panel's columns. One that varies holds its value at the
            latest interview before the row.
        """
        frame = as_frame(spells, "spells")
        inexact = Inexact(unknown_month, same_period, random_state, ongoing)
        given = SpellColumns(begin, end, event, censored, origin, inexact)
        tables = self._tables.for_spells(frame, given, unit)
        split = tables.split(frame, given, missing, tables.listed(frame, columns))
        coarser = tables.fieldwork is not self._tables.fieldwork
        self._dates = (
            split.spells.notes + ["the interviews are counted by month, as the spells are"] * coarser
        )
        return tables.marked(tables.grid.labelled(tables.with_current(split, current), frame))

    def intervals(
        self,
        event: str | Mapping[str, str],
        *,
        origin: Any = None,
        unit: str | None = None,
        retracted: str | None = None,
    ) -> pd.DataFrame:
        """Return the interviews between which something first happened, for the interval estimators.

        Parameters
        ----------
        event : str or dict
            An R expression on the wave's own row, true once the event has happened. An interview at which it
            is missing tells nothing, so it widens the interval as a missed one does. A dict such as
            ``{"job": ..., "divorce": ...}`` gives ``job_left``, ``job_right`` and so on, for a model of
            two times.
        origin : str or time, optional
            Time zero: a column, such as the date of birth, or one time for all. By default it
            is the first interview, and those who already had the event are left out, with a warning.
        unit : str, optional
            The unit of duration for dates. By default it is the panel's.
        retracted : {"keep", "ignore"}, optional
            What to make of a report of the event that a later interview denies. ``"keep"`` suits a status
            that can end, and is the default, with a warning. ``"ignore"`` takes the report for a mistake.

        Returns
        -------
        pandas.DataFrame
            One row for each person, for ``Interval(left, right)``: ``left``, ``right`` (infinite if the event
            was never seen), the ``wave`` whose weight applies, and the columns as at the first interview.

        Examples
        --------
        >>> import ipcsurv as ip
        >>> long = {"id": [1, 1, 1, 2, 2], "wave": [1, 2, 4, 1, 2], "wed": [0, 0, 1, 0, 0]}
        >>> ip.SurveyPanel(long, id="id", wave="wave").intervals("wed == 1")
           id  left  right  wave  wed
        0   1   1.0    3.0     4    0
        1   2   1.0    inf     4    0
        """
        tables = self._tables if unit is None else replace(self._tables, unit=unit)
        return tables.marked(onset_intervals(tables, event, origin, retracted))

    def moves(
        self,
        state: str | Mapping[Any, str],
        *,
        clock: str | None = None,
        died: str | None = None,
        death_time: Any = None,
        traced_until: Any = None,
    ) -> pd.DataFrame:
        """Return a row for each pair of consecutive interviews, for :class:`IntervalMultiState`.

        An interview that shows no state lengthens the row, and so does a missed one unless returners are
        dropped. Fit the rows with ``dropout=``, or give ``traced_until`` and fit them without.

        Parameters
        ----------
        state : str or dict
            A column, or R expressions by label, such as ``{"well": "health <= 2", "ill": "health > 2"}``.
        clock : str, optional
            A column such as age, or an R expression. Where it is missing, it is worked out from the time
            between interviews. By default it is the panel's time, with dates counted in ``unit`` from the
            panel's first interview.
        died : str, optional
            An R expression that is true at the wave which learns of a death. The state is then ``"dead"``.
        death_time : str, optional
            A column that dates each death on the clock, where that is known. A death with no date ends its
            row when that wave's interview would have been.
        traced_until : str or time, optional
            The time up to which every death is known: a column on the clock, or one value of the panel's
            time. Those not known to have died then end with a row to ``"alive"``.

        Returns
        -------
        pandas.DataFrame
            The id, the ``wave`` that closes the row (missing if none does), ``start``, ``stop``, ``from``,
            ``to``, and the other columns as they were at ``start``. If people can die, ``death_dated`` marks
            the rows that end on the date of a death.

        Examples
        --------
        >>> import ipcsurv as ip
        >>> long = {"id": [1, 1, 1, 2, 2], "wave": [1, 2, 3, 1, 2], "job": ["no", "no", "yes", "yes", "no"]}
        >>> ip.SurveyPanel(long, id="id", wave="wave").moves("job")
           id  wave  start  stop from   to  job
        0   1     2    1.0   2.0   no   no   no
        1   1     3    2.0   3.0   no  yes   no
        2   2     2    1.0   2.0  yes   no  yes
        """
        return state_moves(self._tables, state, clock, died, death_time, traced_until)

    def seam_test(
        self,
        spells: Any,
        *,
        begin: str | tuple[str, str],
        end: str | tuple[str, str],
        event: str | list[str] | None = None,
        censored: Any = None,
        width: float = 1,
        design: Any = None,
        dropout: Any = None,
        variance: Any = None,
        unknown_month: str | None = None,
        same_period: float | None = None,
        random_state: Seed = None,
    ) -> TestResult:
        """Test whether reported endings heap at the seams, where one interview's period meets the next.

        This is a log-rank test of time at a seam against other time, so it allows for the hazard's change
        with duration.

        Parameters
        ----------
        spells, begin, end, event, censored, unknown_month, same_period, random_state
            As for :meth:`split`.
        width : float
            How far a seam reaches on each side of an interview, in the unit of duration. On whole months, 1
            takes in endings in the month of the interview and the next.
        design, dropout, variance : optional
            As for an estimator.

        Returns
        -------
        TestResult
            Its ``table`` has the ``endings`` at the seams and elsewhere, their weighted ``share``, and the
            ``expected_share``.
        """
        frame = as_frame(spells, "spells")
        given = SpellColumns(
            begin, end, event, censored, None, Inexact(unknown_month, same_period, random_state)
        )
        tables = self._tables.for_spells(frame, given, None)
        doubtful = [name for name in frame.columns if event is None and str(name).lower() in USUAL_OUTCOMES]
        return seam_test(tables, tables.split(frame, given, None, doubtful), width, design, dropout, variance)


def _read(data: Any, name: str = "The survey's file") -> pd.DataFrame:
    frame = read(data) if isinstance(data, str | os.PathLike) else as_frame(data)
    if not len(frame):
        raise InputError(f"{name} has no rows.")
    return frame


def _listed_waves(waves: Any, time: Any) -> pd.Index | None:
    """Return the waves that the user listed, or gave times to."""
    if waves is None and isinstance(time, Mapping):
        labels = distinct_labels(time, "time")
        return labels[file_order(labels, time, None)]
    return None if waves is None else distinct_labels(waves, "waves")
