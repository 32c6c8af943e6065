"""How often the seam test rejects, with no seam effect and with some endings moved to a seam."""

from functools import partial

from tests.panel.test_seams import sample
from tests.studies.harness import Harness, csv_table


def generate(moved, random_state):
    return sample(random_state, moved)


def analyse(drawn):
    panel, spells, design = drawn
    return panel.seam_test(spells, begin="begin", end="end", design=design).p_value


def main():
    harness, rows = Harness("seam_test", __doc__, samples=1000), []
    for seed, moved in enumerate((0.0, 0.1, 0.2)):
        p = harness.run(partial(generate, moved), analyse, seed=seed).results["estimate"]
        rows.append([f"{moved:.0%}", f"{len(p):,}", f"{(p < 0.05).mean():.1%}"])
    header = ["Endings moved back to the seam, if the spell spans one", "Samples", "Rejected at 5%"]
    harness.write(csv_table("The seam test on simulated panels", header, rows))


if __name__ == "__main__":
    main()
