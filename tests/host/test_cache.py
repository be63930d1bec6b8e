import dataclasses
import functools
import shelve
import signal
import subprocess
import sys
import threading

import diskcache
import jax
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from support import Logged, relative_error

from lpjax import blackbox, lp_grad

X = np.array([0.5, -0.25, 1.0])


@pytest.mark.parametrize("store", [lambda _: {}, shelve.open, diskcache.Cache])
def test_only_the_check_is_evaluated_twice(store, tmp_path):
    cache, fn = store(str(tmp_path / "cache")), Logged(rosen)
    for _ in range(2):
        assert relative_error(lp_grad(blackbox(fn, cache=cache))(X), rosen_der(X)) < 1e-8
    assert len(fn.points) - 1 == len(cache) <= 11
    for _ in range(2):
        assert relative_error(jax.jit(lp_grad(blackbox(fn, cache=cache)))(X), rosen_der(X)) < 1e-6
    assert len(fn.points) - 3 == len(cache) <= 2 * 11


KILLED = """
import os, shelve, signal, sys
import numpy as np, lpjax
calls = 0

def simulate(x):
    global calls
    if calls == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
    calls += 1
    return x @ x

grad = lpjax.lp_grad(lpjax.blackbox(simulate, cache=shelve.open(sys.argv[1])))(np.ones(5))
print(calls, np.allclose(grad, 2))
"""


def test_a_killed_run_resumes(tmp_path):
    def run(limit):
        command = [sys.executable, "-c", KILLED, str(tmp_path / "cache"), str(limit)]
        return subprocess.run(command, capture_output=True, text=True)

    assert run(4).returncode == -signal.SIGKILL
    calls, is_right = run(-1).stdout.split()
    assert int(calls) <= 2 * 5 + 5 - 4 + 1 and is_right == "True"


def scaled(x, scale=1.0):
    return np.sum(scale) * x.sum()


def closure(scale):
    return lambda x: scale * x.sum()


@dataclasses.dataclass
class Model:
    scale: float
    calls: int = 0

    def __call__(self, x):
        self.calls += 1
        return self.scale * x.sum()


def test_no_stale_values():
    cache = {}
    slope = lambda fn, *args, **kwargs: lp_grad(blackbox(fn, cache=cache))(X, *args, **kwargs)[0]
    slopes = [
        slope(scaled),
        slope(scaled, 2.0),
        slope(scaled, scale=3.0),
        slope(scaled, np.array([2.0, 2.0])),
        slope(scaled, np.array([2.0, 3.0])),
        slope(lambda x: 6 * x.sum()),
        slope(lambda x: 7 * x.sum()),
        slope(closure(8)),
        slope(closure(9)),
        slope(functools.partial(scaled, scale=10)),
        slope(functools.partial(scaled, scale=[5, 6])),
        slope(Model(12)),
        slope(Model(13)),
    ]
    np.testing.assert_allclose(slopes, np.arange(1, 14), rtol=1e-7)
    f = blackbox(scaled, cache=cache)
    assert f(X) != f(X + 1e-15)


def test_counters_do_not_change_the_identity():
    model, cache = Model(2.0), {}
    for _ in range(2):
        lp_grad(blackbox(model, cache=cache))(X)
    assert model.calls - 1 == len(cache) <= 11


def test_a_cache_in_format_1_is_read():
    def never(*args, **kwargs):
        raise AssertionError("not found in the cache")

    digest = "4e33673a1d56e282a78fdd9b5b3c545249a40accd55151d14b1e452372c9e1b8"
    stored = {f"lpjax-1:model:{digest}": np.float64(42)}
    f = blackbox(never, cache=stored, name="model")
    assert f({"a": X, "n": 3}, "text", (None, 1.5), scale=np.float32(2)) == 42


def test_an_argument_without_identity_is_refused():
    with pytest.raises(TypeError, match="`cache` cannot identify"):
        blackbox(lambda x, lock: 0.0, cache={})(X, threading.Lock())


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="bytecode differs between Pythons")
def test_the_identity_in_format_1():
    cache = {}
    blackbox(closure(8), cache=cache)(X)
    assert next(iter(cache)).startswith(
        "lpjax-1:test_cache.closure.<locals>.<lambda>@a4e622cd1e7cbcbe:"
    )
