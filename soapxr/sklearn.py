"""Scores as features for scikit-learn."""

import pickle
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self

import cloudpickle
import dask
import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.layout import positions_of
from soapxr._cohort.select import select
from soapxr._cohort.shapes import as_cohort
from soapxr._errors import DataWarning, SoapError, require, warn
from soapxr._input.readers.tables import from_lists
from soapxr._types import (
    Array,
    Auto,
    Bounds,
    ComponentCount,
    FamilyName,
    Method,
    Outside,
    Smoothing,
    TransformName,
)

if not TYPE_CHECKING:
    require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

__all__ = ["SoapTransformer"]


class SoapTransformer(TransformerMixin, BaseEstimator):
    """A scikit-learn transformer that turns each subject into its component scores.

    ``X`` has one row per subject, so cross-validation splits by subject. With a ``cohort``, ``X``
    is one column of subject ids, and only those subjects are fitted. Without one, ``X`` has two
    columns, which hold each subject's array of times and array of values.

    Parameters
    ----------
    cohort : xarray.Dataset, optional
        The cohort in which ids are looked up. Covariates, weights and a list of variables need one.
        To score another cohort, call ``set_params(cohort=new)``.
    variable : str or list of str, optional
        The variable to fit, which is needed only if the cohort has several. A list gives a
        multivariate model.
    method : {"shrinkage", "least_squares"}, default "shrinkage"
        The estimator. ``"shrinkage"`` fits a reduced-rank mixed model by penalised likelihood.
        ``"least_squares"`` is the estimator of Nie, Yang, Wang and Cao (2022); it takes one
        variable, and no covariates or weights.
    n_components : int, "auto" or "aic", default "auto"
        The number of components, from 1 to 15, or the rule that chooses it, as in ``ds.soap.fit``.
        Give a number to get the same features in every fold.
    smoothing : float, sequence of float, "auto" or "cv", default "auto"
        The weight of the roughness penalty, as in ``ds.soap.fit``.
    n_basis : int or "auto", default "auto"
        The number of cubic B-splines, from 4 to 64. ``"auto"`` can choose more for a larger cohort.
    domain : tuple, optional
        The times ``(start, end)`` that the model covers. Give it so that every fold covers the same
        times.
    seed : int, default 0
        The seed of the sample that is used for model selection.
    centred : bool, default True
        Whether to use the principal components of the curves about their mean, as in PACE, rather
        than the uncentred components.
    outside : {"clamp", "nan", "error"}, default "clamp"
        How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
        boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and ignores
        observations made at them. ``"error"`` raises a ``SoapError``.
    robust : bool, default True
        Whether to exclude outliers, values repeated by last observation carried forward, and
        placeholder times. This applies to the fit and to every cohort that the model is later
        given. Least squares never excludes them.
    transform : {"log", "sqrt", "auto"}, optional
        The scale on which to fit. Read this option with ``get_params()``, because the attribute
        ``transform`` is the method.
    bounds : tuple, optional
        The limits ``(low, high)`` of possible values; either may be None. Values outside them are
        excluded, and results stay inside them.
    covariates : str or sequence of str, optional
        The names of numeric or categorical variables with one value per subject. Each gets an
        effect that varies smoothly over time.
    formula : str, optional
        The covariates' terms, such as ``"arm * sex + const(site)"``, in place of ``covariates``.
    weights : str, optional
        The name of a variable with one sampling or inverse-probability weight per subject.
    variance : {"auto", "pooled"}, str or list of str, default "auto"
        The covariates whose groups get their own covariance and noise, as in ``fit``.
    family : {"normal", "binary", "ordinal", "count"}, default "normal"
        The kind of values, as in ``fit``. Scores are those of the latent curves.
    exposure : str, optional
        For counts, the name of the variable that gives the time at risk.

    Attributes
    ----------
    model_ : SoapModel or JointModel
        The fitted model.

    Notes
    -----
    A pickle holds the model in its stored format, which later releases open, and also the
    ``cohort``. A lazy cohort is pickled as its Dask tasks. If those can no longer be restored, the
    transformer opens with a warning and without its cohort.

    Examples
    --------
    >>> import soapxr
    >>> from soapxr.sklearn import SoapTransformer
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
        method: Method = "shrinkage",
        n_components: ComponentCount = "auto",
        smoothing: Smoothing = "auto",
        n_basis: int | Auto = "auto",
        domain: tuple[Any, Any] | None = None,
        seed: int = 0,
        centred: bool = True,
        outside: Outside = "clamp",
        robust: bool = True,
        transform: TransformName | None = None,
        bounds: Bounds | None = None,
        covariates: Sequence[str] | None = None,
        formula: str | None = None,
        weights: str | None = None,
        variance: str | Sequence[str] = "auto",
        family: FamilyName = "normal",
        exposure: str | None = None,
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
        self.formula = formula
        self.weights = weights
        self.variance = variance
        self.family = family
        self.exposure = exposure

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the transformer's parameters.

        Parameters
        ----------
        deep : bool, default True
            Whether to include the parameters of nested estimators, of which there are none.

        Returns
        -------
        dict
            The parameters, under the names that the constructor takes.
        """
        return dict(super().get_params(deep), transform=self._transform_option)

    def set_params(self, **params: Any) -> Self:
        """Change the transformer's parameters.

        Parameters
        ----------
        **params
            New values, under the names that the constructor takes.

        Returns
        -------
        SoapTransformer
            This transformer.
        """
        self._transform_option = params.pop("transform", self._transform_option)
        super().set_params(**params)
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Under the parameters' public names. The model pickles itself in its stored format."""
        state = dict(super().__getstate__())
        state["transform"] = state.pop("_transform_option")
        if isinstance(self.cohort, xr.Dataset | xr.DataArray):
            state["cohort"] = cohort = self.cohort.copy(deep=False)  # without a cached accessor
            if dask.is_dask_collection(cohort):
                # Its tasks name functions that may change, which must not cost the model.
                with suppress(TypeError, pickle.PicklingError):  # it can still be copied
                    state["cohort"] = cloudpickle.dumps(cohort)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases lacked these.
        state = {"formula": None, "variance": "auto", "family": "normal", "exposure": None} | state
        # Release 0.2 wrote the second name.
        self._transform_option = state.pop("transform", state.pop("_transform_option", None))
        super().__setstate__(state)
        if isinstance(self.cohort, bytes):
            try:
                self.cohort = pickle.loads(self.cohort)
            except Exception as error:
                self.cohort = None
                warn(
                    f"The transformer's lazy cohort could not be restored ({error}). Its model is "
                    "intact. Give it the cohort again with set_params(cohort=...).",
                    DataWarning,
                )

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to the subjects of ``X``.

        Parameters
        ----------
        X : array-like
            One row per subject: its id if there is a ``cohort``, and otherwise its times and its
            values.
        y : array-like, optional
            Ignored. It is accepted for use in pipelines.

        Returns
        -------
        SoapTransformer
            This transformer, with the fitted model in ``model_``.
        """
        options = self.get_params(deep=False)
        for name in ("cohort", "variable", "centred", "outside"):
            del options[name]
        self.model_ = self._subjects(X)[0].soap.fit(self.variable, **options)
        return self

    def transform(self, X: Any) -> Array:
        """Estimate the scores of the subjects of ``X``.

        Parameters
        ----------
        X : array-like
            One row per subject: its id if there is a ``cohort``, and otherwise its times and its
            values.

        Returns
        -------
        numpy.ndarray
            The scores, with one row for each row of ``X`` and one column for each component.
        """
        check_is_fitted(self)
        ds, rows = self._subjects(X)
        return np.asarray(self.model_.scores(ds, centred=self.centred, outside=self.outside))[rows]

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the score columns.

        Parameters
        ----------
        input_features : array-like, optional
            Ignored. It is accepted for use in pipelines.

        Returns
        -------
        numpy.ndarray
            Names such as ``cd4_score1``, or ``joint_score1`` for a multivariate model.
        """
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
            if (
                self.covariates
                or self.formula
                or self.weights
                or not isinstance(self.variable, str | None)
            ):
                raise SoapError("Covariates, weights and several variables need a cohort.")
            ds = from_lists(list(columns[0]), list(columns[1]), name=self.variable or "value")
            return ds, np.arange(len(table))
        ds = select(as_cohort(self.cohort), columns[0].to_numpy())
        return ds, positions_of(ds, columns[0])
