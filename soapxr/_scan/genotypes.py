"""Features by subject, from a matrix, an sgkit Dataset, a Zarr store or PLINK's files."""

import os
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from soapxr._errors import SoapError, listing, require
from soapxr._storage.place import Place
from soapxr._types import Array

CHUNK_CELLS = 2**25
_TEXT = np.dtypes.StringDType()  # which, unlike objects, Zarr can take lazily


class Features(NamedTuple):
    cells: Any  # (variant, subject)
    ids: pd.Series
    coords: dict[Any, Any]  # by variant
    signed: bool  # whether a negative cell is a value


def features_of(x: Any) -> Features:
    if isinstance(x, str | os.PathLike):
        x = _opened(x)
    if isinstance(x, pd.DataFrame):
        x = _of_table(x)
    if isinstance(x, xr.Dataset) and "call_DS" in x and "call_dosage" not in x:  # as VCF names it
        x = x.assign(call_dosage=x["call_DS"].isel(dict.fromkeys(x["call_DS"].dims[2:], 0)))
    if isinstance(x, xr.Dataset) and {"call_dosage", "call_genotype"} & x.keys():
        return _of_calls(x)
    if isinstance(x, xr.Dataset) and len(x) == 1:
        x = next(iter(x.values()))
    if not (
        isinstance(x, xr.DataArray)
        and x.ndim == 2
        and "subject" in x.indexes
        and x.dtype.kind in "biuf"
    ):
        raise SoapError(
            "x must be a DataArray of numbers (subject, variant) whose coordinate subject has the "
            "ids, a DataFrame of numbers indexed by id, or an sgkit Dataset with call_genotype or "
            "call_dosage."
        )
    x = x.transpose(..., "subject")
    x = x.rename({x.dims[0]: "variant"}) if x.dims[0] != "variant" else x
    coords = {name: own.variable for name, own in x.coords.items() if own.dims == ("variant",)}
    return Features(_lazy_if_stored(x), x.indexes["subject"].to_series(), coords, True)


def _of_table(table: pd.DataFrame) -> xr.DataArray | None:
    table = table.set_index("subject") if "subject" in table else table
    if isinstance(table.index, pd.RangeIndex) and table.index.name is None:
        raise SoapError("x has only row numbers. Put the ids in its index, or in a column subject.")
    if not all(map(pd.api.types.is_numeric_dtype, table.dtypes)):
        return None
    coords = {"subject": table.index.to_numpy(), "variant": table.columns.to_numpy()}
    return xr.DataArray(table.to_numpy(float, na_value=np.nan), coords)


def _lazy_if_stored(x: xr.DataArray) -> Any:
    if x.chunks or x.variable._in_memory:
        return x.data
    return x.chunk({x.dims[0]: max(CHUNK_CELLS // max(x.shape[1], 1), 1)}).data


def _of_calls(ds: xr.Dataset) -> Features:
    if "sample_id" not in ds.variables:
        raise SoapError(f"The genotypes have no sample_id, only {listing(ds.variables, 20)}.")
    if "call_dosage" in ds:
        cells = _lazy_if_stored(ds["call_dosage"].transpose("variants", "samples"))
    elif isinstance(
        calls := _lazy_if_stored(ds["call_genotype"].transpose("variants", "samples", "ploidy")),
        da.Array,
    ):
        cells = calls.rechunk({2: -1}).map_blocks(_dosages, drop_axis=2, dtype=np.int8)
    else:
        cells = _dosages(calls)
    own = {
        name: ds[f"variant_{name}"].data
        for name in ("id", "position", "contig", "allele")
        if f"variant_{name}" in ds.variables
    }
    names = ds["contig_id"].values if "contig_id" in ds.variables else ds.attrs.get("contigs")
    if "contig" in own and names is not None:
        take = np.array([_text(each) for each in names], object).take
        contig = own["contig"].astype(int)
        own["contig"] = (
            contig.map_blocks(take, dtype=object) if isinstance(contig, da.Array) else take(contig)
        )
    if (alleles := own.pop("allele", None)) is not None and alleles.shape[1] > 1:
        own |= {"other_allele": alleles[:, 0], "effect_allele": alleles[:, 1]}
    names = {"id": "variant_id", "contig": "chromosome"}
    coords = {
        names.get(name, name): ("variant", x.astype(_TEXT) if x.dtype.kind in "SUO" else x)
        for name, x in own.items()
    }
    return Features(cells, pd.Series(list(map(_text, ds["sample_id"].values))), coords, False)


def _text(cell: Any) -> str:
    return cell.decode() if isinstance(cell, bytes) else str(cell)


def _dosages(calls: Array) -> Array:
    """Copies of the first alternative allele. -1 is missing, and -2 is padding."""
    copies, missing = np.zeros(calls.shape[:2], np.int8), np.zeros(calls.shape[:2], bool)
    for k in range(calls.shape[2]):
        own = calls[:, :, k].copy()
        copies += own == 1
        missing |= np.isnan(own) | (own == -1) if own.dtype.kind == "f" else own == -1
    return np.asarray(copies | -missing.view(np.int8))


def _opened(path: Any) -> xr.Dataset:
    if (bed := Path(str(path).removesuffix(".bed") + ".bed")).is_file():
        return _plink(bed)
    if not (place := Place.of(path)).is_store():
        raise SoapError(f"{place} is neither a Zarr store nor PLINK's .bed, .bim and .fam files.")
    return xr.open_zarr(**place.for_zarr, consolidated=False, concat_characters=False)  # type: ignore[no-any-return]


def _plink(path: Path) -> xr.Dataset:
    try:
        with require("bed_reader", "plink").open_bed(path) as bed:
            ids, chromosomes, shape = bed.iid, pd.factorize(bed.chromosome), bed.shape
            variants = {"id": bed.sid, "position": bed.bp_position, "contig": chromosomes[0]}
            alleles = np.column_stack([bed.allele_2, bed.allele_1])
    except (ValueError, OSError) as error:
        raise SoapError(f"Cannot read {path} ({error}).") from error
    if path.stat().st_size != 3 + -(-shape[0] // 4) * shape[1]:
        raise SoapError(f"{path} does not have the size that its .bim and .fam files call for.")
    places = da.arange(shape[1], chunks=max(CHUNK_CELLS // shape[0], 1))
    read, chunks = partial(_read_bed, path.resolve(), shape), (places.chunks[0], shape[:1])
    cells = places.map_blocks(read, chunks=chunks, new_axis=1, meta=np.zeros((0, 0), np.int8))
    return xr.Dataset(
        {f"variant_{name}": ("variants", own) for name, own in variants.items()}
        | {"variant_allele": (("variants", "alleles"), alleles), "sample_id": ("samples", ids)}
        | {
            "call_dosage": (("variants", "samples"), cells),
            "contig_id": ("contigs", chromosomes[1]),
        }
    )


def _read_bed(path: Path, shape: tuple[int, int], places: Array) -> Array:
    with require("bed_reader", "plink").open_bed(path, *shape, num_threads=1) as bed:
        return np.asarray(bed.read(np.s_[:, places], "int8").T)
