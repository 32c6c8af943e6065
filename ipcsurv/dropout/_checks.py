"""The diagnostics of a fitted dropout model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ipcsurv._checks import check_count
from ipcsurv._options import Options
from ipcsurv.dropout import _diagnostics
from ipcsurv.dropout._plots import plot_balance, plot_weights
from ipcsurv.dropout._process import DropoutProcess
from ipcsurv.dropout._wave_fits import Table, WaveFit
from ipcsurv.exceptions import InputError
from ipcsurv.report._test_result import TestResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class DropoutChecks(Options):
    """The half of ``DropoutModel`` that asks whether the weights can be trusted."""

    _process: DropoutProcess
    _table: Table
    _fits: list[WaveFit]
    _max_weight: float | None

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
