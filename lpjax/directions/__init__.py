"""The directions along which f is probed. Every kind has E[V Vᵀ] = I."""

from lpjax._base.layout import Layout
from lpjax.directions._coordinates import coordinates
from lpjax.directions._laws import ball, independent, signs, sphere
from lpjax.directions._low_rank import low_rank
from lpjax.directions._protocol import Design, Directions, Request
from lpjax.directions._sampled import from_sampler
from lpjax.directions._structured import structured

__all__ = [
    "Design",
    "Directions",
    "Layout",
    "Request",
    "ball",
    "coordinates",
    "from_sampler",
    "independent",
    "low_rank",
    "signs",
    "sphere",
    "structured",
]
