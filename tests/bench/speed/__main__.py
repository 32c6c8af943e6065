"""Time ipcsurv against R and its Python rivals on simulated panels: ``python -m tests.bench.speed``.

It needs R with the survey package, and installs the Python rivals in ``.bench/``. Each part writes a table.
"""

import argparse
import tempfile
from contextlib import contextmanager
from itertools import product
from pathlib import Path

import numpy as np

from tests.bench.speed import data
from tests.bench.speed.sides import Run, Stopped, run, versions
from tests.bench.speed.worker import COVARIATES, write_table
from tests.studies.harness import RESULTS, csv_table

MILLION, LONG_LIMIT = 1_000_000, 600
TURNS, SCALE_RUNS = 2, 2
NAMES = {"cox": "Cox", "km": "Kaplan-Meier"}
R_FUNCTIONS = {
    "cox": "svycoxph",
    "km": "survfit",
    "svykm": "svykm",
    "replicates": "svycoxph",
    "small": "coxph",
    "tt": "coxph",
}
# These take no strata of the design, so their errors are checked against our sandwich over PSUs.
CLUSTERS_ONLY = {("R", "km"), ("survival", "km"), ("survival", "cox")}
FASTEST = ("survival", "cox")
HEADER = ["Work", "Side", "Seconds", "Ratio", "Peak MB", "Largest difference"]
SCOPES = {"whole": "from the data frames", "fit": "dropout model reused"}
AGREEMENT = 1e-3  # in standard errors; lifelines stops iterating at about a fifth of this


@contextmanager
def stored(**tables):
    with tempfile.TemporaryDirectory() as folder:
        for name in list(tables):
            write_table(tables.pop(name), Path(folder) / name)
        yield folder


def ours(work, folder, fewest=1):
    return run("ipcsurv", work, folder, LONG_LIMIT, fewest)


def in_turns(works, folder):
    """Return each work's best run. They take turns, so that a change of load touches them all."""
    rounds = [[ours(work, folder) for work in works] for _ in range(TURNS)]
    return [min(runs, key=lambda result: result.seconds) for runs in zip(*rounds, strict=True)]


def difference(one, other):
    """Return the largest difference between two answers' estimates or errors, in standard errors."""
    one, other = np.array(one.values), np.array(other.values)
    return (np.abs(one - other) / one[1]).max()


def line(label, side, result, base, gap=None):
    if isinstance(result, Stopped):
        least = f"over {result.seconds / base.seconds:,.0f}" if result.seconds else ""
        return [label, side, result.reason, least, "", ""]
    ratio = result.seconds / base.seconds
    cells = [
        f"{result.seconds:.3g}",
        f"{ratio:.1f}" if ratio < 100 else f"{ratio:,.0f}",
        f"{result.peak:,.0f}",
    ]
    return [label, side, *cells, "" if gap is None else f"{gap:.0e}"]


def race(label, work, sides, folder, limit):
    """Run one work on every side, and check that each rival's answer is ours."""
    base = ours(work, folder)
    clustered = run("ipcsurv", f"{work} clusters", folder, LONG_LIMIT, 0) if work in NAMES else None
    lines = [line(label, "ipcsurv", base, base)]
    if work == "cox":
        lines.append(line("", "five-pass floor", ours("floor", folder), base))
    for side in sides:
        # The fastest rival at Cox's model sets the target, so it always finishes.
        result, gap = run(side, work, folder, LONG_LIMIT if (side, work) == FASTEST else limit), None
        if isinstance(result, Run):
            gap = difference(clustered if (side, work) in CLUSTERS_ONLY else base, result)
            DISAGREEMENTS.extend([f"{label}: {side}"] * int(not gap <= AGREEMENT))
        lines.append(line("", f"R ``{R_FUNCTIONS[work]}``" if side == "R" else side, result, base, gap))
        if work == "replicates":
            linear = ours("linearized", folder)
            lines += [line(f"{label}, linearised", "ipcsurv", linear, linear, difference(base, linear))]
            lines += [line("", "R ``svycoxph``", result, linear)]
    return lines


def large(limit, size, **options):
    with stored(rows=data.spell_rows(size(MILLION), **options)) as folder:
        sides = ["R", "survival", "statspai"]
        return [row for work, name in NAMES.items() for row in race(name, work, sides, folder, limit)]


def weekly(limit, size):
    return csv_table("A million rows with weekly times", HEADER, large(3 * limit, size))


