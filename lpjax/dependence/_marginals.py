"""The one-dimensional laws of a copula's variables."""

import contextlib
import functools
import inspect
from collections import OrderedDict
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

from lpjax._base.checks import known_true
from lpjax._base.pytrees import pytree, static
from lpjax.dependence._foreign import DensityLaw, SciPyLaw, adapted
from lpjax.dependence._model import Checks
from lpjax.dependence._parameters import ByIdentity, Parameter, real_array, widen
from lpjax.dependence._stack import Stack, stack
from lpjax.dependence._tails import TAILS

_SPELLINGS = (
    "a law of `scipy.stats` or numpyro, a module of `jax.scipy.stats`, "
    "`dependence.marginal(module, *parameters)`, a (cdf, pdf) or (cdf, pdf, sf) tuple, or an "
    "object with such methods"
)


class Location(NamedTuple):
    """Where a value lies in its marginal law."""

    below: jax.Array
    above: jax.Array
    log_density: jax.Array


@pytree
class Marginal:
    """A continuous law on the real line with its parameters, as `marginal` returns it."""

    functions: ByIdentity = static()  # cdf, sf, pdf and logpdf; None for those that are missing
    from_jax: bool = static()  # or as trustworthy: not the user's own code
    args: tuple[Parameter, ...]
    kwargs: dict[str, Parameter]

    def _locate(self, x: jax.Array) -> tuple[Location, Checks]:
        cdf, sf, pdf, logpdf = (fn and self._bind(fn) for fn in self.functions.items)
        below = cdf(x)
        if isinstance(law := getattr(self.functions.items[0], "__self__", None), DensityLaw):
            below, above = law.mended(x, below)
        else:
            above = sf(x) if sf else 1 - below
        log_density = logpdf(x) if logpdf else jnp.log(pdf(x))
        # Without `sf`, stop where the rounding of 1 − cdf would reach one part in a thousand.
        is_resolved = jnp.array(True) if sf else above > 500 * jnp.finfo(x.dtype).eps
        has_tails = (below > 0) & (above > 0 if sf else above >= 0)
        checks = {
            "`x` is outside the support of its marginal, or so far in a tail that its probability "
            "is lost to rounding": jnp.isfinite(log_density) & has_tails,
            "`x` is at the upper end of its marginal, where 1 − cdf is lost to rounding. Give the "
            "marginal a survival function, as (cdf, pdf, sf), or use float64": is_resolved,
            "A marginal's functions disagree: pdf must be the derivative of cdf, and sf must be "
            "1 − cdf. Check their parameters and their order, (cdf, pdf, sf)": jnp.array(True)
            if self.from_jax
            else _agree(cdf, x, Location(below, above, log_density)),
        }
        return Location(below, above, log_density), checks

    def _quantile(self, score: jax.Array) -> jax.Array:
        """The value with this normal score: from the law if it can say, else by bisection."""
        cdf, sf, *_ = self.functions.items
        if (
            own := getattr(getattr(cdf, "__self__", None), "quantile", None)
            if self.from_jax
            else None
        ):
            return self._bind(own)(score)
        below, above, tail = self._bind(cdf), sf and self._bind(sf), special.ndtr(-jnp.abs(score))
        info, whole = jnp.finfo(score.dtype), jnp.int64 if score.dtype.itemsize == 8 else jnp.int32

        def value(rank: jax.Array) -> jax.Array:
            """Floats are in the order of their bits, so each round settles one bit."""
            size = jax.lax.bitcast_convert_type(jnp.abs(rank), score.dtype)
            return jnp.where(rank < 0, -size, size)

        def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = (ends[0] >> 1) + (ends[1] >> 1) + (ends[0] & ends[1] & 1)
            x = value(middle)
            excess = jnp.where(
                score < 0, below(x) - tail, tail - (above(x) if above else 1 - below(x))
            )
            low = jnp.where(jnp.isnan(excess), x <= 0, excess < 0)
            return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

        most = jax.lax.bitcast_convert_type(jnp.sqrt(jnp.asarray(info.max, score.dtype)), whole)
        return value(jax.lax.fori_loop(0, info.bits, halve, (-most, most))[1])

    def _bind(self, fn: Callable[..., Any]) -> Callable[[jax.Array], jax.Array]:
        def bound(x: jax.Array) -> jax.Array:
            value = jnp.asarray(fn(x, *self.args, **self.kwargs))
            if value.shape != ():
                raise ValueError(
                    f"A marginal must map a scalar to a scalar, but it returned shape "
                    f"{value.shape}. Pass vectors of parameters through `dependence.marginal`."
                )
            return value.astype(x.dtype)

        return bound


