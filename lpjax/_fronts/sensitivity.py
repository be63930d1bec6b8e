"""Which inputs matter: gradients at many points, and how the inputs follow each other there."""

import contextlib
import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base import batch, containers, keys
from lpjax._base.arguments import Call
from lpjax._base.checks import typed_key, warn_if_any
from lpjax._base.layout import flattened
from lpjax._base.namespace import namespace
from lpjax._estimator import pipeline
from lpjax._estimator.options import Settings, settle
from lpjax._fronts.estimate import lp_estimate
from lpjax._fronts.grad import lp_grad
from lpjax._fronts.indices import Sensitivity, summarise
from lpjax._fronts.wrapper import check_signature
from lpjax._host.blackbox import Blackbox
from lpjax._steps import verdict
from lpjax.dependence import Model, independent
from lpjax.dependence._blocks import Independent
from lpjax.dependence._function import as_model
from lpjax.dependence._model import in_precision

# Points are taken together up to about this many numbers, at d² for each.
_ENTRIES = 2**22


def sensitivity(
    f: Callable[..., Any],
    points: Any,
    r: Any = None,
    *,
    key: Any = None,
    estimator: Callable[..., Any] = lp_grad,
    **options: Any,
) -> Sensitivity:
    """Measures which inputs of f matter, from its gradient at each of `points`.

    Under a Gaussian copula with correlation R, and with sⱼ = ∂xⱼ/∂(its normal score), the Poincaré
    inequality bounds two total Sobol indices of input j:

        own ≤ E[(sⱼ ∂ⱼf)²] / ((R⁻¹)ⱼⱼ Var f),    full ≤ E[(sⱼ (Jᵀ∇f)ⱼ)²] / Var f.

    It costs as much as `lp_value_and_grad` at each point, and twice that with N < d, to stay
    unbiased. A blackbox's executor receives the probes of many points together.

    Args:
        f: A scalar function of one point, or a `blackbox`.
        points: Draws of the inputs: an (n, d) array, a DataFrame, or a dict of columns. A blackbox
            receives a row of a DataFrame as a Series; a JAX function, as an array or else a dict.
        r: A model or a dependency function, as for `dependent_grad`. None is independence; for
            bounds on independent inputs, pass `gaussian_copula(np.eye(d), marginals)`.
        key: For random directions, and for f if it has a `key` parameter. Each point gets its own.
        estimator: `lp_grad`, `jax.grad`, or another function like them.
        **options: The estimator's options.

    Example:
        >>> import numpy as np, lpjax
        >>> model = lpjax.dependence.gaussian(np.eye(2), mean=0.0)
        >>> lpjax.sensitivity(lambda x: x[0] + 3 * x[1], model.sample(0, 100), model).ranking
        (1, 0)

    Reference:
        Kucherenko, Tarantola and Annoni, "Estimation of global sensitivity indices for models with
        dependent variables", for the indices.
    """
    check_signature(f, 0)
    table, labels, like = _table(f, points)
    model = (independent() if r is None else as_model(r))._matched(labels)
    model._check_size(table.shape[1])
    is_host = isinstance(f, Blackbox)
    with jax.enable_x64(jax.enable_x64.value or (is_host and not model._has_user_code)):
        _follow(model, table, np.zeros((1, *table.shape)))  # Bad points show before f runs.

    if estimator in (lp_grad, lp_estimate):
        values, grads = _estimated(f, table, like, settle(options), key)  # type: ignore[arg-type]
    else:
        gradient = estimator(f, 0, False, **options)
        both = jax.vmap(
            lambda x: (f(_as_point(x, like)), _as_row(gradient(_as_point(x, like)), like)[None])
        )
        values, grads = _in_chunks(both if is_host else jax.jit(both), table)
    values, grads = np.asarray(values, float), np.asarray(grads, float).swapaxes(0, 1)
    if not (finite := np.isfinite(values) & np.isfinite(grads).all(axis=(0, 2))).all():
        raise ValueError(
            f"f or its gradient is not finite at {np.sum(~finite)} of `points`, first at row "
            f"{np.argmin(finite)}. Leave them out, or pass `bounds` if they are at a domain's edge."
        )
    with jax.enable_x64(jax.enable_x64.value or (is_host and not model._has_user_code)):
        totals, scales, precisions = _follow(model, table, grads)
    names = labels or (model.names if len(model.names or ()) == table.shape[1] else None)
    names = tuple(
        j if names is None or names[j] is None else names[j] for j in range(table.shape[1])
    )
    return summarise(names, table, values, grads, totals, scales, precisions)


def _table(f: Any, points: Any) -> tuple[np.ndarray, Any, Any]:
    """The points as an array; their labels; and one point as f takes it, unless that is a row."""
    labels, like = None, None
    if isinstance(points, Mapping):
        like = dict.fromkeys(points, 0.0)
        labels, points = tuple(sorted(points)), np.column_stack([points[k] for k in sorted(points)])
    elif (
        containers.is_pandas(points) and points.ndim == 2 and (labels := containers.labels(points))
    ):
        like = points.iloc[0] if isinstance(f, Blackbox) else _for_jax(f, labels)
    table = np.asarray(points, float)
    if table.ndim != 2 or len(table) < 2 or not table.size or not np.all(np.isfinite(table)):
        raise ValueError(
            f"`points` must be finite, with a row for each of at least two points, but has shape "
            f"{table.shape} and {np.sum(~np.isfinite(table))} missing values."
        )
    return table, labels, like


