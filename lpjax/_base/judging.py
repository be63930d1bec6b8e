"""Arithmetic that judges an estimate, as opposed to arithmetic that is part of it."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from lpjax._base.checks import is_traced
from lpjax._base.namespace import Function, is_on_one_cpu, numpy_or, views_in_numpy


def judging(static: int = 0) -> Callable[[Function], Function]:
    """For a function with `static` leading arguments, whose results are `sealed` if traced.

    Its many small operations are slow to compile, so it runs on NumPy wherever it can read them.
    """

    def decorate(fn: Function) -> Function:
        def inlined(*args: Any) -> Any:
            with jax.disable_jit():  # Else each function of `jax.numpy` is traced as a program.
                return fn(*args)

        def hidden(*args: Any) -> Any:
            return sealed(functools.partial(inlined, *args[:static]), *args[static:])

        def for_jax(*args: Any) -> Any:
            if is_traced(arrays := args[static:]):
                return guarded(*args)
            if not is_on_one_cpu(arrays):
                return plain(*args)
            return dispatched(*args[:static], *views_in_numpy(arrays))

        plain, guarded = (
            jax.jit(each, static_argnums=tuple(range(static))) for each in (inlined, hidden)
        )
        dispatched = numpy_or(for_jax, fn)
        return dispatched

    return decorate


def sealed(fn: Callable[..., Any], *args: Any) -> Any:
    """`fn(*args)`, hidden from autodiff, and from `checkify`: its NaN and infinities are meant."""
    opaque = jax.custom_batching.custom_vmap(fn)

    @opaque.def_vmap
    def _(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        results = sealed(jax.vmap(fn, axes, axis_size=size), *args)
        return results, jax.tree.map(lambda _: True, results)

    return opaque(*jax.lax.stop_gradient(args))
