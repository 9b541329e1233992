"""Recover each subject's trajectory from a few noisy, irregular measurements.

Importing soapxr registers the `.soap` accessor on xarray datasets and arrays.
"""

from soapxr import datasets
from soapxr._api import accessor as _accessor  # noqa: F401
from soapxr._api.model import JointModel, SoapModel, Subgroups, Survival, _unpickle, load_model  # noqa: F401
from soapxr._cohort.merging import concat
from soapxr._cohort.shapes import from_cf
from soapxr._core.notes import Note
from soapxr._errors import (
    ConvergenceWarning,
    DataWarning,
    DomainWarning,
    InputWarning,
    SoapError,
    SoapWarning,
)
from soapxr._input.readers.listing import list_variables
from soapxr._input.readers.tables import from_dataframe, from_lists, from_wide, ingest, read_table
from soapxr._input.standards.fhir.reader import read_fhir
from soapxr._input.standards.meds.reader import read_meds
from soapxr._input.standards.omop.reader import read_omop

__version__ = "0.2.0"

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "DomainWarning",
    "InputWarning",
    "JointModel",
    "Note",
    "SoapError",
    "SoapModel",
    "SoapWarning",
    "Subgroups",
    "Survival",
    "concat",
    "datasets",
    "from_cf",
    "from_dataframe",
    "from_lists",
    "from_wide",
    "ingest",
    "list_variables",
    "load_model",
    "read_fhir",
    "read_meds",
    "read_omop",
    "read_table",
]
