"""What is needed to repeat a fit."""

import platform
import sys
from functools import cache
from importlib import metadata
from typing import Any

from soapxr._cohort.timescale import TimeScale
from soapxr._estimation.options import Options
from soapxr._storage.plain import plain

PACKAGES = ("numpy", "scipy", "numba", "pandas", "xarray", "dask", "zarr")


@cache
def versions() -> dict[str, str]:
    found = {"soapxr": sys.modules["soapxr"].__version__, "Python": platform.python_version()}
    for name in PACKAGES:
        loaded = sys.modules.get(name)
        found[name] = str(loaded.__version__) if loaded else metadata.version(name)
    return found


def recorded(options: Options, scale: TimeScale) -> dict[str, Any]:
    """As JSON that `fit` takes back."""
    found = options.decisive() | {"domain": None}
    for name in ("bounds", "detection_limits"):
        limits = [end if abs(end) < float("inf") else None for end in getattr(options, name)]
        found[name] = None if limits == [None, None] else limits
    found["covariates"] = options.covariates or None
    if options.domain is not None:
        ends = scale.times(scale.numbers(options.domain))
        found["domain"] = [f"{end}{'Z' * scale.utc}" for end in ends] if scale.calendar else ends
    return dict(plain(found))
