"""Gradients under dependent inputs: the metric stage, on an estimator or in an optax chain."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lpjax._base import containers, keys, loops
from lpjax._base.arguments import HostFunction, positions
from lpjax._base.checks import is_traced
from lpjax._base.layout import root_sum_squares
from lpjax._base.status import Status, first_that_holds
from lpjax._evaluation.objective import coarsest_eps
from lpjax._fronts.estimate import Estimate
from lpjax._fronts.grad import lp_grad
from lpjax._fronts.wrapper import check_signature, like
from lpjax.dependence._function import Functions, as_model
from lpjax.dependence._model import TOLERATED, Model


def dependent_grad(
    f: Callable[..., Any],
    r: Model | Functions,
    argnums: int | Sequence[int] = 0,
    has_aux: bool = False,
    *,
    inverse: Functions | None = None,
    domain: tuple[Any, Any] | None = None,
    estimator: Callable[..., Any] = lp_grad,
    **options: Any,
) -> Callable[..., Any]:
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

    def dependent_gradient(*args: Any, **kwargs: Any) -> Any:
        x = jax.tree.map(args.__getitem__, positions(argnums, len(args)))
        point = containers.as_pytree(x) if isinstance(f, HostFunction) else x
        model._check_size(_size(point))  # before f is evaluated, which may be expensive
        matched = model._for(x)
        if estimator is jax.grad:
            for name in ("key", "guess"):  # so that estimators are interchangeable
                if not keys.is_open(name, f, args):
                    kwargs.pop(name, None)
        result = gradient(*args, **kwargs)
        found, aux = result if has_aux else (result, None)
        given = [found.grad, found.error] if isinstance(found, Estimate) else [found]
        g, *errors = before = containers.as_pytree(given) if isinstance(f, HostFunction) else given
        if not _same_layout(point, g):
            raise TypeError(
                "`estimator` must return a gradient shaped like the differentiated arguments, as "
                f"`lp_grad` and `jax.grad` do, but it returned {_shapes(g)} for {_shapes(point)}."
            )
        is_estimated = estimator is lp_grad and not isinstance(f, HostFunction)
        least = 1e-9 if estimator is lp_grad else 0.0
        apply = functools.partial(
            _apply_inverse_metric,
            matched,
            point,
            g,
            *errors,
            least=least,
            is_estimated=is_estimated,
            has_callback=isinstance(f, HostFunction),
        )
        on_host = _is_on_host(g) and not (is_traced((model, point)) or loops.is_staging())
        results = _on_host(matched, apply, g) if on_host else apply()
        g, *errors = (
            containers.restored(x, a) if isinstance(f, HostFunction) else a for a in results
        )
        if isinstance(found, Estimate):
            status = _status_after(found.status, before, results)
            g = dataclasses.replace(found, grad=g, error=errors[0], status=status)
        return (g, aux) if has_aux else g

    return like(f, dependent_gradient)


def scale_by_metric(
    r: Model | Functions, *, inverse: Functions | None = None, domain: tuple[Any, Any] | None = None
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

    def init(params: Any) -> optax.EmptyState:
        return optax.EmptyState()

    def update(updates: Any, state: Any, params: Any = None, **extra_args: Any) -> tuple[Any, Any]:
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
        return _apply_inverse_metric(model._for(params), params, updates)[0], state

    return optax.GradientTransformationExtraArgs(init, update)


def _apply_inverse_metric(
    model: Model,
    x: Any,
    g: Any,
    error: Any = None,
    *,
    least: float = 0.0,
    is_estimated: bool = False,
    has_callback: bool = False,
) -> list[Any]:
    """G⁺g, and its error if that of g is known. Else it warns if a usual error would spoil it."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(g)]
    if _size(leaves) == 0:
        return [g] if error is None else [g, error]
    point = model._point(_ravel(x))
    flat, eps = _ravel(leaves).astype(point.dtype), coarsest_eps(leaves)
    if error is None:
        usual = max(least, 4 * eps ** (2 / 3) * is_estimated)
        results = [model._solve_within(point, flat, usual, has_callback=has_callback)]
    else:
        errors = jnp.hypot(_ravel(error).astype(flat.dtype), eps * flat)
        solved = model._call("_solve_each", point, jnp.concatenate([flat[None], jnp.diag(errors)]))
        results = [
            solved[0],
            jnp.nan_to_num(jax.vmap(root_sum_squares, 1)(solved[1:]), nan=jnp.inf, posinf=jnp.inf),
        ]

    def like_g(flat: jax.Array) -> Any:
        pieces = jnp.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
        pieces = [p.reshape(a.shape).astype(a.dtype) for p, a in zip(pieces, leaves, strict=True)]
        return jax.tree.unflatten(jax.tree.structure(g), pieces)

    return list(map(like_g, results))


def _status_after(status: Status, before: list[Any], after: list[Any]) -> Status:
    """The status of G⁺g, given the gradient and its error before G⁺ and after."""

    def exceeds(share: float, estimate: list[Any]) -> jax.Array:
        size, error = (root_sum_squares(_ravel(tree)) for tree in estimate)
        return error > share * size

    magnified = exceeds(TOLERATED, after) & ~exceeds(TOLERATED, before)
    own = first_that_holds({"uncertain": exceeds(1 / 3, after), "noisy": magnified})
    return Status(jnp.where(status == "ok", own.code, status.code))


def _on_host(model: Model, apply: Callable[[], list[Any]], g: Any) -> list[Any]:
    """For the NumPy gradient of a host function, which may be float64 with x64 off."""
    # A user's function may hold float32 constants, so it runs in the precision it was written for.
    with jax.enable_x64(jax.enable_x64.value or not model._has_user_code):
        return [
            jax.tree.map(lambda new, old: np.array(new, old.dtype), tree, g) for tree in apply()
        ]


def _is_on_host(g: Any) -> bool:
    return all(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(g))


def _ravel(tree: Any) -> jax.Array:
    """As `ravel_pytree`, but for real leaves only, and whatever the rules of promotion in force."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    for leaf in leaves:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise TypeError(
                "A dependence model describes real, continuous variables, but a leaf has dtype "
                f"{leaf.dtype}. Convert it to float, or leave it out of what is differentiated."
            )
    dtype = jnp.float64 if any(leaf.dtype == jnp.float64 for leaf in leaves) else jnp.float32
    return jnp.concatenate([leaf.ravel().astype(dtype) for leaf in leaves])


def _size(tree: Any) -> int:
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))


def _shapes(tree: Any) -> Any:
    return jax.tree.map(np.shape, tree)


def _same_layout(a: Any, b: Any) -> bool:
    left, right = ((jax.tree.structure(t), *map(np.shape, jax.tree.leaves(t))) for t in (a, b))
    return left == right
