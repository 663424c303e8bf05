"""Threads, clusters, progress bars and Ctrl-C."""

import _thread
import pickle
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from cases import CASES
from numpy.testing import assert_array_equal

from skssm import OscillatorDecomposer, SeriesTransformer
from skssm._utils.parallel import parallel_map


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **settings) as local, distributed.Client(local):
        yield


def test_threads_give_the_serial_result(case):
    assert_array_equal(case.make(n_jobs=2).fit_transform(case.X), case.output)


@pytest.mark.xdist_group("cluster")
@pytest.mark.usefixtures("cluster")
def test_a_cluster_gives_the_serial_result(case):
    epochs = np.stack([case.X.T, case.X.T[:, ::-1]])
    serial = SeriesTransformer(case.make()).fit(epochs)
    expected = serial.transform(epochs)
    with joblib.parallel_config("dask"):
        assert_array_equal(case.make(n_jobs=2).fit_transform(case.X), case.output)
        assert_array_equal(serial.set_params(n_jobs=2).transform(epochs), expected)


def test_concurrent_transforms_are_safe_and_change_nothing(case):
    records = [case.X[start:] for start in range(0, 40, 5)]
    before = pickle.dumps(case.fitted)
    with ThreadPoolExecutor(4) as pool:
        outputs = list(pool.map(case.fitted.transform, records))
    for record, output in zip(records, outputs, strict=True):
        assert_array_equal(output, case.fitted.transform(record))
    assert pickle.dumps(case.fitted) == before


def test_verbose_draws_a_bar(case, capsys):
    case.make().fit(case.X)
    assert capsys.readouterr().err == ""
    case.make(verbose=1).fit(case.X)
    assert "100%" in capsys.readouterr().err


def test_the_bar_needs_no_tqdm(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    CASES["oscillator"].make(verbose=1).fit(CASES["oscillator"].X)
    assert "#" * 20 in capsys.readouterr().err


def test_the_multiprocessing_backend_gives_the_serial_result():
    case = CASES["geocorona"]
    with joblib.parallel_config("multiprocessing"):
        assert parallel_map(abs, [-1, -2, 3], 2, verbose=1) == [1, 2, 3]
        assert_array_equal(case.make(n_jobs=2).fit_transform(case.X), case.output)


def test_an_interrupt_stops_a_running_kernel():
    """Uninterrupted, this one kernel call would take most of a minute of processor time."""
    estimator = OscillatorDecomposer.from_parameters(np.linspace(0.01, 0.49, 150), 0.9, 1, 1)
    X = np.resize([[1.0], [np.nan]], (40_000, 1))
    start = time.process_time()
    estimator.score(X[:200])
    whole = 200 * (time.process_time() - start)

    def interrupt_once_under_way():
        while time.process_time() < start + whole / 50:
            time.sleep(0.01)
        _thread.interrupt_main()

    threading.Thread(target=interrupt_once_under_way).start()
    with pytest.raises(KeyboardInterrupt):
        estimator.score(X)
    assert time.process_time() - start < whole / 5
