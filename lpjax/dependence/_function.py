"""A model defined by the user's own dependency function."""

import functools
from collections.abc import Sequence
from types import FunctionType
from typing import Any, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.types import Function, PyTree, pytree, static
from lpjax.dependence._latent import Bounds, Domain, as_domain, find_latent, tolerance
from lpjax.dependence._linalg import balance, rank_cutoff, rescale, solve_dense
from lpjax.dependence._model import Checks, Model, WarningText
from lpjax.dependence._parameters import ByIdentity, optional_size

Functions = Function | Sequence[Function]
# The number j of a variable: an int, or a traced one if the user's function accepts that.
Index: TypeAlias = Any

_SINGULAR = WarningText(
    "J is singular to float32 precision at `x`, so the generalised inverse was used. If the "
    "variables obey an exact relation, say so with `dependence.from_function(r, rank=...)`; if "
    "not, use float64"
)


def from_function(
    r: Functions,
    *,
    inverse: Functions | None = None,
    domain: Bounds | None = None,
    dim: int | None = None,
    latent_dim: int | None = None,
    rank: int | None = None,
) -> Model:
    """A model from a dependency function, which generates the other variables from one of them.

    If X₋ⱼ = rⱼ(Xⱼ, Z) with Z independent of Xⱼ, column j of J is ∂rⱼ/∂xⱼ with a 1 inserted at j,
    taken at the z for which rⱼ(xⱼ, z) = x₋ⱼ. As under `jax.jit`, the functions are traced once
    for each model and shape, and must be pure.

    Args:
        r: A function `r(j, x_j, z)` that returns the d − 1 other coordinates in order, or a list
            of d functions `r_j(x_j, z)`. It may branch on `j` in Python; if it accepts a traced
            `j`, it is compiled once instead of d times.
        inverse: A function `inverse(j, x)` that returns z, or a list of d functions of x. Its
            result is checked against `r`. None solves for z numerically.
        domain: The bounds (low, high) of z: scalars or vectors, infinite or None where there is no
            bound. Without it, z may be any real vector.
        dim: The number of variables. None takes it from a list `r`, or else from the point.
        latent_dim: The length of z when it is solved for. None takes it from vectors in `domain`,
            or else uses d − 1. Variables bound by k exact relations need only d − 1 − k.
        rank: The rank of J, if it is known. A point at which J does not clearly have that rank is
            then an error. None counts the singular values that stand above rounding noise; in
            float32, it warns if that is fewer than z allows.

    Example:
        >>> import numpy as np
        >>> from lpjax import dependence
        >>> def r(j, x_j, z):  # two shares: the other takes a fraction z of what is left
        ...     return (1 - x_j) * z
        >>> model = dependence.from_function(r, domain=(0, 1))
        >>> print(np.array2string(model.jacobian([0.2, 0.5]), precision=3))
        [[ 1.    -0.4  ]
         [-0.625  1.   ]]

    Reference:
        M. Lamboni, "Dimension-free estimators of gradients of functions with(out) non-independent
        variables", section 2.2.
    """
    size = optional_size(dim, "dim")
    latent_dim = optional_size(latent_dim, "latent_dim", minimum=0)
    for name, value, form in (("r", r, "r(j, x_j, z)"), ("inverse", inverse, "inverse(j, x)")):
        if is_function_list(value):
            if size not in (None, len(value)):
                raise ValueError(
                    f"`{name}` lists {len(value)} functions for {size} variables. Give one each."
                )
            size = len(value)
        elif not callable(value) and (name == "r" or value is not None):
            raise TypeError(
                f"`{name}` must be a function {form} or a list with one function per variable, "
                f"but it is a {type(value).__name__}. For a covariance matrix, use "
                "`dependence.gaussian(cov)`."
            )
    box = as_domain(domain)
    if box.low.ndim:
        if latent_dim not in (None, box.low.size):
            raise ValueError(
                f"`domain` has bounds for {box.low.size} latent variables, but `latent_dim` is "
                f"{latent_dim}. Make them agree, or leave `latent_dim` out."
            )
        latent_dim = box.low.size
    given = None if inverse is None else _Indexed(inverse)
    return FromFunction(box, _Indexed(r), given, size, latent_dim, optional_size(rank, "rank"))


