"""The fitted model and its subgroups, as users meet them."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from soapxr._classes.fit import ClassOptions, find
from soapxr._classes.results import GroupResults
from soapxr._driver.driver import driving
from soapxr._errors import SoapError, SoapWarning, check_integer, listing
from soapxr._formats import model_store
from soapxr._formats.checkpoint import CheckpointFile
from soapxr._input.spec import as_list
from soapxr._multivariate.interface import JointResults
from soapxr._multivariate.model import MultivariateModel
from soapxr._plots.joint import JointPlots
from soapxr._plots.model import ModelPlots
from soapxr._plots.subgroups import plot_groups
from soapxr._plots.survival import SurvivalPlots
from soapxr._prediction.grid import Cohort, MatchedCohort
from soapxr._prediction.interface import Results, VariableResults
from soapxr._prediction.model import FittedModel
from soapxr._report import summary
from soapxr._report.repeating import fitted_again
from soapxr._scan.scan import scan
from soapxr._storage.replacing import replacing
from soapxr._survival.fit import Request, fit_joint
from soapxr._survival.joint import JointFit
from soapxr._survival.results import SurvivalResults
from soapxr._survival.validation import cross_validate
from soapxr._types import Array, Auto, PathLike, Shape, Spread, StorageOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Stored:
    _whole: Any

    @property
    def _addition(self) -> model_store.Addition:
        return getattr(self, "_classes", None) or getattr(self, "_joint", None)

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write a Zarr store that ``soapxr.load_model`` can open.

        The store is written completely or not at all. It holds no ids and no observations.
        ``Subgroups`` and a ``Survival`` are saved together with their model.

        Parameters
        ----------
        path : str or path-like
            The path or URL of the store.
        overwrite : bool, default False
            Whether to replace an existing store.
        storage_options : dict, optional
            Options for fsspec when the path is a URL, such as an endpoint and keys.

        See Also
        --------
        soapxr.load_model : Open the store.
        """
        parts = model_store.encoded(self._whole, self._addition)
        model_store.save(parts, path, overwrite, storage_options)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the versioned format, and so names no private class."""
        return _unpickle, model_store.encoded(self._whole, self._addition)

    def __repr__(self) -> str:
        return summary.as_text(*summary.of(self))

    def _repr_html_(self) -> str:
        return summary.as_html(*summary.of(self), getattr(self, "selection", None))


class _Model(_Stored, Results):
    """What is alike for one variable and for several."""

    def subgroups(
        self,
        ds: Cohort,
        n_groups: int | Auto = "auto",
        seed: int = 0,
        *,
        max_groups: int = 6,
        sample_size: int = 4000,
        predictors: str | Sequence[str] | None = None,
        spread: Spread = "auto",
        progress: bool | None = None,
        checkpoint: PathLike | None = None,
        storage_options: StorageOptions = None,
    ) -> Subgroups:
        """Find latent classes of trajectories by fitting a mixture model to the scores.

        Skewness alone can look like classes, so read the notes of the result.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            The cohort. The final mixture is fitted to all its subjects.
        n_groups : int or "auto", default "auto"
            The number of classes, from 1 to 20. ``"auto"`` chooses it by BIC, and may choose 1.
        seed : int, default 0
            The seed of the sample and of the starting values.
        max_groups : int, default 6
            The largest number of classes that ``"auto"`` tries; at most 20. That search also gives
            the starting values for a fixed number.
        sample_size : int, default 4000
            The largest number of subjects on which mixtures are compared; at least 200.
        predictors : str or sequence of str, optional
            Variables with one value per subject, numeric or categorical, for a multinomial logistic
            model of class membership. They need not be covariates of the model. They are estimated
            jointly with the classes, once the number of classes is chosen. By default, the
            predictors are those of the model's covariates that lower BIC.
        spread : {"auto", "shared", "proportional", "separate"}, default "auto"
            How subjects vary about their class's curve. The classes have one covariance, multiples
            of one covariance, or a covariance each. ``"auto"`` chooses among those by BIC.
        progress : bool, optional
            Whether to show a progress bar. By default it is shown in terminals and notebooks.
        checkpoint : str or path-like, optional
            A file or URL that is written after every pass. The same call resumes from it, after
            repeating the search on the sample.
        storage_options : dict, optional
            Options for fsspec when ``checkpoint`` is a URL, such as an endpoint and keys.

        Returns
        -------
        Subgroups
            The classes, with their shares, curves, membership probabilities and odds ratios.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> groups = ds.soap.fit().subgroups(ds, n_groups=2)
        >>> groups.membership(ds).shape
        (200, 2)
        """
        ds, model = MatchedCohort.of(self._fits, ds).ds, self._whole
        options = ClassOptions(n_groups, seed, max_groups, sample_size, predictors, spread)
        with driving(progress, CheckpointFile.at(checkpoint, storage_options)) as driver:
            return Subgroups(model, find(model, ds, options, driver))

    def survival(
        self,
        ds: Cohort,
        time: str = "event_time",
        event: str = "event",
        covariates: str | Sequence[str] | None = None,
        entry: str | None = None,
        slope: bool = False,
        *,
        censored: str | None = None,
        formula: str | None = None,
        strata: str | Sequence[str] | None = None,
        shape: Shape = "auto",
        progress: bool | None = None,
        checkpoint: PathLike | None = None,
        storage_options: StorageOptions = None,
    ) -> Survival:
        """Fit a joint model of the curves and the time to an event.

        The hazard depends on each variable's true current value, without its noise. The model's
        weights, cluster and rule for missing covariates apply here too. Values after a subject's
        ``time`` are left out, and the curves are then fitted again without them.

        Parameters
        ----------
        ds : xarray.Dataset
            The cohort. Subjects without any value take part too.
        time : str, default "event_time"
            The variable with each subject's time of event or censoring. It holds times on the
            cohort's scale, or dates if the cohort was read from dates.
        event : str, default "event"
            The variable that says what happened then: 0, False, ``"N"``, ``"alive"`` or
            ``"censored"`` for no event, as are a trial's words such as ``"completed"``. Each other
            number or word is a cause, and several are competing risks. In a flag that is otherwise
            ``"Y"``, a blank is no event.
        covariates : str or sequence of str, optional
            Numeric or categorical variables with one value per subject, which enter the hazard.
        entry : str, optional
            The variable with the time at which each subject came under observation, for delayed
            entry. The default is time 0. Calendar time needs it. On other scales, subjects are
            taken to be the survivors of a population that was at risk from the earliest entry.
        slope : bool, default False
            Whether the hazard also depends on the slope of each curve, without its serial terms.
        censored : str, optional
            In place of ``event``, a variable in which 0 is an event, and 1 or more is censoring, as
            in ADaM's ``CNSR``.
        formula : str, optional
            In place of ``covariates``, the hazard's terms, such as ``"arm * sex + cr(age, df=3)"``.
            They are written as for ``fit``, and ``const()`` holds an effect the same at all times.
        strata : str or sequence of str, optional
            Categorical variables whose groups each get their own baseline hazard; at most 50.
        shape : {"auto", "linear"}, default "auto"
            With ``"auto"``, the log hazard may be curved in each value, and effects may change with
            time, as far as the events show it. ``"linear"`` holds it linear and proportional.
        progress : bool, optional
            Whether to show a progress bar. By default it is shown in terminals and notebooks.
        checkpoint : str or path-like, optional
            A file or URL that is written after every pass. The same call resumes from it. If the
            curves are fitted again, their checkpoint has the further suffix ``.curves``.
        storage_options : dict, optional
            Options for fsspec when ``checkpoint`` is a URL, such as an endpoint and keys.

        Returns
        -------
        Survival
            The hazard ratios, subjects' risks and the mean curve corrected for drop-out.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.load_pbc()
        >>> ds.soap.fit().survival(ds, "follow_up", "status", ["age"]).causes
        ['1', '2']
        """
        ds, given = MatchedCohort.of(self._fits, ds).ds, (time, event, as_list(covariates), entry)
        asked = Request(*given, slope, censored, formula, as_list(strata), shape)
        saved = CheckpointFile.at(checkpoint, storage_options)
        curves = {
            "checkpoint": saved and saved.beside(".curves").path.url,
            "storage_options": storage_options,
        }
        with driving(progress, saved) as driver:
            return Survival(
                *fit_joint(
                    self._whole, ds, asked, lambda ds: self._refitted(ds, **curves)._whole, driver
                )
            )

    def scan(self, ds: Cohort, x: Any) -> xr.Dataset:
        """Test each of many variants, or other features of subjects, for an effect on the curves.

        The model is not fitted again. Each test is adjusted for its covariates, and uses its
        weights and cluster. Relatives must be removed, or given to the fit as a ``cluster``.

        Parameters
        ----------
        ds : xarray.Dataset
            The cohort. It is read at once, even if it is lazy.
        x : xarray.DataArray, xarray.Dataset, pandas.DataFrame, str or path-like
            A matrix (``subject``, ``variant``), in which NaN is missing; an sgkit Dataset of
            dosages or calls; a Zarr store of either; or PLINK's ``.bed`` file. Subjects are matched
            by id. A missing value gets its variant's mean.

        Returns
        -------
        xarray.Dataset
            By ``variant`` and ``test``: ``estimate``, ``standard_error``, ``p_value`` and its
            natural logarithm ``log_p``. It is lazy if ``x`` is. The tests are ``"level"``,
            ``"slope"`` (per unit of time), ``"any"`` (which has no estimate) and ``"variability"``
            (the log of the variance within a subject; NaN for censored or discrete values). A
            variant that is constant gives NaN. The attribute ``n_matched`` counts the subjects.

        Examples
        --------
        >>> import numpy as np
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> calls = np.random.default_rng(0).binomial(2, 0.3, (200, 1000))
        >>> x = ds["subject"].expand_dims(variant=1000, axis=1).copy(data=calls)
        >>> ds.soap.fit().scan(ds, x)["p_value"].shape
        (1000, 4)
        """
        if len(self._fits) > 1:
            name = self._fitted.variable
            raise SoapError(f"A scan is of one variable, as in model[{name!r}].scan(ds, x).")
        return scan(self._fitted, self._as_fitted(ds), x)

    def _refitted(self, ds: xr.Dataset, **options: Any) -> Any:
        """Streamed, as the passes of a survival model are."""
        return fitted_again(self._whole, ds, domain=self.domain, persist=False, **options)

    def report(
        self,
        ds: Cohort,
        path: PathLike,
        *,
        compare: str | Mapping[str, Any] | None = None,
        subgroups: Subgroups | None = None,
        survival: Survival | None = None,
        individuals: bool = True,
        title: str | None = None,
        seed: int = 0,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Write one HTML page on what happened to a cohort, and on how well the model fits.

        The model is refitted on parts of the cohort to measure its held-out error. The page needs
        no network connection.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        path : str or path-like
            The path or URL of the page.
        compare : str or dict, optional
            The covariate whose groups the page leads with. The default is the formula's first term,
            or the first covariate, other than the variable's own baseline. A number is compared at
            its quartiles. ``{"arm": ["placebo", "high"]}`` chooses the levels or values, beginning
            with the reference, and ``{"arm": "placebo"}`` chooses only the reference.
        subgroups : Subgroups, optional
            Latent classes of this model, to show among the findings.
        survival : Survival, optional
            A survival model on this model's curves, likewise.
        individuals : bool, default True
            Whether to show example subjects, ids and single values. Pass False for a page that will
            be shared; it also leaves out the means of groups of under five subjects.
        title : str, optional
            The title of the page. The default names the variables.
        seed : int, default 0
            The seed of the samples of subjects and of the cross-validation.
        overwrite : bool, default False
            Whether to replace an existing file.
        storage_options : dict, optional
            Options for fsspec when the path is a URL, such as an endpoint and keys.
        """
        from soapxr._report.page import render

        with replacing(path, overwrite, "report", store=False, options=storage_options) as draft:
            page = render(self, ds, individuals, title, seed, subgroups, survival, compare)
            with draft.open("wb") as file:
                file.write(page)


