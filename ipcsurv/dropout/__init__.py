"""The dropout model: its weights, their derivatives, and checks of them."""

from ipcsurv.dropout._covariates import LazyTable
from ipcsurv.dropout._derived import Joined
from ipcsurv.dropout._follow_up import FollowUp
from ipcsurv.dropout._model import DropoutModel
from ipcsurv.dropout._moves import among_survivors, rows_of_deaths, weigh_moves
from ipcsurv.dropout._placement import Placement, followed_to, of_cells, place_rows
from ipcsurv.dropout._process import CellWeights, DropoutProcess, weights_behind
from ipcsurv.dropout._spells import Weighting, are_pieces, weigh_whole_spells
from ipcsurv.dropout._state import DropoutState, dropout_state, people_in_design
from ipcsurv.dropout._suitability import (
    check_effect,
    check_later_answers,
    check_rule,
    check_waves,
    lacks_returners,
    lacks_the_absent,
    partly_fielded,
)
from ipcsurv.dropout._tilt import check_tiltable, outcome_by_wave, tilted
from ipcsurv.dropout._wave_order import distinct_labels, order_waves

__all__ = [
    "CellWeights",
    "DropoutModel",
    "DropoutProcess",
    "DropoutState",
    "FollowUp",
    "Joined",
    "LazyTable",
    "Placement",
    "Weighting",
    "among_survivors",
    "are_pieces",
    "check_effect",
    "check_later_answers",
    "check_rule",
    "check_tiltable",
    "check_waves",
    "distinct_labels",
    "dropout_state",
    "followed_to",
    "lacks_returners",
    "lacks_the_absent",
    "of_cells",
    "order_waves",
    "outcome_by_wave",
    "partly_fielded",
    "people_in_design",
    "place_rows",
    "rows_of_deaths",
    "tilted",
    "weigh_moves",
    "weigh_whole_spells",
    "weights_behind",
]
