"""The dropout model: its weights, their derivatives, and checks of them."""

from ipcsurv.dropout._analysis_rows import weigh_pieces, weigh_whole_spells
from ipcsurv.dropout._model import DropoutModel
from ipcsurv.dropout._placement import place_rows
from ipcsurv.dropout._process import CellWeights
from ipcsurv.dropout._state import DropoutState, dropout_state, people_in_design
from ipcsurv.dropout._suitability import check_effect, check_numerator
from ipcsurv.dropout._tilt import check_tiltable, outcome_by_wave, tilted
from ipcsurv.dropout._wave_order import distinct_labels, order_waves
from ipcsurv.dropout._whole_or_split import are_pieces

__all__ = [
    "CellWeights",
    "DropoutModel",
    "DropoutState",
    "are_pieces",
    "check_effect",
    "check_numerator",
    "check_tiltable",
    "distinct_labels",
    "dropout_state",
    "order_waves",
    "outcome_by_wave",
    "people_in_design",
    "place_rows",
    "tilted",
    "weigh_pieces",
    "weigh_whole_spells",
]
