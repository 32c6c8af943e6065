"""Each remedy that a message about designs or variances offers, followed as a user would follow it."""

import warnings

import numpy as np
import pytest

import ipcsurv as ip
from ipcsurv import _limits
from ipcsurv.exceptions import InputError, IpcsurvWarning
from ipcsurv.variance import Binder, Replicate
from tests.subjects import design_of, dropout_of, people

DATA = people().assign(one=1, psu=lambda d: d["id"] // 3 % 10, size=12, rare=lambda d: d["id"].isin([0, 30]))
DESIGN, DROPOUT = design_of(DATA), dropout_of(DATA)
JACKKNIFE, TOTAL = DESIGN.replicate("jackknife"), DATA["weight"].sum()
WHOLE = DESIGN.replicate(n=20, random_state=0).replicate_weights()
FACTORS = WHOLE / DATA[["weight"]].to_numpy()
LONELY = DATA.assign(psu=DATA["psu"].where(DATA["region"] > 0, 0))
TWO_STAGES = {"psu": ["psu", "id"], "fpc": ["size", "size"]}
PAIRS = DATA.assign(id=DATA["id"] // 2, wave=1, lost=DATA["id"] // 2 % 5 == 0)
FEW = Replicate(n=10, random_state=0)


def curve(right="1", kind=ip.KaplanMeier, variance="auto", df=None, data=DATA, **inputs):
    left = "Surv(time, event)" if kind is ip.KaplanMeier else "Interval(left, right)"
    return kind(f"{left} ~ {right}", variance=variance, df=df).fit(data, **inputs).summary()


def sampled(data=DATA, variance="auto", dropout=None, **options):
    return curve(design=design_of(data, **options), variance=variance, dropout=dropout)


def supplied(**options):
    options = {"id": "id", "weights": "weight", "replicates": WHOLE} | options
    return curve(design=ip.ReplicateDesign(DATA, **options))


def calibrated(totals=(TOTAL, 1.6 * TOTAL), **options):
    return curve(design=DESIGN.calibrate("~ x", list(totals), **options))


def subsample(first=DESIGN, variance="auto", **options):
    return curve(design=ip.TwoPhaseDesign(first, **{"subset": "id < 80"} | options), variance=variance)


def split_people(**options):
    return curve(data=PAIRS, dropout=dropout_of(PAIRS.drop_duplicates("id")), **options)


# The message, the call that gives it, and the changes to that call which the message suggests.
CASES = [
    ("in one cluster", curve, {"right": "cluster(one)"}, [{"right": "cluster(psu)"}]),
    ("nothing to resample", curve, {"right": "cluster(one)", "variance": FEW}, [{"right": "1"}]),
    (
        "smaller unit",
        curve,
        {"right": "cluster(one)", "kind": ip.Turnbull, "variance": FEW},
        [{"right": "cluster(psu)"}],
    ),
    ("needs fit.design", curve, {"variance": "binder"}, [{"design": DESIGN}, {"variance": "robust"}]),
    (
        "needs strata and PSUs",
        curve,
        {"variance": "binder", "design": JACKKNIFE},
        [{"variance": "replicate"}],
    ),
    (
        "unscaled weights",
        curve,
        {"variance": Binder(True), "design": design_of(DATA, weights="one")},
        [{"design": DESIGN}, {"variance": "binder"}],
    ),
    ("this fit has none", curve, {"variance": "ipc"}, [{"dropout": DROPOUT}, {"variance": "naive"}]),
    (
        "projection needs PSUs",
        curve,
        {"variance": "projection", "design": JACKKNIFE, "dropout": DROPOUT},
        [{"variance": "ipc"}],
    ),
    ("projection overfits", sampled, {"variance": "projection", "dropout": DROPOUT}, [{"variance": "ipc"}]),
    ("holds jackknife", curve, {"variance": "bootstrap", "design": JACKKNIFE}, [{"variance": "replicate"}]),
    (
        "own centring",
        curve,
        {"variance": Replicate(mse=True), "design": JACKKNIFE},
        [{"design": DESIGN.replicate("jackknife", mse=True)}],
    ),
    ("need a SurveyDesign", curve, {"variance": Replicate("brr")}, [{"variance": "bootstrap"}]),
    (
        "exactly two PSUs",
        sampled,
        {"variance": Replicate("brr")},
        [{"variance": "jackknife"}, {"variance": "bootstrap"}],
    ),
    (
        "Use variance='replicate'",
        curve,
        {"kind": ip.Turnbull, "variance": "robust", "design": JACKKNIFE},
        [{"variance": "replicate"}],
    ),
    (
        "more than one cluster",
        split_people,
        {"right": "cluster(region)"},
        [{"right": "cluster(id)"}, {"variance": "robust"}],
    ),
    (
        "spans several",
        curve,
        {"right": "cluster(group)", "design": DESIGN},
        [{"design": design_of(DATA, strata=None, psu="group")}, {"variance": "robust"}],
    ),
    ("lie in one PSU", curve, {"right": "rare", "design": DESIGN}, [{"right": "1"}, {"variance": "model"}]),
    (
        "no degrees of freedom",
        curve,
        {"design": DESIGN, "subset": "psu == 0"},
        [{"subset": "psu < 2"}, {"df": 5}],
    ),
    (
        "count twice",
        curve,
        {"design": DESIGN, "weights": "weight"},
        [{"weights": None}, {"design": design_of(DATA, weights=None)}],
    ),
    (
        "fitted with a design",
        curve,
        {"dropout": ip.DropoutModel("lost ~ x", id="id", wave="wave").fit(DATA, design=DESIGN)},
        [{"design": DESIGN}],
    ),
    ("leave fpc out", sampled, {"fpc": "size", "dropout": DROPOUT}, [{"fpc": None}]),
    (
        "only one PSU",
        sampled,
        {"data": LONELY},
        [{"strata": None}, *({"lonely_psu": rule} for rule in ("adjust", "average", "certainty", "remove"))],
    ),
    (
        "only the first stage",
        sampled,
        {"variance": "jackknife", **TWO_STAGES},
        [{"variance": FEW}, {"variance": "binder"}],
    ),
    (
        "Give one for each stage",
        sampled,
        {**TWO_STAGES, "fpc": "size"},
        [{"data": DATA.assign(many=np.inf), "fpc": ["size", "many"]}],
    ),
    ("pass it as psu=", sampled, {"id": "psu", "psu": None}, [{"id": "id", "psu": "psu"}]),
    ("as weights=", sampled, {"weights": None, "probs": "weight"}, [{"weights": "weight", "probs": None}]),
    ("pass combined=False", supplied, {"replicates": FACTORS}, [{"combined": False}]),
    ("pass combined=True", supplied, {"combined": False}, [{"combined": True}]),
    ("needs rho", supplied, {"type": "fay"}, [{"rho": 0.5}]),
    ("needs rscales", supplied, {"type": "jkn"}, [{"rscales": 0.9}]),
    ("Use type='other'", supplied, {"type": "brr", "scale": 0.1}, [{"type": "other"}]),
    ("scale was not given", supplied, {"type": "jackknife"}, [{"scale": 0.95}, {"rscales": 0.9}]),
    ("negative or zero weight", calibrated, {}, [{"method": "raking"}, {"bounds": (0.01, np.inf)}]),
    ("Widen bounds", calibrated, {"bounds": (0.9, 1.1)}, [{"bounds": (0.05, 5)}]),
    ("needs finite bounds", calibrated, {"totals": (TOTAL, 0), "method": "logit"}, [{"bounds": (0.5, 2)}]),
    ("pass SurveyDesign", subsample, {"first": DATA}, [{"first": ip.SurveyDesign(DATA, id="id")}]),
    ("leave psu= out", subsample, {"psu": "psu"}, [{"psu": None}]),
    ("leave probs= out", subsample, {"probs": "weight"}, [{"probs": None}]),
    (
        "Use the default engine",
        subsample,
        {"first": design_of(DATA, fpc="size"), "variance": FEW},
        [{"variance": "auto"}],
    ),
    (
        "span several",
        subsample,
        {"subset": "psu < 7", "psu": "psu", "variance": FEW},
        [{"variance": "binder"}, {"first": design_of(DATA, strata=None)}],
    ),
]


@pytest.mark.parametrize(("message", "run", "slip", "remedies"), CASES, ids=[case[0] for case in CASES])
def test_the_remedies_work(message, run, slip, remedies):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((InputError, IpcsurvWarning), match=message):
            run(**slip)
        for remedy in remedies:
            assert run(**slip | remedy).table["estimate"].notna().any()


def test_replicates_serve_too_many_post_strata_for_linearisation(monkeypatch):
    monkeypatch.setattr(_limits.MAX_CALIBRATION, "ceiling", 100)
    design = DESIGN.poststratify("~ group", {"a": 300, "b": 300})
    with pytest.raises(InputError, match="replicate variances"):
        curve(design=design)
    assert curve(design=design, variance=FEW).table["std_error"].notna().any()


def test_a_dropped_engine_is_never_advised_to_an_estimator_without_influence():
    for slip in (
        lambda: curve("cluster(one)", ip.Turnbull),
        lambda: split_people(right="cluster(region)", kind=ip.Turnbull),
        lambda: curve("cluster(group)", ip.Turnbull, design=DESIGN),
    ):
        with pytest.raises((InputError, IpcsurvWarning)) as caught:
            slip()
        assert "variance=" not in str(caught.value)
