"""The cache is never stale, and loses nothing."""

import collections
import contextlib
import ctypes
import dataclasses
import functools
import logging
import re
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
import scipy.spatial
import scipy.stats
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


def handed_on(k, solver):
    def fn(x):
        solver.k = k
        return solver.k * x.sum()

    return fn


def at_zero(spline):
    return spline(0)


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
    "attribute": lambda k: handed_on(k, Held(0)),
    "law": lambda k: through(scipy.stats.uniform(0, 2 * k), lambda law: law.mean()),
    "tree": lambda k: through(scipy.spatial.KDTree([[k]]), lambda tree: tree.query([0])[0]),
    "fitpack": lambda k: through(scipy.interpolate.UnivariateSpline([0, 1], [k, k], k=1), at_zero),
    "padded": lambda k: through(
        np.array([(0, k)], np.dtype("u1, f8", align=True)), lambda a: a[0][1]
    ),
}


@pytest.mark.filterwarnings("error")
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
    assert (model.calls, fresh.calls) == (len(cache) + 1, 100 + 1)


def test_hidden_state_asks_for_a_name():
    with contextlib.closing(sqlite3.connect(":memory:")) as connection:
        fn = through(connection, lambda held: 1)
        with pytest.warns(RuntimeWarning, match=r"`held`.* is a Connection.* Pass a `name`"):
            assert blackbox(fn, cache={})(X) == X.sum()
        assert blackbox(fn, cache={}, name="v1")(X) == X.sum()


class Switches:
    def __init__(self, k):
        self.k = k

    def __call__(self, x):
        value, self.k = self.k * x.sum(), 2 * self.k
        return value


class Steps(Switches):
    def __call__(self, x):
        self.k += 1
        return (self.k - 1) * x.sum()


@pytest.mark.parametrize("kind", [Switches, Steps])
def test_an_object_built_in_the_state_that_another_has_reached_is_another(kind):
    cache, first = {}, kind(1)
    assert blackbox(first, cache=cache)(X) == X.sum() and first.k == 2
    assert blackbox(kind(2), cache=cache)(X) == 2 * X.sum()


def type_with_state_in_c():
    """As a local extension module would define it, with one number that Python cannot see."""

    class Spec(ctypes.Structure):
        _fields_ = [
            ("name", ctypes.c_char_p),
            *((name, ctypes.c_int) for name in ("basicsize", "itemsize", "flags")),
            ("slots", ctypes.c_void_p),
        ]

    create = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p)(
        ("PyType_FromSpec", ctypes.pythonapi)
    )
    slots, can_be_a_base = ctypes.create_string_buffer(16), 1 << 10
    spec = Spec(
        b"local.Solver", object.__basicsize__ + 8, 0, can_be_a_base, ctypes.addressof(slots)
    )
    return create(ctypes.addressof(spec))


Solver = type_with_state_in_c()


def hidden_in(solver):
    return ctypes.c_double.from_address(id(solver) + object.__basicsize__)


class PicklingSolver(Solver):
    def __init__(self, k):
        hidden_in(self).value = k

    def __reduce__(self):
        return PicklingSolver, (hidden_in(self).value,)


def test_state_in_c_is_read_or_never_trusted():
    read = lambda solver: hidden_in(solver).value
    shared, named = {}, blackbox(lambda x, held: read(held[0]), cache={}, name="solver")
    for k in 1, 5:
        hidden_in(solver := Solver()).value = k
        with pytest.warns(RuntimeWarning) as caught:
            assert blackbox(through(solver, read), cache=shared)(X) == k * X.sum()
        assert re.search(r"is a Solver.* Pass a `name`", str(caught[0].message))
        with pytest.warns(RuntimeWarning, match="cannot identify an argument that holds a Solver"):
            assert named(X, [solver]) == k
    cache = {}
    for k in 1, 5:
        assert named(X, [PicklingSolver(k)]) == k
        assert blackbox(through(PicklingSolver(k), read), cache=cache)(0 * X) == 0
    assert len(cache) == 2


