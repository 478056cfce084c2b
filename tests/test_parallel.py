"""Workers, the progress bar and Ctrl-C."""

import signal
import subprocess
import sys
from pathlib import Path

import joblib
import pytest
import workloads
from pandas.testing import assert_frame_equal
from threadpoolctl import threadpool_info

from lcreg import compare_classes
from lcreg.common import _parallel
from lcreg.estimation import _stages


def everything(model, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_stages, "_BATCH_LOGITS", 1000)  # so that a small fit makes several tasks
        res = model.fit(n_starts=20, **options)
    comparison = compare_classes(model, [1, 2], n_boot=30, n_starts=2, **options)
    return (
        res.starts,
        res.cov_params(),
        comparison.table,
        res.bootstrap(20, n_starts=1, **options).replicates["params"],
    )


@pytest.fixture
def model():
    return workloads.synthetic(400, [3] * 6, 2, 1).model()


def test_results_do_not_depend_on_n_jobs(model):
    before = threadpool_info()
    for one, two in zip(everything(model, n_jobs=1), everything(model, n_jobs=2), strict=True):
        assert_frame_equal(one, two, check_exact=True)
    assert threadpool_info() == before


def test_dask_gives_the_same_results(model):
    from dask.distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        found = everything(model)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 4
    for one, two in zip(everything(model, n_jobs=1), found, strict=True):
        assert_frame_equal(one, two, check_exact=True)


def test_the_bar_shows_on_request_or_for_long_work_in_a_terminal(model, capsys, monkeypatch):
    model.fit()
    assert capsys.readouterr() == ("", "")
    model.fit(disp=True)
    assert "Fitting: 100%" in capsys.readouterr().err
    monkeypatch.setattr(_parallel, "_has_audience", lambda: True)
    monkeypatch.setattr(_parallel, "_BAR_DELAY", 0)
    model.fit()
    assert "Fitting" in capsys.readouterr().err
    model.fit(disp=False)
    assert capsys.readouterr() == ("", "")


ENDLESS = """
import signal, threading, workloads
from threadpoolctl import threadpool_info
from lcreg.estimation import _em

def step(self, step=_em.Published.step):
    if not started.is_set():
        started.set()
        print("started", flush=True)
    return step(self)[0] & False, 0

signal.signal(signal.SIGINT, signal.default_int_handler)
started, _em.Published.step = threading.Event(), step
model = workloads.synthetic(20000, [3] * 9, 3, 1).model()
before = threadpool_info()
try:
    model.fit(n_starts=20, accelerate=False, maxiter=10**9, n_jobs=2)
except KeyboardInterrupt:
    for thread in set(threading.enumerate()) - {threading.main_thread()}:
        thread.join()
    print("all stopped", threadpool_info() == before)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_stops_the_workers_too():
    folder = Path(workloads.__file__).parent
    child = subprocess.Popen(
        [sys.executable, "-c", ENDLESS], cwd=folder, stdout=subprocess.PIPE, text=True
    )
    try:
        assert child.stdout.readline() == "started\n"
        child.send_signal(signal.SIGINT)
        assert "all stopped True" in child.communicate(timeout=120)[0]
    finally:
        child.kill()


TIDY = """
import multiprocessing, sys, threading, warnings, workloads
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from lcreg.estimation import _stages

def blas():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

def limited():
    with threadpool_limits(1):
        return blas()

sys.stderr.isatty = lambda: True
_stages._BATCH_LOGITS = 1000
model = workloads.synthetic(11000, [3] * 6, 2, 1).model()
before = blas(), list(warnings.filters)
model.fit(n_starts=20, n_jobs=2)
with ThreadPoolExecutor(3) as pool:
    fits = [pool.submit(model.fit, method=x, n_starts=2) for x in ["bfgs", "hybrid", "cg"] * 2]
    assert len({round(x.result().llf, 2) for x in fits}) == 1
    assert (blas(), warnings.filters) == before
    assert pool.submit(limited).result() == {1}
multiprocessing.set_start_method("spawn")
"""


def test_fits_leave_the_process_as_they_found_it():
    folder = Path(workloads.__file__).parent
    done = subprocess.run([sys.executable, "-c", TIDY], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
