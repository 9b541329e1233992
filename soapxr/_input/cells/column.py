"""One field of a table: what all its cells say it is, and then each cell as that."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from soapxr._errors import InputWarning, SoapError, warn
from soapxr._input.cells import counted
from soapxr._input.cells.dates import DateClues, in_zone, parse_dates, why_no_date
from soapxr._input.cells.numbers import (
    NO_LIMIT,
    WITHOUT_LIMIT,
    NumberClues,
    ambiguous_limits,
    bounds_in,
    parse_either,
    parse_numbers,
)
from soapxr._input.cells.parts import Parts, split
from soapxr._input.cells.quantities import quantities_in
from soapxr._input.cells.table import Table
from soapxr._input.cells.text import TEXT, cell_text, matching, read_labels, replaced
from soapxr._input.spec import Field
from soapxr._types import Array

SAMPLE = 500  # numbers of each batch, to see whether they are dates
MOSTLY = 0.8
_NAMES_A_DATE = re.compile(r"date|datum|fecha|dtc?$|dob|birth$|born", re.IGNORECASE)
_LONGEST = np.timedelta64(290 * 365, "D")


class Column:
    """Show it every batch with `learn`, then `settle` it, then `read` the batches."""

    def __init__(self, field: Field, table: Table) -> None:
        self.field, self.table, self.spec = field, table, table.spec
        self.where = f"{table.name}: column {field.column!r}"
        self._labels = table.value_labels.get(field.column, {})
        self.numbers, self._dates = NumberClues(), DateClues()
        self._counts: Counter[str] = Counter()
        self._shapes: defaultdict[str, set[float]] = defaultdict(set)
        self._visits: set[str] = set()  # cells, if times have value labels
        self.kind, self.decimal, self._dayfirst = "numbers", ".", False

    def learn(self, cells: pd.Series) -> None:
        if self.field.role == "number" and cells.dtype.kind == "f":
            return
        parts = split(cells, self.spec.missing)
        self._counts.update({kind: len(part) for kind, part in parts.items()})
        if (text := parts.get("text")) is not None:
            others = self.numbers.others
            self.numbers.add(text)
            if self.numbers.others > others:
                self._learn_words(text)
        if self.field.role == "time" and self._labels:
            self._visits.update(read_labels(cells).cat.categories[:SAMPLE])
        if self.field.role == "time" or _NAMES_A_DATE.search(str(self.field.column)):
            for kind in parts.keys() & {"text", "numbers"}:
                few = parts[kind].iloc[:: len(parts[kind]) // SAMPLE + 1]
                few = self._without_codes(parse_either(few).dropna() if kind == "text" else few)
                for shape, numbers in counted.shapes_of(few.to_numpy(np.float64)).items():
                    self._shapes[shape] |= numbers

    def _learn_words(self, text: pd.Series) -> None:
        """From a batch in which not all text is numbers."""
        if self.field.role == "time":
            self._dates.add(text)
            self._counts["durations"] += int(counted.is_elapsed(text).sum())
            return
        if self.spec.inexact == "censor":
            self.numbers.add(ambiguous_limits(text))
        if self.field.role == "number" and self.spec.knows_units:
            self.numbers.add(quantities_in(text)["number"])

    def settle(self, siblings: Iterable[NumberClues]) -> None:
        role, spec = self.field.role, self.spec
        self.kind = self._kind()
        if (
            role == "time"
            and self.kind == "numbers"
            and not (spec.time_unit or spec.source_time_unit)
        ):
            self._check_visits()
        if self.kind == "numbers" or (role != "number" and spec.date_format in counted.EPOCHS):
            self.decimal = spec.decimal or self.numbers.decimal(
                siblings, self.table.semicolons, self.where
            )
        if self.kind == "dates" and spec.date_format in (None, *counted.EPOCHS):
            self._dayfirst = self._dates.dayfirst(spec, self.where)

    def _check_visits(self) -> None:
        """Codes with labels are times only if each label shows its code, as "Week 4" for 4."""
        labels = {code: label for code, label in self._labels.items() if code in self._visits}
        numbers = {
            code: re.findall(r"\d+(?:\.\d+)?", label) or ["0"] for code, label in labels.items()
        }
        other = [code for code in labels if code.lstrip("-") not in numbers[code] + [labels[code]]]
        if 2 * len(labels) > len(self._visits) > 1 and other:
            raise SoapError(
                f"{self.where} holds the codes of visits, such as {other[-1]} for "
                f"{labels[other[-1]]!r}. Give the time of each label in visit_times, or pass "
                "time_unit if the codes are the times."
            )

    @property
    def _all_serial(self) -> bool:
        return 0 < sum(map(len, self._shapes.values())) == len(self._shapes["serial"])

    def _kind(self) -> str:
        if self.field.role != "time":
            return "numbers"
        counts, spec = self._counts, self.spec
        dates = counts["dates"] + counts["zoned"] + self._dates.count
        numbers = counts["numbers"] + self.numbers.count
        if self.table.dated or (spec.date_format and (numbers or counts["text"])):
            return "dates"
        if not spec.source_time_unit and self._numbers_are_dates(dates):
            return "dates"
        tally = {"numbers": numbers, "dates": dates, "durations": counts["durations"]}
        return max(tally, key=tally.__getitem__)

    def _numbers_are_dates(self, dates: int) -> bool:
        shapes = self._shapes
        total = sum(map(len, shapes.values()))

        def mostly(*names: str) -> bool:
            return sum(len(shapes[name]) for name in names) >= MOSTLY * total > 0

        if dates:
            return mostly("compact", "month", "partial", "serial")
        if len(shapes["compact"]) > 1 and mostly("compact", "month", "partial"):
            return True
        for shape, form in (("compact", "%Y%m%d%H%M%S"), ("month", "%Y%m")):
            if shapes[shape] and mostly(shape, "partial"):
                example = f"{min(shapes[shape]):.0f}"
                raise SoapError(
                    f"{self.where}: times such as {example} look like dates. Pass "
                    f"date_format={form[: len(example) - 2]!r} if they are, or source_time_unit "
                    "if they are numbers."
                )
        if self._all_serial and (
            self.spec.time_unit != "days" or _NAMES_A_DATE.search(str(self.field.column))
        ):
            warn(
                f"{self.where}: times such as {min(shapes['serial']):g} may be a spreadsheet's "
                f"dates, and were read as numbers. Pass {counted.IF_SERIAL} if they are "
                "dates, or source_time_unit if not.",
                InputWarning,
            )
        return False

    def read(self, cells: pd.Series) -> tuple[pd.Series, pd.Series]:
        """Every cell's value, missing where it has none; and the cells that hold something else."""
        floats = self.kind == "numbers" and cells.dtype == np.float64 and not self.spec.missing
        if floats and np.isfinite(cells.to_numpy()).all():
            return cells, cells.iloc[:0]
        parts = split(cells, self.spec.missing)
        convert = {"numbers": self._numbers, "dates": self._moments, "durations": self._durations}
        read = [part for part in convert[self.kind](parts) if len(part)]
        if len({part.dtype for part in read}) > 1:
            zoned, naive = sorted(read, key=lambda part: part.dt.tz is None)[:: len(read) - 1]
            first = [
                f"{cell_text(cells[p.index[0]])!r} in row {p.index[0]}" for p in (zoned, naive)
            ]
            raise SoapError(
                f"{self.where} has times with a zone ({first[0]}) and without ({first[1]}). "
                "Pass timezone for those without."
            )
        values = _joined(read, cells.index)
        if sum(map(len, read)) == sum(map(len, parts.values())):  # what is read has no gaps
            return values, cells.iloc[:0]
        held = np.concatenate([part.index for part in parts.values()])
        lost = values.isna() & cells.index.isin(held) & ~cells.index.isin(self._coded(parts))
        return values, cells[lost]

    def _as_numbers(self, parts: Parts) -> list[pd.Series]:
        written = [parse_numbers(parts["text"], self.decimal)] if "text" in parts else []
        return written + ([parts["numbers"]] if "numbers" in parts else [])

    def _numbers(self, parts: Parts) -> list[pd.Series]:
        numbers = [self._without_codes(part).astype(np.float64) for part in self._as_numbers(parts)]
        return [part if (good := np.isfinite(part)).all() else part[good] for part in numbers]

    def _durations(self, parts: Parts) -> list[pd.Series]:
        found = [counted.parse_elapsed(parts["text"])] if "text" in parts else []
        found += [parts["durations"]] if "durations" in parts else []
        return [
            part[np.abs(part.to_numpy()) < _LONGEST.astype(part.dtype)].astype("timedelta64[ns]")
            for part in found
        ]

    def _as_dates(self, parts: Parts) -> list[pd.Series]:
        found = [parts[kind] for kind in ("dates", "zoned") if kind in parts]
        written = [parts["text"]] if "text" in parts else []
        if self.spec.date_format in counted.EPOCHS:
            numbers = map(self._without_codes, self._as_numbers(parts))
            found += [
                counted.serial_dates(part, self.spec.date_format).dropna() for part in numbers
            ]
        elif "numbers" in parts:
            written.append(counted.digits(parts["numbers"]))
        for text in written:
            text = replaced(text, {r"^(\d{6,14})[.,]0$": r"\1"})  # saved as floats
            found += parse_dates(text, self._dayfirst, self.spec.date_format).values()
        return found

    def _moments(self, parts: Parts) -> list[pd.Series]:
        timezone = self.spec.timezone if self.field.role == "time" else None
        found = self._as_dates(parts)
        found = [part[~self._is_date_code(part)] for part in found] if self.spec.missing else found
        return [in_zone(part, timezone).dropna() for part in found]

    def _coded(self, parts: Parts) -> Array:
        """The rows whose cell is one of the user's codes for missing, however it is typed."""
        rows = [np.zeros(0, np.int64)]
        if self.spec.missing:
            rows += [part.index[self.is_code(part)] for part in self._as_numbers(parts)]
            rows += [part.index[self._is_date_code(part)] for part in self._as_dates(parts)]
        return np.concatenate(rows)

    @cached_property
    def _code_text(self) -> pd.Series:
        return pd.Series([cell_text(code).strip() for code in self.spec.missing], dtype=TEXT)

    @cached_property
    def _codes(self) -> pd.Series:
        return parse_either(self._code_text).dropna() if self.spec.missing else pd.Series()

    def is_code(self, numbers: pd.Series) -> pd.Series:
        single = numbers.dtype.kind == "f" and numbers.dtype.itemsize == 4
        with np.errstate(over="ignore"):
            return numbers.isin(self._codes.astype(np.float32) if single else self._codes)

    def _without_codes(self, numbers: pd.Series) -> pd.Series:
        coded = self.spec.missing and self._codes.size
        return numbers[~self.is_code(numbers)] if coded else numbers

    def _is_date_code(self, dates: pd.Series) -> pd.Series:
        """A code without a clock time stands for the whole of its day."""
        coded = pd.Series(False, dates.index)
        if not len(dates):
            return coded
        forms = {self.spec.date_format, None}
        clock = dates.dt.tz_convert(None).to_numpy() if _is_far(dates) else _wall_clock(dates)
        for form in forms:
            for codes in parse_dates(self._code_text, self._dayfirst, form).values():
                for code in _wall_clock(codes):
                    whole_day = code == code.astype("datetime64[D]")
                    coded |= clock.astype("datetime64[D]" if whole_day else code.dtype) == code
        return coded

    @property
    def takes_bounds(self) -> bool:
        """Whether `inexact` applies to single cells. A long table's results have whole rows."""
        if self.field.role == "any":
            return self.kind == "numbers"
        return self.field.role == "number" and not self.spec.long

    def cause(self, cell: object) -> str:
        """Why a cell is unreadable, where more can be said than that."""
        text = cell_text(cell).strip()
        texts = pd.Series([text], dtype=TEXT)
        if self.kind == "dates":
            return why_no_date(text, self.spec)
        if self.field.role == "time" and self.kind == "numbers":
            if re.fullmatch(r"\d{4}[-/]\d\d?", text):
                return "a partial date; pass date_format, such as '%Y-%m'"
            causes = ["where most times are numbers"] if self.numbers.count else []
            if self.field.column == self.spec.time and any(map(str.isalpha, text)):
                causes.append("if it names a visit, pass visit_times")
            return "; ".join(causes)
        if len(bounds_in(texts)) and self.takes_bounds:
            if self.field.role == "any":
                return "a bound, which inexact='keep' would use"
            return "a limit; pass inexact='censor' to read it as a censored value"
        measured = self.field.role == "number" and not self.spec.knows_units
        if measured and len(found := quantities_in(texts)):
            unit = found["unit"].iloc[0]
            return f"a number with a unit; read this column alone, with units=[{unit!r}, 'none']"
        censoring = self.field.role == "number" and self.spec.inexact == "censor"
        if censoring and matching(texts, NO_LIMIT).all():
            return f"no limit can be read from it, so {WITHOUT_LIMIT}"
        if parse_either(texts).map(np.isfinite).all():
            return f"where the decimal mark is {self.decimal!r}"
        if re.fullmatch(r"\([\d., ]+\)", text):
            return "brackets may mean a negative or an uncertain number"
        timed = split(pd.Series([cell], dtype=object), []).keys() & {"dates", "zoned", "durations"}
        return "a date or time, where numbers were asked for" if timed else ""


def _is_far(dates: pd.Series) -> bool:
    """Zones' rules cannot be applied to placeholder years."""
    return dates.dt.tz is not None and bool(in_zone(dates, None).hasnans)


def _wall_clock(dates: pd.Series) -> Array:
    return np.asarray(dates.dt.tz_localize(None).to_numpy())


def _joined(parts: list[pd.Series], index: pd.Index) -> pd.Series:
    if not parts:
        return pd.Series(np.nan, index)
    values = parts[0] if len(parts) == 1 else pd.concat(parts)
    return values if values.index is index else values.reindex(index)
