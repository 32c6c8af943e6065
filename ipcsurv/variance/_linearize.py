"""From rows' influence values to people's: calibration residuals and the dropout adjustment."""

from collections.abc import Sequence

import numpy as np

from ipcsurv._types import Floats
from ipcsurv.numerics import Dense, Influence, LowRank, Squares
from ipcsurv.survey import SurveyDesign
from ipcsurv.variance._sample import DropoutLink, Sample


def by_person(rows: Influence, sample: Sample) -> Influence:
    """Total the rows of each person. People with no row get zero."""
    return rows if sample._rows_are_persons else rows.collapse(sample.persons, sample.n_persons)


def calibrated(persons: Influence, sample: Sample) -> Influence:
    """Remove what the calibration totals explain (Deville and Sarndal 1992)."""
    for basis, loadings in [] if sample.design is None else sample.design._residual_maps():
        persons = persons.plus(basis, -persons.project(loadings))
    return persons


def dropout_influence(link: DropoutLink, n_persons: int) -> Floats:
    """Return each person's influence on the dropout coefficients."""
    return _among_persons(link.process.person_influence, link, n_persons)


def _among_persons(values: Floats, link: DropoutLink, n_persons: int) -> Floats:
    if np.array_equal(link.persons, np.arange(n_persons)):
        return values
    spread = np.zeros((n_persons, values.shape[1]))
    spread[link.persons] = values
    return spread


def follows_design(sample: Sample) -> bool:
    """Say whether the dropout fits use the design's own weights, so that calibration reaches them."""
    link = sample._dropout
    if link is None or link.process.person_weights is None or sample.design is None:
        return False
    weights = sample.design.weights[link.persons]
    return bool(np.allclose(weights, link.process.person_weights * weights.mean(), rtol=1e-9, atol=0))


def whole_influence(rows: Influence, sample: Sample) -> Influence:
    """Return each person's influence, directly and through the dropout models: the stacked sandwich."""
    link = sample._dropout
    if link is None or not link.process.n_terms:
        return calibrated(by_person(rows, sample), sample)
    if isinstance(rows, LowRank) and rows.base is None and len(rows.right) < rows.shape[1]:
        return LowRank(whole_influence(Dense(rows.left), sample).to_array(), rows.right)
    if link.process.is_better_by_wave(*rows.shape):
        values = rows.to_array()
        through = _among_persons(link.process.adjustment(link.cells, values), link, sample.n_persons)
        direct = by_person(Dense(values), sample)
        if follows_design(sample):
            return calibrated(Dense(direct.to_array() + through), sample)
        return Dense(calibrated(direct, sample).to_array() + through)
    slopes = rows.project_made(lambda some: link.process.log_weight_gradient(link.cells[some]))
    persons, through = by_person(rows, sample), dropout_influence(link, sample.n_persons)
    if follows_design(sample):
        return calibrated(persons.plus(through, slopes), sample)
    return calibrated(persons, sample).plus(through, slopes)


def person_terms(sample: Sample) -> Sequence[Squares]:
    """Return the variance of a total over people: the design's, else a sandwich over independent units."""
    if isinstance(sample.design, SurveyDesign):
        return sample.design._square_terms()
    units = sample._independent_units
    return [Squares(units, np.ones(units.max() + 1))]
