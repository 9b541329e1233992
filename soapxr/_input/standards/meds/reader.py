"""The public reader of MEDS datasets."""

import json
import os
from collections.abc import Mapping
from functools import partial
from typing import Any, Unpack

import pandas as pd
import xarray as xr

from soapxr._errors import InputWarning, check_choice, warn
from soapxr._input.files.sql import is_query
from soapxr._input.reading.listing import variables_in
from soapxr._input.reading.plan import Reading
from soapxr._input.reading.sources import Opened, openers_of, probed
from soapxr._input.reading.store import cohort_of
from soapxr._input.rows.choice import variable_name
from soapxr._input.rows.schema import spec_for
from soapxr._input.spec import (
    CODE,
    Field,
    Names,
    ReadOptions,
    Spec,
    as_list,
    codes_by_name,
    lists_options,
    named_codes,
)
from soapxr._input.standards.meds.events import FIELDS, Meds, births, follow_up
from soapxr._storage.place import Place
from soapxr._types import CohortStore


@lists_options
def read_meds(
    path: Any,
    codes: Any = None,
    *,
    events: Mapping[str, Any] | None = None,
    covariates: Names | None = None,
    store: "CohortStore | None" = None,
    overwrite: bool = False,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """Read a cohort from a dataset in the Medical Event Data Standard (MEDS).

    The standard determines the columns, so ``variable_column`` does not apply. ``origin`` may be
    ``"first"``, ``"birth"`` (an event whose code is or begins with ``MEDS_BIRTH``), or a column
    of the ``subject_table``. Units come from a ``unit`` column or from the end of the code.

    A name in ``time_varying`` is a column, or else the start of codes: ``"DRUG"`` takes its levels
    from events such as ``DRUG//aspirin``, and a code that has a numeric value gives a number.

    Parameters
    ----------
    path : str, path-like, sequence of them, or table
        The root folder of the dataset, its Parquet files, or a table in memory.
    codes : str, list or dict, optional
        A code, a list of codes, or a mapping from each variable's name to its code or codes. By
        default every code that has a numeric value is read, up to 200.
    events : dict, optional
        For each name, ``"death"`` (which is ``MEDS_DEATH``) or codes. A code also covers those that
        continue it after ``//``. It gives the variables that it does in ``read_omop``. Follow-up
        ends at death, or else at the subject's last row.
    covariates : str or sequence of str, optional
        Columns of the ``subject_table``, or the codes of static rows, which have no time.
        ``"GENDER"`` takes its levels from codes such as ``GENDER//F``, and a code that has a
        numeric value gives a number. A slash in a name becomes an underscore.
    store : str, path-like or icechunk.Repository, optional
        The path or URL of a Zarr store to write, as ``ingest`` does, for data larger than memory.
        By default the cohort is built in memory.
    overwrite : bool, default False
        Whether to replace an existing store.
    **options
        {options}

    Returns
    -------
    xarray.Dataset
        The cohort, with one observation for each result. It is lazy if ``store`` is given.

    See Also
    --------
    list_variables : List the codes and their units.
    """
    if isinstance(categories := options.get("categories"), Mapping):
        options["categories"] = {variable_name(n): levels for n, levels in categories.items()}
    else:
        options["categories"] = list(map(variable_name, as_list(categories)))
    varying = codes_by_name(options.get("time_varying"))
    options["time_varying"] = {variable_name(name): own for name, own in varying.items()}
    happenings, constant = named_codes("events", events), map(variable_name, as_list(covariates))
    spec = spec_for(FIELDS, codes, list(constant), options, events=tuple(happenings))
    sources, meds = _opened(path, spec)
    reading = Reading(sources, meds, options.get("subject_table"), remote=is_query(path))
    born = reading.constants.pop("origin", None)
    meds.static = _taken_over(reading.constants, reading)
    meds.events = _taken_over(reading.changing, reading)
    if meds.static:
        reading.add(meds.static_rows, reading.sources)
    if meds.events:
        reading.add(meds.event_rows, reading.sources)
    if happenings:
        reading.add(partial(follow_up, happenings), reading.sources)
    if born:
        check_choice("origin", spec.origin, ("first", "birth"))
        reading.add(births, reading.sources)
    return cohort_of(reading, store, overwrite)


def list_meds(path: Any, spec: Spec, options: ReadOptions) -> pd.DataFrame:
    return variables_in(*_opened(path, spec), options.get("subject_table"))


def _opened(source: Any, spec: Spec) -> tuple[Opened, Meds]:
    """A dataset's root also holds metadata, which is no part of the table."""
    modifiers = []
    if isinstance(source, str | os.PathLike):
        root = Place.of(source, spec.storage_options)
        root = root.parent if root.name == "data" and not (root / "data").is_folder() else root
        if (root / "data").is_folder():
            source, modifiers = (root / "data").url, _modifiers(root / "metadata" / "dataset.json")
    sources = Opened(openers_of(source, spec))
    return sources, Meds(spec, probed(sources[0], {CODE: FIELDS[CODE]}, [])[0].header, modifiers)


def _modifiers(metadata: Place) -> list[str]:
    try:
        about = json.loads(metadata.read()) if metadata.exists() else {}
        return list(map(str, as_list(about.get("code_modifier_columns"))))
    except (ValueError, AttributeError, RecursionError):
        warn(f"{metadata} is unreadable, so columns that modify codes are unknown.", InputWarning)
        return []


def _taken_over(covariates: dict[str, Field], reading: Reading) -> tuple[str, ...]:
    """Remove those that are no columns, and so are left to the codes."""
    if not covariates:
        return ()
    _, columns = probed(reading.sources[0], reading.schema.fields, list(covariates))
    coded = tuple(name for name in covariates if name not in columns)
    for name in coded:
        del covariates[name]
    return coded
