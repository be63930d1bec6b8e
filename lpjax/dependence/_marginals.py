"""The marginal distributions, or laws, of a copula's variables."""

import contextlib
import functools
import inspect
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

from lpjax._base.checks import known_true
from lpjax._base.reporting import warn
from lpjax._base.types import Function, PyTree, pytree, static
from lpjax.dependence._foreign import DensityLaw, SciPyLaw, adapted
from lpjax.dependence._linalg import ArrayMap
from lpjax.dependence._model import Checks, EagerWarningText
from lpjax.dependence._parameters import ArrayLike, ByIdentity, Parameter, as_parameter
from lpjax.dependence._stack import Stack, stack
from lpjax.dependence._tails import TAILS

_SPELLINGS = (
    "a law of `scipy.stats` or numpyro, a module of `jax.scipy.stats`, "
    "`dependence.marginal(module, *parameters)`, a (cdf, pdf) or (cdf, pdf, sf) tuple, or an "
    "object with such methods"
)
# Below this many times the precision, 1 − cdf is wrong by over one part in a thousand.
_SMALLEST_COMPLEMENT = 500
# `_are_consistent` looks only for mistakes, so its tolerances are loose. They are empirical.
_SUM_TOLERANCE, _SLOPE_TOLERANCE = 1e-3, 0.1
# In a tail of less than this probability, the derivative of a cdf can be inaccurate.
_FAR_TAIL = 1e-4
# The share of the nearer tail that a secant of the cdf spans on each side.
_SECANT_SHARE = 0.02
_IN_A_GAP = EagerWarningText(
    "`x` lies where the fitted samples have a gap, so the result rests on a smooth curve across "
    "that gap, and may be poor. Fit each cluster's rows apart, or take a point among the samples"
)


class LawValues(NamedTuple):
    """The probabilities below and above a point, and the logarithm of the density there."""

    cdf: jax.Array
    sf: jax.Array
    logpdf: jax.Array


@pytree
class Marginal:
    """A continuous law on the real line with its parameters, as `marginal` returns it."""

    functions: ByIdentity = static()  # cdf, sf, pdf and logpdf; None for those that are missing
    from_jax: bool = static()  # Also true of SciPy's and fitted laws: none is the user's own code.
    args: tuple[Parameter, ...]
    kwargs: dict[str, Parameter]

    @property
    def _is_user_code(self) -> bool:
        return not self.from_jax

    @property
    def _owner(self) -> Any:
        """The object whose methods the functions are, if there is one."""
        return getattr(self.functions.items[0], "__self__", None)

    def _evaluate(self, x: jax.Array) -> tuple[LawValues, Checks]:
        cdf, sf, pdf, logpdf = (fn and self._bind(fn) for fn in self.functions.items)
        below = cdf(x)
        if isinstance(self._owner, DensityLaw):
            below, above = self._owner.refined_tails(x, below)
        else:
            above = sf(x) if sf else 1 - below
        at = LawValues(below, above, logpdf(x) if logpdf else jnp.log(pdf(x)))
        has_tails = (below > 0) & (above > 0 if sf else above >= 0)
        smallest = _SMALLEST_COMPLEMENT * jnp.finfo(x.dtype).eps
        is_resolved = jnp.array(True) if sf else above > smallest
        is_consistent = jnp.array(True) if self.from_jax else _are_consistent(cdf, x, at)
        checks = {
            "`x` is outside the support of its marginal, or so far in a tail that its probability "
            "is lost to rounding": jnp.isfinite(at.logpdf) & has_tails,
            "`x` is at the upper end of its marginal, where 1 − cdf is lost to rounding. Give the "
            "marginal a survival function, as (cdf, pdf, sf), or use float64": is_resolved,
            "A marginal's functions disagree: pdf must be the derivative of cdf, and sf must be "
            "1 − cdf. Check their parameters and their order, (cdf, pdf, sf)": is_consistent,
        }
        if self.from_jax and hasattr(self._owner, "has_data"):
            checks[_IN_A_GAP] = self._bind(self._owner.has_data)(x) > 0
        return at, Checks(checks)

    def _quantile(self, score: jax.Array) -> jax.Array:
        """The value with this normal score: from the law's own function, or else by bisection."""
        if self.from_jax and hasattr(self._owner, "quantile"):
            return self._bind(self._owner.quantile)(score)
        cdf, sf = (fn and self._bind(fn) for fn in self.functions.items[:2])
        tail = special.ndtr(-jnp.abs(score))

        def is_too_low(x: jax.Array) -> jax.Array:
            excess = jnp.where(score < 0, cdf(x) - tail, tail - (sf(x) if sf else 1 - cdf(x)))
            return jnp.where(jnp.isnan(excess), x <= 0, excess < 0)

        return _bisect(is_too_low, score.dtype)

    def _bind(self, fn: Function) -> ArrayMap:
        def bound(x: jax.Array) -> jax.Array:
            value = jnp.asarray(fn(x, *self.args, **self.kwargs))
            if value.shape != ():
                raise ValueError(
                    f"A marginal must map a scalar to a scalar, but it returned shape "
                    f"{value.shape}. Pass vectors of parameters through `dependence.marginal`."
                )
            return value.astype(x.dtype)

        return bound


