"""Any text gives a result or an InputError."""

import random
from collections import Counter

import numpy as np
import pytest

from ipcsurv.exceptions import InputError
from ipcsurv.formula._call import _signature
from ipcsurv.formula._frame import evaluate_mask, model_frame
from ipcsurv.formula._functions import FUNCTIONS

COLUMNS = ["x", "z", "a", "b", "f", "fn", "xn", "an", "flag", "o", "u", "time", "status", "`my var`"]
ATOMS = [*COLUMNS * 3, "0", "1", "2", "3", "-1", ".5", "1e308", "Inf", "NA", "NaN", "NULL", "TRUE", "FALSE"]
ATOMS += [
    "'a'",
    "''",
    "'1'",
    "c(0, 50, 100)",
    "c('a', 'b')",
    "1:2",
    ".",
    "'interval'",
    "'interval2'",
    "'left'",
]
OPERATORS = ["+", "-", "*", "/", ":", "^", "%in%", "%%", "%/%", "==", "!=", "<", ">=", "&", "|"]
CALLS = [*FUNCTIONS, *["factor", "cut", "ns", "bs", "poly", "ifelse", "strata", "cluster", "offset", "I"] * 4]
NOISE = "()~,=`'\"\\%$[]{}#.:;!-+^*@ \n\x00é²٣_eL019"


def expression(rng, depth):
    draw = rng.random()
    if depth == 0 or draw < 0.25:
        return rng.choice(ATOMS)
    if draw < 0.5:
        return f"({expression(rng, depth - 1)} {rng.choice(OPERATORS)} {expression(rng, depth - 1)})"
    if draw < 0.55:
        return rng.choice("!-+") + expression(rng, depth - 1)
    function = rng.choice(CALLS)
    names = list(_signature(FUNCTIONS[function])[1]) if function in FUNCTIONS else []
    names = names or ["na.group"]
    arguments = [rng.choice([rng.choice(COLUMNS), expression(rng, depth - 1)])]
    for _ in range(rng.randrange(min(4, len(names)))):
        arguments.append(rng.choice(["", f"{rng.choice(names)} = "]) + expression(rng, rng.randrange(depth)))
    return f"{function}({', '.join(arguments)})"


def formula(rng):
    arguments = ", ".join(expression(rng, rng.randrange(2)) for _ in range(rng.randint(1, 4)))
    kind = rng.choice(["left", "interval", "interval2", "counting", "mstate"])
    odd = [f"Surv({arguments})", f"Surv({arguments}, type = '{kind}')", f"Interval({arguments})", arguments]
    text = f"{rng.choice(odd)} ~ 1" if rng.random() < 0.25 else f"Surv(time, status) ~ {expression(rng, 3)}"
    while rng.random() < 0.15:
        at = rng.randrange(len(text))
        text = text[:at] + rng.choice(NOISE) + text[at + rng.randrange(2) :]
    return text


def exercise(rng, data):
    text = formula(rng)
    try:
        if rng.random() < 0.1:
            assert evaluate_mask(text.partition("~")[2], data).shape == (len(data),)
            return "result"
        model = model_frame(text, data, baseline=rng.random() < 0.5, multistate=rng.random() < 0.2)
        matrix = model.matrix()
        assert matrix.shape == (len(model.rows), len(model.names))
        assert np.isfinite(matrix).all()
        assert all(len(values) == len(matrix) for values in model.variables.values())
        again = model.spec.transform(data.iloc[model.rows])
        np.testing.assert_allclose(again.matrix, matrix, rtol=1e-12)
        model.spec.transform(data.head(rng.randrange(3)))
        model.spec.responses(data.head(rng.randrange(3)))
        assert len(model.groups().keys) == len(model.groups().labels)
    except InputError:
        return "refused"
    except Exception as error:
        error.add_note(text)
        raise
    return "result"


@pytest.mark.filterwarnings("ignore::ipcsurv.exceptions.DataWarning")
@pytest.mark.parametrize("seed", range(3))
def test_random_text(data, seed):
    rng = random.Random(seed)
    small = data[[name.strip("`") for name in COLUMNS]].iloc[::4]
    outcomes = Counter(exercise(rng, small) for _ in range(700))
    assert min(outcomes["result"], outcomes["refused"]) > 100
