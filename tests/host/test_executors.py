import _thread
import concurrent.futures
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
import warnings

import distributed
import host_cases
import jax
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from support import Logged, relative_error

import lpjax._host.runner
from lpjax import blackbox, lp_grad

X = np.random.default_rng(0).uniform(-1, 1, 4)


def test_threads_run_at_the_same_time():
    together = threading.Barrier(13, timeout=60)

    def fn(x):
        together.wait()
        return rosen(x)

    with concurrent.futures.ThreadPoolExecutor(13) as pool:
        grad = jax.jit(lp_grad(blackbox(fn, executor=pool)))(X)
        assert relative_error(grad, rosen_der(X)) < 1e-6


def test_processes():
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(2, mp_context=context) as pool:
        grad = lp_grad(blackbox(rosen, executor=pool))(X)
        with pytest.raises(np.linalg.LinAlgError, match="Raised by det"):
            lp_grad(blackbox(np.linalg.det, executor=pool))(X)
    np.testing.assert_array_equal(grad, lp_grad(blackbox(rosen))(X))


def test_dask_survives_the_death_of_a_worker(tmp_path):
    marker = str(tmp_path / "killed")

    def signs_in(x):
        (tmp_path / f"process-{os.getpid()}").touch()
        return rosen(x)

    def fatal_once(x):
        try:
            os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return rosen(x)
        os.kill(os.getpid(), signal.SIGKILL)

    with host_cases.local_client(tmp_path, 2, threads=1) as client:
        lp_grad(blackbox(signs_in, executor=client))(X)
        assert len(list(tmp_path.glob("process-*"))) == 2
        grad = lp_grad(blackbox(fatal_once, executor=client.get_executor()))(X)
        noisy = blackbox(lambda x: np.random.default_rng().normal(), executor=client)
        three = client.submit(float, 3)
        held = blackbox(lambda x, a, rest: a * rest["b"].held * x.sum(), executor=client)
        np.testing.assert_allclose(lp_grad(held)(X, three, {"b": host_cases.Config(three)}), 9)
        repeats = noisy.evaluate(lambda _: ([0.0], {}), 4)
    assert os.path.exists(marker) and len(set(repeats)) == 4
    np.testing.assert_array_equal(grad, lp_grad(blackbox(rosen))(X))


def test_an_error_cancels_pending_work_and_keeps_running_work():
    started, cache, second_started = [], {}, threading.Event()

    def fn(x):
        started.append(x)
        if x is started[0]:
            second_started.wait(60)
            raise RuntimeError("first")
        second_started.set()
        time.sleep(0.3)
        return rosen(x)

    with (
        concurrent.futures.ThreadPoolExecutor(2) as pool,
        pytest.raises(RuntimeError, match="first"),
    ):
        lp_grad(blackbox(fn, executor=pool, cache=cache), N=50)(X)
    assert 2 <= len(started) < 100 and len(cache) == len(started) - 1


INTERRUPTED = """
import concurrent.futures, os, signal, time
import jax, numpy as np, lpjax
signal.signal(signal.SIGINT, signal.default_int_handler)

for transform in (lambda g: g), jax.jit:
    calls = []
    def fn(x):
        calls.append(x)
        time.sleep(0.1)
        if len(calls) == 2:
            os.kill(os.getpid(), signal.SIGINT)
        return x.sum()

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        try:
            np.asarray(transform(lpjax.lp_grad(lpjax.blackbox(fn, executor=pool)))(np.zeros(50)))
        except (KeyboardInterrupt, jax.errors.JaxRuntimeError):
            pass
    print(len(calls))
"""


def test_ctrl_c_cancels_pending_work():
    run = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True)
    eager, jitted = map(int, run.stdout.split())
    assert 2 <= eager < 50 and 2 <= jitted < 50


def test_a_fault_of_the_pool_is_no_failed_point_and_workers_need_no_jax():
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as pool:
        grad = lambda fn: lp_grad(blackbox(fn, executor=pool), on_failure="drop")(X)
        assert blackbox(host_cases.has_jax, executor=pool)(X) == 0
        for fn in (lambda x: x @ x), host_cases.unpicklable_result:
            with pytest.raises((AttributeError, pickle.PicklingError), match="local object"):
                grad(fn)
        with pytest.raises(concurrent.futures.BrokenExecutor):
            grad(host_cases.die)


def test_memory_follows_the_workers_and_results_are_stored_as_they_end():
    data, cache, stored_at_start = np.ones(10**6), {}, []

    def fn(x, data):
        stored_at_start.append(len(cache))
        return x @ x

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        grad, x = lp_grad(blackbox(fn, executor=pool, cache=cache, name="f")), np.ones(40)
        grad(2 * x, 0)
        tracemalloc.start()
        grad(x, data)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 8 * data.nbytes and stored_at_start[-1] >= 80 + 75


