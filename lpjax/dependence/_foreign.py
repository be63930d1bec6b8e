"""Laws from other libraries, given the cdf, sf and logpdf that a marginal needs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.custom_derivatives import SymbolicZero

from lpjax._base.words import packed, unpacked


def adapted(law: Any) -> Any:
    """`law` as an object with JAX methods, if it is of a kind that needs adapting."""
    kinds = [kind for kind in type(law).__mro__ if kind.__module__.startswith("scipy.stats")]
    if kinds and not any("discrete" in kind.__name__.lower() for kind in kinds):
        return SciPyLaw(law) if hasattr(law, "support") else law
    is_density = hasattr(law, "log_prob") and not getattr(law, "is_discrete", False)
    if is_density and hasattr(law, "cdf") and not (hasattr(law, "pdf") or hasattr(law, "logpdf")):
        return DensityLaw(law)
    return None if kinds else law


@dataclasses.dataclass(frozen=True, eq=False)
class SciPyLaw:
    """Runs on the host, in float64, also under `jit` and `vmap`."""

    law: Any

    def __post_init__(self) -> None:
        is_family = callable(self.law) and hasattr(self.law, "freeze")
        if not is_family and np.ndim(self.law.support()[0]):
            raise ValueError(
                "A SciPy marginal must have scalar parameters. Pass one law for each variable."
            )

    def cdf(self, x: jax.Array, *args: Any, **kwargs: Any) -> jax.Array:
        return self._with_slope(self._below, self._density, x, args, kwargs)

    def sf(self, x: jax.Array, *args: Any, **kwargs: Any) -> jax.Array:
        return self._with_slope(self._above, lambda law, x: -self._density(law, x), x, args, kwargs)

    def logpdf(self, x: jax.Array, *args: Any, **kwargs: Any) -> jax.Array:
        return self._with_slope(lambda law, x: law.logpdf(x), self._score, x, args, kwargs)

    def quantile(self, score: jax.Array, *args: Any, **kwargs: Any) -> jax.Array:
        def invert(law: Any, score: np.ndarray) -> np.ndarray:
            tail, is_new = scipy.special.ndtr(-np.abs(score)), hasattr(law, "icdf")
            lower, upper = (law.icdf, law.iccdf) if is_new else (law.ppf, law.isf)
            return np.where(score < 0, lower(tail), upper(tail))

        return self._on_host(invert, score, args, kwargs)

    @staticmethod
    def _density(law: Any, x: np.ndarray) -> np.ndarray:
        return law.pdf(x)

    @staticmethod
    def _score(law: Any, x: np.ndarray) -> np.ndarray:
        """The slope of the log density, over a small part of the mass on the nearer side."""
        h = 1e-5 * np.minimum(SciPyLaw._below(law, x), SciPyLaw._above(law, x)) / law.pdf(x)
        return (law.logpdf(x + h) - law.logpdf(x - h)) / (2 * h)

    @staticmethod
    def _below(law: Any, x: np.ndarray) -> np.ndarray:
        return _mended(law, x, law.cdf(x), 0)

    @staticmethod
    def _above(law: Any, x: np.ndarray) -> np.ndarray:
        return _mended(law, x, law.ccdf(x) if hasattr(law, "ccdf") else law.sf(x), 1)

    def _with_slope(
        self, value: Any, slope: Any, x: jax.Array, args: Any, kwargs: Any
    ) -> jax.Array:
        @jax.custom_jvp
        def fn(x: jax.Array, parameters: Any) -> jax.Array:
            return self._on_host(value, x, *parameters)

        @functools.partial(fn.defjvp, symbolic_zeros=True)
        def _(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            if not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[1])):
                raise TypeError(
                    "A SciPy law has no derivative in its parameters. Use `jax.scipy.stats`."
                )
            return fn(*primals), self._on_host(slope, primals[0], *primals[1]) * tangents[0]

        return fn(x, (args, kwargs))

    def _on_host(self, fn: Callable[..., Any], x: jax.Array, args: Any, kwargs: Any) -> jax.Array:
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        inputs = jax.tree.map(lambda a: packed(jnp.asarray(a, x.dtype)), (x, args, kwargs))

        def widened(words: Any) -> Any:
            return unpacked(np.array(words), like).astype(float)[()]

        def callback(*words: Any) -> np.ndarray:
            x, args, kwargs = jax.tree.map(widened, words)
            law = self.law(*args, **kwargs) if hasattr(self.law, "freeze") else self.law
            with np.errstate(all="ignore"):
                return packed(np.array(fn(law, np.asarray(x)), like.dtype))

        shape = jax.eval_shape(packed, like)
        return unpacked(
            jax.pure_callback(callback, shape, *inputs, vmap_method="broadcast_all"), like
        )


def _mended(law: Any, x: np.ndarray, tail: Any, side: int) -> np.ndarray:
    """Some laws take a tail from 1, which leaves a short multiple of 2⁻⁵³. Those are integrated."""
    tail, end = np.array(tail), law.support()[side]
    if np.ndim(end):  # A family with parameters for each point has no one density.
        return tail
    for index in map(
        tuple, np.argwhere((tail < 1e-9) & (tail * 2.0**54 % 1 == 0) & (law.pdf(x) > 0))
    ):
        at = float(x[index])
        scale = max(abs(at), 1.0)
        density = lambda t: scale * float(law.pdf(at + scale * t))  # noqa: B023, E731
        tail[index] = abs(
            scipy.integrate.quad(density, 0, (end - at) / scale, epsabs=0, full_output=1)[0]
        )
    return tail


@dataclasses.dataclass(frozen=True, eq=False)
class DensityLaw:
    """For `cdf` and `log_prob`, as numpyro has them. The tails come from the density."""

    law: Any

    def logpdf(self, x: jax.Array) -> jax.Array:
        return jnp.where((self._end(-1) < x) & (x < self._end(1)), self.law.log_prob(x), -jnp.inf)

    def cdf(self, x: jax.Array) -> jax.Array:
        return self._tail(x, self.law.cdf(x), -1)

    def sf(self, x: jax.Array) -> jax.Array:
        return self._tail(x, 1 - self.law.cdf(x), 1)

    def _end(self, side: int) -> Any:
        name = "upper_bound" if side > 0 else "lower_bound"
        return getattr(getattr(self.law, "support", None), name, side * np.inf)

    def _tail(self, x: jax.Array, plain: jax.Array, side: int) -> jax.Array:
        """Double-exponential quadrature, on the scale over which the density falls."""
        u = np.linspace(-3.5, 3.5, 225)
        nodes = np.exp(np.pi / 2 * np.sinh(u))
        nodes, weights = (a.astype(x.dtype) for a in (nodes, nodes * np.pi / 2 * np.cosh(u) / 32))
        log_density, slope = jax.jvp(self.law.log_prob, (x,), (jnp.ones_like(x),))
        room = jnp.asarray(side * (self._end(side) - x), x.dtype)
        scale = jax.lax.stop_gradient(jnp.minimum(jnp.minimum(1 / jnp.abs(slope), room), 1e30))
        squeeze = 1 / (1 + scale * nodes / room)
        logs = jax.vmap(self.logpdf)(x + side * scale * nodes * squeeze) - log_density
        terms = jnp.where(jnp.isfinite(logs), jnp.exp(logs), 0) * weights * squeeze**2
        integral = jnp.exp(log_density + jnp.log(scale * jnp.sum(terms)))
        is_lost = (plain < float(jnp.finfo(x.dtype).eps) ** 0.4) & jnp.isfinite(self.logpdf(x))
        tail = jnp.where(is_lost, integral, plain)
        return jnp.where(room <= 0, 0, jnp.where(side * (x - self._end(-side)) <= 0, 1, tail))
