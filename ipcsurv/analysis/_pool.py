"""One answer from fits to several imputed files."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, count, few
from ipcsurv._pickling import versioned
from ipcsurv._warn import keeping_warnings, warn
from ipcsurv.analysis import _rubin
from ipcsurv.analysis._fit_record import Estimates, FitRecord
from ipcsurv.analysis._interval_scales import SCALES
from ipcsurv.analysis._pooled_tables import pooled_estimates, pooled_test, pooled_tests
from ipcsurv.analysis._saved_fit import SavedFit, record_of
from ipcsurv.exceptions import InputError, VarianceError
from ipcsurv.inference import Estimator
from ipcsurv.models.descriptive import TableOne, without_repeats
from ipcsurv.regression import is_testable
from ipcsurv.report import (
    RESULT_COLUMNS,
    Page,
    Result,
    Summary,
    TestResult,
    labelled,
    plot_effects,
    plot_table,
    recording,
)
from ipcsurv.tables import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pool(
    fits: Iterable[Any], report: Callable[[Any], Any] | None = None, *, scale: str | None = None
) -> "Pooled | TestResult":
    """Combine one analysis of several imputed files by Rubin's rules.

    Estimates are pooled on the scale of their intervals, with Barnard and Rubin's degrees of freedom.

    Parameters
    ----------
    fits : list
        The same estimator, fitted to each imputed file. Fit the dropout model to each file too, if it uses
        an imputed variable. Saved fits will do, and so will each file's summary, table or test.
    report : function, optional
        Gives a table or a test from one fit, as ``lambda fit: fit.survival(52)`` does. By default, a
        regression's coefficients.
    scale : {"linear", "positive", "log-log", "log", "plain", "logit", "arcsin", "cloglog"}, optional
        The scale to pool on, for a table that you build yourself. ``"positive"`` is the log of a rate or a
        ratio, and those after it are for probabilities. A report's own table knows its scale.

    Returns
    -------
    Pooled or TestResult
        A test gives a test, by the rule of Li, Meng, Raghunathan and Rubin (1991). For coefficients,
        :meth:`Pooled.wald_test` is more exact.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> files = [{"t": [1, 2, 3, 4, 5], "x": [2, 0, x, 1, 0]} for x in (0, 1, 3)]
    >>> fits = [ip.CoxPH("Surv(t) ~ x").fit(file) for file in files]
    >>> ip.pool(fits).table[["estimate", "std_error", "fmi"]].round(2)
          estimate  std_error   fmi
    term
    x         0.89        1.0  0.36
    """
    listed = _listed(fits, report)
    check_option("scale", scale, (None, *SCALES))
    records = [record_of(fit) for fit in listed if isinstance(fit, Estimator | SavedFit)]
    pages = [each._page for each in listed if isinstance(each, Summary)]
    analyses = [_analysis(record) for record in records]
    _check_alike(analyses or [{"titles": page.title, "formulas": _formula(page.facts)} for page in pages])
    if (
        report is None
        and records
        and (records[0].coefficients is None or records[0].coefficients.table.empty)
    ):
        raise InputError(
            f"{records[0].estimator} has no coefficients. Say what to pool, as in "
            "report=lambda fit: fit.survival([26, 52])."
        )
    files: list[Estimates] = []
    if report is None:
        found = [record.coefficients for record in records] or map(Estimates.of_summary, listed)
        files = [each for each in found if each is not None]
    given = [each.table for each in files] if records and files else listed
    reports = [_read(each, report) for each in given]
    warned = [record.warnings for record in records] + [page.warnings for page in pages]
    said = list(dict.fromkeys(text for texts in warned for text in texts))
    with keeping_warnings(said):
        if records:
            _question_unimputed([r.n for r in records], [r.incomplete for r in records])
        elif pages and isinstance(reports[0], Result) and "n_missing" not in reports[0].counts:
            _question_unimputed([_rows_used(page) for page in pages], [0] * len(pages))
        elif isinstance(reports[0], Result):
            _question_unimputed(*([_total(each, name) for each in reports] for name in ("n", "n_missing")))
        if isinstance(reports[0], TestResult):
            return pooled_test(reports)
        table, rule = _pooled_table(reports, records, scale)
        if files and records:
            _question_bases(records)
        parts: dict[str, Any] = {"notes": _notes(table, len(listed))}
        parts |= _as_laid_out(pages, table, scale) if report is None else {}
    title, facts, labels = _head(records, pages)
    summary = Summary(
        f"{title}, pooled",
        table,
        facts=facts | {"Pooled": f"{count(len(listed), 'imputed file')}, by {rule}"},
        warnings=said,
        effects={"": replace(files[0].effects, table=table)} if files and records else None,
        labels=labels,
        **parts,
    )
    return Pooled(summary, files)


def _as_laid_out(pages: list[Page], table: pd.DataFrame, scale: str | None) -> dict[str, Any]:
    """Return what makes a pooled survey table read as each file's does."""
    layouts = [page.layout for page in pages if isinstance(page.layout, TableOne)]
    if not layouts or len(layouts) < len(pages):
        return {"shown": without_repeats(table)}
    whole = pooled_estimates([Result.of(each.whole) for each in layouts], [np.inf] * len(pages), 0.95, scale)
    sizes = np.mean([each.sizes for each in layouts], axis=0).round().astype(int).tolist()
    layout = replace(layouts[0], whole=whole, sizes=sizes)
    notes = [note for note in pages[0].notes if all(note in page.notes for page in pages)]
    notes.append("Figures other than means, percentages and p-values are averages over the files.")
    return {"layout": layout, "shown": layout.printed(Labels.read(None, pages[0].labels)), "notes": notes}


