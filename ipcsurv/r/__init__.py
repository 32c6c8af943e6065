"""The functions of R's survival and survey packages, with their argument names and defaults.

Quote each formula, and write a dot in a name as an underscore. The results are ipcsurv's own objects.
"""

from ipcsurv.r._adjust import calibrate, postStratify, rake, subset, trimWeights
from ipcsurv.r._comparisons import AIC, anova
from ipcsurv.r._concordance import concordance
from ipcsurv.r._contrasts import svycontrast, withReplicates
from ipcsurv.r._cox_curves import basehaz
from ipcsurv.r._designs import as_svrepdesign, svrepdesign, svydesign, twophase
from ipcsurv.r._finegray import finegray
from ipcsurv.r._glm import svyglm, svyolr
from ipcsurv.r._hypotheses import cox_zph, regTermTest, survdiff, svylogrank
from ipcsurv.r._intervals import svyciprop, svyquantile
from ipcsurv.r._means import svymean, svyratio, svytotal, svyvar
from ipcsurv.r._pseudo import pseudo
from ipcsurv.r._pyears import pyears
from ipcsurv.r._regressions import coxph, survreg, svycoxph, svysurvreg
from ipcsurv.r._results import SE, coef, confint, degf, vcov
from ipcsurv.r._split import survSplit
from ipcsurv.r._survcheck import survcheck
from ipcsurv.r._survey_tests import svychisq, svyttest
from ipcsurv.r._survfit import survfit, svykm
from ipcsurv.r._svyby import svyby, svytable
from ipcsurv.r._tmerge import tmerge

__all__ = [
    "AIC",
    "SE",
    "anova",
    "as_svrepdesign",
    "basehaz",
    "calibrate",
    "coef",
    "concordance",
    "confint",
    "cox_zph",
    "coxph",
    "degf",
    "finegray",
    "postStratify",
    "pseudo",
    "pyears",
    "rake",
    "regTermTest",
    "subset",
    "survSplit",
    "survcheck",
    "survdiff",
    "survfit",
    "survreg",
    "svrepdesign",
    "svyby",
    "svychisq",
    "svyciprop",
    "svycontrast",
    "svycoxph",
    "svydesign",
    "svyglm",
    "svykm",
    "svylogrank",
    "svymean",
    "svyolr",
    "svyquantile",
    "svyratio",
    "svysurvreg",
    "svytable",
    "svytotal",
    "svyttest",
    "svyvar",
    "tmerge",
    "trimWeights",
    "twophase",
    "vcov",
    "withReplicates",
]