def as_model(
    r: Model | Functions, inverse: Functions | None = None, domain: Bounds | None = None
) -> Model:
    """`r` itself if it is a model, or else the model of that dependency function."""
    if isinstance(r, FunctionType) and str(r.__module__).startswith("lpjax.dependence"):
        raise TypeError(
            f"`r` is the function `{r.__name__}` itself. Call it to make a model, as in "
            "`r=dependence.gaussian(cov)`."
        )
    if not isinstance(r, Model):
        return from_function(r, inverse=inverse, domain=domain)
    if inverse is not None or domain is not None:
        raise TypeError(
            "`inverse` and `domain` describe a dependency function, but `r` is already a model. "
            "Leave them out, or pass them to `dependence.from_function`."
        )
    return r


def is_function_list(value: object) -> TypeGuard[Sequence[Function]]:
    return isinstance(value, list | tuple) and len(value) > 0 and all(map(callable, value))


class _Indexed(ByIdentity):
    """One function of j, or a list with a function for each j."""

    def __init__(self, functions: Functions) -> None:
        super().__init__(*([functions] if callable(functions) else [None, *functions]))

    def __call__(self, j: Index, *args: jax.Array) -> PyTree:
        whole, *each = self.items
        return each[j](*args) if each else whole(j, *args)


