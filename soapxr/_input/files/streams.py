"""Paths and globs to files, and files to bytes."""

import codecs
import glob
import io
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import IO, Any

import fsspec
import pyarrow as pa

from soapxr._errors import SoapError, is_outage
from soapxr._input.spec import as_list
from soapxr._secrets import hiding_secrets
from soapxr._storage.place import Place

LONGEST_LINE = 2**24  # bytes
SUFFIXES = {".csv", ".tsv", ".txt", ".parquet", ".pq", ".xlsx", ".xlsm", ".xls", ".sas7bdat"}
SUFFIXES |= {".xpt", ".dta", ".sav", ".zsav", ".por", ".gz", ".bz2", ".xz", ".zip", ".zst"}
SUFFIXES |= {".feather", ".arrow", ".ipc", ".rds", ".rdata", ".rda"}
_COMPRESSION = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "xz", b"(\xb5/\xfd": "zstd"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@hiding_secrets()
def expand(
    source: Any,
    storage_options: dict[str, Any] | None = None,
    wanted: Callable[[Place], bool] | None = None,
) -> list[Place]:
    """The files that paths, folders, globs or fsspec URLs name, each once.

    Of a folder's files, those that are `wanted`; by default, the tables.
    """
    files: dict[str, Place] = {}
    for entry in as_list(source):
        if not isinstance(entry, str | os.PathLike):
            raise SoapError(f"Expected a path, not {entry!r:.40} ({type(entry).__name__}).")
        place = Place.of(entry, storage_options)
        if not (found := _files_at(place, wanted or _is_table)):
            raise SoapError(f"No file found at {entry}.")
        files |= {file.url: file for file in map(place.at, sorted(found))}
    if not files:
        raise SoapError("No file was given.")
    return list(files.values())


def _files_at(place: Place, wanted: Callable[[Place], bool]) -> list[str]:
    system, path = place.system, place.path
    if system.isdir(path):
        everything = system.find(path)
        if any("/_delta_log/" in file or file.endswith(".metadata.json") for file in everything):
            raise SoapError(
                f"{place} is a Delta or Iceberg table, whose folder also holds deleted rows. "
                "Export it to plain Parquet, or pass the files of its current version."
            )
        shown = [file for file in everything if not _is_hidden(file.removeprefix(path))]
        return [file for file in shown if wanted(place.at(file))]
    if system.exists(path) or not glob.has_magic(path):
        return [path] if system.exists(path) else []
    parts = PurePosixPath(path).parts
    fixed = next(k for k, part in enumerate(parts) if glob.has_magic(part))
    asked = _is_hidden("/".join(parts[fixed:]))
    found = [file for file in system.glob(path) if system.isfile(file)]
    return [f for f in found if asked or not _is_hidden("/".join(PurePosixPath(f).parts[fixed:]))]


def _is_hidden(relative: str) -> bool:
    parts = PurePosixPath(relative).parts
    return any(part.startswith((".", "_", "~$")) and "=" not in part for part in parts)


def _is_table(file: Place) -> bool:
    if PurePosixPath(file.path).suffix.lower() in SUFFIXES:
        return True
    with file.open("rb") as stream:  # Hive and Athena give their parts no suffix
        return bool(stream.read(4) == b"PAR1")


@contextmanager
def open_bytes(place: Place) -> Iterator[IO[bytes]]:
    """The file's content, decompressed if it begins like a compressed file."""
    with place.open("rb") as file:
        start = file.read(6)
        file.seek(0)
        codec = next(
            (name for magic, name in _COMPRESSION.items() if start.startswith(magic)), None
        )
        if place.path.lower().endswith(".dsjc"):  # zlib, perhaps after the start of a gzip header
            file.seek(8 * (file.read(9)[::8] == b"\x1fx"))
            yield io.BufferedReader(pa.CompressedInputStream(file, "gzip"))
        elif start.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(file)
            members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
            if "xl/workbook.xml" in members:
                file.seek(0)
                yield file
            elif "mimetype" in members or "xl/workbook.bin" in members:
                raise SoapError(f"{place} is an .ods or .xlsb workbook. Save it as .xlsx or CSV.")
            elif len(members) != 1:
                raise SoapError(
                    f"{place} holds {len(members)} files. Unpack it and name the table."
                )
            else:
                yield archive.open(members[0])
        elif codec == "zstd":
            yield io.BufferedReader(pa.CompressedInputStream(file, codec))
        else:
            yield fsspec.compression.compr[codec](file, mode="rb") if codec else file


@contextmanager
def open_seekable(place: Place) -> Iterator[IO[bytes]]:
    """For formats that are read out of order. A compressed file is unpacked in memory."""
    with place.open("rb") as file:
        if not file.read(6).startswith((*_COMPRESSION, b"PK\x03\x04")):
            file.seek(0)
            yield file
            return
    with open_bytes(place) as stream:
        yield io.BytesIO(stream.read())


def unicode_encoding(place: Place, given: str | None, longest: int = LONGEST_LINE) -> str | None:
    """The form of Unicode that the file is in, if any. That outranks a code page we were given."""
    if given and len(bytes(range(128, 256)).decode(given, "replace")) < 128:
        return None
    with open_bytes(place) as file:
        chunk = file.read(2**20)
        if marked := [name for mark, name in _MARKS.items() if chunk.startswith(mark)]:
            return marked[0]
        if chunk.count(0) > len(chunk) // 4:
            return "utf-16-le" if chunk[1::2].count(0) > chunk[::2].count(0) else "utf-16-be"
        decoder, line, plain = codecs.getincrementaldecoder("utf-8")(), 0, True
        while chunk:
            end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
            line = line + len(chunk) if end < 0 else len(chunk) - end
            if line > longest:
                raise line_too_long(str(place), longest)
            try:
                plain &= decoder.decode(chunk).isascii()
            except UnicodeDecodeError:
                return None
            chunk = file.read(2**20)
    return None if given and plain else "utf-8"


@contextmanager
def damage_named(file: Place) -> Iterator[None]:
    """Each library has its own errors for a damaged file."""
    with hiding_secrets():
        try:
            yield
        except Exception as error:
            if isinstance(error, SoapError | Warning) or is_outage(error):
                raise
            raise SoapError(
                f"Cannot read {file}; it may be damaged or cut short ({error})."
            ) from error


def line_too_long(path: str, longest: int = LONGEST_LINE) -> SoapError:
    return SoapError(
        f"{path} has a line over the limit of {longest >> 20} MiB, or a quote that never closes."
    )
