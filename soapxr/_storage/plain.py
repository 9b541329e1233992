"""Numbers and arrays as JSON."""

import math
from typing import Any

import numpy as np


def plain(thing: Any) -> Any:
    """Infinities and NaN become text, which `float` reads back; JSON has no numbers for them."""
    if isinstance(thing, dict):
        return {name: plain(part) for name, part in thing.items()}
    if isinstance(thing, np.ndarray | np.generic):
        return plain(thing.tolist())
    if isinstance(thing, list | tuple):
        return [plain(part) for part in thing]
    return str(thing) if isinstance(thing, float) and not math.isfinite(thing) else thing
