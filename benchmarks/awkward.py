"""Draws smooth functions with exact gradients, and meets each in awkward ways.

A function is the sum of two smooth terms of natural variables z, which vary on a scale of 1. A way
changes how x maps to z, how the second term is computed, or what is done to the sum. None changes
the gradient that the user wants, apart from those that add a known term.
"""

import dataclasses
import functools
import itertools
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.integrate
import scipy.optimize

from lpjax._base.namespace import namespace

SIZES = (1, 2, 3, 5, 8)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Case:
    """The defaults change nothing, so that one compiled program serves all ways.

    Attributes:
        terms: The coefficients of the two smooth terms.
        z: The point in natural variables. x is `origin` there, and z moves by one for each `unit`.
        marked: One for the input that is singled out by a wall, a kink or saturation, else zero.
        inner: For a host function, a way to compute the second term from its exact value.
    """

    terms: Any
    z: Any
    origin: Any
    unit: Any
    marked: Any
    input_quantum: Any
    term_quantum: Any = 0.0
    quantum: Any = 0.0
    tolerance: Any = 0.0
    offset: Any = 0.0
    cancelled: Any = 0.0
    noise: Any = 0.0
    wall: Any = np.inf
    penalty: Any = np.nan
    kink: Any = np.inf
    saturation: Any = 0.0
    width: Any = 1.0
    spacing: Any = 0.0
    ripple: Any = 0.0
    frequency: Any = 0.0
    pole: Any = 0.0
    pole_distance: Any = np.inf
    tilt: Any = 0.0
    used: Any = 1.0
    inner: Any = dataclasses.field(default=None, metadata={"static": True})

    def __call__(self, x: Any, rng: np.random.Generator | None = None) -> Any:
        xp = namespace(x)
        move = self.used * (x - self.origin) / self.unit
        z = _rounded(self.z + move, self.input_quantum)
        first, second = (_smooth(term, z) for term in self.terms)
        second = _rounded(_solved(second, self.tolerance), self.term_quantum)
        second = _interpolated(second, self.spacing) + self.ripple * xp.sin(self.frequency * second)
        value = first + (self.inner(second) if self.inner else second) + xp.sum(self.tilt * move)

        along = xp.sum(self.marked * move)
        value += xp.maximum(along - self.kink, 0)
        value += self.saturation * along / (1 + abs(along) / self.width)
        value += self.pole * xp.log1p(along / self.pole_distance)
        value += self.noise * (_hashed(x) if rng is None else rng.normal())
        value = _rounded(value + self.offset, self.quantum) + self.cancelled
        value = (value if xp is np else jax.lax.optimization_barrier(value)) - self.cancelled
        return xp.where(along > self.wall, self.penalty, value)

    def value(self) -> float:
        return sum(_smooth(term, self.z) for term in self.terms)

    def gradient(self) -> np.ndarray:
        """In natural variables, by the complex step."""
        points = self.z + 1e-100j * np.eye(len(self.z))
        slopes = [sum(_smooth(term, z) for term in self.terms).imag * 1e100 for z in points]
        added = (self.saturation + self.pole / self.pole_distance) * self.marked + self.tilt
        return self.used * (slopes + added)


def _smooth(term: dict[str, Any], z: Any) -> Any:
    xp = namespace(z)
    waves = xp.sum(term["height"] * xp.sin(term["rate"] * z + term["phase"]))
    polynomial = xp.sum(term["linear"] * z) + xp.sum(term["square"] * z[:, None] * z[None])
    ridges = xp.sum(term["ridges"] * z[None], axis=1)
    shapes = xp.stack(
        [xp.exp(ridges[0] / 2), 1 / (1 + ridges[1] ** 2), xp.sqrt(1 + ridges[2] ** 2)]
    )
    return waves + polynomial + xp.sum(term["weights"] * shapes)


def _rounded(value: Any, quantum: Any) -> Any:
    xp = namespace(value)
    return xp.where(
        quantum > 0, quantum * xp.round(value / xp.where(quantum > 0, quantum, 1)), value
    )


def _interpolated(value: Any, spacing: Any) -> Any:
    """`value`, by way of a table of sinh that is read by linear interpolation."""
    xp = namespace(value)
    width, angle = xp.where(spacing > 0, spacing, 1), xp.arcsinh(value)
    low = width * xp.floor(angle / width)
    slope = 2 * xp.cosh(low + width / 2) * xp.sinh(width / 2) / width
    return xp.where(spacing > 0, xp.sinh(low) + (angle - low) * slope, value)


def _iterate(y: Any, exact: Any, xp: Any) -> Any:
    """A contraction whose fixed point is `exact`."""
    return exact + 0.4 * (xp.sin(y) - xp.sin(exact))


