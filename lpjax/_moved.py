"""Pickles name the module and the class of each object, so the names in a release must last."""

import importlib
import sys

from lpjax.directions import _coordinates

# For each module, the names that it has had.
_FORMER_NAMES = {
    "_base.layout": ["_layout"],
    "_base.status": ["_status", "_estimator.status"],
    "_check_grads.report": ["_fronts.check_grads.report"],
    "_estimator.options": ["_options"],
    "_evaluation.stencil": ["_stencil", "_estimator.stencil"],
    "_fronts.dependent_grad": ["_dependent_grad"],
    "_fronts.differentiable": ["_differentiable"],
    "_fronts.estimate": ["_estimate"],
    "_fronts.grad": ["_grad"],
    "_sensitivity.result": ["_fronts.indices", "_fronts.sensitivity.result"],
    "_fronts.transform": ["_transform"],
    "_host.blackbox": ["_blackbox"],
}

for module, names in _FORMER_NAMES.items():
    for name in names:
        sys.modules[f"lpjax.{name}"] = importlib.import_module(f"lpjax.{module}")


class _Separate:
    """The class of `Estimate.directions` in 0.2.0. It opens as its successor."""

    def __new__(cls) -> _coordinates.Coordinates:  # type: ignore[misc]
        return _coordinates.SEPARATE_AXES


vars(_coordinates)["Separate"] = _Separate
