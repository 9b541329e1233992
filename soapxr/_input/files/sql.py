"""A table of a database, through Ibis. Only queries that read are sent."""

import os
import re
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from soapxr._errors import SoapError, require
from soapxr._input.cells.table import Table
from soapxr._input.files.frames import arrow_table
from soapxr._input.spec import BATCH_ROWS, Field, Spec
from soapxr._secrets import without_secrets

_ADDRESS = re.compile(
    r"(postgres(ql)?|duckdb|sqlite|mysql|mssql|oracle|snowflake|bigquery|trino|clickhouse)://.*"
    r"|.*\.(duckdb|ddb)",
    re.DOTALL,
)
_DUCKDB = {"read_only": True, "memory_limit": "128MB"}  # or it would cache the whole file
ROWS_BY_CURSOR = 2**16  # other drivers than DuckDB's make an object of each cell


def is_query(source: Any) -> bool:
    return "ibis" in sys.modules and isinstance(source, sys.modules["ibis"].Table)


def is_address(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and bool(_ADDRESS.fullmatch(str(source)))


@contextmanager
def failures_named(what: str) -> Iterator[None]:
    """Without the driver's error as a cause, since that may hold a password."""
    try:
        yield
    except (SoapError, Warning):
        raise
    except Exception as error:
        text = without_secrets(f"{type(error).__name__}: {error}")[:500]
        raise SoapError(f"Cannot read {what} ({text}).") from None


@contextmanager
def connected(source: Any) -> Iterator[Any]:
    """The connection that the source is or names, or else None."""
    if not is_address(source):
        yield source if hasattr(type(source), "list_tables") else None
        return
    ibis, (scheme, _, rest) = require("ibis", "sql"), str(source).rpartition("://")
    if scheme in ("", "duckdb", "sqlite") and not os.path.exists(rest):  # or it would be created
        raise SoapError(f"No database found at {rest}.")
    try:
        own = scheme in ("", "duckdb")
        connection = ibis.duckdb.connect(rest, **_DUCKDB) if own else ibis.connect(source)
    except Exception as error:
        text = str(
            error
        )  # a password with a reserved character is misread, and comes back in parts
        for part in re.findall(r"\w{3,}", rest.rpartition("@")[0].partition(":")[2]):
            text = re.sub(re.escape(part), "***", text, flags=re.IGNORECASE)
        raise SoapError(f"Cannot connect to the database ({without_secrets(text)}).") from None
    try:
        yield connection
    finally:
        connection.disconnect()


def open_query(query: Any, name: str, spec: Spec, fields: dict[str, Field]) -> Table:
    def read(columns: list[str]) -> Iterator[Any]:
        with failures_named(name):
            backend = query.get_backend().name
            loose = {c: "string" for c in columns if _is_loose(query[c], backend)}
            size = BATCH_ROWS if backend == "duckdb" else ROWS_BY_CURSOR
            with query.select(*columns).cast(loose).to_pyarrow_batches(chunk_size=size) as batches:
                for batch in _ahead(batches):
                    for column in loose:
                        place = columns.index(column)
                        batch = batch.set_column(place, column, _as_numbers(batch[column]))
                    yield batch

    return arrow_table(name, spec, fields, list(query.columns), read)


def _ahead(batches: Iterator[Any]) -> Iterator[Any]:
    """The database works on the next one meanwhile. A probe takes only the first."""
    if (batch := next(batches, None)) is not None:
        yield batch
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = pool.submit(next, batches, None)
            yield batch


def _is_loose(column: Any, backend: str) -> bool:
    """Whether only its text keeps every digit.

    A decimal without a scale has no type in Arrow, and most of Ibis's backends take integers with
    nulls through floats.
    """
    if (kind := column.type()).is_decimal():
        return kind.scale is None
    return bool(kind.is_int64()) and backend not in ("duckdb", "postgres")


def _as_numbers(text: Any) -> Any:
    try:
        return text.cast("int64")
    except ValueError:
        return text.cast("float64")
