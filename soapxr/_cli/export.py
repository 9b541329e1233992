"""Results to CSV, Parquet or Zarr, a chunk at a time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import xarray as xr

from soapxr._errors import SoapError
from soapxr._storage.replacing import check_target, replacing

BATCH_BYTES = 2**28
_KEYS: tuple[str, ...] = ("subject", "group", "variable", "covariate", "term", "time", "visit")
_KEYS += ("component", "statistic", "predictor", "landmark", "horizon", "cause")
_FORMULA = r"^(\s*[=+\-@]|[\t\r\n])"


def check_output(path: str, overwrite: bool) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".parquet", ".zarr"):
        raise SoapError(f"The output must end in .csv, .parquet or .zarr, not {path!r}.")
    check_target(path, overwrite, "result", store=suffix == ".zarr")
    return suffix


def export(result: xr.Dataset, path: str, overwrite: bool) -> None:
    if check_output(path, overwrite) != ".zarr":
        export_tables(_tables(result), path, overwrite)
        return
    fixed = {name: x.astype(object) for name, x in result.coords.items() if x.dtype.kind == "U"}
    result = result.assign_coords(fixed)  # Zarr has no standard for text of a fixed width
    with replacing(path, overwrite, "result") as draft:
        result.to_zarr(**draft.for_zarr)


def export_tables(tables: Iterator[pd.DataFrame], path: str, overwrite: bool) -> None:
    if (suffix := check_output(path, overwrite)) == ".zarr":
        export(pd.concat(tables, ignore_index=True).to_xarray(), path, overwrite)
        return
    with replacing(path, overwrite, "result", store=False) as draft, draft.open("wb") as file:
        if suffix == ".csv":
            for k, table in enumerate(tables):
                defused(table).to_csv(file, header=k == 0, index=False, lineterminator="\r\n")
            return
        from pyarrow import parquet

        batches = (pa.Table.from_pandas(table, preserve_index=False) for table in tables)
        first = next(batches)
        with parquet.ParquetWriter(file, first.schema) as writer:
            writer.write_table(first)
            for batch in batches:
                writer.write_table(batch.cast(first.schema))


def with_scale(result: xr.Dataset) -> xr.Dataset:
    return result if "scale" in result.coords else result.assign_coords(scale=result.attrs["scale"])


def as_text(result: xr.Dataset) -> str:
    return str(pd.concat(_tables(result)).to_string(index=False, float_format="{:.4g}".format))


def _tables(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    """Long tables: what a row is about, then the numbers, then remarks on those."""
    scale = [name for name in ("scale", "extrapolated") if name in result.coords]
    listed = [name for name in result.dims if name in result.coords and name not in _KEYS]
    columns = [*listed, *(key for key in _KEYS if key in result.coords), *result.data_vars, *scale]
    result = result if result.dims else result.expand_dims("row")
    dimensions = next(iter(result.data_vars.values())).dims
    along = dimensions[0]
    # Many chunks at once, so that they run in parallel and share the stored chunks that they read.
    chunk = result.chunksizes.get(along, [result.sizes[along]])[0] or 1
    width = sum(data.nbytes for data in result.data_vars.values()) // max(result.sizes[along], 1)
    step = chunk * max(BATCH_BYTES // max(chunk * width, 1), 1)
    for low in range(0, max(result.sizes[along], 1), step):
        batch = result.isel({along: slice(low, low + step)}).compute()
        for start in range(0, max(batch.sizes[along], 1), chunk):
            part = batch.isel({along: slice(start, start + chunk)})
            yield part.to_dataframe(dim_order=dimensions).reset_index()[columns]


def defused(table: pd.DataFrame) -> pd.DataFrame:
    """A leading apostrophe keeps a spreadsheet from running an id or a name as a formula."""

    def plain(texts: Any) -> Any:
        return texts.astype(str).str.replace(_FORMULA, r"'\1", regex=True)

    texts = [key for key in table if table[key].dtype.kind not in "biufmM"]
    table = table.assign(**{key: plain(table[key]).where(table[key].notna()) for key in texts})
    return table.set_axis(plain(table.columns), axis=1)
