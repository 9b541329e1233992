"""Which tests of a long table are wanted, under which names and in which units."""

from __future__ import annotations

import difflib
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any
from unicodedata import normalize

import numpy as np

from soapxr._cohort.layout import RESERVED
from soapxr._errors import SoapError, listing
from soapxr._input.cells.quantities import is_unit
from soapxr._input.cells.text import cell_text
from soapxr._input.cells.units import SAME, UNKNOWN, Conversion, conversion
from soapxr._input.files.header import folded
from soapxr._input.rows.report import FEWEST_LOST, Report
from soapxr._input.spec import WRITTEN, Spec, as_list

NO_UNIT = "none"
UNSTATED = ""  # the unit of a text such as ">60", until its variable's other units are known
MOST_VARIABLES = 200  # that are read unasked
LONGEST_CODE = 1000  # characters that are searched for a unit
_UNIT_IN_CODE = re.compile(
    r"//\d+//([^\W\d].*|%)$|(?://|\(|\[)([^/()[\]]*+(?:/[^/()[\]]++)++|%)(?:$|\)|\])"
)

_VOCABULARY_CODE = re.compile(r"[A-Z][A-Za-z0-9_ ]{2,}/[A-Z]?\d[\w.-]*")  # LOINC/2160-0
_LAST_PART = re.compile(r"(?://|\()((?:(?!//)[^()]){2,30})\)?$")


def label(code: Any) -> str:
    return normalize("NFC", cell_text(code).strip())


def as_whole(code: str) -> str:
    """A column of codes with gaps is often saved as floats."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", code)


def unit_in(code: str) -> str:
    """That of LAB//50912//mg/dL, or of Creatinine (mg/dL); else nothing."""
    found = _UNIT_IN_CODE.search(code[-LONGEST_CODE:])
    unit = (found[1] or found[2]) if found else ""
    if _VOCABULARY_CODE.fullmatch(unit) or not unit:
        found = _LAST_PART.search(code[-LONGEST_CODE:])
        unit = found[1] if found and is_unit(found[1]) else ""
    return "" if unit == "UNK" else unit


def implied_unit(units: Iterable[str]) -> str:
    """What a text without a unit is in, given the units of its variable's numbers."""
    stated = set(units) - {UNSTATED}
    return stated.pop() if len(stated) == 1 else NO_UNIT


def variable_name(code: Any) -> str:
    return label(code).replace("/", "_")  # a slash would nest the variable in Zarr


