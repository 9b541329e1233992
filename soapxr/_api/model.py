"""The fitted model, as users meet it."""

from soapxr._model import display, store
from soapxr._model.results import Results
from soapxr._plots.model import ModelPlots
from soapxr._types import PathLike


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

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the model as a Zarr store, whole or not at all. It holds no subject's data."""
        store.save(self._fitted, path, overwrite)

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)


def load_model(path: PathLike) -> SoapModel:
    """Open a model written by `SoapModel.save`, from a path or an fsspec URL."""
    return SoapModel(store.load(path))
