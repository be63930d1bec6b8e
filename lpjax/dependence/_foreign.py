"""Adapters that give the laws of SciPy and numpyro the cdf, sf and logpdf of a marginal."""

import dataclasses
import functools
from types import EllipsisType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.custom_derivatives import SymbolicZero

from lpjax._base.checks import is_traced
from lpjax._base.reporting import warn
from lpjax._base.types import Function, PyTree
from lpjax._base.words import from_words, to_words
from lpjax.dependence import _quadrature
from lpjax.dependence._parameters import Parameter

# The probability that a central difference steps over, as a share of the nearer tail. It is about
# the cube root of the precision of float64, which balances truncation against rounding.
_RELATIVE_STEP = 1e-5
# Where a density is flat and unbounded, this stands in for its infinite decay length.
_LONGEST_DECAY = 1e30


def adapted(law: Any) -> Any:
    """`law` as an object with JAX methods, if it is of a kind that needs adapting."""
    ancestors = (law if isinstance(law, type) else type(law)).__mro__
    kinds = [kind for kind in ancestors if kind.__module__.startswith("scipy.stats")]
    if kinds and not any("discrete" in kind.__name__.lower() for kind in kinds):
        return SciPyLaw(law) if hasattr(law, "support") else law
    is_density = hasattr(law, "log_prob") and not getattr(law, "is_discrete", False)
    if is_density and hasattr(law, "cdf") and not (hasattr(law, "pdf") or hasattr(law, "logpdf")):
        return DensityLaw(law)
    return None if kinds else law


def _has_parameters(args: tuple, kwargs: dict, example: str) -> str:
    return (
        f"This law has its parameters already, so it cannot take {[*map(str, args), *kwargs]} too. "
        f"Pass them all in one place, as in {example}."
    )


class _OnHost(NamedTuple):
    """A SciPy law or family, with parameters that have an entry for each point."""

    source: Any
    args: tuple
    kwargs: dict

    def frozen(self, points: np.ndarray | EllipsisType = ...) -> Any:
        """The law with its parameters, for the points that this mask selects."""
        if not _is_family(self.source):
            return self.source
        args, kwargs = jax.tree.map(lambda a: np.asarray(a)[points], (self.args, self.kwargs))
        return self.source(*args, **kwargs)


def _is_family(law: Any) -> bool:
    return isinstance(law, type) or (callable(law) and hasattr(law, "freeze"))


@dataclasses.dataclass(frozen=True, eq=False)
class SciPyLaw:
    """A law or family of `scipy.stats`. It runs on the host in float64, also under `jit`."""

    law: Any

    def check(self, args: tuple, kwargs: dict) -> None:
        if not _is_family(self.law):
            example = "`scipy.stats.norm(scale=3)` or `marginal(scipy.stats.norm, scale=3)`"
            if args or kwargs:
                warn(f"{_has_parameters(args, kwargs, example)} They are ignored.")
            if np.ndim(self.law.support()[0]):
                raise ValueError(
                    "A SciPy marginal must have scalar parameters. Pass one law for each variable."
                )
        if is_traced((args, kwargs)):
            return
        try:
            with np.errstate(all="ignore"):
                ends = _OnHost(self.law, args, kwargs).frozen().support()
        except TypeError as error:
            raise TypeError(
                "A family must have all its parameters, and no others, as in "
                f"`dependence.marginal(scipy.stats.gamma, 2.0)`. The cause: {error}"
            ) from None
        if np.isnan(ends).any():
            raise ValueError(
                "The parameters of this SciPy law are not valid, so it has no support. A scale "
                "must be positive; for the others, see the law's documentation."
            )

    def cdf(self, x: jax.Array, *args: Parameter, **kwargs: Parameter) -> jax.Array:
        return self._with_derivative(functools.partial(_tail, -1), _density, x, args, kwargs)

    def sf(self, x: jax.Array, *args: Parameter, **kwargs: Parameter) -> jax.Array:
        above = functools.partial(_tail, 1)
        return self._with_derivative(above, lambda law, x: -_density(law, x), x, args, kwargs)

    def logpdf(self, x: jax.Array, *args: Parameter, **kwargs: Parameter) -> jax.Array:
        return self._with_derivative(
            lambda law, x: law.frozen().logpdf(x), _log_density_slope, x, args, kwargs
        )

    def quantile(self, score: jax.Array, *args: Parameter, **kwargs: Parameter) -> jax.Array:
        def invert(on_host: _OnHost, score: np.ndarray) -> np.ndarray:
            law = on_host.frozen()
            tail = scipy.special.ndtr(-np.abs(score))
            lower, upper = (law.icdf, law.iccdf) if hasattr(law, "icdf") else (law.ppf, law.isf)
            return np.where(score < 0, lower(tail), upper(tail))

        return self._on_host(invert, score, args, kwargs)

    def _with_derivative(
        self, value: Function, slope: Function, x: jax.Array, args: tuple, kwargs: dict
    ) -> jax.Array:
        """The host function `value` at x, with the host function `slope` as its derivative."""

        @jax.custom_jvp
        def fn(x: jax.Array, parameters: PyTree) -> jax.Array:
            return self._on_host(value, x, *parameters)

        @functools.partial(fn.defjvp, symbolic_zeros=True)
        def _(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
            if not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[1])):
                raise TypeError(
                    "A SciPy law has no derivative in its parameters. Use `jax.scipy.stats`."
                )
            return fn(*primals), self._on_host(slope, primals[0], *primals[1]) * tangents[0]

        return fn(x, (args, kwargs))

    def _on_host(self, fn: Function, x: jax.Array, args: tuple, kwargs: dict) -> jax.Array:
        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        inputs = jax.tree.map(lambda a: to_words(jnp.asarray(a, x.dtype)), (x, args, kwargs))

        def widened(words: jax.Array) -> np.ndarray:
            return from_words(np.array(words), like).astype(float)[()]

        def callback(*words: PyTree) -> np.ndarray:
            x, args, kwargs = jax.tree.map(widened, words)
            law = _OnHost(self.law, args, kwargs)
            with np.errstate(all="ignore"):
                return to_words(np.array(fn(law, np.asarray(x)), like.dtype))

        shape = jax.eval_shape(to_words, like)
        return from_words(
            jax.pure_callback(callback, shape, *inputs, vmap_method="broadcast_all"), like
        )


