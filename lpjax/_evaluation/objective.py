"""What the later stages ask of f, wherever it runs."""

import abc
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from lpjax._base.arguments import Call
from lpjax._base.layout import Layout, Vector, entry, sharded_like
from lpjax._base.namespace import compiled, namespace, stop_gradient
from lpjax._base.pytrees import pytree, static
from lpjax._base.reporting import warn
from lpjax._base.types import AnyArray, Array, PyTree
from lpjax._evaluation.domain import Domain

# Line number → the offset from x that a node of 1 reaches. As a `Partial`, it is compiled once.
# Lines with a true attribute `factored` may give `Factored` parts. Those with `unstored` are called
# again at each node, so that the offset takes no memory.
Lines = Callable[[Array], list[AnyArray]]
# (The values on some lines, their numbers) → what is kept of them.
Reduce = Callable[[Array, AnyArray], PyTree]


@pytree
class AxisLines:
    """Line i moves coordinate `axes[i]` alone, by `lengths[i]`."""

    layout: Layout = static()
    axes: Array
    lengths: Array

    @compiled()
    def __call__(self, i: Array) -> Vector:
        xp = namespace(i)
        axis, length = entry(self.axes, i).astype(np.uint32), entry(self.lengths, i)
        return [xp.where(k == axis, sharded_like(length, k), 0) for k in self.layout.indices(xp)]


def one_line(offset: Vector) -> Lines:
    return Partial(_same, offset)


def _same(offset: Vector, i: Array) -> Vector:
    return offset


def unreduced(values: Array, numbers: Array) -> Array:
    return values


@pytree
class LinePoints:
    """The points x + nodes[i, j] · lines(i).

    Attributes:
        active: Those whose values are needed, or None for all. A batch may evaluate the others too.
        tolerant: Above zero if they only test an estimate, so that an exception at one is NaN.
            Where several fail together, those with the highest number are taken for the cause.
    """

    lines: Lines
    nodes: AnyArray
    active: AnyArray = None
    tolerant: int = static(default=0)


class Centre(NamedTuple):
    """f at x itself: its output, the same as `limbs` holds it, and its aux."""

    values: Array
    output: PyTree
    aux: PyTree


class Objective(abc.ABC):
    """Evaluates f along lines through x.

    Attributes:
        fallbacks: Why a part of x, by number, was formed although its offset was factored.
        trusts_eps: Whether the step rests on `eps`, so that a coarser output earns a warning.
        eps: The relative precision of points and values.
        output: The shapes of f's output, once they are known.
        last_point_raised: Whether the latest evaluation ended in an exception that was tolerated.
    """

    eps: float
    last_point_raised = False

    def __init__(self, call: Call, domain: Domain, *, trusts_eps: bool) -> None:
        self.call, self.domain, self.trusts_eps = call, domain, trusts_eps
        self.output: PyTree = None
        self.fallbacks: dict[int, str] = {}

    @functools.cached_property
    def centre(self) -> Centre:
        """f at x, evaluated on first use, which must not be inside a traced branch or loop."""
        return self._at_centre()

    @property
    def known_centre(self) -> Centre | None:
        return vars(self).get("centre")

    @abc.abstractmethod
    def _at_centre(self) -> Centre:
        """Evaluates f at x."""

    @abc.abstractmethod
    def along(
        self,
        lines: Lines,
        count: int,
        nodes: AnyArray,
        active: AnyArray = None,
        reduce: Reduce = unreduced,
        *,
        tolerant: bool = False,
    ) -> tuple[PyTree, Array]:
        """f at x + node · lines(i), as (line, node, output, limb); and the evaluations spent.

        `nodes` and `active` broadcast to (line, node); results that are not active are arbitrary.
        `tolerant` is for trial points: an exception there is NaN, for a search to back away from.
        `reduce` takes the values and numbers of some lines, before anything crosses devices.
        """

    def at(self, parts: list[LinePoints]) -> tuple[list[Array], AnyArray]:
        """`along` for each part, and the evaluations spent. An executor gets all at once."""
        results = [
            self.along(a.lines, len(a.nodes), a.nodes, a.active, tolerant=a.tolerant > 0)
            for a in parts
        ]
        return [values for values, _ in results], sum(spent for _, spent in results)

    def blank_values(self, *leading: int) -> Array:
        """Zeros in the form of `along`'s values, if f `is_compiled`."""
        raise NotImplementedError

    def positions(self) -> tuple[Vector, Vector]:
        """For each axis, |x|, and the distance at which an input changes its sign; or zero."""
        size = _compiled_sizes(self.call.x, self.call.dtype)
        return size, size

    @property
    def is_nested(self) -> bool:
        """Whether f's values come from an estimator."""
        return self.call.nested

    @property
    def is_fragile(self) -> bool:
        """Whether a point at which f fails could end the whole call, or never return."""
        return False

    @property
    def is_compiled(self) -> bool:
        """Whether f becomes part of one program, in which its values lie on a single device."""
        return False

    @property
    def takes_unstored_lines(self) -> bool:
        """Whether computing an offset anew for each point spares memory that matters."""
        return False

    def is_one_batch(self, count: int) -> bool:
        """Whether `count` lines are evaluated at once, however few of them are wanted."""
        return False

    def batch_size(self, count: int) -> int | None:
        """How many of `count` lines are evaluated at once, if they can as well be given in turn."""
        return None

    @abc.abstractmethod
    def representable(self, step: Vector, stride: float) -> Vector:
        """`step`, rounded so that `stride * step` is a move that x can make, or to zero."""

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
        leaves = jax.tree.leaves(output)
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), output)
        if self.call.scalar and getattr(output, "shape", None) != ():
            raise TypeError(
                f"f must return a scalar, but it returned {_described(shapes)}. Reduce it, e.g. "
                "with `.sum()`; pass `has_aux=True` for a (value, aux) pair; or use lp_jacobian."
            )
        real = (jnp.floating, jnp.integer, jnp.bool_)
        if not leaves or not all(any(jnp.issubdtype(a.dtype, t) for t in real) for a in leaves):
            raise TypeError(
                f"f must return real numbers, but it returned {_described(shapes)}. For a "
                "complex result, return its real and imaginary parts."
            )
        if self.output is not None and _shapes(shapes) != _shapes(self.output):
            raise TypeError(
                f"f returned {_described(shapes)} where {_described(self.output)} was expected. "
                "Return the same shapes at every point, and declare a blackbox's in `output`."
            )
        self.output = shapes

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
    return [abs(part).astype(dtype) for part in stop_gradient(x)]


_compiled_sizes = compiled("dtype")(sizes)


def coarsest_eps(arrays: Iterable[AnyArray]) -> float:
    floats = (array.dtype for array in arrays if jnp.issubdtype(array.dtype, jnp.floating))
    return max(float(jnp.finfo(dtype).eps) for dtype in (np.float64, *floats))


def _shapes(tree: PyTree) -> tuple[Any, list[tuple[int, ...]]]:
    return jax.tree.structure(tree), [leaf.shape for leaf in jax.tree.leaves(tree)]


def _described(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", tree)
