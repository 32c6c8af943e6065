"""Every ipcsurv command in the phrasebook runs."""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip

PAGE = (Path(__file__).parents[2] / "docs" / "phrasebook.rst").read_text()
SECTIONS = dict(zip(*[iter(re.split(r"\n(\w+)\n-+\n", PAGE)[1:])] * 2, strict=True))


def simulated():
    rng, k = np.random.default_rng(0), np.arange(120)
    t, cause, w = 1 + rng.exponential(12, 120), rng.integers(0, 3, 120), rng.uniform(5, 15, 120)
    columns = {"t": t, "t0": t * (k % 5 == 0) / 2, "cause": cause, "d": np.minimum(cause, 1), "w": w}
    columns |= {"lo": np.floor(t), "hi": np.ceil(t), "x": rng.normal(size=120), "g": 1 + k % 2, "s": k % 3}
    columns |= {"id": k, "n": 1 + k % 4, "h": k // 40, "psu": k // 10, "N": 50, "N2": 30}
    return pd.DataFrame(columns | {f"rw{j}": w * rng.choice([0.5, 1.5], 120) for j in range(1, 9)})


def examples():
    """Return the names that the page's introduction promises."""
    df = simulated()
    first = df.assign(t0=0.0, t=df.t / 2, now="idle", to="work")
    moves = pd.concat([first, df.assign(t0=df.t / 2, now="work", to=np.where(df.d, "idle", "censored"))])
    fits = [ip.CoxPH("Surv(t, d) ~ x").fit(df.assign(x=df.x.mask(df.id < 9, value))) for value in (-1, 1)]
    tables = {"df": df, "new": df.head(2), "moves": moves, "changes": {"id": [1], "month": [0.5], "z": [1]}}
    return tables | {"ip": ip, "fits": fits, "totals": [1200, 500], "counts": {1: 700, 2: 500}}


def column(language, position):
    rows = [line.strip() for line in SECTIONS[language].splitlines() if " | " in line]
    return [row[position] for row in csv.reader(rows, delimiter="|", skipinitialspace=True)]


@pytest.mark.parametrize("language", ["R", "Stata", "SAS"])
def test_our_commands_run(language):
    names = examples()
    commands = [command for cell in column(language, 2) for command in re.findall(r"``(.+?)``", cell)]
    assert len(commands) > 20
    for command in commands:
        exec(f"ip.KaplanMeier({command} + '~ 1').fit(df)" if command[0] == '"' else command, names)


def test_every_r_name_has_a_row():
    called = {name.replace(".", "_") for name in re.findall(r"([\w.]+)\(", " ".join(column("R", 1)))}
    assert set(ip.r.__all__) <= called
