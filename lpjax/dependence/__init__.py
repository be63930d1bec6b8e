"""Models of how the inputs of a function depend on each other.

A model gives the dependent Jacobian J, with J[i, j] = ∂xᵢ/∂xⱼ, and through it the metric G = JᵀJ.
Pass one to `lpjax.dependent_grad` or `lpjax.scale_by_metric`.
"""

from lpjax.dependence._blocks import blocks, independent
from lpjax.dependence._copulas import clayton, gaussian_copula
from lpjax.dependence._dirichlet import dirichlet
from lpjax.dependence._elliptical import gaussian, student_t
from lpjax.dependence._fit import fit
from lpjax.dependence._function import from_function
from lpjax.dependence._marginals import Marginal, marginal
from lpjax.dependence._model import Model

__all__ = [
    "Marginal",
    "Model",
    "blocks",
    "clayton",
    "dirichlet",
    "fit",
    "from_function",
    "gaussian",
    "gaussian_copula",
    "independent",
    "marginal",
    "student_t",
]
