"""Functions of jax.numpy, jax.nn and jax.scipy, with random arguments at varied scales."""

import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import nn
from jax.scipy import cluster, fft, integrate, linalg, ndimage, signal, special, stats


class Case(NamedTuple):
    name: str
    f: Callable[..., Any]
    args: tuple[np.ndarray, ...]


def argument(kind: str, rng: np.random.Generator, scale: float) -> np.ndarray:
    """`kind` is a letter for the domain. Those without a natural scale take `scale`."""
    vector, matrix = rng.normal(size=5), rng.normal(size=(3, 3))
    share = rng.uniform(0.02, 0.98, 5)
    kinds = {
        "r": scale * vector,
        "+": scale * np.exp(vector),
        "p": share,
        "u": 2 * share - 1,
        "1": 1 + scale * np.exp(vector),
        "k": np.exp(vector / 2) + 0.5,
        "c": scale * (vector + 1j * rng.normal(size=5)),
        "m": scale * matrix,
        "s": scale * (matrix @ matrix.T + np.eye(3)),
        "t": scale * rng.normal(size=3),
        "b": scale * rng.normal(size=(4, 6)),
    }
    return kinds[kind]


def _named(module: Any, kinds: str, names: str) -> dict[str, tuple[Callable[..., Any], str]]:
    prefix = module.__name__.removeprefix("jax.")
    return {f"{prefix}.{name}": (getattr(module, name), kinds) for name in names.split()}


