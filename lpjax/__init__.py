"""Gradients from function values alone, for JAX."""

from lpjax import _moved as _moved
from lpjax import dependence, directions, random, theory
from lpjax._base.status import Status
from lpjax._check_grads import GradCheck, check_grads
from lpjax._estimator.options import Options
from lpjax._evaluation.stencil import Stencil, stencil
from lpjax._fronts.dependent_grad import dependent_grad, scale_by_metric
from lpjax._fronts.differentiable import differentiable
from lpjax._fronts.estimate import Estimate, lp_estimate
from lpjax._fronts.fallbacks import fallbacks
from lpjax._fronts.grad import lp_grad, lp_jacobian, lp_value_and_grad
from lpjax._fronts.hessian import HessianEstimate, lp_hessian, lp_hessian_estimate
from lpjax._fronts.jvp import lp_jvp
from lpjax._fronts.links import keep_inside, scale_by_size
from lpjax._fronts.transform import LpState, LpStatusState, lp_transform
from lpjax._host.blackbox import blackbox
from lpjax._sensitivity import Sensitivity, sensitivity

__all__ = [
    "Estimate",
    "GradCheck",
    "HessianEstimate",
    "LpState",
    "LpStatusState",
    "Options",
    "Sensitivity",
    "Status",
    "Stencil",
    "blackbox",
    "check_grads",
    "dependence",
    "dependent_grad",
    "differentiable",
    "directions",
    "fallbacks",
    "keep_inside",
    "lp_estimate",
    "lp_grad",
    "lp_hessian",
    "lp_hessian_estimate",
    "lp_jacobian",
    "lp_jvp",
    "lp_transform",
    "lp_value_and_grad",
    "random",
    "scale_by_metric",
    "scale_by_size",
    "sensitivity",
    "stencil",
    "theory",
]
