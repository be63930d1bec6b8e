"""Whether the answer at a searched step can be trusted, and if not, why."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpjax._base.judging import judging
from lpjax._steps.protocol import Findings

# The likely error, as a share of an entry, that earns a warning: 1% is then 2.5 standard errors.
TOLERATED = 0.004
# An entry below this share of the largest may be a true zero, whose relative error means nothing.
_NEGLIGIBLE = 0.03

# The position of a cause is its code. Each has its status and its advice.
CAUSES = {
    "ok": "",
    "noisy": "f is too noisy or too coarsely rounded there. Average it, or compute it more finely",
    "not smooth": "f has a kink, a jump or very fine detail there. Pass an `h` to smooth over it",
    "all differences zero": "f is constant there, but not further away. Pass a longer `h`",
    "non-finite": "f is NaN or infinite at x or right beside it. At a domain's edge, pass `bounds`",
}


def code(cause: str) -> np.int32:
    return np.int32(list(CAUSES).index(cause))


def scale_of(jacobian: jax.Array, units: jax.Array, by_row: Any = True) -> jax.Array:
    """What the error in each entry of an (axis, output) array is compared with."""
    size = jnp.nan_to_num(jnp.abs(jacobian), posinf=0)
    # Large in the user's units, and also in those of x: either could hide a bad scale.
    row = jnp.minimum(
        jnp.max(size, 0)[None], jnp.max(size * units[:, None], 0)[None] / units[:, None]
    )
    column = jnp.max(size, axis=1, keepdims=True)
    return jnp.maximum(size, _NEGLIGIBLE * jnp.maximum(jnp.where(by_row, row, 0), column))


@judging()
def judge(findings: Findings, jacobian: jax.Array, units: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The error of each searched entry, and the code of each axis's trouble.

    The stencil has been evaluated at new points, so its distance from the search's own slope
    is an independent test of both.
    """
    miss = jnp.abs(jacobian - findings.slope) - 3 * findings.slope_error
    error = jnp.where(findings.searched[:, None], jnp.maximum(findings.error, miss / 2), 0)
    # Noise that other axes lack may be fine detail, under which a large entry could hide.
    shared = findings.noise <= 100 * jnp.min(findings.noise, axis=0)[None]
    scale = scale_of(jacobian, units, shared)
    allowed = jnp.maximum(TOLERATED * scale, findings.harmless)
    inaccurate = jnp.any(error > allowed, axis=1)
    noisy = findings.noisy & ~jnp.any(miss > jnp.maximum(8 * findings.error, allowed), axis=1)
    codes = jnp.where(inaccurate, jnp.where(noisy, code("noisy"), code("not smooth")), code("ok"))
    # Where other axes show that f is rounded, a flat one may be a single step of a staircase.
    is_rounded = jnp.any((findings.noise > 0) & ~findings.stepped[:, None])
    codes = jnp.where(findings.stepped & is_rounded, code("noisy"), codes)
    stepped = findings.stepped & jnp.all(jacobian == 0)
    codes = jnp.where(stepped, code("all differences zero"), codes)
    # An output that is not finite at x shows as NaN, and says nothing of the others.
    failed = jnp.any(~jnp.isfinite(jacobian) & ~findings.undefined[None], axis=1)
    return error, jnp.where(failed | jnp.all(findings.undefined), code("non-finite"), codes)


def explain(names: Callable[[int], str], codes: np.ndarray) -> str:
    sentences = []
    for number, (cause, advice) in enumerate(CAUSES.items()):
        if number and len(axes := np.flatnonzero(codes == number)):
            more = f" and {len(axes) - 5} more" if len(axes) > 5 else ""
            listed = ", ".join(map(names, axes[:5].tolist())) + more
            sentences.append(f"The derivative in {listed} is unreliable ({cause}): {advice}.")
    return " ".join(sentences)
