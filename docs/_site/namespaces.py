"""Stand-in modules, so that the reference lists a method under the name by which it is called.

The classes behind `ds.soap` and `model.plot` are private, and autodoc can only import by name.
"""

import sys
from types import ModuleType

from soapxr._api.accessor import SoapAccessor
from soapxr._plots.cohort import CohortPlots
from soapxr._plots.joint import JointPlots
from soapxr._plots.model import ModelPlots

NAMESPACES = {
    "ds": ("soap", type("soap", (SoapAccessor,), {"plot": CohortPlots})),
    "model": ("plot", ModelPlots),
    "joint": ("plot", JointPlots),
}


def register() -> None:
    for name, (attribute, owner) in NAMESPACES.items():
        sys.modules[name] = module = ModuleType(name)
        setattr(module, attribute, owner)