def distinct(limit, size):
    return csv_table("A million rows with all times distinct", HEADER, large(limit, size, distinct=True))


def strata(limit, size):
    return csv_table(
        "A million rows in 5,000 model strata", HEADER, large(limit, size, model_strata=size(5000))
    )


def small(limit, size):
    with stored(rows=data.whole_spells(200)) as folder:
        lines = race("Cox, 200 rows", "small", ["lifelines", "R", "survival", "statspai"], folder, limit)
    with stored(rows=data.whole_spells(1000)) as folder:
        lines += race("Kaplan-Meier, 1,000 rows", "svykm", ["R"], folder, LONG_LIMIT)
    return csv_table("Small samples", HEADER, lines)


def replicates(limit, size):
    rows = data.spell_rows(size(48_000))
    with stored(rows=rows, multipliers=data.bootstrap_multipliers(rows, size(500))) as folder:
        lines = race("Cox", "replicates", ["R"], folder, LONG_LIMIT)
    return csv_table("500 bootstrap replicates of 48,000 rows", HEADER, lines)


def terms(limit, size):
    with stored(rows=data.whole_spells(size(5000))) as folder:
        lines = race("``tt()``, 5,000 rows", "tt", ["R"], folder, LONG_LIMIT)
    with stored(rows=data.spell_rows(size(100_000), model_strata=size(2000))) as folder:
        levels = ours("levels", folder)
    lines.append(line("2,000 levels, 100,000 rows", "ipcsurv", levels, levels))
    return csv_table("An effect that changes with time, and a large factor", HEADER, lines)


def ipc(limit, size):
    rows, lines = data.spell_rows(size(MILLION)), []
    with stored(rows=rows, waves=data.dropout_waves(rows)) as folder:
        for (scope, words), work in product(SCOPES.items(), NAMES):
            name = f"{NAMES[work]}, {words}"
            naive, adjusted = in_turns([f"{work} {engine} {scope}" for engine in ("naive", "ipc")], folder)
            lines += [line(name, "``naive``", naive, naive)[:-1], line("", "``ipc``", adjusted, naive)[:-1]]
    return csv_table("A million rows with 15 dropout terms", ["Work", "Engine", *HEADER[2:-1]], lines)


def scale(limit, size):
    lines = []
    for times, options in (("weekly", {}), ("distinct", {"distinct": True})):
        runs = {}
        for n in (MILLION, 10 * MILLION):
            with stored(rows=data.spell_rows(size(n), **options)) as folder:
                runs |= {(work, n): ours(work, folder, SCALE_RUNS) for work in NAMES}
        for work, name in NAMES.items():
            one, ten = runs[work, MILLION], runs[work, 10 * MILLION]
            added, matrix = ten.peak - ten.before, 10 * MILLION * len(COVARIATES) * 8 / 2**20
            growth = [f"{ten.seconds / one.seconds:.1f}", f"{added / (one.peak - one.before):.1f}"]
            relative = f"{added / matrix:.1f}" if work == "cox" else ""
            lines.append([name, times, f"{ten.seconds:.3g}", f"{added:,.0f}", *growth, relative])
    header = [
        "Work",
        "Times",
        "Seconds",
        "Added MB",
        "Growth in time",
        "Growth in memory",
        "In design matrices",
    ]
    return csv_table("Ten million rows, against one million", header, lines)


PARTS = {part.__name__: part for part in (weekly, distinct, strata, small, replicates, ipc, scale, terms)}
DISAGREEMENTS = []


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--limit", type=float, default=20, help="the seconds after which a rival is stopped")
    parser.add_argument("--output", type=Path, default=RESULTS, help="the folder for the tables")
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes, to try the command")
    options = parser.parse_args()
    if options.shrink != 1 and options.output == RESULTS:
        parser.error("--shrink needs --output, since the tables' titles give the full sizes")
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "bench_versions.rst").write_text(f"The rivals are {versions()}.\n")
    for name in options.parts:
        text = PARTS[name](options.limit, lambda n: max(n // options.shrink, 50)) + "\n"
        (options.output / f"bench_{name}.rst").write_text(text)
        print(text, flush=True)
    if DISAGREEMENTS:
        raise SystemExit(f"The answers differ by more than {AGREEMENT:g} standard errors: {DISAGREEMENTS}")


if __name__ == "__main__":
    main()
