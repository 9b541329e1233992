"""The public listing of a long table's tests."""

from dataclasses import replace
from typing import Any, Unpack

import pandas as pd

from soapxr._errors import SoapError, check_choice
from soapxr._input.reading.listing import variables_in
from soapxr._input.rows.schema import Schema
from soapxr._input.spec import Names, ReadOptions, Spec, lists_options
from soapxr._input.standards.fhir.reader import list_fhir
from soapxr._input.standards.meds.reader import list_meds
from soapxr._input.standards.omop.reader import list_omop
from soapxr._types import Standard

_LISTINGS = {"meds": list_meds, "omop": list_omop, "fhir": list_fhir}


@lists_options
def list_variables(
    source: Any,
    subject: Names = "subject",
    values: str = "value",
    *,
    standard: Standard | None = None,
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """List the tests and units in a table that has one row per result.

    Either name the column of tests with ``variable_column``, and any column of units with
    ``unit_column``, or give a ``standard``. ``where`` chooses rows, but options that shape a
    cohort, such as ``variables``, ``units`` and ``window``, do not change the listing.

    Parameters
    ----------
    source : str, path-like, sequence of them, or table
        Files, a table in memory or a Dask DataFrame.
    subject : str or list of str, default "subject"
        The column of subject ids, or several as in ``from_dataframe``.
    values : str, default "value"
        The column of results.
    standard : {"meds", "omop", "fhir"}, optional
        The standard that the table follows, which then determines its columns.
    **options
        {options}

    Returns
    -------
    pandas.DataFrame
        One row for each ``variable`` and ``unit``, the most frequent test first. ``rows``,
        ``subjects``, ``numbers`` (numeric results) and ``inexact`` (results such as ``<0.5``) are
        counts. ``minimum`` and ``maximum`` give the range of the numbers. For FHIR, there is also
        each code's ``description``, and a result counts under each of its codings.

    Examples
    --------
    >>> import pandas as pd
    >>> import soapxr
    >>> labs = pd.DataFrame({"id": [1, 1, 2], "test": ["Na", "K", "Na"], "result": [140, 4, 135]})
    >>> soapxr.list_variables(labs, "id", "result", variable_column="test")
      variable  unit  rows  subjects  numbers  inexact  minimum  maximum
    0       Na  none     2         2        2        0    135.0    140.0
    1        K  none     1         1        1        0      4.0      4.0
    """
    check_choice("standard", standard, (None, *_LISTINGS))
    spec = Spec.of(options, subject=subject, time=None, values=values)
    if standard is None and spec.variable_column is None:
        raise SoapError("Pass variable_column, the column that names each test, or a standard.")
    spec = replace(spec, units=spec.units or {})  # a standard's spec names no column of tests
    if standard:
        return _LISTINGS[standard](source, spec, options)
    return variables_in(source, Schema(spec), options.get("subject_table"))
