"""Type aliases."""

import os
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
PathLike = str | os.PathLike[str]
StorageOptions = dict[str, Any] | None  # fsspec's, such as an endpoint and keys
