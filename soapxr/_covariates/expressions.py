"""The arithmetic in a formula. It is interpreted here, and never given to Python to run.

Text may come from a user or from a stored model, so every use goes through `parsed`.
"""

import ast
import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from soapxr._errors import SoapError, listing
from soapxr._types import Array

LONGEST, DEEPEST = 500, 40
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": np.positive,
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
}
OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
QUOTED = re.compile(r"`([^`]*)`")


class Expression(NamedTuple):
    """A function of its parts; or without one, the name of a column, or a number."""

    function: Callable[..., Any] | None
    parts: tuple[Any, ...]

    @property
    def names(self) -> tuple[str, ...]:
        if self.function is None:
            return tuple(part for part in self.parts if isinstance(part, str))
        return tuple(dict.fromkeys(name for part in self.parts for name in part.names))

    def value(self, columns: Mapping[str, Array]) -> Any:
        """Not finite where it is undefined."""
        if self.function is None:
            return columns[self.parts[0]] if self.names else self.parts[0]
        parts = [part.value(columns) for part in self.parts]
        with np.errstate(all="ignore"):  # The zeros keep a comparison with NaN undefined.
            return self.function(*parts) + sum(0.0 * part for part in parts)


def syntax_of(text: str) -> ast.expr:
    """Names in backticks become plain ones."""
    quoted = QUOTED.findall(text)
    places = iter(range(len(quoted)))
    if "^" in (plain := QUOTED.sub(lambda _: f" _quoted_{next(places)} ", text)):
        raise SoapError(f"In the formula, {text} has ^. Write a power as **.")
    try:
        if len(text) > LONGEST:
            raise ValueError(text)
        tree = ast.parse(plain.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise SoapError(f"In the formula, {text:.80} cannot be read.") from None
    names = {f"_quoted_{k}": name for k, name in enumerate(quoted)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


@lru_cache(maxsize=256)
def parsed(text: str) -> Expression:
    def read(node: ast.expr, depth: int) -> Expression:
        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e300:
                return Expression(None, (np.float64(number),))
            case ast.Constant(value=str()):
                raise SoapError(
                    f"In the formula, {text:.80} has text in it. Only numbers can be compared, so "
                    "name a covariate with levels alone, or compute the comparison as a column."
                )
            case ast.Name() | ast.Attribute() if name := dotted(node):
                return Expression(None, (name,))
            case ast.UnaryOp(op=operator, operand=part):
                function, parts = OPERATORS.get(type(operator)), [part]
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
                function, parts = OPERATORS.get(type(sign)), [left, right]
            case ast.Call(called, [part], []):
                name = dotted(called).removeprefix("np.")
                function, parts = FUNCTIONS.get(name), [part]  # type: ignore[assignment]
            case _:
                function = None
        if function is None or depth > DEEPEST:
            raise SoapError(
                f"In the formula, {text:.80} is not allowed. A term may use names, numbers, "
                f"arithmetic, comparisons and the functions {listing(FUNCTIONS)}. C(), bs(), cr(), "
                "poly(), const() and within() cannot be inside another function."
            )
        return Expression(function, tuple(read(part, depth + 1) for part in parts))

    return read(syntax_of(text), 0)


def dotted(node: ast.expr) -> str:
    """A column's name, which in R often has dots; empty for anything else."""
    if isinstance(node, ast.Attribute):
        return (start := dotted(node.value)) and f"{start}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""
