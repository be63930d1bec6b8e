"""Points on several kinds of line as one list, so that f is run or compiled once for them."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from lpjax._base import loops
from lpjax._base.factored import formed
from lpjax._base.layout import Vector
from lpjax._base.namespace import namespace
from lpjax._base.types import AnyArray, Array, PyTree
from lpjax._evaluation import batches
from lpjax._evaluation.objective import LinePoints


def as_one_list(rounds: list[list[LinePoints]], turn: AnyArray = 0) -> LinePoints:
    """The points of round number `turn`, padded to the longest, as lines with one node or two.

    With two, the offset is computed half as often. With one, a short list is a single batch.
    """
    count = max(sum(points.size for points in parts) for parts in rounds)
    is_long = count > 2 * batches.MAX_SIZE and loops.is_staging()  # Only then are batches padded.
    width = 2 if is_long and all(map(_splits_into_pairs, rounds)) else 1
    count += count % width

    def column(parts: list[LinePoints], tables: list[AnyArray]) -> AnyArray:
        xp, pairs = namespace(tables), zip(parts, tables, strict=True)
        flat = [xp.broadcast_to(table, points.shape).ravel() for points, table in pairs]
        padding = np.zeros(count - sum(map(len, flat)), flat[0].dtype)
        return xp.concatenate([*flat, padding]).reshape(-1, width)

    nodes = [column(parts, [points.nodes for points in parts]) for parts in rounds]
    active = [
        column(parts, [True if points.active is None else points.active for points in parts])
        for parts in rounds
    ]
    lines = Partial(functools.partial(_offset, width), rounds, turn)
    return LinePoints(lines, count // width, _chosen(turn, nodes), _chosen(turn, active))


def _splits_into_pairs(parts: list[LinePoints]) -> bool:
    """Whether both points of each pair lie on one line. Padding completes the very last."""
    return all(points.shape[1] % 2 == 0 for points in parts[: -1 if parts[-1].count == 1 else None])


def split_like(values: Array, parts: list[LinePoints]) -> list[Array]:
    """The values of points `as_one_list`, as those of each part."""
    values = values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
    ends = itertools.pairwise(itertools.accumulate((a.size for a in parts), initial=0))
    pairs = zip(parts, ends, strict=True)
    return [values[a:b].reshape(*part.shape, *values.shape[1:]) for part, (a, b) in pairs]


def _offset(width: int, rounds: list[list[LinePoints]], turn: AnyArray, line: Array) -> Vector:
    return _chosen(turn, [_offset_among(parts, line * width) for parts in rounds])


def _offset_among(parts: list[LinePoints], k: Array) -> Vector:
    start = 0
    found: Vector = []
    for points in parts:
        lines, width = points.shape
        number = jnp.minimum(jnp.maximum(k - start, 0) // width, lines - 1) if lines > 1 else 0 * k
        own = formed(points.lines(number))
        found = jax.tree.map(functools.partial(jnp.where, k >= start), own, found) if start else own
        start += points.size
    return found


def _chosen(turn: AnyArray, options: list[PyTree]) -> PyTree:
    found = options[0]
    for number, option in enumerate(options[1:], 1):
        found = jax.tree.map(functools.partial(jnp.where, turn == number), option, found)
    return found
