"""Whole minimisations of sif2jax's CUTEst problems with d ≤ 20, with and without `remember=True`.

L-BFGS-B takes the unconstrained problems, and `least_squares` the systems of equations.
"""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import lpjax
from benchmarks.common import table

Function = Callable[[np.ndarray], Any]

# Each run may take this many evaluations for each of d + 1.
BUDGET = 500
STEPS = 10.0 ** np.arange(-7, 0)
FIGURE = Path(__file__).parents[1] / "docs/figures/minimise.png"


class Problem(NamedTuple):
    """f returns a number, or residuals. `least` is what the exact derivative reaches."""

    name: str
    f: Function
    x: np.ndarray
    first: float
    least: float


def loss(value: Any) -> float:
    return float(np.sum(np.square(value)) if np.ndim(value) else value)


def solve(f: Function, x: np.ndarray, jac: Any, is_system: bool, step: float | None = None) -> Any:
    """The optimisers' own tolerances are tight, so that the derivative decides where they stop."""
    if is_system:
        tolerances = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-12)
        return scipy.optimize.least_squares(f, x, jac or "2-point", diff_step=step, **tolerances).x
    options = {"ftol": 1e-12, "gtol": 1e-10, "finite_diff_rel_step": step}
    return scipy.optimize.minimize(f, x, jac=jac, method="L-BFGS-B", options=options).x


def functions() -> Iterator[tuple[str, Function, np.ndarray]]:
    import sif2jax  # Slow, and turns x64 on.

    for problem in sif2jax.unconstrained_minimisation_problems:
        if np.size(problem.y0) <= 20:
            f = functools.partial(lambda p, x: p.objective(x, p.args), problem)
            yield problem.name, f, np.asarray(problem.y0, float)
    for problem in sif2jax.nonlinear_equations_problems:
        if np.size(problem.y0) <= 20 and getattr(problem, "bounds", None) is None:
            f = functools.partial(lambda p, x: p.constraint(x)[0].ravel(), problem)
            yield problem.name, f, np.asarray(problem.y0, float)


def posed(name: str, traced: Function, x: np.ndarray) -> Problem | None:
    """None unless the exact derivative makes progress, and f has at most 1,000 outputs."""
    compiled, jacobian = jax.jit(traced), jax.jit(jax.jacfwd(traced))

    def f(x: np.ndarray) -> np.ndarray:
        return np.asarray(compiled(x))

    if f(x).size > 1000 or not (np.isfinite(f(x)).all() and np.isfinite(jacobian(x)).all()):
        return None
    first, least = loss(f(x)), loss(f(solve(f, x, lambda x: np.array(jacobian(x)), f(x).ndim > 0)))
    return Problem(name, f, x, first, least) if least < first - 1e-3 * abs(first) else None


def in_float32(problem: Problem) -> Function:
    """x and f(x) are rounded to float32, which neither the optimiser nor lpjax is told."""
    return lambda x: np.float64(np.float32(problem.f(np.float64(np.float32(x)))))


def with_noise(problem: Problem) -> Function:
    rng, value = np.random.default_rng(0), problem.f(problem.x)
    level = 1e-6 * max(np.max(abs(value)), 1)
    return lambda x: problem.f(x) + level * rng.normal(size=value.shape)


# How f is given, and the share of the first excess over the least loss that counts as solved.
VERSIONS = {
    "exact": (lambda problem: problem.f, 1e-7),
    "float32": (in_float32, 1e-5),
    "noise": (with_noise, 1e-3),
}


class Stop(BaseException):
    """Ends a run from inside f."""


class Run:
    """f as a method sees it.

    Attributes:
        solved_at: The evaluations until the true loss at some point was low enough.
        costs: The evaluations of each of lpjax's derivatives.
    """

    def __init__(self, problem: Problem, version: str, method: Callable[["Run"], Any]) -> None:
        change, share = VERSIONS[version]
        self.problem, self.given = problem, change(problem)
        self.goal = problem.least + share * (problem.first - problem.least)
        self.is_system = problem.f(problem.x).ndim > 0
        self.count, self.solved_at, self.costs = 0, np.inf, []
        # SciPy raises ValueError for a Jacobian that is not finite.
        with contextlib.suppress(Stop, ValueError), np.errstate(all="ignore"):
            method(self)

    def __call__(self, x: np.ndarray) -> Any:
        self.count += 1
        # lpjax goes on to the optimiser's own end, so that its costs include the last iterates.
        if self.count > BUDGET * (len(x) + 1) or (self.solved_at < np.inf and not self.costs):
            raise Stop
        if self.solved_at == np.inf and loss(self.problem.f(x)) <= self.goal:
            self.solved_at = self.count
        return self.given(x)


