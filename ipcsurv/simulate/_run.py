"""Running an analysis on many simulated samples."""

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_count, check_number, count, seed_sequence
from ipcsurv._limits import MAX_SIMULATED
from ipcsurv._parallel import run_tasks
from ipcsurv._types import Seed
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.simulate._results import Record, read_results
from ipcsurv.simulate._study import Study

_PATIENCE = 20
# The warning filters belong to the process, so threads must take turns to record warnings.
_FILTERS = threading.RLock()


def run_study(
    generate: Callable[..., Any],
    analyse: Callable[[Any], Any],
    *,
    n_samples: int = 1000,
    alpha: float = 0.05,
    random_state: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Analyse many simulated samples, and measure bias, spread, coverage and rejection rates.

    Parameters
    ----------
    generate : function
        Called as ``generate(random_state=seed)``, with a whole number, to draw one sample. Set any other
        options with :func:`functools.partial`.
    analyse : function
        Takes a sample. It returns a table with a row for each quantity, such as ``fit.survival(times)`` or
        ``fit.summary().table``, to which it has added a column ``truth``. The study reads ``truth``,
        ``estimate``, ``std_error``, ``conf_low``, ``conf_high`` and ``p_value``, where they are present. The
        other columns, but for a test's statistic and degrees of freedom, name the quantity with the index, so
        they must be the same in every sample. A test, a Series of estimates or one number will do too, and a
        dict of any of these compares several methods.
    n_samples : int
        The number of samples. A longer study with the same seed begins with the same samples.
    alpha : float
        The level at which a p-value rejects.
    random_state : int, numpy.random.Generator or None
        The seed. One seed gives the same numbers for any ``n_jobs`` and any joblib backend.
    n_jobs : int or None
        The number of joblib workers, or -1 for every core. With several, each analysis runs in series. Use
        processes: threads take turns, so that each warning is put down to the right sample.
    progress : bool or None
        Show a progress bar. ``None`` shows one after two seconds, on a terminal or in a notebook.

    Returns
    -------
    Study

    Notes
    -----
    A sample fails if its analysis raises a ``ValueError``, as all of this package's refusals are, or an
    ``ArithmeticError``. Failures and warnings are kept on the study, and one warning counts them. Any other
    error stops the study, and so does the failure of all the first 20 samples.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> def unweighted(panel):
    ...     fit = ip.AFT("Surv(end, ended) ~ x1", dist="gaussian").fit(panel.spells)
    ...     return fit.summary().table.assign(truth=panel.true_coef)
    >>> study = run_study(ip.simulate.milestone_panel, unweighted, n_samples=20, random_state=0)
    >>> bool(study.table.loc["(Intercept)", "bias"] < -0.5)
    True
    """
    for name, function in {"generate": generate, "analyse": analyse}.items():
        if not callable(function):
            raise InputError(f"{name} must be a function, not {type(function).__name__}. Pass it uncalled.")
    n_samples = check_count("n_samples", n_samples, low=2, high=MAX_SIMULATED.most)
    alpha = check_number("alpha", alpha, 0, 1)
    # Dropping a bit lets the seeds sit in a table's signed integers.
    seeds = (seed_sequence(random_state).generate_state(n_samples, np.uint64) >> np.uint64(1)).tolist()

    records: list[Record] = []
    failures, warned = [], []
    outcomes = run_tasks(
        _one_sample, (generate, analyse), seeds, n_jobs=n_jobs, progress=progress, label="samples"
    )
    for sample, (seed, outcome) in enumerate(zip(seeds, outcomes, strict=True)):
        records += [{"sample": sample, **record} for record in outcome.records]
        warned += [(sample, seed, *warning) for warning in outcome.warnings]
        if outcome.failure is not None:
            failures.append((sample, seed, *outcome.failure))
        if len(failures) == sample + 1 == min(_PATIENCE, n_samples):
            raise InputError(
                f"The first {len(failures)} samples all failed. To see where, run "
                f"analyse(generate(random_state={seeds[0]})), which raised {': '.join(failures[0][2:])}"
            )

    columns = ["sample", "seed", "type", "message"]
    problems = (pd.DataFrame(rows, columns=columns) for rows in (failures, warned))
    study = Study(pd.DataFrame(records), seeds, *problems, alpha=alpha)
    if notes := study._notes():
        warn(f"Of {count(n_samples, 'sample')}: {' '.join(notes)}")
    return study


@dataclass
class _Outcome:
    """What came of one sample. A failure or a warning is the name of its type, and its text."""

    records: list[Record] = field(default_factory=list)
    failure: tuple[str, str] | None = None
    warnings: list[tuple[str, str]] = field(default_factory=list)


def _one_sample(functions: tuple[Callable[..., Any], Callable[[Any], Any]], seed: int) -> _Outcome:
    (generate, analyse), outcome = functions, _Outcome()
    with _FILTERS, warnings.catch_warnings(record=True, action="always") as caught:
        sample = generate(random_state=seed)
        try:
            result = analyse(sample)
        except (ValueError, ArithmeticError) as error:
            outcome.failure = type(error).__name__, str(error)
        else:
            outcome.records = read_results(result)
    outcome.warnings = list(dict.fromkeys((w.category.__name__, str(w.message)) for w in caught))
    return outcome
