"""Tables and drawing that several families share."""

from ipcsurv.report._effects import Effects, check_ratios
from ipcsurv.report._figure_labels import figure_labels, labelled
from ipcsurv.report._format import interval_texts, number_column, p_text
from ipcsurv.report._notes import journal_p
from ipcsurv.report._plot_curves import Curve, add_legend, add_risk_table, plot_curves
from ipcsurv.report._plot_estimates import entry, plot_effects, plot_forest, plot_standard_errors, ratio_scale
from ipcsurv.report._plot_table import plot_table
from ipcsurv.report._publication import Page
from ipcsurv.report._record import (
    RESULT_COLUMNS,
    Record,
    Result,
    carrying,
    is_count,
    recorded,
    recording,
    records_in,
)
from ipcsurv.report._sheet import Cell, Row, Sheet, relabelled
from ipcsurv.report._style import COLOURS, GREY, LINE_POINTS, MARKERS, axes, legend_above, line_style, plain
from ipcsurv.report._summary import Summary
from ipcsurv.report._test_result import TestResult

__all__ = [
    "COLOURS",
    "GREY",
    "LINE_POINTS",
    "MARKERS",
    "RESULT_COLUMNS",
    "Cell",
    "Curve",
    "Effects",
    "Page",
    "Record",
    "Result",
    "Row",
    "Sheet",
    "Summary",
    "TestResult",
    "add_legend",
    "add_risk_table",
    "axes",
    "carrying",
    "check_ratios",
    "entry",
    "figure_labels",
    "interval_texts",
    "is_count",
    "journal_p",
    "labelled",
    "legend_above",
    "line_style",
    "number_column",
    "p_text",
    "plain",
    "plot_curves",
    "plot_effects",
    "plot_forest",
    "plot_standard_errors",
    "plot_table",
    "ratio_scale",
    "recorded",
    "recording",
    "records_in",
    "relabelled",
]
