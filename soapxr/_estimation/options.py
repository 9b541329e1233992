"""The options of a fit, checked once."""

from __future__ import annotations

import sys
from dataclasses import asdict, dataclass
from typing import Any, get_args

import numpy as np

from soapxr._errors import (
    LARGEST_COUNT,
    SoapError,
    check_between,
    check_choice,
    check_integer,
    check_length,
)
from soapxr._types import (
    Array,
    FamilyName,
    Method,
    MissingCovariates,
    ScoreRule,
    TransformName,
)

MOST_COMPONENTS = 15
MOST_SPLINES = 64
MOST_SMOOTHING, MOST_GRID = 1e100, 1000
STIFFEST = 1e30  # in the fit's units, far beyond what leaves only straight lines
# These change how a fit runs but not where it ends, so a checkpoint may resume under others.
_INCIDENTAL = ("progress", "persist", "block_size", "max_passes")


@dataclass(kw_only=True)
class Options:
    method: str
    n_components: int | str
    smoothing: Any
    n_basis: int | str
    domain: Any
    robust: bool
    family: str
    exposure: str | None
    transform: str | None
    bounds: Any
    detection_limits: Any
    covariates: Any
    formula: str | None
    weights: str | None
    cluster: str | None
    variance: Any
    missing_covariates: str
    seed: int
    progress: bool | None
    max_components: int
    smoothing_grid: Any
    cv_folds: int | None
    score_rule: str
    residual_correlation: bool
    sample_size: int
    tolerance: float
    max_passes: int
    persist: bool | None
    block_size: int | None

    def __post_init__(self) -> None:
        check_choice("method", self.method, get_args(Method))
        check_choice("score_rule", self.score_rule, get_args(ScoreRule))
        for name, words, low, high in [
            ("n_components", ("auto", "aic"), 1, MOST_COMPONENTS),
            ("n_basis", ("auto",), 4, MOST_SPLINES),
            ("max_components", (), 1, MOST_COMPONENTS),
            ("seed", (), 0, 2**63),
            ("sample_size", (), 10, LARGEST_COUNT),
            ("max_passes", (), 1, sys.maxsize),
            ("cv_folds", (None,), 2, LARGEST_COUNT),
            ("block_size", (None,), 1, sys.maxsize),
        ]:
            value = getattr(self, name)
            if words and (value is None or isinstance(value, str)):
                check_choice(f"{name}, unless a whole number,", value, words)
            else:
                setattr(self, name, check_integer(name, value, low, high))
        for name in ("persist", "residual_correlation", "robust"):
            if not isinstance(getattr(self, name), bool | None):
                raise SoapError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        self.tolerance = check_between("tolerance", self.tolerance, 0, 1e12)
        check_choice("transform", self.transform, (None, *get_args(TransformName)))
        self.bounds = checked_ends("bounds", self.bounds)
        self.detection_limits = checked_ends("detection_limits", self.detection_limits)
        self._check_columns()
        self._check_smoothing()
        self._check_family()
        rank, size = self.n_components, self.n_basis
        if isinstance(rank, int) and isinstance(size, int) and rank > size:
            raise SoapError(f"n_components ({rank}) cannot exceed n_basis ({size}).")

    def _check_columns(self) -> None:
        names = self.covariates
        names = [] if names is None else [names] if np.ndim(names) == 0 else list(names)
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise SoapError(f"covariates must be names, each given once, not {self.covariates!r}.")
        for name in ("weights", "cluster"):
            if not isinstance(getattr(self, name), str | None):
                raise SoapError(
                    f"{name} must be the name of a variable with one value per subject."
                )
        check_choice("missing_covariates", self.missing_covariates, get_args(MissingCovariates))
        if names and self.formula is not None:
            raise SoapError("Give either covariates or formula. A formula's + adds a covariate.")
        self.covariates = names
        if not (isinstance(self.variance, str) and self.variance in ("auto", "pooled")):
            own = list(dict.fromkeys(np.ravel(self.variance).tolist()))
            if not own or not all(isinstance(name, str) for name in own):
                raise SoapError(
                    f"variance must be 'auto', 'pooled' or names, not {self.variance!r}."
                )
            self.variance = own

    def _check_family(self) -> None:
        check_choice("family", self.family, get_args(FamilyName))
        if self.exposure is not None and (
            self.family != "count" or not isinstance(self.exposure, str)
        ):
            raise SoapError("exposure must be the name of a variable, and needs family='count'.")
        others = {
            "transform": self.transform not in (None, "auto"),
            "detection_limits": np.isfinite(self.detection_limits).any(),
            "method='least_squares'": self.method == "least_squares",
            "smoothing='cv'": self.smoothing == "cv",
            "n_components='aic'": self.n_components == "aic",
            "A variance for each group": not isinstance(self.variance, str),
        }
        if self.family != "normal" and (used := [name for name in others if others[name]]):
            raise SoapError(f"{used[0]} is only for normal values, not for family={self.family!r}.")

    def _check_smoothing(self) -> None:
        if isinstance(self.smoothing, str):
            check_choice("smoothing, unless numbers,", self.smoothing, ("auto", "cv"))
        else:
            self.smoothing = _not_negative("smoothing", self.smoothing)
        if isinstance(self.smoothing, list):
            count = check_integer(
                "The length of smoothing", len(self.smoothing), 1, MOST_COMPONENTS
            )
            if self.n_components == "aic":
                self.max_components = count
            elif self.n_components in ("auto", count):
                self.n_components = count
            else:
                raise SoapError(
                    f"smoothing has {count} entries for {self.n_components} components."
                )
        if self.smoothing != "cv" and (self.smoothing_grid is not None or self.cv_folds):
            raise SoapError("smoothing_grid and cv_folds apply to smoothing='cv' only.")
        if self.smoothing_grid is not None:
            grid = _not_negative("smoothing_grid", self.smoothing_grid)
            self.smoothing_grid = np.atleast_1d(grid).tolist()

    def given_smoothing(self, rank: int, unit: float) -> Array | None:
        """The first `rank` smoothing parameters in the fit's units, if they were given."""
        if isinstance(self.smoothing, str):
            return None
        return np.resize(np.minimum(np.asarray(self.smoothing), STIFFEST * unit) / unit, rank)

    def decisive(self) -> dict[str, Any]:
        """The options that decide the result, but for the domain, which the basis records."""
        skipped = (*_INCIDENTAL, "domain")
        return {name: value for name, value in asdict(self).items() if name not in skipped}


def checked_ends(name: str, bounds: Any) -> tuple[float, float]:
    try:
        low, high = (None, None) if bounds is None else bounds
        low, high = -np.inf if low is None else low + 0.0, np.inf if high is None else high + 0.0
        if low < high:
            return float(low), float(high)
    except (TypeError, ValueError):
        pass
    raise SoapError(
        f"{name} must be (low, high) with low below high, and None for no limit, not {bounds!r}."
    )


def _not_negative(name: str, value: Any) -> Any:
    check_length(name, value, MOST_GRID)
    try:
        numbers = np.asarray(value, dtype=np.float64)
        if (
            numbers.ndim < 2
            and numbers.size
            and ((numbers >= 0) & (numbers <= MOST_SMOOTHING)).all()
        ):
            return numbers.tolist()
    except (TypeError, ValueError):
        pass
    raise SoapError(
        f"{name} must be one or more finite numbers, none negative or above "
        f"{MOST_SMOOTHING:g}, not {value!r:.60}."
    )
