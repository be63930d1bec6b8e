"""The interface that every dependence model shares."""

import abc
import functools
from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from lpjax._base import containers
from lpjax._base.checks import is_traced, nan_unless, positive_int, typed_key
from lpjax._base.layout import root_sum_squares
from lpjax._base.reporting import can_warn, warn_if_any
from lpjax._base.types import Function, Key, PyTree
from lpjax.dependence._parameters import real_array

# What a point must satisfy: each error message, with a flag (or one for each coordinate) that is
# true where all is well. The first failure is reported, and JAX would sort a plain dict.
Checks = OrderedDict[str, jax.Array]
# A name for each variable, if they have names.
Names = tuple[Any, ...] | None


class WarningText(str):
    """The message of a check whose failure is only a warning, and leaves the result as it is."""


class EagerWarningText(WarningText):
    """One that is not worth a callback, which would keep a program from being exported."""


# The relative error of G⁺g above which the user is told. The value is a convention.
NOTABLE_ERROR = 0.03
_MAGNIFIED = WarningText(
    "The inputs depend on each other so strongly that G⁺ can magnify the error of the gradient, or "
    f"its rounding, to over {NOTABLE_ERROR:.0%} of the result. Use float64, or "
    "`estimator=lpjax.lp_estimate` for error bars"
)
# Each random error that is passed through G⁺ costs a solve, so from this d on there is only one.
_TRIAL_ERRORS, _ONE_TRIAL_FROM = 3, 1000


class UnknownLaw(ValueError):
    """A model knows how its variables follow each other, but not their whole distribution."""


