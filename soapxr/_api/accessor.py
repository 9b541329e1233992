"""The `.soap` accessor. It only delegates."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec, Protocol, TypeAlias, TypeVar, cast, overload

import pandas as pd
import xarray as xr

from soapxr._api.model import JointModel, SoapModel
from soapxr._cohort import select
from soapxr._cohort.attrition import attrition
from soapxr._cohort.outcomes import counted_variable
from soapxr._cohort.shapes import as_cohort
from soapxr._cohort.watch import unchanged
from soapxr._engine.describe import describe
from soapxr._errors import check_integer
from soapxr._estimation.fit import fit_each
from soapxr._estimation.options import Options
from soapxr._formats.checkpoint import CheckpointFile
from soapxr._multivariate.fit import options_of, related
from soapxr._plots.cohort import CohortPlots
from soapxr._prediction.model import FittedModel
from soapxr._prediction.validation import Plan, cross_validate
from soapxr._types import (
    Auto,
    Bounds,
    ComponentCount,
    FamilyName,
    Holdout,
    Method,
    MissingCovariates,
    PathLike,
    ScoreRule,
    Smoothing,
    StorageOptions,
    TransformName,
)

P = ParamSpec("P")
T = TypeVar("T")
Several = list[str] | tuple[str, ...]
PerVariable: TypeAlias = T | Mapping[str, T]


class _Fit(Protocol[P]):
    """The type of `fit`, whose result depends on `variable`. P stands for its other parameters."""

    @overload
    def __call__(self, variable: str | None = None, *a: P.args, **k: P.kwargs) -> SoapModel: ...
    @overload
    def __call__(self, variable: Several, *a: P.args, **k: P.kwargs) -> JointModel: ...


def _overloaded(method: Callable[Concatenate[Any, Any, P], object]) -> _Fit[P]:
    """Give `fit` its overloads without repeating its parameters. Only type checkers see this."""
    return cast("_Fit[P]", method)


class SoapAccessor:
    """The methods that ``ds.soap`` offers once soapxr is imported.

    Parameters
    ----------
    data : xarray.Dataset or xarray.DataArray
        A cohort, a CF ragged dataset, or a ``(subject, time)`` array padded with NaN. xarray passes
        it when ``ds.soap`` is accessed.
    """

    def __init__(self, data: xr.Dataset | xr.DataArray) -> None:
        self._data = data

    @_overloaded
    def fit(
        self,
        variable: str | Sequence[str] | None = None,
        *,
        family: PerVariable[FamilyName] = "normal",
        exposure: PerVariable[str | None] = None,
        method: Method = "shrinkage",
        n_components: PerVariable[ComponentCount] = "auto",
        smoothing: PerVariable[Smoothing] = "auto",
        n_basis: PerVariable[int | Auto] = "auto",
        domain: tuple[Any, Any] | None = None,
        robust: PerVariable[bool] = True,
        transform: PerVariable[TransformName | None] = None,
        bounds: PerVariable[Bounds | None] = None,
        detection_limits: PerVariable[Bounds | None] = None,
        covariates: str | Sequence[str] | None = None,
        formula: str | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        variance: str | Sequence[str] = "auto",
        missing_covariates: MissingCovariates = "error",
        seed: int = 0,
        progress: bool | None = None,
        checkpoint: PathLike | None = None,
        max_components: int = 8,
        smoothing_grid: Sequence[float] | None = None,
        cv_folds: int | None = None,
        score_rule: ScoreRule = "truncated",
        residual_correlation: bool = True,
        sample_size: int = 4000,
        tolerance: float = 0.1,
        max_passes: int = 500,
        persist: bool | None = None,
        block_size: int | None = None,
        storage_options: StorageOptions = None,
    ) -> SoapModel | JointModel:
        """Fit a model of the subjects' trajectories.

        The work runs on the active Dask scheduler. Model selection uses a sample of the subjects,
        and the final fit uses all of them.

        Parameters
        ----------
        variable : str or list of str, optional
            The variable to fit, which is needed only if the cohort has several. A list gives a
            multivariate model; ``family``, ``exposure``, ``n_components``, ``smoothing``,
            ``n_basis``, ``robust``, ``transform``, ``bounds`` and ``detection_limits`` may then be
            dicts keyed by variable.
        family : {"normal", "binary", "ordinal", "count"}, default "normal"
            The kind of values. The last three follow from a latent normal curve: binary and ordinal
            values by thresholds (a probit model), and counts as Poisson variables whose log mean
            has noise of its own. Curves, means and predictions are then probabilities, expected
            levels or expected counts, while components and scores are those of the latent curves.
            No such value is excluded as an outlier, and all groups share one latent covariance.
        exposure : str, optional
            For counts, the name of a variable that gives the time at risk of each row, or of all
            of a subject's rows. Curves and means are then rates for one unit of it.
        method : {"shrinkage", "least_squares"}, default "shrinkage"
            The estimator. ``"shrinkage"`` fits a reduced-rank mixed model by penalised likelihood.
            ``"least_squares"`` is the estimator of Nie, Yang, Wang and Cao (2022); it takes one
            variable, and no covariates, weights or censored values.
        n_components : int, "auto" or "aic", default "auto"
            The number of components, from 1 to 15. ``"auto"`` selects the model by BIC (for least
            squares, by held-out error). With serial terms it then reports enough components to hold
            99% of the variance that the splines can represent, up to ``max_components``. It also
            adds any that the covariates' effects need, which a given number does not. ``"aic"``
            uses the criterion of Nie et al.
        smoothing : float, sequence of float, "auto" or "cv", default "auto"
            The weight of a component's roughness penalty against the mean squared error, in units
            of value^2 * time^4. Give one number from 0 to 1e100, or one for each component, which
            then sets their number. ``"auto"`` tunes it by marginal likelihood, and ``"cv"`` by the
            cross-validation of Nie et al.
        n_basis : int or "auto", default "auto"
            The number of cubic B-splines, from 4 to 64. ``"auto"`` chooses it on the sample. If
            ``smoothing`` is ``"auto"`` too, it then adds splines where the whole cohort's mean or
            effects need them.
        domain : tuple, optional
            The times ``(start, end)`` that the model covers, which must include all observations.
            The default is their range, without placeholder times. No time inside a given domain is
            taken for a placeholder. Far from the data the splines are constant.
        robust : bool, default True
            Whether to guard the fit against bad records, in two ways. It excludes outliers, values
            repeated by last observation carried forward, and placeholder times, from the fit and
            from every cohort that the model is later given. It also limits any one subject's
            influence, by a Student t likelihood that approaches the normal one as the cohort
            grows. Where over 3% of the values are censored, the likelihood is always normal. Least
            squares does neither. Exact copies of a row count once in any shrinkage fit.
        transform : {"log", "sqrt", "auto"}, optional
            The scale on which to fit. ``"auto"`` chooses the scale that fits best, which may be the
            original one. Components and scores are on that scale, and curves are medians in the
            original units.
        bounds : tuple, optional
            The limits ``(low, high)`` of possible values; either may be None. Values outside them
            are excluded, and results stay inside them.
        detection_limits : tuple, optional
            The limits ``(low, high)`` of the assay, in the original units; either may be None.
            Values at or beyond a limit are censored there, in the fit and in every cohort that the
            model is later given. Values that were read with ``inexact="censor"`` need no limits.
        covariates : str or sequence of str, optional
            The names of numeric or categorical variables. Each gets an effect that varies smoothly
            over time. One that lies along ``obs`` changes over time, and its last recorded value
            holds.
        formula : str, optional
            The terms, in place of ``covariates``, such as ``"arm * sex + const(site) + log(age)"``.
            A term's effect varies over time, unless ``const()`` holds it constant. ``within()``
            gives the effect within subjects of a covariate that changes, and adds each subject's
            average as a term. A formula may also use ``C()`` for numbers that are levels, ``I()``
            for arithmetic, and ``bs()``, ``cr()`` and ``poly()``. It never runs Python code.
        weights : str, optional
            The name of a variable with one sampling or inverse-probability weight per subject.
        cluster : str, optional
            The name of a variable that gives each subject's site, hospital or family. Standard
            errors and tests then treat the clusters as the independent units.
        variance : {"auto", "pooled"}, str or list of str, default "auto"
            The covariates whose groups each get their own covariance and noise. ``"auto"`` chooses
            them by a test. Unless it is ``"pooled"``, tests also decide whether the noise changes
            over time, and whether contrasts need a free covariance between scheduled visits.
            ``diagnostics`` shows the choices.
        missing_covariates : {"error", "drop"}, default "error"
            What to do about subjects that lack a covariate or their cluster. ``"drop"`` leaves them
            out and counts them in a note. Results are then NaN where a covariate is missing. It
            also leaves out values that precede the first record of a covariate that changes.
        seed : int, default 0
            The seed of that sample of subjects on which the automatic choices are made.
        progress : bool, optional
            Whether to show a progress bar. By default it is shown in terminals and notebooks.
        checkpoint : str or path-like, optional
            A file or URL that is written after every pass. The same call resumes from it. Each
            further variable has a file beside it, with the suffix ``.2``, ``.3`` and so on.
        max_components : int, default 8
            The largest number of components that ``"auto"`` and ``"aic"`` try or report; at most
            15.
        smoothing_grid : sequence of float, optional
            The values that ``smoothing="cv"`` tries. The default is 0, 0.1, 1, 10 and 100 times the
            automatic value.
        cv_folds : int, optional
            The number of folds for ``smoothing="cv"``. The default is one fold per subject for up
            to 300 subjects, and 10 folds otherwise.
        score_rule : {"truncated", "literal"}, default "truncated"
            For least squares only. ``"truncated"`` scores a subject with n values on the first
            ``max(1, n - 2)`` components, and ``"literal"`` on all components.
        residual_correlation : bool, default True
            Whether to look for serial correlation in the residuals, and add serial terms if there
            is some. Least squares has no serial terms.
        sample_size : int, default 4000
            The largest number of subjects in the sample; at least 10. The sample selects the model
            and the outlier rules, steers the steps, and calibrates the intervals.
        tolerance : float, default 0.1
            The fit stops within this many standard errors of the optimum: for all parameters
            together, or with over 1,000 subjects for each on average. This and ``max_passes`` also
            end each least-squares fit on the sample.
        max_passes : int, default 500
            The number of passes over the data after which the fit stops with a
            ``ConvergenceWarning``.
        persist : bool, optional
            Whether to keep the data in memory between passes, rather than read it again. By default
            it is kept if it fits.
        block_size : int, optional
            The number of observations per task. The default suits the scheduler.
        storage_options : dict, optional
            Options for fsspec when ``checkpoint`` is a URL, such as an endpoint and keys.

        Returns
        -------
        SoapModel or JointModel
            A ``SoapModel`` for one variable, and a ``JointModel`` for a list of variables. Read its
            ``notes`` before relying on it.

        See Also
        --------
        cross_validate : Measure how well such a fit predicts held-out values.

        Examples
        --------
        >>> import soapxr
        >>> soapxr.datasets.simulate(500).soap.fit().n_components
        3
        """
        given = {name: value for name, value in locals().items() if name in Options.__annotations__}
        ds, saved = as_cohort(self._data), CheckpointFile.at(checkpoint, storage_options)
        if several := isinstance(variable, list | tuple):
            options = options_of(ds, variable, given)
        else:
            own = Options(**given)
            options = {counted_variable(ds, variable, own.exposure): own}
        with unchanged(ds, list(options)):
            fits = fit_each(ds, options, saved, several)
            if several:
                return JointModel(related(ds, fits, options))
            return SoapModel(FittedModel.of(*fits))

    def cross_validate(
        self,
        variable: str | Sequence[str] | None = None,
        *,
        holdout: Holdout = "last",
        folds: int = 5,
        max_subjects: int = 20_000,
        seed: int = 0,
        level: float = 0.9,
        **options: Any,
    ) -> xr.Dataset:
        """Measure prediction error and interval coverage on held-out values.

        The subjects that have at least two values are split into folds. One value of each is
        hidden, and is predicted from the subject's other values by a model fitted without that
        fold. The model (``"soap"``) is compared with two baselines: the last observation carried
        forward (``"last_value"``) and the mean curve (``"population_mean"``).

        Parameters
        ----------
        variable : str or list of str, optional
            The variable to use, which is needed only if the cohort has several. A list tests a
            multivariate model: one value of every variable is hidden at once, and each is predicted
            from the subject's remaining values of all of them.
        holdout : {"last", "random"}, default "last"
            Which of each subject's values to hide.
        folds : int, default 5
            The number of folds; at least 2.
        max_subjects : int, default 20000
            A larger cohort is sampled down to this many subjects.
        seed : int, default 0
            The seed of the sample, of the hidden values and of the fits.
        level : float, default 0.9
            The nominal coverage of the prediction intervals.
        **options
            Options of ``fit``, other than ``checkpoint``.

        Returns
        -------
        xarray.Dataset
            Along ``predictor``: the mean squared error ``mse``, its ``standard_error``, and the
            ``coverage`` and mean ``width`` of the intervals. A discrete family adds ``log_loss``,
            which is minus the mean log of the probability given to the value. Along ``subject``:
            the ``observed`` value and, for each predictor, ``predicted`` and ``squared_error``. A
            list adds a first dimension, ``variable``, with NaN for a subject that has under two
            values of it.

        Notes
        -----
        If a subject's first value is hidden, the ``"last_value"`` baseline carries its second value
        backward. A baseline's interval comes from its errors in the other folds. Exact copies of
        rows, and the placeholder times that the fit would exclude, are left out. Of several values
        at one time, a random one is hidden. For a censored value, the error is the distance by
        which a prediction falls short of the limit, and an interval covers it if it reaches the
        limit. Both figures are then a little optimistic.

        A subject whose level of a covariate, or cell of an interaction, the other folds lack is in
        every fit, and is not scored. A few are added to a sample that has missed such a level.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> ds.soap.cross_validate(folds=2, n_components=3)["mse"].idxmin().item()
        'soap'
        """
        plan = Plan(holdout, folds, check_integer("seed", seed, 0, 2**63), level)
        return cross_validate(as_cohort(self._data), variable, max_subjects, plan, options)

    def describe(self, variable: str | None = None) -> pd.Series:
        """Summarise the counts, ranges and gaps of one variable.

        Parameters
        ----------
        variable : str, optional
            The variable to use. It is needed only if the cohort has several.

        Returns
        -------
        pandas.Series
            The numbers of subjects, observations, missing values and repeated times, the number of
            values per subject, and the ranges of the times and values. ``gap_mean`` and ``gap_max``
            describe the gaps between a subject's consecutive times. ``longest_uncovered`` is the
            longest period in which no subject has a value.

        Examples
        --------
        >>> import soapxr
        >>> soapxr.from_lists([[0, 1, 4], [2]], [[5, 6, 7], [8]]).soap.describe()["gap_max"]
        3.0
        """
        return describe(as_cohort(self._data), variable)

    def attrition(self) -> pd.DataFrame:
        """Say how many people and rows each step of the reading removed.

        Returns
        -------
        pandas.DataFrame
            By ``step``, ``rows_removed`` and the ``rows`` that were left. A database, or a reading
            with ``events``, gives the same for ``people``. Rows are those of the tests that were
            asked for. The table describes the reading, and no later selection.

        Examples
        --------
        >>> import pandas as pd
        >>> import soapxr
        >>> table = pd.DataFrame({"subject": 1, "time": [0, 1, 9], "value": [5, 6, 7]})
        >>> soapxr.from_dataframe(table, window=(0, 5)).soap.attrition()["rows"].tolist()
        [3, 2]
        """
        return attrition(as_cohort(self._data))

    def select(self, subjects: Any) -> xr.Dataset:
        """Return a cohort of some of the subjects.

        Unlike ``ds.sel`` and ``ds.isel``, this removes the other subjects' observations, so use it
        before sharing a subset.

        Parameters
        ----------
        subjects : array-like
            Subject ids, or a boolean mask with one entry per subject.

        Returns
        -------
        xarray.Dataset
            The cohort of those subjects. Ids give them in the order listed, each once.

        Examples
        --------
        >>> import soapxr
        >>> soapxr.datasets.simulate(200).soap.select([7, 2])["subject"].values
        array([7, 2])
        """
        return select.select(as_cohort(self._data), subjects)

    def to_dataframe(self) -> pd.DataFrame:
        """Convert the cohort to a long table in memory.

        Returns
        -------
        pandas.DataFrame
            One row per observation, with the subject, the time, the variables and the covariates.
            A censored variable is followed by ``<variable>_censored``, which holds ``"<"``, ``">"``
            or nothing.
        """
        return select.to_dataframe(as_cohort(self._data))

    @property
    def plot(self) -> CohortPlots:
        """Plots of the raw data: `ds.soap.plot.paths()` and `ds.soap.plot.design()`."""
        return CohortPlots(self._data)


xr.register_dataset_accessor("soap")(SoapAccessor)
xr.register_dataarray_accessor("soap")(SoapAccessor)
