"""The results of a simulation study."""

import numpy as np
import pandas as pd

from ipcsurv._checks import count, few
from ipcsurv._pickling import versioned
from ipcsurv.exceptions import InputError
from ipcsurv.report import Summary
from ipcsurv.simulate._results import VALUES


@versioned
class Study:
    """The results of :func:`run_study`. The constructor is private.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each quantity, with those of these columns that the analysis allows.

        - ``n``: the samples that gave an estimate or a p-value. The other columns are over these.
        - ``truth``, ``mean``: the means of the true value and of the estimate.
        - ``bias``, ``sd``, ``rmse``: the mean, standard deviation and root mean square of the estimate less
          the truth. With no truth, ``sd`` is that of the estimate.
        - ``mean_std_error``: the mean of the standard errors that are not missing.
        - ``coverage``: the share of intervals that hold the truth. A missing limit counts as a miss.
        - ``rejection``: the share of p-values at or below ``alpha``.
        - ``bias_mc_error``, ``coverage_mc_error``, ``rejection_mc_error``: Monte Carlo standard errors.
    results : pandas.DataFrame
        What the analysis returned, stacked, with the number of each ``sample``.
    failures, warnings : pandas.DataFrame
        The ``sample``, ``seed``, ``type`` and ``message`` of each failure and of each warning.
    seeds : list of int
        ``generate(random_state=seeds[k])`` draws sample ``k`` again.
    """

    def __init__(
        self,
        results: pd.DataFrame,
        seeds: list[int],
        failures: pd.DataFrame,
        warnings: pd.DataFrame,
        *,
        alpha: float,
    ) -> None:
        if not len(results):
            raise InputError("The analysis returned no rows for any sample, so there is nothing to measure.")
        keys = [name for name in results.columns if name != "sample" and name not in VALUES]
        if (repeated := results.duplicated(["sample", *keys])).any():
            raise InputError(
                f"{count(repeated.sum(), 'row')} of the results cannot be told from earlier ones by "
                f"{few(keys) or 'any column'}. Add a column that names each quantity."
            )
        self.results = results[["sample", *keys, *(name for name in VALUES if name in results)]]
        self.seeds, self.failures, self.warnings, self._alpha = seeds, failures, warnings, alpha
        self.table, self._gaps = _measure(self.results, keys, alpha)

    def summary(self) -> Summary:
        """Return the table, headed by the counts of samples, for printing or export."""
        facts = {"Samples": f"{len(self.seeds):,}, of which {len(self.failures):,} failed"}
        if "rejection" in self.table:
            facts["Level of tests"] = f"{self._alpha:g}"
        hidden = [name for name in self.table if name.endswith("_mc_error") or name == "mean"]
        shown = self.table.drop(columns=hidden if "bias" in self.table else [])
        return Summary("Simulation study", self.table, facts=facts, shown=shown, notes=self._notes())

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def _notes(self) -> list[str]:
        """Say what went wrong, or is missing."""
        notes = []
        for verb, name in (("failed", "failures"), ("gave warnings", "warnings")):
            if len(problems := getattr(self, name)):
                kind, message = problems.iloc[0][["type", "message"]]
                first = f"{kind}: {message.rstrip('.')}"
                notes.append(f"{problems['sample'].nunique():,} {verb}; see .{name}. The first was {first}.")
        if short := (self.table["n"] < len(self.seeds) - len(self.failures)).sum():
            notes.append(
                f"Some gave no value for {count(short, 'quantity', 'quantities')}; see the column n."
            )
        if self._gaps:
            notes.append(f"A standard error, limit or truth is missing for {count(self._gaps, 'estimate')}.")
        return notes


def _measure(results: pd.DataFrame, keys: list[str], alpha: float) -> tuple[pd.DataFrame, int]:
    """Return the table of measures, and the number of estimates that lack what their fellows have."""
    values = results.reindex(columns=list(VALUES))
    quantity = [results[key] for key in keys] or [pd.Series("value", results.index)]

    def grouped(rows: pd.Series | pd.DataFrame) -> "pd.api.typing.DataFrameGroupBy":
        return rows.groupby(quantity, sort=False, dropna=False, observed=True)

    given = values["estimate"].notna() | values["p_value"].notna()
    values = values.where(given, axis=0)
    offered = grouped(values.notna()).transform("any")
    truth, estimate = values["truth"], values["estimate"]
    error, covered = estimate - truth, (values["conf_low"] <= truth) & (truth <= values["conf_high"])
    rows = {
        "truth": truth,
        "mean": estimate,
        "bias": error,
        "sd": error.where(offered["truth"], estimate),
        "rmse": error**2,
        "mean_std_error": values["std_error"],
        "coverage": (1.0 * covered).where(truth.notna() & (offered["conf_low"] | offered["conf_high"])),
        "rejection": (1.0 * (values["p_value"] <= alpha)).where(values["p_value"].notna()),
    }
    groups = grouped(pd.DataFrame(rows))
    table, spread, n = groups.mean(), groups.std(), groups.count()
    table["sd"], table["rmse"] = spread["sd"], np.sqrt(table["rmse"])
    for name in ("bias", "coverage", "rejection"):
        table.insert(table.columns.get_loc(name) + 1, f"{name}_mc_error", spread[name] / np.sqrt(n[name]))
    table = table.dropna(axis=1, how="all")
    table.insert(0, "n", grouped(given).sum().to_numpy())
    gaps = (offered & values.isna()).drop(columns="p_value").any(axis=1) & estimate.notna()
    return table, int(gaps.sum())
