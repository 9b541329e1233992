"""The scales on which values can be fitted: g in equation 1."""

from dataclasses import dataclass

import numpy as np

from soapxr._core.block import Block
from soapxr._types import Array


@dataclass(frozen=True)
class Transform:
    """The values as they are."""

    name: str | None = None
    need: str = "numbers"

    def takes(self, values: Array) -> Array:
        return np.ones(np.shape(values), bool)

    def forward(self, values: Array) -> Array:
        return values

    def allows(self, values: Array) -> Array:
        """Which values can be recorded. `takes` is about the values of curves."""
        return self.takes(values)

    def on_scale(self, block: Block) -> Block:
        """The rows as the likelihood takes them."""
        return block.with_values(self.forward(block.value))

    def check(self, values: Array) -> None:
        """Raises an error for values that must not be excluded quietly."""

    def back(self, curve: Array, derivative: int = 0) -> Array:
        """The inverse of `forward`, or a derivative of that inverse."""
        return np.full_like(curve, derivative == 1) if derivative else curve


class _Log(Transform):
    def takes(self, values: Array) -> Array:
        return values > 0

    def forward(self, values: Array) -> Array:
        return np.asarray(np.log(values))

    def back(self, curve: Array, derivative: int = 0) -> Array:
        return np.asarray(np.exp(np.minimum(curve, 700)))


class _SquareRoot(Transform):
    def takes(self, values: Array) -> Array:
        return values >= 0

    def forward(self, values: Array) -> Array:
        return np.asarray(np.sqrt(values))

    def back(self, curve: Array, derivative: int = 0) -> Array:
        root = np.maximum(curve, 0)
        return np.asarray((root**2, 2 * root, 2 * np.sign(root), 0 * root)[min(derivative, 3)])


NO_TRANSFORM = Transform()
TRANSFORMS = {
    None: NO_TRANSFORM,
    "sqrt": _SquareRoot("sqrt", "values that are not negative"),
    "log": _Log("log", "values above zero"),
}