def marginal(distribution: Any, /, *args: Any, **kwargs: Any) -> Marginal:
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
    positional = tuple(widen(real_array(value, "args")) for value in args)
    by_name = {name: widen(real_array(value, name)) for name, value in kwargs.items()}
    if isinstance(owner := getattr(functions[0], "__self__", None), SciPyLaw | DensityLaw):
        owner.check(positional, by_name)
    return Marginal(
        ByIdentity(*functions), from_jax or isinstance(owner, SciPyLaw), positional, by_name
    )


@pytree
class Marginals:
    """The marginals of all variables: one law with scalar parameters, or stacks of laws."""

    laws: Marginal | tuple[Stack, ...]

    @property
    def has_user_code(self) -> bool:
        laws = jax.tree.leaves(self.laws, is_leaf=lambda node: isinstance(node, Marginal))
        return any(isinstance(law, Marginal) and not law.from_jax for law in laws)

    def locate(self, x: jax.Array) -> tuple[Location, Checks]:
        return self._each(_locate, x)

    def quantiles(self, scores: jax.Array) -> jax.Array:
        """(n, d) normal scores → values."""
        return jax.vmap(functools.partial(self._each, Marginal._quantile))(scores)

    def _each(self, fn: Callable[..., Any], x: jax.Array) -> Any:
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


def _locate(law: Marginal, x: jax.Array) -> tuple[Location, Checks]:
    try:
        location, checks = law._locate(x)
    except TypeError as error:
        raise TypeError(
            "A marginal could not be evaluated. Its functions must be written in JAX, and "
            "it must have all its parameters, as in "
            f"`dependence.marginal(stats.gamma, 2.0)`. The cause: {error}"
        ) from error
    return location, OrderedDict(checks)  # vmap sorts a dict


def _agree(cdf: Callable[[jax.Array], jax.Array], x: jax.Array, at: Location) -> jax.Array:
    """A coarse test that catches swapped functions and forgotten parameters."""
    ok = jnp.abs(at.below + at.above - 1) < 1e-3
    try:
        _, slope = jax.jvp(cdf, (x,), (jnp.ones_like(x),))
    except (NotImplementedError, ValueError):  # a callback, say, which has no derivative
        return ok
    # In the tails the derivative of a cdf can be less accurate than the pdf.
    in_tail = jnp.minimum(at.below, at.above) < 1e-4
    return ok & (in_tail | (jnp.abs(slope * jnp.exp(-at.log_density) - 1) < 0.1))


def _is_functions(value: Any) -> bool:
    return (
        isinstance(value, tuple | list)
        and len(value) in (2, 3)
        and all(callable(fn) and not hasattr(fn, "cdf") for fn in value)
    )


def _is_list(value: Any) -> bool:
    return isinstance(value, tuple | list) and not _is_functions(value)


def _functions(distribution: Any, name: str = "distribution") -> tuple[Any, Any, Any, Any]:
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


def _as_marginal(value: Any, name: str, shapes: tuple[Any, ...]) -> Marginal:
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
    if value.from_jax and not hasattr(cdf := value.functions.items[0], "__self__"):
        _check_signs(cdf, value, name)
    return value


def _check_signs(cdf: Callable[..., Any], law: Marginal, name: str) -> None:
    """`jax.scipy.stats` checks nothing, and with a negative scale some of its laws are mirrored."""
    with contextlib.suppress(TypeError):  # Missing parameters are reported on evaluation.
        given = inspect.signature(cdf).bind(0, *law.args, **law.kwargs).arguments
        is_cut = cdf is TAILS[stats.truncnorm][0]
        for parameter in given.keys() - {"x", "loc"} - ({"a", "b"} if is_cut else set()):
            if known_true(given[parameter] <= 0):
                raise ValueError(
                    f"`{parameter}` of `{name}` must be positive, or the law has no support, but "
                    f"it is {given[parameter]}."
                )