def _head(records: list[FitRecord], pages: list[Page]) -> tuple[str, dict[str, str], Mapping[str, str]]:
    """Return the title, what is true of the analysis of every file, and the variable labels."""
    heads = [dict(page.facts) for page in pages] + [
        {"Formula": each.formula, "Used": count(each.n, "row"), **each.weighting, "Variance": each.variance}
        for each in records
    ]
    if not heads:
        return "Estimates", {}, {}
    first = records[0] if records else pages[0]
    alike = [name for name in heads[0] if all(head.get(name) == heads[0][name] for head in heads)]
    return first.title, {name: heads[0][name] for name in alike if name != "Intervals"}, first.labels


def _listed(fits: Any, report: Any) -> list[Any]:
    listed = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Iterable) else []
    kinds: list[Any] = [Estimator | SavedFit, Summary, *[TestResult, pd.DataFrame] * (report is None)]
    if len(listed) < 2 or not any(all(isinstance(each, kind) for each in listed) for kind in kinds):
        raise InputError(
            "pool() needs a list of at least two fitted estimators, one for each imputed file. With no "
            "report, it also takes the files' summaries, their tables of estimates or their tests."
        )
    if len(set(map(id, listed))) < len(listed):
        raise InputError(
            "The list holds one estimator more than once, and each fit() replaced the one before. "
            "Make a new estimator for each file: [ip.CoxPH(formula).fit(file) for file in files]."
        )
    if report is not None and not callable(report):
        raise InputError(f"report must be a function such as lambda fit: fit.survival(52), not {report!r}.")
    return listed


def _formula(facts: Mapping[str, str]) -> str:
    return "".join(str(facts.get("Formula")).split())


def _analysis(record: FitRecord) -> dict[str, Any]:
    return {
        "estimators": record.estimator,
        "formulas": "".join(record.formula.split()),
        "confidence levels": record.level,
        "kinds of weights": ", ".join(sorted(record.weighting)).lower() or "none",
        **{f"values of {name}": value for name, value in record.options.items()},
    }


def _check_alike(analyses: list[dict[str, Any]]) -> None:
    for what in analyses[0] if analyses else ():
        # An option that a saved fit's release lacked has no say.
        if len(values := dict.fromkeys(each[what] for each in analyses if what in each)) > 1:
            raise InputError(
                f"The fits have different {what}: {few(values)}. Rubin's rules need one "
                "analysis of each imputed file. To set models side by side, use compare_fits()."
            )


def _read(item: Any, report: Callable[[Any], Any] | None) -> Any:
    """Return one file's test, or its table with the records of all that the report made on the way."""
    with recording() as made:
        found = item if report is None else report(item)
    table = found.table if isinstance(found, Summary) else found
    if isinstance(table, TestResult):
        return table
    columns = set(table.columns) if isinstance(table, pd.DataFrame) else set()
    if not (columns >= set(RESULT_COLUMNS) or columns >= {"statistic", "df", "p_value"}):
        raise InputError(
            "report must give a test, or a table with estimate, std_error, conf_low and conf_high. "
            "Return the report whole, and choose its columns after pooling."
        )
    return Result.of(table, made)


def _pooled_table(
    results: list[Result], records: list[FitRecord], scale: str | None
) -> tuple[pd.DataFrame, str]:
    """Return the pooled table, and the rule that made it."""
    first = results[0].table
    if set(first.columns) >= set(RESULT_COLUMNS):
        df = [record.df for record in records] or [np.inf] * len(results)
        table = pooled_estimates(results, df, records[0].level if records else 0.95, scale)
        names = dict.fromkeys(SCALES[str(record.scale)].name for record in Result.of(table).records)
        rule = f"Rubin's rules, on {' or '.join(names)} scale"
    else:
        table, rule = pooled_tests(results), "the tests' statistics, combined"
    if all(result.table.equals(first) for result in results[1:]):
        warn(
            "Every file gives the same answer, so the imputation adds no uncertainty. If it should, "
            "draw the values at random: IterativeImputer needs sample_posterior=True and a seed for "
            "each file."
        )
    return table, rule


def _total(result: Result, name: str) -> int:
    return int(result.table[name].sum()) if name in result.counts else 0


def _rows_used(page: Page) -> int:
    """Read the count that a summary's head gives. One that a user built has none."""
    size = str(page.facts.get("Used")).split(" ")[0].replace(",", "")
    return int(size) if size.isdecimal() else 0


