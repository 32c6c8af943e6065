"""A pickle loads in the version that wrote it, and any other says why it does not."""

import copy
import copyreg
import inspect
import pickle

import pytest
from numpy.testing import assert_array_equal

import ipcsurv as ip
from ipcsurv import _version
from ipcsurv.exceptions import InputError
from tests.subjects import SUBJECTS, design_of, people
from tests.test_public_api import public_objects


def written_by(version, item, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_version, "__version__", version)
        return pickle.dumps(item, protocol=2)


@pytest.mark.parametrize("subject", SUBJECTS, ids=lambda subject: subject.name)
def test_a_fit_loads_in_its_own_version_alone(subject, monkeypatch):
    fit = subject.fit(people())
    twins, first = (pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)), subject.numbers(fit)
    for twin in twins:
        assert_array_equal(subject.numbers(twin), first)
    with pytest.raises(
        InputError, match=rf"written by ipcsurv 9\.9\.9, and this is ipcsurv {ip.__version__}"
    ):
        pickle.loads(written_by("9.9.9", fit, monkeypatch))


def test_the_version_is_checked_before_the_class_is_looked_for(monkeypatch):
    stored = written_by("9.9.9", ip.CoxPH("Surv(t) ~ x"), monkeypatch)
    moved = stored.replace(ip.CoxPH.__module__.encode(), b"ipcsurv.elsewhere")
    assert moved != stored
    with pytest.raises(InputError, match=r"written by ipcsurv 9\.9\.9"):
        pickle.loads(moved)


def test_a_pickle_with_no_version_is_from_the_first_release(monkeypatch):
    design = design_of(people())
    with monkeypatch.context() as patch:
        patch.setattr(type(design), "__reduce__", lambda d: (copyreg.__newobj__, (type(d),), vars(d)))
        stored = pickle.dumps(design)
    with pytest.raises(InputError, match=r"written by ipcsurv 0\.1\.0"):
        pickle.loads(stored)


def test_every_public_class_records_the_version():
    kinds = {path: item for path, item in public_objects() if inspect.isclass(item)}
    plain = [
        path
        for path, kind in kinds.items()
        if kind.__reduce__ is not ip.CoxPH.__reduce__ and not issubclass(kind, Exception)
    ]
    # The first is a protocol, and the others are only passed to an engine.
    assert plain == ["ipcsurv.variance.Engine", "ipcsurv.variance.Sample", "ipcsurv.variance.Statistic"]
