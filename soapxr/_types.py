"""Type aliases."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from numpy.typing import NDArray

if TYPE_CHECKING:
    import icechunk

Array = NDArray[Any]
PathLike = str | os.PathLike[str]
CohortStore: TypeAlias = "PathLike | icechunk.Repository"
StorageOptions = dict[str, Any] | None  # fsspec's, such as an endpoint and keys

# The choices of the public options. Checks at run time read them with `typing.get_args`.
Auto = Literal["auto"]
MissingCovariates = Literal["error", "drop"]
Adjustment = Literal["dunnett", "holm"]
Over = Literal["mean", "slope"]
Measure = Literal["difference", "ratio", "odds_ratio"]
FamilyName = Literal["normal", "binary", "ordinal", "count"]
Method = Literal["shrinkage", "least_squares"]
ComponentCount = int | Literal["auto", "aic"]
Smoothing = float | Sequence[float] | Literal["auto", "cv"]
TransformName = Literal["log", "sqrt", "auto"]
Bounds = tuple[float | None, float | None]
ScoreRule = Literal["truncated", "literal"]
Outside = Literal["clamp", "nan", "error"]
Holdout = Literal["last", "random"]
Shape = Literal["auto", "linear"]
Spread = Literal["auto", "shared", "proportional", "separate"]
Standard = Literal["meds", "omop", "fhir"]
TimeUnit = Literal["seconds", "minutes", "hours", "days", "weeks", "months", "years"]
DecimalMark = Literal[".", ","]
OnInvalid = Literal["error", "drop"]
Inexact = Literal["error", "censor", "drop", "keep"]
