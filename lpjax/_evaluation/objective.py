"""What the later stages ask of f, wherever it runs."""

import abc
import functools
import math
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from lpjax._base import checks
from lpjax._base.arguments import Call, Slot
from lpjax._base.layout import Layout, Vector, entry, sharded_like, unflattened
from lpjax._base.namespace import compiled, namespace, stop_gradient
from lpjax._base.reporting import warn
from lpjax._base.types import AnyArray, Array, PyTree, pytree, static
from lpjax._evaluation.domain import Domain
from lpjax._evaluation.values import as_real, as_values

# Line number → the offset from x that a node of 1 reaches. As a `Partial`, it is compiled once.
# Lines with a true attribute `factored` may give `Factored` parts. Those with `unstored` are called
# again at each node, so that the offset takes no memory. NumPy asks for many lines at once.
Lines = Callable[[Array], list[AnyArray]]
# (The values on some lines, their numbers or None for all) → what is kept of them.
Reduce = Callable[[Array, AnyArray], PyTree]


@pytree
class AxisLines:
    """Line i moves coordinate `axes[i]` alone, by `lengths[i]`."""

    layout: Layout = static()
    axes: Array
    lengths: Array

    def __call__(self, i: AnyArray) -> Vector:
        if not (type(i) is type(self.lengths) is np.ndarray):
            return self._in_jax(i)
        lengths = entry(self.lengths, i)
        offsets = np.zeros((*lengths.shape, self.layout.d), lengths.dtype)
        offsets[..., np.arange(i.size), self.axes[i.ravel()]] = lengths
        return self.layout.split(offsets)

    @jax.jit
    def _in_jax(self, i: Array) -> Vector:
        axis, length = entry(self.axes, i).astype(np.uint32), entry(self.lengths, i)
        return [jnp.where(k == axis, sharded_like(length, k), 0) for k in self.layout.indices()]


def one_line(offset: Vector) -> Lines:
    return Partial(_same, offset)


def _same(offset: Vector, i: Array) -> Vector:
    return offset


@pytree
class LinePoints:
    """The points x + nodes[i, j] · lines(i), on `count` lines.

    Attributes:
        nodes: They broadcast to (line, node), as does `active`.
        active: Those whose values are needed, or None for all. A batch may evaluate the others too.
        tolerant: Whether they only test an estimate, so that any failure at one gives NaN.
        vital: How many of the first lines are not tolerant, all the same.
        keys: With `replications`, the number of the key that f gets on each line.
    """

    lines: Lines
    count: int = static()
    nodes: AnyArray
    active: AnyArray = None
    tolerant: bool = static(default=False)
    vital: int = static(default=0)
    keys: AnyArray = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, self.nodes.shape[-1]

    @property
    def size(self) -> int:
        return self.count * self.nodes.shape[-1]

    def is_tolerant(self, line: AnyArray) -> AnyArray:
        return self.tolerant & (line >= self.vital)


class Centre(NamedTuple):
    """f at x itself: its `values`, its output and its aux."""

    values: Array
    output: PyTree
    aux: PyTree


class Replicas(NamedTuple):
    """For an f that stands for its mean over keys.

    Attributes:
        slot: That of the caller's key, from which the others are derived.
        count: How many of those give the mean at x.
        drops: Whether any for which f fails are left out of that.
    """

    slot: Slot
    count: int  # type: ignore[assignment]
    drops: bool


