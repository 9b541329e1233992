"""The account of a reading: what was read, what was wrong, and what kind each column was."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from soapxr._errors import SoapError, warn
from soapxr._input.spec import Spec


@dataclass
class Report:
    counts: Counter[str] = field(default_factory=Counter)  # these become the cohort's attributes
    problems: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)  # the first of each problem
    kinds: dict[tuple[str, str], str] = field(default_factory=dict)  # (field, kind): first source
    units: Counter[tuple[str, str]] = field(default_factory=Counter)  # (variable, unit)
    varying: Counter[str] = field(default_factory=Counter)  # subjects, by covariate

    def problem(self, description: str, count: int, example: str) -> None:
        self.problems[description] += count
        self.examples.setdefault(description, example)

    def drop(self, reason: str, count: int) -> None:
        self.counts += Counter({f"rows_dropped_{reason}": count})

    @classmethod
    def merged(cls, reports: Iterable[Report]) -> Report:
        total = cls()
        for report in reports:
            total.counts += report.counts
            total.problems += report.problems
            total.varying += report.varying
            total.units += report.units
            total.examples = report.examples | total.examples
            total.kinds = report.kinds | total.kinds
        return total

    def check(self, spec: Spec) -> None:
        """Raise for what the user has not agreed to lose."""
        found = [
            f"{description}: {count:,}, the first {self.examples[description]}"
            for description, count in self.problems.items()
        ]
        if found and spec.on_invalid == "error":
            raise SoapError(
                f"{'; '.join(found)}. Mend these, or pass on_invalid='drop' to drop and count them."
            )
        for name in sorted({name for name, _ in self.kinds} - {"subject"}):
            kinds = [
                f"{kind} in {where}" for (n, kind), where in sorted(self.kinds.items()) if n == name
            ]
            if len(kinds) > 1:
                raise SoapError(f"{name} holds {' but '.join(kinds)}. Make the files agree.")

    def require_rows(self, kept: int) -> None:
        if not kept:
            lost = f" of the {self.counts['rows_read']:,} read" if self.counts["rows_read"] else ""
            raise SoapError(f"The cohort is empty: there is no usable row{lost}.")

    def close(self, spec: Spec, kept: int) -> dict[str, int]:
        """The last checks, and the cohort's attributes."""
        self.check(spec)
        self.require_rows(kept)
        for name, count in self.varying.items():
            warn(
                f"The covariate {name} varies within {count:,} subjects "
                f"({self.examples[f'varying {name}']}); "
                "each keeps its earliest value. To keep every value, list it under values."
            )
        return {"rows_read": self.counts["rows_read"], "rows_kept": kept} | dict(
            sorted(self.counts.items())
        )
