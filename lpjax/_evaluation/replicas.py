"""Differences of a random f, each with a key of its own that both of its ends share.

Keys are known by number. Arrays of results are (key, line, output).
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from lpjax._base.layout import Vector, broadcast, joined
from lpjax._base.members import per_member
from lpjax._base.namespace import compiled, namespace
from lpjax._base.types import AnyArray, Array, pytree, static
from lpjax._evaluation import passes
from lpjax._evaluation.domain import Box
from lpjax._evaluation.objective import LinePoints, Lines, Objective
from lpjax._evaluation.passes import AppliedStencil
from lpjax._evaluation.stencil import CENTRAL_DIFFERENCE
from lpjax._evaluation.values import as_real, difference
from lpjax.directions import Design
from lpjax.directions._coordinates import separable


@pytree
class _Repeated:
    """Line i is line i mod `count` of `lines`."""

    lines: Lines
    count: int = static()

    factored = property(lambda self: getattr(self.lines, "factored", False))

    def __call__(self, i: Array) -> list[AnyArray]:
        return self.lines(i % self.count)


class Ends(NamedTuple):
    """The two ends of a central difference along each direction.

    Beside a bound they are moved inward together. That costs an order of accuracy, but a one-sided
    stencil would multiply the noise by up to seven.

    Attributes:
        shift: That move of each coordinate, in units of its step; None without bounds.
    """

    design: Design
    stencil: AppliedStencil
    step: Vector
    shift: Vector | None

    @classmethod
    def at(cls, objective: Objective, design: Design, step: Vector) -> "Ends":
        domain, stencil = objective.domain, AppliedStencil.of(CENTRAL_DIFFERENCE, objective)
        if not isinstance(domain, Box):
            return cls(design, stencil, passes.rounded(objective, design, step), None)
        peak = design.stride if design.is_separable else per_member(passes.peak_of(design))
        step = passes.rounded(objective, design, _within(domain, step, peak))
        return cls(design, stencil, step, _shift(domain, step, peak))

    @property
    def is_shifted(self) -> AnyArray:
        """For each line, as a column."""
        if self.shift is None:
            return np.False_
        flags = joined(self.shift, self.design.request.layout) != 0
        if axes := separable(self.design):
            return flags[..., axes.moves(self.step)[0], None]
        return per_member(flags.any(axis=-1), 2)

    def points(
        self, keys: AnyArray, active: AnyArray = None, *, tolerant: bool
    ) -> list[LinePoints]:
        """`keys` is (key, line), and `active` is (key, line, 1)."""
        design, nodes, (count, N) = self.design, self.stencil.nodes, keys.shape
        lines = [passes.lines_of(design, self.stencil, self.step)]
        tables = [nodes]
        if self.shift is not None and (axes := separable(design)):
            shift = joined(self.shift, design.request.layout)[..., axes.moves(self.step)[0], None]
            tables = [_as_rows((nodes[None] + shift / design.stride)[..., None, :, :], count, N)]
        elif self.shift is not None:
            signed = ([sign * part for part in self.shift] for sign in (-1, 1))
            lines = [Partial(passes.tilted_line, design, shift, self.step) for shift in signed]
            tables = [nodes[:1], nodes[1:]]
        active = None if active is None else _as_rows(active, count, N)
        return [
            LinePoints(_Repeated(each, N), count * N, table, active, tolerant, keys=keys.ravel())
            for each, table in zip(lines, tables, strict=True)
        ]

    def parts(self) -> int:
        """How many lists of points `points` gives."""
        return 1 if self.shift is None or self.design.is_separable else 2

    def terms(self, values: list[Array]) -> tuple[Array, Array]:
        """From the values at `points`: half the difference of each pair, and its mean."""
        xp, dtype = namespace(values), self.stencil.weights.dtype
        both = xp.concatenate(values, axis=-2)
        *leading, rows, _, outputs = both.shape
        both = both.reshape(*leading, rows // (N := self.design.request.N), N, 2, outputs)
        low, high = both[..., 0, :], both[..., 1, :]
        odd = difference(high, low, dtype) / 2
        return odd, as_real(low).astype(dtype) + odd


def at_x(objective: Objective, count: int, *, tolerant: bool = False) -> tuple[Array, AnyArray]:
    """f(x) for the first `count` keys, as (key, output); and the evaluations spent."""
    (values,), spent = objective.at(
        [dataclasses.replace(objective.x_for_keys(count), tolerant=tolerant)]
    )
    return as_real(values[..., 0, :]).astype(objective.dtype), spent


def _as_rows(table: AnyArray, count: int, N: int) -> AnyArray:
    """What broadcasts to (key, line, …) → a row for each pair of them."""
    leading, width = table.shape[:-3], table.shape[-1]
    whole = namespace(table).broadcast_to(table, (*leading, count, N, width))
    return whole.reshape(*leading, count * N, width)


@compiled()
def _within(box: Box, step: Vector, peak: Array) -> Vector:
    ends = zip(broadcast(step, box.layout), box.near, box.far, strict=True)
    return [namespace(a, near).minimum(a, (near + far) / (2 * peak)) for a, near, far in ends]


@compiled()
def _shift(box: Box, step: Vector, peak: Array) -> Vector:
    def shift(step: Array, near: Array, inward: Array) -> Array:
        xp = namespace(step, near)
        return inward * xp.where(peak * step > near, peak - near / xp.where(step > 0, step, 1), 0)

    return jax.tree.map(shift, step, box.near, box.inward)


class Scatter(NamedTuple):
    """Arrays are (line, output). `squares` is the sum of squared distances from the mean."""

    count: Array  # type: ignore[assignment]
    mean: Array
    squares: Array

    @classmethod
    def of(cls, samples: Array, counts: AnyArray = True) -> "Scatter":
        """Of the finite `samples` that count, which are (key, line, output)."""
        xp = namespace(samples, counts)
        counts = xp.isfinite(samples) & counts
        count = counts.sum(axis=-3, dtype=samples.dtype)
        mean = xp.where(counts, samples, 0).sum(axis=-3) / xp.maximum(count, 1)
        distances = xp.where(counts, samples - mean[..., None, :, :], 0)
        return cls(count, mean, (distances * distances).sum(axis=-3))

    def joined(self, other: "Scatter") -> "Scatter":
        """By the update of Chan, Golub and LeVeque, in which no large sums cancel."""
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / namespace(count).maximum(count, 1)
        squares = self.squares + other.squares + gap * gap * self.count * share
        return Scatter(count, self.mean + gap * share, squares)

    @property
    def error(self) -> Array:
        """The standard error of the mean; infinite for fewer than two samples."""
        xp, pairs = namespace(self), self.count * (self.count - 1)
        return xp.where(pairs > 0, xp.sqrt(self.squares / xp.maximum(pairs, 1)), xp.inf)
