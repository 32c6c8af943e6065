"""scikit-learn, pickling, and Stata, SPSS and SAS files as pandas reads them."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError, NotFittedError
from tests.subjects import BY_NAME, SUBJECTS, design_of, dropout_of, people

DATA = people()
COX = BY_NAME["CoxPH"]
every_estimator = pytest.mark.parametrize("subject", SUBJECTS, ids=lambda subject: subject.name)
every_regression = pytest.mark.parametrize(
    "subject", [s for s in SUBJECTS if hasattr(s.kind, "score")], ids=lambda subject: subject.name
)


def by_hand(subject, folds, scoring=None, **inputs):
    return [
        subject.fit(DATA.iloc[train], **inputs).score(DATA.iloc[test], **scoring or {})
        for train, test in folds
    ]


@every_estimator
def test_options_clone_and_take_effect_at_the_next_fit(subject):
    fit = subject.fit_survey(DATA)
    check_is_fitted(fit)
    twin, before = clone(fit), subject.numbers(fit)
    assert twin.get_params() == fit.get_params() == subject.new().get_params()
    with pytest.raises(NotFittedError):
        twin.summary()
    formula = f"{subject.left} ~ I(x > 0)"
    assert fit.set_params(formula=formula) is fit
    assert clone(fit).formula == formula
    assert_array_equal(subject.numbers(fit), before)
    assert formula not in repr(fit.summary())
    with pytest.raises(InputError, match="Did you mean 'formula'"):
        fit.set_params(formul=formula)


@every_estimator
def test_a_fit_pickles_before_and_after_its_reports(subject):
    fit = subject.fit_survey(DATA)
    early = pickle.loads(pickle.dumps(fit))
    expected = subject.numbers(fit), repr(fit.summary())
    for twin in (early, pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert_array_equal(subject.numbers(twin), expected[0])
        assert repr(twin.summary()) == expected[1]


@pytest.mark.parametrize(
    "change",
    [
        lambda design: design,
        lambda design: design.subset("x > -3"),
        lambda design: design.poststratify("~ group", {"a": 300, "b": 400}),
        lambda design: design.calibrate("~ x", {"(Intercept)": 600, "x": 30}, method="raking"),
        lambda design: design.replicate("bootstrap", n=8),
        lambda design: design.replicate("fay"),
        lambda design: design.replicate("jackknife").poststratify("~ group", {"a": 300, "b": 400}),
        lambda design: ip.ReplicateDesign(
            DATA,
            id="id",
            weights="weight",
            replicates=design.replicate("brr").replicate_weights(),
            type="brr",
        ),
    ],
    ids=["plain", "domain", "poststratified", "raked", "bootstrap", "fay", "jackknife", "supplied"],
)
def test_a_design_pickles_and_copies(change):
    design = change(design_of(DATA))
    twins = pickle.loads(pickle.dumps(design)), clone(design, safe=False)
    expected = COX.numbers(COX.fit(DATA, design=design))
    for twin in twins:
        assert repr(twin) == repr(design)
        assert_array_equal(COX.numbers(COX.fit(DATA, design=twin)), expected)


@every_regression
def test_cross_val_score(subject):
    folds = list(GroupKFold(2).split(DATA, groups=DATA.id // 2))
    for inputs in ({}, {"design": design_of(DATA), "dropout": dropout_of(DATA)}):
        found = cross_val_score(subject.new(), DATA, cv=folds, params=inputs, error_score="raise")
        assert_allclose(found, by_hand(subject, folds, **inputs))
    for weights in (DATA.weight, DATA.weight.to_numpy()):
        found = cross_val_score(
            subject.new(),
            DATA,
            cv=folds,
            params={"weights": weights},
            scoring=lambda fit, rows, y=None: fit.score(rows, weights="weight"),
            error_score="raise",
        )
        assert_allclose(found, by_hand(subject, folds, {"weights": "weight"}, weights="weight"))


@every_regression
def test_grid_search(subject):
    folds, sides = list(KFold(2).split(DATA)), ["psu", "x"]
    grid = {"formula": [f"{subject.left} ~ {side}" for side in sides]}
    search = GridSearchCV(subject.new(), grid, cv=folds, error_score="raise").fit(DATA, weights="weight")
    means = [np.mean(by_hand(subject.but(right=side), folds, weights="weight")) for side in sides]
    assert_allclose(search.cv_results_["mean_test_score"], means)
    best = subject.but(right=sides[np.argmax(means)]).fit(DATA, weights="weight")
    assert search.best_estimator_.coef_.equals(best.coef_)
    assert search.predict(DATA).equals(best.predict(DATA))


def test_metadata_routing():
    folds, inputs = list(KFold(2).split(DATA)), {"design": design_of(DATA), "dropout": dropout_of(DATA)}
    options = {"cv": folds, "error_score": "raise"}
    with sklearn.config_context(enable_metadata_routing=True):
        for model in (COX.new(), make_pipeline(FunctionTransformer(), COX.new())):
            found = cross_val_score(model, DATA, params=inputs, **options)
            assert_allclose(found, by_hand(COX, folds, **inputs))
        search = GridSearchCV(COX.new(), {"ties": ["efron"]}, **options).fit(DATA, **inputs)
        assert search.best_estimator_.se_.equals(COX.fit(DATA, **inputs).se_)
        found = cross_val_score(COX.new(), DATA, params={"weights": DATA.weight}, **options)
        assert_allclose(found, by_hand(COX, folds, weights="weight"))
        both = COX.new().set_fit_request(weights="w").set_score_request(weights="w")
        found = cross_val_score(both, DATA, params={"w": DATA.weight}, **options)
        assert_allclose(found, by_hand(COX, folds, {"weights": "weight"}, weights="weight"))
        with pytest.raises(InputError, match="not one of 'design'"):
            both.set_fit_request(sample_weight=True)


def test_a_pipeline_fits_predicts_and_shows_in_a_notebook():
    pipeline = make_pipeline(FunctionTransformer(lambda d: d.assign(x=2 * d.x)), COX.new())
    pipeline.fit(DATA, coxph__weights="weight")
    plain = COX.fit(DATA, weights="weight")
    assert_allclose(pipeline.predict(DATA), plain.predict(DATA), atol=1e-9)
    assert pipeline.score(DATA) == pytest.approx(plain.score(DATA))
    assert "CoxPH" in sklearn.utils.estimator_html_repr(pipeline)


LABELS = {
    "event": {0: "Still jobless", 1: "Ended"},
    "cause": {0: "Still jobless", 1: "Job", 2: "Education"},
    "lost": {0: "Seen", 1: "Lost"},
    "sex": {1: "male", 2: "female"},
    "region": {0: "North", 1: "East", 2: "West"},
    "wave": {1: "Wave 1", 2: "Wave 2"},
    "id": {k: f"person {k}" for k in DATA.id},
    "age": {33: "33 or more"},
}
CODES = DATA.assign(
    sex=1 + (DATA.group == "b"),
    age=DATA.x + 30,
    years=DATA.time / 10,
    town=np.where(DATA.id % 5 < 3, "Köln", "Ulm"),
)


@pytest.fixture(scope="module", params=["stata", "spss", "sas"])
def source(request):
    return request.param


@pytest.fixture(scope="module")
def table(source, tmp_path_factory):
    """The table, written to a file and read back."""
    path = tmp_path_factory.mktemp("files") / "people"
    if source == "stata":
        small = dict.fromkeys([*LABELS, "psu", "x"], "int8") | dict.fromkeys(["years", "weight"], "float32")
        CODES.astype(small).to_stata(path, write_index=False, value_labels=LABELS, version=118)
        return pd.read_stata(path)
    pyreadstat = pytest.importorskip("pyreadstat")
    if source == "spss":
        pyreadstat.write_sav(CODES, str(path), variable_value_labels=LABELS)
        return pd.read_spss(path)
    pyreadstat.write_xport(CODES, str(path), file_format_version=5)
    return pd.read_sas(path, format="xport", encoding=None)


def is_one(source, name):
    return name if source == "sas" else f'{name} == "{LABELS[name][1]}"'


def test_the_main_job_on_a_file(source, table):
    def analyse(data, source):
        female = "sex == 2" if source == "sas" else 'sex == "female"'
        dropout = ip.DropoutModel(f"{is_one(source, 'lost')} ~ x", id="id", wave="wave").fit(data)
        design = design_of(data).poststratify("~ town", {"Köln": 500, "Ulm": 200})
        left, inputs = f"Surv(years, {is_one(source, 'event')})", {"design": design, "dropout": dropout}
        cox = ip.CoxPH(f"{left} ~ x + I({female}) + town + strata(region)").fit(data, **inputs)
        assert cox.coef_.index[-1] == "townUlm"
        km = ip.KaplanMeier(f"{left} ~ 1").fit(data, subset='town == "Köln"', **inputs)
        curve = km.survival([0.1, 0.3, 0.6])
        return np.r_[cox.coef_, cox.se_, curve.estimate, curve.std_error]

    assert_allclose(analyse(table, source), analyse(CODES, "sas"), rtol=1e-9)


def test_spells_from_a_file_are_split(source, table):
    options = {"begin": "entry", "end": "time", "event": "ended", "interviews": [0, 3, 20]}
    kept, names = ["id", "entry", "time", "event"], {"event": "ended"}
    censored = None if source == "sas" else "Still jobless"
    found = ip.split_spells(table[kept].rename(columns=names), censored=censored, **options)
    expected = ip.split_spells(CODES[kept].rename(columns=names), **options)
    columns = ["start", "stop", "event", "wave"]
    if source != "sas":
        found["event"] = found["event"] != censored
    assert_array_equal(found[columns].astype(float), expected[columns].astype(float))


def test_labelled_causes_are_never_censored_by_accident(source, table):
    model = ip.CumulativeIncidence("Surv(time, cause) ~ 1")
    expected = clone(model).fit(CODES).incidence(5).set_index("cause").estimate
    if source == "spss" and not table.attrs:
        # pandas sorts an SPSS file's labels, and its older releases keep no record of their codes.
        with pytest.warns(DataWarning, match="'Education'.*censored="):
            model.fit(table)
        model.set_params(censored="Still jobless")
    found = model.fit(table).incidence(5).set_index("cause").estimate
    assert found.to_dict() == pytest.approx(
        expected.rename({} if source == "sas" else LABELS["cause"]).to_dict()
    )


@pytest.mark.parametrize("source", ["stata", "spss"], indirect=True)
def test_labels_that_would_change_the_model_are_reported(source, table):
    if source == "spss" and table.attrs:
        assert_allclose(COX.but(right="x").fit(table).coef_, COX.but(right="x").fit(CODES).coef_)
    else:
        with pytest.raises(InputError, match='event == "Ended"'):
            COX.fit(table)
    ended = COX.but('Surv(time, event == "Ended")')
    with pytest.warns(DataWarning) as caught:
        ended.but(right="age").fit(table)
    assert any("'age'" in str(w.message) and "convert_categoricals=False" in str(w.message) for w in caught)
    if source == "stata":
        with pytest.warns(DataWarning, match=r"factor\(sex, ordered = FALSE\)"):
            ended.but(right="sex").fit(table)
        fit = ended.but(right="factor(sex, ordered = FALSE)").fit(table)
        assert_allclose(fit.coef_, COX.but(right="sex").fit(CODES).coef_)
