"""Timing and reporting for all benchmarks."""

import multiprocessing
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Cost(NamedTuple):
    ms: float
    fastest_ms: float
    compile_s: float
    temp_mb: float
    result: Any


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum((1 - x[:-1]) ** 2 + 100 * (x[1:] - x[:-1] ** 2) ** 2)


def random_point(d: int) -> jax.Array:
    return jax.random.uniform(jax.random.key(0), (d,), jnp.float32, minval=-1)


def relative_error(estimate: Any, exact: Any) -> float:
    exact = np.asarray(exact, float)
    return float(np.linalg.norm(np.asarray(estimate, float) - exact) / np.linalg.norm(exact))


def race(entries: Mapping[Any, Callable[..., Any]], *args: Any, laps: int = 9) -> dict[Any, Cost]:
    """Compiles each entry, then takes turns, so that drift in the machine hits all alike.

    Each lap runs an entry twice and times the second run, whose memory is warm. `ms` is the
    median lap; the fastest is the one least disturbed by the rest of the machine.
    """
    compiled, compile_s = {}, {}
    for name, fn in entries.items():
        start = time.perf_counter()
        compiled[name] = jax.jit(fn).lower(*args).compile()
        compile_s[name] = time.perf_counter() - start
    times: dict[Any, list[float]] = {name: [] for name in entries}
    results = {}
    for _ in range(laps):
        for name, run in compiled.items():
            jax.block_until_ready(run(*args))
            start = time.perf_counter()
            results[name] = jax.block_until_ready(run(*args))
            times[name].append(time.perf_counter() - start)
    return {
        name: Cost(
            1e3 * float(np.median(times[name])),
            1e3 * min(times[name]),
            compile_s[name],
            run.memory_analysis().temp_size_in_bytes / 1e6,
            results[name],
        )
        for name, run in compiled.items()
    }


def table(title: str, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Prints a Markdown table, row by row."""
    header = list(header)
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.3g}"


def in_new_process(fn: Callable[..., Any], *args: Any) -> Any:
    """For what earlier work would distort: time to compile, and peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fn, *args).result()
