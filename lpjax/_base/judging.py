"""Arithmetic that judges an estimate, as opposed to arithmetic that is part of it."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from lpjax._base.checks import is_traced
from lpjax._base.namespace import numpy_or


def judging(static: int = 0) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`compiled` with `static` leading arguments, for a function whose results are `sealed`."""

    def decorate(fn: Callable[..., Any]) -> Callable[..., Any]:
        def inlined(*args: Any) -> Any:
            with jax.disable_jit():  # Else each function of `jax.numpy` is traced as a program.
                return fn(*args)

        def hidden(*args: Any) -> Any:
            return sealed(functools.partial(inlined, *args[:static]), *args[static:])

        plain, guarded = (
            jax.jit(each, static_argnums=tuple(range(static))) for each in (inlined, hidden)
        )
        return numpy_or(lambda *args: (guarded if is_traced(args[static:]) else plain)(*args), fn)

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
