"""The paper's Tables 1 to 3 for ModelBasedCDF, with oracle and with cross-validated bandwidths."""

from functools import partial
from itertools import product

import numpy as np

from tests.studies import _population as shared
from tests.studies._population import METHODS, QUARTILES, SIGMAS, Cell
from tests.studies.harness import Harness, csv_table, number

CENSORING = (0.0, 0.1, 0.25, 0.5)
SIZES = (20, 40)
#: The cells that are run, unless ``--whole 1`` asks for all of the paper's.
USUAL = ((40,), (0.25, 0.5))
LAWS = {"minimum": "Weibull", "maximum": "Mirrored"}

# The paper's figures, by covariate and sample size, across the censoring rates.
PAPER_RATIOS = {
    ("weak", 20): (1.27, 1.37, 1.38, 1.59),
    ("weak", 40): (1.27, 1.33, 1.34, 1.46),
    ("strong", 20): (3.03, 2.84, 2.85, 2.81),
    ("strong", 40): (2.88, 2.96, 2.97, 2.85),
}
# For each quartile, in thousandths: Kaplan-Meier's bias and root MSE, then the model's, at each rate.
PAPER_QUARTILES = {
    ("weak", 20): (
        "-4 330 -21 128  23 397 -15 115  63 519 -1 211  286 1054 49 453",
        "74 306 104 223  80 316 107 228  107 389 122 263  246 748 133 364",
        "76 295 89 228  62 281 71 217  83 320 88 247  71 441 15 237",
    ),
    ("weak", 40): (
        "-25 100 -24 84  -21 116 -19 81  -22 129 -17 80  -8 235 -19 84",
        "45 187 100 195  63 199 101 197  74 209 115 212  61 233 99 205",
        "29 191 49 162  47 198 46 165  58 223 55 186  -36 165 -4 136",
    ),
    ("strong", 20): (
        "-14 92 11 37  -15 95 15 38  -14 107 16 44  -30 139 12 57",
        "-3 73 7 43  -4 71 10 43  -5 76 8 44  -10 89 6 51",
        "-16 56 3 31  -15 56 2 33  -20 62 1 36  -35 76 -3 42",
    ),
    ("strong", 40): (
        "1 46 10 26  3 53 10 27  1 59 12 30  -4 77 13 34",
        "-6 56 3 39  -4 56 3 40  1 60 6 41  -1 69 4 45",
        "-7 44 2 22  -2 42 2 24  -3 45 1 23  -12 54 0 32",
    ),
}
PAPER_TARGETS = {"weak": (0.080, 0.108, 0.164), "strong": (0.075, 0.089, 0.102)}


def analyse(grid, drawn):
    truth = drawn.true_cdf, drawn.true_quantile
    return shared.errors_of_methods(drawn.sample, drawn.population, *truth, {"grid": grid})


def target_table():
    rows = []
    for covariate, paper in PAPER_TARGETS.items():
        ours = [Cell(covariate, 1, 0.0, errors).quantiles(QUARTILES.values()) for errors in LAWS]
        rows.append([covariate, *(", ".join(number(time, 3) for time in times) for times in (paper, *ours))])
    return csv_table("The quartiles of the durations", ["Covariate", "Paper", *LAWS.values()], rows)


def ratio_table(studies):
    rows = []
    for covariate, n, (position, censoring) in product(SIGMAS, SIZES, enumerate(CENSORING)):
        cells = [Cell(covariate, n, censoring, errors) for errors in LAWS]
        if cells[0] not in studies:
            continue
        ours = [text for cell in cells for text in shared.ratios(studies[cell], "grid")]
        paper = number(PAPER_RATIOS[covariate, n][position], 2)
        rows.append([*cells[0].labels, f"{len(studies[cells[0]].seeds):,}", paper, *ours])
    columns = [f"{law}, {method.lower()}" for law in LAWS.values() for method in METHODS[1:]]
    return csv_table(
        "Table 1: Kaplan-Meier's mean squared error over the model's, ± its Monte Carlo standard error",
        ["Covariate", "n", "Censored", "Populations", "Paper", *columns],
        rows,
    )


def quartile_table(name, covariate, studies):
    rows = []
    for (row, quartile), n, (position, censoring) in product(
        enumerate(QUARTILES), SIZES, enumerate(CENSORING)
    ):
        if Cell(covariate, n, censoring) not in studies:
            continue
        paper = np.array(PAPER_QUARTILES[covariate, n][row].split(), float).reshape(4, 2, 2) / 1000
        their_naive, their_model = (shared.bias_and_root_mse(*pair) for pair in paper[position])
        naive, *models = shared.quartile_errors(studies[Cell(covariate, n, censoring, "maximum")], quartile)
        rows.append([quartile, n, f"{censoring:.0%}", their_naive, naive, their_model, *models])
    return csv_table(
        f"{name}: relative bias (root MSE) of the quartiles; {covariate} covariate, mirrored errors",
        ["Quartile", "n", "Censored", "Paper's Kaplan-Meier", METHODS[0], "Paper's model", *METHODS[1:]],
        rows,
    )


def main():
    harness, studies = Harness("model_based_cdf", __doc__, samples=250, whole=0), {}
    sizes, rates = (SIZES, CENSORING) if harness.options.whole else USUAL
    for seed, parts in enumerate(product(reversed(SIGMAS), reversed(SIZES), CENSORING, LAWS)):
        cell = Cell(*parts)
        if cell.n not in sizes or cell.censoring not in rates:
            continue
        grid = np.linspace(*cell.quantiles([0.05, 0.95]), 30)
        studies[cell] = harness.run(cell.generate, partial(analyse, grid), seed=seed)
    harness.write(
        target_table(),
        ratio_table(studies),
        quartile_table("Table 2", "weak", studies),
        quartile_table("Table 3", "strong", studies),
    )


if __name__ == "__main__":
    main()