def _question_unimputed(used: Sequence[int], incomplete: Sequence[int]) -> None:
    """Warn of a file that lacks values which the others have, whether its fit or the user left the rows out.

    An imputed subset or date changes the rows too, but in every file, and by amounts that are alike.
    """
    sizes, gaps = np.array(used), np.array(incomplete)
    k = int(gaps.argmax() if np.ptp(gaps) else sizes.argmin())
    others, other_gaps = np.delete(sizes, k), np.delete(gaps, k)
    more, fewer = gaps[k] - other_gaps.max(), others.min() - sizes[k]
    # The fewer the other files, the less their likeness says.
    if more > (2 * np.ptp(other_gaps) + 1 if np.ptp(others) else 0):
        fault = f"has missing values in {count(int(more), 'more row')}"
    elif fewer > 5 * np.ptp(others) + 0.2 * others.min() / len(others) ** 2:
        fault = f"has {count(int(fewer), 'row')} fewer"
    else:
        return
    warn(
        f"File {k + 1} {fault} than any other, so it may not be an imputed one. Leave out the original data, "
        "which mice and Stata store as imputation 0."
    )


def _question_bases(records: list[FitRecord]) -> None:
    first, *others = (record.bases for record in records)
    if moved := [name for name, knots in first.items() if any(each.get(name) != knots for each in others)]:
        warn(
            f"The knots or polynomials of {few(moved)} come from each file's own values, so a "
            "coefficient means something else in each, and the pooled ones mislead. Fix them with "
            "knots= and Boundary.knots=, or raw = TRUE. Or pool fit.effect(..., at=, reference=)."
        )


def _notes(table: pd.DataFrame, n_files: int) -> list[str]:
    if "fmi" not in table:
        return []
    needed = int(100 * np.nan_to_num(table["fmi"].max()))
    advice = f"For results that repeat, impute about {needed} files: one for each 1% of fmi."
    return ["fmi is the fraction of information that is missing.", *[advice] * (needed > n_files)]


@versioned
class Pooled:
    """A report, combined over imputed files. It comes from :func:`pool`; the constructor is private.

    Attributes
    ----------
    table : pandas.DataFrame
        The report's table, with the degrees of freedom ``df`` and ``fmi``, the fraction of the information
        that is missing. Its counts are averages over the files.
    warnings_ : list of str
        What the fits and the pooling warned of.
    """

    def __init__(self, summary: Summary, files: Sequence[Estimates]) -> None:
        self._summary, self._files, self._labels = summary, files, summary._page.labels
        self.table, self.warnings_ = summary.table, list(summary.warnings)

    def __repr__(self) -> str:
        return repr(self._summary)

    def _repr_html_(self) -> str:
        return self._summary.to_html()

    def summary(self) -> Summary:
        """Return the pooled table, with what was fitted and how."""
        return self._summary

    def vcov(self) -> pd.DataFrame:
        """Return the coefficients' total covariance, within and between the files."""
        files = self._each_file()
        between = np.atleast_2d(np.cov([file.table["estimate"] for file in files], rowvar=False))
        return sum(file.covariance for file in files) / len(files) + between * (1 + 1 / len(files))

    def contrast(self, contrasts: Any, *, exponentiate: bool = False) -> pd.DataFrame:
        """Pool sums and differences of the coefficients, given as in :meth:`CoxPH.contrast`."""
        files = self._each_file()
        results = [Result.of(file.contrast(contrasts, exponentiate)) for file in files]
        return pooled_estimates(results, [file.df for file in files], files[0].effects.conf_level, None)

    def wald_test(self, hypothesis: Any) -> TestResult:
        """Test linear constraints on the coefficients, given as in :meth:`CoxPH.wald_test`.

        The rule is that of Li, Raghunathan and Rubin (1991).
        """
        files = self._each_file()
        name, matrix, null, _ = files[0].hypothesis(hypothesis)
        if (unknown := matrix.any(axis=0) & self.table["std_error"].isna().to_numpy()).any():
            raise InputError(f"{few(files[0].table.index[unknown])} has no test in some file. Leave it out.")
        estimates, covariances = map(np.array, zip(*(file.combine(matrix) for file in files), strict=True))
        df = float(np.mean([file.joint_df(matrix) for file in files]))
        if not is_testable(covariances.mean(axis=0), df):
            raise VarianceError(f"There are too few PSUs or events to test {len(null)} things. Test fewer.")
        test = _rubin.wald(estimates - null, covariances, df)
        return TestResult(name=f"Pooled {name}", distribution="F", p_value=test.p_value, **vars(test))

    @labelled
    def plot(
        self, ax: "Axes | None" = None, *, label: str | None = None, reference_rows: bool | None = None
    ) -> "Axes":
        """Draw the pooled curves with their bands, or else each estimate with its interval."""
        if "estimate" not in self.table:
            raise InputError("Tests have no estimates to plot. Pool a report that has them.")
        if effects := self._summary._page.effects:
            return plot_effects(effects[""], ax, label, reference_rows)
        return plot_table(self.table, ax, label, "Pooled estimate")

    def _each_file(self) -> Sequence[Estimates]:
        if not self._files:
            raise InputError(
                "This is for coefficients, or means and the like. Call pool(fits) with no report."
            )
        return self._files
