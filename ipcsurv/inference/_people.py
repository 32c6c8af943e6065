"""The people that an estimator's own ``id`` names, as units of the variance."""

import numpy as np
import pandas as pd

from ipcsurv._types import Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError, VarianceWarning
from ipcsurv.survey import SurveyDesign
from ipcsurv.variance import Sample


def cluster_by(people: Ints, sample: Sample) -> None:
    """Make people the clusters if nothing else names them, and question a design that parts their rows."""
    codes = pd.factorize(people)[0]
    repeats = codes.max() + 1 < len(codes)
    if sample.freq_weights is not None and repeats:
        raise InputError(
            "freq_weights make a row stand for several cases, but id= follows people one by one. Leave out "
            "id= and give state=, or use sampling weights."
        )
    if isinstance(sample.design, SurveyDesign) and repeats:
        units, home = sample.design._psu_codes[sample.persons], np.zeros(codes.max() + 1, dtype=np.intp)
        home[codes] = units
        if (home[codes] != units).any():
            warn(
                "The rows of one id fall in several of the design's PSUs, which are taken as independent. "
                "Build the design on a table with one row a person, and give it id=.",
                VarianceWarning,
            )
    named = sample.clusters is not None or sample.design is not None or sample._dropout is not None
    if repeats and not named:
        sample.clusters = codes