class Tests:
    def __init__(self, spec: Spec) -> None:
        self.spec, wanted = spec, spec.variables
        if spec.variable_column is None:
            wanted = {spec.values[0]: ""}
        elif wanted is not None and not isinstance(wanted, Mapping):
            wanted = {variable_name(code): code for code in as_list(wanted)}
        self.names = None if wanted is None else [str(name) for name in wanted]
        pairs = [(label(c), str(name)) for name in wanted or () for c in as_list(wanted[name])]
        pairs += [(label(c), name) for name, codes in spec.time_varying.items() for c in codes]
        self.codes, self.covariates = dict(pairs), [n for n, c in spec.time_varying.items() if c]
        if len(self.codes) < len(pairs):
            raise SoapError("A code may belong to one variable or time-varying covariate only.")
        if self.names is not None:
            self._check_names(self.names)

        units, self._for_all, self._factors = spec.units, None, {}
        if isinstance(units, Mapping):
            self._factors = {self._key(name): _factors_of(u) for name, u in units.items()}
        elif units is not None:
            self._for_all = _factors_of(units) or None
        self._targets = {self._key(name): label(unit) for name, unit in spec.convert.items()}
        for name, unit in self._targets.items():
            self._factors[name] = {unit: SAME} | (self.factors(name) or {})

    def _key(self, name: Any) -> str:
        known = str(name) in [*(self.names or ()), *self.covariates]
        return str(name) if known else variable_name(name)

    def variable_of(self, code: str) -> str | None:
        other = variable_name(code) if self.names is None else None
        return self.codes.get(code, self.codes.get(as_whole(code), other))

    def factors(self, variable: str) -> dict[str, Conversion] | None:
        """The units to keep, and how to convert them."""
        return self._factors.get(variable, self._for_all)

    def conversion(self, variable: str, unit: str) -> Conversion:
        factors = self.factors(variable)
        if factors is None or self.waits(variable, unit):
            return SAME
        if found := factors.get(unit or NO_UNIT) or factors.get(as_whole(unit)):
            return found
        return conversion(unit, self._targets[variable]) if variable in self._targets else UNKNOWN

    def keeps(self, variable: str, unit: str) -> bool:
        return not np.isnan(self.conversion(variable, unit)[0])

    def waits(self, variable: str, unit: str) -> bool:
        """Whether the factor is known only once every row is read."""
        factors = self.factors(variable)
        return unit == UNSTATED and factors is not None and NO_UNIT not in factors

    def late_factors(self, report: Report) -> dict[str, Conversion]:
        """For the rows that waited. Those whose factor is NaN are counted as dropped."""
        factors = {
            name: self.conversion(name, self._implied(name, report)) for name in report.pending
        }
        for name, count in report.pending.items():
            if np.isnan(factors[name][0]):
                report.drop("other_unit", count)
                report.lost[name] += count
                report.counts["rows_read"] += count * (name in self.covariates)
        return factors

    def _implied(self, name: str, report: Report) -> str:
        if NO_UNIT in (self.factors(name) or ()):  # the user has said what such rows are in
            return NO_UNIT
        return implied_unit(unit for variable, unit in report.units if variable == name)

    def settle(self, report: Report) -> dict[str, str | None]:
        """Once every row is read: the variables, then any tests that are covariates, with units."""
        found = sorted({name for name, _ in report.units})
        if not found and not report.tallies["tables with values"]:
            raise SoapError(
                f"No file has the column {self.spec.values[0]!r}, which holds the numbers."
            )
        names = self.names or [name for name in found if name not in self.covariates]
        if self.names is None:
            self._check_found(names, report)
        names = [*names, *self.covariates]
        if unknown := set(self._factors) - set(names):
            raise SoapError(
                f"units names {listing(unknown)}, but the variables are {listing(names)}."
            )
        count = report.counts["rows_dropped_inexact"]
        if count and self.spec.inexact in (None, "error"):
            raise SoapError(
                f"{count:,} results are inexact, such as '<0.5'; "
                f"the first is {report.examples['inexact']}. "
                "Pass inexact='censor' to read them as censored values, inexact='drop' to drop and "
                "count them, or inexact='keep' to use the limit as an exact value."
                + report.heavy_loss(" With 'drop', the reader would discard")
            )
        for name in names:
            if name not in found:
                report.check(self.spec)
                raise SoapError(self._absent(name, report))
        self._remark_on_spellings(report)
        for name in names:
            _remark_on_words(name, report)
        return {name: self._unit(name, report) for name in names}

    def _check_names(self, names: list[str]) -> None:
        if not names:
            raise SoapError("variables must name at least one test.")
        if taken := set(names) & {*RESERVED, *self.spec.all_covariates}:
            raise SoapError(
                f"The name {listing(taken)} is taken, by the cohort or a covariate. Give that test "
                "another with variables={name: code}."
            )
        self.spec.check_sides(names)

    def _check_found(self, found: list[str], report: Report) -> None:
        if len(found) > MOST_VARIABLES:
            raise SoapError(
                f"The table has {len(found):,} tests, such as {listing(found)}. Choose some with "
                "variables; soapxr.list_variables lists them."
            )
        if found:
            self._check_names(found)
        names = Counter(map(variable_name, report.codes))
        if merged := [code for code in report.codes if names[variable_name(code)] > 1]:
            raise SoapError(f"{listing(merged)} would share a name. Pass variables={{name: code}}.")

    def _absent(self, name: str, report: Report) -> str:
        codes = [code for code, variable in self.codes.items() if variable == name]
        if self.spec.variable_column is None:
            return f"The column {name!r} holds no number."
        message = f"No row with a number has the code {listing(codes)}."
        if example := report.examples.get(WRITTEN + name):
            return f"{message} Its results are text that gives no number, such as {example}."
        message = " ".join([message, *report.hints])
        if any(self.variable_of(code) == name for code in report.codes):
            return f"{message} Its rows have nothing numeric in {self.spec.values[0]!r}."
        known = {folded(code): code for code, _ in report.codes.most_common(5000)}
        near = difflib.get_close_matches(folded(codes[0] if codes else ""), known)
        shown = [known[code] for code in dict.fromkeys([*near, *known])]
        return f"{message} The table has {listing(shown)}; soapxr.list_variables lists them all."

    def _remark_on_spellings(self, report: Report) -> None:
        spellings: dict[str, list[str]] = {}
        for code in report.codes:
            spellings.setdefault(folded(code).rstrip(".:"), []).append(code)
        for codes in spellings.values():
            variables = {self.variable_of(code) for code in codes}
            if len(variables) > 1 and (self.names is None or None in variables):
                report.warn(
                    f"The tests {listing(codes)} differ only in case or punctuation, and were kept "
                    "apart. If they are one, pass variables={name: [code, ...]}."
                )

    def _unit(self, name: str, report: Report) -> str | None:
        implied, units, limits = self._implied(name, report), Counter[str](), Counter[str]()
        for (variable, unit), count in report.units.items():
            if variable == name:
                units[unit or implied] += count
                limits[unit or implied] += report.limits[name, unit]
        seen = ", ".join(
            f"{unit} ({count:,} rows{f', {limits[unit]:,} censored' if limits[unit] else ''})"
            for unit, count in units.most_common()
        )
        factors = self.factors(name)
        others = [unit for unit in sorted(units) if not self.keeps(name, unit)]
        if name in self._targets and others and self.spec.on_invalid == "error":
            raise SoapError(
                f"{name} cannot be converted from {listing(others)} to {self._targets[name]!r}. "
                f"Its units are {seen}. Pass units={{{name!r}: {{unit: factor, ...}}}} for those, "
                "or on_invalid='drop' to discard their rows."
            )
        if len(others) == len(units):
            raise SoapError(f"{name} has none of the units asked for, only {seen}.")
        if len(units) > 1 and factors is None:
            commonest = units.most_common(1)[0][0]
            loss = _most_of(units.keys() - {commonest}, units, limits)
            raise SoapError(
                f"{name} comes in several units: {seen}. "
                f"Pass convert={{{name!r}: unit}} or units={{{name!r}: {{unit: factor, ...}}}} to "
                f"convert them, or units={{{name!r}: unit}} to keep one and discard the other "
                "rows." + (f" Keeping only {commonest} would discard {loss}." if loss else "")
            )
        # The report itself warns of a heavy loss of many rows.
        few = sum(units[unit] for unit in others) < FEWEST_LOST
        if loss := _most_of(others, units if few else Counter(), limits):
            report.warn(
                f"For {name!r}, units discarded {loss}, which biases the fit. To keep them, give "
                f"a factor for {listing(others)} too."
            )
        same = [u for u, x in (factors or dict.fromkeys(units, SAME)).items() if x == SAME]
        stated = self.spec.unit_column is not None or name in self._targets
        if not (same := [unit for unit in same if unit != NO_UNIT]) or not stated:
            return None
        # xarray would decode "seconds" to durations when it opens a store.
        return re.sub(r"^(day|hour|minute|\w*second)s$", r"\1", same[0]).replace("since", "from")


