"""What to take from a table, and how to read it."""

from __future__ import annotations

import inspect
import math
import numbers
import re
import textwrap
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypedDict, TypeVar, get_args
from zoneinfo import ZoneInfo

import pandas as pd

from soapxr._cohort.censoring import censoring_name
from soapxr._cohort.layout import RESERVED
from soapxr._errors import SoapError, check_choice, check_integer, listing
from soapxr._types import DecimalMark, Inexact, OnInvalid, StorageOptions, TimeUnit

Reader = TypeVar("Reader")
# Which of a batch's distinct cells are wanted. It takes them, their counts and where it ends.
Sieve = Callable[[list[Any], list[int], int], list[bool]]
Names = str | Sequence[str]

BATCH_ROWS = 2**19
_OFFSET = r"[-+](0[0-9]|1[0-4]):[0-5][0-9]"  # from UTC

# Fields that are ours, named so that no column of the user's is likely to clash.
CODE, VALUE, UNIT, WRITTEN, INEXACT = "<code>", "<value>", "<unit>", "<written>", "<inexact>"
VARIABLE, LISTED, FAULT, MARK = "<variable>", "<listed>", "<fault>", "<mark>"
AS_TEXT = "<as text>"  # marks a result that was given as text, and so may lack a field for its unit


class ReadOptions(TypedDict, total=False):
    """Options that control how the table is read. All may be omitted.

    where : dict
        The rows to keep, as in ``{"ANL01FL": "Y", "DTYPE": None}``. Each column must hold the
        value or one of a list of values, where None stands for an empty cell. A column that
        only the ``subject_table`` has chooses whole subjects.
    visit_times : dict
        The time of each visit, as in ``{"Baseline": 0, "Week 2": 14}``, if the time column
        holds the names of visits. A row with any other name is invalid. Without an ``origin``, the
        cohort and its models keep the names, and results take them in place of times.
    time_varying : str, list or dict
        Columns of covariates that change over time, such as a dose. They keep a value for
        each row, and a row that has no result is kept for them. With ``variable_column``,
        ``{name: code or codes}`` makes a test's numeric results such a covariate.
    categories : str, list or dict
        Covariates that are categorical although they are coded as numbers. They need not be
        repeated in ``covariates``, and may be in ``time_varying``. ``{name: levels}`` also gives
        the first levels in order, beginning with the reference level. ``{name: False}`` reads
        a covariate as a number although it has value labels. For a variable whose values are
        words, ``{name: levels}`` gives all of them from the lowest to the highest, and they are
        read as 0, 1, 2 and so on. A column of yes and no, or of an ordered type, needs no entry.
    variable_column : str
        The column that names each row's test, in a table with one row per result.
    variables : str, list or dict
        The tests to read: a code, a list of codes, or ``{name: code or codes}``. By default
        every test that has a numeric result is read, up to 200.
    unit_column : str
        The column of units. Without one, a unit within the code is used, as in ``Urea
        (mmol/L)``.
    units : str or dict
        The unit to keep, or for each variable a unit to keep or ``{unit: factor}`` to
        convert by. ``{unit: (factor, offset)}`` adds the offset after that. Mixed units are
        otherwise an error. Rows without a unit have the unit ``"none"``, but a text such as
        ``>60`` takes its variable's unit if there is only one.
    convert : dict
        For each variable, the unit to convert to, as in ``{"temperature": "Cel"}``. A unit whose
        conversion is not known, such as from a mass to moles, needs its factor in ``units``.
    inexact : {"error", "censor", "drop", "keep"}
        What to do with results such as ``<0.5``. ``"censor"`` keeps the limit as the value and
        marks it as censored, in the coordinate ``<variable>_censored``. ``"keep"`` treats the
        limit as an exact value. Dropping and keeping both bias the fit if such results are
        common. For a numeric covariate's cells such as ``> 89``, ``"censor"`` acts as ``"keep"``.
        ``"censor"`` also reads signs from a column ``<values>_censored``, or a trial's column of
        results as text. If ``values`` is one column, this option makes each row one result, as
        ``units`` and ``unit_column`` do, so a row without one is dropped and counted.
    subject_table : str, path-like or table
        A table with one row per subject, or a list of such tables. Covariates and the origin are
        taken from the one that has them. ``sheet`` and ``header_row`` do not apply to them.
    subject_table_id : str or list of str
        The column of ids in ``subject_table``, if its name differs from ``subject``. If
        ``subject`` is several columns, the table has all of them or only the first.
    origin : str
        ``"first"`` to count time from each subject's first visit, or a column to count it
        from, such as the date of birth. Without an origin, dates stay calendar time. With
        ``"birth"``, a row more than a year before it is invalid.
    time_unit : {"seconds", "minutes", "hours", "days", "weeks", "months", "years"}
        The unit of the cohort's time. Time since a date is in days by default. A year is
        365.25 days and a month is a twelfth of that. For numeric times without a
        ``source_time_unit``, this only names their unit, and ``"days"`` also silences the warning
        that they may be a spreadsheet's dates.
    source_time_unit : str
        The unit of numeric times in the table, which are then converted to ``time_unit``.
        It has the same choices. Numbers such as 20200304 are then never taken for dates.
    window : tuple
        The times ``(start, end)`` to keep, on the cohort's time scale. Both ends are
        included, and either may be None. A time-varying covariate keeps its last value before
        the start.
    timezone : str
        The time zone of dates that name none, such as ``"Europe/London"`` or ``"-05:00"``. It
        applies to ``window`` too. The cohort's dates are then in UTC.
    date_format : str
        A ``strptime`` format, which two-digit years need; ``"excel"`` for a spreadsheet's serial
        numbers; or ``"sas"`` for the days since 1960 of SAS and Stata. ISO dates are read as well.
    dayfirst : bool
        Whether the day precedes the month. It is needed if all dates are ambiguous, like
        ``03/04/2020``.
    decimal : {".", ","}
        The decimal mark. It is needed if all numbers are ambiguous, like ``1,234``.
    missing : sequence
        Further codes for a missing value, such as ``["ND", -999, "1900-01-01"]``. Empty
        cells and the usual spellings of NA are always missing. A code that does not begin with a
        digit applies to ids too.
    on_invalid : {"error", "drop"}, default "error"
        What to do with unreadable values and with missing ids or times. ``"drop"`` drops
        them and counts them in the cohort's attributes.
    encoding : str
        The text encoding of the files. By default it is detected. Text that is valid Unicode is
        read as that, even if you name a code page.
    delimiter : str
        The character that separates fields. By default it is detected.
    header_row : int
        The row that holds the column names, counting from 1. By default it is searched for
        in the first 100 rows.
    sheet : str
        The sheet of a workbook, or the data frame of an ``.RData`` file. The default is the
        one that has the columns.
    storage_options : dict
        Options for fsspec when a path is a URL, such as an endpoint and keys.
    """

    where: Mapping[Any, Any] | None
    visit_times: Mapping[Any, float] | None
    time_varying: str | Sequence[Any] | Mapping[str, Any] | None
    categories: str | Sequence[str] | Mapping[str, Any] | None
    variable_column: str | None
    variables: Any
    unit_column: str | None
    units: Any
    convert: Mapping[str, Any] | None
    inexact: Inexact | None
    subject_table: Any
    subject_table_id: Names | None
    origin: str | None
    time_unit: TimeUnit | None
    source_time_unit: TimeUnit | None
    window: tuple[Any, Any] | None
    timezone: str | None
    date_format: str | None
    dayfirst: bool | None
    decimal: DecimalMark | None
    missing: str | float | Sequence[str | float]
    on_invalid: OnInvalid
    encoding: str | None
    delimiter: str | None
    header_row: int | None
    sheet: str | None
    storage_options: StorageOptions