def marginal(distribution: Any, /, *args: ArrayLike, **kwargs: ArrayLike) -> Marginal:
    """A marginal law with its parameters, for `gaussian_copula` and `clayton`.

    The law's functions are called as `cdf(x, *args, **kwargs)` on one scalar at a time. Those of
    `scipy.stats` run on the host; others must be written in JAX. Both tails are kept accurate for
    the laws of `jax.scipy.stats`. For SciPy's and those with `log_prob`, a small tail is the
    integral of the density, if the law's own value confirms it. Other laws need a survival function
    `sf` to go beyond 1 − cdf = 6e-5 in float32.

    Args:
        distribution: A continuous law or family of `scipy.stats`; a module of `jax.scipy.stats`; a
            tuple (cdf, pdf) or (cdf, pdf, sf); or an object with `cdf`, one of `pdf`, `logpdf` and
            `log_prob`, and optionally `sf`.
        *args: Parameters of the law, which may be traced. They are scalars or, if this marginal
            stands for all d variables, vectors of length d. A frozen law takes none.
        **kwargs: The same, by name.

    Example:
        >>> import numpy as np
        >>> from jax.scipy import stats
        >>> from lpjax import dependence
        >>> laws = dependence.marginal(stats.expon, scale=[1.0, 4.0])
        >>> model = dependence.gaussian_copula([[1.0, 0.5], [0.5, 1.0]], laws)
        >>> print(np.array2string(model.jacobian([1.0, 4.0]), precision=3))
        [[1.    0.125]
         [2.    1.   ]]
    """
    from_jax = isinstance(distribution, ModuleType) and distribution.__name__.startswith("jax.")
    functions = _functions(distribution)
    positional = tuple(as_parameter(value, "args") for value in args)
    by_name = {name: as_parameter(value, name) for name, value in kwargs.items()}
    owner = getattr(functions[0], "__self__", None)
    if isinstance(owner, SciPyLaw | DensityLaw):
        owner.check(positional, by_name)
    is_library = from_jax or isinstance(owner, SciPyLaw)
    return Marginal(ByIdentity(*functions), is_library, positional, by_name)


@pytree
class Marginals:
    """The marginals of all variables: one law with scalar parameters, or stacks of laws."""

    laws: Marginal | tuple[Stack, ...]

    def evaluate(self, x: jax.Array) -> tuple[LawValues, Checks]:
        try:
            return self._each(Marginal._evaluate, x)
        except TypeError as error:
            raise TypeError(
                "A marginal could not be evaluated. Its functions must be written in JAX, and "
                "it must have all its parameters, as in "
                f"`dependence.marginal(stats.gamma, 2.0)`. The cause: {error}"
            ) from error

    def quantiles(self, scores: jax.Array) -> jax.Array:
        """The values that have these normal scores, of shape (n, d)."""
        return jax.vmap(functools.partial(self._each, Marginal._quantile))(scores)

    def _each(self, fn: Function, x: jax.Array) -> PyTree:
        """`fn(law, entry)` for each entry of x and its law."""
        if isinstance(self.laws, Marginal):
            return jax.vmap(fn, (None, 0))(self.laws, x)
        parts = [group.map(fn, x) for group in self.laws]
        order = jnp.argsort(jnp.concatenate([group.indices for group in self.laws]))
        return jax.tree.map(lambda *pieces: jnp.concatenate(pieces)[order], *parts)


def stated_count(marginals: Any) -> int | None:
    """The number of variables that `marginals` implies, if it implies one."""
    if _is_list(marginals):
        return len(marginals)
    if isinstance(marginals, Marginal):
        return next((len(leaf) for leaf in jax.tree.leaves(marginals) if leaf.ndim), None)
    return None


def as_marginals(marginals: Any, d: int | None) -> Marginals:
    """Reads the `marginals` argument of a copula: one law for all d variables, or one for each."""
    if not _is_list(marginals):
        law = _as_marginal(marginals, "marginals", shapes=((), (d,)))
        if d is None or stated_count(law) is None:
            return Marginals(law)
        per_variable = jax.tree.map(lambda p: p.__array_namespace__().broadcast_to(p, (d,)), law)
        return Marginals((Stack(per_variable, np.arange(d, dtype=np.int32), shared=False),))
    if len(marginals) != d or not marginals:
        raise ValueError(
            f"`marginals` has {len(marginals)} entries for {d} variables. Give one for each, or a "
            "single marginal, not in a list, for all."
        )
    laws = [_as_marginal(m, f"marginals[{i}]", shapes=((),)) for i, m in enumerate(marginals)]
    return Marginals(stack(laws, list(np.arange(len(laws))[:, None])))


