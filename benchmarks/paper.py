"""Reproduces the six tables and four figures of M. Lamboni, "Dimension-free estimators of
gradients of functions with(out) non-independent variables". Figures go to docs/figures."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import lpjax
from benchmarks.common import relative_error, rosenbrock, table
from lpjax import directions, theory

H = 1e-4
KEYS = 5


@dataclasses.dataclass(frozen=True)
class Shrunk(directions.Design):
    """Orthogonal directions scaled as a sample covariance would be: VᵀV = (N − 1) σ² I."""

    exact: directions.Design
    relative_mse = 0.0

    def row(self, i: jax.Array) -> list[jax.Array]:
        return [(1 - 1 / self.request.N) ** 0.5 * part for part in self.exact.row(i)]


class ByNMinusOne(NamedTuple):
    kind: directions.Directions

    def draw(self, key: jax.Array, request: directions.Request) -> directions.Design:
        return Shrunk(request, self.kind.draw(key, request))


def synthetic(M1: float, M2: float, x: jax.Array) -> jax.Array:
    return jnp.sum(M2 * jnp.sin(x[::2]) + jnp.cos(x[1::2])) + (M1 - M2) / 400 * jnp.sum(x) ** 2


class Table(NamedTuple):
    """A table of the paper. Its columns are (L, N); the figures are those that it prints."""

    title: str
    f: Callable[[jax.Array], jax.Array]
    d: int
    columns: list[tuple[int, int]]
    spherical: list[float]
    uniform: list[float] | None
    differences: float | None
    correlated: bool = False


def columns(d: int, *one_sided: int) -> list[tuple[int, int]]:
    return [*((1, N) for N in (d + 1, *one_sided)), (2, d)]


TABLES = [
    Table("Rosenbrock, correlated", rosenbrock, 10, columns(10, 15, 20),
          [0.089, 0.066, 0.05, 0.091], [0.091, 0.067, 0.05, 0.09], None, correlated=True),
    Table("Rosenbrock", rosenbrock, 10, columns(10, 15, 20),
          [0.091, 0.067, 0.05, 0.091], None, 0.005),
    Table("Rosenbrock", rosenbrock, 100, columns(100, 150, 200),
          [0.0099, 0.0066, 0.005, 0.0099], [0.0099, 0.0067, 0.005, 0.009], 0.005),
    Table("Rosenbrock", rosenbrock, 1000, columns(1000, 2000),
          [0.0015, 0.0005, 0.0015], [0.0009, 0.0005, 0.0009], 0.0051),
    Table("Synthetic, M₁ = 2, M₂ = 1", functools.partial(synthetic, 2, 1), 200, columns(200, 400),
          [0.0049, 0.0025, 0.0049], [0.0049, 0.0025, 0.005], 0.00005),
    Table("Synthetic, M₁ = 200, M₂ = 0.001", functools.partial(synthetic, 200, 1e-3), 200,
          columns(200, 400), [0.0093, 0.0027, 0.0095], [0.0065, 0.0034, 0.0049], 0.049),
]  # fmt: skip


def mean_error(case: Table, keys: int = KEYS, **options: Any) -> float:
    """The paper's Err at x = 0, averaged over keys."""
    estimator, exact = lpjax.lp_grad(case.f, h=H, **options), jax.grad(case.f)
    if case.correlated:
        lags = np.abs(np.subtract.outer(np.arange(case.d), np.arange(case.d)))
        model = lpjax.dependence.gaussian(0.5**lags)
        estimator = lpjax.dependent_grad(case.f, model, h=H, **options)
        exact = lpjax.dependent_grad(case.f, model, estimator=jax.grad)
    x, estimator = jnp.zeros(case.d), jax.jit(estimator)
    truth = exact(x)
    errors = [relative_error(estimator(x, key=jax.random.key(n)), truth) for n in range(keys)]
    return float(np.mean(errors))


def rows(case: Table) -> Iterator[list[Any]]:
    p = theory.recommended_p(case.d)
    for name, kind, printed in [
        (f"ℓ{p} sphere", directions.sphere(p, radius="uniform"), case.spherical),
        ("independent uniform", directions.independent(np.inf), case.uniform),
    ]:
        for number, (L, N) in enumerate(case.columns):
            options = {"L": L, "N": N, "sigma": case.d**-2}
            errors = [mean_error(case, directions=k, **options) for k in (ByNMinusOne(kind), kind)]
            published = printed[number] if printed else ""
            yield [name, L, N, published, f"{errors[0]:.2g}", f"{errors[1]:.1e}"]
    axes = {"directions": directions.coordinates(), "sigma": case.d**-0.5, "keys": 1}
    forward, central = (f"{mean_error(case, L=L, **axes):.1e}" for L in (1, 2))
    yield ["forward differences", 1, case.d + 1, case.differences or "", "", forward]
    yield ["central differences", 2, case.d, "", "", central]


def figure(law: str, d: int) -> Figure:
    case = next(case for case in TABLES if case.d == d)
    sizes = np.array([d // 20, d // 8, d // 3, 9 * d // 10])
    picture = Figure(figsize=(9, 3.6), layout="constrained")
    panels = picture.subplots(1, 2, sharey=True)
    for L, panel in enumerate(panels, 1):
        for p, marker in zip((1, 2, theory.recommended_p(d), 5000), "osv^", strict=True):
            kind = getattr(directions, law)(p, radius="uniform", orthogonal=False)
            errors = [mean_error(case, 100, directions=kind, L=L, N=N, sigma=d**-2) for N in sizes]
            panel.loglog(sizes, errors, marker=marker, fillstyle="none", lw=1, label=f"p = {p}")
        exact = [theory.exact_mse(d, N, law, radius="uniform") ** 0.5 for N in sizes]
        panel.loglog(sizes, exact, "k--", lw=1, label="exact RMS for linear f")
        default = [mean_error(case, 100, L=L, N=N, sigma=d**-2) for N in sizes]
        panel.loglog(sizes, default, "k.-", lw=1, label="lpjax's default")
        panel.set(title=f"ℓp {law}, d = {d}, L = {L}", xlabel="N")
        panel.minorticks_off()
        panel.set_xticks(sizes, map(str, sizes))
        panel.set_yticks([0.5, 1, 2, 4], ["0.5", "1", "2", "4"])
    panels[0].set_ylabel("mean relative error")
    panels[0].legend(fontsize="small")
    return picture


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = ["estimator", "L", "N", "published", "scaled by N − 1", "lpjax"]
    for number, case in enumerate(TABLES, 1):
        table(f"Table {number}: {case.title}, d = {case.d}", header, rows(case))
    folder = Path(__file__).parents[1] / "docs" / "figures"
    folder.mkdir(exist_ok=True)
    for law in "sphere", "ball":
        for d in 100, 1000:
            figure(law, d).savefig(folder / f"{law}-{d}.png", dpi=100)
            jax.clear_caches()
