"""Gradients under dependent inputs: G⁺ applied after an estimator, or in an optax chain."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lpjax._base import containers, keys, loops
from lpjax._base.arguments import HostFunction, positions
from lpjax._base.checks import is_traced
from lpjax._base.layout import flattened, root_sum_squares, unflattened
from lpjax._base.namespace import on_cpu
from lpjax._base.status import Status, first_that_holds
from lpjax._base.types import Function, PyTree
from lpjax._evaluation.objective import coarsest_eps
from lpjax._fronts.estimate import Estimate
from lpjax._fronts.grad import lp_grad
from lpjax._fronts.wrapper import check_signature, like
from lpjax._steps.reading import STANDARD_ERRORS
from lpjax._steps.scales import balanced_error
from lpjax.dependence._function import Functions, as_model
from lpjax.dependence._latent import Bounds
from lpjax.dependence._model import NOTABLE_ERROR, Model

# The relative error that is assumed of `lp_grad`, which reports none: this multiple of eps^(2/3),
# the accuracy of a central difference; for a host function, the floor. Both values are empirical.
_USUAL_ERROR_FACTOR, _USUAL_ERROR_FLOOR = 4, 1e-9

# A gradient, and the error of each of its entries.
_WithError = tuple[PyTree, PyTree]


def dependent_grad(
    f: Function,
    r: Model | Functions,
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    *,
    inverse: Functions | None = None,
    domain: Bounds | None = None,
    estimator: Function = lp_grad,
    **options: Any,
) -> Function:
    """Creates a function that evaluates the gradient of `f` when its inputs are dependent.

    The dependent gradient is G⁺∇f, where G = JᵀJ, J[i, j] = ∂xᵢ/∂xⱼ says how xᵢ follows when xⱼ is
    moved, and G⁺ is the Moore–Penrose inverse. For independent inputs it is ∇f.

    Args:
        f: A scalar function, as for `lp_grad`.
        r: A model from `lpjax.dependence`; or a dependency function `r(j, x_j, z)` that returns x
            without coordinate j; or a list of functions `r_j(x_j, z)`. Here x is the
            differentiated arguments as one vector, in the order of `jax.flatten_util.ravel_pytree`.
            A model with `names` is matched by name to a dict, a Series or a dataclass.
        argnums: Which positional arguments to differentiate. Together they form x.
        has_aux: Whether `f` returns a pair (value, aux).
        inverse: For a dependency function, `inverse(j, x)` returns z. None solves for z.
        domain: For a dependency function, the bounds (low, high) of z. None is unbounded.
        estimator: What gives ∇f, called as `estimator(f, argnums, has_aux, **options)`. With
            `jax.grad` the result is exact, and `key=` and `guess=` are ignored unless `f` takes
            them. With `lp_estimate` the result is an `Estimate` of G⁺∇f, with its error.
        **options: The estimator's options, such as `p`, `L`, `N` and `h`.

    Returns:
        A function with the arguments of the estimator's. It returns G⁺∇f with the structure and
        dtypes of the differentiated arguments, or (G⁺∇f, aux) if `has_aux`. Outside the support,
        or if z is not found, it raises ValueError, or returns NaN when traced. It warns if G⁺ can
        magnify the usual error of ∇f to over 3% of the result. As with `lp_grad`, a JAX function
        under `jit` gets no such warning: there the status of `lp_estimate` says so.

    Example:
        >>> import jax.numpy as jnp
        >>> import lpjax
        >>> model = lpjax.dependence.gaussian([[1.0, 0.5], [0.5, 1.0]])
        >>> grad = lpjax.dependent_grad(lambda x: 9 * x[0], model)
        >>> [round(v, 2) for v in grad(jnp.zeros(2)).tolist()]
        [20.0, -16.0]

    Reference:
        M. Lamboni, "Dimension-free estimators of gradients of functions with(out) non-independent
        variables", section 2.2.
    """
    check_signature(f, argnums)
    model = as_model(r, inverse, domain)
    if not callable(estimator):
        raise TypeError(
            f"`estimator` must be `lp_grad`, `jax.grad` or the like, not {estimator!r}."
        )
    if estimator is jax.grad and options:
        raise TypeError(
            f"`estimator=jax.grad` is exact and takes no options, but got {sorted(options)}. "
            "Remove them, or leave `estimator` out."
        )
    gradient = estimator(f, argnums, has_aux, **options)
    is_host = isinstance(f, HostFunction)

    def dependent_gradient(*args: Any, **kwargs: Any) -> PyTree:
        x = jax.tree.map(args.__getitem__, positions(argnums, len(args)))
        # A model that does not fit x is refused before f is evaluated, which may be expensive.
        metric = _InverseMetric(model, x, is_host=is_host)
        if estimator is jax.grad:
            for name in ("key", "guess"):  # so that estimators are interchangeable
                if not keys.is_open(name, f, args):
                    kwargs.pop(name, None)
        result = gradient(*args, **kwargs)
        found, aux = result if has_aux else (result, None)
        if isinstance(found, Estimate):
            found = metric.of_estimate(found)
        else:
            found = metric.of_gradient(found, is_from_lp_grad=estimator is lp_grad)
        return (found, aux) if has_aux else found

    return like(f, dependent_gradient)


def scale_by_metric(
    r: Model | Functions, *, inverse: Functions | None = None, domain: Bounds | None = None
) -> optax.GradientTransformationExtraArgs:
    """An optax transformation that replaces a gradient g by G⁺g, with G taken at the parameters.

    This is the last stage of `dependent_grad`, for a gradient from any source. Chain it after
    `lp_transform`, if that is used, and before the optimiser. `update` needs `params`.

    Args:
        r: A model or a dependency function, as for `dependent_grad`, of the ravelled parameters.
        inverse: For a dependency function, `inverse(j, x)` returns z. None solves for z.
        domain: For a dependency function, the bounds (low, high) of z. None is unbounded.

    Example:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import lpjax
        >>> model = lpjax.dependence.gaussian([[1.0, 0.5], [0.5, 1.0]])
        >>> tx = optax.chain(lpjax.scale_by_metric(model), optax.sgd(0.1))
        >>> params = jnp.zeros(2)
        >>> updates, state = tx.update(jnp.array([9.0, 0.0]), tx.init(params), params)
        >>> [round(v, 2) for v in updates.tolist()]
        [-2.0, 1.6]

    Reference:
        M. Lamboni, "Dimension-free estimators of gradients of functions with(out) non-independent
        variables", section 2.2.
    """
    model = as_model(r, inverse, domain)

    def init(params: PyTree) -> optax.EmptyState:
        return optax.EmptyState()

    def update(
        updates: PyTree, state: optax.OptState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, optax.OptState]:
        if params is None:
            raise ValueError(
                "`scale_by_metric` needs `params`, the point at which the metric is taken. Call "
                "`update(updates, state, params)`."
            )
        if not _same_layout(params, updates):
            raise ValueError(
                f"`updates` must be a gradient shaped like `params`, {_shapes(params)}, but it is "
                f"{_shapes(updates)}. In a chain, put `scale_by_metric` after `lp_transform`."
            )
        return _solve(model._matched_to_point(params), params, updates), state

    return optax.GradientTransformationExtraArgs(init, update)


class _InverseMetric:
    """Applies G⁺, taken at x, to what an estimator returns there.

    A host function's x may be in containers that JAX does not know, such as a Series.
    """

    def __init__(self, model: Model, x: PyTree, *, is_host: bool) -> None:
        self.x = x
        self.is_host = is_host
        self.point = containers.as_pytree(x) if is_host else x
        model._check_size(_size(self.point))
        self.model = model._matched_to_point(x)

    def of_gradient(self, grad: PyTree, *, is_from_lp_grad: bool) -> PyTree:
        g = self._as_pytree(grad)
        error = _USUAL_ERROR_FLOOR if is_from_lp_grad else 0.0
        if is_from_lp_grad and not self.is_host:
            usual = balanced_error(coarsest_eps(jax.tree.leaves(g)), order=2)
            error = max(error, _USUAL_ERROR_FACTOR * usual)
        solve = functools.partial(_solve, error=error, may_call_back=self.is_host)
        return self._restored(self._run(solve, g))

    def of_estimate(self, estimate: Estimate) -> Estimate:
        before = self._as_pytree(estimate.grad), self._as_pytree(estimate.error)
        after = self._run(_solve_with_error_bars, *before)
        grad, error = map(self._restored, after)
        status = _status_after(estimate.status, before, after)
        return dataclasses.replace(estimate, grad=grad, error=error, status=status)

    def _as_pytree(self, grad: PyTree) -> PyTree:
        g = containers.as_pytree(grad) if self.is_host else grad
        if not _same_layout(self.point, g):
            raise TypeError(
                "`estimator` must return a gradient shaped like the differentiated arguments, as "
                f"`lp_grad` and `jax.grad` do, but it returned {_shapes(g)} for "
                f"{_shapes(self.point)}."
            )
        return g

    def _restored(self, g: PyTree) -> PyTree:
        return containers.restored(self.x, g) if self.is_host else g

    def _run(self, solve: Function, *trees: PyTree) -> PyTree:
        """Calls `solve`. A NumPy gradient stays in NumPy, and in float64 even with x64 off."""
        leaves = jax.tree.leaves(trees[0])
        is_numpy = all(isinstance(leaf, np.ndarray | np.generic) for leaf in leaves)
        if not is_numpy or is_traced((self.model, self.point)) or loops.is_staging():
            return solve(self.model, self.point, *trees)
        with on_cpu(x64=self.model._takes_float64):
            results, treedef = jax.tree.flatten(solve(self.model, self.point, *trees))
        dtypes = [leaf.dtype for leaf in leaves] * len(trees)
        return jax.tree.unflatten(treedef, map(np.array, results, dtypes))


def _solve(
    model: Model, x: PyTree, g: PyTree, *, error: float = 0.0, may_call_back: bool = False
) -> PyTree:
    """G⁺g. It warns if this relative `error` of g, or its rounding, would spoil the result."""
    if _size(g) == 0:
        return g
    point = model._point(_as_vector(x))
    return _like(g, model._solve_and_warn(point, _as_vector(g), error, may_call_back=may_call_back))


def _solve_with_error_bars(model: Model, x: PyTree, g: PyTree, error: PyTree) -> _WithError:
    """G⁺g and its error, taking the errors of the entries of g to be independent."""
    if _size(g) == 0:
        return g, error
    point = model._point(_as_vector(x))
    flat = _as_vector(g).astype(point.dtype)
    rounding = coarsest_eps(map(jnp.asarray, jax.tree.leaves(g))) * flat
    errors = jnp.hypot(_as_vector(error).astype(flat.dtype), rounding)
    solved = model._call("_solve_each", point, jnp.concatenate([flat[None], jnp.diag(errors)]))
    errors = jax.vmap(root_sum_squares, 1)(solved[1:])
    return _like(g, solved[0]), _like(g, jnp.nan_to_num(errors, nan=jnp.inf, posinf=jnp.inf))


def _status_after(status: Status, before: _WithError, after: _WithError) -> Status:
    """The status of G⁺g, given the gradient and its error before G⁺ and after."""

    def exceeds(fraction: float, estimate: _WithError) -> jax.Array:
        size, error = (root_sum_squares(_as_vector(tree)) for tree in estimate)
        return error > fraction * size

    magnified = exceeds(NOTABLE_ERROR, after) & ~exceeds(NOTABLE_ERROR, before)
    is_uncertain = exceeds(1 / STANDARD_ERRORS, after)
    own = first_that_holds({"uncertain": is_uncertain, "noisy": magnified})
    return Status(jnp.where(status == "ok", own.code, status.code))


def _as_vector(tree: PyTree) -> jax.Array:
    """The real leaves of `tree` as one vector, in float64 if any is, and otherwise in float32."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    for leaf in leaves:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise TypeError(
                "A dependence model describes real, continuous variables, but a leaf has dtype "
                f"{leaf.dtype}. Convert it to float, or leave it out of what is differentiated."
            )
    dtype = jnp.float64 if any(leaf.dtype == jnp.float64 for leaf in leaves) else jnp.float32
    return flattened([leaf.astype(dtype) for leaf in leaves])


def _like(tree: PyTree, vector: jax.Array) -> PyTree:
    """`vector` with the structure, shapes and dtypes of `tree`."""
    leaves, treedef = jax.tree.flatten(tree)
    return jax.tree.unflatten(treedef, _split_like(leaves, vector))


@jax.jit  # Otherwise an eager call would compile a slice for each leaf.
def _split_like(leaves: list[jax.Array], vector: jax.Array) -> list[jax.Array]:
    return jax.tree.map(lambda new, old: new.astype(old.dtype), unflattened(vector, leaves), leaves)


def _size(tree: PyTree) -> int:
    return sum(map(np.size, jax.tree.leaves(tree)))


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(np.shape, tree)


def _same_layout(a: PyTree, b: PyTree) -> bool:
    left, right = ((jax.tree.structure(t), *map(np.shape, jax.tree.leaves(t))) for t in (a, b))
    return left == right