def test_the_name_that_is_asked_for_finds_entries_of_0_2():
    with pytest.warns(RuntimeWarning, match="keeps the entries") as caught:
        blackbox(through(Solver(), id), cache={})(X)
    name = re.findall(r"name='(.*?)'", str(caught[0].message))[-1]
    digest = "ebb6f1108a046b2e43f283fbed591e1e9abcc22e81b3550fd3076627a3cc3948"
    assert blackbox(np.sum, cache={f"lpjax-2:{name}:{digest}": 42.0}, name=name)(X) == 42


class Log:
    def __init__(self, *items):
        self.items = list(items)

    def add(self, item):
        self.items.append(item)


def test_an_argument_is_read_as_far_as_fn_reads_it():
    total = blackbox(lambda x, log: sum(log.items), cache={}, name="total")
    assert [total(X, Log(k)) for k in (1, 5)] == [1, 5]
    writes = blackbox(lambda x, log: log.add(x) or 0.0, cache={}, name="writes")
    assert [writes(X, log := Log()), writes(X, log), len(log.items)] == [0, 0, 1]


def test_old_entries_go_to_the_function_that_repeats_them():
    one, five = (HIDING_PLACES["dict"](k) for k in (1, 5))
    assert format1.identity(one) == format1.identity(five)
    # The last bit shows that a value came from the cache.
    key, marked = f"lpjax-1:{format1.identity(one)}:", np.nextafter(X.sum(), 9)
    cache = {key + format1.digest(((X,), {})): marked}
    with pytest.warns(RuntimeWarning, match="kept but not served"):
        assert blackbox(five, cache=cache)(X) == 5 * X.sum()
    assert blackbox(one, cache=cache)(X) == marked


def test_old_entries_of_a_noisy_function_come_with_a_warning():
    fn = through(np.random.default_rng(0), lambda rng: rng.normal())
    cache = {f"lpjax-1:{format1.identity(fn)}:{format1.digest(((X,), {}))}": 0.5}
    with pytest.warns(RuntimeWarning, match="did not record"):
        assert blackbox(fn, cache=cache)(X) == 0.5


HOLDS_MODELS = """
import sys
import numpy as np, lpjax
from scipy import interpolate, spatial, stats
from sklearn import ensemble, gaussian_process

points = np.random.default_rng(0).uniform(size=(30, 2))
values, grid, calls = np.sin(points).sum(axis=1), np.linspace(0, 1, 9), []
held = [
    stats.norm.cdf,
    stats.gamma(2.0).pdf,
    stats.multivariate_normal([0, 0]).pdf,
    np.random.normal,
    spatial.KDTree(points).query,
    interpolate.CubicSpline(grid, grid**2),
    interpolate.InterpolatedUnivariateSpline(grid, grid**2),
    interpolate.LinearNDInterpolator(points, values),
    gaussian_process.GaussianProcessRegressor().fit(points, values).predict,
    ensemble.RandomForestRegressor(3, random_state=0).fit(points, values).predict,
]
for model in held:
    def fn(x, model=model):
        calls.append(x)
        return np.sum(model(x[None]))

    grad = lpjax.lp_grad(lpjax.blackbox(fn, cache=sys.argv[1]), h="fixed")
    grad(np.array([0.4, 0.5])), grad(np.array([0.5, 0.6]))
    print(len(calls))
    calls.clear()
"""


def test_laws_trees_splines_and_fitted_models_resume_in_a_new_process(tmp_path):
    command = [sys.executable, "-c", HOLDS_MODELS, str(tmp_path / "cache")]
    first, second = (subprocess.check_output(command, text=True).split() for _ in range(2))
    assert first == ["8"] * 10 and second == list("1112111111")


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

    assert finished(start(30, 1), start(-1, 2)) == [("", -signal.SIGKILL), ("45 True", 0)]
    assert finished(start(-1, 1), start(-1, 2)) == [("16 True", 0), ("1 True", 0)]


def test_a_mapping_is_synced_and_a_foreign_file_is_left_alone(tmp_path):
    class Synced(dict):
        def sync(self):
            sizes.append(len(self))

    sizes, path = [], tmp_path / "notes.txt"
    lp_grad(blackbox(np.sum, cache=Synced()))(X)
    assert sizes == list(range(1, 12))
    path.write_text("a week of work")
    with pytest.raises(ValueError, match="`cache` cannot be kept"):
        blackbox(np.sum, cache=path)
    assert path.read_text() == "a week of work"
