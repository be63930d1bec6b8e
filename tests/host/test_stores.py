"""A cache that fails says where it is, and what to do."""

import contextlib
import re
import sqlite3
import subprocess
import sys

import numpy as np
import pytest

from lpjax import blackbox

X = np.array([0.5, -0.25, 1.0])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "evaluations.db"


def execute(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


def names(path, remedy, kind):
    return pytest.raises(kind, match=f"`cache`.* {re.escape(str(path))}.*{remedy}")


@pytest.mark.parametrize("damage", [lambda p: p.unlink(), lambda p: p.write_text("notes" * 99)])
def test_a_file_that_is_deleted_or_replaced(path, damage):
    f = blackbox(np.sum, cache=path)
    damage(path)
    with names(path, "restore it", sqlite3.Error):
        f(X)


def test_a_full_disk(path, monkeypatch):
    def connect_to_small(*args, **options):
        (db := connect(*args, **options)).execute("PRAGMA max_page_count = 4")
        return db

    connect, f = sqlite3.connect, blackbox(lambda x: np.ones(10**4), cache=path)
    monkeypatch.setattr(sqlite3, "connect", connect_to_small)
    with names(path, "Free some space", sqlite3.Error):
        f(X)


def test_a_table_of_another_program(path):
    execute(path, "CREATE TABLE evaluations (student, mark)")
    with names(path, "Pass another path", ValueError):
        blackbox(np.sum, cache=path)


def test_results_that_do_not_pickle_or_unpickle(path):
    with names(path, "Return plain data", TypeError):
        blackbox(lambda x: lambda: x, cache=path)(X)
    (f := blackbox(np.sum, cache=path))(X)
    execute(path, "UPDATE evaluations SET result = x'00'")
    with names(path, "delete the row", ValueError):
        f(X)


def test_a_mapping_that_fails():
    class Closed(dict):
        def get(self, key):
            raise OSError("closed")

    with pytest.raises(OSError, match="Raised by `cache`, a Closed"):
        blackbox(np.sum, cache=Closed())(X)


LOCKED = """
import concurrent.futures, os, signal, sqlite3, sys, threading, warnings
import numpy as np, lpjax
signal.signal(signal.SIGINT, signal.default_int_handler)
lpjax._host.stores._QUIET_SECONDS = 0

pool = concurrent.futures.ThreadPoolExecutor(4)
grad = lpjax.lp_grad(lpjax.blackbox(np.sum, cache=sys.argv[1], executor=pool))
grad(np.ones(3))
cursor = sqlite3.connect(sys.argv[1], check_same_thread=False).execute("SELECT * FROM evaluations")

def run(when_told):
    warnings.simplefilter("always")
    warnings.showwarning = lambda message, *_: (print(message), when_told())
    try:
        print(grad(np.zeros(3)).round(6), flush=True)
    except KeyboardInterrupt:
        print("stopped", flush=True)

ctrl_c = lambda: os.kill(os.getpid(), signal.SIGINT)
run(ctrl_c)
# As under `jit`, where fn runs in another thread.
ended = threading.Event()
try:
    threading.Thread(target=lambda: (run(ctrl_c), ended.set())).start()
    ended.wait()
except KeyboardInterrupt:
    ended.wait()
run(cursor.close)
"""


def test_a_locked_file_says_so_and_can_be_stopped_or_waited_for(path):
    lines = subprocess.check_output([sys.executable, "-c", LOCKED, path], text=True, timeout=120)
    lines = lines.splitlines()
    assert lines[1::2] == ["stopped", "stopped", "[1. 1. 1.]"]
    assert all(line.startswith(f"Waiting for `cache` at {path}") for line in lines[::2])