def check_options(options: ReadOptions) -> None:
    if unknown := set(options) - set(ReadOptions.__annotations__):
        known = listing(ReadOptions.__annotations__, 30)
        raise SoapError(f"Unknown options: {listing(unknown)}. The options are {known}.")


def lists_options(reader: Reader) -> Reader:
    """Put the docstring of `ReadOptions` in place of "{options}" in a reader's docstring."""
    options = textwrap.indent(inspect.getdoc(ReadOptions) or "", "    ").lstrip()
    reader.__doc__ = inspect.cleandoc(reader.__doc__ or "").replace("{options}", options)
    return reader


class Field(NamedTuple):
    column: Hashable
    role: str  # "id", "time", "number", "text", or "any": numbers if all cells are
    optional: bool = False
    # Gives the labels of a text field one spelling. It takes them, the column and the source.
    spelling: Callable[[pd.Series, Hashable, str], pd.Series] | None = None
    further: tuple[Field, ...] | None = None  # the other columns of an id that has several
    sieve: Sieve | None = None  # a format may use it to leave out rows before it converts them


@dataclass(kw_only=True)
class Spec:
    subject: Any
    time: Any
    values: Any = None
    covariates: Any = None
    where: Any = None
    visit_times: Any = None
    time_varying: Any = None  # by name, the codes of its tests; none for a column
    categories: Any = None
    variable_column: Any = None
    variables: Any = None
    unit_column: Any = None
    units: Any = None
    convert: Any = None
    inexact: Inexact | None = None
    subject_table_id: Any = None
    origin: str | None = None
    time_unit: TimeUnit | None = None
    source_time_unit: TimeUnit | None = None
    window: Any = None
    timezone: str | None = None
    date_format: str | None = None
    dayfirst: bool | None = None
    decimal: DecimalMark | None = None
    missing: Any = ()
    on_invalid: OnInvalid = "error"
    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    storage_options: StorageOptions = field(default=None, repr=False)  # Dask logs failed tasks
    levels: dict[str, Any] = field(default_factory=dict)  # the `categories` that are variables
    events: tuple[str, ...] = ()
    exposures: tuple[str, ...] = ()  # which are among the time-varying covariates too
    aged: bool = False  # whether the age at the index date is to be computed
    row_per_result: bool = False  # or else results at one time share a row

    @classmethod
    def of(cls, options: ReadOptions, **columns: Any) -> Spec:
        """The subject table stays behind, since a spec travels with every task."""
        check_options(options)
        if "values" in columns and not as_list(columns["values"]):
            raise SoapError("values must name at least one column.")
        given: dict[str, Any] = {k: v for k, v in options.items() if k != "subject_table"}
        return cls(**given | columns)

    def __post_init__(self) -> None:
        self.values, self.covariates = as_list(self.values), as_list(self.covariates)
        self.subject, self.subject_table_id = map(_unlisted, (self.subject, self.subject_table_id))
        self.covariates += [name for name in self.id_columns if name not in self.covariates]
        self.missing = as_list(self.missing)
        self.where, self.visit_times = _conditions(self.where), _visit_times(self.visit_times)
        self.time_varying = codes_by_name(self.time_varying)
        convert = _mapping("convert", self.convert, "{'temperature': 'Cel'}")
        self.convert = {str(name): unit for name, unit in convert.items()}
        self.units = {} if self.units is None and self.convert else self.units
        outcomes = self.values if self.variable_column is None else as_list(_keys(self.variables))
        outcomes = [str(name) for name in outcomes if str(name) not in self.time_varying]
        self.categories = _categories(self.categories, [*outcomes, *self.all_covariates])
        ordered = {name: self.categories.pop(name) for name in outcomes if name in self.categories}
        self.levels = {**self.levels, **ordered}
        for name, levels in self.levels.items():
            if not levels or len({str(x).strip().casefold() for x in levels}) < max(len(levels), 2):
                raise SoapError(
                    f"categories must give two or more different levels of {name}, from the lowest "
                    f"to the highest, such as {{{name!r}: ['mild', 'moderate', 'severe']}}."
                )
        self.covariates += [n for n in self.categories if n not in self.all_covariates]
        check_choice("time_unit", self.time_unit, (None, *get_args(TimeUnit)))
        check_choice("source_time_unit", self.source_time_unit, (None, *get_args(TimeUnit)))
        check_choice("decimal", self.decimal, (None, *get_args(DecimalMark)))
        check_choice("on_invalid", self.on_invalid, get_args(OnInvalid))
        check_choice("inexact", self.inexact, (None, *get_args(Inexact)))
        if self.delimiter is not None and len(self.delimiter.encode()) != 1:
            raise SoapError(f"delimiter must be one character, not {self.delimiter!r}.")
        if self.header_row is not None:
            check_integer("header_row", self.header_row, 1, 100_000)
        if self.window is not None and len(as_list(self.window)) != 2:
            raise SoapError(f"window must be (start, end), not {self.window!r}.")
        self._check_columns()
        try:
            b"\xff".decode(self.encoding or "utf-8", "replace")  # some codecs are not for text
        except (LookupError, TypeError, ValueError):
            raise SoapError(f"Unknown encoding {self.encoding!r}.") from None
        try:
            if self.timezone is not None and not re.fullmatch(_OFFSET, str(self.timezone)):
                ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise SoapError(
                f"Unknown timezone {self.timezone!r}. Use a name such as 'Europe/London' or 'UTC'."
            ) from None

    def _check_columns(self) -> None:
        tests, parts = as_list(self.variable_column), self.id_columns
        if self.subject == []:
            raise SoapError("subject must name at least one column.")
        for option in ("time", "origin", "variable_column", "unit_column"):
            if isinstance(given := getattr(self, option), list):
                raise SoapError(f"{option} must name one column, not {given!r}.")
        if isinstance(own := self.subject_table_id, list) and len(own) != len(parts):
            raise SoapError("subject_table_id must name one column, or as many as subject does.")
        if "subject" in parts:
            raise SoapError(
                "The columns of subject stay as covariates, and a cohort uses the name 'subject' "
                "itself. Write it as 'Subject', which finds the same column."
            )
        constant = {str(name).casefold() for name in self.covariates}
        if both := [name for name in self.time_varying if name.casefold() in constant]:
            raise SoapError(
                f"{listing(both)} is both in covariates and in time_varying. Name it only in "
                "time_varying if it changes within a subject."
            )
        covariates = [*self.covariates, *self.time_varying]
        others = [self.time, *tests, *self.values, *(x for x in covariates if x not in parts)]
        names = pd.Index([*(parts or [self.subject]), *others], object)
        if names.has_duplicates:
            raise SoapError(
                f"The column {listing(names[names.duplicated()])} is named twice, and a name can "
                "have only one role. If two tables each have such a column, rename it in one."
            )
        if taken := {*covariates, *([] if tests else self.values)} & set(RESERVED):
            raise SoapError(f"A cohort uses the name {listing(taken)} itself. Rename that column.")
        if not tests:
            self.check_sides(list(map(str, self.values)))
        if any(self.time_varying.values()) and not tests:
            raise SoapError(
                "Codes in time_varying need variable_column, the column that names each test."
            )
        if self.variables is not None and not tests:
            raise SoapError("variables needs variable_column, the column that names each test.")
        if self.long and len(self.values) > 1:
            raise SoapError(
                "With variable_column, unit_column or units, values must name the one column of "
                "results."
            )

    def check_sides(self, variables: list[str]) -> None:
        """That the names of their censored sides are free."""
        names = set(map(censoring_name, variables)) if self.inexact == "censor" else set()
        if taken := names & {*variables, *self.all_covariates}:
            raise SoapError(
                f"With inexact='censor', the name {listing(taken)} marks censored values, so no "
                "variable or covariate may have it. Leave it out, or rename it."
            )

    @property
    def indexed(self) -> bool:
        """Whether the origin is each subject's index date."""
        return self.origin not in (None, "first", "birth")

    @property
    def all_covariates(self) -> list[str]:
        return [*map(str, self.covariates), *self.time_varying]

    @property
    def sides(self) -> dict[str, str]:
        """By measure, the field of its sides, if limits are kept."""
        return {name: side_of(name) for name in self.measures if self.inexact == "censor"}

    @property
    def long(self) -> bool:
        """Whether each row is one result, with a test, a unit or a bound of its own."""
        inexact = self.inexact if len(self.values) < 2 else None
        return any(
            x is not None for x in (self.variable_column, self.unit_column, self.units, inexact)
        )

    @property
    def knows_units(self) -> bool:
        """Whether results are told apart by unit, so that a cell may name its own."""
        return any(x is not None for x in (self.variable_column, self.unit_column, self.units))

    @property
    def id_columns(self) -> list[Any]:
        """None, unless the ids are made of several."""
        return self.subject if isinstance(self.subject, list) else []

    def _id(self, columns: Any, optional: bool = False) -> Field:
        if not self.id_columns:
            return Field(columns, "id")
        first, *others = as_list(columns)
        return Field(first, "id", further=tuple(Field(x, "id", optional) for x in others))

    @property
    def listed_id(self) -> Field:
        return self._id(self.subject_table_id or self.subject, not self.subject_table_id)

    @property
    def visit(self) -> dict[str, Field]:
        return {"subject": self._id(self.subject), "time": Field(self.time, "time")}

    @property
    def constants(self) -> dict[str, Field]:
        """What a subject has one of, by its name in the cohort; but for the parts of its id."""
        fields = {str(x): Field(x, "any") for x in self.covariates if x not in self.id_columns}
        if self.origin not in (None, "first"):
            fields["origin"] = Field(self.origin, "time")
        return fields

    @property
    def measures(self) -> dict[str, Field]:
        """The numbers of a validated row."""
        return {VALUE if self.long else str(name): Field(name, "number") for name in self.values}