def test_dask_gets_large_data_once_and_keeps_running_work(tmp_path):
    def fails_first(x):
        time.sleep(0.05 if x[0] < X[0] else 0.5)
        if x[0] < X[0]:
            return 1 / 0
        (tmp_path / f"{x.tobytes().hex()}.done").touch()
        return rosen(x)

    # Without retries, a task that kills the only worker fails at once, with no wait for a restart.
    with host_cases.local_client(tmp_path, 1, threads=4, retries=0) as client:
        assert blackbox(host_cases.has_jax, executor=client)(X) == 0
        for executor in client, client.get_executor():
            sizes = blackbox(
                lambda xs: (xs[:, 0], np.full(len(xs), len(xs))), executor=executor, vectorized=True
            )
            assert [
                size for _, size in sizes.evaluate(lambda n: ([np.ones((len(n), 1))], {}), 8)
            ] == [2] * 8
            host_cases.CountsPickles.sent = 0
            f = blackbox(lambda x, held: x @ x * held.data[0], executor=executor)
            np.testing.assert_allclose(lp_grad(f)(np.ones(20), host_cases.CountsPickles()), 2)
            assert 1 <= host_cases.CountsPickles.sent < 8  # Dask also pickles it to name it.
        with pytest.raises(ZeroDivisionError):
            lp_grad(blackbox(fails_first, executor=client, cache=(cache := {}), name="f"))(X)
        # How many had been submitted by then depends on the order in which Dask ran them.
        assert len(cache) == len(list(tmp_path.glob("*.done"))) >= 7
        with pytest.raises(distributed.KilledWorker):
            lp_grad(blackbox(host_cases.die, executor=client), on_failure="drop")(X)


@pytest.fixture
def ctrl_c():
    """A shell's background job would ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield _thread.interrupt_main
    signal.signal(signal.SIGINT, before)


def test_a_cluster_without_workers_is_reported_and_can_be_left(tmp_path, monkeypatch, ctrl_c):
    def on_warning(action):
        warnings.showwarning = lambda text, *_: "no workers" in str(text) and action()

    monkeypatch.setattr(lpjax._host.runner, "_SECONDS_WITHOUT_WORKERS", 0.2)
    with host_cases.local_client(tmp_path, 0) as client, warnings.catch_warnings():
        grad = lp_grad(blackbox(np.sum, executor=client, cache={}))
        warnings.filterwarnings("error", category=RuntimeWarning)
        with pytest.raises(RuntimeWarning, match="Dask cluster has no workers"):
            grad(X)
        warnings.simplefilter("always")
        on_warning(ctrl_c)
        with pytest.raises(KeyboardInterrupt):
            grad(X)
        on_warning(lambda: client.cluster.scale(1))
        np.testing.assert_allclose(grad(X), 1)


@pytest.mark.parametrize("on_disk", [False, True])
def test_evaluations_that_end_after_ctrl_c_are_stored(on_disk, tmp_path, ctrl_c):
    release = threading.Event()
    started = threading.Barrier(4, action=threading.Timer(0.5, ctrl_c).start)

    def slow(x):
        if not release.is_set():
            started.wait(60)
            release.wait(60)
        return x @ x

    fn, x = Logged(slow), np.linspace(0.1, 0.9, 10)
    options = {"cache": tmp_path / "cache" if on_disk else {}, "name": "slow"}
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        with pytest.raises(KeyboardInterrupt):
            lp_grad(blackbox(fn, executor=pool, **options))(x)
        release.set()
    assert len(fn.points) >= 4
    np.testing.assert_allclose(lp_grad(blackbox(fn, **options))(x), 2 * x)
    assert len(np.unique(fn.points, axis=0)) == len(fn.points)


def test_a_worker_that_first_imports_jax_inside_fn_has_the_precision_of_the_caller(x64):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, mp_context=context) as pool:
        assert blackbox(host_cases.has_jax, executor=pool)(X) == 0
        grad = lp_grad(blackbox(host_cases.imports_jax, executor=pool), h=1e-7)(X)
    np.testing.assert_allclose(grad, np.cos(X), rtol=1e-6)


@pytest.mark.parametrize(("workers", "stacks"), [(3, 3), (16, 16), (50, 36)])
def test_stacks_follow_the_workers(workers, stacks):
    fn = Logged(lambda xs: xs.sum(axis=1))
    with concurrent.futures.ThreadPoolExecutor(workers) as pool:
        grad = lp_grad(blackbox(fn, executor=pool, vectorized=True), h="fixed")(np.ones(18))
    np.testing.assert_allclose(grad, 1)
    assert len(fn.points) == stacks and np.ptp(list(map(len, fn.points))) <= 1


OVERLAPPING = """
import os, signal, threading, time
import lpjax
signal.signal(signal.SIGINT, signal.default_int_handler)
began, stopped = threading.Event(), []

def long_run():
    try:
        f = lpjax.blackbox(lambda x: began.set() or time.sleep(0.02) or 0.0)
        f.evaluate(lambda _: ([0.0], {}), 500)
    except KeyboardInterrupt:
        stopped.append(True)

(long := threading.Thread(target=long_run)).start()
began.wait()
(short := threading.Thread(target=lpjax.blackbox(abs), args=[1.0])).start()
short.join()
try:
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(5)
except KeyboardInterrupt:
    long.join()
print(stopped)
"""


def test_ctrl_c_reaches_a_run_that_has_outlasted_another():
    assert subprocess.check_output([sys.executable, "-c", OVERLAPPING], text=True) == "[True]\n"
