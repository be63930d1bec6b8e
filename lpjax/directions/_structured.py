"""Orthogonal directions computed from their index, with no N × d matrix."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpjax._base import bits
from lpjax._base.layout import Vector, entry, sharded_like, unsharded
from lpjax._base.types import Array, pytree
from lpjax.directions._protocol import Design, Directions, OrthogonalDesign, Request, mean_of_rows

# Cutting a Hadamard matrix down to d columns raises the error by at most 1/(1 − N/d).
_HADAMARD_MIN_RATIO = 20
# Up to this size, the remainder of an angle barely takes it past half a turn.
_MAX_UNWRAPPED = 2**20


def structured() -> Directions:
    """Random rows of a Hartley or Hadamard matrix, with random column signs. The default.

    With N ≥ d they give the exact gradient of a linear f. With N < d the estimate is unbiased,
    with relative mean squared error d/N − 1, or at most 6% more where N ≤ d/20.

    Example:
        >>> import jax.numpy as jnp, lpjax
        >>> grad = lpjax.lp_grad(jnp.sum, directions=lpjax.directions.structured())
        >>> print(grad(jnp.zeros(3)).round(3))
        [1. 1. 1.]
    """
    return Structured()


@dataclasses.dataclass(frozen=True)
class Structured:
    always_hartley: bool = False

    ignores_leaves = True

    @jax.jit(static_argnums=(0, 2))
    def draw(self, key: Array, request: Request) -> Design:
        N, d = request.N, request.layout.d
        choice_seed, column_seed, row_seed = bits.seeds(key, 3)
        # Row signs make the rows uncorrelated, which centring needs unless the columns sum to zero.
        flips = jnp.ones(N, request.dtype)
        if request.centred and d >= N:
            flips = bits.flips(row_seed, N, request.dtype)

        if d >= _HADAMARD_MIN_RATIO * N and not self.always_hartley:
            rows = bits.distinct(choice_seed, N, 1 << (d - 1).bit_length())
            stored = None if request.layout.is_large else bits.signs(column_seed, request.layout)
            return Hadamard(request, column_seed, stored, flips, rows)
        size, signs = max(N, d), bits.signs(column_seed, request.layout)
        rows = bits.distinct(choice_seed, N, size)
        # Every column but the first sums to zero, so spare rows centre the design at no cost.
        columns = 1 + bits.distinct(choice_seed, d, N - 1) if d < N else None
        return Hartley(request, signs, flips, rows, columns, *_turns(rows, size, request.dtype))


@pytree
class Hadamard(OrthogonalDesign):
    """Entry (r, c) is −1 to the number of bits that r and c share. The cheapest to compute."""

    column_seed: Array
    signs: Vector | None
    flips: Array
    rows: Array

    @jax.jit
    def row(self, i: Array) -> Vector:
        columns = self._columns(i)
        return self._signed(self._unsigned_row(i, columns), columns)

    @jax.jit
    def combine(self, slopes: Array) -> Vector:
        """The plain sum costs less than the evaluations and, unlike a transform, is shard-local."""
        sums = mean_of_rows(self.request, slopes, lambda i: self._unsigned_row(i, self._columns(i)))
        return self._signed(sums, self._columns(jnp.int32(0)))

    def _columns(self, i: Array) -> Vector:
        layout = self.request.layout
        if not layout.is_large:
            return layout.indices()
        return layout.unstored_indices(entry(self.rows, i) >> 31)  # Rows are below 2**31.

    def _unsigned_row(self, i: Array, columns: Vector) -> Vector:
        row, flip = entry(self.rows, i), entry(self.flips, i)
        is_odd = [lax.population_count(row & column) & 1 == 1 for column in columns]
        return [jnp.where(odd, sharded_like(-flip, odd), flip) for odd in is_odd]

    def _signed(self, vector: Vector, columns: Vector) -> Vector:
        signs = self.signs or [bits.sign_of(bits.hashed(self.column_seed, a)) for a in columns]
        return jax.tree.map(lambda a, sign: a * sign.astype(a.dtype), vector, signs)


@pytree
class Hartley(OrthogonalDesign):
    """Entry (r, c) is cos θ + sin θ at θ = 2π r c / max(N, d). Orthogonal at every size."""

    signs: Vector
    flips: Array
    rows: Array
    columns: Array | None
    ticks: Array
    remainders: Array

    @property
    def size(self) -> int:
        return max(self.request.N, self.request.layout.d)

    @jax.jit
    def row(self, i: Array) -> Vector:
        layout = self.request.layout
        columns = layout.indices() if self.columns is None else layout.split(self.columns)
        ticks, remainder, flip = (entry(a, i) for a in (self.ticks, self.remainders, self.flips))
        return [
            _cas(ticks, remainder, column, self.size) * (flip * sign.astype(flip.dtype))
            for column, sign in zip(columns, self.signs, strict=True)
        ]

    @jax.jit
    def combine(self, slopes: Array) -> Vector:
        sums = self.request.layout.split(self.unsigned_sums(slopes) / self.request.N)
        return self.signed(sums)

    def signed(self, vector: Vector) -> Vector:
        # The FFT would otherwise be sharded, and then gathered.
        return jax.tree.map(lambda a, sign: unsharded(a) * sign.astype(a.dtype), vector, self.signs)

    def unsigned_sums(self, slopes: Array) -> Array:
        """Vᵀ slopes before the column signs, flat, by one FFT."""
        padded = jnp.zeros(self.size, slopes.dtype).at[self.rows].set(slopes * self.flips)
        spectrum = jnp.fft.fft(padded)
        sums = spectrum.real - spectrum.imag
        return sums if self.columns is None else sums[self.columns]

    def unsigned_column(self, k: Array) -> Array:
        """Column k before its sign."""
        column = k.astype(jnp.uint32) if self.columns is None else self.columns[k]
        return _cas(self.ticks, self.remainders, column, self.size) * self.flips


def _turns(rows: Array, size: int, dtype: np.dtype) -> tuple[Array, Array]:
    """rows/size by long division: whole ticks of 2⁻³² turns, and the turns left over.

    Multiplying ticks by a column then wraps at exactly one turn, so the angle is reduced in
    integers with no modulo and no overflow.
    """
    divisor = jnp.uint32(size)

    def next_bit(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ticks, rest = state
        bit = (2 * rest >= divisor).astype(jnp.uint32)
        return 2 * ticks + bit, 2 * rest - bit * divisor

    ticks, rest = lax.fori_loop(0, 32, next_bit, (jnp.zeros_like(rows), rows))
    return ticks, rest.astype(dtype) * (2.0**-32 / size)


def _cas(ticks: Array, remainder: Array, column: Array, size: int) -> Array:
    """cos θ + sin θ = √2 cos(θ − π/4), by a polynomial, which vectorises where `cos` does not."""
    dtype = remainder.dtype
    whole = lax.bitcast_convert_type(ticks * column - jnp.uint32(2**29), jnp.int32)
    turns = whole.astype(dtype) * 2.0**-32 + column.astype(jnp.int32).astype(dtype) * remainder
    if size > _MAX_UNWRAPPED:
        turns -= jnp.rint(turns)
    t = 0.25 - jnp.abs(turns)  # cos(2π turns) = sin(2π t), with |t| ≤ 1/4.
    powers = range(21 if dtype == np.float64 else 11, 0, -2)
    taylor = [(-1) ** (n // 2) * 2**0.5 * math.tau**n / math.factorial(n) for n in powers]
    series = jnp.full_like(t, taylor[0])
    for coefficient in taylor[1:]:
        series = series * (t * t) + coefficient
    return t * series
