"""Loops that are staged under `jit` and plain Python outside it.

Outside `jit`, `lax.scan` would compile its body on every call and would forbid Python branches
in the objective. `jax.grad` does neither, so neither may lpjax. What does not involve the objective
runs on NumPy, or is jitted in module-level functions so that a first call compiles few programs.
"""

import contextlib
import contextvars
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from lpjax._base.checks import is_traced, known_true, max_over_batch
from lpjax._base.namespace import namespace, numpy_or
from lpjax._base.types import AnyArray, Array, Function, PyTree

State = TypeVar("State")

_ARRAYS = (jax.Array, np.ndarray, np.generic, int)

_skips_constants = contextvars.ContextVar("skips_constants", default=False)

# JAX 0.10 moved it.
_trace_state = (
    getattr(jax.extend.core, "get_opaque_trace_state", None)
    or vars(jax.core)["get_opaque_trace_state"]
)
with jax.core.eval_context():
    _TOP_LEVEL = _trace_state()


def is_top_level() -> bool:
    """Whether no transformation is under way, so that nothing is traced."""
    return _trace_state() == _TOP_LEVEL


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit` or `scan`, rather than run."""
    if is_top_level():
        return False
    # This operation compiles nothing.
    return _skips_constants.get() or is_traced(checkpoint_name(np.int32(0), ""))


@contextlib.contextmanager
def constants_unstaged() -> Iterator[None]:
    """Within a trace: what does not depend on a tracer is computed at once, as under `jax.grad`."""
    token = _skips_constants.set(True)
    try:
        with jax.ensure_compile_time_eval():
            yield
    finally:
        _skips_constants.reset(token)


def is_ruled_out(condition: AnyArray) -> bool:
    """Whether `condition` is known to be false everywhere, so that work for it can be skipped."""
    if type(condition) is np.ndarray:
        return not np.count_nonzero(condition)
    return not (isinstance(condition, jax.core.Tracer) or known_true(condition))


def is_arrays(tree: PyTree) -> bool:
    return all(isinstance(leaf, _ARRAYS) for leaf in jax.tree.leaves(tree))


def jit_if_possible(*static: str) -> Callable[[Function], Function]:
    """`compiled`, unless an argument is no pytree of arrays, as a user's `Design` need not be."""

    def decorate(fn: Function) -> Function:
        jitted = jax.jit(fn, static_argnames=static)

        def run(*args: Any, **kwargs: Any) -> Any:
            return (jitted if is_arrays(args) else fn)(*args, **kwargs)

        return numpy_or(run, fn)

    return decorate


def map_each(fn: Function, *xs: AnyArray) -> PyTree:
    """`lax.map`, over the leading axis of each of `xs`."""
    if is_staging():
        return lax.map(lambda entries: fn(*entries), xs)
    return jax.tree.map(lambda *ys: namespace(ys).stack(ys), *map(fn, *xs))


def vmap(size: int, fn: Function) -> Function:
    """`jax.vmap` for a batch of this size. A batch of one leaves `fn` without the extra axis."""
    if size != 1:
        return jax.vmap(fn)
    return lambda *args: jax.tree.map(lambda a: a[None], fn(*jax.tree.map(lambda a: a[0], args)))


def map_chunks(fn: Callable[[Array], PyTree], xs: AnyArray, size: int) -> PyTree:
    """Joins the results of `fn` on chunks of `size` entries of `xs`, and on what is left."""
    if size >= len(xs):
        return fn(xs)
    whole = len(xs) - len(xs) % size
    stacked = map_each(fn, xs[:whole].reshape(-1, size))
    results = jax.tree.map(lambda ys: ys.reshape(whole, *ys.shape[2:]), stacked)
    if whole == len(xs):
        return results
    return jax.tree.map(lambda *ys: namespace(ys).concatenate(ys), results, fn(xs[whole:]))


def not_hoisted(fn: Function, varying: Array, *args: Array) -> PyTree:
    """`fn(*args)` in the body of a loop, from where XLA would otherwise move it and store it.

    XLA drops a barrier too early. So every array that `fn` reads is made to depend on `varying`,
    which changes with each iteration and is never NaN.
    """
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
    never = jnp.isnan(varying).any()

    def tied(array: AnyArray) -> AnyArray:
        is_number = jnp.issubdtype(array.dtype, jnp.number)
        return jnp.where(never, np.zeros((), array.dtype), array) if is_number else array

    run = jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, list(map(tied, closed.consts))))
    results = run(*map(tied, args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def anywhere(flags: AnyArray) -> Array:
    """Whether any flag is set, in any member of a batch, so that `vmap` keeps a branch a branch."""
    if not isinstance(flags, jax.core.Tracer):
        return np.bool_(known_true(flags))  # type: ignore[return-value]
    flag = max_over_batch(jnp.any(flags))
    # The devices of a `shard_map` must agree, in case f makes them wait for each other.
    return lax.pmax(flag.astype(jnp.int32), axes) > 0 if (axes := tuple(_varying(flag))) else flag


def _varying(array: AnyArray) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which `array` may differ."""
    kind = array if isinstance(array, jax.ShapeDtypeStruct) else jax.typeof(array)
    manual = getattr(kind, "manual_axis_type", None)  # JAX 0.10 renamed it.
    return frozenset(manual.varying if manual else getattr(kind, "vma", None) or ())


def varying_like(array: AnyArray, *others: AnyArray) -> AnyArray:
    """`array`, marked as differing between the devices of a `shard_map` wherever `others` may."""
    axes = tuple(frozenset().union(*map(_varying, others)) - _varying(array))
    if not axes:
        return array
    return (
        lax.pcast(array, axes, to="varying")
        if hasattr(lax, "pcast")
        else vars(lax)["pvary"](array, axes)
    )


def averaged_like(old: Array, new: Array, context: PyTree) -> Array:
    """`new`, averaged wherever it must stay one number because `old` was.

    That is over the devices of a `shard_map`, and over a `vmap` that does not batch `context`.
    """
    if not is_traced(new):
        return new
    new = lax.pmean(new, axes) if (axes := tuple(_varying(new) - _varying(old))) else new
    traced = [leaf for leaf in jax.tree.leaves((old, context)) if is_traced(leaf)]
    return _mean_of_batch(*lax.stop_gradient((new, traced)))


@jax.custom_batching.custom_vmap
def _mean_of_batch(value: Array, context: PyTree) -> Array:
    return value


@_mean_of_batch.def_vmap
def _(size: int, batched: Any, value: Array, context: PyTree) -> tuple[Array, bool]:
    if any(batched[1]):
        return _mean_of_batch(value, context), batched[0]
    return _mean_of_batch(value.mean(axis=0), context), False


def match_varying_axes(
    body: Callable[[State], State], state: State
) -> tuple[Callable[[State], State], State]:
    """`body` and `state`, cast to vary over the same axes, as loops in a `shard_map` must."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return body, state

    wider = jax.tree.map(varying_like, state, jax.eval_shape(body, state))
    if all(map(operator.is_, jax.tree.leaves(wider), jax.tree.leaves(state))):
        return lambda state: jax.tree.map(varying_like, body(state), wider), state
    return match_varying_axes(body, wider)


def repeat(count: int, body: Callable[[AnyArray, State], State], state: State) -> State:
    """`lax.fori_loop` from zero."""
    if namespace(state) is np:
        return functools.reduce(lambda state, i: body(i, state), np.arange(count), state)
    return lax.fori_loop(
        0, count, body, match_varying_axes(functools.partial(body, jnp.int32(0)), state)[1]
    )


def when(flags: AnyArray, then: Callable[[State], State], state: State) -> State:
    """`then(state)` if `anywhere(flags)`, else `state`. It must leave unflagged work alone."""
    needed = anywhere(flags)
    if is_traced(needed) and is_staging():
        then, state = match_varying_axes(then, state)
        return lax.cond(needed, then, lambda state: state, state)
    return state if is_ruled_out(needed) else then(state)