class SoapModel(_Model, VariableResults):
    """A fitted model of one variable.

    Get one from ``ds.soap.fit()`` or ``soapxr.load_model``; do not construct it directly. Methods
    that take a cohort accept any cohort that has the fitted variable.

    See Also
    --------
    JointModel : A fitted model of several variables.

    Notes
    -----
    Under a transform, components, scores, variances and covariances are on the transformed scale.
    Curves, predictions, bands and derivatives are in the original units, and estimates are medians.

    Results for a lazy cohort are lazy. A warning or error about its observations outside the domain
    therefore comes when the result is computed.

    Examples
    --------
    >>> import soapxr
    >>> ds = soapxr.datasets.simulate(200).compute()
    >>> model = ds.soap.fit()
    >>> model.n_subjects, model.converged
    (200, True)
    """

    @property
    def plot(self) -> ModelPlots:
        """The model's plots, as in `model.plot.components()`."""
        return ModelPlots(self)


class JointModel(_Model, JointResults):
    """A fitted multivariate model of several longitudinal variables.

    Get one from ``ds.soap.fit([...])`` or ``soapxr.load_model``; do not construct it directly. Its
    results for one variable use a subject's values of all the variables. For a joint model of
    longitudinal and survival data, see its method ``survival``.

    ``joint[name]`` is the ``SoapModel`` of one variable, whose results for a subject use only that
    variable's values. It equals a fit of that variable alone, unless the check of missing values in
    ``diagnostics`` had it fitted together with others. Iterating over the model gives the names.

    See Also
    --------
    SoapModel : A fitted model of one variable. Its notes on transforms and lazy cohorts apply here.

    Examples
    --------
    >>> import soapxr
    >>> ds = soapxr.datasets.simulate(200).compute().rename(value="a")
    >>> ds["b"] = ds["a"] + soapxr.datasets.simulate(200, noise=2)["value"].values
    >>> joint = ds.soap.fit(["a", "b"], n_components=2)
    >>> joint.trajectories(ds)["estimate"].dims
    ('subject', 'variable', 'time')
    >>> joint["a"].variable
    'a'
    """

    def __getitem__(self, variable: str) -> SoapModel:
        if variable not in self.variables:
            raise SoapError(
                f"Unknown variable {variable!r}. The model has {listing(self.variables)}."
            )
        return SoapModel(FittedModel.of(self._fits[self.variables.index(variable)]))

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    @property
    def plot(self) -> JointPlots:
        """The model's plots, as in `joint.plot.correlation()`."""
        return JointPlots(self)