def _unlisted(columns: Any) -> Any:
    """A list only if there are several. A tuple is the name of one column, as it is in pandas."""
    if isinstance(columns, Hashable):
        return columns
    return names[0] if len(names := list(columns)) == 1 else names


def _mapping(option: str, given: Any, example: str) -> Mapping[Any, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise SoapError(f"{option} must be a dict such as {example}, not {given!r}.")
    return given or {}


def _conditions(where: Any) -> dict[Hashable, list[Any]]:
    given = _mapping("where", where, "{'ANL01FL': 'Y', 'DTYPE': None}")
    conditions = {column: [None] if x is None else as_list(x) for column, x in given.items()}
    if empty := [column for column, values in conditions.items() if not values]:
        raise SoapError(f"where lists no value for {listing(empty)}. None means an empty cell.")
    return conditions


def _visit_times(visit_times: Any) -> dict[Any, float]:
    given = _mapping("visit_times", visit_times, "{'Baseline': 0, 'Week 2': 14}")
    for name, time in given.items():
        if not (isinstance(time, numbers.Real) and math.isfinite(time)):
            raise SoapError(f"In visit_times, the time of {name!r} must be a number, not {time!r}.")
    return {name: float(time) for name, time in given.items()}


def _keys(given: Any) -> Any:
    return list(given) if isinstance(given, Mapping) else given


def _categories(categories: Any, covariates: list[Any]) -> dict[str, list[Any] | bool]:
    """By the covariate's own spelling: the levels that were given, or False for a quantity."""
    given = categories if isinstance(categories, Mapping) else dict.fromkeys(as_list(categories))
    own = {str(name).casefold(): str(name) for name in covariates}
    own |= {str(name): str(name) for name in covariates}
    return {
        own.get(str(name), own.get(str(name).casefold(), str(name))): (
            levels is not False and as_list(None if levels is True else levels)
        )
        for name, levels in given.items()
    }


def side_of(name: str) -> str:
    """The field that says on which side of a limit a number lies."""
    return f"<side of {name}>"


def codes_by_name(names: Any) -> dict[str, list[Any]]:
    given = names if isinstance(names, Mapping) else dict.fromkeys(as_list(names))
    return {str(name): as_list(codes) for name, codes in given.items()}


def named_codes(option: str, given: Any) -> dict[str, list[Any]]:
    """Of events or exposures."""
    found = codes_by_name(_mapping(option, given, "{name: [code, ...]}"))
    if wrong := [name for name, codes in found.items() if not codes or not name or "/" in name]:
        raise SoapError(f"In {option}, {listing(wrong)} needs codes, and a name without a slash.")
    return found


def as_list(names: Any) -> list[Any]:
    if names is None:
        return []
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