def _symmetric(fn: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, *rest: fn((a + a.T) / 2, *rest)


def _log_densities(kinds: str, names: str) -> dict[str, tuple[Callable[..., Any], str]]:
    return {f"stats.{name}.logpdf": (getattr(stats, name).logpdf, kinds) for name in names.split()}


# Each function, and the kind of each argument.
FUNCTIONS: dict[str, tuple[Callable[..., Any], str]] = {
    **_named(jnp, "r", "sin cos tan sinh cosh tanh arctan arcsinh exp exp2 expm1 square sinc cbrt"),
    **_named(jnp, "r", "abs reciprocal i0 deg2rad cumsum cumprod diff sort gradient vander unwrap"),
    **_named(jnp, "r", "sum mean prod var std max min median ptp nanmean nanstd trapezoid poly"),
    **_named(jnp, "+", "log log2 log10 log1p sqrt"),
    **_named(jnp, "u", "arcsin arccos arctanh"),
    **_named(jnp, "1", "arccosh"),
    **_named(jnp, "rr", "multiply divide hypot arctan2 logaddexp logaddexp2 maximum minimum dot"),
    **_named(jnp, "rr", "outer convolve correlate polyval kron remainder"),
    **_named(jnp, "+u", "power"),
    **_named(jnp, "tt", "cross"),
    **_named(jnp, "mm", "matmul tensordot"),
    **_named(jnp, "b", "cov corrcoef"),
    **_named(jnp, "c", "angle conjugate absolute"),
    **{f"complex {name}": (getattr(jnp, name), "c") for name in ("exp", "log", "sqrt", "tanh")},
    **_named(jnp.fft, "c", "fft ifft"),
    **_named(jnp.fft, "r", "rfft"),
    **_named(jnp.linalg, "m", "det inv pinv norm svdvals cond qr"),
    **_named(jnp.linalg, "s", "cholesky eigvalsh"),
    **_named(jnp.linalg, "mt", "solve"),
    "numpy.linalg.slogdet": (lambda a: jnp.linalg.slogdet(a)[1], "m"),
    "numpy.linalg.lstsq": (lambda a, b: jnp.linalg.lstsq(a, b)[0], "mt"),
    "numpy.linalg.matrix_power": (lambda a: jnp.linalg.matrix_power(a, 3), "m"),
    "numpy.quantile": (lambda x: jnp.quantile(x, 0.3), "r"),
    "numpy.average": (lambda x, w: jnp.average(x, weights=w), "r+"),
    "numpy.interp": (lambda x, y: jnp.interp(x, jnp.linspace(0, 1, 5, dtype=x.dtype), y), "pr"),
    **_named(nn, "r", "relu relu6 leaky_relu elu celu selu gelu silu mish softplus squareplus glu"),
    **_named(nn, "r", "sigmoid log_sigmoid soft_sign hard_tanh hard_sigmoid hard_silu sparse_plus"),
    **_named(nn, "r", "softmax log_softmax logsumexp standardize sparse_sigmoid"),
    "nn.glu": (nn.glu, "b"),
    "nn.gelu, exact": (lambda x: nn.gelu(x, approximate=False), "r"),
    "nn.dot_product_attention": (
        lambda *qkv: nn.dot_product_attention(*(a[:, None] for a in qkv)),
        "bbb",
    ),
    **_named(special, "r", "erf erfc expit ndtr log_ndtr i0e i1 i1e fresnel sici"),
    **_named(special, "+", "gammaln digamma gamma entr exp1 expi spence factorial"),
    **_named(special, "p", "logit ndtri"),
    **_named(special, "u", "erfinv"),
    **_named(special, "r+", "xlogy xlog1py"),
    **_named(special, "++", "betaln beta rel_entr kl_div"),
    **_named(special, "k+", "gammainc gammaincc poch"),
    "scipy.special.polygamma": (lambda x: special.polygamma(2, x), "+"),
    "scipy.special.zeta": (lambda s, q: special.zeta(1 + s, q), "k+"),
    "scipy.special.multigammaln": (lambda x: special.multigammaln(x, 2), "1"),
    "scipy.special.betainc": (lambda x: special.betainc(2.5, 1.5, x), "p"),
    **_named(linalg, "m", "expm toeplitz"),
    "scipy.linalg.lu": (lambda a: linalg.lu(a)[1:], "m"),
    "scipy.linalg.solve_triangular": (linalg.solve_triangular, "st"),
    "scipy.linalg.cho_solve": (_symmetric(lambda a, b: linalg.solve(a, b, assume_a="pos")), "st"),
    **_named(fft, "r", "dct idct"),
    **_named(signal, "rr", "fftconvolve"),
    **_named(signal, "bm", "convolve2d"),
    **_named(signal, "r", "detrend"),
    **_named(integrate, "rr", "trapezoid"),
    "scipy.cluster.vq": (lambda a, b: cluster.vq.vq(a, b)[1], "mm"),
    "scipy.ndimage": (lambda a, u, v: ndimage.map_coordinates(a, [3 * u, 5 * v], 1), "bpp"),
    **_log_densities("rr+", "norm cauchy laplace logistic"),
    **_log_densities("+k", "gamma chi2"),
    **_log_densities("rk", "t gennorm"),
    **_log_densities("pkk", "beta"),
    **_log_densities("1k", "pareto"),
    **_log_densities("+", "expon"),
    **_log_densities("u+", "vonmises"),
    **{f"stats.{n}.cdf": (getattr(stats, n).cdf, "r") for n in ("norm", "cauchy", "laplace")},
    "stats.norm.ppf": (stats.norm.ppf, "pr+"),
    "stats.poisson.logpmf": (lambda rate: stats.poisson.logpmf(3, rate), "+"),
    "stats.sem": (stats.sem, "r"),
    "stats.gaussian_kde": (lambda data, x: stats.gaussian_kde(data).logpdf(x), "rr"),
    "stats.multivariate_normal": (
        _symmetric(lambda cov, x, mean: stats.multivariate_normal.logpdf(x, mean, cov)),
        "stt",
    ),
}


def in_other_units(case: Case, rng: np.random.Generator) -> Case:
    """Each argument and the output in a unit between about 1e-4 and 1e4.

    The units are powers of two, so that the function is the same in every precision.
    """
    *units, unit = (2.0**power for power in rng.integers(-13, 14, len(case.args) + 1).tolist())

    def f(*args: Any) -> Any:
        output = case.f(*(a / u for a, u in zip(args, units, strict=True)))
        return jax.tree.map(lambda leaf: leaf * unit, output)

    return Case(case.name, f, tuple(a * u for a, u in zip(case.args, units, strict=True)))


def cases(seed: int = 0) -> Iterator[Case]:
    """Each function once, at arguments of size 0.01 to 10; half of them also in other units."""
    for name, (f, kinds) in FUNCTIONS.items():
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        scale = 10 ** rng.uniform(-2, 1)
        case = Case(name, f, tuple(argument(kind, rng, scale) for kind in kinds))
        yield in_other_units(case, rng) if rng.random() < 0.5 else case
