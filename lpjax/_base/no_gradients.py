"""Compiling the arithmetic that chooses a step or estimates an error.

It is no part of the estimate itself, so autodiff must not pass through it. It also uses NaN and
infinity on purpose, which `checkify` must not report.
"""

import functools
from collections.abc import Callable

import jax

from lpjax._base.checks import is_traced
from lpjax._base.namespace import is_on_one_cpu, numpy_or, views_in_numpy
from lpjax._base.types import Function, PyTree


def jit_without_gradients(static: int = 0) -> Callable[[Function], Function]:
    """`jax.jit` and `without_gradients`, for a function whose first `static` arguments are static.

    Such functions have many small operations and are slow to compile. So they run on NumPy
    instead, whenever NumPy can read their arrays.
    """

    def decorate(fn: Function) -> Function:
        def inlined(*args: PyTree) -> PyTree:
            with jax.disable_jit():  # Else each function of `jax.numpy` is traced as a program.
                return fn(*args)

        def hidden(*args: PyTree) -> PyTree:
            return without_gradients(functools.partial(inlined, *args[:static]), *args[static:])

        def for_jax(*args: PyTree) -> PyTree:
            if is_traced(arrays := args[static:]):
                return for_tracers(*args)
            if not is_on_one_cpu(arrays):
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
