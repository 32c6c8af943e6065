"""The model for loss to follow-up, whose fitted chances give the inverse-probability weights."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ipcsurv._checks import check_count, check_number
from ipcsurv._options import Model
from ipcsurv._warn import keeping_warnings
from ipcsurv.dropout import _diagnostics, _summary, _term_tests
from ipcsurv.dropout._covariates import LazyTable
from ipcsurv.dropout._plots import plot_balance, plot_weights
from ipcsurv.dropout._process import DropoutProcess
from ipcsurv.dropout._state import DropoutState, dropout_state, fit_state
from ipcsurv.exceptions import InputError, IpcsurvWarning
from ipcsurv.report import Summary, TestResult, labelled
from ipcsurv.tables import as_frame, column_name, file_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class DropoutModel(Model):
    """Binary regressions for the chance of being lost at each wave of a panel.

    Pass the fitted model to an estimator's ``fit(dropout=...)``. Each analysis row is then weighted by one
    over the person's chance of being seen at that wave. The chance is 1 before a person's first row and is
    unchanged by a wave with no losses. From a person's loss on, the weight is zero, unless they rejoin.

    Parameters
    ----------
    formula : str or dict
        An R formula whose left side is 1 for a loss, such as ``"dropout ~ age + jstat"``, or a dict of
        them by wave. Covariates must be known before the wave.
    id, wave : str
        The columns that name the person and the wave, here and in the analysis rows.
    returners : {"drop", "bridge", "rejoin"}
        How people who miss a wave and come back count. :meth:`SurveyPanel.dropout` makes the table for each.
        ``"drop"`` loses them at the first miss. With ``"bridge"``, the next interview covers the gap: a row
        follows each interview, and only a last one is followed by a loss. That assumes that coming back
        does not depend on what happened in the gap. With ``"rejoin"``, the gap is unseen: everyone has a row
        at every wave, the left side marks each miss, and those who missed the wave before have their own
        model.
    of : {"histories", "interviews"}
        What the weights are for: spells, or the answers given at each interview. For ``"interviews"`` the
        table is that of ``"rejoin"``, whatever ``returners`` says of the spells, and those who answered at a
        wave stand for everyone in scope then.
    method : {"likelihood", "balance"}
        ``"balance"`` fits the logit so that, at each wave, the weighted means of the terms among those seen
        equal those of everyone at risk. It leaves less bias if the model is wrong. Fitted with the design,
        it is the augmented estimator, and the better choice when the weights vary widely.
    numerator : str, optional
        A formula such as ``"~ sex"``, which stabilises the weights: they are multiplied by the chance of
        staying under this model. That suits an analysis that conditions on its variables. Any other, such as
        an average or a Fine-Gray model, is given the unstabilised weights.
    pooled : bool
        Fit one model to all the waves that have losses, instead of one to each.
    link : {"logit", "probit", "cloglog"}
        The link for the chance of being lost.
    max_weight : float, optional
        A cap on the dropout weights, which trades bias for variance.
    spells : {"auto", "split", "whole"}
        Whether the analysis rows are cut at the interviews, or each holds a whole spell. The two are weighted
        differently. By default a fit tells from the rows, and warns if they leave it in doubt.
    waves : list, optional
        The wave labels in time order, if they are text whose order cannot be told.
    context : dict, optional
        Functions and constants for the formula.
    not_fielded : str, optional
        A column that is true in the rows of waves in which the person was not to be interviewed. Those rows
        are in no model, and leave the person's weight as it was.

    Attributes
    ----------
    coef_, se_ : pandas.DataFrame
        Coefficients and standard errors, waves by terms. A pooled model has the one row ``"pooled"``.
        As in R's ``glm``, the standard errors take people as independent, unless ``fit`` has a design.
    results_ : dict
        Unweighted likelihood fits as statsmodels GLM results, by wave, made when first asked for.
    n_ : int
        The number of rows at risk.
    warnings_ : list of str
        What the fit warned of.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> panel = ip.datasets.jobless_panel()
    >>> dropout = ip.DropoutModel("dropout ~ age + jstat", id="id", wave="wave").fit(panel.waves)
    >>> dropout.coef_["age"].round(2).tolist()
    [-0.07, -0.07, -0.07, -0.07, -0.08]
    """

    elimination_: pd.DataFrame

    def __init__(
        self,
        formula: str | Mapping[Any, str],
        *,
        id: str,
        wave: str,
        returners: str = "drop",
        of: str = "histories",
        method: str = "likelihood",
        numerator: str | None = None,
        pooled: bool = False,
        link: str = "logit",
        max_weight: float | None = None,
        spells: str = "auto",
        waves: Any = None,
        context: Mapping[str, Any] | None = None,
        not_fielded: str | None = None,
    ) -> None:
        self.formula = formula
        self.id = id
        self.wave = wave
        self.returners = returners
        self.of = of
        self.method = method
        self.numerator = numerator
        self.pooled = pooled
        self.link = link
        self.max_weight = max_weight
        self.spells = spells
        self.waves = waves
        self.context = context
        self.not_fielded = not_fielded

    def fit(self, data: Any, *, design: Any = None) -> Self:
        """Fit the models, and return the estimator.

        Parameters
        ----------
        data : DataFrame
            A row for each person and wave at risk of loss.
        design : SurveyDesign or ReplicateDesign, optional
            Weight the fits by this design, and take their standard errors from it. That matters if the design
            weights predict dropout beyond the covariates. By default the fits are unweighted.
        """
        self._forget()
        kept: list[str] = []
        with keeping_warnings(kept):
            # The copy keeps later edits of the user's table out of the diagnostics.
            table = data if isinstance(data, LazyTable) else as_frame(data).copy()
            self._state = fit_state(self.get_params(), table, design)
        self.n_, self.warnings_ = int(self._state.process.follow_up.asked.sum()), kept
        return self

    @property
    def _process(self) -> DropoutProcess:
        return dropout_state(self).process

    @property
    def _labels(self) -> dict[str, str]:
        return file_labels(self._state.table.data)

    @cached_property
    def coef_(self) -> pd.DataFrame:
        return self._by_wave([fit.coefficients() for fit in dropout_state(self).fits])

    @cached_property
    def se_(self) -> pd.DataFrame:
        return self._by_wave([self._state.std_errors(fit) for fit in dropout_state(self).fits])

    @cached_property
    def results_(self) -> dict[Any, Any]:
        if not dropout_state(self).is_likelihood:
            raise AttributeError(
                "results_ holds unweighted likelihood fits, and these are balanced or design-weighted. "
                "Use coef_, se_ or summary()."
            )
        return {fit.label: _summary.as_statsmodels(self._state, fit) for fit in self._state.fits}

    def _by_wave(self, values: list[Any]) -> pd.DataFrame:
        fits = self._state.fits
        lines = [dict(zip(fit.covariates.names, v, strict=True)) for fit, v in zip(fits, values, strict=True)]
        index = pd.Index([fit.label for fit in fits], name="wave")
        return pd.DataFrame(lines, index=index).rename_axis(columns="term")

    def weights(self, rows: Any = None) -> pd.DataFrame:
        """Return the dropout weights.

        Parameters
        ----------
        rows : table, optional
            Analysis rows, with the id and wave columns. The default is the dropout table.

        Returns
        -------
        pandas.DataFrame
            A row for each of the table's, under the same index: the id and wave, ``weight`` and ``capped``.
            For the dropout table it also has ``p_lost``, the fitted chance of being lost at that wave, and
            ``p_seen``, the product of one minus those chances so far. Both are missing after a final loss.
            If people rejoin, ``p_seen`` is the chance of the person's own path of answers and misses. These
            are the weights of spells cut at the interviews; a fit weights whole spells in its own way.
        """
        process, table = self._process, self._state.table
        frame = table.data if rows is None else as_frame(rows, "rows")
        id = column_name(frame, table.keys[0], "id", "the rows")
        wave = column_name(frame, table.keys[1], "wave", "the rows")
        cells = process.locate(frame[id], frame[wave], np.ones(len(frame), dtype=bool))
        columns = {}
        if rows is None:
            chances = np.full((2, len(frame)), np.nan)
            chances[:, process.follow_up.source] = process.loss_chance, process.seen_chance
            columns = {"p_lost": chances[0], "p_seen": chances[1]}
        columns |= {"weight": process.cell_weights[cells], "capped": process.cell_capped[cells]}
        result = frame[[id, wave]].assign(**columns)
        return (
            result
            if rows is not None or table.not_fielded is None
            else result[(frame[table.not_fielded] != 1).to_numpy()]
        )

    def summary(self) -> Summary:
        """Return the coefficients of each model, with the retention and the weights by wave."""
        return _summary.summarise(dropout_state(self), self.warnings_)

    def anova(self) -> pd.DataFrame:
        """Test each term, given the others, within each wave and across all of them.

        Returns
        -------
        pandas.DataFrame
            By ``wave`` and ``term``: Wald's ``statistic``, ``df`` and ``p_value``. The wave ``"all"`` tests
            that the term is zero at every wave. With a design the statistic is F, on ``df_denominator``.

        Examples
        --------
        >>> import ipcsurv as ip
        >>> waves = ip.datasets.jobless_panel().waves
        >>> dropout = ip.DropoutModel("dropout ~ age + sex", id="id", wave="wave").fit(waves)
        >>> dropout.anova().loc["all", "df"].to_dict()
        {'age': 5, 'sex': 5}
        """
        return _term_tests.anova(self._with_models())

    def backward(self, alpha: float = 0.05, keep: str | Sequence[str] = ()) -> Self:
        """Drop the weakest term of each wave's model, again and again, until all are significant.

        A term stays while an interaction holds it. Later standard errors take the chosen models as given.

        Parameters
        ----------
        alpha : float
            A term is dropped if the p-value of its Wald test is above this.
        keep : str or list of str
            Terms that stay whatever their tests say. Keep those that predict the spells.

        Returns
        -------
        DropoutModel
            A new fitted model, with a formula for each wave unless it is pooled. Its ``elimination_`` lists
            the terms dropped, by ``wave`` and ``step``, with their tests.

        Examples
        --------
        >>> import ipcsurv as ip
        >>> waves = ip.datasets.jobless_panel().waves
        >>> full = ip.DropoutModel("dropout ~ age + sex", id="id", wave="wave", pooled=True)
        >>> full.fit(waves).backward().formula
        'dropout ~ age'
        """
        state, alpha = self._with_models(), check_number("alpha", alpha, 0, 1)
        # Only the last model's troubles matter to the user.
        with warnings.catch_warnings(action="ignore", category=IpcsurvWarning):
            options, steps = _term_tests.eliminate(state, alpha, keep)
        chosen = type(self)(**options).fit(state.table.source or state.table.data, design=state.design)
        chosen.elimination_ = steps
        return chosen

    def retention(self) -> pd.DataFrame:
        """Count who was at risk, lost and seen at each wave.

        Returns
        -------
        pandas.DataFrame
            By wave: ``at_risk``, of whom ``joined`` have their first row there, ``lost``, ``seen``,
            ``loss_rate``, and ``retention``, the share of the original people who remain. Each cohort
            is followed from its own first wave, and counts only while it is in the field. If people
            rejoin, ``lost`` counts each miss, and ``retention`` is the share who answered. If gaps are
            bridged, only those interviewed at the wave before are at risk, ``seen`` counts those of them
            who answer at this wave or later, and ``retention`` is the share not yet lost for good.
        """
        return _diagnostics.retention(self._state.process.follow_up)

    def weight_summary(self) -> pd.DataFrame:
        """Describe the dropout weights of those seen at each wave.

        Returns
        -------
        pandas.DataFrame
            By wave: the number ``seen``, Kish's effective sample size ``effective_n``, the weights' mean
            and quantiles, and how many were ``capped``. Design weights play no part.
        """
        return _diagnostics.weight_summary(self._process)

    def deciles_of_risk(self, groups: int = 10) -> pd.DataFrame:
        """Compare the losses seen with those expected, in groups of the fitted chance.

        Parameters
        ----------
        groups : int
            The number of groups for each model. Equal chances stay together, so there may be fewer.

        Returns
        -------
        pandas.DataFrame
            By ``wave`` and ``group``: its ``max_chance``, and the numbers ``at_risk``, ``lost`` and
            ``expected``.
        """
        return _diagnostics.deciles_of_risk(self._with_models(), _check_groups(groups))

    def hosmer_lemeshow(self, groups: int = 10) -> TestResult:
        """Test the fit of the models by the Hosmer-Lemeshow statistic, taking people as independent.

        Parameters
        ----------
        groups : int
            The number of groups for each model, as in :meth:`deciles_of_risk`.

        Returns
        -------
        TestResult
            The sum over the waves, with each wave's own test in ``table``. A model that fits every group
            exactly, such as ``~ 1``, has no test.
        """
        return _diagnostics.hosmer_lemeshow(self._with_models(), _check_groups(groups))

    def balance(self, covariates: str | None = None, *, products: bool = False) -> pd.DataFrame:
        """Compare the covariates of those seen at each wave with all at risk then, with and without weights.

        Parameters
        ----------
        covariates : str, optional
            A formula such as ``"~ sex + I(age^2)"``, on the dropout table. The default is the models' own
            terms; terms that they leave out are the harder test. Each uses the people in whom it is known.
        products : bool
            Add the square of each number, and the product of each two terms. Numbers are first centred on
            the wave's mean. A large difference in one suggests that the model needs it.

        Returns
        -------
        pandas.DataFrame
            By ``wave`` and ``term``: the ``target``, which is the mean of all at risk under the previous
            wave's weights; the ``unweighted`` and ``weighted`` means of those seen; and their distances from
            the target in its standard deviations, ``smd_unweighted`` and ``smd_weighted``. All use the
            design weights if the fits did, and none is stabilised.
        """
        if covariates is not None and not (isinstance(covariates, str) and covariates.lstrip()[:1] == "~"):
            raise InputError(f"covariates must be a formula such as '~ age + sex', not {covariates!r}.")
        return _diagnostics.balance(self._with_models(), covariates, products)

    @labelled
    def plot(self, ax: "Axes | None" = None, *, label: object = None) -> "Axes":
        """Draw the weights of those seen at each wave, and return the axes.

        Each box spans the quartiles and its whiskers the 1st to 99th percentile. Dots are the rest. A
        second model drawn on the same axes stands beside the first, and ``label`` names each in a legend.
        """
        process = self._process
        weights = _diagnostics.weights_seen(process)
        return plot_weights(process.follow_up.order.labels, weights, process.max_weight, ax, label)

    @labelled
    def plot_balance(
        self,
        ax: "Axes | None" = None,
        *,
        covariates: str | None = None,
        products: bool = False,
        label: object = None,
    ) -> "Axes":
        """Draw the standardised differences of :meth:`balance` by term and wave, and return the axes.

        A second model drawn on the same axes adds its weighted differences, and ``label`` names each.
        """
        table = self.balance(covariates, products=products)
        if not len(table):
            raise InputError("The models have no covariates to plot. Name some, as in covariates='~ age'.")
        return plot_balance(table, ax, label)

    def _with_models(self) -> DropoutState:
        if not dropout_state(self).fits:
            raise InputError("There is no model to check: no wave has both people lost and people seen.")
        return self._state

    def _describe_fit(self) -> str:
        return _summary.describe_data(self._state)


def _check_groups(groups: Any) -> int:
    return check_count("groups", groups, low=3, high=10_000)
