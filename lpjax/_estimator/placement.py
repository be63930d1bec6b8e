"""Where an estimate's own arithmetic runs: on NumPy wherever that spares a compilation."""

from collections.abc import Callable
from typing import TypeVar

from lpjax._base import containers, loops
from lpjax._base.arguments import Call
from lpjax._base.checks import is_seed, is_traced, typed_key
from lpjax._base.namespace import is_on_one_cpu
from lpjax._base.types import Key, PyTree
from lpjax._estimator import pipeline
from lpjax._estimator.options import Settings
from lpjax._host import callback

Result = TypeVar("Result")

# With more inputs, a JAX function's points are better formed by compiled code, beside f.
_LARGEST_D = 2**14


def run(
    estimate: Callable[..., Result],
    call: Call,
    settings: Settings,
    key: Key | None,
    *operands: PyTree,
) -> Result:
    """`estimate(call, settings, key, *operands)`.

    Random and dense directions are drawn by JAX, so an estimate that uses them stays there.
    """
    if not pipeline.has_separate_axes(call, settings):
        return estimate(call, settings, key, *operands)
    if key is not None and not is_seed(key):
        typed_key(key)  # It goes unused, but a mistake in it should not wait for other options.
    return along_given_lines(estimate, call, settings, None, *operands)


def along_given_lines(
    estimate: Callable[..., Result], call: Call, settings: Settings, *operands: PyTree
) -> Result:
    """`estimate(call, settings, *operands)`, for one that draws no directions.

    It runs on NumPy if nothing is traced, and a traced blackbox runs it in one callback. So it must
    close over no traced value, and return its arrays through `call.for_caller`.
    """
    inputs = call.leaves, list(call.others.values()), settings, operands
    if call.returns_numpy:  # The front has seen that nothing else is traced.
        is_known = not is_traced((settings, operands))
    else:
        is_known = not (loops.is_staging() or is_traced(containers.leaves(inputs)))
    if is_known and (call.on_host or _suits_numpy(call, settings)):
        return estimate(call.with_x_in_numpy(), settings, *operands)
    if not call.on_host:
        return estimate(call, settings, *operands)

    def on_batch(inputs: PyTree, members: int) -> Result:
        leaves, others, settings, operands = inputs
        return estimate(call.for_batch(leaves, others, members), settings, *operands)

    return callback.in_one_callback(on_batch, inputs)


def _suits_numpy(call: Call, settings: Settings) -> bool:
    return call.layout.d <= _LARGEST_D and settings.mesh is None and is_on_one_cpu(call.x)
