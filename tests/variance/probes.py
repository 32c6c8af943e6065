"""Engines written as a user would write them, against the public protocol alone."""

import numpy as np
import pandas as pd

from ipcsurv.variance import Statistic, refitted_weights


class Probe:
    """Keeps what it is shown."""

    def covariance(self, statistic, sample):
        self.statistic, self.sample = statistic, sample
        return np.eye(len(statistic.estimate))


def person_influence(report):
    """Return a report's influence values as a table of people by estimates."""
    report(variance=(probe := Probe()))
    rows = probe.statistic.influence()
    totals = np.zeros((probe.sample.n_persons, rows.shape[1]))
    np.add.at(totals, probe.sample.persons, rows)
    return totals


class Sandwich:
    name = "my sandwich"

    def covariance(self, statistic, sample):
        totals = (sample.clusters == np.c_[: sample.clusters.max() + 1]) @ statistic.influence()
        return totals.T @ totals


class LeaveOneOut:
    def covariance(self, statistic, sample):
        n = sample.clusters.max() + 1
        weights = sample.weights[:, None] * (sample.clusters[:, None] != np.arange(n)) * n / (n - 1)
        deviations = statistic.reestimate(weights) - statistic.estimate
        return (n - 1) / n * deviations.T @ deviations


class Counted(Statistic):
    """Another statistic, with a count of the times that it has been pickled in this process."""

    pickles = 0

    def __init__(self, statistic):
        self.statistic, self.estimate = statistic, statistic.estimate

    def reestimate(self, weights):
        return self.statistic.reestimate(weights)

    def __getstate__(self):
        Counted.pickles += 1
        return vars(self)


class Perturbed:
    """The IPC variance with no formula: refit everything under a small change in each PSU's weight."""

    def __init__(self, strata=None):
        self.strata = strata

    def covariance(self, statistic, sample):
        units = strata = np.arange(sample.n_persons)
        if sample.design is not None:
            table = sample.design.data
            units = table.groupby([self.strata, "psu"]).ngroup().to_numpy()
            strata = table[self.strata].groupby(units).first().to_numpy()
        step = 1e-3 * (units[:, None] == np.arange(units.max() + 1))
        up, down = (statistic.reestimate(refitted_weights(sample, 1 + change)) for change in (step, -step))
        totals = pd.DataFrame((up - down) / 2e-3)
        if sample.design is not None:
            groups = totals.groupby(strata)
            sizes = groups.transform("size")
            totals = (totals - groups.transform("mean")).mul(np.sqrt(sizes / (sizes - 1)), axis=0)
        return (totals.T @ totals).to_numpy()
