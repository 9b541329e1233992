"""Results to CSV, Parquet or Zarr, a chunk at a time."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow as pa
import xarray as xr

from soapxr._errors import SoapError
from soapxr._storage.replacing import check_target, replacing

BATCH_BYTES = 2**28
_KEYS = ("subject", "group", "variable", "covariate", "term", "time", "component")
_FORMULA = r"^(\s*[=+\-@]|[\t\r\n])"


def check_output(path: str, overwrite: bool) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".parquet", ".zarr"):
        raise SoapError(f"The output must end in .csv, .parquet or .zarr, not {path!r}.")
    check_target(path, overwrite, "result", store=suffix == ".zarr")
    return suffix


def export(result: xr.Dataset, path: str, overwrite: bool) -> None:
    suffix = check_output(path, overwrite)
    with replacing(path, overwrite, "result", store=suffix == ".zarr") as draft:
        if suffix == ".zarr":
            result.to_zarr(**draft.for_zarr)
        elif suffix == ".csv":
            with draft.open("wb") as file:
                for k, table in enumerate(_tables(result)):
                    _defused(table).to_csv(file, header=k == 0, index=False, lineterminator="\r\n")
        else:
            from pyarrow import parquet

            batches = (
                pa.Table.from_pandas(table, preserve_index=False) for table in _tables(result)
            )
            first = next(batches)
            with draft.open("wb") as file, parquet.ParquetWriter(file, first.schema) as writer:
                writer.write_table(first)
                for batch in batches:
                    writer.write_table(batch)


def as_text(result: xr.Dataset) -> str:
    return str(pd.concat(_tables(result)).to_string(index=False, float_format="{:.4g}".format))


def _tables(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    """Long tables: what a row is about, then the numbers, then their scale."""
    scale = ["scale"] if "scale" in result.coords else []
    dimensions = next(iter(result.data_vars.values())).dims
    along = dimensions[0]
    keys = [key for key in _KEYS if key in result.coords]
    # Many chunks at once, so that they run in parallel and share the stored chunks that they read.
    chunk = result.chunksizes.get(along, [result.sizes[along]])[0] or 1
    width = sum(data.nbytes for data in result.data_vars.values()) // max(result.sizes[along], 1)
    step = chunk * max(BATCH_BYTES // max(chunk * width, 1), 1)
    for low in range(0, max(result.sizes[along], 1), step):
        batch = result.isel({along: slice(low, low + step)}).compute()
        for start in range(0, max(batch.sizes[along], 1), chunk):
            part = batch.isel({along: slice(start, start + chunk)})
            yield part.to_dataframe(dim_order=dimensions).reset_index()[
                [*keys, *result.data_vars, *scale]
            ]


def _defused(table: pd.DataFrame) -> pd.DataFrame:
    """A leading apostrophe keeps a spreadsheet from running an id or a name as a formula."""
    texts = [
        key for key in (*_KEYS, "scale") if key in table and table[key].dtype.kind not in "iufM"
    ]
    return table.assign(
        **{key: table[key].astype(str).str.replace(_FORMULA, r"'\1", regex=True) for key in texts}
    )
