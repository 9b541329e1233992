"""Where a table has its measurements: the seam by which a standard reaches the table reader."""

from collections.abc import Sequence
from typing import Any

from soapxr._errors import SoapError, check_choice
from soapxr._input.cells.table import Opener, Table
from soapxr._input.rows import qualifiers
from soapxr._input.rows.batches import Batch
from soapxr._input.rows.censored import flag_fields
from soapxr._input.rows.report import Report
from soapxr._input.spec import CODE, UNIT, VALUE, Field, ReadOptions, Spec


class Schema:
    """By default, the columns that the user named. A standard overrides the steps that it needs.

    A schema travels with every task, so it holds no data.
    """

    imputed = False  # whether a number beside a text such as "<5" may be a substitute for it

    def __init__(self, spec: Spec, fields: dict[str, Field] | None = None) -> None:
        named = {CODE: spec.variable_column, UNIT: spec.unit_column}
        labels = {name: Field(x, "text") for name, x in named.items() if x is not None}
        self.spec = spec
        self.fields = fields or spec.visit | spec.measures | flag_fields(spec) | labels

    def open(self, open_table: Opener, others: dict[str, Field]) -> Table:
        table = open_table(self.fields | others)
        more = self.more_fields(table.header)
        return open_table(self.fields | others | more) if more else table

    def before_where(self, open_table: Opener, report: Report) -> Opener:
        """An opener without the rows that `where` should not see. The `report` counts them."""
        return open_table

    def more_fields(self, header: Sequence[Any]) -> dict[str, Field]:
        """Those that are read only where a table turns out to have them."""
        return {}

    def adapt(self, batch: Batch) -> None:
        """Put the standard's own fields into the common ones. A pass may have only some fields."""

    def tally(self, batch: Batch) -> None:
        """Note what `check` needs, just before the rows are validated."""
        qualifiers.tally(batch)

    def check(self, report: Report) -> None:
        """Refuse or warn, once every row is read."""


def spec_for(
    fields: dict[str, Field], codes: Any, covariates: Any, options: ReadOptions, **more: Any
) -> Spec:
    """Of a long table whose fields a standard names."""
    if "variable_column" in options or (codes is not None and "variables" in options):
        raise SoapError("The standard names the column of tests. Give their codes once.")
    if options.get("visit_times"):
        raise SoapError("The standard gives every row a time, so visit_times cannot apply.")
    if options.get("subject_table") is None and options.get("origin") != "cohort_start_date":
        check_choice("origin", options.get("origin"), (None, "first", "birth"))
    return Spec.of(
        options,
        subject=fields["subject"].column,
        time=next(field.column for field in fields.values() if field.role == "time"),
        values=fields[VALUE].column,
        covariates=covariates,
        variable_column=fields[CODE].column,
        variables=options.get("variables", codes),
        row_per_result=True,
        **more,
    )
