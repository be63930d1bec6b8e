"""A host function that takes 0.1 s, serially and on 8 workers. d = 32, so 64 evaluations."""

import concurrent.futures
import multiprocessing
import time
from typing import Any

import distributed
import numpy as np

import lpjax
from benchmarks.common import table


def slow(x: np.ndarray) -> float:
    time.sleep(0.1)
    return x @ x


def seconds(executor: Any, laps: int) -> float:
    grad, times = lpjax.lp_grad(lpjax.blackbox(slow, executor=executor, progress=False)), []
    for _ in range(1 + laps):  # The first lap starts the workers and compiles.
        start = time.perf_counter()
        grad(np.ones(32))
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


if __name__ == "__main__":
    results = {"serial": seconds(None, 1)}
    with concurrent.futures.ThreadPoolExecutor(8) as threads:
        results["threads"] = seconds(threads, 5)
    with concurrent.futures.ProcessPoolExecutor(8, multiprocessing.get_context("spawn")) as pool:
        results["processes"] = seconds(pool, 5)
    cluster = distributed.LocalCluster(
        n_workers=8, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, distributed.Client(cluster) as client:
        results["Dask"] = seconds(client, 5)
    rows = ([name, s, results["serial"] / s] for name, s in results.items())
    table("64 evaluations of 0.1 s on 8 workers", ["executor", "s", "speed-up"], rows)
