"""The wait for a first answer, in processor time. Each figure comes from a fresh process.

With a name as its argument, this prints the seconds and the compiled programs of that one case.
"""

import functools
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lpjax
from benchmarks.common import rosenbrock, table

LAPS = 3
X = np.linspace(0.3, 1, 10)
Case = Callable[[], Callable[[], Any]]


def compiling(front: Callable[..., Any], heavy: bool = False) -> Callable[[], Any]:
    f, x = (ode_loss(), [1.4, 1.1, 2.8, 0.9, 1.1, 0.9]) if heavy else (rosenbrock, X)
    return lambda: jax.jit(front(f)).lower(np.float32(x)).compile()


def ode_loss() -> Callable[[jax.Array], jax.Array]:
    import diffrax

    def rates(t: Any, y: jax.Array, p: jax.Array) -> jax.Array:
        return y * jnp.stack([p[0] - p[1] * y[1], p[3] * y[0] - p[2]])

    def loss(p: jax.Array) -> jax.Array:
        path = diffrax.diffeqsolve(
            *(diffrax.ODETerm(rates), diffrax.Tsit5(), 0, 10, 0.1, p[4:], p),
            saveat=diffrax.SaveAt(ts=jnp.linspace(0, 10, 20)),
            stepsize_controller=diffrax.PIDController(1e-3, 1e-6),
        )
        return jnp.mean((path.ys - 1) ** 2)

    return loss


def smooth(x: np.ndarray) -> float:
    return np.sum(np.sin(x)) + x @ x


def box(fn: Callable[..., Any] = smooth) -> Any:
    return lpjax.blackbox(fn, progress=False)


def fitting(ours: bool) -> Callable[[], Any]:
    """Sums of one to three decays, whose parameters differ in size by up to a million."""
    from scipy.optimize import least_squares

    def fit(seed: int) -> None:
        rng, terms = np.random.default_rng(seed), 1 + seed % 3
        span, height = 10 ** rng.uniform(-1, 3, 2)
        t = np.linspace(0, span, 50)
        best = np.concatenate([height * rng.uniform(1, 2, terms), 3.0 ** np.arange(terms) / span])

        def curve(p: np.ndarray) -> np.ndarray:
            return p[:terms] @ np.exp(-p[terms:, None] * t)

        data = curve(best) + 1e-4 * height * rng.normal(size=len(t))
        residuals = box(lambda p: curve(p) - data)
        least_squares(residuals.fn, 1.5 * best, lpjax.lp_jacobian(residuals) if ours else "3-point")

    return lambda: list(map(fit, range(54)))


def borehole_case(number: int) -> Callable[[], Any]:
    from benchmarks.overhead import BOREHOLE_RUNS

    return BOREHOLE_RUNS[number]


def with_options(**options: Any) -> Callable[..., Any]:
    return functools.partial(lpjax.lp_grad, **options)


GRAD, FIXED_ODE = "jit(jax.grad)", 'diffrax solve, h="fixed"'
# Each case does its set-up, and returns what is timed. It is compared with the one named beside it.
CASES: dict[str, tuple[Case, str | None]] = {
    GRAD: (lambda: compiling(jax.grad), None),
    "jit(lp_grad)": (lambda: compiling(lpjax.lp_grad), GRAD),
    "jit(lp_grad), p=3": (lambda: compiling(with_options(p=3)), GRAD),
    'jit(lp_grad), h="fixed"': (lambda: compiling(with_options(h="fixed")), GRAD),
    FIXED_ODE: (lambda: compiling(with_options(h="fixed"), heavy=True), None),
    "diffrax solve": (lambda: compiling(lpjax.lp_grad, heavy=True), FIXED_ODE),
    "eager jax.grad": (lambda: lambda: jax.grad(rosenbrock)(np.float32(X)), None),
    "eager lp_grad": (lambda: lambda: lpjax.lp_grad(rosenbrock)(np.float32(X)), "eager jax.grad"),
}
BLACKBOX_CALLS: dict[str, Callable[[], Any]] = {
    "gradient": lambda: lpjax.lp_grad(box())(X),
    "repaired gradient": lambda: lpjax.lp_grad(box(lambda x: round(smooth(x), 7)))(X),
    "gradient at a bound": lambda: lpjax.lp_grad(box(), bounds=(0.3, 1))(X),
    "Jacobian": lambda: lpjax.lp_jacobian(box(np.cumsum))(X),
    "pattern": lambda: lpjax.lp_jacobian(box(np.sin), pattern=np.eye(10))(X),
    "jvp": lambda: lpjax.lp_jvp(box(), (X,), (X,)),
    "estimate": lambda: lpjax.lp_estimate(box())(X),
    "Hessian estimate": lambda: lpjax.lp_hessian_estimate(box())(X),
    "sensitivity at 20 points": lambda: lpjax.sensitivity(box(), np.outer(np.arange(1, 21), X)),
    "gradient under jit": lambda: jax.jit(lpjax.lp_grad(box()))(np.float32(X)).block_until_ready(),
    "gradient with h=1e-3": lambda: lpjax.lp_grad(box(), h=1e-3)(X),
}
CASES |= {f"blackbox {name}": (lambda r=run: r, GRAD) for name, run in BLACKBOX_CALLS.items()}
CASES |= {
    "54 fits, SciPy": (lambda: fitting(False), None),
    "54 fits": (lambda: fitting(True), "54 fits, SciPy"),
    "borehole, SciPy": (lambda: borehole_case(1), None),
    "borehole": (lambda: borehole_case(0), "borehole, SciPy"),
}

IMPORTS = """
import time
times = [time.process_time()]
for name in "optax", "lpjax":
    __import__(name)
    times.append(time.process_time())
print(times[1] - times[0], times[2] - times[1])
"""


def measure(name: str) -> None:
    run, events = CASES[name][0](), []
    jax.jit(jnp.negative)(0.0)  # The compiler's own start is no part of any case.
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **__: events.append(event)
    )
    start = time.process_time()
    run()
    print(time.process_time() - start, sum("backend_compile" in event for event in events))


def in_fresh_process(*arguments: str) -> list[float]:
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)
    return list(map(float, done.stdout.split()))


def rows() -> Iterator[list[Any]]:
    laps = [{n: in_fresh_process("-m", __spec__.name, n) for n in CASES} for _ in range(LAPS)]
    seconds = {name: statistics.median(lap[name][0] for lap in laps) for name in CASES}
    for name, (_, peer) in CASES.items():
        ratio = seconds[name] / seconds[peer] if peer else ""
        yield [name, seconds[name], int(laps[0][name][1]), ratio, peer or ""]
    theirs, ours = np.median(
        [in_fresh_process("-c", IMPORTS) for _ in range(LAPS)], axis=0
    ).tolist()
    yield ["import jax and optax", theirs, "", "", ""]
    yield ["then import lpjax", ours, "", ours / theirs, "import jax and optax"]


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(sys.argv[1])
    else:
        table("A first call", ["case", "s", "programs compiled", "ratio", "to"], rows())
