"""The interface that every dependence model shares."""

import abc
import functools
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import containers, loops
from lpjax._base.checks import is_traced, nan_unless, positive_int, typed_key
from lpjax._base.layout import root_sum_squares
from lpjax._base.reporting import warn_if_any
from lpjax.dependence._parameters import real_array

# What a point must satisfy, most basic first: the error to report, and a flag that is true where
# all is well. Flags are scalars or have one entry per coordinate.
Checks = dict[str, jax.Array]


class Doubt(str):
    """The message of a check whose failure earns a warning rather than an error."""


TOLERATED = 0.03
_MAGNIFIED = Doubt(
    "The inputs depend on each other so strongly that G⁺ can magnify the error of the gradient, or "
    "its rounding, to over 3% of the result. Use float64, or `estimator=lpjax.lp_estimate` for "
    "error bars"
)


class UnknownLaw(ValueError):
    """A model knows how its variables follow each other, but not their whole law."""


def lacks(what: str, remedy: str) -> UnknownLaw:
    return UnknownLaw(f"This model cannot be sampled, because it does not know {what}. {remedy}.")


def _in_own_order(value: Any) -> Any:
    """A dict as JAX ravels it."""
    return jax.tree.leaves(value) if isinstance(value, dict) else value


class Model(abc.ABC):
    """How d variables depend on each other. Build one with a function of `lpjax.dependence`.

    Models are immutable pytrees, so they can be built inside `jax.jit` and `jax.vmap` or passed
    through them. Methods take one point, a vector of length d, and work in its precision (float32
    at least). At a point outside the support they raise ValueError, or return NaN when traced.
    If the model has `names`, a dict or Series is matched to them, and results are in its order.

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

    @property
    def names(self) -> tuple[Any, ...] | None:
        """The variables' names, if the model was built from a labelled table."""
        return None

    def jacobian(self, x: Any) -> jax.Array:
        """The d × d matrix J[i, j] = ∂xᵢ/∂xⱼ: how xᵢ follows when xⱼ is moved."""
        model = self._for(x)
        return model._call("_jacobian", model._point(_in_own_order(x)))

    def metric(self, x: Any) -> jax.Array:
        """The d × d matrix G = JᵀJ. To apply its inverse use `solve`, which is more accurate."""
        jacobian = self.jacobian(x)
        return jnp.matmul(jacobian.T, jacobian, precision="highest")

    def solve(self, x: Any, g: Any) -> jax.Array:
        """G⁺g, with G⁺ the Moore–Penrose inverse of the metric at `x`. G is never formed.

        Outside `jit`, it warns if G⁺ magnifies rounding to more than 3% of the result.
        """
        g = _vector(_in_own_order(containers.aligned("g", g, x)), "g")
        model = self._for(x)
        return model._solve_within(model._point(_in_own_order(x)), g, 0.0)

    def sample(self, key: Any, n: int) -> jax.Array:
        """`n` draws, as an (n, d) array. A model without its whole law says what it lacks."""
        return self._draws(typed_key(key), positive_int("n", n), self.dim)

    def _draws(self, key: jax.Array, n: int, d: int | None) -> jax.Array:
        """`sample`, for a caller that may know d when the model does not."""
        model = in_precision(self, jax.dtypes.canonicalize_dtype(float))
        with jax.default_matmul_precision("highest"):
            return model._sample(key, n, d)

    def _sample(self, key: jax.Array, n: int, d: int | None) -> jax.Array:
        raise lacks("the law of z, and that of each x_j", "Draw the points with your own simulator")

    def _normal_scores(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Under a Gaussian copula, the normal scores y and ∂x/∂y. Otherwise NaN."""
        return (jnp.full_like(x, jnp.nan),) * 2

    def _normal_correlation(self, d: int) -> np.ndarray:
        """The correlation R of those scores, and R⁻¹ if there is one; stacked. Otherwise NaN."""
        return np.full((2, d, d), np.nan)

    def _for(self, x: Any) -> "Model":
        """This model, matched to the labels of the point x."""
        return self

    def _matched(self, labels: tuple[Any, ...] | None) -> "Model":
        """This model, for points whose coordinates have these labels."""
        return self

    def _solve_within(
        self, x: jax.Array, g: jax.Array, error: float, *, has_callback: bool = False
    ) -> jax.Array:
        """For a `g` that may be off by `error`, relative to its root mean square.

        A compiled program is given no callback for the warning, which would bar its export.
        """
        if g.shape != x.shape:
            raise ValueError(f"`g` must have the shape of `x`, {x.shape}, but it has {g.shape}.")
        if loops.is_staging() and not has_callback:
            return self._call("_solve", x, g.astype(x.dtype))
        error = max(error, float(jnp.finfo(x.dtype).eps) / 2)
        return self._call("_solve_and_shake", x, g.astype(x.dtype), np.asarray(error, x.dtype))

    def _solve_each(self, x: jax.Array, rows: jax.Array) -> tuple[jax.Array, Checks]:
        def solve(g: jax.Array) -> tuple[jax.Array, Checks]:
            result, checks = self._solve(x, g)
            return result, OrderedDict(checks)  # vmap sorts a dict

        return jax.vmap(solve, out_axes=(0, None))(rows)

    def _solve_and_shake(
        self, x: jax.Array, g: jax.Array, error: jax.Array
    ) -> tuple[jax.Array, Checks]:
        """Also solves for a few errors of that size, to see what G⁺ makes of them."""
        shakes = (
            np.random.default_rng(0)
            .normal(size=(3 if x.size < 1000 else 1, x.size))
            .astype(x.dtype)
        )
        size = jax.lax.stop_gradient(error * root_sum_squares(g) / x.size**0.5)
        results, checks = self._solve_each(x, jnp.concatenate([g[None], size * shakes]))
        shaken = root_sum_squares(results[1:].ravel()) / len(shakes) ** 0.5
        return results[0], dict(checks) | {
            _MAGNIFIED: ~(shaken > TOLERATED * root_sum_squares(results[0]))
        }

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

    def _call(self, method: str, *vectors: Any) -> jax.Array:
        result, ok, checks = self._compiled(method, *vectors)
        if not is_traced(ok) and not ok:
            failed = {message: flags for message, flags in checks.items() if not flags.all()}
            for message, flags in failed.items():
                if not isinstance(message, Doubt):
                    raise ValueError(_explain(message, np.asarray(flags), np.asarray(vectors[0])))
        for message, flags in checks.items():
            if isinstance(message, Doubt):
                warn_if_any(jnp.sum(~flags), f"{message}.", may_call_back=True)
        return result


def _run(model: Model, method: str, x: jax.Array, *rest: jax.Array) -> tuple[Any, Any, Checks]:
    model = in_precision(model, x.dtype)
    # Accelerators round matrix products to a few digits by default, and G⁺ amplifies that.
    with jax.default_matmul_precision("highest"):
        result, checks = getattr(model, method)(x, *rest)
    checks = OrderedDict({"`x` must be finite": jnp.isfinite(x)} | checks)  # jit sorts a dict
    passed = jnp.stack([flags.all() for flags in checks.values()])
    excused = np.array([isinstance(message, Doubt) for message in checks])
    return nan_unless(passed | excused, result), passed.all(), checks


_shared_run = jax.jit(_run, static_argnums=1)


def in_precision(model: Model, dtype: Any) -> Model:
    def cast(leaf: Any) -> jax.Array:
        return jnp.asarray(leaf, dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else None)

    return jax.tree.map(cast, model)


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
