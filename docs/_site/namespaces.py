"""Stand-in modules, so that the reference lists a method under the name by which it is called.

The classes behind `ds.soap` and `model.plot` are private, and autodoc can only import by name.
"""

import inspect
import sys
from types import MethodType, ModuleType

from soapxr._api.accessor import SoapAccessor
from soapxr._plots.cohort import CohortPlots
from soapxr._plots.joint import JointPlots
from soapxr._plots.model import ModelPlots
from soapxr._plots.survival import SurvivalPlots

NAMESPACES = {
    "ds.soap": SoapAccessor,
    "ds.soap.plot": CohortPlots,
    "model.plot": ModelPlots,
    "joint.plot": JointPlots,
    "survival.plot": SurvivalPlots,
}


def register() -> None:
    for name, owner in NAMESPACES.items():
        parent = name.rpartition(".")[0]
        sys.modules.setdefault(parent, ModuleType(parent))
        sys.modules[name] = module = ModuleType(name)
        for attribute, function in inspect.getmembers(owner, inspect.isfunction):
            if not attribute.startswith("_"):
                # A bound method has no `self` in its signature.
                setattr(module, attribute, MethodType(function, owner))
