"""A model defined by the user's own dependency function."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.pytrees import pytree, static
from lpjax.dependence._latent import Domain, as_domain, find_latent, tolerance
from lpjax.dependence._linalg import balance, pseudo_inverse, rank_cutoff, rescale
from lpjax.dependence._model import Checks, Doubt, Model
from lpjax.dependence._parameters import ByIdentity, count

Functions = Callable[..., Any] | Sequence[Callable[..., Any]]


def from_function(
    r: Functions,
    *,
    inverse: Functions | None = None,
    domain: tuple[Any, Any] | None = None,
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
    size, latent_dim = count(dim, "dim"), count(latent_dim, "latent_dim", minimum=0)
    for name, value, form in (("r", r, "r(j, x_j, z)"), ("inverse", inverse, "inverse(j, x)")):
        if is_function_list(value):
            assert isinstance(value, Sequence)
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
    return FromFunction(box, _Indexed(r), given, size, latent_dim, count(rank, "rank"))


def as_model(r: Any, inverse: Functions | None = None, domain: Any = None) -> Model:
    """`r` itself if it is a model, or else the model of that dependency function."""
    if not isinstance(r, Model):
        return from_function(r, inverse=inverse, domain=domain)
    if inverse is not None or domain is not None:
        raise TypeError(
            "`inverse` and `domain` describe a dependency function, but `r` is already a model. "
            "Leave them out, or pass them to `dependence.from_function`."
        )
    return r


def is_function_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and all(map(callable, value))


class _Indexed(ByIdentity):
    """One function of j, or a list with a function for each j."""

    def __init__(self, functions: Functions) -> None:
        super().__init__(*([functions] if callable(functions) else [None, *functions]))

    def __call__(self, j: Any, *args: Any) -> Any:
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

    @property
    def dim(self) -> int | None:
        return self.size

    @property
    def _has_user_code(self) -> bool:
        return True

    def _check_size(self, d: int) -> None:
        super()._check_size(d)
        if self.rank is not None and self.rank > d:
            raise ValueError(f"`rank` must be at most d = {d}, but it is {self.rank}.")

    def _jacobian(self, x: jax.Array) -> tuple[jax.Array, Checks]:
        d = x.size
        if d == 1:
            return jnp.ones((1, 1), x.dtype), {}
        r = functools.partial(self._others, d)
        column: Callable[..., tuple[jax.Array, jax.Array]]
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
        smooth = jnp.isfinite(columns).all(axis=1)
        return columns.T, {failure: ok, "`r` has no finite derivative in x_j at `x`": smooth}

    def _solve(self, x: jax.Array, g: jax.Array) -> tuple[jax.Array, Checks]:
        jacobian, checks = self._jacobian(x)
        scale = balance(jacobian)
        values = jnp.linalg.svdvals(rescale(jax.lax.stop_gradient(jacobian), 1 / scale))
        cutoff = rank_cutoff(x.dtype)
        rank = jnp.sum(values > cutoff * values[0], dtype=jnp.int32)
        if self.rank is not None:
            message = (
                f"J does not have `rank` = {self.rank} at `x` to working precision. Check `rank`, "
                "or use float64"
            )
            negligible = jnp.all(values[self.rank :] < cutoff**0.5 * values[0])
            checks = checks | {message: (rank >= self.rank) & negligible}
            rank = jnp.int32(self.rank)
        else:
            # The columns of J are tangent to the support, which has 1 + latent_dim dimensions.
            most = x.size if self.latent_dim is None else min(x.size, 1 + self.latent_dim)
            if x.dtype == jnp.float32:
                message = Doubt(
                    "J is singular to float32 precision at `x`, so the generalised inverse was "
                    "used. If the variables obey an exact relation, say so with "
                    "`dependence.from_function(r, rank=...)`; if not, use float64"
                )
                checks = checks | {message: rank >= most}
            rank = jnp.minimum(rank, most)
        inverse = pseudo_inverse(jacobian, scale, rank)
        return inverse @ (g @ inverse), checks

    def _others(self, d: int, j: Any, x_j: jax.Array, z: Any) -> jax.Array:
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
        self, r: Callable[..., jax.Array], latent_dim: int, j: Any, x: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        target = jnp.delete(x, j, assume_unique_indices=True)
        z, spread = find_latent(lambda z: r(j, x[j], z), target, self.domain, latent_dim)
        slope, ok = _slope(lambda x_j: r(j, x_j, z), x[j], target, spread)
        return slope, ok & self.domain.contains(z)

    def _inverted_column(
        self, r: Callable[..., jax.Array], j: Any, x: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        assert self.inverse is not None
        z = jnp.asarray(self.inverse(j, x)).astype(x.dtype)
        if self.latent_dim not in (None, z.size):
            raise ValueError(
                f"`inverse` returned {z.size} latent variables, but `domain` or `latent_dim` "
                f"describes {self.latent_dim}."
            )
        # A few fixed probes size ∂r/∂z well enough for a tolerance, at a fraction of its cost.
        probes = np.cos(np.outer([1, 2, 3], np.arange(1, z.size + 1) ** 2)).reshape(3, *z.shape)
        reach = self.domain.reach(z.ravel()).reshape(z.shape)
        _, linear = jax.linearize(lambda z: r(j, x[j], z), z)
        spread = jnp.abs(jax.vmap(lambda p: linear(p * reach))(probes.astype(x.dtype))).sum(0)
        target = jnp.delete(x, j, assume_unique_indices=True)
        slope, ok = _slope(lambda x_j: r(j, x_j, z), x[j], target, spread)
        return slope, ok & self.domain.contains(z.ravel())


def _slope(
    fn: Callable[[jax.Array], jax.Array], x_j: jax.Array, target: jax.Array, spread: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """∂r/∂xⱼ with z held fixed, and whether r reproduces the point there."""
    slope, value = jax.jacfwd(lambda x_j: (fn(x_j),) * 2, has_aux=True)(x_j)
    magnitude = jnp.abs(target) + jnp.nan_to_num(jnp.abs(slope * x_j), posinf=0)
    allowed = tolerance(magnitude, jnp.nan_to_num(spread, posinf=0))
    return slope, jnp.all(jnp.abs(value - target) <= allowed)


def _accept_traced_j(fn: Callable[..., Any], d: int, *args: Any) -> Callable[..., Any]:
    """`fn(j, *args)` if it accepts a traced j, or else a switch over its d Python cases."""
    try:
        jax.eval_shape(fn, jnp.arange(d)[0], *args)
    except Exception:
        # Python rejects a tracer in many ways. A real fault is raised again by the cases.
        cases = [functools.partial(fn, j) for j in range(d)]
        return lambda j, *args: jax.lax.switch(j, cases, *args)
    return fn
