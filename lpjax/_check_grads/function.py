"""The function whose derivative is checked, as a map between real vectors."""

import abc
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.arguments import Call, HostFunction, is_inexact
from lpjax._base.flat_call import FlatCall
from lpjax._base.layout import flattened
from lpjax._base.namespace import complex_of, no_float_warnings
from lpjax._base.types import AnyArray, Array, Function, PyTree
from lpjax._evaluation import bounds, domain
from lpjax._evaluation.objective import Centre, LinePoints, Objective, coarsest_eps
from lpjax._evaluation.points import Points

VectorMap = Callable[[np.ndarray], np.ndarray]
Leaves = list[Array]
T = TypeVar("T")


class FlatTree:
    """The floating leaves of x or of f(x) as one float64 vector, `values`.

    Messages call the tree `root`. `aliases` maps the names of some arguments to better ones.
    """

    def __init__(self, call: Call, root: str, aliases: Mapping[str, str] | None = None) -> None:
        self.call, self.aliases = call, aliases or {}
        self.values = self.flat(call.from_real_parts(map(np.asarray, call.x), complex_of))
        self._names = functools.cache(functools.partial(call.names, root=root))

    @classmethod
    def of_arguments(
        cls, f: Function, args: Sequence[PyTree], count: int, aliases: dict[str, str] | None = None
    ) -> "FlatTree":
        """The first `count` arguments of f. Their integers stay fixed, unless f is a blackbox."""
        selected = None if isinstance(f, HostFunction) else _inexact_leaves(args[:count])
        slots, root = (0, "args[0]") if count == 1 else (tuple(range(count)), "args")
        return cls(Call(f, args, {}, slots, selected=selected), root, aliases)

    @classmethod
    def of_output(cls, output: PyTree, root: str = "output") -> "FlatTree":
        return cls(Call(lambda y: y, [output], {}, 0, selected=_inexact_leaves(output)), root)

    def name(self, coordinate: int, *, whole_array: bool = False) -> str:
        name = self._names(whole_leaves=whole_array)(int(coordinate))
        for argument, alias in self.aliases.items():
            if name.startswith(argument):
                return alias + name.removeprefix(argument)
        return name

    def array_of(self, coordinates: np.ndarray) -> np.ndarray:
        """The number of the real array in which each coordinate lies."""
        return np.searchsorted(self.call.layout.starts, coordinates, "right") - 1

    def moving_leaves(self, tree: PyTree) -> Leaves:
        leaves = jax.tree.leaves(tree)
        return [leaves[number] for number in self.call.moving]

    def flat(self, leaves: Iterable[AnyArray]) -> np.ndarray:
        """The `moving_leaves` of a tree like this one, as a vector like `values`."""
        parts = self.call.real_parts(map(np.asarray, leaves))
        return np.concatenate([np.zeros(0), *(np.asarray(a, float).ravel() for a in parts)])

    @no_float_warnings
    def leaves(self, values: np.ndarray) -> list[np.ndarray]:
        """The inverse of `flat`, in the leaves' own precision."""
        return self.call.from_real_parts(self.call.cast(self.call.layout.split(values)), complex_of)

    def jax_leaves(self, values: np.ndarray) -> Leaves:
        """`leaves`, on their own devices. A Python number stays weakly typed."""

        def placed(array: np.ndarray, like: Array) -> Array:
            is_weak_scalar = getattr(like, "weak_type", False) and not like.ndim
            if type(like) in (float, complex) or is_weak_scalar:
                return jnp.asarray(array.item())
            is_committed = getattr(like, "committed", False)
            return jax.device_put(array, like.sharding if is_committed else None)

        return list(map(placed, self.leaves(values), self.moving_leaves(self.call.tree)))

    @functools.cached_property
    def typical_sizes(self) -> np.ndarray:
        """For each coordinate, its size or the mean in its array, whichever is more; or else 1."""
        sizes = np.where(np.isfinite(self.values), abs(self.values), 0)
        for start, stop in itertools.pairwise(np.unique(self.call.layout.starts)):
            sizes[start:stop] = np.maximum(sizes[start:stop], sizes[start:stop].mean() or 1)
        return sizes

    @functools.cached_property
    def own_sizes(self) -> np.ndarray:
        """For each coordinate, its size; or the typical size if it is zero or not finite."""
        has_size = np.isfinite(self.values) & (self.values != 0)
        return np.where(has_size, abs(self.values), self.typical_sizes)

    @functools.cached_property
    def moduli(self) -> np.ndarray:
        """For each part of a complex entry, the modulus of the entry; elsewhere zero."""
        leaves = self.leaves(self.values)
        return self.flat(abs(a) * (1 + 1j) if np.iscomplexobj(a) else 0 * a for a in leaves)