def cannot_sample(what: str, remedy: str) -> UnknownLaw:
    return UnknownLaw(f"This model cannot be sampled, because it does not know {what}. {remedy}.")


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
    def names(self) -> Names:
        """The variables' names, if the model was built from a labelled table."""
        return None

    def jacobian(self, x: PyTree) -> jax.Array:
        """The d × d matrix J[i, j] = ∂xᵢ/∂xⱼ: how xᵢ follows when xⱼ is moved."""
        model = self._matched_to_point(x)
        return model._call("_jacobian", model._point(x))

    def metric(self, x: PyTree) -> jax.Array:
        """The d × d matrix G = JᵀJ. To apply its inverse use `solve`, which is more accurate."""
        jacobian = self.jacobian(x)
        return jnp.matmul(jacobian.T, jacobian, precision="highest")

    def solve(self, x: PyTree, g: PyTree) -> jax.Array:
        """G⁺g, with G⁺ the Moore–Penrose inverse of the metric at `x`. G is never formed.

        Outside `jit`, it warns if G⁺ magnifies rounding to more than 3% of the result.
        """
        g = _vector(containers.aligned("g", g, x), "g")
        model = self._matched_to_point(x)
        return model._solve_and_warn(model._point(x), g)

    def sample(self, key: Key, n: int) -> jax.Array:
        """`n` draws, as an (n, d) array. If the model lacks a parameter for that, it says which."""
        return self._draws(typed_key(key), positive_int("n", n), self.dim)

    # What a subclass implements.

    @abc.abstractmethod
    def _jacobian(self, x: jax.Array) -> tuple[jax.Array, Checks]: ...

    @abc.abstractmethod
    def _solve(self, x: jax.Array, g: jax.Array) -> tuple[jax.Array, Checks]: ...

    def _sample(self, key: jax.Array, n: int, d: int | None) -> jax.Array:
        missing = "the law of z, and that of each x_j"
        raise cannot_sample(missing, "Draw the points with your own simulator")

    def _normal_scores(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Under a Gaussian copula, the normal scores y and ∂x/∂y. Otherwise NaN."""
        return (jnp.full_like(x, jnp.nan),) * 2

    def _normal_correlation(self, d: int) -> np.ndarray:
        """The correlation R of those scores, stacked on R⁻¹. What does not exist is NaN."""
        return np.full((2, d, d), np.nan)

    def _matched_to_point(self, x: PyTree) -> "Model":
        """This model, with its variables in the order of the labels of x."""
        return self

    def _matched_to_labels(self, labels: Names) -> "Model":
        return self

    def _check_size(self, d: int) -> None:
        if self.dim not in (None, d):
            raise ValueError(
                f"The dependence model describes {self.dim} variables, but it was given {d}. It "
                "needs one per coordinate; `dependence.blocks` can leave some independent."
            )

    # What all models share.

    @property
    def _has_user_code(self) -> bool:
        """Whether any part of the model marks itself with `_is_user_code`."""

        def is_marked(node: PyTree) -> bool:
            return getattr(node, "_is_user_code", False)

        return any(map(is_marked, jax.tree.leaves(self, is_leaf=is_marked)))

    @property
    def _takes_float64(self) -> bool:
        """For a host function's data. With x64 off, a user's code may hold float32 constants."""
        return jax.enable_x64.value or not self._has_user_code

    def _draws(self, key: jax.Array, n: int, d: int | None) -> jax.Array:
        """`sample`, for a caller that may know d when the model does not."""
        model = in_precision(self, jax.dtypes.canonicalize_dtype(float))
        with jax.default_matmul_precision("highest"):
            return model._sample(key, n, d)

    def _solve_and_warn(
        self, x: jax.Array, g: jax.Array, error: float = 0.0, *, may_call_back: bool = False
    ) -> jax.Array:
        """G⁺g, with a warning if G⁺ magnifies rounding, or this relative `error` of g, too much."""
        if g.shape != x.shape:
            raise ValueError(f"`g` must have the shape of `x`, {x.shape}, but it has {g.shape}.")
        g = g.astype(x.dtype)
        if not can_warn(may_call_back=may_call_back):
            return self._call("_solve", x, g)
        error = max(error, float(jnp.finfo(x.dtype).eps) / 2)
        return self._call("_solve_with_trial_errors", x, g, np.asarray(error, x.dtype))

    def _solve_each(self, x: jax.Array, rows: jax.Array) -> tuple[jax.Array, Checks]:
        return jax.vmap(functools.partial(self._solve, x), out_axes=(0, None))(rows)

    def _solve_with_trial_errors(
        self, x: jax.Array, g: jax.Array, error: jax.Array
    ) -> tuple[jax.Array, Checks]:
        """`_solve`, with a check of what G⁺ makes of random errors of this relative size."""
        count = _TRIAL_ERRORS if x.size < _ONE_TRIAL_FROM else 1
        trials = np.random.default_rng(0).normal(size=(count, x.size)).astype(x.dtype)
        size = jax.lax.stop_gradient(error * root_sum_squares(g) / x.size**0.5)
        results, checks = self._solve_each(x, jnp.concatenate([g[None], size * trials]))
        magnified = root_sum_squares(results[1:].ravel()) / count**0.5
        checks[_MAGNIFIED] = ~(magnified > NOTABLE_ERROR * root_sum_squares(results[0]))
        return results[0], checks

    def _point(self, x: PyTree) -> jax.Array:
        x = _vector(x, "x")
        self._check_size(x.size)
        return x

    def _call(self, method: str, x: jax.Array, *rest: jax.Array | np.ndarray) -> jax.Array:
        """Runs a method in compiled form, and reports the checks that fail."""
        result, all_passed, checks = self._compiled(method, x, *rest)
        if not is_traced(all_passed) and not all_passed:
            for message, flags in checks.items():
                if not (isinstance(message, WarningText) or flags.all()):
                    raise ValueError(_explain(message, np.asarray(flags), np.asarray(x)))
        for message, flags in checks.items():
            # A check that must not add a callback is not made at all: see `_solve_and_warn`.
            if isinstance(message, WarningText):
                may_call_back = not isinstance(message, EagerWarningText)
                warn_if_any(jnp.sum(~flags), f"{message}.", may_call_back=may_call_back)
        return result

    @functools.cached_property
    def _compiled(self) -> Function:
        # Built-in models share one cache. A user's function may hold tracers, or read variables
        # that have changed since another model traced it, so its model gets a cache of its own.
        if self._has_user_code:
            return jax.jit(functools.partial(_run, self), static_argnums=0)
        return functools.partial(_shared_run, self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}


def _run(
    model: Model, method: str, x: jax.Array, *rest: jax.Array
) -> tuple[jax.Array, jax.Array, Checks]:
    """The method's result, which is NaN after an error; whether all checks passed; the checks."""
    model = in_precision(model, x.dtype)
    # Accelerators round matrix products to a few digits by default, and G⁺ amplifies that.
    with jax.default_matmul_precision("highest"):
        result, checks = getattr(model, method)(x, *rest)
    checks = Checks({"`x` must be finite": jnp.isfinite(x)}) | checks
    passed = jnp.stack([flags.all() for flags in checks.values()])
    only_warns = np.array([isinstance(message, WarningText) for message in checks])
    return nan_unless((passed | only_warns).all(), result), passed.all(), checks


_shared_run = jax.jit(_run, static_argnums=1)


def in_precision(model: Model, dtype: DTypeLike) -> Model:
    def cast(leaf: jax.Array) -> jax.Array:
        return jnp.asarray(leaf, dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else None)

    return jax.tree.map(cast, model)


def _vector(value: PyTree, name: str) -> jax.Array:
    """`value` as a vector in float32 at least. A dict is read in JAX's order."""
    entries = jax.tree.leaves(value) if isinstance(value, dict) else value
    vector = jnp.asarray(real_array(entries, name))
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
