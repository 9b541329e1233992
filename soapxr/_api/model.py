"""The fitted model, as users meet it."""

from collections.abc import Iterator
from typing import Any

from soapxr._errors import SoapError, listing
from soapxr._fit.joint import Joint
from soapxr._model import display, store
from soapxr._model.joint import JointResults
from soapxr._model.results import Results
from soapxr._plots.joint import JointPlots
from soapxr._plots.model import ModelPlots
from soapxr._types import PathLike, StorageOptions


class SoapModel(Results):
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

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the model as a Zarr store, whole or not at all. It holds no subject's data."""
        store.save(self._fitted, path, overwrite, storage_options)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


class JointModel(JointResults):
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

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the model as a Zarr store, whole or not at all. It holds no subject's data."""
        store.save(self._joint, path, overwrite, storage_options)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


def load_model(path: PathLike, *, storage_options: StorageOptions = None) -> Any:
    """Open the SoapModel or JointModel that `save` wrote, from a path or an fsspec URL."""
    found = store.load(path, storage_options)
    return JointModel(found) if isinstance(found, Joint) else SoapModel(found)