@pytree
class FromFunction(Model):
    domain: Domain
    r: _Indexed = static()
    inverse: _Indexed | None = static()
    size: int | None = static()
    latent_dim: int | None = static()
    rank: int | None = static()
    _is_user_code = True

    @property
    def dim(self) -> int | None:
        return self.size

    def _check_size(self, d: int) -> None:
        super()._check_size(d)
        if self.rank is not None and self.rank > d:
            raise ValueError(f"`rank` must be at most d = {d}, but it is {self.rank}.")

    def _jacobian(self, x: jax.Array) -> tuple[jax.Array, Checks]:
        d = x.size
        if d == 1:
            return jnp.ones((1, 1), x.dtype), Checks()
        r = functools.partial(self._others, d)
        column: Function
        if self.inverse is None:
            z = jnp.zeros(d - 1 if self.latent_dim is None else self.latent_dim, x.dtype)
            column = functools.partial(self._solved_column, _accept_traced_j(r, d, x[0], z), z.size)
            failure = (
                "No z in `domain` was found with r(j, x_j, z) equal to the other coordinates: `x` "
                "is outside the support, or the solve did not converge. Check `x` and `domain`, "
                "or pass `inverse`"
            )
        else:
            column = _accept_traced_j(functools.partial(self._inverted_column, r), d, x)
            failure = (
                "`inverse` did not give a z in `domain` with r(j, x_j, z) equal to the other "
                "coordinates: `x` is outside the support, or `inverse` does not invert `r`"
            )

        def full_column(j: jax.Array) -> tuple[jax.Array, jax.Array]:
            slope, ok = column(j, x)
            return jnp.insert(slope, j, 1), ok

        columns, ok = jax.lax.map(full_column, jnp.arange(d))
        checks = Checks({failure: ok})
        checks["`r` has no finite derivative in x_j at `x`"] = jnp.isfinite(columns).all(axis=1)
        return columns.T, checks

    def _solve(self, x: jax.Array, g: jax.Array) -> tuple[jax.Array, Checks]:
        jacobian, checks = self._jacobian(x)
        scale = balance(jacobian)
        values = jnp.linalg.svdvals(rescale(jax.lax.stop_gradient(jacobian), 1 / scale))
        rank, rank_checks = self._rank(values)
        return solve_dense(jacobian, scale, rank, g), checks | rank_checks

    def _rank(self, singular_values: jax.Array) -> tuple[jax.Array, Checks]:
        """The rank at which J is inverted, given the singular values of the balanced J."""
        d = singular_values.size
        largest = singular_values[0]
        cutoff = rank_cutoff(singular_values.dtype)
        found = jnp.sum(singular_values > cutoff * largest, dtype=jnp.int32)
        if self.rank is not None:
            message = (
                f"J does not have `rank` = {self.rank} at `x` to working precision. Check `rank`, "
                "or use float64"
            )
            rest_is_negligible = jnp.all(singular_values[self.rank :] < cutoff**0.5 * largest)
            ok = (found >= self.rank) & rest_is_negligible
            return jnp.int32(self.rank), Checks({message: ok})
        # The columns of J are tangent to the support, which has 1 + latent_dim dimensions.
        most = d if self.latent_dim is None else min(d, 1 + self.latent_dim)
        checks = Checks({_SINGULAR: found >= most} if singular_values.dtype == jnp.float32 else {})
        return jnp.minimum(found, most), checks

    def _others(self, d: int, j: Index, x_j: jax.Array, z: jax.Array) -> jax.Array:
        """r(j, x_j, z), with its shape and type checked."""
        others = jnp.asarray(self.r(j, x_j, z))
        if others.shape != (d - 1,) and (d, others.shape) != (2, ()):
            raise ValueError(
                f"`r` must return the other coordinates without x_j, an array of shape {(d - 1,)}, "
                f"but it returned shape {others.shape}."
            )
        if jnp.iscomplexobj(others):
            raise TypeError(f"`r` must return real numbers, but it returned {others.dtype}.")
        return others.reshape(d - 1).astype(x_j.dtype)

    def _solved_column(
        self, r: Function, latent_dim: int, j: Index, x: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """`_column`, at the z that a search finds."""
        target = jnp.delete(x, j, assume_unique_indices=True)
        z, variation = find_latent(lambda z: r(j, x[j], z), target, self.domain, latent_dim)
        return self._column(r, j, x, z, variation)

    def _inverted_column(self, r: Function, j: Index, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`_column`, at the z that the user's `inverse` gives."""
        assert self.inverse is not None
        z = jnp.asarray(self.inverse(j, x)).astype(x.dtype)
        if self.latent_dim not in (None, z.size):
            raise ValueError(
                f"`inverse` returned {z.size} latent variables, but `domain` or `latent_dim` "
                f"describes {self.latent_dim}."
            )
        # A tolerance needs only the size of ∂r/∂z, which three arbitrary moves give cheaply.
        moves = np.cos(np.outer([1, 2, 3], np.arange(1, z.size + 1) ** 2)).reshape(3, *z.shape)
        length = self.domain.typical_move(z.ravel()).reshape(z.shape)
        _, linear = jax.linearize(lambda z: r(j, x[j], z), z)
        changes = jax.vmap(lambda move: linear(move * length))(moves.astype(x.dtype))
        return self._column(r, j, x, z, jnp.abs(changes).sum(0))

    def _column(
        self, r: Function, j: Index, x: jax.Array, z: jax.Array, variation: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """∂r/∂xⱼ with z held fixed; and whether z is in the domain and r reproduces x there."""
        target = jnp.delete(x, j, assume_unique_indices=True)
        slope, value = jax.jacfwd(lambda x_j: (r(j, x_j, z),) * 2, has_aux=True)(x[j])
        magnitude = jnp.abs(target) + jnp.nan_to_num(jnp.abs(slope * x[j]), posinf=0)
        allowed = tolerance(magnitude, jnp.nan_to_num(variation, posinf=0))
        return slope, jnp.all(jnp.abs(value - target) <= allowed) & self.domain.contains(z.ravel())


def _accept_traced_j(fn: Function, d: int, *args: jax.Array) -> Function:
    """`fn(j, *args)` if it accepts a traced j, or else a switch over its d Python cases."""
    try:
        jax.eval_shape(fn, jnp.arange(d)[0], *args)
    except Exception:
        # Python rejects a tracer in many ways. A real fault is raised again by the cases.
        cases = [functools.partial(fn, j) for j in range(d)]
        return lambda j, *args: jax.lax.switch(j, cases, *args)
    return fn
