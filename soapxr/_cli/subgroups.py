"""What `soapxr subgroups` does."""

from collections.abc import Sequence
from typing import Any

from soapxr._cli.applying import account, cohort_for, for_fitting, group_of, model_at, times_in
from soapxr._cli.export import export
from soapxr._cli.outputs import (
    check_outputs,
    lines,
    save_plot,
    with_scale,
    write_report,
    wrote,
)
from soapxr._cli.sources import parsed
from soapxr._cli.wording import with_selection
from soapxr._errors import SoapError, check_between
from soapxr._input.rows.choice import variable_name


def subgroups(
    model: str,
    sources: Sequence[str],
    overwrite: bool,
    outside: str,
    level: float,
    individuals: bool,
    command: str,
    out: str | None = None,
    membership: str | None = None,
    curves: str | None = None,
    odds_ratios: str | None = None,
    plot: str | None = None,
    report: str | None = None,
    predictors: Sequence[str] = (),
    n_groups: str = "auto",
    times: str | None = None,
    given: Sequence[str] = (),
    value: str | None = None,
    **options: Any,
) -> str:
    """Find the classes, write what is asked for, and return their summary."""
    tables = membership, curves, odds_ratios
    check_outputs(
        [model, *sources], options, overwrite, *tables, model=out, plot=plot, report=report
    )
    if (times or given) and not curves:
        raise SoapError("--times and --given are for --curves.")
    check_between("--level", level, 0, 1)
    fitted = model_at(model)
    if odds_ratios and not predictors:
        raise SoapError("--odds-ratios needs at least one --predictor.")
    at, group = times_in(times), group_of(fitted, given)
    if curves:
        fitted.mean(at, given=group, outside="error" if outside == "error" else "nan")

    searching = {"seed", "max_groups", "sample_size", "spread"} & set(options)
    search = {name: options.pop(name) for name in searching}
    columns = [*predictors, *for_fitting(fitted)]
    ds = cohort_for(fitted, sources, value, options, False, columns)[0]
    names = [name if name in ds.variables else variable_name(name) for name in predictors]
    groups = fitted.subgroups(ds, parsed(n_groups), predictors=names or None, **search)

    if out:
        groups.save(out, overwrite=overwrite)
    if membership:
        found = groups.membership(ds, outside=outside).to_dataset(name="probability")
        export(found, membership, overwrite)
    if curves:
        found = groups.curves(at, given=group, outside=outside)
        found = found.to_dataset(name="estimate", promote_attrs=True)
        export(with_scale(found), curves, overwrite)
    if odds_ratios:
        export(groups.odds_ratios(level).assign(level=level).to_xarray(), odds_ratios, overwrite)
    if plot:
        save_plot(lambda: groups.plot(ds), plot, overwrite)
    if report:
        seed = search.get("seed", 0)
        write_report(fitted, ds, report, overwrite, individuals, seed, command, subgroups=groups)
    return lines(account(ds), with_selection(groups), wrote(out, *tables, plot, report))
