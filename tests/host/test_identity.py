"""The cache is never stale, and loses nothing."""

import collections
import contextlib
import dataclasses
import functools
import logging
import shelve
import signal
import sqlite3
import subprocess
import sys
import threading
import types
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
from support import Logged

from lpjax import blackbox, lp_grad
from lpjax._host import format1

X = np.array([0.5, -0.25, 1.0])


@dataclasses.dataclass
class Held:
    k: float


class Slotted:
    __slots__ = ("k",)

    def __init__(self, k):
        self.k = k


class Base:
    def __call__(self, x):
        return self.factor() * x.sum()


def overridden(k):
    return type("Model", (Base,), {"factor": eval(f"lambda self: {k}")})()


def defined(source):
    exec(source, scope := {"__name__": "script"})
    return scope["fn"]


def in_module(k):
    module = types.ModuleType("settings")
    module.k = k
    return lambda x: module.k * x.sum()


def through(held, read):
    return lambda x: read(held) * x.sum()


def appended_elsewhere(k):
    class Log:
        def add(self, k):
            self.items.append(k)

    log = Log()
    log.items = [k]
    return lambda x: sum(log.items) * x.sum()


HIDING_PLACES = {
    "dataclass": lambda k: functools.partial(lambda x, held: held.k * x.sum(), held=Held(k)),
    "path": lambda k: functools.partial(lambda x, at: int(at.name) * x.sum(), at=Path(str(k))),
    "dict": lambda k: through({"k": k}, lambda held: held["k"]),
    "order": lambda k: through(dict.fromkeys([k, 6 - k]), lambda held: next(iter(held))),
    "slots": lambda k: through(Slotted(k), lambda held: held.k),
    "deque": lambda k: through(collections.deque([k]), lambda held: held[0]),
    "frame": lambda k: through(pd.DataFrame({"k": [k]}), lambda held: held.k[0]),
    "mask": lambda k: through(np.ma.array([1, 4], mask=[0, k == 1]), np.sum),
    "spline": lambda k: through(scipy.interpolate.CubicSpline([0, 1], [k, k]), lambda s: s(0)),
    "jit": lambda k: through(jax.jit(lambda: k), lambda held: int(held())),
    "lru_cache": lambda k: through(functools.cache(lambda: k), lambda held: held()),
    "override": overridden,
    "helper": lambda k: defined(f"def helper(): return {k}\nfn = lambda x: helper() * x.sum()"),
    "global": lambda k: defined(f"K = {k}\nfn = lambda x: sum(K * a for a in x)"),
    "module": in_module,
    "list": appended_elsewhere,
}


@pytest.mark.parametrize("name", HIDING_PLACES)
def test_another_function_is_told_apart_and_the_same_one_is_not(name):
    cache = {}
    for k in 1, 5, 1:
        assert blackbox(HIDING_PLACES[name](k), cache=cache)(X) == pytest.approx(k * X.sum())
    assert len(cache) == 2


def test_a_change_between_calls_is_seen():
    f = blackbox(through(held := Held(1), lambda held: held.k), cache={})
    assert f(X) == X.sum()
    held.k = 5
    assert f(X) == 5 * X.sum()


def test_arguments_are_told_apart_by_order_and_mask():
    first = blackbox(lambda x, held: next(iter(held.values())), cache={})
    assert (first(X, {"a": 1, "b": 2}), first(X, {"b": 2, "a": 1})) == (1, 2)
    total = blackbox(lambda x, data: data.sum(), cache={}, name="total")
    assert [total(X, np.ma.array([1, 2], mask=[0, hide])) for hide in (0, 1)] == [3, 1]


class Counting:
    def __init__(self, calls=0):
        self.calls, self.lock, self.log = calls, threading.Lock(), logging.getLogger("model")
        self.rng = np.random.default_rng(0)

    def tick(self):
        self.calls += 1

    def __call__(self, x):
        self.tick()
        return x @ x + 0 * self.rng.normal()


def test_what_a_function_does_to_itself_is_no_change():
    cache, model, fresh = {}, Counting(), Counting(calls=100)
    for fn in model, model, fresh:
        lp_grad(blackbox(fn, cache=cache))(X)
    assert (model.calls, fresh.calls) == (8, 100)


def test_hidden_state_needs_a_name():
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        fn = through(connection, lambda held: 1)
        with pytest.raises(ValueError, match=r"`held`.* is a Connection.* Pass a `name`"):
            blackbox(fn, cache={})(X)
        assert blackbox(fn, cache={}, name="v1")(X) == X.sum()


def test_old_entries_go_to_one_function_only():
    one, five = (HIDING_PLACES["dict"](k) for k in (1, 5))
    assert format1.identity(one) == format1.identity(five)
    cache = {f"lpjax-1:{format1.identity(one)}:{format1.digest(((X,), {}))}": 42.0}
    with pytest.warns(RuntimeWarning, match="did not record"):
        assert blackbox(one, cache=cache)(X) == 42
    assert blackbox(five, cache=cache)(X) == 5 * X.sum() and blackbox(one, cache=cache)(X) == 42


def test_a_passing_failure_is_tried_again():
    outcomes, cache = iter([np.nan, 1.0, 2.0]), {}
    f = blackbox(lambda x: next(outcomes), cache=cache, name="flaky")
    assert np.isnan(f(X)) and (f(X), f(X)) == (1, 1)
    cache.update(dict.fromkeys(cache, np.nan))
    assert f(X) == 2


@pytest.mark.parametrize("opened", [str, shelve.open], ids=["path", "shelf"])
def test_a_store_serves_the_thread_of_a_callback(opened, tmp_path):
    fn = Logged(lambda x: x @ x)
    grad = jax.jit(lp_grad(blackbox(fn, cache=opened(str(tmp_path / "cache"))), h="fixed"))
    for _ in range(2):
        np.testing.assert_allclose(grad(np.ones(50)), 2, rtol=1e-6)
    assert len(fn.points) == 100


RUN = """
import os, signal, sys
import numpy as np, lpjax
calls = 0

def simulate(x):
    global calls
    if calls == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
    calls += 1
    return x @ x

grad = lpjax.lp_grad(lpjax.blackbox(simulate, cache=sys.argv[1]))(np.full(20, float(sys.argv[3])))
print(calls, np.allclose(grad, 2 * float(sys.argv[3])))
"""


def test_a_path_survives_a_kill_and_two_processes(tmp_path):
    def start(limit, x):
        command = [sys.executable, "-c", RUN, str(tmp_path / "new/cache"), str(limit), str(x)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    def finished(*runs):
        return [(run.communicate()[0].strip(), run.returncode) for run in runs]

    assert finished(start(30, 1), start(-1, 2)) == [("", -signal.SIGKILL), ("44 True", 0)]
    assert finished(start(-1, 1), start(-1, 2)) == [("14 True", 0), ("0 True", 0)]


def test_a_mapping_is_synced_and_a_foreign_file_is_left_alone(tmp_path):
    class Synced(dict):
        def sync(self):
            sizes.append(len(self))

    sizes, path = [], tmp_path / "notes.txt"
    lp_grad(blackbox(np.sum, cache=Synced()))(X)
    assert sizes == list(range(1, 9))
    path.write_text("a week of work")
    with pytest.raises(ValueError, match="`cache` cannot be kept"):
        blackbox(np.sum, cache=path)
    assert path.read_text() == "a week of work"
