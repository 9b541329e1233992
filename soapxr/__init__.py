"""Recover each subject's trajectory from a few noisy, irregular measurements.

Importing soapxr registers the `.soap` accessor on xarray datasets and arrays.
"""

from soapxr import _accessor, datasets  # noqa: F401
from soapxr._cohort.shapes import from_cf
from soapxr._errors import SoapError, SoapWarning
from soapxr._input.ingest import ingest
from soapxr._input.records import read_meds, read_omop
from soapxr._input.tables import from_dataframe, from_lists, from_wide, read_table
from soapxr._model.model import SoapModel, load_model

__version__ = "0.1.0"

__all__ = [
    "SoapError",
    "SoapModel",
    "SoapWarning",
    "datasets",
    "from_cf",
    "from_dataframe",
    "from_lists",
    "from_wide",
    "ingest",
    "load_model",
    "read_meds",
    "read_omop",
    "read_table",
]
