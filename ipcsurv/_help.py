"""The help on arguments and attributes that many estimators and functions share."""

import inspect
import re
import textwrap
from typing import TypeVar

Documented = TypeVar("Documented")

_SHARED = """
variance : str or engine
    How standard errors are found. The default, ``"auto"``, suits the data: the model's own errors for
    independent rows, a sandwich for weights or ``cluster()``, the design's errors for a design, and with a
    dropout model errors that allow for its estimation. Other choices include ``"model"``, ``"robust"``,
    ``"jackknife"`` and ``"bootstrap"``. ``False`` gives the estimates alone.
conf_level : float
    The level of the confidence intervals.
df : float or "effective", optional
    The degrees of freedom of intervals and tests. By default they are the design's PSUs less its strata,
    and with no design the normal distribution is used. With ``"effective"``, each estimate and Wald test
    has its own, which are fewer if it rests on a few PSUs. Use that with fewer than about 50 PSUs.
context : dict, optional
    Functions and constants that the formula may use.
conf_type : {"log-log", "log", "plain", "logit", "arcsin"}
    The scale on which the interval of a probability is made.
band : {"pointwise", "simultaneous"}
    Whether each interval holds for its own time, or all of a curve's hold together.
data : DataFrame, optional
    The analysis rows: pandas, polars or pyarrow. By default, the design's own table.
design : SurveyDesign or ReplicateDesign, optional
    The sample design, linked to the rows by its ``id``.
dropout : DropoutModel, optional
    A fitted dropout model. Each row's weight is divided by the chance that its person was still seen in its
    wave.
weights : str or array, optional
    Sampling weights. Their scale matters only to totals and design effects.
freq_weights : str or array, optional
    Whole numbers: how many cases each row stands for.
subset : str or array of bool, optional
    An R expression, or a mask. People outside it stay in the design.
by : str or list of str, optional
    Columns, or a formula such as ``"~ I(age > 50)"``, whose groups are the domains.
wave : optional
    Estimate for the people in scope at this wave. Rows that have a wave, as ``panel.interviews`` do, are
    cut down to it. With one row a person, those who answered it take its dropout weights.
deff : bool or "replace"
    Add the design effect: the variance over that from a simple random sample of as many cases. That sample
    is drawn without replacement, unless ``deff="replace"`` or the weights do not add up to a population.
coef_ : Series
    The coefficients.
se_ : Series
    Their standard errors.
cov_ : DataFrame
    Their covariance matrix.
loglik_ : float
    The log-likelihood at the estimates.
converged_ : bool
    Whether the fit converged.
n_ : int
    The number of rows used.
n_events_ : int
    The number of events in them.
df_ : float
    The degrees of freedom used.
warnings_ : list of str
    What the fit warned of.
"""
_ENTRIES = {name: entry for entry, name in re.findall(r"^((\w+) : .*(?:\n .*)+)", _SHARED, re.MULTILINE)}
_BARE_NAMES = re.compile(r"^( *)(\w+(?:, \w+)*)$", re.MULTILINE)


def shared_help(item: Documented) -> Documented:
    """Write the shared entries into a docstring, wherever a line holds only their names.

    Any text under such a line is added to the last of its entries.
    """

    def entries(line: re.Match[str]) -> str:
        names = line[2].split(", ")
        if not set(names) <= set(_ENTRIES):
            return line[0]
        return textwrap.indent("\n".join(_ENTRIES[name] for name in names), line[1])

    if item.__doc__:
        item.__doc__ = _BARE_NAMES.sub(entries, inspect.cleandoc(item.__doc__))
    return item
