"""SimOpt's ten continuous problems with at most bounds, at their own budgets of replications."""

import functools
import itertools
import multiprocessing
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

os.environ.setdefault("MRG32K3A_BACKEND", "rust")

import cma
import jax
import numpy as np
import optax
from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.base import Solution
from simopt.directory import problem_directory, solver_directory
from simopt.experiment.run_solver import run_solver

import lpjax
from benchmarks.common import table

DEVELOPED = "CNTNEWS-1", "DYNAMNEWS-1", "FIXEDSAN-1", "PARAMESTI-1", "SSCONT-1"
HELD_OUT = "AMBULANCE-1", "EXAMPLE-1", "IRONORECONT-1", "MM1-1", "SAN-1"
SEEDS, TUNING_SEEDS = range(10), range(100, 102)
# SPSA's step and its first move, as shares of each parameter's size.
GRID = list(itertools.product((0.03, 0.1, 0.3), (0.01, 0.05, 0.25)))
# Each final point is judged on the same fresh replications.
JUDGED_ON = 200


class Task:
    """One problem, as a loss to minimise."""

    def __init__(self, name: str) -> None:
        self.problem = problem = problem_directory[name]()
        self.budget = problem.factors["budget"]
        # As in SimOpt's own solvers, a bound is kept at a tiny distance. A rate of 0 would fail.
        self.low = np.array(problem.lower_bounds, float) + 1e-7
        self.high = np.array(problem.upper_bounds, float) - 1e-7
        self.start = np.array(problem.factors["initial_solution"], float)
        self.size = np.where(self.start == 0, 1, abs(self.start))

    def inside(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.low, self.high)

    def loss(self, x: np.ndarray, key: Any) -> float:
        problem = self.problem
        seeds = np.random.default_rng(key).integers(1, 2**31, (problem.model.n_rngs, 6))
        solution = Solution(tuple(self.inside(x).tolist()), problem)
        solution.attach_rngs([MRG32k3a(tuple(row)) for row in seeds.tolist()], copy=False)
        problem.simulate(solution, 1)
        return -problem.minmax[0] * float(solution.objectives_mean[0])


def with_lpjax(task: Task, seed: int) -> np.ndarray:
    steps = task.budget // 2
    bounds = tuple(
        np.array(side, float) for side in (task.problem.lower_bounds, task.problem.upper_bounds)
    )
    tx = optax.chain(
        lpjax.lp_transform(lpjax.blackbox(task.loss), key=seed, N=1, replications=1, bounds=bounds),
        optax.adam(optax.cosine_decay_schedule(0.04, steps)),
        lpjax.scale_by_size(),
        lpjax.keep_inside(bounds),
    )

    def step(carry: Any, _: None) -> tuple[Any, None]:
        updates, state = tx.update(None, carry[1], carry[0])
        return (carry[0] + updates, state), None

    x = jax.numpy.asarray(task.start)
    return np.array(jax.lax.scan(step, (x, tx.init(x)), length=steps)[0][0])


def with_cma(task: Task, seed: int) -> np.ndarray:
    """In units of each parameter's size. The members of a generation share their random numbers."""
    options = {
        "seed": seed + 1,
        "verbose": -9,
        "bounds": [task.low / task.size, task.high / task.size],
    }
    if len(task.start) == 1:  # pycma cannot otherwise limit its deviation in one dimension.
        options["maxstd"] = np.inf
    strategy = cma.CMAEvolutionStrategy(task.inside(task.start) / task.size, 0.3, options)
    for generation in range(task.budget // strategy.popsize):
        members = strategy.ask()
        strategy.tell(members, [task.loss(u * task.size, (seed, generation)) for u in members])
    return strategy.result.xfavorite * task.size


def with_spsa(task: Task, seed: int, step: float, move: float) -> np.ndarray:
    """Spall's gains, with the first ten slopes to set their scale. A pair shares its numbers."""
    rng, x, steps, first = (
        np.random.default_rng(seed),
        task.inside(task.start),
        task.budget // 2,
        [],
    )
    for k in range(steps):
        signs, c = rng.choice([-1, 1], len(x)), step / (k + 1) ** 0.101
        up, down = (task.loss(x + side * c * signs * task.size, (seed, k)) for side in (1, -1))
        slope = (up - down) / (2 * c)
        if k < 10 or not any(first):
            first.append(abs(slope))
            continue
        gain = move / np.mean(first) * ((1 + steps / 10) / (k + 1 + steps / 10)) ** 0.602
        x = task.inside(x - gain * slope * signs * task.size)
    return x


def with_astro(task: Task, seeds: range) -> list[np.ndarray]:
    history, _ = run_solver(solver_directory["ASTRODF"](), task.problem, len(seeds), n_jobs=1)
    return list(map(np.array, history.groupby("mrep")["solution"].last()))


def judged(task: Task, x: np.ndarray) -> float:
    return float(np.mean([task.loss(x, (2**31, number)) for number in range(JUDGED_ON)]))


def over(task: Task, seeds: range, method: Callable[..., np.ndarray], *args: Any) -> list[float]:
    return [judged(task, method(task, seed, *args)) for seed in seeds]


def row(name: str) -> list[Any]:
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    task = Task(name)
    gains = min(GRID, key=lambda gains: np.mean(over(task, TUNING_SEEDS, with_spsa, *gains)))
    losses = np.array([
        over(task, SEEDS, with_lpjax),
        over(task, SEEDS, with_cma),
        list(map(functools.partial(judged, task), with_astro(task, SEEDS))),
        over(task, SEEDS, with_spsa, *gains),
    ])  # fmt: skip
    means, errors = losses.mean(axis=1), losses.std(axis=1, ddof=1) / len(SEEDS) ** 0.5
    lead = (means[1] - means[0]) / np.hypot(*errors[:2])
    verdict = "ahead" if lead > 2 else "behind" if lead < -2 else "level"
    cells = (f"{mean:.5g} ± {error:.2g}" for mean, error in zip(means, errors, strict=True))
    return [name, len(task.start), task.budget, f"{judged(task, task.start):.5g}", *cells, verdict]


if __name__ == "__main__":
    header = [
        "problem",
        "d",
        "budget",
        "start",
        "lpjax",
        "CMA-ES",
        "ASTRO-DF",
        "tuned SPSA",
        "to CMA-ES",
    ]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        held_out, developed = pool.map(row, HELD_OUT), pool.map(row, DEVELOPED)
        table("Problems on which the recipe was fixed", header, developed)
        table("Problems that were held out", header, held_out)
