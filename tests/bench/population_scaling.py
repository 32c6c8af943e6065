"""ModelBasedCDF's time and memory as the population grows, with a sample of 1,000."""

import resource
import sys
import time
from functools import partial

import numpy as np

import ipcsurv as ip
from tests.studies.harness import RESULTS, csv_table

SAMPLE = 1000
SIZES = (100_000, 1_000_000, 10_000_000)
TIMES = np.linspace(0.05, 0.11, 100)
BANDWIDTHS = {"given": (0.01, 0.4), "cross-validated": "cv"}


def simulate(size):
    """Return a sample and a population from the strong covariate's model, a quarter censored."""
    drawn = ip.simulate.auxiliary_sample(SAMPLE, population_size=size, sigma=0.1, random_state=0)
    return drawn.sample, drawn.population


def estimate(sample, population, bandwidth):
    model = ip.ModelBasedCDF("Surv(time, event) ~ x", bandwidth=bandwidth, variance=False, progress=False)
    model.fit(sample, population=population).cdf(TIMES)
    model.quantile()
    return model


def seconds(function, *args):
    started = time.process_time()
    function(*args)
    return time.process_time() - started


def peak_megabytes():
    """The whole process's, with the interpreter and the tables. Sizes rise, so it is the latest size's."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main():
    rows, previous = [], {}
    for size in SIZES:
        data = simulate(size)
        for label, bandwidth in BANDWIDTHS.items():
            best = min(seconds(estimate, *data, bandwidth) for _ in range(2))
            growth = f"{best / previous[label]:.2f}" if label in previous else ""
            rows.append(
                [f"{size:,}", f"fit, {label} bandwidths", f"{best:.2f}", growth, f"{peak_megabytes():.0f}"]
            )
            previous[label] = best
        if size <= 1_000_000:
            model = estimate(*data, BANDWIDTHS["given"])
            spent, again = seconds(model.bootstrap), seconds(partial(model.quantile, variance="bootstrap"))
            growth = f"{spent / previous['bootstrap']:.2f}" if "bootstrap" in previous else ""
            rows.append(
                [f"{size:,}", "bootstrap, 50 x 10", f"{spent:.2f}", growth, f"{peak_megabytes():.0f}"]
            )
            rows.append([f"{size:,}", "a second report", f"{again:.2f}", "", f"{peak_megabytes():.0f}"])
            previous["bootstrap"] = spent
    title = "ModelBasedCDF with a simulated sample of 1,000; a fit includes 100 times and the quartiles"
    header = ["Population", "Work", "CPU seconds", "Ratio to a tenth of the population", "Peak MB so far"]
    text = csv_table(title, header, rows) + "\n"
    (RESULTS / "bench_population_scaling.rst").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