def _for_jax(f: Any, labels: tuple[Any, ...]) -> Any:
    with contextlib.suppress(TypeError, IndexError):
        jax.eval_shape(
            functools.partial(f, **keys.for_objective(f, [None], 0)), jnp.ones(len(labels))
        )
        return None
    return OrderedDict.fromkeys(labels, 0.0)


def _as_point(row: Any, like: Any) -> Any:
    is_dict = isinstance(like, dict)
    return jax.tree.unflatten(jax.tree.structure(like), list(row)) if is_dict else row


def _as_row(grad: Any, like: Any) -> jax.Array:
    return jnp.stack(jax.tree.leaves(grad)) if isinstance(like, dict) else grad


def _in_chunks(fn: Callable[..., Any], table: Any, *more: Any) -> Any:
    size = max(_ENTRIES // table.shape[1] ** 2, 1)
    starts = range(0, len(table), size)
    results = [fn(*(array[start : start + size] for array in (table, *more))) for start in starts]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _estimated(
    f: Any, table: np.ndarray, like: Any, settings: Settings, key: Any
) -> tuple[Any, Any]:
    """The values, and the gradients as (point, repeat, input)."""
    is_host = isinstance(f, Blackbox)

    def call_at(f: Any, row: Any, key: Any) -> Call:
        keywords = keys.for_objective(f, [row], key)
        return Call(f, [_as_point(row, like)], keywords, 0, like=like if is_host else None)

    def at_point(f: Any, repeats: int, row: jax.Array, own_key: Any) -> Any:
        shared, *draws = [None] * 3 if key is None else jax.random.split(own_key, 3)
        return _measured(call_at(f, row, shared), settings, draws[:repeats])

    def at_points(call: Call, rows: np.ndarray, own_keys: Any) -> Any:
        """The same on NumPy, for axes, which need no key."""
        x = _as_point(batch.from_rows(rows), like)
        others = [batch.from_rows(_keys_for_f(own_keys))] if call.others else []
        found = _measured(call.for_batch(jax.tree.leaves(x), others, len(rows)), settings, [None])
        return jax.tree.map(lambda array: batch.as_rows(array, len(rows)), found)

    def run(f: Any) -> Any:
        call = call_at(f, table[0], key)
        if on_axes := is_host and pipeline.has_separate_axes(call, settings):
            each: Any = functools.partial(at_points, call)
        else:
            each = jax.vmap(functools.partial(at_point, f, 1 + pipeline.is_random(call, settings)))
        own_keys: Any = np.zeros(len(table), bool)  # Stands in where nothing needs a key.
        if key is not None and (call.others or not on_axes):
            own_keys = jax.random.split(typed_key(key), len(table))
        values, grads, trouble, dropped = _in_chunks(
            each if is_host else jax.jit(each), table, own_keys
        )
        if trouble.codes.any():
            worst = trouble.codes.argmax(axis=0), np.arange(table.shape[1])
            verdict.report(call.names(), verdict.Trouble(*(each[worst] for each in trouble)))
        warn_if_any(dropped.sum(), lambda n: f"{n} directions failed and were dropped.")
        return values, grads

    if not is_host:
        return run(f)
    with f.with_one_bar() as watched:
        return watched.in_double_precision(functools.partial(run, watched))


def _measured(call: Call, settings: Settings, draws: list[Any]) -> Any:
    def once(draw: Any) -> Any:
        run = pipeline.probe(call, settings, draw, with_value=True)
        measured = pipeline.measurement(run)
        grad = flattened(measured.rows, leading=1)[0]
        trouble = measured.trouble or verdict.Trouble.none(len(grad), grad.dtype)
        return run.result[0], grad, trouble, measured.dropped

    values, grads, trouble, dropped = zip(*map(once, draws), strict=True)
    return values[0], namespace(grads).stack(grads), trouble[0], sum(dropped)


def _keys_for_f(own_keys: jax.Array) -> np.ndarray:
    """The data of the key that f gets at each point, whatever the directions."""
    return np.asarray(jax.random.key_data(jax.vmap(lambda k: jax.random.split(k, 3)[0])(own_keys)))


@jax.jit
def _followed(model: Model, points: jax.Array, grads: jax.Array) -> Any:
    def at(x: jax.Array, grads: jax.Array) -> Any:
        total = jnp.matmul(grads.astype(x.dtype), model.jacobian(x), precision="highest")
        return total, *in_precision(model, x.dtype)._poincare(x)

    return jax.vmap(at)(points, grads)


def _follow(model: Model, table: np.ndarray, grads: np.ndarray) -> tuple[Any, Any, Any]:
    """Jᵀ∇f, and the two factors of the bounds."""
    if isinstance(model, Independent):
        unknown = np.full(table.shape, np.nan)
        return grads, unknown, unknown
    follow = _followed.__wrapped__ if model._has_user_code else _followed  # type: ignore[attr-defined]
    totals, scales, precisions = _in_chunks(
        functools.partial(follow, model), table, grads.swapaxes(0, 1)
    )
    for row in np.flatnonzero(~np.isfinite(totals).all(axis=(1, 2)))[:1]:
        try:
            model.jacobian(table[row])
        except ValueError as error:
            raise ValueError(f"Row {row} of `points` does not fit the model. {error}") from None
    return totals.astype(float).swapaxes(0, 1), scales.astype(float), precisions.astype(float)
