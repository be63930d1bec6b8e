"""What the shapes, dtypes and options of a call settle. It is worked out once for each set."""

import functools
from typing import NamedTuple

import numpy as np

from lpjax._base.arguments import Call
from lpjax._base.layout import Layout
from lpjax._estimator import sparse
from lpjax._estimator.options import Settings
from lpjax.directions import Directions, Request
from lpjax.directions._coordinates import SEPARATE_AXES, Axes, is_separate
from lpjax.directions._structured import Structured

# Up to here, float32 along the axes is within a digit of dense directions.
_SMALL_D = 32


class Plan(NamedTuple):
    """It holds no array, and nothing of the user's, so it can neither go stale nor keep f alive.

    Attributes:
        usual: The kind of directions, unless the user has chosen one.
        axes: The design, if it moves each input on its own. It then needs no key and no JAX.
    """

    request: Request
    usual: Directions
    axes: Axes | None


def plan_for(call: Call, settings: Settings) -> Plan:
    chosen, centred = settings.directions, len(settings.stencil) == 1 and not settings.one_point
    is_precise = call.on_host or call.dtype == np.float64 or settings.replications is not None
    # Dense directions average rounding, but let a fault in one input into every entry.
    suits_axes = (is_precise or call.layout.d <= _SMALL_D) and (
        settings.h is None or settings.is_training
    )
    along_axes = suits_axes if chosen is None else is_separate(chosen)
    return _plan(call.layout, call.dtype, settings.N, centred, along_axes, settings.sparsity)


@functools.lru_cache(256)
def _plan(
    layout: Layout,
    dtype: np.dtype,
    N: int | None,
    centred: bool,
    along_axes: bool,
    sparsity: int | None,
) -> Plan:
    request = Request(N or max(layout.d, 1) + centred, layout, dtype, centred)
    if sparsity is not None and layout.d:
        sparse.check_supported(sparsity, request)
    if along_axes and request.rank >= layout.d:
        return Plan(request, SEPARATE_AXES, Axes(request) if layout.d else None)
    return Plan(request, Structured(), None)
