"""A normal random intercept, integrated out by adaptive Gauss-Hermite quadrature.

A group's effect is ``deviation * z``, with ``z`` standard normal. The likelihood is then smooth and even in
the deviation, so a variance of zero is an ordinary maximum.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ipcsurv._checks import few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Grouping
from ipcsurv.models.discrete._exits import ExitLikelihood, PeriodPoint, holding
from ipcsurv.models.discrete._sums import bounded_exp
from ipcsurv.numerics import weighted_cross
from ipcsurv.survey import SurveyDesign
from ipcsurv.variance import Sample


class Modes(NamedTuple):
    """Each group's likeliest ``z``, and minus the second derivative of its log density there."""

    z: Floats
    precision: Floats


class RandomLikelihood(ExitLikelihood):
    """One exit, with the deviation as a last parameter. The units are groups, each under its first row.

    That row carries the group's weight and its whole score, so no engine can take a group apart.
    """

    def __init__(self, fixed: ExitLikelihood, n_nodes: int) -> None:
        aliased = np.append(fixed.aliased[: fixed.rows.width], False)
        super().__init__(fixed.link, fixed.rows, fixed.status, 1, fixed.pointers, fixed.units, aliased)
        self._nodes, masses = special.roots_hermitenorm(n_nodes)
        self._log_masses = np.log(masses / masses.sum()) + self._nodes**2 / 2
        m = len(self.status)
        self._groups = sparse.csr_array((np.ones(m), np.arange(m), self.pointers), (len(self.units), m))

    def _shifted(self, ratio: Floats, effects: Floats) -> Floats:
        return ratio * np.exp(np.clip(effects, -200.0, 200.0)).repeat(self.lengths)

    def _modes(self, ratio: Floats, deviation: float) -> Modes:
        z, reach = np.zeros(len(self.units)), 1 / max(abs(deviation), 1e-3)
        for _ in range(100):
            score, information = (self._groups @ v for v in self.binary(self._shifted(ratio, deviation * z)))
            precision = 1 + deviation**2 * information
            step = (deviation * score - z) / precision
            z += np.clip(step, -reach, reach)
            if not np.abs(step).max() > 1e-7:
                break
        return Modes(z, precision)

    def modes(self, parameters: Floats) -> Modes:
        """``parameters`` have the infinite levels at their limits."""
        return self._modes(bounded_exp(self.predictors(parameters)[0]), parameters[-1])

    def _ratios(self, parameters: Floats) -> Floats:
        return self._shifted(super()._ratios(parameters), parameters[-1] * self.modes(parameters).z)

    def evaluate(self, parameters: Floats, weights: Floats, expected: bool = False) -> PeriodPoint:
        """The score is the quadrature's own derivative. The information is the observed, from the nodes."""
        (shift, held), deviation, own = self.limits(weights), parameters[-1], weights[self.units]
        ratio = bounded_exp(self.predictors(parameters + shift)[0])
        mode = self._modes(ratio, deviation).z
        at_mode = self._shifted(ratio, deviation * mode)
        slope, curvature = self.binary(at_mode)
        precision = 1 + deviation**2 * (self._groups @ curvature)
        nodes = mode + self._nodes[:, None] / np.sqrt(precision)
        logs = np.array(
            [self._groups @ self.binary_loglik(self._shifted(ratio, deviation * z)) for z in nodes]
        )
        logs += self._log_masses[:, None] - nodes**2 / 2
        highest = logs.max(axis=0)
        chances = np.exp(logs - highest)
        total = chances.sum(axis=0)
        chances /= total
        loglik = float(own @ (highest + np.log(total) - np.log(precision) / 2))

        scores, information, by_node = self._moments(ratio, deviation, nodes, chances, own)
        # The nodes move with the parameters, through the mode and through the curvature there.
        rises = chances * (deviation * by_node - nodes)
        by_width = (1 + (rises * (nodes - mode)).sum(axis=0)) / (2 * precision)
        third = self._third(at_mode, slope, curvature)
        u, v, t = (self._groups @ each for each in (slope, curvature, third))
        by_mode = (rises.sum(axis=0) - by_width * deviation**3 * t) / precision
        moved = by_mode.repeat(self.lengths) * curvature + (deviation * by_width).repeat(self.lengths) * third
        scores[:, :-1] -= self.rows.totals(deviation * moved, self.pointers)
        scores[:, -1] += by_mode * (u - deviation * mode * v) - by_width * deviation * (
            2 * v + deviation * t * mode
        )
        return holding(loglik, own @ scores, information, scores, held)

    def _moments(
        self, ratio: Floats, deviation: float, nodes: Floats, chances: Floats, weights: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the groups' mean scores given their data, the information, and their scores in the effect.

        The information is the mean of that with ``z`` known, less the variance of the scores.
        """
        width = self.rows.width
        means, squares = np.zeros((len(weights), width + 1)), np.zeros((width + 1, width + 1))
        plain, mixed = np.zeros((2, len(ratio)))
        by_node, last = np.empty(nodes.shape), 0.0
        for j, (z, chance) in enumerate(zip(nodes, chances, strict=True)):
            slope, curvature = self.binary(self._shifted(ratio, deviation * z))
            by_node[j], share = self._groups @ slope, weights * chance
            scores = np.column_stack([self.rows.totals(slope, self.pointers), z * by_node[j]])
            # A node far in a tail has no chance, but may have a score whose square overflows.
            scores[chance == 0] = 0.0
            means += chance[:, None] * scores
            squares += weighted_cross(scores, share)
            last += (share * z**2) @ (self._groups @ curvature)
            curvature *= share.repeat(self.lengths)
            plain += curvature
            mixed += curvature * z.repeat(self.lengths)
        edge = self.rows.total(mixed)[:, None]
        known = np.block([[self.rows.cross(plain), edge], [edge.T, np.array([[last]])]])
        return means, known - squares + weighted_cross(means, weights), by_node

    def _third(self, ratio: Floats, slope: Floats, curvature: Floats) -> Floats:
        """Return the derivative of each period's information in its linear predictor."""
        if not self.link.proportional:
            return curvature * (1 - ratio) / (1 + ratio)
        third = ratio.copy()
        r, s, c = (each[self.events] for each in (ratio, slope, curvature))
        third[self.events] = s * (r - c) - c * (s + r - 1)
        return third

    def _unit_scores(self, point: PeriodPoint) -> Floats:
        return point.slopes


def normal_nodes(deviation: float) -> tuple[Floats, Floats]:
    """Return even steps in ``z`` and their masses, which average a curve to about seven digits."""
    step = 0.6 / np.clip(abs(deviation), 1.0, 20.0)
    z = step * np.arange(-np.ceil(6.5 / step), np.ceil(6.5 / step) + 1)
    masses = np.exp(-(z**2) / 2)
    return z, masses / masses.sum()


def first_rows(label: str, groups: Grouping, sample: Sample) -> Ints:
    """Return each group's first row, and refuse a sample in which the groups have no likelihood."""
    if groups.n < 2:
        raise InputError(f"{label} has one group, whose effect cannot be told from the baseline. Drop it.")
    if sample.freq_weights is not None:
        raise InputError(
            f"freq_weights do not say whether a row's cases share a group in {label}. Write the cases out as "
            "rows, or use cluster()."
        )
    first = np.unique(groups.codes, return_index=True)[1]
    leader = first[groups.codes]

    def named(bad: Bools) -> str:
        return few([groups.labels[g] for g in np.unique(groups.codes[bad])])

    if (changing := np.abs(sample.weights / sample.weights[leader] - 1) > 1e-6).any():
        raise InputError(
            f"The weights change within {named(changing)}, as dropout weights do, and a random intercept is "
            f"defined only for a group with one weight. Use cluster() in place of {label}."
        )
    units = {"cluster()": sample.clusters}
    if isinstance(sample.design, SurveyDesign):
        units["of the design's PSUs"] = sample.design._psu_codes[sample.persons]
    for what, codes in units.items():
        if codes is not None and (split := codes != codes[leader]).any():
            raise InputError(
                f"The rows of {named(split)} share an effect in {label}, but fall in more than one {what}, "
                "which are taken as independent. Name units that hold whole groups, in cluster() or in the "
                "design's psu=."
            )
    return first
