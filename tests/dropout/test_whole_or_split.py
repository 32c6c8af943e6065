"""Whatever the shape of the rows, the answer is right or there is a warning."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError
from tests.dropout.test_analysis_rows import K, coded, simulate, truth

PEOPLE, DROPOUT, WAVES = simulate(6000)
CUT = PEOPLE.merge(pd.DataFrame({"wave": range(1, K + 1)}), how="cross").query("wave - 1 < t")
PIECES = ip.KaplanMeier("Surv(wave - 1, wave, r == wave) ~ 1")
DOUBT = "do not show whether they are whole spells or pieces"


def declared(spells):
    return ip.DropoutModel("lost ~ x", id="id", wave="wave", spells=spells).fit(WAVES)


def own_weights(estimator, rows):
    return type(estimator)(estimator.formula).fit(rows, weights=DROPOUT.weights(rows)["weight"])


def test_pieces_are_known_in_any_order():
    rows = CUT.sample(frac=1, random_state=0)
    assert_allclose(
        PIECES.fit(rows, dropout=DROPOUT).survival(3).estimate, own_weights(PIECES, rows).survival(3).estimate
    )


def test_pieces_taken_for_whole_spells_are_still_unbiased():
    fit = PIECES.fit(CUT, dropout=declared("whole"))
    assert_allclose(fit.survival([1, 3, 5]).estimate, truth([1, 3, 5]), atol=0.02)
    assert "rows are whole spells" in " ".join(repr(fit.summary()).split())


def test_pieces_that_do_not_join_warn_until_they_are_declared():
    rows = CUT.query("wave in (2, 4)")
    with pytest.warns(DataWarning, match=DOUBT):
        PIECES.fit(rows, dropout=DROPOUT)
    found = PIECES.fit(rows, dropout=declared("split")).survival(4).estimate
    assert_allclose(found, own_weights(PIECES, rows).survival(4).estimate)


def test_a_short_spell_in_every_wave_needs_no_declaration():
    rows = WAVES.query("not lost").assign(e=lambda table: (table["id"] + table["wave"] * table["x"]) % 3 == 0)
    km = ip.KaplanMeier("Surv(1 + 0 * x, e) ~ 1")
    assert_allclose(
        km.fit(rows, dropout=DROPOUT).survival(1).estimate, own_weights(km, rows).survival(1).estimate
    )


def test_spells_labelled_by_the_wave_in_which_they_began_warn():
    began = 1 + PEOPLE["id"] % 3
    rows = PEOPLE.assign(wave=began, seen=PEOPLE["last"] - began + 1).query("seen > 0")
    with pytest.warns(DataWarning, match=DOUBT):
        ip.KaplanMeier("Surv(pmin(t, seen), e & t <= seen) ~ 1").fit(rows, dropout=DROPOUT)


def test_whole_episodes_that_follow_each_other_are_not_taken_for_pieces():
    first = coded(PEOPLE, "event, last seen").assign(start=0.0, stop=PEOPLE["t"], e=False)
    second = coded(PEOPLE, "last seen").assign(start=PEOPLE["t"], stop=PEOPLE["last"]).query("e")
    rows, km = pd.concat([first, second]), ip.KaplanMeier("Surv(start, stop, e) ~ 1")
    with pytest.warns(DataWarning, match="They are taken as whole spells"):
        guessed = km.fit(rows, dropout=DROPOUT).survival(3)
    assert guessed.equals(km.fit(rows, dropout=declared("whole")).survival(3))


def test_a_few_whole_spells_with_late_entry_warn():
    rows = coded(PEOPLE, "event, last seen")
    rows = pd.concat([rows.query("last == @K").head(30), rows.query("last < @K and not e").head(2)])
    with pytest.warns(DataWarning, match="They are taken as pieces"):
        ip.KaplanMeier("Surv(0 * t, t, e) ~ 1").fit(rows, dropout=DROPOUT)


def test_a_declaration_that_the_rows_contradict_warns():
    with pytest.warns(DataWarning, match="these rows look like whole spells"):
        ip.KaplanMeier("Surv(t, e) ~ 1").fit(coded(PEOPLE, "event, last seen"), dropout=declared("split"))
    with pytest.raises(InputError, match="'auto', 'split', 'whole'"):
        declared("cut")
