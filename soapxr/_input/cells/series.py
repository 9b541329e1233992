"""Questions about a column that pandas would answer by building another."""

import numpy as np
import pandas as pd

from soapxr._types import Array


def gaps(cells: pd.Series) -> Array:
    """Which cells are empty."""
    return np.asarray(cells.array.isna())


def has_any(cells: pd.Series) -> bool:
    """Whether some cell is not empty. The first one usually settles that."""
    return not (cells.array[:1].isna().all() and gaps(cells).all())