class Subgroups(GroupResults, _Stored):
    """Latent classes of trajectories.

    Get them from ``model.subgroups(ds)`` or ``soapxr.load_model``; do not construct them directly.
    The classes differ in their mean curves, and may differ in their spread about them. Results
    number them along the dimension ``group``.
    """

    @property
    def model(self) -> SoapModel | JointModel:
        """The ``SoapModel`` or ``JointModel`` to whose scores the mixture was fitted."""
        return _public_model(self._whole)

    def plot(self, ds: Cohort | None = None, *, seed: int = 0, ax: Any = None) -> Axes | Array:
        """Plot the curve of each class, with a thin line where few members are followed.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray, optional
            A cohort. If given, the values of up to 120 random subjects are drawn in the colour of
            their most probable class.
        seed : int, default 0
            The seed of the random sample of subjects.
        ax : matplotlib.axes.Axes or sequence of Axes, optional
            The axes to draw on; for a ``JointModel``, one for each variable. By default a new
            figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes; for a ``JointModel``, an array with one for each variable.
        """
        return plot_groups(self, ds, seed, ax)


class Survival(SurvivalResults, _Stored):
    """A joint model of the curves and the time to an event.

    Get one from ``model.survival(ds)`` or ``soapxr.load_model``; do not construct it directly.
    """

    @property
    def model(self) -> SoapModel | JointModel:
        """The ``SoapModel`` or ``JointModel`` of the curves, as fitted without the events."""
        return _public_model(self._whole)

    @property
    def plot(self) -> SurvivalPlots:
        """The model's plots, as in `survival.plot.subject(ds, 2, landmark=5)`."""
        return SurvivalPlots(self, self.model)

    def cross_validate(
        self,
        ds: Cohort,
        landmarks: Any,
        horizon: Any,
        *,
        folds: int | str = 5,
        max_subjects: int = 20_000,
        seed: int = 0,
    ) -> xr.Dataset:
        """Measure how well risks predict the events of held-out subjects.

        The curves and the hazard are both fitted again without each fold. At a landmark, the
        subjects that are scored are those still at risk that have a value by then. The model
        (``"joint"``) is compared with ``"kaplan_meier"``, which gives everyone the same risk, and
        with ``"landmark_cox"``, a Cox model on the last values and the covariates. A subject whose
        level of a covariate the other folds lack is in every fit, and is not scored.

        Parameters
        ----------
        ds : xarray.Dataset
            A cohort with the model's variables, covariates and events.
        landmarks : scalar or array-like
            The times from which to predict.
        horizon : scalar
            The length of time after each landmark.
        folds : int or str, default 5
            The number of folds, or the name of a variable that gives each subject's.
        max_subjects : int, default 20000
            A larger cohort is sampled down to this many subjects.
        seed : int, default 0
            The seed of the sample and of the folds.

        Returns
        -------
        xarray.Dataset
            Along ``(predictor, landmark)``: the ``brier`` score and the ``auc``, both weighted by
            the inverse probability of censoring. For calibration, the mean ``predicted`` and the
            ``observed`` risk in each ``group``, which is a fifth of the subjects by their risk.
            Along ``landmark``: the numbers ``at_risk`` and of ``events``. Several causes add the
            dimension ``cause``.
        """
        (starts, length), outcome = self._window(landmarks, horizon, False), self._joint.outcome
        scale, asked = self._scale, Request.of(self._joint, self._shapes.features.slope)._asdict()

        def refit(part: xr.Dataset) -> Any:
            with warnings.catch_warnings(action="ignore", category=SoapWarning):
                fitted = self.model._refitted(part).survival(part, **asked, progress=False)
            return lambda ds, start: fitted._risks(
                ds, start, start + np.array([length]), None, "clamp"
            )["estimate"].values[:, 0]

        size, seed = (
            check_integer("max_subjects", max_subjects, 20),
            check_integer("seed", seed, 0, 2**63),
        )
        ds = MatchedCohort.of(self._fits, ds).ds
        found = cross_validate(self._whole, outcome, ds, starts, length, folds, size, seed, refit)
        return self._by_cause(found.assign_coords(landmark=scale.times(starts), horizon=length))


