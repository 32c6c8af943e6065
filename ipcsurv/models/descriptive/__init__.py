"""Survey tables: means, totals, ratios, quantiles and cross-tabulations by domain, Table 1, and rates."""

from ipcsurv.models.descriptive._crosstab import Crosstab, crosstab
from ipcsurv.models.descriptive._describe import describe
from ipcsurv.models.descriptive._domains import domains
from ipcsurv.models.descriptive._means import means, ratios, totals
from ipcsurv.models.descriptive._quantiles import quantile_table, quantiles
from ipcsurv.models.descriptive._rates import rates
from ipcsurv.models.descriptive._survey_table import SurveyTable, without_repeats
from ipcsurv.models.descriptive._table_one import TableOne
from ipcsurv.models.descriptive._with_replicates import with_replicates

__all__ = [
    "Crosstab",
    "SurveyTable",
    "TableOne",
    "crosstab",
    "describe",
    "domains",
    "means",
    "quantile_table",
    "quantiles",
    "rates",
    "ratios",
    "totals",
    "with_replicates",
    "without_repeats",
]
