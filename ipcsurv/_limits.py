"""Every limit on the size of a request, from which the list in docs/limits.rst is made.

Each limit suits 4 GB of memory. To add one, give it a line here and a request in tests/large_requests.py,
pass it to ``check_size``, and run ``python -m tests.test_limits`` to write the manual's list again.
"""
# ruff: noqa: RUF001

from dataclasses import dataclass

from ipcsurv._memory import grown

_MILLION = 1_000_000


@dataclass(eq=False)
class Limit:
    """A limit, in the manual's words. One with a ``ceiling`` grows with the memory, as far as that."""

    where: str
    what: str
    value: int
    ceiling: int | None = None

    @property
    def most(self) -> int:
        """The limit on this machine."""
        return self.value if self.ceiling is None else grown(self.value, self.ceiling)


def _millions(where: str, what: str, value: int, ceiling: int | None = None) -> Limit:
    return Limit(where, what, value * _MILLION, ceiling and ceiling * _MILLION)


MAX_CHARACTERS = Limit("Formulas", "Characters, also in a hypothesis", 20_000)
MAX_NESTING = Limit("Formulas", "Levels of brackets", 50)
MAX_TERMS = Limit("Formulas", "Variables, and terms", 2_000)
MAX_COLUMNS = Limit("Formulas", "Columns of the design matrix", 5_000)
MAX_DESIGN_CELLS = _millions("Formulas", "Its cells, if up to nine copies fit in memory", 500)
MAX_VECTOR = Limit("Formulas", "Length of ``c()``, ``seq()`` or ``a:b``", 10_000)
MAX_SPLINE_DF = Limit("Formulas", "A spline's ``df``", 200)
MAX_DEGREE = Limit("Formulas", "Degree of a polynomial; levels with polynomial contrasts", 20)
MAX_CAUSES = Limit("Formulas", "Competing causes", 100)

MAX_BOOTSTRAP = _millions("Designs", "Bootstrap replicates", 1)
MAX_SUPPLIED_REPLICATES = _millions("Designs", "People × supplied replicates", 120, 250)
MAX_WRITTEN_REPLICATES = _millions("Designs", "People × replicates in ``replicate_weights()``", 250)
MAX_CALIBRATION = _millions("Designs", "People × calibration totals", 40, 100)

# The first's ceiling is that of a table with no columns, and rises with them.
MAX_CUT_CELLS = _millions("Panels", "Rows after cutting or merging × (columns + 12)", 250, 2_400)
MAX_PANEL_GRID = _millions("Panels", "People × waves, if few people share a wave", 30, 200)
MAX_SPELL_WAVES = _millions("Panels", "Spells × waves", 1_000)
# A curve's variance holds one table of rows by terms, and several of people by terms.
MAX_DROPOUT_ROWS = _millions("Panels", "Rows × dropout terms", 120, 250)
MAX_DROPOUT_PEOPLE = _millions("Panels", "People × dropout terms", 40, 250)

MAX_TABLE_ROWS = _millions("Reports", "Rows of a table, or of ``r.finegray``", 20)
MAX_COVARIANCES = _millions("Reports", "Cells of a covariance matrix", 25)
MAX_SURVEY_VALUES = _millions("Reports", "Rows × variables in a survey table", 25, 500)
MAX_ROW_VALUES = _millions("Reports", "Rows × groups, products or pseudo-values", 100)
MAX_DERIVATIVES = _millions("Reports", "Estimates × coefficients", 100)
MAX_STANDARDIZED = _millions("Reports", "Rows × columns or estimates in ``standardize``", 100)
MAX_EFFECTS = _millions("Reports", "Values × coefficients in ``effect``", 20)
MAX_WIDE_PREDICTIONS = _millions("Reports", "Rows to predict × coefficients, if over 100", 25, 1_000)
MAX_INFLUENCE = _millions("Reports", "Rows × estimates, if influence values are written out", 200)
MAX_CROSSTAB = _millions("Reports", "Cells of a cross-table", 1)
MAX_TESTED_CELLS = Limit("Reports", "Its cells, to test independence", 2_500)

