"""Pickles name the module that held a class or function, so a released module's name must last."""

import importlib
import sys

_NEW_FOLDERS = {
    "_base": ["layout"],
    "_host": ["blackbox"],
    "_estimator": ["options", "status", "stencil"],
    "_fronts": ["dependent_grad", "differentiable", "estimate", "grad", "transform"],
}

for folder, names in _NEW_FOLDERS.items():
    for name in names:
        sys.modules[f"lpjax._{name}"] = importlib.import_module(f"lpjax.{folder}.{name}")
sys.modules["lpjax._fronts.indices"] = importlib.import_module("lpjax._fronts.sensitivity.result")
