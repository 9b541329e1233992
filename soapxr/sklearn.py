"""Scores as features for scikit-learn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.layout import positions_of
from soapxr._cohort.select import select
from soapxr._cohort.shapes import as_cohort
from soapxr._errors import SoapError, require
from soapxr._input.readers.tables import from_lists
from soapxr._types import Array

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

__all__ = ["SoapTransformer"]


class SoapTransformer(TransformerMixin, BaseEstimator):
    """Turns each subject into its scores. X has one row per subject, so splits go by subject.

    With a `cohort`, X is one column of its subject ids, and only those subjects are fitted.
    Without, X has two columns, each row's times and its values. The other parameters are those of
    `ds.soap.fit` and `SoapModel.scores`; the fitted model is `model_`. Give a `domain` so that
    every fold covers the same times.

    Examples
    --------
    >>> import soapxr
    >>> cohort = soapxr.datasets.simulate(200).compute()
    >>> transformer = SoapTransformer(cohort, n_components=2, domain=(0, 1))
    >>> transformer.fit(range(150)).transform(range(150, 200)).shape
    (50, 2)
    """

    def __init__(
        self,
        cohort: xr.Dataset | None = None,
        variable: str | Sequence[str] | None = None,
        *,
        method: str = "shrinkage",
        n_components: int | str = "auto",
        smoothing: Any = "auto",
        n_basis: int | str = "auto",
        domain: tuple[Any, Any] | None = None,
        seed: int = 0,
        centred: bool = True,
        outside: str = "clamp",
        robust: bool = True,
        transform: str | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        covariates: Sequence[str] | None = None,
        weights: str | None = None,
    ) -> None:
        self.cohort = cohort
        self.variable = variable
        self.method = method
        self.n_components = n_components
        self.smoothing = smoothing
        self.n_basis = n_basis
        self.domain = domain
        self.seed = seed
        self.centred = centred
        self.outside = outside
        self.robust = robust
        self._transform_option = transform  # as an attribute, it would hide the method
        self.bounds = bounds
        self.covariates = covariates
        self.weights = weights

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, by the names that the constructor takes."""
        return dict(super().get_params(deep), transform=self._transform_option)

    def set_params(self, **params: Any) -> Self:
        """Change parameters, by the names that the constructor takes."""
        self._transform_option = params.pop("transform", self._transform_option)
        super().set_params(**params)
        return self

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the components on the subjects of X."""
        options = self.get_params(deep=False)
        for name in ("cohort", "variable", "centred", "outside"):
            del options[name]
        self.model_ = self._subjects(X)[0].soap.fit(self.variable, **options)
        return self

    def transform(self, X: Any) -> Array:
        """The scores (row of X, component)."""
        check_is_fitted(self)
        ds, rows = self._subjects(X)
        return np.asarray(self.model_.scores(ds, centred=self.centred, outside=self.outside))[rows]

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Such as cd4_score1, cd4_score2."""
        check_is_fitted(self)
        numbers = range(1, self.model_.n_components + 1)
        name = getattr(self.model_, "variable", "joint")
        return np.array([f"{name}_score{k}" for k in numbers], dtype=object)

    def _subjects(self, X: Any) -> tuple[xr.Dataset, Array]:
        """The cohort of X's subjects, and where each row's subject is in it."""
        table = pd.DataFrame(X.values if isinstance(X, xr.DataArray) else X)
        if table.shape[1] != (2 if self.cohort is None else 1):
            raise SoapError(
                "X needs one row per subject: one column of ids if a cohort is given, else two "
                f"columns, of times and of values. It has {table.shape[1]} columns."
            )
        columns = [table.iloc[:, k] for k in range(table.shape[1])]
        if self.cohort is None:
            if self.covariates or self.weights or not isinstance(self.variable, str | None):
                raise SoapError("Covariates, weights and several variables need a cohort.")
            ds = from_lists(list(columns[0]), list(columns[1]), name=self.variable or "value")
            return ds, np.arange(len(table))
        ds = select(as_cohort(self.cohort), columns[0].to_numpy())
        return ds, positions_of(ds, columns[0])
