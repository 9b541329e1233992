"""The fitted model and its subgroups, as users meet them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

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
from soapxr._storage import replacing
from soapxr._types import Array, PathLike, StorageOptions


class _Stored:
    _whole: Any
    _classes: Any = None

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write a Zarr store, whole or not at all, for `soapxr.load_model`.

        It holds no subject's data. Subgroups are saved together with their model.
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
        n_groups: int | str = "auto",
        seed: int = 0,
        *,
        max_groups: int = 6,
        sample_size: int = 4000,
    ) -> Subgroups:
        """Which kinds of course there are: a mixture on the scores, fitted to everyone in `ds`.

        "auto" chooses up to `max_groups` by BIC on `sample_size` subjects, and may answer 1. Skew
        alone can look like groups, so read the result's notes.
        """
        ds, model = as_cohort(ds, self._fitted.variable), self._whole
        return Subgroups(model, find(model, ds, n_groups, seed, max_groups, sample_size))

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
        """Write one HTML page, which needs no network, on whether this model suits the cohort.

        It refits on parts of the cohort to measure held-out error. `individuals=False` leaves out
        example subjects, ids and single values, for a page that will be passed on.
        """
        from soapxr._report.page import render

        with replacing(path, overwrite, "report", store=False, options=storage_options) as draft:
            page = render(self, ds, individuals, title, seed)
            with draft.open("wb") as file:
                file.write(page)


class SoapModel(_Model, Results):
    """A fitted model, from `ds.soap.fit()` or `soapxr.load_model`.

    Methods that take a cohort accept any cohort with the fitted variable, and are lazy where it is.
    `times` defaults to 101 even steps over the domain. `outside` says what becomes of times beyond
    the domain: "clamp" takes the boundary value with one warning, "error" refuses, and "nan" gives
    NaN at such times and ignores observations made at them.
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
    """Several variables in one model, from `ds.soap.fit([...])` or `soapxr.load_model`.

    Its results for one variable draw on a subject's values of all of them. `joint[name]` is the
    model of that variable alone. The methods' arguments are those of `SoapModel`.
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
    """Kinds of course, from `model.subgroups(ds)` or `soapxr.load_model`."""

    @property
    def model(self) -> SoapModel | JointModel:
        """The model whose scores were grouped."""
        return _public_model(self._whole)

    def plot(self, ds: Cohort | None = None, *, seed: int = 0, ax: Any = None) -> Any:
        """The groups' curves, thin where few members are followed; with `ds`, over some values."""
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


def load_model(path: PathLike, *, storage_options: StorageOptions = None) -> Any:
    """Open the SoapModel, JointModel or Subgroups that `save` wrote, from a path or a URL."""
    return _public(*model_store.load(path, storage_options))
