"""Where an estimate's own arithmetic runs.

That of a blackbox always runs in NumPy: at once, or in one callback if the call is traced. So does
that of a JAX function outside `jit`, wherever this spares a compilation.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax

from lpjax._base import containers
from lpjax._base.arguments import Call
from lpjax._base.checks import is_seed, is_traced, typed_key
from lpjax._base.flat_call import FlatCall
from lpjax._base.namespace import is_on_one_device, no_float_warnings, on_cpu
from lpjax._base.packing import with_small_leaves_joined
from lpjax._base.reporting import warn
from lpjax._base.types import Key, PyTree
from lpjax._estimator import pipeline
from lpjax._estimator.options import Settings
from lpjax._estimator.pipeline import Job
from lpjax._estimator.plan import plan_for
from lpjax._host import callback
from lpjax.directions._on_host import HostDesign

Result = TypeVar("Result")

# With more inputs, a JAX function's points are better formed by compiled code, beside f.
_LARGEST_D = 2**14
# From here, merely forming the points of a full gradient takes about a minute.
_SLOW_D = 2**18


@no_float_warnings
def run(
    estimate: Callable[..., Result],
    call: Call,
    settings: Settings,
    key: Key | None,
    *operands: PyTree,
) -> Result:
    """`estimate(job, *operands)`, under the terms of `along_given_lines`."""
    request, _, axes = plan_for(call, settings)
    if settings.N is None and call.layout.d > _SLOW_D:
        warn(
            f"Without `N`, each gradient in {call.layout.d:,} dimensions takes "
            f"{request.N * len(settings.stencil):,} evaluations of f. Pass a small `N`, e.g. "
            f"`N=8`, for a random estimate; or `N={request.N}` if this is meant."
        )
    if axes is None and not call.on_host:  # Its directions stay in JAX, beside f.
        return _with_directions(estimate, call, settings, key, *operands)
    is_known, design = _is_known(call, settings, key, *operands), None
    if axes is None:
        design = drawn_for_host(call, settings, key, is_known=is_known)
    elif key is not None and not is_seed(key):
        typed_key(key)  # It goes unused, but a mistake in it should not wait for other options.
    estimate = functools.partial(_with_directions, estimate)
    return _placed(estimate, is_known, call, settings, design, *operands)


@no_float_warnings
def along_given_lines(
    estimate: Callable[..., Result], call: Call, settings: Settings, *operands: PyTree
) -> Result:
    """`estimate(call, settings, *operands)`, for one that draws no directions.

    It may run in a callback. So it must close over no traced value, read its operands through
    `call.array`, and return its arrays through `call.for_caller`.
    """
    return _placed(estimate, _is_known(call, settings, *operands), call, settings, *operands)


def drawn_for_host(
    call: Call, settings: Settings, key: Key | None, *, is_known: bool
) -> HostDesign:
    with on_cpu(x64=jax.enable_x64.value or call.returns_numpy):
        if isinstance(key, jax.Array) and not is_traced(key) and key.committed:
            key = jax.device_put(key, jax.default_device.value)
        return HostDesign.of(pipeline.draw(call, settings, key), may_redraw=is_known)


def _with_directions(
    estimate: Callable[..., Result],
    call: Call,
    settings: Settings,
    source: HostDesign | Key | None,
    *operands: PyTree,
) -> Result:
    if isinstance(source, HostDesign):
        return estimate(Job.of(call, settings, source.for_call(call)), *operands)
    # In half precision the default step follows the scale of each leaf.
    if not call.x_in_numpy and settings.ignores_leaves and all(a.itemsize > 2 for a in call.dtypes):
        call = with_small_leaves_joined(call)
    job = Job.of(call, settings, pipeline.draw(call, settings, source))
    is_half = any(dtype.itemsize == 2 for dtype in call.dtypes)
    return estimate(job.thinned(source) if is_half else job, *operands)


def _is_known(call: Call, *operands: PyTree) -> bool:
    return not callback.is_needed(call.leaves, call.others, *operands)


def _placed(
    estimate: Callable[..., Result], is_known: bool, call: Call, settings: Settings, *rest: PyTree
) -> Result:
    if is_known and (call.on_host or _suits_numpy(call, settings)):
        return estimate(FlatCall(call), settings, *rest)
    if not call.on_host:
        return estimate(call, settings, *rest)
    inputs = (call.leaves, list(call.others.values())), settings, *rest
    twin, tracers = call.with_ones_for_tracers()
    result = callback.in_one_callback(functools.partial(_on_batch, estimate, twin), inputs)
    # A dataclass in the result keeps those attributes of x that are not differentiated.
    return containers.mapped(lambda leaf: tracers.get(id(leaf), leaf), result)


@no_float_warnings
def _on_batch(estimate: Callable[..., Result], call: Call, inputs: PyTree, members: int) -> Result:
    return estimate(FlatCall(call, members, inputs[0]), *inputs[1:])


def _suits_numpy(call: Call, settings: Settings) -> bool:
    return 0 < call.layout.d <= _LARGEST_D and settings.mesh is None and is_on_one_device(call.x)
