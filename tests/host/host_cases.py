"""Functions for other processes to run. This module must not import JAX."""

import collections
import contextlib
import dataclasses
import os
import signal
import sys
from typing import Any

import numpy as np

Pair = collections.namedtuple("Pair", "first second")


@dataclasses.dataclass
class Config:
    held: Any


def parts(value):
    if isinstance(value, Config):
        return [value.held]
    if isinstance(value, dict):
        return [*value, *value.values()]
    return list(value) if isinstance(value, list | tuple | collections.deque) else None


def describe(value):
    if parts(value) is not None:
        return f"{type(value).__name__}({', '.join(map(describe, parts(value)))})"
    return f"{type(value).__name__} {value.toarray() if hasattr(value, 'toarray') else value!r}"


def vandalise(value):
    for part in parts(value) or ():
        vandalise(part)
    if isinstance(value, Config):
        value.held = "ruined"
    elif hasattr(value, "clear"):
        value.clear()
    elif hasattr(value, "iloc"):
        value.iloc[0] = value.iloc[-1] * 2
    elif hasattr(value, "toarray"):
        value.data[:] = 7
    elif isinstance(value, np.ndarray):
        value[...] = 7


def inspect_and_vandalise(x, argument, expected):
    assert describe(argument) == expected
    vandalise(argument)
    return x @ x


def has_jax(x):
    return float("jax" in sys.modules)


def die(x):
    os.kill(os.getpid(), signal.SIGKILL)


def unpicklable_result(x):
    return lambda: x


class CountsPickles:
    """Large data that notes each time that the process which made it sends it away."""

    sent = 0

    def __init__(self):
        self.home, self.data = os.getpid(), np.ones(10**6)

    def __getstate__(self):
        CountsPickles.sent += self.home == os.getpid()
        return vars(self)


@contextlib.contextmanager
def local_client(folder, workers, threads=1, retries=3):
    import distributed

    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "allowed_failures": retries},
        local_directory=str(folder),
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


def imports_jax(x):
    import jax.numpy as jnp

    value = float(jnp.sum(jnp.sin(x)))
    x[:] = 0
    return value


def squares(x):
    return x @ x
