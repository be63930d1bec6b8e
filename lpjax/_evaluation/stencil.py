"""Weights that turn values along a line into a slope."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import ClassVar, Literal

import numpy as np
from jax.typing import ArrayLike

from lpjax._base import checks

# A sum has cancelled if it is below this fraction of its terms, which have each been rounded.
_CANCELLED = 1e-14


@dataclasses.dataclass(frozen=True, eq=False)
class Stencil:
    """Nodes and weights with Σ Cₗ f(x + βₗ h v) ≈ h v·∇f. Made by `stencil`.

    Attributes:
        nodes: The β, a read-only float64 array.
        weights: The C, likewise.
    """

    nodes: np.ndarray
    weights: np.ndarray

    derivative: ClassVar[int] = 1

    def __len__(self) -> int:
        return len(self.nodes)

    # Equal stencils share what JAX has compiled for them.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Stencil) and self._values == other._values

    def __hash__(self) -> int:
        return hash(self._values)

    @functools.cached_property
    def _values(self) -> tuple[float, ...]:
        return (self.derivative, *self.nodes.tolist(), *self.weights.tolist())

    @functools.cached_property
    def order(self) -> int:
        """The error of one slope, and so of one estimate, shrinks as h to this power."""
        return self._first_surviving(itertools.count(self.derivative + 1)) - self.derivative

    @property
    def bias_order(self) -> int:
        """The same for the mean over symmetric directions, in which even powers cancel."""
        return self._first_surviving(itertools.count(3, 2)) - 1

    @functools.cached_property
    def needs_baseline(self) -> bool:
        """Whether Σ Cₗ ≠ 0, so that a baseline must be subtracted from the values."""
        return self._survives(0)

    @functools.cached_property
    def noise_gain(self) -> float:
        """The noise in the weighted sum, with its baseline, per unit of noise in f."""
        weights = self.weights.tolist()
        return math.hypot(*weights, sum(weights))

    @functools.cached_property
    def error_constant(self) -> float:
        """The error of the weighted sum, per unit of the first Taylor term that it leaves."""
        return abs(float(np.dot(self.weights, self.nodes ** (self.order + self.derivative))))

    @property
    def one_sided(self) -> "Stencil":
        """The stencil that takes its place beside a bound."""
        return _one_sided(len(self))

    def _survives(self, power: int) -> bool:
        """Whether the Taylor term of this degree does not cancel."""
        terms = self.weights * (self.nodes / np.max(np.abs(self.nodes))) ** power
        return abs(math.fsum(terms)) > _CANCELLED * math.fsum(np.abs(terms))

    def _first_surviving(self, powers: Iterable[int]) -> int:
        return next(filter(self._survives, powers))


def stencil(
    L: int | None = None,
    *,
    nodes: ArrayLike | Sequence[float] | None = None,
    constraints: Literal["full", "shifted", "odd"] = "full",
) -> Stencil:
    """Solves Σₗ Cₗ βₗ^r = δ(r, 1) for the weights C, in exact rational arithmetic.

    Where the weights do not sum to zero, estimators subtract f(x), at the cost of one more
    evaluation. With L = 1 the weight is 1/β, and they subtract the mean value instead.

    Args:
        L: The number of nodes; by default `len(nodes)`, or 2.
        nodes: The distinct β. The defaults lie in [−1, 1] and all have non-zero weight. For
            `"full"` they reach order L; for the other families they are 1/L, 2/L, …, 1.
        constraints: The powers r: 0, …, L − 1 for `"full"`; 1, …, L for `"shifted"`;
            1, 3, …, 2L − 1 for `"odd"`.

    Example:
        >>> import lpjax
        >>> central = lpjax.stencil(2)
        >>> print(central.nodes, central.weights, central.order)
        [-1.  1.] [-0.5  0.5] 2
    """
    checks.one_of("constraints", constraints, "full", "shifted", "odd")
    L = None if L is None else checks.positive_int("L", L)
    checks.check_nodes(L or np.size(nodes))  # type: ignore[arg-type]
    exact = _default_nodes(L or 2, constraints) if nodes is None else _given_nodes(nodes, L)
    if len(exact) == 1:
        constraints = "shifted"

    # Cₗ βₗ^first is the weight of node l in a polynomial interpolant in t = β^stride.
    first, stride = {"full": (0, 1), "shifted": (1, 1), "odd": (1, 2)}[constraints]
    points = [node**stride for node in exact]
    if len(set(points)) < len(points) or (first and 0 in points):
        rule = ["distinct", "distinct and non-zero", "non-zero and distinct in absolute value"]
        raise ValueError(
            f"`nodes` {[float(node) for node in exact]} make the {constraints!r} constraints "
            f"singular. Pass nodes that are {rule[first + stride - 1]}."
        )
    weights = [
        _lagrange_at_zero(points, point)[1 - first] / node**first
        for node, point in zip(exact, points, strict=True)
    ]
    return Stencil(_frozen(exact), _frozen(weights))


@functools.cache
def _one_sided(L: int) -> Stencil:
    return stencil(L, constraints="shifted")


def _default_nodes(L: int, constraints: str) -> list[Fraction]:
    if constraints != "full" or L == 1:
        integers = list(range(1, L + 1))
    elif L % 2 == 0:
        integers = [n for n in range(-L // 2, L // 2 + 1) if n]
    else:
        # Σ 1/β = 0 gains an order and leaves no weight zero; symmetric pairs preserve that.
        pairs = [4, 5, 1, *range(7, L)][: (L - 3) // 2]
        integers = sorted([-2, 3, 6, *pairs, *(-n for n in pairs)])
    return [Fraction(n, max(integers)) for n in integers]


def _given_nodes(nodes: ArrayLike | Sequence[float], L: int | None) -> list[Fraction]:
    if checks.is_traced(nodes) or np.asarray(nodes).dtype.kind not in "iuf":
        raise TypeError(f"`nodes` must be static real numbers, got {nodes!r}. Pass e.g. (-1, 1).")
    values = np.asarray(nodes, float)
    if values.ndim != 1 or not values.size or not np.all(np.isfinite(values)):
        raise ValueError(f"`nodes` must be a list of finite numbers, like (-1, 1); got {nodes!r}.")
    if L not in (None, len(values)):
        raise ValueError(f"`L={L}` conflicts with the {len(values)} `nodes` given. Leave out `L`.")
    return [Fraction(value) for value in values.tolist()]


def _lagrange_at_zero(points: list[Fraction], point: Fraction) -> tuple[Fraction, Fraction]:
    """Value and slope at 0 of the polynomial that is 1 at `point` and 0 at the other points."""
    value, slope = Fraction(1), Fraction(0)
    for other in points:
        if other != point:
            gap = point - other
            value, slope = -other * value / gap, (value - other * slope) / gap
    return value, slope


def _frozen(values: list[Fraction]) -> np.ndarray:
    array = np.array([float(value) for value in values])
    array.flags.writeable = False
    return array


CENTRAL_DIFFERENCE = stencil(2)