def _most_of(discarded: Iterable[str], units: Counter[str], limits: Counter[str]) -> str:
    """What a variable loses most of, without the rows in these units."""
    shares = []
    for what, counts in (("rows", units), ("censored values", limits)):
        if 2 * (lost := sum(counts[unit] for unit in discarded)) > counts.total():
            shares.append(f"most of the {what} ({lost:,} of {counts.total():,})")
    return " and ".join(shares)


def _remark_on_words(name: str, report: Report) -> None:
    """Only for the variables that are read, because many tests never have a number."""
    count, held = report.words[name], report.held[name]
    if count > held:
        report.warn(
            f"The reader discarded most results of {name!r}: {count:,} of {count + held:,} give no "
            f"number that it can read, such as {report.examples[WRITTEN + name]}."
        )
    elif count:  # with other losses, they may still be most
        report.held[name] += count
        report.lost[name] += count


def _factors_of(units: Any) -> dict[str, Conversion]:
    given = units if isinstance(units, Mapping) else dict.fromkeys(as_list(units), 1)
    factors = {}
    for unit, numbers in given.items():
        try:
            factor, offset = map(float, [*as_list(numbers), 0][: max(len(as_list(numbers)), 2)])
        except (TypeError, ValueError):
            factor, offset = UNKNOWN
        if not (np.isfinite(factor + offset) and factor):
            raise SoapError(
                "In units, each factor must be a number other than zero, or a pair of that and an "
                f"offset: {units!r}."
            )
        factors[label(unit) or NO_UNIT] = factor, offset
    return factors
