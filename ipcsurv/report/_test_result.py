"""The result of a hypothesis test."""

import sys
from dataclasses import dataclass, field
from math import inf
from typing import Any

import pandas as pd

from ipcsurv._pickling import versioned
from ipcsurv.report._format import p_text
from ipcsurv.report._summary import Summary


@versioned
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TestResult:
    """A hypothesis test. Tests come from a fit's methods; the constructor is private.

    Attributes
    ----------
    name : str
        What was tested.
    statistic : float
        The test statistic, on the scale of ``distribution``.
    distribution : str
        ``"chi-squared"``, ``"F"``, ``"z"``, ``"t"`` or ``"Rao-Scott"``. F has Korn and Graubard's adjustment.
        Rao and Scott's statistic is a likelihood ratio over its mean design effect.
    df : float
        The degrees of freedom: the numerator's for F, and infinite for z.
    df_denominator : float or None
        The denominator's degrees of freedom for F, and for Rao and Scott's test under a design.
    p_value : float
        The p-value. One too small for a float is given as 2.2e-308, never as zero.
    estimate, std_error : float, pandas.Series or None
        What was compared with its null value, and its standard error, where the test has them.
    table : pandas.DataFrame or None
        The detail, by term or by group, where the test has any.
    engine : str or None
        The variance engine used.
    """

    __test__ = False  # for users' pytest, which would collect a class of this name

    name: str
    statistic: float
    df: float
    p_value: float
    distribution: str = "chi-squared"
    df_denominator: float | None = None
    estimate: Any = None
    std_error: Any = None
    table: pd.DataFrame | None = field(default=None)
    engine: str | None = None
    _remark: str = ""

    def __post_init__(self) -> None:
        if self.p_value == 0:
            object.__setattr__(self, "p_value", sys.float_info.min)

    def _line(self) -> str:
        df = "" if self.distribution == "z" else f" on {round(self.df, 2):g} df"
        if self.df_denominator is not None:
            df = f" on {round(self.df, 2):g} and {round(self.df_denominator, 2):g} df"
        p, statistic = p_text(self.p_value), f"{self.statistic:.4g}".replace("nan", "NA")
        line = f"{self.distribution} = {statistic}{df}, p {'< ' + p[1:] if p[0] == '<' else '= ' + p}"
        spent = self.distribution == "F" and self.df > 2 and (self.df_denominator or 0) < 2
        return line + " (too few PSUs for so many terms, so it has little power)" * spent + self._remark

    def summary(self) -> Summary:
        """Return the test as a summary. The methods that export a test are those of its summary."""
        table = self.table
        if table is None and isinstance(self.estimate, pd.Series):
            table = pd.DataFrame({"estimate": self.estimate, "std_error": self.std_error})
        elif table is None and self.estimate is not None:
            table = pd.DataFrame({"estimate": [self.estimate], "std_error": [self.std_error]})
        facts = {"Variance": self.engine} if self.engine else {}
        shown = pd.DataFrame() if table is None else None
        if table is None:
            names = ("distribution", "statistic", "df", "df_denominator", "p_value")
            table = pd.DataFrame(
                [{name: v for name in names if (v := getattr(self, name)) not in (None, inf)}]
            )
        return Summary(self.name, table, facts=facts, shown=shown, finding=self._line())

    def to_frame(self, **options: Any) -> pd.DataFrame:
        """Return the test's table, as :meth:`Summary.to_frame` does."""
        return self.summary().to_frame(**options)

    def to_markdown(self, **options: Any) -> str:
        """Return the test as Markdown, with the options of :meth:`Summary.to_markdown`."""
        return self.summary().to_markdown(**options)

    def to_html(self, **options: Any) -> str:
        """Return the test as HTML for a paper."""
        return self.summary().to_html(title=options.pop("title", None), **options)

    def to_latex(self, **options: Any) -> str:
        """Return the test as LaTeX for a paper."""
        return self.summary().to_latex(title=options.pop("title", None), **options)

    def to_excel(self, path: Any, **options: Any) -> None:
        """Write the test to an ``.xlsx`` file."""
        self.summary().to_excel(path, **options)

    def to_docx(self, path: Any, **options: Any) -> None:
        """Write the test to a Word file."""
        self.summary().to_docx(path, **options)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()
