"""Compiling the arithmetic that chooses a step or estimates an error.

It is no part of the estimate itself, so autodiff must not pass through it. It also uses NaN and
infinity on purpose, which `checkify` must not report.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from lpjax._base.checks import is_traced
from lpjax._base.loops import is_staging
from lpjax._base.namespace import is_on_one_device, numpy_or, views_in_numpy
from lpjax._base.types import Array, Function, PyTree


def jit_without_gradients(static: int = 0) -> Callable[[Function], Function]:
    """`jax.jit` and `without_gradients`, for a function whose first `static` arguments are static.

    Such functions have many small operations and are slow to compile. So they run on NumPy
    instead, unless their arrays are traced or sharded.
    """

    def decorate(fn: Function) -> Function:
        def inlined(*args: PyTree) -> PyTree:
            with jax.disable_jit():  # Else each function of `jax.numpy` is traced as a program.
                return fn(*args)

        def hidden(*args: PyTree) -> PyTree:
            return without_gradients(functools.partial(inlined, *args[:static]), *args[static:])

        def for_jax(*args: PyTree) -> PyTree:
            if is_traced(arrays := args[static:]):
                with jax.debug_nans(False), jax.debug_infs(False):
                    return for_tracers(*args)
            if not is_on_one_device(arrays):
                return for_devices(*args)
            return dispatched(*args[:static], *views_in_numpy(arrays))

        for_devices = jax.jit(inlined, static_argnums=tuple(range(static)))
        for_tracers = jax.jit(hidden, static_argnums=tuple(range(static)))
        dispatched = numpy_or(for_jax, fn)
        return dispatched

    return decorate


def without_gradients(fn: Function, *args: PyTree) -> PyTree:
    """`fn(*args)` as one opaque operation, which neither autodiff nor `checkify` looks into."""
    opaque = jax.custom_batching.custom_vmap(fn)

    @opaque.def_vmap
    def _(size: int, batched: list[PyTree], *args: PyTree) -> tuple[PyTree, PyTree]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        results = without_gradients(jax.vmap(fn, axes, axis_size=size), *args)
        return results, jax.tree.map(lambda _: True, results)

    return opaque(*jax.lax.stop_gradient(args))


def as_constant(fn: Callable[[], PyTree]) -> PyTree:
    """`fn()` in a staged program, with no derivative of anything that it closes over.

    Reverse mode cannot pass a `while_loop`, even if only its results are held constant.
    """
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)()
    consts = [jax.lax.stop_gradient(a) if _is_inexact_tracer(a) else a for a in closed.consts]
    results = jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, consts))()
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def with_derivative_of(fn: Callable[[], Array], value: Array) -> Array:
    """`value`, with the derivative of `fn()`. A staged `fn` runs only if that is asked for."""
    if not _is_inexact_tracer(value):
        return value
    if not is_staging():
        return with_value(fn(), value)
    closed = jax.make_jaxpr(fn)()

    @jax.custom_jvp
    def attached(value: Array, consts: list[Array]) -> Array:
        return value

    @attached.defjvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        def replay(consts: list[Array]) -> Array:
            return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, consts))()[0]

        return attached(*primals), jax.jvp(replay, primals[1:], tangents[1:])[1]

    return attached(value, closed.consts)


@jax.custom_jvp
def with_value(array: Array, value: Array) -> Array:
    """`value`, with the derivative of `array`."""
    return value


@with_value.defjvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    return with_value(*primals), tangents[0]


def _is_inexact_tracer(value: PyTree) -> bool:
    is_array = isinstance(value, jax.Array) and is_traced(value)
    return is_array and jax.dtypes.issubdtype(value.dtype, np.inexact)
