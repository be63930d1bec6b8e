"""Gradients from function values alone, for JAX."""

from lpjax import dependence, directions, random, theory
from lpjax._blackbox import blackbox
from lpjax._dependent_grad import dependent_grad, scale_by_metric
from lpjax._differentiable import differentiable
from lpjax._estimate import Estimate, lp_estimate
from lpjax._grad import lp_grad, lp_jacobian, lp_value_and_grad
from lpjax._options import Options
from lpjax._status import Status
from lpjax._stencil import Stencil, stencil
from lpjax._transform import LpState, lp_transform

__all__ = [
    "Estimate",
    "LpState",
    "Options",
    "Status",
    "Stencil",
    "blackbox",
    "dependence",
    "dependent_grad",
    "differentiable",
    "directions",
    "lp_estimate",
    "lp_grad",
    "lp_jacobian",
    "lp_transform",
    "lp_value_and_grad",
    "random",
    "scale_by_metric",
    "stencil",
    "theory",
]
