"""What the studies built on ``ipcsurv.simulate`` share: options, preparation and tables."""

import argparse
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import bdtr, stdtrit

import ipcsurv as ip

RESULTS = Path(__file__).parents[2] / "docs" / "results"
COVERAGE_TARGET = (0.935, 0.965)


class Harness:
    """Reads the command line, runs a script's studies, and writes their tables."""

    def __init__(self, name, description, samples, **counts):
        parser = argparse.ArgumentParser(description=description)
        for option, default in {"samples": samples, **counts}.items():
            parser.add_argument(f"--{option.replace('_', '-')}", type=int, default=default)
        parser.add_argument("--n-jobs", type=int, default=1)
        parser.add_argument("--cache", type=Path, help="a folder that keeps finished studies, to resume from")
        parser.add_argument("--output", type=Path, default=RESULTS, help="the folder for the tables")
        self.name, self.options, self.studies = name, parser.parse_args(), []
        self.samples = self.options.samples

    def run(self, generate, analyse, *, seed, part="", samples=None):
        """Run one study. Seeds count up from zero, and ``part`` tells apart studies that share one."""
        samples, cache = samples or self.samples, self.options.cache
        path = cache and cache / f"{self.name}{part}-{seed}-{samples}.pickle"
        if path and path.exists():
            study = pickle.loads(path.read_bytes())
        else:
            study = ip.simulate.run_study(
                generate, analyse, n_samples=samples, random_state=seed, n_jobs=self.options.n_jobs
            )
            if path:
                cache.mkdir(parents=True, exist_ok=True)
                path.write_bytes(pickle.dumps(study))
        self.studies.append(study)
        return study

    def write(self, *parts):
        """Write the tables, and account for every sample."""
        total = sum(len(study.seeds) for study in self.studies)
        failed = sum(len(study.failures) for study in self.studies)
        warned = sum(study.warnings["sample"].nunique() for study in self.studies)
        account = (
            f"Of {total:,} analyses of simulated samples, {failed:,} failed and {warned:,} gave a warning."
        )
        text = "\n\n".join([*parts, account]) + "\n"
        (self.options.output / f"{self.name}.rst").write_text(text)
        print(text)


def split(panel):
    return ip.split_spells(panel.spells, begin="begin", end="end", event="ended", interviews=panel.interviews)


def clustered_design(persons):
    return ip.SurveyDesign(persons, id="id", weights="weight", strata="stratum", psu="psu")


def fit_dropout(panel, formula, **options):
    return ip.DropoutModel(formula, id="id", wave="wave", **options).fit(panel.waves)


def coefficients(fit, truth, variance=None):
    """Return a fit's coefficients as a study reads them."""
    low, high = fit.conf_int(variance=variance).to_numpy().T
    # The errors follow from the limits, which saves running the engine twice.
    std_error = (high - low) / (2 * stdtrit(fit.df_, 0.975))
    columns = {"truth": truth.loc[fit.coef_.index].to_numpy(), "estimate": fit.coef_.to_numpy()}
    return pd.DataFrame(
        columns | {"std_error": std_error, "conf_low": low, "conf_high": high}, fit.coef_.index
    )


def misses(cells):
    """Account for the coverages off target. ``cells`` maps each name to its rows of a study's results."""
    rows, coverages, low, high = [], [], *COVERAGE_TARGET
    for name, part in cells.items():
        error = part["estimate"] - part["truth"]
        under, over = (part["conf_high"] < part["truth"]).mean(), (part["conf_low"] > part["truth"]).mean()
        coverages.append(round(1 - under - over, 10))
        if not low <= coverages[-1] <= high:
            ratios = (number(value / error.std(), 2) for value in (error.mean(), part["std_error"].mean()))
            rows.append([name, *map(percent, (coverages[-1], under, over)), *ratios])
    n = len(part)
    chance = 1 - bdtr(int(high * n), n, 0.95) + bdtr(int(np.ceil(low * n)) - 1, n, 0.95)
    text = (
        f"The {len(cells)} coverages with dropout weights average {np.mean(coverages):.1%}, and the number "
        f"outside {low:.1%} to {high:.1%} is {len(rows)}. Each has a Monte Carlo standard error of "
        f"{100 * np.sqrt(0.95 * 0.05 / n):.1f} points, so exact intervals would have "
        f"{chance * len(cells):.2f} outside by chance."
    )
    header = ["Cell", "% coverage", "% too low", "% too high", "Bias over SD", "Mean SE over SD"]
    return [text, csv_table("The cells outside that range", header, rows)] if rows else [text]


def csv_table(title, header, rows):
    lines = [f".. csv-table:: {title}", f"   :header: {_line(header)}", ""]
    return "\n".join(lines + [f"   {_line(row)}" for row in rows])


def _line(cells):
    return ", ".join(f'"{cell}"' if "," in str(cell) else str(cell) for cell in cells)


def number(value, digits=4):
    return f"{round(value, digits) + 0.0:.{digits}f}"


def percent(share, target=None):
    """Write a share as a percentage, in bold if it misses the target."""
    text = f"{100 * share:.1f}"
    return text if target is None or target[0] <= round(share, 10) <= target[1] else f"**{text}**"


def beside(ours, published):
    return f"{ours} ({published})"
