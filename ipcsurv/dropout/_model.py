"""The model for loss to follow-up, whose fitted chances give the inverse-probability weights."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import special

from ipcsurv import _options, _sklearn
from ipcsurv._checks import check_count, check_number, check_option, count, few
from ipcsurv._pickling import versioned
from ipcsurv._warn import keeping_warnings
from ipcsurv.dropout import _diagnostics
from ipcsurv.dropout._binary_regression import LINKS
from ipcsurv.dropout._follow_up import read_follow_up
from ipcsurv.dropout._plots import plot_balance, plot_weights
from ipcsurv.dropout._process import DropoutProcess
from ipcsurv.dropout._wave_fits import Table, WaveFit, fit_waves, read_outcome, warn_of_small_chances
from ipcsurv.exceptions import InputError
from ipcsurv.report._summary import Summary
from ipcsurv.report._test_result import TestResult
from ipcsurv.tables._frames import as_frame, column_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_R_HEADINGS = {
    "estimate": "coef",
    "std_error": "se(coef)",
    "statistic": "z",
    "p_value": "Pr(>|z|)",
}


@versioned
class DropoutModel:
    """Binary regressions for the chance of being lost at each wave of a panel.

    Pass the fitted model to an estimator's ``fit(dropout=...)``. Each analysis row is then weighted by one
    over the person's chance of being seen at that wave. The chance is 1 before a person's first row and is
    unchanged by a wave with no losses. From a person's first loss on, the weight is zero.

    Parameters
    ----------
    formula : str or dict
        An R formula whose left side is 1 for a loss, such as ``"dropout ~ age + jstat"``, or a dict of
        them by wave. Covariates must be known before the wave.
    id, wave : str
        The columns that name the person and the wave, here and in the analysis rows.
    pooled : bool
        Fit one model to all the waves that have losses, instead of one to each.
    link : {"logit", "probit", "cloglog"}
        The link for the chance of being lost.
    max_weight : float, optional
        A cap on the dropout weights, which trades bias for variance.
    waves : list, optional
        The wave labels in time order, if they are text whose order cannot be told.
    context : dict, optional
        Functions and constants for the formula.

    Attributes
    ----------
    coef_, se_ : pandas.DataFrame
        Coefficients and standard errors, waves by terms. A pooled model has the one row ``"pooled"``.
        As in R's ``glm``, the standard errors take people as independent.
    results_ : dict
        The same fits as statsmodels GLM results, by wave. They are made when first asked for.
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

    __signature__ = _options.ConstructorSignature()
    __repr__ = _options.show
    get_params = _options.get_params
    set_params = _options.set_params
    _check_fitted = _options.check_fitted
    __sklearn_is_fitted__ = _options.is_fitted
    __sklearn_tags__ = _sklearn.tags
    get_metadata_routing = _sklearn.get_metadata_routing
    set_fit_request = _sklearn.set_fit_request
    set_score_request = _sklearn.set_score_request

    def __new__(cls, *args: Any, **options: Any) -> Self:
        _options.check_names(cls, options)
        return super().__new__(cls)

    def __init__(
        self,
        formula: str | Mapping[Any, str],
        *,
        id: str,
        wave: str,
        pooled: bool = False,
        link: str = "logit",
        max_weight: float | None = None,
        waves: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.id = id
        self.wave = wave
        self.pooled = pooled
        self.link = link
        self.max_weight = max_weight
        self.waves = waves
        self.context = context

    def fit(self, data: Any) -> Self:
        """Fit the models, unweighted, to a table with a row for each person and wave at risk of loss."""
        _options.forget(self)
        cap = self._check_options()
        # The copy keeps later edits of the user's table out of the diagnostics.
        frame = as_frame(data).copy()
        if not len(frame):
            raise InputError("The dropout table has no rows.")
        id = column_name(frame, self.id, "id", "the dropout table")
        wave = column_name(frame, self.wave, "wave", "the dropout table")
        by_wave = self.formula if isinstance(self.formula, Mapping) else {None: self.formula}
        kept: list[str] = []
        with keeping_warnings(kept):
            outcome, name = read_outcome(list(by_wave.values()), frame, self.context)
            follow_up = read_follow_up(frame[id], frame[wave], outcome, name, self.waves)
            table = Table(frame, follow_up, (id, wave), self.context)
            fits = fit_waves(table, self.formula, self.pooled, self.link)
            process = DropoutProcess(follow_up, [fit.block for fit in fits], cap, self._describe(by_wave))
            warn_of_small_chances(process)
        self._table, self._fits, self._process, self._max_weight = table, fits, process, cap
        self.n_, self.warnings_ = len(follow_up.person), kept
        return self

    def _check_options(self) -> float | None:
        check_option("link", self.link, LINKS)
        check_option("pooled", self.pooled, (False, True))
        if self.pooled and isinstance(self.formula, Mapping):
            raise InputError("pooled=True fits one model, so give one formula, not a dict of them.")
        return None if self.max_weight is None else check_number("max_weight", self.max_weight, low=1.0)

    def _describe(self, by_wave: Mapping[Any, str]) -> str:
        formulas = "; ".join(text if wave is None else f"{wave}: {text}" for wave, text in by_wave.items())
        cap = "" if self.max_weight is None else f", weights capped at {self.max_weight:g}"
        return f"{formulas} ({self.link}, {'pooled' if self.pooled else 'by wave'}{cap})"

    @cached_property
    def coef_(self) -> pd.DataFrame:
        self._check_fitted()
        return self._by_wave([fit.coefficients() for fit in self._fits])

    @cached_property
    def se_(self) -> pd.DataFrame:
        self._check_fitted()
        return self._by_wave([fit.std_errors() for fit in self._fits])

    @cached_property
    def results_(self) -> dict[Any, Any]:
        self._check_fitted()
        return {fit.label: self._statsmodels(fit) for fit in self._fits}

    def _by_wave(self, values: list[Any]) -> pd.DataFrame:
        lines = [
            dict(zip(f.covariates.names, v, strict=True)) for f, v in zip(self._fits, values, strict=True)
        ]
        index = pd.Index([fit.label for fit in self._fits], name="wave")
        return pd.DataFrame(lines, index=index).rename_axis(columns="term")

    def _statsmodels(self, fit: WaveFit) -> Any:
        from statsmodels.genmod import families, generalized_linear_model

        model, kept = fit.block.model, fit.basis.kept
        index = self._table.data.index[self._table.follow_up.source[fit.block.rows]]
        x = pd.DataFrame(fit.covariates.x, index, fit.covariates.names).loc[:, kept]
        links = {"logit": families.links.Logit, "probit": families.links.Probit}
        family = families.Binomial(links.get(model.link, families.links.CLogLog)())
        y = pd.Series(model.y.astype(float), index, name="lost")
        glm = generalized_linear_model.GLM(y, x, family, offset=model.offset if model.offset.any() else None)
        # fit() has already reported separation, by term.
        with warnings.catch_warnings(action="ignore"):
            return glm.fit(start_params=fit.coefficients()[kept])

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
            ``p_seen``, the product of one minus those chances so far. Both are missing after a first loss.
        """
        self._check_fitted()
        process, frame = self._process, self._table.data if rows is None else as_frame(rows, "rows")
        id = column_name(frame, self._table.keys[0], "id", "the rows")
        wave = column_name(frame, self._table.keys[1], "wave", "the rows")
        cells = process.locate(frame[id], frame[wave], np.ones(len(frame), dtype=bool))
        columns = {}
        if rows is None:
            chances = np.full((2, len(frame)), np.nan)
            chances[:, process.follow_up.source] = process.loss_chance, process.seen_chance
            columns = {"p_lost": chances[0], "p_seen": chances[1]}
        columns |= {"weight": process.cell_weights[cells], "capped": process.cell_capped[cells]}
        return frame[[id, wave]].assign(**columns)

    def summary(self) -> Summary:
        """Return the coefficients of each model, with the retention and the weights by wave."""
        retention = self.retention()
        keys = [(fit.label, name) for fit in self._fits for name in fit.covariates.names]
        table = pd.DataFrame(index=pd.MultiIndex.from_tuples(keys, names=["wave", "term"]))
        table["estimate"] = np.concatenate([[], *(fit.coefficients() for fit in self._fits)])
        table["std_error"] = np.concatenate([[], *(fit.std_errors() for fit in self._fits)])
        table["statistic"] = table["estimate"] / table["std_error"]
        table["p_value"] = 2.0 * special.ndtr(-np.abs(table["statistic"]))
        weights = self.weight_summary()[["effective_n", "median", "max", "capped"]]
        weights = weights.rename(columns={"median": "median_weight", "max": "max_weight"})
        by_wave = retention[["at_risk", "lost", "retention"]].join(weights.round({"effective_n": 0}))
        if self._max_weight is None:
            by_wave = by_wave.drop(columns="capped")
        notes = ["The standard errors are those of an unweighted fit that takes people as independent."]
        quiet = retention.index[retention["lost"] == 0]
        if len(quiet):
            notes.append(f"No one is lost at wave {few(quiet)}, so no model uses those rows.")
        return Summary(
            "Dropout model: the chance of being lost",
            table,
            facts={"Model": self._process.description, "Data": self._describe_fit()},
            shown=table.rename(columns=_R_HEADINGS),
            sections={"Retention and weights": by_wave},
            notes=notes,
            warnings=self.warnings_,
        )

    def retention(self) -> pd.DataFrame:
        """Count who was at risk, lost and seen at each wave.

        Returns
        -------
        pandas.DataFrame
            By wave: ``at_risk``, of whom ``joined`` have their first row there, ``lost``, ``seen``,
            ``loss_rate``, and ``retention``, the share of the original people who remain. Each cohort
            is followed from its own first wave, and counts only while it is in the field.
        """
        self._check_fitted()
        return _diagnostics.retention(self._process)

    def weight_summary(self) -> pd.DataFrame:
        """Describe the dropout weights of those seen at each wave.

        Returns
        -------
        pandas.DataFrame
            By wave: the number ``seen``, Kish's effective sample size ``effective_n``, the weights' mean
            and quantiles, and how many were ``capped``. Design weights play no part.
        """
        self._check_fitted()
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
        tables = {fit.label: _diagnostics.risk_groups(*self._risks(fit, groups)) for fit in self._models()}
        return pd.concat(tables, names=["wave"]).reset_index("wave").reset_index(drop=True)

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
        tests = {
            fit.label: _diagnostics.hosmer_lemeshow(*self._risks(fit, groups), len(fit.block.coefficients))
            for fit in self._models()
        }
        table = pd.DataFrame(tests.values(), pd.Index(list(tests), name="wave"), ["statistic", "df"])
        table["p_value"] = special.chdtrc(table["df"], table["statistic"])
        statistic, df = float(table["statistic"].sum(min_count=1)), int(table["df"].sum())
        p_value = float(special.chdtrc(df, statistic))
        name = "Hosmer-Lemeshow test of the dropout models"
        return TestResult(name=name, statistic=statistic, df=df, p_value=p_value, table=table)

    def balance(self, covariates: str | None = None) -> pd.DataFrame:
        """Compare the covariates of those seen at each wave with all at risk then, with and without weights.

        Parameters
        ----------
        covariates : str, optional
            A formula such as ``"~ sex + I(age^2)"``, on the dropout table. The default is the models' own
            terms; terms that they leave out are the harder test.

        Returns
        -------
        pandas.DataFrame
            By ``wave`` and ``term``: the ``target``, which is the mean of all at risk under the previous
            wave's weights; the ``unweighted`` and ``weighted`` means of those seen; and their distances from
            the target in its standard deviations, ``smd_unweighted`` and ``smd_weighted``.
        """
        models = [fit.covariates for fit in self._models()]
        if covariates is not None:
            if not isinstance(covariates, str) or not covariates.lstrip().startswith("~"):
                raise InputError(f"covariates must be a formula such as '~ age + sex', not {covariates!r}.")
            models = list(self._table.covariates(covariates, [model.rows for model in models]))
        tables = []
        for model in models:
            waves = self._process.follow_up.wave[model.rows]
            for wave in np.unique(waves):
                own = waves == wave
                tables.append(_diagnostics.balance(self._process, model.rows[own], model.x[own], model.names))
        return pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the weights of those seen at each wave, and return the axes.

        Each box spans the quartiles and its whiskers the 1st to 99th percentile. Dots are the rest.
        """
        self._check_fitted()
        labels = self._process.follow_up.order.labels
        return plot_weights(labels, _diagnostics.weights_seen(self._process), self._max_weight, ax)

    def plot_balance(self, ax: "Axes | None" = None, *, covariates: str | None = None) -> "Axes":
        """Draw the standardised differences of :meth:`balance` by term and wave, and return the axes."""
        table = self.balance(covariates)
        if not len(table):
            raise InputError("The models have no covariates to plot. Name some, as in covariates='~ age'.")
        return plot_balance(table, ax)

    def _models(self) -> list[WaveFit]:
        self._check_fitted()
        if not self._fits:
            raise InputError("There is no model to check: no wave has both people lost and people seen.")
        return self._fits

    def _risks(self, fit: WaveFit, groups: Any) -> tuple[Any, Any, int]:
        groups = check_count("groups", groups, low=3, high=10_000)
        return self._process.loss_chance[fit.block.rows], fit.block.model.y, groups

    def _describe_fit(self) -> str:
        table = self._process.follow_up
        unused = f" ({table.n_after_loss:,} more after a loss, left out)" * (table.n_after_loss > 0)
        return (
            f"{count(len(table.ids), 'person', 'people')}, {count(len(table.order.labels), 'wave')}, "
            f"{count(self.n_, 'row')} at risk{unused}, {table.lost.sum():,} lost"
        )