def _solved(exact: Any, tolerance: Any, y: Any = 0.0) -> Any:
    """`exact`, as an iteration from y finds it, which stops once it would move by `tolerance`."""
    xp = namespace(exact)

    def goes_on(y: Any) -> Any:
        return (tolerance > 0) & (abs(_iterate(y, exact, xp) - y) > tolerance * (1 + abs(y)))

    if xp is not np:
        y = jax.lax.while_loop(goes_on, lambda y: _iterate(y, exact, xp), xp.zeros_like(exact))
    while xp is np and goes_on(y):
        y = _iterate(y, exact, xp)
    return xp.where(tolerance > 0, y, exact)


def _hashed(x: jax.Array) -> jax.Array:
    """Normal noise that is new for each float32 point."""
    words = jax.lax.bitcast_convert_type(x, np.uint32)
    word = (words * (np.arange(len(x), dtype=np.uint32) * np.uint32(2654435762) + 1)).sum(
        dtype=np.uint32
    )
    return jax.random.normal(jax.random.key(word), dtype=x.dtype)


def _term(rng: np.random.Generator, d: int) -> dict[str, Any]:
    def some(*shape: int) -> np.ndarray:
        return rng.normal(size=shape) * (rng.random() < 0.6)

    return {
        "height": some(d),
        "rate": rng.uniform(0.3, 3, d),
        "phase": rng.uniform(0, 7, d),
        "linear": rng.normal(size=d),
        "square": some(d, d) / d**0.5 / 2,
        "ridges": rng.normal(size=(3, d)) / d**0.5,
        "weights": some(3),
    }


@dataclasses.dataclass
class Draw:
    """Random choices, from ranges that suit the precision."""

    rng: np.random.Generator
    d: int
    single: bool

    def power(
        self, double: tuple[float, float], single: tuple[float, float], size: Any = None
    ) -> Any:
        """Ten to a uniform power."""
        return 10 ** self.rng.uniform(*(single if self.single else double), size)

    def digits(self, double: tuple[int, int], single: tuple[int, int]) -> float:
        return 10.0 ** -self.rng.integers(*(single if self.single else double), endpoint=True)

    def some(self) -> np.ndarray:
        """About half of the inputs, and at least one."""
        return (self.rng.random(self.d) < 0.4) | (np.arange(self.d) == self.rng.integers(self.d))


Way = Callable[[Case, Draw], dict[str, Any]]


def _units(case: Case, draw: Draw) -> dict[str, Any]:
    factor = draw.power((-15, 9), (-5, 5), draw.d)
    return {"unit": factor * case.unit, "origin": factor * case.origin}


def _far_origin(case: Case, draw: Draw) -> dict[str, Any]:
    return {"origin": case.origin + case.unit * draw.some() * draw.power((1, 9), (1, 3), draw.d)}


def _tiny_input(case: Case, draw: Draw) -> dict[str, Any]:
    tiny = draw.power((-22, -3), (-12, -2), draw.d) * (draw.rng.random(draw.d) < 0.8)
    return {"origin": np.where(draw.some(), case.unit * tiny, case.origin)}


def _root(case: Case, draw: Draw) -> dict[str, Any]:
    return {"offset": -case.value()}


def _wall(case: Case, draw: Draw) -> dict[str, Any]:
    penalty = draw.rng.choice([np.nan, np.inf, 1e3, 1e10])
    return {"wall": draw.power((-8, -1), (-2.5, -1)), "penalty": penalty}


def _warm_start(case: Case, draw: Draw) -> dict[str, Any]:
    tolerance, last = draw.power((-10, -4), (0, 0)), [0.0]

    def inner(exact: Any) -> Any:
        found = _solved(exact, tolerance, last[0])
        last[0] = found if np.isfinite(found) else 0.0
        return found

    inner(_smooth(case.terms[1], case.z))
    return {"inner": inner}


def _saturation(case: Case, draw: Draw) -> dict[str, Any]:
    origin = np.where(case.marked != 0, 0, case.origin)
    width = draw.power((-11, -3), (-5, -2))
    return {"origin": origin, "saturation": draw.power((-1, 3), (-1, 3)), "width": width}


WAYS: dict[str, Way] = {
    "smooth": lambda case, draw: {},
    "units": _units,
    "far origin": _far_origin,
    "tiny input": _tiny_input,
    "root": _root,
    "offset": lambda case, draw: {"offset": draw.power((3, 11), (1, 4))},
    "cancellation": lambda case, draw: {"cancelled": draw.power((3, 11), (1, 4))},
    "noise": lambda case, draw: {"noise": draw.power((-13, -3), (-7, -3))},
    "solver tolerance": lambda case, draw: {"tolerance": draw.power((-12, -4), (-6, -4))},
    "rounded output": lambda case, draw: {"quantum": draw.digits((3, 12), (3, 6))},
    "rounded term": lambda case, draw: {"term_quantum": draw.digits((4, 9), (3, 6))},
    "rounded inputs": lambda case, draw: {
        "input_quantum": draw.some() * draw.digits((4, 10), (3, 6))
    },
    "wall": _wall,
    "kink nearby": lambda case, draw: {"kink": draw.power((-8, -1), (-2.5, -1))},
    "warm start": _warm_start,
}
COMBINED, SATURATION = "two or three ways", "saturation"


