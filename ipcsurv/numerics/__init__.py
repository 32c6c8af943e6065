"""Mathematics that several families share. Arrays in, arrays out."""

from ipcsurv.numerics._cell_influence import CellInfluence, diagonal, scale_rows
from ipcsurv.numerics._centring import Centring, centre_by_stratum, reference_point
from ipcsurv.numerics._column_influence import ByColumns, SideBySide
from ipcsurv.numerics._concordance import Pairs, concordance
from ipcsurv.numerics._confidence import (
    CONF_TYPES,
    Uncertainty,
    critical_value,
    limits,
    monotone_limits,
    standard_errors,
    two_sided_p,
    wald_p,
)
from ipcsurv.numerics._exposure import Exposure
from ipcsurv.numerics._influence import Dense, Influence, LowRank, Squares, apply_squares
from ipcsurv.numerics._lattice import Lattice
from ipcsurv.numerics._linalg import independent_columns, invert, standardize, weighted_cross
from ipcsurv.numerics._links import LINKS, Link, LoglikTerms, PeriodTerms
from ipcsurv.numerics._mixing import InBlocks, OnDemand, independent_steps, mix
from ipcsurv.numerics._newton import Maximum, Point, flat_directions, maximize, solve_nearby
from ipcsurv.numerics._partial_likelihood import CoxPoint, Hazards, PartialLikelihood
from ipcsurv.numerics._process_influence import Component, ProcessInfluence
from ipcsurv.numerics._product_limit import ProductLimit, product_limit
from ipcsurv.numerics._quadratic_tail import quadratic_tail
from ipcsurv.numerics._risk_sets import RiskSets, risk_sets
from ipcsurv.numerics._spells import continuations, resumptions
from ipcsurv.numerics._sums import (
    count_at_most,
    divide,
    rows_by,
    running,
    running_after,
    sort_by,
    sort_keys,
    sum_by,
)
from ipcsurv.numerics._threads import BLOCK_ROWS, in_blocks, on_threads, row_blocks
from ipcsurv.numerics._ties import Ties

__all__ = [
    "BLOCK_ROWS",
    "CONF_TYPES",
    "LINKS",
    "ByColumns",
    "CellInfluence",
    "Centring",
    "Component",
    "CoxPoint",
    "Dense",
    "Exposure",
    "Hazards",
    "InBlocks",
    "Influence",
    "Lattice",
    "Link",
    "LoglikTerms",
    "LowRank",
    "Maximum",
    "OnDemand",
    "Pairs",
    "PartialLikelihood",
    "PeriodTerms",
    "Point",
    "ProcessInfluence",
    "ProductLimit",
    "RiskSets",
    "SideBySide",
    "Squares",
    "Ties",
    "Uncertainty",
    "apply_squares",
    "centre_by_stratum",
    "concordance",
    "continuations",
    "count_at_most",
    "critical_value",
    "diagonal",
    "divide",
    "flat_directions",
    "in_blocks",
    "independent_columns",
    "independent_steps",
    "invert",
    "limits",
    "maximize",
    "mix",
    "monotone_limits",
    "on_threads",
    "product_limit",
    "quadratic_tail",
    "reference_point",
    "resumptions",
    "risk_sets",
    "row_blocks",
    "rows_by",
    "running",
    "running_after",
    "scale_rows",
    "solve_nearby",
    "sort_by",
    "sort_keys",
    "standard_errors",
    "standardize",
    "sum_by",
    "two_sided_p",
    "wald_p",
    "weighted_cross",
]