def _density(law: _OnHost, x: np.ndarray) -> np.ndarray:
    return law.frozen().pdf(x)


def _log_density_slope(on_host: _OnHost, x: np.ndarray) -> np.ndarray:
    """A central difference of the log density, with a step that stays inside the support."""
    law = on_host.frozen()
    mass = np.minimum(_tail(-1, on_host, x), _tail(1, on_host, x))
    h = np.maximum(_RELATIVE_STEP * mass / law.pdf(x), abs(np.spacing(x)))
    return (law.logpdf(x + h) - law.logpdf(x - h)) / ((x + h) - (x - h))


def _tail(side: int, on_host: _OnHost, x: np.ndarray) -> np.ndarray:
    """The probability below x if `side` is −1, and above x if it is 1."""
    law = on_host.frozen()
    method = "cdf" if side < 0 else "ccdf" if hasattr(law, "ccdf") else "sf"
    tail = np.array(getattr(law, method)(x), float)
    is_small = _quadrature.is_small(tail)
    if is_small.any():  # Outside the support there is nothing to integrate.
        is_small = is_small & np.isfinite(law.logpdf(x))
    if is_small.any():
        law, x = on_host.frozen(is_small), x[is_small]
        room = abs(law.support()[side > 0] - x)
        length = _quadrature.decay_length(law.logpdf, x, side)
        tail[is_small] = _quadrature.refined_tail(
            tail[is_small], getattr(law, method), law.logpdf, x, length, room
        )
    return tail


@dataclasses.dataclass(frozen=True, eq=False)
class DensityLaw:
    """A law with `cdf` and `log_prob`, as in numpyro. Small tails come from the density."""

    law: Any

    def check(self, args: tuple, kwargs: dict) -> None:
        if args or kwargs:
            raise TypeError(_has_parameters(args, kwargs, "`numpyro.distributions.Normal(0, 3)`"))

    def logpdf(self, x: jax.Array) -> jax.Array:
        return self._log_density(*_support(self.law), x)

    def cdf(self, x: jax.Array) -> jax.Array:
        """The law's own cdf, which is accurate enough for sampling. J needs `refined_tails`."""
        low, high = _support(self.law)
        return jnp.where(x <= low, 0, jnp.where(x >= high, 1, self.law.cdf(x)))

    def sf(self, x: jax.Array) -> jax.Array:
        return 1 - self.cdf(x)

    def refined_tails(self, x: jax.Array, below: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The probabilities below and above x, given `cdf(x)`. Only the smaller needs refining."""
        low, high = _support(self.law)
        log_density = functools.partial(self._log_density, low, high)
        is_lower = below < 0.5

        def smaller(below: jax.Array) -> jax.Array:
            return jnp.where(is_lower, below, 1 - below)

        at_x, slope = jax.jvp(log_density, (x,), (jnp.ones_like(x),))
        room = jnp.where(is_lower, x - low, high - x).astype(x.dtype)
        length = jnp.minimum(jnp.minimum(1 / jnp.abs(slope), room), _LONGEST_DECAY)
        outward = jax.lax.stop_gradient(jnp.where(is_lower, -length, length))
        direct = smaller(below)
        own_tail = jax.vmap(lambda x: smaller(self.law.cdf(x)))
        tail = _quadrature.refined_tail(direct, own_tail, jax.vmap(log_density), x, outward, room)
        tail = jnp.where(_quadrature.is_small(direct) & jnp.isfinite(at_x), tail, direct)
        return jnp.where(is_lower, tail, 1 - tail), jnp.where(is_lower, 1 - tail, tail)

    def _log_density(self, low: Parameter, high: Parameter, x: jax.Array) -> jax.Array:
        return jnp.where((low < x) & (x < high), self.law.log_prob(x), -jnp.inf)


def _support(law: Any) -> tuple[Parameter, Parameter]:
    """The ends of a law's support. What numpyro declares for a transformed law can be too wide."""
    declared = getattr(law, "support", None)
    low, high = getattr(declared, "lower_bound", -np.inf), getattr(declared, "upper_bound", np.inf)
    if not (hasattr(law, "transforms") and hasattr(law, "base_dist")):
        return low, high
    ends = [jnp.asarray(end, float) for end in _support(law.base_dist)]
    for transform in law.transforms:
        ends = list(map(transform, ends))
    ends = jax.lax.stop_gradient(ends)
    return jnp.fmax(low, jnp.minimum(*ends)), jnp.fmin(high, jnp.maximum(*ends))