def _by_root_finder(case: Case, draw: Draw) -> dict[str, Any]:
    tolerance = draw.power((-11, -4), (0, 0))

    def inner(exact: Any) -> Any:
        def gap(y: float) -> float:
            return np.arcsinh(y) - np.arcsinh(exact)

        return (
            scipy.optimize.bisect(gap, -1e3, 1.1e3, xtol=tolerance) if abs(exact) < 1e3 else exact
        )

    return {"inner": inner}


def _by_ode_solver(case: Case, draw: Draw) -> dict[str, Any]:
    tolerance = draw.power((-9, -5), (0, 0))

    def inner(exact: Any) -> Any:
        if not abs(exact) < 1e3:
            return exact
        rate = np.arcsinh(exact)
        path = scipy.integrate.solve_ivp(
            lambda t, y: rate * y[::-1], (0, 1), [0.0, 1.0], rtol=tolerance, atol=tolerance
        )
        return path.y[0, -1]

    return {"inner": inner}


@functools.cache
def _sorted_sample() -> np.ndarray:
    return np.sort(np.random.default_rng(0).random(10**6))


def _by_monte_carlo(case: Case, draw: Draw) -> dict[str, Any]:
    """The fractional part is the share of a fixed sample that lies below it."""
    sample, width = _sorted_sample(), draw.power((-2, 0), (0, 0))

    def inner(exact: Any) -> Any:
        whole, part = np.divmod(exact / width, 1)
        return width * (whole + np.searchsorted(sample, part) / len(sample))

    return {"inner": inner}


def _printed(case: Case, draw: Draw) -> dict[str, Any]:
    digits = draw.rng.integers(5, 12)
    return {"inner": lambda exact: float(f"{exact:.{digits}g}")}


def _outliers(case: Case, draw: Draw) -> dict[str, Any]:
    level = draw.power((-12, -4), (0, 0))
    return {"inner": lambda exact: exact * (1 + level * draw.rng.standard_t(2))}


def _drift(case: Case, draw: Draw) -> dict[str, Any]:
    rate, calls = draw.power((-13, -6), (0, 0)), itertools.count()
    return {"inner": lambda exact: exact + rate * next(calls)}


def _ripple(case: Case, draw: Draw) -> dict[str, Any]:
    return {"ripple": draw.power((-12, -5), (-6, -4)), "frequency": draw.power((7, 12), (5, 7))}


def _pole(case: Case, draw: Draw) -> dict[str, Any]:
    distance = draw.power((-9, -1), (-3, -1))
    return {"pole": distance * draw.power((-1, 2), (-1, 2)), "pole_distance": distance}


def _near_minimum(case: Case, draw: Draw) -> dict[str, Any]:
    return {"tilt": (draw.power((-7, -1), (-2, -1)) - 1) * case.gradient()}


def _unused(case: Case, draw: Draw) -> dict[str, Any]:
    return {"used": 1.0 * draw.some(), "noise": draw.power((-13, -5), (-7, -5))}


FURTHER: dict[str, Way] = {
    "table lookup": lambda case, draw: {"spacing": draw.power((-7, -3), (-5, -3))},
    "ripple": _ripple,
    "pole nearby": _pole,
    "near a minimum": _near_minimum,
    "unused inputs, noise": _unused,
    "root finder": _by_root_finder,
    "ODE solver": _by_ode_solver,
    "Monte Carlo": _by_monte_carlo,
    "printed term": _printed,
    "float32 term": lambda case, draw: {"inner": lambda exact: float(np.float32(exact))},
    "outliers": _outliers,
    "drift": _drift,
}
# These keep state or call SciPy, and so cannot be compiled.
HOST_ONLY = {"warm start", *list(FURTHER)[5:]}


def kinds(*, single: bool) -> list[str]:
    return [
        kind
        for kind in (*WAYS, COMBINED, *FURTHER, SATURATION)
        if not (single and kind in HOST_ONLY)
    ]


def drawn(kind: str, seed: int, *, single: bool = False) -> Case:
    """With `single`, the case suits float32, and holds only numbers that float32 can."""
    rng = np.random.default_rng([seed, zlib.crc32(kind.encode())])
    d = SIZES[seed % len(SIZES)]
    z = rng.uniform(0.1, 2, d) * rng.choice([-1, 1], d)
    marked = np.eye(d)[rng.integers(d)] * rng.choice([-1, 1])
    case = Case([_term(rng, d), _term(rng, d)], z, z, np.ones(d), marked, np.zeros(d))
    names = [kind]
    if kind == COMBINED:
        possible = [name for name in kinds(single=single) if name in WAYS][1:]
        names = list(rng.choice(possible, rng.integers(2, 4), replace=False))
    for name in names:
        way = (WAYS | FURTHER | {SATURATION: _saturation})[name]
        case = dataclasses.replace(case, **way(case, Draw(rng, d, single)))
    each = {name: getattr(case, name) * np.ones(d) for name in ("tilt", "used")}
    case = dataclasses.replace(case, **each)
    return jax.tree.map(lambda a: np.asarray(np.float32(a) if single else a, float), case)
