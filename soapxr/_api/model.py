"""The fitted model and its subgroups, as users meet them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from soapxr._classes.fit import LatentClasses, find
from soapxr._classes.results import GroupResults
from soapxr._cohort.shapes import as_cohort
from soapxr._errors import SoapError, listing
from soapxr._formats import model_store
from soapxr._multivariate.model import MultivariateModel
from soapxr._multivariate.results import JointResults
from soapxr._plots.joint import JointPlots
from soapxr._plots.model import ModelPlots
from soapxr._plots.subgroups import plot_groups
from soapxr._prediction.model import FittedModel
from soapxr._prediction.results import Results
from soapxr._prediction.shared_results import Cohort, SharedResults
from soapxr._report import summary
from soapxr._storage.replacing import replacing
from soapxr._types import Array, Auto, PathLike, Spread, StorageOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Stored:
    _whole: Any
    _classes: Any = None

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write a Zarr store that ``soapxr.load_model`` can open.

        The store is written completely or not at all. It holds no ids and no observations.
        ``Subgroups`` are saved together with their model.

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
        parts = model_store.encoded(self._whole, self._classes)
        model_store.save(parts, path, overwrite, storage_options)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the versioned format, and so names no private class."""
        return _unpickle, model_store.encoded(self._whole, self._classes)


class _Model(_Stored, SharedResults):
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
            The largest number of classes that ``"auto"`` tries; at most 20.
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
        ds, model = as_cohort(ds, self._fitted.variable), self._whole
        found = find(model, ds, n_groups, seed, max_groups, sample_size, predictors, spread)
        return Subgroups(model, found)

    def report(
        self,
        ds: Cohort,
        path: PathLike,
        *,
        individuals: bool = True,
        title: str | None = None,
        seed: int = 0,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Write a self-contained HTML page on how well the model fits a cohort.

        The model is refitted on parts of the cohort to measure its held-out error. The page needs
        no network connection.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        path : str or path-like
            The path or URL of the page.
        individuals : bool, default True
            Whether to show example subjects, ids and single values. Pass False for a page that will
            be shared.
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
            page = render(self, ds, individuals, title, seed)
            with draft.open("wb") as file:
                file.write(page)


class SoapModel(_Model, Results):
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

    def __repr__(self) -> str:
        return summary.as_text(*summary.of_variable(self))

    def _repr_html_(self) -> str:
        return summary.as_html(*summary.of_variable(self), self.selection)


class JointModel(_Model, JointResults):
    """A fitted multivariate model of several longitudinal variables.

    Get one from ``ds.soap.fit([...])`` or ``soapxr.load_model``; do not construct it directly. Its
    results for one variable use a subject's values of all the variables. It is not a joint model of
    longitudinal and survival data.

    ``joint[name]`` is the ``SoapModel`` of that variable alone, and iterating over the model gives
    the variables' names.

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

    def __repr__(self) -> str:
        return summary.as_text(*summary.of_variables(self))

    def _repr_html_(self) -> str:
        return summary.as_html(*summary.of_variables(self), None)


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

    def __repr__(self) -> str:
        return summary.as_text(*summary.of_classes(self))

    def _repr_html_(self) -> str:
        return summary.as_html(*summary.of_classes(self), self.selection)


def _public_model(model: FittedModel) -> SoapModel | JointModel:
    return JointModel(model) if isinstance(model, MultivariateModel) else SoapModel(model)


def _public(
    model: FittedModel, classes: LatentClasses | None
) -> SoapModel | JointModel | Subgroups:
    return _public_model(model) if classes is None else Subgroups(model, classes)


def _unpickle(attributes: dict[str, Any], arrays: dict[str, Array]) -> object:
    return _public(*model_store.decoded(attributes, arrays.__getitem__, "this pickle"))


_unpickle.__module__ = "soapxr"  # Pickles call it by this name, which must therefore stay.


def load_model(
    path: PathLike, *, storage_options: StorageOptions = None
) -> SoapModel | JointModel | Subgroups:
    """Open a model or latent classes that ``save`` wrote.

    Stores of every earlier release can be opened.

    Parameters
    ----------
    path : str or path-like
        The path or URL of the store.
    storage_options : dict, optional
        Options for fsspec when the path is a URL, such as an endpoint and keys.

    Returns
    -------
    SoapModel, JointModel or Subgroups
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
