"""Accuracy on the generated functions of `awkward`, entry by entry.

Arguments are the number of cases of each kind and the first seed.
"""

import functools
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import lpjax
from benchmarks import awkward
from benchmarks.awkward import Case
from benchmarks.common import table

WRONG = 0.01
# An entry is judged against its own size, or else this share of the largest, in natural variables.
FLOOR = 1e-3

SILENT, WARNED, TWO_SLOPES = range(3)

# A case → the gradient, which of those it came with, and the evaluations.
Method = Callable[[Case], tuple[Any, Any, int]]


class Outcome(NamedTuple):
    error: float
    warning: int
    evaluations: float


def on_host(method: Callable[..., Any], dtype: Any, case: Case) -> tuple[Any, Any, int]:
    rng, calls = np.random.default_rng(0), []

    def f(x: np.ndarray) -> Any:
        calls.append(None)
        return case(np.asarray(x), rng)[()] if dtype is float else _value(_single(case), x)

    return *method(f, case.origin.astype(dtype)), len(calls)


def default(f: Callable[..., Any], x: np.ndarray) -> tuple[Any, Any]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        grad = lpjax.lp_grad(lpjax.blackbox(f, progress=False))(x)
    causes = set(re.findall(r"unreliable \((.*?)\)", " ".join(str(w.message) for w in caught)))
    return grad, TWO_SLOPES if causes == {"depends on step"} else bool(causes)


def _single(case: Case) -> Case:
    return jax.tree.map(np.float32, case)


def _value(case: Case, x: np.ndarray) -> np.ndarray:
    return np.asarray(_compiled_value(case, np.float32(x)))


_compiled_value = jax.jit(Case.__call__)


@jax.jit
def _estimate(case: Case) -> lpjax.Estimate:
    return lpjax.lp_estimate(lambda x: case(x))(case.origin)


def compiled(case: Case) -> tuple[Any, Any, int]:
    found = _estimate(_single(case))
    return (
        found.grad,
        TWO_SLOPES if found.status == "depends on step" else found.status != "ok",
        int(found.evaluations),
    )


def outcome(method: Method, case: Case) -> Outcome:
    with np.errstate(all="ignore"):
        grad, warned, evaluations = method(case)
        exact = case.gradient()
        scale = np.maximum(np.abs(exact), FLOOR * np.abs(exact).max())
        error = np.max(np.abs(np.asarray(grad, float) * case.unit - exact) / scale)
    return Outcome(np.nan_to_num(error, nan=np.inf), int(warned), evaluations / len(exact))


def outcomes(method: Method, kind: str, seeds: Iterable[int], *, single: bool) -> np.ndarray:
    return np.array([outcome(method, awkward.drawn(kind, seed, single=single)) for seed in seeds])


def shares(found: np.ndarray) -> tuple[float, float, float, float]:
    """Right; wrong with no warning; right with a warning; right with a warning of two slopes."""
    right, warned = found[:, 0] <= WRONG, found[:, 1] > 0
    return (
        np.mean(right),
        np.mean(~right & ~warned),
        np.mean(right & warned),
        np.mean(right & (found[:, 1] == TWO_SLOPES)),
    )


def peers(dtype: Any) -> dict[str, Method]:
    """A peer counts as warning if its own error estimate exceeds what makes lpjax warn."""
    from benchmarks import cutest  # Its peers are not needed to run the tests.

    def run(name: str, f: Callable[..., Any], x: np.ndarray) -> tuple[Any, Any]:
        grad, error = cutest.PEERS[name](f, x)
        return np.ravel(grad), np.any(error > 0.005 * np.abs(grad)) | ~np.all(np.isfinite(grad))

    names = "scipy 3-point", "scipy.differentiate", "numdifftools"
    return {name: functools.partial(on_host, functools.partial(run, name), dtype) for name in names}


def report(title: str, methods: dict[str, Method], seeds: range, *, single: bool) -> None:
    kinds = awkward.kinds(single=single)
    found = {
        name: {kind: outcomes(method, kind, seeds, single=single) for kind in kinds}
        for name, method in methods.items()
    }
    groups = {
        "basic": [kind for kind in kinds if kind in (*awkward.WAYS, awkward.COMBINED)],
        "further": [kind for kind in kinds if kind in awkward.FURTHER],
        awkward.SATURATION: [awkward.SATURATION],
    }

    def cells(results: np.ndarray) -> list[str]:
        return [*(f"{share:.1%}" for share in shares(results)), f"{results[:, 2].mean():.1f}"]

    def summary() -> Iterator[list[str]]:
        for group, members in groups.items():
            for name, results in found.items():
                yield [group, name, *cells(np.concatenate([results[kind] for kind in members]))]

    header = [
        "within 1%",
        "wrong, no warning",
        "right, but warned",
        "of which two slopes",
        "evaluations ÷ d",
    ]
    table(f"{title}, {len(seeds)} cases of each kind", ["kinds", "method", *header], summary())
    ours = next(iter(found.values()))
    table(f"{title}, lpjax by kind", ["kind", *header], ([k, *cells(v)] for k, v in ours.items()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count, first = (*map(int, sys.argv[1:]), *(100, 10_000)[len(sys.argv) - 1 :])
    seeds = range(first, first + count)
    host = {"lp_grad": functools.partial(on_host, default, float)}
    report("float64, as a blackbox", host | peers(float), seeds, single=False)
    report("float32, under jit", {"lp_estimate": compiled} | peers(np.float32), seeds, single=True)
