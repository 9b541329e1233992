"""The fitted model and its subgroups, as users meet them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from soapxr._classes.fit import LatentClasses, find
from soapxr._classes.results import GroupResults
from soapxr._cohort.shapes import as_cohort
from soapxr._errors import SoapError, listing
from soapxr._estimation.fitted import VariableFit
from soapxr._formats import model_store
from soapxr._multivariate.model import MultivariateModel, fits_of
from soapxr._multivariate.results import JointResults
from soapxr._plots.joint import JointPlots
from soapxr._plots.model import ModelPlots
from soapxr._plots.subgroups import plot_groups
from soapxr._prediction.results import Cohort, Results
from soapxr._report import summary
from soapxr._storage import replacing
from soapxr._types import PathLike, StorageOptions


class _Model:
    """What is alike for one variable and for several."""

    def __init__(self, whole: Any) -> None:
        super().__init__(whole)  # type: ignore[call-arg]
        self._whole: VariableFit | MultivariateModel = whole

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
        ds = as_cohort(ds, fits_of(self._whole)[0].variable)
        return Subgroups(
            self._whole, find(self._whole, ds, n_groups, seed, max_groups, sample_size)
        )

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
            page = render(self._whole, ds, individuals, title, seed)
            with draft.open("wb") as file:
                file.write(page)

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the model as a Zarr store, whole or not at all. It holds no subject's data."""
        model_store.save(self._whole, path, overwrite, storage_options)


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
        return summary.as_text(*summary.of_model(self))

    def _repr_html_(self) -> str:
        return summary.as_html(*summary.of_model(self), self.selection)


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
        return SoapModel(self._fits[self.variables.index(variable)])

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    @property
    def plot(self) -> JointPlots:
        """The model's plots, as in `joint.plot.correlation()`."""
        return JointPlots(self)

    def __repr__(self) -> str:
        return summary.as_text(*summary.of_model(self))

    def _repr_html_(self) -> str:
        return summary.as_html(*summary.of_model(self), None)


class Subgroups(GroupResults):
    """Kinds of course, from `model.subgroups(ds)` or `soapxr.load_model`."""

    @property
    def model(self) -> SoapModel | JointModel:
        """The model whose scores were grouped."""
        return _public(self._model)

    def plot(self, ds: Cohort | None = None, *, seed: int = 0, ax: Any = None) -> Any:
        """The groups' curves, thin where few members are followed; with `ds`, over some values."""
        return plot_groups(self, ds, seed, ax)

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the groups and their model as one store, for `soapxr.load_model`."""
        model_store.save(self._model, path, overwrite, storage_options, self._classes.parts())

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        facts = [("data", f"{self._classes.n_subjects:,} subjects")]
        for k, (share, sure) in enumerate(zip(self.shares, self.certainty, strict=True), 1):
            facts.append((f"group {k}", f"{float(share):.1%}, certainty {float(sure):.2f}"))
        facts += [("separation", f"{self.separation:.2f}")] * (self.n_groups > 1)
        title = f"Subgroups of {', '.join(fitted.variable for fitted in self._fits)}"
        return title, facts + [("note", note) for note in self.notes]

    def __repr__(self) -> str:
        return summary.as_text(*self._summary())

    def _repr_html_(self) -> str:
        return summary.as_html(*self._summary(), self.selection)


def _public(model: VariableFit | MultivariateModel) -> SoapModel | JointModel:
    return JointModel(model) if isinstance(model, MultivariateModel) else SoapModel(model)


def load_model(path: PathLike, *, storage_options: StorageOptions = None) -> Any:
    """Open the SoapModel, JointModel or Subgroups that `save` wrote, from a path or a URL."""
    model, groups = model_store.load(path, storage_options)
    return Subgroups(model, LatentClasses.read(*groups)) if groups else _public(model)
