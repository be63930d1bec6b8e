"""The interface that every dependence model shares."""

import abc
import functools
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.checks import is_traced, nan_unless, warn_if_any
from lpjax.dependence._parameters import real_array

# What a point must satisfy, most basic first: the error to report, and a flag that is true where
# all is well. Flags are scalars or have one entry per coordinate.
Checks = dict[str, jax.Array]


class Doubt(str):
    """The message of a check whose failure earns a warning rather than an error."""


class Model(abc.ABC):
    """How d variables depend on each other. Build one with a function of `lpjax.dependence`.

    Models are immutable pytrees, so they can be built inside `jax.jit` and `jax.vmap` or passed
    through them. Methods take one point, a vector of length d, and work in its precision (float32
    at least). At a point outside the support they raise ValueError, or return NaN when traced.

    Example:
        >>> import jax.numpy as jnp
        >>> from lpjax import dependence
        >>> model = dependence.gaussian([[1.0, 1.0], [1.0, 4.0]])
        >>> x = jnp.zeros(2)
        >>> model.jacobian(x).tolist()
        [[1.0, 0.25], [1.0, 1.0]]
        >>> model.metric(x).tolist()
        [[2.0, 1.25], [1.25, 1.0625]]
        >>> [round(v, 3) for v in model.solve(x, jnp.array([3.25, 2.3125])).tolist()]
        [1.0, 1.0]
    """

    @property
    @abc.abstractmethod
    def dim(self) -> int | None:
        """The number of variables, or None if the model takes it from the point."""

    def jacobian(self, x: Any) -> jax.Array:
        """The d × d matrix J[i, j] = ∂xᵢ/∂xⱼ: how xᵢ follows when xⱼ is moved."""
        return self._call("_jacobian", self._point(x))

    def metric(self, x: Any) -> jax.Array:
        """The d × d matrix G = JᵀJ. To apply its inverse use `solve`, which is more accurate."""
        jacobian = self.jacobian(x)
        return jnp.matmul(jacobian.T, jacobian, precision="highest")

    def solve(self, x: Any, g: Any) -> jax.Array:
        """G⁺g, with G⁺ the Moore–Penrose inverse of the metric at `x`. G is never formed."""
        x, g = self._point(x), _vector(g, "g")
        if g.shape != x.shape:
            raise ValueError(f"`g` must have the shape of `x`, {x.shape}, but it has {g.shape}.")
        return self._call("_solve", x, g.astype(x.dtype))

    @abc.abstractmethod
    def _jacobian(self, x: jax.Array) -> tuple[jax.Array, Checks]: ...

    @abc.abstractmethod
    def _solve(self, x: jax.Array, g: jax.Array) -> tuple[jax.Array, Checks]: ...

    def _check_size(self, d: int) -> None:
        if self.dim not in (None, d):
            raise ValueError(
                f"The dependence model describes {self.dim} variables, but it was given {d}. It "
                "needs one per coordinate; `dependence.blocks` can leave some independent."
            )

    @property
    def _has_user_code(self) -> bool:
        return False

    @functools.cached_property
    def _compiled(self) -> Callable[..., Any]:
        # Ready models share one cache. A user's function may hold tracers, or read variables that
        # have changed since another model traced it, so its model gets a cache of its own.
        if self._has_user_code:
            return jax.jit(functools.partial(_run, self), static_argnums=0)
        return functools.partial(_shared_run, self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    def _point(self, x: Any) -> jax.Array:
        x = _vector(x, "x")
        self._check_size(x.size)
        return x

    def _call(self, method: str, *vectors: jax.Array) -> jax.Array:
        result, ok, checks = self._compiled(method, *vectors)
        if not is_traced(ok) and not ok:
            failed = {message: flags for message, flags in checks.items() if not flags.all()}
            for message, flags in failed.items():
                if not isinstance(message, Doubt):
                    raise ValueError(_explain(message, np.asarray(flags), np.asarray(vectors[0])))
        for message, flags in checks.items():
            if isinstance(message, Doubt):
                warn_if_any(jnp.sum(~flags), functools.partial(lambda text, _: f"{text}.", message))
        return result


def _run(model: Model, method: str, x: jax.Array, *rest: jax.Array) -> tuple[Any, Any, Checks]:
    model = jax.tree.map(functools.partial(_cast, dtype=x.dtype), model)
    # Accelerators round matrix products to a few digits by default, and G⁺ amplifies that.
    with jax.default_matmul_precision("highest"):
        result, checks = getattr(model, method)(x, *rest)
    checks = OrderedDict({"`x` must be finite": jnp.isfinite(x)} | checks)  # jit sorts a dict
    passed = jnp.stack([flags.all() for flags in checks.values()])
    excused = np.array([isinstance(message, Doubt) for message in checks])
    return nan_unless(passed | excused, result), passed.all(), checks


_shared_run = jax.jit(_run, static_argnums=1)


def _cast(leaf: Any, dtype: Any) -> jax.Array:
    return jnp.asarray(leaf, dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else None)


def _vector(value: Any, name: str) -> jax.Array:
    vector = jnp.asarray(real_array(value, name))
    if vector.ndim != 1 or vector.size == 0:
        raise ValueError(
            f"`{name}` must be a non-empty vector, but it has shape {vector.shape}. Ravel one "
            "point, or use `jax.vmap` for a batch of them."
        )
    return vector.astype(jnp.float32 if vector.dtype.itemsize < 4 else vector.dtype)


def _explain(message: str, flags: np.ndarray, x: np.ndarray) -> str:
    if flags.ndim == 0:
        return f"{message}. Got x = {np.array2string(x, threshold=10)}."
    first = np.argmin(flags)
    return f"{message}. The first coordinate at fault is x[{first}] = {x[first]!s}."