def with_lpjax(run: Run, **options: Any) -> None:
    front = lpjax.lp_jacobian if run.is_system else lpjax.lp_grad
    derivative = front(lpjax.blackbox(run, progress=False), **options)

    def counted(x: np.ndarray) -> np.ndarray:
        before, found = run.count, derivative(x)
        run.costs.append(run.count - before)
        return found

    solve(run, run.problem.x, counted, run.is_system)


def with_scipy(run: Run, rule: str | None = None, step: float | None = None) -> None:
    solve(run, run.problem.x, rule, run.is_system, step)


def with_cobyqa(run: Run) -> None:
    options = {"maxfev": 10**6, "maxiter": 10**6, "final_tr_radius": 1e-9}
    scipy.optimize.minimize(lambda x: loss(run(x)), run.problem.x, method="COBYQA", options=options)


OURS = {"lpjax, remember=True": functools.partial(with_lpjax, remember=True), "lpjax": with_lpjax}


def compare(problems: list[Problem], version: str) -> dict[str, list[Run]]:
    def runs(method: Callable[[Run], Any]) -> list[Run]:
        return [Run(problem, version, method) for problem in problems]

    found = {name: runs(method) for name, method in OURS.items()}
    if "--ours" in sys.argv:
        return found
    by_step = {
        f"SciPy 3-point, step {step:g}": runs(
            functools.partial(with_scipy, rule="3-point", step=step)
        )
        for step in STEPS
    }
    best = max(by_step, key=lambda name: share_solved(by_step[name], BUDGET))
    peers = {"SciPy default": runs(with_scipy), best: by_step[best], "COBYQA": runs(with_cobyqa)}
    return found | peers


def share_solved(runs: list[Run], budget: float) -> float:
    return float(np.mean([run.solved_at <= budget * (len(run.problem.x) + 1) for run in runs]))


def row(version: str, name: str, runs: list[Run]) -> list[Any]:
    later = [(cost, 3 * len(run.problem.x) + 5) for run in runs for cost in run.costs[1:]]
    each = [np.mean(a.costs[1:]) / (3 * len(a.problem.x) + 5) for a in runs if a.costs[1:]]
    cost = f"{np.divide(*np.sum(later, axis=0)):.2f} ({np.median(each):.2f})" if later else ""
    return [version, name, *(f"{share_solved(runs, n):.1%}" for n in (20, 100, BUDGET)), cost]


def draw(results: dict[tuple[str, str], dict[str, list[Run]]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((11, 6.5), layout="constrained")
    budgets = np.geomspace(1, BUDGET, 200)
    for axes, (title, found) in zip(figure.subplots(2, 3).flat, results.items(), strict=True):
        for name, runs in found.items():
            axes.semilogx(budgets, [share_solved(runs, n) for n in budgets], label=name)
        axes.set(title=", ".join(title), ylim=(0, 1))
        axes.legend(fontsize=7, loc="upper left")
    figure.supxlabel("evaluations ÷ (d + 1)")
    figure.supylabel("share solved")
    figure.savefig(FIGURE, dpi=90)


def report(problems: list[Problem]) -> None:
    results = {}
    for solver, ndim in ("L-BFGS-B", 0), ("least_squares", 1):
        some = [problem for problem in problems if problem.f(problem.x).ndim == ndim]
        found = {version: compare(some, version) for version in VERSIONS}
        rows = (row(v, name, runs) for v, each in found.items() for name, runs in each.items())
        solved = [f"solved in {n}(d + 1)" for n in (20, 100, BUDGET)]
        header = ["version", "method", *solved, "cost ÷ (3d + 5): overall (median)"]
        table(f"{solver}, {len(some)} problems", header, rows)
        results |= {(solver, version): each for version, each in found.items()}
    if "--ours" not in sys.argv:
        draw(results)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    report([problem for each in functions() if (problem := posed(*each))])