def _inexact_leaves(tree: PyTree) -> list[bool]:
    return list(map(is_inexact, jax.tree.leaves(tree)))


def random_weights(count: int, seed: int) -> np.ndarray:
    """Sizes from 0.6 to 1 with random signs, so that every entry shows in a sum and none cancel."""
    uniform = np.random.default_rng(seed).uniform(-1, 1, count)
    return np.copysign(0.6, uniform) + 0.4 * uniform


def source_and_target(mode: str, inputs: T, outputs: T) -> tuple[T, T]:
    """The side from which the mode takes its vector, and the side on which the product lies."""
    return (outputs, inputs) if is_reverse(mode) else (inputs, outputs)


def is_reverse(mode: str) -> bool:
    return mode in ("rev", "grad")


class CheckedFunction(Objective):
    """f at the point x, with a way to compute the derivatives that are to be checked.

    Attributes:
        box: The lower and the upper bound of each input.
        step: The user's step, or None.
        eps: The relative precision of the coarsest numbers in x, in f(x), or known to be in f.
        smallest: Below this, a derivative underflows.
        largest: Above this, it overflows.
        title: For messages: what f is the derivative of, if it is one.
        evaluations: At how many points f has been evaluated.
        exception: The first that f raised away from x, where it counts as NaN.
    """

    inputs: FlatTree
    outputs: FlatTree
    title = ""
    evaluations = 1
    exception: BaseException | None = None

    def __init__(self, box: np.ndarray, step: float | None, inner_eps: float) -> None:
        if not self.outputs.call.moving:
            raise TypeError("f returns no floating or complex number, so it has no derivative.")
        call, arrays = FlatCall(self.inputs.call), self.inputs.call.x + self.outputs.call.x
        sides: Any = tuple(map(call.layout.split, box))
        readings = bounds.Readings([sides], [True]) if np.isfinite(box).any() else None
        super().__init__(call, domain.around(call, readings), None, trusts_eps=False)
        self.box, self.step, self.dtype = box, step, np.dtype(np.float64)
        self.eps = max(coarsest_eps(arrays), inner_eps)
        self.smallest = max(float(jnp.finfo(array.dtype).tiny) for array in arrays)
        self.largest = min(float(jnp.finfo(array.dtype).max) for array in arrays)

    @abc.abstractmethod
    def _results(self, points: Points) -> Iterable[Leaves | BaseException]:
        """For each point, the floating leaves of f's output, or the exception raised."""

    @abc.abstractmethod
    def derivative(self, mode: str, point: np.ndarray) -> VectorMap:
        """The derivative that `mode` gives at `point`, or its transpose if `is_reverse`."""

    def primal(self, mode: str) -> np.ndarray:
        """f(x), as `mode` computes it."""
        return self.outputs.values

    def _at_centre(self) -> Centre:
        return Centre(cast(Array, self.outputs.values), None, None)

    @no_float_warnings  # The search goes far, where f may well overflow.
    def at(self, parts: list[LinePoints]) -> tuple[list[Array], AnyArray]:
        points = Points(self.inputs.values, list(self.box), self.call.layout, parts)
        values = np.full((len(points), len(self.outputs.values)), np.nan)
        for row, result in zip(values, self._results(points), strict=True):
            if isinstance(result, BaseException):
                self.exception = self.exception or result
            else:
                row[:] = self.outputs.flat(result)
        self.evaluations += len(points)
        return points.by_part(values), points.spent


@no_float_warnings
def box_of(inputs: FlatTree, given: PyTree) -> np.ndarray:
    """The user's `bounds`, as `CheckedFunction.box`."""
    if not inputs.call.moving:
        raise TypeError(
            "`args` holds no floating or complex number to differentiate. Convert it, e.g. with "
            "`jnp.asarray(x, float)`."
        )
    call = FlatCall(inputs.call)
    if isinstance(box := domain.around(call, bounds.read(call, bounds.checked(given))), domain.Box):
        return np.array([flattened(box.low), flattened(box.high)], float)
    return np.outer([-np.inf, np.inf], np.ones_like(inputs.values))
