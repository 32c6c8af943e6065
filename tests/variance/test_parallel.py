"""One seed gives one answer, wherever the replicates run."""

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import ipcsurv as ip
from ipcsurv.variance import Replicate
from tests.models.small_panel import ROWS, Weighting
from tests.replicated import REPLICATED
from tests.variance.probes import Counted, Probe

COX = "Surv(start, stop, event) ~ x + sex"


def bootstrap(n=110, random_state=3, **options):
    return Replicate(n=n, random_state=random_state, progress=False, **options)


def errors(engine):
    arguments = Weighting(calibration="raking").arguments()
    cox = ip.CoxPH(COX, variance=engine).fit(ROWS, **arguments)
    curve = ip.KaplanMeier("Surv(start, stop, event) ~ 1", variance=engine).fit(ROWS, **arguments)
    return np.r_[cox.cov_.to_numpy().ravel(), curve.survival()["std_error"]]


@pytest.fixture(scope="module")
def serial():
    return errors(bootstrap(n_jobs=1))


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    # The scheduler opens a status port even with no dashboard, so that is put on the loopback address too.
    local = {"host": "127.0.0.1", "protocol": "tcp://", "scheduler_port": 0, "dashboard_address": None}
    workers = {"n_workers": 2, "threads_per_worker": 1, "processes": False}
    with (
        distributed.LocalCluster(
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **local, **workers
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_joblib_backends(serial, backend):
    with joblib.parallel_config(backend):
        assert_array_equal(errors(bootstrap(n_jobs=2)), serial)


def test_dask(serial, client):
    with client.as_current(), joblib.parallel_config("dask", client=client):
        assert_array_equal(errors(bootstrap(n_jobs=-1)), serial)


@pytest.mark.parametrize("name", REPLICATED)
def test_each_kind_of_report_on_dask(name, client, monkeypatch):
    def scatter(data, **options):
        # Workers in this process could share the objects, so hand them a copy, as a cluster would.
        sent.append(cloudpickle.dumps(data))
        return original(cloudpickle.loads(sent[-1]), **options)

    cloudpickle, original, sent = pytest.importorskip("cloudpickle"), client.scatter, []
    monkeypatch.setattr(client, "scatter", scatter)
    with client.as_current(), joblib.parallel_config("dask", client=client):
        found = REPLICATED[name](bootstrap(4, n_jobs=-1))["std_error"]
    assert sent and (found > 0).any()
    assert_array_equal(found, REPLICATED[name](bootstrap(4, n_jobs=1))["std_error"])


def test_dask_gets_the_data_once_however_many_tasks_there_are(client):
    ip.KaplanMeier("Surv(start, stop, event) ~ 1").fit(ROWS).survival(5, variance=(probe := Probe()))
    pickles = []
    for n in (100, 1000):
        Counted.pickles = 0
        with client.as_current(), joblib.parallel_config("dask", client=client):
            bootstrap(n, n_jobs=-1).covariance(Counted(probe.statistic), probe.sample)
        pickles.append(Counted.pickles)
    # There are 2 tasks and then 20. Dask sometimes pickles once more, to pass its copy between workers.
    assert min(pickles) > 0 and max(pickles) <= 4


def test_a_study_that_bootstraps_finishes_on_dask(client):
    def generate(random_state):
        return {"t": np.random.default_rng(random_state).exponential(size=30)}

    def analyse(sample):
        # Tasks sent to the cluster from here would wait for the workers that wait for them.
        assert not hasattr(joblib.parallel.get_active_backend()[0], "client")
        return ip.KaplanMeier("Surv(t) ~ 1", variance=bootstrap(n_jobs=-1)).fit(sample).survival(0.5)

    with client.as_current(), joblib.parallel_config("dask", client=client):
        found = ip.simulate.run_study(generate, analyse, n_samples=6, random_state=0, n_jobs=-1)
    with joblib.parallel_config("sequential"):
        assert found.table.equals(ip.simulate.run_study(generate, analyse, n_samples=6, random_state=0).table)


def test_seeds(serial):
    assert not np.allclose(errors(bootstrap(random_state=4)), serial)
    first, second = (errors(bootstrap(20, np.random.default_rng(5))) for _ in range(2))
    assert_array_equal(first, second)


def test_the_reports_of_an_unseeded_fit_share_their_draws():
    fit = ip.CoxPH(COX, variance=bootstrap(20, random_state=None)).fit(ROWS)
    assert_array_equal(fit.vcov(bootstrap(20, random_state=None)), fit.cov_)
