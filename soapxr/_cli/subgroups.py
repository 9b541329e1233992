"""What `soapxr subgroups` does."""

from collections.abc import Sequence
from typing import Any

from soapxr._cli import commands
from soapxr._cli.export import check_output, export
from soapxr._cli.sources import parsed
from soapxr._errors import SoapError, check_between
from soapxr._input.rows.choice import variable_name
from soapxr._input.spec import as_list
from soapxr._storage.replacing import check_target


def subgroups(
    model: str,
    sources: Sequence[str],
    overwrite: bool,
    outside: str,
    level: float,
    out: str | None = None,
    membership: str | None = None,
    curves: str | None = None,
    odds_ratios: str | None = None,
    plot: str | None = None,
    predictors: Sequence[str] = (),
    n_groups: str = "auto",
    times: str | None = None,
    given: Sequence[str] = (),
    value: str | None = None,
    **options: Any,
) -> str:
    """Find the classes, write what is asked for, and return their summary."""
    # Every mistake is reported now, not after a long search.
    tables = [path for path in (membership, curves, odds_ratios) if path]
    outputs = [path for path in (out, *tables, plot) if path]
    inputs = [
        model,
        *sources,
        *as_list(options.get("subject_table")),
        *as_list(options.get("person")),
    ]
    for k, path in enumerate(outputs):
        commands._check_apart(path, [*inputs, *outputs[:k]])
    for path in tables:
        check_output(path, overwrite)
    commands._check_plot(plot)
    for kind, target in [("model", out), ("plot", plot)]:
        if target:
            check_target(target, overwrite, kind, store=kind == "model")
    if (times or given) and not curves:
        raise SoapError("--times and --given are for --curves.")
    check_between("--level", level, 0, 1)
    fitted = commands._model_at(model)
    if odds_ratios and not predictors:
        raise SoapError("--odds-ratios needs at least one --predictor.")
    at, group = commands._times(times), commands._group(fitted, given)
    if curves:
        fitted.mean(at, given=group, outside="error" if outside == "error" else "nan")

    searching = {"seed", "max_groups", "sample_size", "spread"} & set(options)
    search = {name: options.pop(name) for name in searching}
    design = fitted._fitted.design
    columns = [*predictors, *as_list(design.weights), *as_list(design.cluster)]
    ds = commands._cohort_for(fitted, sources, value, options, False, columns)[0]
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
        export(commands._with_scale(found), curves, overwrite)
    if odds_ratios:
        export(groups.odds_ratios(level).to_xarray(), odds_ratios, overwrite)
    if plot:
        commands._save_plot(lambda: groups.plot(ds), plot, overwrite)
    wrote = f"Wrote {' and '.join(outputs)}" if outputs else ""
    return f"{commands._account(ds)}\n{commands.described(groups)}\n{wrote}".strip()
