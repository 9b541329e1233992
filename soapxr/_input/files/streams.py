"""Paths and globs to files, and files to text."""

import codecs
import glob
import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import IO, Any

import fsspec
import pyarrow as pa

from soapxr._errors import SoapError
from soapxr._input.spec import as_list

LONGEST_LINE = 2**24  # bytes
SUFFIXES = {".csv", ".tsv", ".txt", ".parquet", ".pq", ".xlsx", ".xlsm", ".xls", ".sas7bdat"}
SUFFIXES |= {".xpt", ".dta", ".sav", ".zsav", ".por", ".gz", ".bz2", ".xz", ".zip", ".zst"}
_COMPRESSION = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "xz", b"(\xb5/\xfd": "zstd"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def expand(source: Any) -> list[str]:
    """The files that paths, folders, globs or fsspec URLs name, each once."""
    files: list[str] = []
    for entry in as_list(source):
        if not isinstance(entry, str | os.PathLike):
            raise SoapError(
                f"Expected a path, not a {type(entry).__name__}. For a table in memory, "
                "use from_dataframe."
            )
        pattern = os.fspath(entry)
        system, path = _locate(pattern)
        if system.isdir(path):
            found = [f for f in system.find(path) if _is_table(f.removeprefix(path))]
        elif system.exists(path) or not glob.has_magic(path):
            found = [path] if system.exists(path) else []
        else:
            found = [f for f in system.glob(path) if system.isfile(f)]
        if not found:
            raise SoapError(f"No file found at {pattern}.")
        files += [system.unstrip_protocol(f) if "://" in pattern else f for f in sorted(found)]
    if not files:
        raise SoapError("No file was given.")
    return list(dict.fromkeys(files))


def is_folder(path: str) -> bool:
    system, name = _locate(path)
    return bool(system.isdir(name))


def is_store(path: str) -> bool:
    system, name = _locate(path)
    return any(system.exists(f"{name}/{marker}") for marker in ("zarr.json", ".zgroup"))


def _locate(path: str) -> tuple[Any, str]:
    try:
        system, name = fsspec.core.url_to_fs(path)
    except (ImportError, ValueError) as error:
        raise SoapError(f"Cannot open {path}: {error}") from error
    return system, name


def _is_table(relative: str) -> bool:
    path = PurePosixPath(relative)
    hidden = any(part.startswith((".", "_", "~$")) for part in path.parts)
    return not hidden and path.suffix.lower() in SUFFIXES


def open_raw(path: str) -> Any:
    system, name = _locate(path)
    return system.open(name, "rb")


@contextmanager
def open_bytes(path: str) -> Iterator[IO[bytes]]:
    """The file's content, decompressed if it begins like a compressed file."""
    with open_raw(path) as file:
        start = file.read(6)
        file.seek(0)
        codec = next(
            (name for magic, name in _COMPRESSION.items() if start.startswith(magic)), None
        )
        if start.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(file)
            members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
            if len(members) != 1:
                raise SoapError(f"{path} holds {len(members)} files. Unpack it and name the table.")
            yield archive.open(members[0])
        elif codec == "zstd":
            yield io.BufferedReader(pa.CompressedInputStream(file, codec))
        else:
            yield fsspec.compression.compr[codec](file, mode="rb") if codec else file


def encodings_of(path: str) -> tuple[list[str], bool]:
    """The encodings that the file may be in, likeliest first; and whether that is a guess."""
    with open_bytes(path) as file:
        chunk = file.read(2**20)
        if marked := [name for mark, name in _MARKS.items() if chunk.startswith(mark)]:
            return marked[:1], False
        if chunk.count(0) > len(chunk) // 4:
            return [
                "utf-16-le" if chunk[1::2].count(0) > chunk[::2].count(0) else "utf-16-be"
            ], False
        decoder, line = codecs.getincrementaldecoder("utf-8")(), 0
        while chunk:
            end = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
            line = line + len(chunk) if end < 0 else len(chunk) - end
            if line > LONGEST_LINE:
                raise line_too_long(path)
            try:
                decoder.decode(chunk)
            except UnicodeDecodeError:
                from charset_normalizer import from_bytes

                # Detection is unreliable on a few accents among numbers, so the commonest page
                # leads.
                others = [match.encoding for match in from_bytes(chunk)]
                return ["cp1252", *others, "cp1250", "cp1251", "latin-1"], True
            chunk = file.read(2**20)
    return ["utf-8"], False


def line_too_long(path: str) -> SoapError:
    return SoapError(
        f"{path} has a line over the limit of {LONGEST_LINE >> 20} MiB, "
        "or a quote that never closes."
    )
