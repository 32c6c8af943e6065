"""From a survey's file to waves, spells and analysis rows."""

from ipcsurv.panel._changes import Timeline, merge_changes
from ipcsurv.panel._endings import label_text
from ipcsurv.panel._plot_timeline import plot_timeline
from ipcsurv.panel._row_checks import SortedRows, check_rows, ended_rows, surv_columns
from ipcsurv.panel._sizes import check_cut
from ipcsurv.panel._split import split_spells
from ipcsurv.panel._states import episodes_from_states, spells_from_states
from ipcsurv.panel._survey_panel import SurveyPanel
from ipcsurv.panel._take import take, take_or

__all__ = [
    "SortedRows",
    "SurveyPanel",
    "Timeline",
    "check_cut",
    "check_rows",
    "ended_rows",
    "episodes_from_states",
    "label_text",
    "merge_changes",
    "plot_timeline",
    "spells_from_states",
    "split_spells",
    "surv_columns",
    "take",
    "take_or",
]