class Objective(abc.ABC):
    """Evaluates f along lines through x.

    Attributes:
        fallbacks: Why a part of x, by number, was formed although its offset was factored.
        trusts_eps: Whether the step rests on `eps`, so that a coarser output earns a warning.
        eps: The relative precision of points and values.
        dtype: That of the arithmetic on values. Steps are chosen in `call.dtype`.
        output: The shapes of f's output, once they are known.
        is_nested: Whether f's values come from an estimator.
        is_fragile: Whether a point at which f fails could end the whole call, or never return.
        is_compiled: Whether f becomes part of one program, with its values on a single device.
        takes_unstored_lines: Whether computing an offset anew for each point spares much memory.
        last_point_raised: Whether the latest evaluation ended in an exception that was tolerated.
    """

    eps: float
    is_nested = is_fragile = is_compiled = takes_unstored_lines = last_point_raised = False
    known_centre: Centre | None = None
    replicas: Replicas | None = None
    # What the result holds for each output: its name, how many numbers, and how to need fewer.
    _for_each_output: tuple[str, int, str] | None = None

    def __init__(
        self, call: Call, domain: Domain, replicas: Replicas | None, *, trusts_eps: bool
    ) -> None:
        self.replicas, self.is_nested = replicas, call.nested
        self.call, self.domain, self.trusts_eps = call, domain, trusts_eps
        self.dtype = call.dtype
        self.output: PyTree = None
        self.fallbacks: dict[int, str] = {}

    @property
    def base(self) -> "Objective":
        """f as a function of x itself."""
        return self

    @property
    def centre(self) -> Centre:
        """f at x, evaluated on first use, which must not be inside a traced branch or loop."""
        if self.known_centre is None:
            self.known_centre = (
                self._mean_at_x(self.replicas) if self.replicas else self._at_centre()
            )
        return self.known_centre

    def _mean_at_x(self, replicas: Replicas) -> Centre:
        aux = self._at_centre().aux if self.call.has_aux else None
        values = as_real(self.at([self.x_for_keys(replicas.count)])[0][0][..., 0, :])
        xp = namespace(values)
        kept = xp.isfinite(values) | (not replicas.drops)
        mean = xp.where(kept, values, 0).sum(axis=-2) / kept.sum(axis=-2, dtype=values.dtype)
        return Centre(mean, unflattened(mean, self.output), aux)

    def x_for_keys(self, count: int) -> LinePoints:
        """x itself, for the first `count` keys."""
        still = [namespace(part).zeros_like(part, self.call.dtype) for part in self.call.x]
        nodes, keys = np.zeros((count, 1), self.call.dtype), np.arange(count, dtype=np.int32)
        return LinePoints(one_line(still), count, nodes, keys=keys)

    @abc.abstractmethod
    def _at_centre(self) -> Centre:
        """Evaluates f at x."""

    @abc.abstractmethod
    def at(self, parts: list[LinePoints]) -> tuple[list[Array], AnyArray]:
        """f at these points, as (line, node, output) for each part; and the evaluations spent.

        Results that are not active are arbitrary. An executor gets all the points at once.
        """

    def along(self, points: LinePoints, reduce: Reduce | None = None) -> tuple[PyTree, AnyArray]:
        """`at` for one part. `reduce` takes the values of some lines before they cross devices."""
        (values,), spent = self.at([points])
        return reduce(values, None) if reduce else values, spent

    def blank_values(self, *leading: int, xp: ModuleType = jnp) -> Array:
        """Zeros in the form of a JAX function's values."""
        blank = [np.zeros(0, leaf.dtype) for leaf in jax.tree.leaves(self.output)]
        return xp.zeros((*leading, self.output_size), as_values(blank, dtype=self.dtype).dtype)

    def positions(self) -> tuple[Vector, Vector]:
        """For each axis, |x|, and the distance at which an input changes its sign; or zero."""
        size = _compiled_sizes(self.call.x, self.dtype)
        return size, size

    def is_one_batch(self, count: int) -> bool:
        """Whether `count` lines are evaluated at once, however few of them are wanted."""
        return False

    def batch_size(self, count: int) -> int | None:
        """How many of `count` lines are evaluated at once, if they can as well be given in turn."""
        return None

    def representable(self, step: Vector, stride: float) -> Vector:
        """`step`, rounded so that `stride * step` is a move that x can make, or to zero."""
        return step

    def split_aux(self, result: PyTree) -> tuple[PyTree, PyTree]:
        if not self.call.has_aux:
            return result, None
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError(
                f"With `has_aux=True`, f must return a pair (value, aux), but it returned "
                f"{jax.tree.structure(result)}. Return a pair, or leave out `has_aux`."
            )
        return result[0], result[1]

    def check_output(self, output: PyTree) -> None:
        """Checks an output of f, given as a tree of arrays, and records its shapes."""
        leaves, treedef = jax.tree_util.tree_flatten(output)
        described = [_real_array(leaf.shape, leaf.dtype) for leaf in leaves]
        if self.call.scalar and getattr(output, "shape", None) != ():
            raise TypeError(
                f"f must return a scalar, but it returned {_described(output)}. Reduce it, e.g. "
                "with `.sum()`; pass `has_aux=True` for a (value, aux) pair; or use lp_jacobian."
            )
        if not leaves or any(leaf is None for leaf in described):
            raise TypeError(
                f"f must return real numbers, but it returned {_described(output)}. For a "
                "complex result, return its real and imaginary parts."
            )
        shapes = jax.tree_util.tree_unflatten(treedef, described)
        if self.output is not None and _shapes(shapes) != _shapes(self.output):
            raise TypeError(
                f"f returned {_described(shapes)} where {_described(self.output)} was expected. "
                "Return the same shapes at every point, and declare a blackbox's in `output`."
            )
        self.output = shapes
        self._check_size()

    def limit_result(self, name: str, columns: int, remedy: str) -> None:
        """Refuses too large a result, with `columns` for each output, once those are known."""
        if self.call.scalar:
            checks.check_entries(name, columns, remedy)
        else:
            self._for_each_output = name, columns, remedy
            self._check_size()

    def _check_size(self) -> None:
        if self._for_each_output:
            name, columns, remedy = self._for_each_output
            checks.check_entries(name, max(self.output_size, 1) * columns, remedy)

    def warn_if_coarser(self, output: PyTree) -> None:
        """For an f whose output dtype shows only after the default step has been chosen."""
        if self.trusts_eps and coarsest_eps(jax.tree.leaves(output)) > self.eps:
            warn(
                f"f returns {_described(output)}, too coarse for the default step, so the "
                "gradient may be inaccurate. Pass `h='adaptive'` or a step of your own."
            )

    @property
    def output_size(self) -> int:
        return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self.output))


def sizes(x: Vector, dtype: np.dtype) -> Vector:
    """|x|, as a constant: the choice of step is not part of any derivative."""
    return [abs(stop_gradient(part)).astype(dtype, copy=False) for part in x]


_compiled_sizes = compiled("dtype")(sizes)


def coarsest_eps(arrays: Iterable[AnyArray]) -> float:
    return max([_eps_of(np.float64), *(_eps_of(array.dtype) for array in arrays)])


@functools.cache
def _eps_of(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.floating) else 0.0


@functools.lru_cache(256)
def _real_array(shape: tuple[int, ...], dtype: np.dtype) -> jax.ShapeDtypeStruct | None:
    """None unless it holds real numbers."""
    is_real = any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))
    return jax.ShapeDtypeStruct(shape, dtype) if is_real else None


def _shapes(tree: PyTree) -> tuple[Any, list[tuple[int, ...]]]:
    return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]


def _described(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", tree)