MAX_CURVE_GROUPS = Limit("Curves", "Groups in Gray's test or a density", 100)
MAX_GRAY_CELLS = _millions("Curves", "Event times × groups in Gray's test", 10)
MAX_PAIRS = Limit("Curves", "Pairwise tests", 5_000)
MAX_LIFE_TABLE = _millions("Curves", "Groups × intervals² in a life table", 20)
MAX_TIME_CELLS = _millions("Curves", "Times × event times or cuts, in areas, smoothing and ``rates``", 50)
MAX_ROW_TIMES = _millions("Curves", "Rows × times, in contrasts or with ``tt()``", 2_000)

MAX_EFRON_EVENTS = _millions("CoxPH", "Events, with Efron's ties", 50)
MAX_COX_SCORES = _millions("CoxPH", "Rows × levels of a large factor, for residuals or curves", 50, 500)
MAX_FRAILTY_CURVES = _millions("CoxPH", "Rows × times in curves with a frailty", 40, 600)

MAX_SCALES = Limit("Parametric models", "Strata of ``AFT``", 1_000)
MAX_KNOTS = Limit("Parametric models", "Knots", 30)
MAX_CUTS = Limit("Parametric models", "Cuts", 10_000)
MAX_PIECES = _millions("Parametric models", "Strata × pieces", 10)
MAX_BASELINE = Limit("Parametric models", "Parameters of smooth baselines, also in discrete time", 2_000)
MAX_PARAMETRIC_CELLS = _millions("Parametric models", "Rows or predictions × parameters", 200)

MAX_SCORES = _millions("GLM, discrete time and multi-state models", "Rows × coefficients", 100, 250)

MAX_PERIODS = _millions("DiscreteHazard", "Periods × strata", 5)
MAX_PERIODS_AT_RISK = _millions("DiscreteHazard", "Rows × periods at risk", 200)
MAX_PERIOD_SCORES = _millions("DiscreteHazard", "The same, for design-based curves", 50)
MAX_PERIOD_CELLS = _millions(
    "DiscreteHazard", "The same × (columns + 4), with ``t``, several exits or ``(1 | id)``", 60, 300
)

MAX_STATES = Limit("Multi-state", "States", 30)
MAX_STATE_STEPS = _millions("Multi-state", "Event times × states²", 10)
MAX_PATH_CELLS = _millions("Multi-state", "Predictions × event times × states²", 60)

MAX_INTERVIEW_STATES = Limit("IntervalMultiState", "States", 12)
MAX_MOVE_COLUMNS = Limit("IntervalMultiState", "Moves × columns", 1_000)
# The series for a step's probabilities grows with this.
MAX_MOVES_A_STEP = Limit("IntervalMultiState", "Moves expected of one person in a step", 200)
MAX_STEPS_A_ROW = Limit("IntervalMultiState", "Steps in a row", 500)
MAX_STEPS = _millions("IntervalMultiState", "Steps in all rows", 20)
MAX_STEP_CELLS = _millions("IntervalMultiState", "Those × columns", 80, 400)
MAX_PREDICTED_STEPS = Limit("IntervalMultiState", "Steps in a prediction", 10_000)
MAX_PERSON_STEPS = _millions("IntervalMultiState", "Those × distinct people", 5)

MAX_AXIS_CELLS = Limit("Densities", "Cells along an axis", 20_000)
MAX_KERNEL_CELLS = _millions("Densities", "Those × cells within eight bandwidths", 80, 400)
MAX_GRID_CELLS = Limit("Densities", "Cells in the grid", 250_000)
MAX_KAPPAS = Limit("Densities", "Values of ``kappa`` × groups", 500)

MAX_TRIGGERING_CUTS = Limit("TriggeringModel", "Cuts", 9)
MAX_TRIGGERING_PREDICTIONS = _millions("TriggeringModel", "Predictions", 2)

MAX_AUXILIARY_SAMPLE = Limit("ModelBasedCDF", "Units in the sample", 50_000)
MAX_POPULATIONS = Limit("ModelBasedCDF", "Bootstrap populations", 100_000)
MAX_BOOTSTRAP_CURVES = Limit("ModelBasedCDF", "Bootstrap samples", 125_000, 25 * _MILLION)

MAX_SIMULATED = _millions("Simulation", "People in a panel; samples in a study", 10)

LIMITS = {name: limit for name, limit in dict(globals()).items() if isinstance(limit, Limit)}