def _bisect(is_too_low: ArrayMap, dtype: np.dtype) -> jax.Array:
    """The smallest float that is not too low, among those whose squares are finite.

    Positive floats are ordered as their bits are, so bisecting those finds one bit in each round.
    """
    info = jnp.finfo(dtype)

    def as_float(bits: jax.Array) -> jax.Array:
        size = jax.lax.bitcast_convert_type(jnp.abs(bits), dtype)
        return jnp.where(bits < 0, -size, size)

    def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = ends
        middle = (low >> 1) + (high >> 1) + (low & high & 1)  # Their sum could overflow.
        go_up = is_too_low(as_float(middle))
        return jnp.where(go_up, middle, low), jnp.where(go_up, high, middle)

    largest = jnp.sqrt(jnp.asarray(info.max, dtype))
    end = jax.lax.bitcast_convert_type(largest, f"int{info.bits}")
    return as_float(jax.lax.fori_loop(0, info.bits, halve, (-end, end))[1])


def _are_consistent(cdf: ArrayMap, x: jax.Array, at: LawValues) -> jax.Array:
    """A coarse test that catches swapped functions and forgotten parameters."""
    ok = jnp.abs(at.cdf + at.sf - 1) < _SUM_TOLERANCE
    try:
        _, slope = jax.jvp(cdf, (x,), (jnp.ones_like(x),))
    except (NotImplementedError, ValueError):  # a callback, say, which has no derivative
        return ok
    tail = jnp.minimum(at.cdf, at.sf)
    # A cdf written with `sign` or `abs` has no derivative at its centre, but it has a secant.
    h = _SECANT_SHARE * tail * jnp.exp(-at.logpdf)
    slopes = jnp.stack([slope, (cdf(x + h) - cdf(x - h)) / (2 * h)])
    agrees = jnp.abs(slopes * jnp.exp(-at.logpdf) - 1) < _SLOPE_TOLERANCE
    return ok & ((tail < _FAR_TAIL) | agrees.any())


def _is_functions(value: Any) -> bool:
    return (
        isinstance(value, tuple | list)
        and len(value) in (2, 3)
        and all(callable(fn) and not hasattr(fn, "cdf") for fn in value)
    )


def _is_list(value: Any) -> bool:
    return isinstance(value, tuple | list) and not _is_functions(value)


def _functions(distribution: Any, name: str = "distribution") -> tuple[Function | None, ...]:
    """The cdf, sf, pdf and logpdf of a law, with None for those that it lacks."""
    if _is_functions(distribution):
        cdf, pdf, sf = (*distribution, None)[:3]
        return cdf, sf, pdf, None
    law = adapted(distribution)
    cdf, sf, pdf, logpdf = (getattr(law, n, None) for n in ("cdf", "sf", "pdf", "logpdf"))
    if isinstance(distribution, ModuleType):
        cdf, sf = TAILS.get(distribution, (cdf, sf))
    if cdf is None or (pdf is None and logpdf is None):
        raise TypeError(
            f"`{name}` must be a continuous law with a cdf and a pdf, but it is {distribution!r}. "
            f"Use {_SPELLINGS}."
        )
    return cdf, sf, pdf, logpdf


def _as_marginal(value: Any, name: str, shapes: tuple[tuple, ...]) -> Marginal:
    if not isinstance(value, Marginal):
        _functions(value, name)  # so that an error names the copula's argument
        try:
            return marginal(value)
        except (TypeError, ValueError) as error:
            raise type(error)(f"`{name}` cannot be used. {error}") from None
    for leaf in jax.tree.leaves(value):
        if leaf.shape not in shapes:
            raise ValueError(
                f"The parameters of `{name}` must have shape {' or '.join(map(str, shapes))}, but "
                f"one has shape {leaf.shape}."
            )
    if value.from_jax and value._owner is None:
        _check_signs(value, name)
    return value


def _check_signs(law: Marginal, name: str) -> None:
    """`jax.scipy.stats` checks nothing, and with a negative scale some of its laws are mirrored."""
    cdf = law.functions.items[0]
    any_sign = {"x", "loc", "a", "b"} if cdf is TAILS[stats.truncnorm][0] else {"x", "loc"}
    with contextlib.suppress(TypeError):  # Missing parameters are reported on evaluation.
        given = inspect.signature(cdf).bind(0, *law.args, **law.kwargs).arguments
        for parameter in given.keys() - any_sign:
            if known_true(given[parameter] <= 0):
                warn(
                    f"`{parameter}` of `{name}` is {given[parameter]}, so the law is mirrored or "
                    "has no support. Pass a positive value."
                )