def _public_model(model: FittedModel) -> SoapModel | JointModel:
    return JointModel(model) if isinstance(model, MultivariateModel) else SoapModel(model)


def _public(
    model: FittedModel, addition: model_store.Addition
) -> SoapModel | JointModel | Subgroups | Survival:
    if isinstance(addition, JointFit):
        return Survival(model, addition)
    return _public_model(model) if addition is None else Subgroups(model, addition)


def _unpickle(attributes: dict[str, Any], arrays: dict[str, Array]) -> object:
    return _public(*model_store.decoded(attributes, arrays.__getitem__, "this pickle"))


_unpickle.__module__ = "soapxr"  # Pickles call it by this name, which must therefore stay.


def load_model(
    path: PathLike, *, storage_options: StorageOptions = None
) -> SoapModel | JointModel | Subgroups | Survival:
    """Open a model, latent classes or a survival model that ``save`` wrote.

    Stores of every earlier release can be opened.

    Parameters
    ----------
    path : str or path-like
        The path or URL of the store.
    storage_options : dict, optional
        Options for fsspec when the path is a URL, such as an endpoint and keys.

    Returns
    -------
    SoapModel, JointModel, Subgroups or Survival
        The object that was saved.

    Examples
    --------
    >>> import tempfile
    >>> import soapxr
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     soapxr.datasets.simulate(200).soap.fit().save(f"{folder}/model.zarr")
    ...     soapxr.load_model(f"{folder}/model.zarr").n_subjects
    200
    """
    return _public(*model_store.load(path, storage_options))
